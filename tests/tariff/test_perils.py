"""A product is the sum of its perils, each as if it were fitted alone."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.comparison.candidates import comparable_groups
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.rating.scoring.pricing import beside
from tests.books import accepting
from tests.helpers import assert_same_posterior, column, doubt, invoke, kinds, note, refusal
from tests.products import FREQUENCY, SEVERITY, ZONES, product, product_spec

pytestmark = pytest.mark.slow

ROWS = product()
GLASS = {"frequency": {"formula": "zone"}, "large_losses": {"cap": 700}}
PRICES = ["premium_tpl", "premium_glass", "premium", "expected", "lower", "upper"]
RENEWAL = ["current_premium", "renewal_premium", "change"]


def spec_of_both(**tables):
    spec = product_spec(sampling={"draws": 500}, tariff={"loadings": {"expenses": 0.25}}) | tables
    spec["perils"]["glass"] |= GLASS
    return spec


@pytest.fixture(scope="module")
def fit():
    return bt.fit(spec_of_both(), ROWS)


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    fit.save(path := tmp_path_factory.mktemp("product"))
    return path


def rates_of(fit, peril, rows):
    """Policies by draws, from the posterior alone."""
    posterior = fit.posterior(peril=peril)["posterior"]
    rate = posterior["base_rate"].to_numpy().ravel() * rows[["exposure"]].to_numpy()
    for name in (x for x in ("zone", "fuel") if f"relativity({x})" in posterior):
        own = posterior[f"relativity({name})"].sel({f"{name}_level": rows[name].to_numpy()})
        rate = rate * own.to_numpy().reshape(-1, len(rows)).T
    return rate * fit.summary()["perils"][peril]["large_loss_loading"]


@pytest.mark.parametrize("peril", ["tpl", "glass"])
def test_each_peril_equals_its_own_separate_fit(fit, peril):
    spec = spec_of_both(perils={"glass": {}}) | (GLASS if peril == "glass" else {})
    spec |= {"perils": {}, "data": spec["data"] | {"claims": f"n_{peril}", "cost": f"cost_{peril}"}}
    rows = ROWS[ROWS[f"{peril}_premium"] > 0]
    alone = bt.fit(spec, rows, seed=5)
    both = fit.posterior(peril=peril)["posterior"], alone.posterior()["posterior"]
    assert_same_posterior(*both, ["base_rate", "relativity(zone)"])
    classical = fit.table("coefficients").query("peril == @peril")["coefficient"]
    np.testing.assert_allclose(classical, alone.table("coefficients")["coefficient"], atol=1e-9)


def test_the_sum_balances_to_the_portfolio_and_finds_the_truth(fit):
    scored, table = fit.score(ROWS), fit.table("premiums").set_index("peril")
    actual = ROWS[["cost_tpl", "cost_glass"]].sum()
    assert table["actual"].tolist() == pytest.approx([*actual, actual.sum()])
    assert scored["expected"].sum() == pytest.approx(actual.sum(), rel=0.01)
    assert scored["premium"].sum() == pytest.approx(1.25 * scored["expected"].sum(), rel=1e-9)
    assert table["premium"].tolist() == pytest.approx(scored[PRICES[:3]].sum().tolist())
    charged = (ROWS["tpl_premium"] + ROWS["glass_premium"]) @ ROWS["exposure"]
    assert table.loc["total", "current"] == pytest.approx(charged)
    truth = sum(
        FREQUENCY[x] * SEVERITY[x] * ROWS["zone"].map(ZONES[x]) * (ROWS[f"{x}_premium"] > 0)
        for x in ZONES
    )
    assert table.loc["total", "lower"] < truth @ ROWS["exposure"] < table.loc["total", "upper"]


def test_premiums_add_draw_by_draw_and_only_for_the_covers_held(fit):
    rows = ROWS[:40]
    scored, covered = fit.score(rows), rows[["glass_premium"]].to_numpy() > 0
    assert list(scored)[len(rows.columns) :] == PRICES + RENEWAL
    assert ((scored["premium_glass"] > 0) == covered[:, 0]).all()
    np.testing.assert_allclose(scored["premium"], scored["premium_tpl"] + scored["premium_glass"])
    total = rates_of(fit, "tpl", rows) + rates_of(fit, "glass", rows) * covered
    expected = [total.mean(axis=1), *np.quantile(total, [0.025, 0.975], axis=1)]
    np.testing.assert_allclose(scored[PRICES[3:]].T, expected, rtol=1e-9)


def test_a_premium_can_be_looked_up_in_the_rate_table(fit):
    quote = pd.DataFrame({"zone": ["C"], "fuel": ["diesel"], "glass_premium": ["yes"]})
    rates = fit.rates().query("level in ['', 'C', 'diesel']").groupby("peril")["rate"].prod()
    assert fit.score(quote)[PRICES[:2]].iloc[0].tolist() == pytest.approx(rates[["tpl", "glass"]])


def test_the_totals_of_independent_perils_add_in_mean_and_variance(fit):
    total = fit.table("total").pivot(index="statistic", columns="peril", values="value")
    assert total.loc["mean", "total"] == pytest.approx(total.loc["mean", ["tpl", "glass"]].sum())
    both = np.hypot(*total.loc["sd", ["tpl", "glass"]])
    assert total.loc["sd", "total"] == pytest.approx(both, rel=0.01)
    width = total.loc["97.5%", "total"] - total.loc["2.5%", "total"]
    assert width == pytest.approx(2 * 1.96 * both, rel=0.08)


def test_quotes_with_no_column_for_a_cover_get_it_only_if_that_is_accepted(fit, tmp_path):
    doubt("no_cover", fit.score, quotes := ROWS[["zone", "fuel", "exposure"]][:20])
    notes = fit.score_to(tmp_path / "out.csv", quotes, read={"accept": "no_cover"})
    assert [x.warning for x in notes if "cover for glass" in x.message] == [True]
    assert pd.read_csv(tmp_path / "out.csv")["premium_glass"].gt(0).all()


def test_every_table_has_the_peril_and_a_saved_fit_is_whole(fit, folder):
    assert all(pd.read_csv(path).columns[0] == "peril" for path in folder.glob("*.csv"))
    loaded = bt.load(folder)
    assert loaded.score(ROWS[:50]).equals(fit.score(ROWS[:50]))
    assert (loaded.spec, loaded.summary(), str(loaded)) == (fit.spec, fit.summary(), str(fit))
    page = (folder / "report.html").read_text()
    titles = "The whole product", "Factors across perils", "Peril: tpl", "Peril: glass"
    places = [page.index(f"{title}</h2>") for title in titles]
    assert places == sorted(places)


def test_a_saved_product_is_next_years_current_tariff_peril_by_peril(fit, folder):
    spec = spec_of_both(current={"file": str(folder)})
    del spec["perils"]["tpl"]["annual_premium"]
    again = bt.fit(spec | {"sampling": {"draws": 100, "chains": 2}}, ROWS)
    for peril in ZONES:
        now = column(again.table("current"), "current", peril=peril, factor="zone")
        then = column(fit.rates(), "rate", peril=peril, factor="zone")
        assert now.tolist() == pytest.approx(then.tolist())
    charged = again.table("premiums").set_index("peril")["current"]
    assert charged["tpl"] == pytest.approx(fit.score(ROWS)["premium_tpl"].sum())


def test_a_model_or_posterior_needs_its_peril(fit):
    assert '"tpl", "glass"' in refusal(fit.posterior)
    assert "effect(fuel)" not in fit.model("frequency", peril="glass").named_vars
    assert "effect(fuel)" in fit.model("frequency", peril="tpl").named_vars


def test_compare_ranks_each_peril_and_their_sum(tmp_path):
    specs = {name: product_spec(name) for name in ("zone", "fuel")}
    for spec in specs.values():
        del spec["severity"]
    found = bt.compare(specs, ROWS, folds=2)
    table = found.table()
    assert table["peril"].unique().tolist() == ["total", "tpl", "glass"]
    assert table.query("rank == 1")["spec"].tolist() == ["zone"] * 3
    for score in ("elpd_loo", "elpd_kfold"):
        own = table.pivot(index="spec", columns="peril", values=score)
        np.testing.assert_allclose(own["total"], own["tpl"] + own["glass"])
    assert str(found).startswith("All perils, frequency: zone wins")
    found.save(tmp_path)
    alone = {"data": {"exposure": "exposure", "claims": "n_tpl"}, "frequency": {"formula": "zone"}}
    assert "same perils" in refusal(bt.compare, {"a": specs["zone"], "b": alone}, ROWS)


def test_sums_are_not_ranked_if_a_peril_has_other_rows():
    specs = {name: accepting(product_spec("zone"), "unpaid_cover") for name in ("covered", "all")}
    del specs["all"]["perils"]["glass"]["covered"]
    candidates = {
        name: (bt.Spec(**x), load_book(ReadingPlan(bt.Spec(**x)), ROWS))
        for name, x in specs.items()
    }
    ranked = [group[0][1] for group in comparable_groups(candidates) if len(group) > 1]
    assert {"total", "glass"}.isdisjoint(x.portfolio.peril for x in ranked if x.name != "severity")


def test_a_perils_premium_overwrites_no_column():
    names = ["premium_input", "premium"]
    priced = beside(pd.DataFrame({"premium": [7.0]}), dict.fromkeys(names, 0))
    assert priced.iloc[0].to_dict() == {"premium_input_": 7} | dict.fromkeys(names, 0)


def test_the_command_shows_each_peril(folder, tmp_path):
    ROWS[:30].to_csv(tmp_path / "quotes.csv", index=False)
    done = invoke("score", folder, tmp_path / "quotes.csv", "--out", tmp_path / "out.csv")
    assert done.exit_code == 0 and list(pd.read_csv(tmp_path / "out.csv"))[-9:] == PRICES + RENEWAL
    assert note(bt.load(folder), "capped").message.startswith("glass: Claims are capped at 700")


def test_a_whole_premium_that_pays_for_other_covers_is_warned_of():
    rows = product(1000)
    parts = (rows["tpl_premium"] + rows["glass_premium"]) * rows["exposure"]
    spec = product_spec("1", data={"exposure": "exposure", "premium": "whole"})
    said = note(bt.fit(spec, rows.assign(whole=1.3 * parts)), "current")
    assert said.warning and f"add up to {parts.sum():,.0f}" in said.message
    assert "current" not in kinds(bt.fit(spec, rows.assign(whole=parts)))
