import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_tariff as bt
from studies.alarms import years
from tests.helpers import (
    COLUMNS,
    QUICK,
    ROOT,
    doubt,
    draws,
    family_case,
    invoke,
    kinds,
    note,
    one_model,
    read_table,
    refusal,
    rich_portfolio,
    run_python,
    two_part,
)
from tests.products import ledger_of, ledger_spec, product

CASE = "Poisson counts, gamma sizes"
REGIONS = np.random.default_rng(0).lognormal(0, 0.2, years.REGIONS)


def year(seed, frequency=1, size=1, case=CASE):
    """The factors are each a number, or a function of the rows."""
    rng = np.random.default_rng(seed)
    rows = years.policies(rng, REGIONS)
    for name, factor in (("mean", frequency), ("size", size)):
        rows[name] *= factor(rows) if callable(factor) else factor
    return years.experience(rng, rows, case)


@pytest.fixture(scope="module")
def fit():
    return bt.fit(years.SPEC | {"sampling": QUICK}, year(0))


def flags(found, model=None):
    table = found.table().query("flag != ''" + " and model == @model" * bool(model))
    return {(x.factor, x.level, x.flag) for x in table.itertuples()}


@pytest.mark.slow
def test_the_table_holds_the_files_own_sums_and_what_score_expects(fit):
    rows = year(1)
    table = fit.monitor(rows).table()
    assert list(table) == [
        "model",
        "factor",
        "level",
        "exposure",
        "actual",
        "expected",
        "lower",
        "upper",
        "flag",
        "premium",
        "loss_ratio",
        "expected_loss_ratio",
    ]
    first = table.groupby("model", sort=False).first()
    assert first["factor"].to_dict() == dict.fromkeys(
        ["frequency", "severity", "pure_premium", "number_of_large_claims", "cost_above_threshold"],
        "total",
    )
    sums = fit.score(rows).groupby("zone")[["exposure", "claims", "cost", "expected"]].sum()
    own = table.query("factor == 'zone'").set_index(["model", "level"]).sort_index()
    for model, ours, theirs in (
        ("frequency", ["exposure", "actual"], ["exposure", "claims"]),
        ("severity", ["actual"], ["cost"]),
        ("pure_premium", ["actual", "expected"], ["cost", "expected"]),
    ):
        np.testing.assert_allclose(own.loc[model, ours], sums[theirs], rtol=1e-9)
    by_factor = table.groupby(["model", "factor"])[["actual", "expected"]].sum()
    assert (by_factor.groupby("model").std(ddof=0) < 1e-6).all(axis=None)


def test_the_interval_is_that_of_the_posterior_predictive_law():
    """By conjugacy, a count is negative binomial, and a mean claim's size is F."""
    rng = np.random.default_rng(0)
    old = pd.DataFrame({"exposure": np.ones(4000), "claims": rng.poisson(0.1, 4000)})
    old["cost"] = rng.gamma(2 * old["claims"], 500)
    new = pd.concat([old] * 3)
    fit = bt.fit(two_part("1"), old)
    table, n = fit.monitor(new).table().set_index("model"), old["claims"].sum()
    counts = stats.nbinom.ppf([0.025, 0.975], n, 1 / 4)
    assert table.loc["frequency", ["lower", "upper"]].tolist() == pytest.approx(counts, rel=0.01)
    shape = 1 / np.median(draws(fit, "dispersion", "severity"))
    sizes = 3 * old["cost"].sum() * stats.f.ppf([0.025, 0.975], 6 * n * shape, 2 * n * shape)
    assert table.loc["severity", ["lower", "upper"]].tolist() == pytest.approx(sizes, rel=0.01)


def test_a_shift_that_all_share_flags_only_the_total(fit):
    found = fit.monitor(year(2, frequency=1.3, size=0.8))
    assert flags(found, "frequency") == {("total", "", "high")}
    assert flags(found, "severity") == {("total", "", "low")}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "level"), [("zone", "A"), ("fuel", "petrol"), ("fuel", "diesel")])
def test_a_rise_in_a_large_level_does_not_make_the_others_low(fit, name, level):
    found = fit.monitor(year(3, frequency=lambda rows: 1 + 0.5 * (rows[name] == level)))
    assert flags(found, "frequency") - {("total", "", "high")} == {(name, level, "high")}


