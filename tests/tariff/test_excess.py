"""The loading follows each policy's limit, and a formula rates the chance of passing the cap."""

import sqlite3
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_tariff as bt
from tests.helpers import column, refusal
from tests.office import quoted
from tests.zones import LEDGER, ZONES, book, costs, ledger_of, with_claims

CAP, CHANCE, EXCESS = 10_000, {"village": 0.02, "plant": 0.12}, stats.genpareto(0.25, 0, 20_000)
LIMITS = [5000, 30_000, 1e6, np.nan]


def portfolio(size=40_000, limits=LIMITS):
    rows, rng = book(size)
    rows["limit"], rows["kind"] = rng.choice(limits, size), rng.choice(list(CHANCE), size)
    rows = with_claims(rows, rng, rate=0.4)
    lines = ledger_of(rows, rng)
    is_large = rng.random(len(lines)) < lines["kind"].map(CHANCE)
    sizes = np.where(is_large, CAP + EXCESS.rvs(len(lines), rng), rng.uniform(1, 4000, len(lines)))
    lines["paid"] = np.fmin(sizes.round(2), lines["limit"])
    return rows.drop(columns=["claims", "cost"]), lines


def true_excess(rows):
    rooms = (rows["limit"].fillna(np.inf) - CAP).clip(lower=0)
    means = {room: EXCESS.expect(lambda y, r=room: np.minimum(y, r)) for room in set(rooms)}
    return 0.4 * rows["zone"].map(ZONES) * rows["kind"].map(CHANCE) * rooms.map(means)


def spec_of(severity="1", **large_losses):
    data = LEDGER["data"] | {"limit": "limit"}
    return (
        costs("zone", severity, large_losses={"cap": CAP} | large_losses) | LEDGER | {"data": data}
    )


def fitted(spec, rows, lines):
    return bt.fit(spec, rows, claims=lines[["policy", "paid"]])


def in_sql(folder, rows):
    with sqlite3.connect(":memory:") as database:
        rows.to_sql("policies", database, index=False)
        return [row[-1] for row in database.execute((folder / "rates.sql").read_text("utf-8"))]


@pytest.fixture(scope="module", params=[None, "pareto"])
def layered(request):
    rows, lines = portfolio()
    return fitted(spec_of(formula="kind", tail=request.param), rows, lines), rows, lines


@pytest.mark.slow
@pytest.mark.parametrize("tail", [None, "pareto"])
def test_each_limit_pays_for_the_excess_that_it_can_have(tail):
    rows, lines = portfolio()
    fit = fitted(spec_of("limit", tail=tail), rows, lines)
    scored = fit.score(rows).groupby(rows["limit"].fillna(0))[["premium", "expected"]].sum()
    capped = lines["paid"].clip(upper=CAP).groupby(lines["limit"].fillna(0)).sum()
    excess = (true_excess(rows) * rows["exposure"]).groupby(rows["limit"].fillna(0)).sum()
    assert scored["premium"][5000] == pytest.approx(capped[5000], rel=0.03)
    np.testing.assert_allclose(scored["premium"], capped + excess, rtol=0.08)
    np.testing.assert_allclose(scored["premium"], scored["expected"], rtol=1e-3)
    assert tail or scored["premium"].sum() == pytest.approx(lines["paid"].sum())


@pytest.mark.slow
@pytest.mark.parametrize("formula", [None, "kind"])
@pytest.mark.parametrize("severity", ["1", "is_basic"])
def test_a_limit_below_the_cap_pays_its_own_claims_though_it_is_not_rated_or_has_a_stand_in(
    severity, formula
):
    rows, lines = portfolio(12_000, [1000, 100_000])
    rows["is_basic"] = rows["limit"] == 1000
    scored = fitted(spec_of(severity, formula=formula), rows, lines).score(rows)
    actual = lines.groupby("limit")["paid"].sum()
    np.testing.assert_allclose(scored.groupby("limit")["premium"].sum(), actual, rtol=0.04)


@pytest.mark.slow
def test_suggest_saves_a_spec_that_keeps_the_formula_of_the_excess(tmp_path):
    rows, lines = portfolio(4000)
    claims = lines[["policy", "paid"]]
    bt.suggest(spec_of(formula="kind"), rows, claims=claims, columns=["zone"]).save(tmp_path)
    written = tomllib.loads((tmp_path / "spec.toml").read_text("utf-8"))
    assert written["large_losses"]["formula"] == "kind"


def test_a_trend_in_claim_size_must_reach_the_excess():
    trend = {"variables": {"age": {"numeric": True, "origin": 81}}, "tariff": {"controls": ["age"]}}
    assert "which the excess would lack" in refusal(
        bt.Spec, **spec_of("age", formula="kind") | trend
    )


@pytest.mark.slow
def test_limits_that_are_all_different_are_banded_and_the_total_still_balances(monkeypatch):
    monkeypatch.setattr("bayes_tariff.portfolio.records.SAMPLE", 1000)
    rows, lines = portfolio(8000, np.geomspace(6000, 2e6, 3000).round())
    fit = fitted(spec_of(), rows, lines)
    rates = column(fit.rates(), "rate", factor="loading(limit)")
    assert len(rates) < 40 and rates.is_monotonic_increasing
    assert fit.score(rows)["premium"].sum() == pytest.approx(lines["paid"].sum())