@pytest.mark.slow
def test_a_change_that_is_spread_over_a_curve_shows_in_its_ranges(fit):
    found = fit.monitor(year(4, frequency=lambda rows: 1 - 0.4 * (rows["age"] >= 74)))
    assert ("age in ranges", "74 to 79", "low") in flags(found, "frequency")


@pytest.mark.slow
def test_huge_claims_and_a_policy_with_very_many_raise_no_flag(fit):
    rows = year(5)
    thin = rows.index[(rows["zone"] == "E") & (rows["claims"] == 1)]
    rows.loc[thin[:2], "cost"] = 3e6, 1e6
    rows.loc[thin[2], ["claims", "cost"]] = 60, 150_000
    found = fit.monitor(rows)
    own = found.table().query("level == 'E'")
    assert (own["actual"] > own["upper"]).all() and not flags(found)


@pytest.mark.slow
def test_a_rise_shows_in_a_file_of_cells():
    cells = pd.DataFrame({"zone": list("abcd"), "exposure": 1e4, "claims": 1000})
    old = pd.concat([cells.assign(cost=1e6 * k) for k in (0.97, 1, 1.03)])
    fit = bt.fit(two_part("zone", sampling=QUICK), old)
    found = fit.monitor(
        cells.assign(claims=[1000, 1333, 1000, 1000], cost=[1e6, 1333e3, 1.5e6, 1e6])
    )
    assert ("zone", "b", "high") in flags(found, "frequency")
    assert ("zone", "c", "high") in flags(found, "severity")


def test_so_does_one_in_a_single_cell():
    cells = pd.DataFrame([(a, b) for a in "abcdef" for b in "xyz"], columns=["zone", "fuel"])
    cells, rng = cells.assign(exposure=5000, cost=1), np.random.default_rng(0)
    old = pd.concat([cells] * 3).assign(claims=rng.poisson(500, 54))
    fit = bt.fit(one_model("frequency", "zone + fuel") | {"sampling": QUICK}, old)
    found = fit.monitor(cells.assign(claims=rng.poisson([1500] + [500] * 17)))
    assert {("total", "", "high"), ("zone", "a", "high"), ("fuel", "x", "high")} == flags(found)


def test_a_new_year_of_a_random_term_has_the_interval_of_its_draws(policies):
    rows = policies.assign(year=2021 + np.arange(len(policies)) % 3)
    spec = one_model("frequency", "year + (1 | year)", {"year": {"numeric": True, "origin": 2024}})
    fit = bt.fit(spec | {"tariff": {"controls": ["year"]}}, rows)
    total = fit.monitor(rows.assign(year=2024)).table().iloc[0]
    rng, mean = np.random.default_rng(0), draws(fit, "base_rate") * rows["exposure"].sum()
    counts = rng.poisson(mean * rng.lognormal(0, draws(fit, "sd((1 | year))"), (20, len(mean))))
    ends = np.quantile(counts, [0.025, 0.975])
    assert total[["lower", "upper"]].tolist() == pytest.approx(ends, rel=0.1)


def test_narrow_ranges_keep_apart_and_an_absurd_value_is_named(policies):
    rows = policies.assign(t=np.linspace(2023, 2024, len(policies)))
    spec = one_model("severity", "t", {"t": {"numeric": True, "origin": 2023}})
    fit = bt.fit(spec | {"sampling": QUICK}, rows)
    found = fit.monitor(rows)
    levels = found.table().query("model == 'severity'")["level"]
    assert levels.is_unique and len(levels) == 11
    assert found.table("mix")["shift"].abs().max() < 0.005
    far = np.sign(fit.rates()["rate"][1] - 1) * 1e9
    doubt("outside_tariff", fit.monitor, rows.assign(t=far))
    fit = fit.select({"tariff": {"ranges": {"t": [-1e9, 1e9]}}})
    assert 'unit of "t"' in refusal(fit.monitor, rows.assign(t=far))


def test_the_fits_other_filters_hold_beside_a_new_one_and_alone_are_warned_of(policies):
    rows = policies.assign(year=2021 + np.arange(len(policies)) % 2)
    data = COLUMNS | {"only": {"fuel": ["diesel"], "year": [2021]}}
    fit = bt.fit(one_model("frequency", "zone") | {"data": data, "sampling": QUICK}, rows)
    found, kept = fit.monitor(rows, read={"only": {"Year": [2022]}}), "fuel == 'diesel'"
    assert found.table()["actual"][0] == rows.query(f"{kept} and year == 2022")["claims"].sum()
    assert [x.warning for x in found.notes if x.kind == "not_selected"] == [False, False]
    assert note(fit.monitor(rows), "not_selected").warning
    lifted = fit.monitor(rows, read={"only": {"year": []}})
    assert f"{len(rows.query(kept)):,} of them used" in str(lifted)


@pytest.mark.slow
def test_a_misfit_that_the_fitted_data_had_too_is_no_change():
    def odd(rows):
        return 1 + 1.0 * (rows["age"] == 40)

    spec = years.SPEC | {"frequency": {"formula": "zone + fuel + age"}, "sampling": QUICK}
    fit = bt.fit(spec | {"variables": {"age": {"numeric": True}}}, year(0, odd))
    found = fit.monitor(year(1, odd))
    own = found.table().query("model == 'frequency' and factor == 'age'")
    errors = (own["actual"] - own["expected"]) / (own["upper"] - own["lower"]) * 2 * 1.96
    assert errors.abs().max() > 4 and flags(found) == set()


def test_new_levels_and_the_mix_are_shown_and_every_row_counts(fit):
    rows = year(6).query("fuel == 'diesel' or age < 50").copy()
    rows.loc[rows.index[:700], "zone"] = ["G"] * 400 + ["g"] * 100 + ["H"] * 200
    rows.loc[rows.index[-50:], "region"] = "Atlantis"
    found = fit.monitor(rows)
    new = found.table("new_levels").set_index("level")
    assert new["rows"].to_dict() == {"G": 500, "H": 200, "Atlantis": 50}
    assert new["claims"]["H"] == rows["claims"][500:700].sum()
    table = found.table().query("model == 'frequency'").set_index(["factor", "level"]).sort_index()
    assert table["actual"]["total", ""] == rows["claims"].sum()
    assert table["actual"]["zone", "(new level)"] == rows["claims"][:700].sum()
    assert table["expected"]["zone", "(new level)"] == pytest.approx(
        rows["mean"][:700].sum(), rel=0.1
    )
    assert [x.warning for x in found.notes if x.kind == "new_level"] == [True, False]
    mix = found.table("mix").set_index(["factor", "level"]).loc["fuel", "diesel"]
    shares = [
        x["exposure"] @ (x["fuel"] == "diesel") / x["exposure"].sum() for x in (year(0), rows)
    ]
    assert mix[["fitted_share", "share"]].tolist() == pytest.approx(shares)


def test_a_new_year_of_a_control_is_expected_to_be_as_the_tariff_prices_it(policies):
    rows = policies.assign(year=2022 + np.arange(len(policies)) % 4)
    rows["claims"] += rows["claims"] * (rows["year"] == 2022)
    spec = one_model("frequency", "year + zone") | {"tariff": {"controls": ["year"]}}
    spec["data"] = COLUMNS | {"only": {"year": [2022, 2023, 2024]}}
    fit = bt.fit(spec | {"sampling": QUICK}, rows)
    new = rows.query("year == 2025")
    found = fit.monitor(new)
    total = found.table().iloc[0]
    assert total["expected"] == pytest.approx(fit.score(new)["expected"].sum(), rel=0.01)
    assert (
        total["upper"] > 1.5 * total["expected"]
        and "not used" in note(found, "filter_lifted").message
    )
    assert note(fit.monitor(rows), "not_new").warning
    assert fit.monitor(rows, read={"only": {"year": [2025]}}).table().equals(found.table())