@pytest.mark.slow
def test_the_excess_is_frequency_times_chance_times_the_mean_under_the_limit(layered):
    fit, rows, lines = layered
    quotes = rows.drop(columns="exposure").drop_duplicates(["zone", "kind", "limit"])
    scored = fit.score(quotes)
    assert fit.passed and list(fit.rates()["peril"].unique()) == ["capped", "excess"]
    np.testing.assert_allclose(scored["premium_excess"], true_excess(quotes), rtol=0.2, atol=1e-6)
    np.testing.assert_allclose(scored["premium"], scored["expected"], rtol=0.005)
    within = 0.02 if fit.spec.large_losses.tail else 1e-6
    assert fit.score(rows)["premium"].sum() == pytest.approx(lines["paid"].sum(), rel=within)


@pytest.mark.slow
def test_the_relativity_of_the_chance_is_the_ratio_of_the_shares_above_the_cap(layered):
    fit, _, lines = layered
    can_pass = lines[~(lines["limit"] <= CAP)]
    shares = (can_pass["paid"] > CAP).groupby(can_pass["kind"]).mean()
    found = column(fit.relativities(), "classical", peril="excess", model="severity")
    assert found["plant"] / found["village"] == pytest.approx(shares["plant"] / shares["village"])


@pytest.mark.slow
def test_the_variance_of_the_excess_is_that_of_a_compound_poisson_sum(layered):
    fit, _, lines = layered
    total = fit.table("total").query("peril == 'excess'").set_index("statistic")["value"]
    squares = ((lines["paid"] - CAP).clip(lower=0) ** 2).sum()
    assert total["process_sd"] == pytest.approx(np.sqrt(squares), rel=0.1)


@pytest.mark.slow
def test_the_saved_fit_the_sql_and_the_workbook_give_the_same_premiums(layered, tmp_path):
    fit, rows, _ = layered
    quotes = rows.drop_duplicates(["kind", "limit"]).drop(columns=["policy", "age"])
    quotes = pd.concat([quotes, quotes[:1].assign(limit=70_000)], ignore_index=True)
    fit.save(folder := tmp_path / "tariff")
    scored = fit.score(quotes)
    pd.testing.assert_frame_equal(bt.load(folder).score(quotes), scored)
    np.testing.assert_allclose(in_sql(folder, quotes), scored["premium"])
    np.testing.assert_allclose(quoted(folder / "tariff.xlsx", quotes, tmp_path), scored["premium"])
    assert '"limit"' in refusal(fit.score, quotes.drop(columns="limit"))


@pytest.mark.slow
def test_a_saved_fit_is_selected_monitored_and_taken_as_the_current_tariff(layered, tmp_path):
    fit, rows, lines = layered
    fit.save(tmp_path)
    loaded, total = bt.load(tmp_path), fit.score(rows)["premium"].sum()
    selected = loaded.select({"tariff": {"round": 0.05}}, rows).score(rows)
    assert selected["premium"].sum() == pytest.approx(total, rel=1e-4)
    assert selected["premium_excess"][rows["limit"] == 5000].max() < 1e-6
    review = loaded.monitor(rows.drop(columns="limit"), claims=lines[["policy", "paid"]]).table()
    capped = review.query("model == 'pure_premium' and factor == 'total'").iloc[0]
    assert capped["expected"] == pytest.approx(lines["paid"].clip(upper=CAP).sum())
    again = fit.select({"current": {"file": tmp_path}, "tariff": {"max_change": 0.1}})
    assert again.table("premiums")["change"].abs().max() < 1e-6


@pytest.mark.slow
def test_a_tweedie_peril_beside_another_gets_its_own_excess_and_keeps_its_cover():
    rows, lines = portfolio(12_000)
    rows["has_fire"] = rows["age"] < 60
    lines["cause"] = np.where((lines.index % 3 > 0) & (lines["age"] < 60), "fire", "theft")
    fire = {"levels": ["fire"], "covered": "has_fire", "pure_premium": {"formula": "zone"}}
    fire["large_losses"] = {"cap": CAP, "formula": "kind"}
    spec = costs(perils={"fire": fire, "theft": {"levels": ["theft"]}}) | LEDGER
    spec["claims"] = spec["claims"] | {"peril": "cause"}
    scored = bt.fit(spec, rows, claims=lines[["policy", "cause", "paid"]]).score(rows)
    excess = (lines["paid"][lines["cause"] == "fire"] - CAP).clip(lower=0).sum()
    assert scored["premium_fire excess"].sum() == pytest.approx(excess)
    assert not scored["premium_fire excess"][~rows["has_fire"]].any()
    assert scored["premium"].sum() == pytest.approx(lines["paid"].sum())


@pytest.mark.parametrize(
    ("large_losses", "tables", "words"),
    [
        ({"formula": "kind +"}, {}, "large_losses.formula"),
        ({"formula": "paid ~ kind"}, {}, "Leave the left side out"),
        ({"formula": "knid"}, {}, '"kind"'),
        ({"formula": "kind", "cap": 1e9}, {}, "no claim is above the cap"),
        ({"formula": "kind"}, {"frequency": None}, "needs [frequency] and [severity]"),
        ({"formula": "kind"}, {"tariff": {"max_change": 0.1}}, "a table of its own"),
    ],
)
def test_a_formula_that_cannot_be_fitted_is_refused_with_the_cause(large_losses, tables, words):
    rows, lines = portfolio(2000)
    spec = spec_of(**large_losses) | tables
    assert words in refusal(bt.check, spec, rows, claims=lines[["policy", "paid"]])