def test_a_trend_runs_on_and_the_fits_valuation_date_does_not_cut_the_new_cover(policies):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(policies)) % 3 * 366, "D")
    rows = policies.assign(start=start, end=start + pd.Timedelta(days=300), year=start.year)
    spec = one_model("frequency", "year + zone", {"year": {"numeric": True, "origin": 2023}})
    data = {"start": "start", "end": "end", "claims": "claims", "as_of": "2023-01-01"}
    fit = bt.fit(spec | {"data": data, "tariff": {"controls": ["year"]}, "sampling": QUICK}, rows)
    new = rows.assign(start="2023-01-01", end="2024-01-01", year=2023)
    found = fit.monitor(new)
    assert found.table()["expected"][0] == pytest.approx(fit.score(new)["expected"].sum())
    assert found.table().query("factor == 'year'")["level"].tolist() == ["2023"]
    half = fit.monitor(new, read={"as_of": "2023-07-01"})
    assert half.table()["exposure"][0] == pytest.approx(len(new) * 181 / 365.25)
    assert note(found, "as_of").warning


@pytest.mark.slow
def test_perils_from_a_ledger_are_capped_as_fitted_and_may_have_no_claims(tmp_path):
    old, new = product(), product(seed=1)
    fit = bt.fit(ledger_spec() | {"large_losses": {"quantile": 0.9}}, old, claims=ledger_of(old))
    lines = ledger_of(new).query("guarantee == 'Liability'").assign(paid=lambda x: 2 * x["paid"])
    assert "--claims" in refusal(fit.monitor, new)
    found = fit.monitor(new, claims=lines)
    totals = found.table().query("factor == 'total'").set_index(["peril", "model"])
    cap = fit.summary()["perils"]["tpl"]["cap"]
    assert totals["actual"]["tpl", "severity"] == pytest.approx(lines["paid"].clip(upper=cap).sum())
    assert totals.loc[("glass", "frequency"), ["actual", "flag"]].tolist() == [0, "low"]
    assert totals["exposure"]["glass", "frequency"] == pytest.approx(
        new["exposure"] @ (new["glass_premium"] > 0)
    )
    assert "glass: Severity is not judged" in note(found, "not_judged").message
    found.save(tmp_path)
    assert "Peril: glass" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["negative_binomial", "quasi_poisson", "tweedie", "binomial"])
def test_each_kind_of_key_ratio_holds_its_own_data(policies, family):
    spec, rows = family_case(family, "zone + age", policies)
    fit = bt.fit(spec | {"sampling": QUICK}, rows)
    table, own = fit.monitor(rows).table().query("model in @spec"), fit.table("one_way")
    np.testing.assert_allclose(table[["actual", "expected"]][1:], own[["actual", "expected"]])
    assert table["actual"].between(table["lower"], table["upper"]).all()
    assert (table["lower"][1:].to_numpy() <= own["lower"]).all() and set(table["flag"]) == {""}


@pytest.mark.slow
def test_the_command_reads_any_file_without_pymc_and_spares_a_fits_folder(rich_folder, tmp_path):
    rows = rich_portfolio().drop(columns=["long", "lat"], errors="ignore").assign(year=2026)
    pd.concat([rows[:3000], rows[3000:].assign(year=2025)]).to_csv(
        tmp_path / "new.csv", sep=";", decimal=",", index=False
    )
    script = """
import sys
from bayes_tariff.api.commands import app
app(sys.argv[1:], standalone_mode=False)
assert not {"pymc", "pytensor", "arviz"} & set(sys.modules)
"""
    arguments = "monitor", rich_folder, tmp_path / "new.csv", "--only", "year=2026", "--out"
    said = run_python(script, *arguments, tmp_path / "out")
    assert read_table(tmp_path / "out/monitor.csv")["actual"][0] == rows["claims"][:3000].sum()
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert all("are taken as final" in " ".join(text.split()) for text in (said, page))
    assert json.loads((tmp_path / "out/summary.json").read_text())["flags"] == 0
    done = invoke(*arguments, shutil.copytree(rich_folder, tmp_path / "fit"))
    assert done.exit_code == 2 and "would be lost" in done.output


@pytest.mark.slow
def test_recoveries_are_said_to_be_in_neither_amount_and_not_to_lower_premiums():
    rows, spec = product(), ledger_spec()
    spec["claims"]["negative"] = "offset"
    lines = ledger_of(rows)
    fit = bt.fit(spec, rows, claims=lines)
    lines.loc[0, "paid"] = -500.0
    found = fit.monitor(rows, claims=lines)
    totals = found.table().query("factor == 'total'").set_index(["peril", "model"])["actual"]
    assert totals["tpl", "severity"] == pytest.approx(
        lines.query("guarantee == 'Liability' and paid > 0")["paid"].sum()
    )
    message = note(found, "recoveries").message
    assert "in neither actual nor expected" in message and "premium" not in message


def test_bad_rows_are_refused_as_fit_refuses_them(fit):
    rows = year(7)[:500]
    assert "is negative" in refusal(fit.monitor, rows.assign(exposure=-1))
    assert 'no column "fuel"' in refusal(fit.monitor, rows.drop(columns="fuel"))
    assert "no exposure" in refusal(fit.monitor, rows.assign(exposure=0, claims=0, cost=0))
    rows.loc[3, "exposure"] = -1
    assert "--read KEY=VALUE" in refusal(fit.monitor, rows)
    assert "invalid_rows" in kinds(fit.monitor(rows, read={"invalid_rows": "drop"}))


@pytest.mark.slow
def test_a_released_fit_is_monitored(tmp_path):
    folder = ROOT / "tests/tariff/format_1"
    fit, rows = bt.load(folder), pd.read_csv(folder / "scored.csv")
    rows = rows.assign(claims=np.arange(len(rows)) % 2).assign(cost=lambda x: 900.0 * x["claims"])
    found = fit.monitor(rows.drop(columns=["premium", "expected", "lower", "upper"]))
    total = found.table().query("model == 'pure_premium'").iloc[0]
    expected = rows["expected"].sum() / fit.summary()["large_loss_loading"]
    assert total["expected"] == pytest.approx(expected, rel=0.01)
    found.save(tmp_path)
    assert set(read_table(tmp_path / "mix.csv")["factor"]) >= {"zone", "value", "region"}


@pytest.mark.long
def test_false_alarms_are_rare_and_a_planted_rise_is_found():
    runs = pd.concat(years.monitored(CASE, number) for number in range(20))
    flagged = runs[runs["flag"] != ""]
    assert flagged.query("change == 'none'")["number"].nunique() <= 2
    found = flagged.query("change == model == 'frequency' and level == 'F' and flag == 'high'")
    assert len(found) >= 18


@pytest.mark.parametrize("excess", [{}, {"formula": "1"}])
def test_large_claims_are_judged_by_their_number_and_their_size(policies, tmp_path, excess):
    rows = policies[policies["claims"] < 2].assign(premium=lambda x: 1000 * x["exposure"])
    cap = rows["cost"][rows["claims"] == 1].quantile(0.9)
    spec = two_part("1", large_losses={"cap": cap} | excess, sampling=QUICK)
    fit, is_large = (
        bt.fit(spec | {"data": COLUMNS | {"premium": "premium"}}, rows),
        rows["cost"] > cap,
    )

    def totals(cost):
        review = fit.monitor(rows.assign(cost=cost))
        return review, review.table().set_index("model")

    _, same = totals(rows["cost"])
    assert same["expected"]["number_of_large_claims"] == pytest.approx(is_large.sum(), rel=1e-3)
    ratio = rows["cost"].sum() / rows["premium"].sum()
    assert same.loc[
        "pure_premium", ["loss_ratio", "expected_loss_ratio"]
    ].tolist() == pytest.approx([ratio] * 2, rel=1e-3)
    one_huge = totals(rows["cost"].mask(rows["cost"] == rows["cost"].max(), 100 * cap))[1]
    assert (one_huge["flag"] == "").all()
    review, larger = totals(rows["cost"].mask(is_large, 3 * rows["cost"]))
    assert larger.query("flag == 'high'").index.tolist() == ["cost_above_threshold"]
    more = totals(rows["cost"].mask(rows["cost"].between(0.7 * cap, cap), 1.01 * cap))[1]
    assert more["flag"]["number_of_large_claims"] == "high"
    review.save(tmp_path)
    assert "Cost of large claims" in (tmp_path / "report.html").read_text("utf-8")
