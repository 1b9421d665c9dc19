from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy

import bayes_tariff as bt
from bayes_tariff.comparison import comparison
from bayes_tariff.portfolio.bands import run_label
from bayes_tariff.spec import tables
from tests.helpers import COLUMNS, QUICK, invoke, note, one_model, refusal, two_part, write
from tests.planted import FLAT
from tests.products import FREQUENCY, ZONES, ledger_of, ledger_spec, product

pytestmark = pytest.mark.slow

SIZE = 8000
SPEC = one_model("frequency", "zone + age + fuel + value", {"value": {"numeric": True}})
SPECS = {"glm": SPEC | {"sampling": QUICK}}


@pytest.fixture(scope="module")
def rows():
    """The spec lacks an interaction of age and fuel, and has a line where value has a curve."""
    rng = np.random.default_rng(0)
    rows = bt.datasets.simulate(SIZE, seed=2).policies
    rows["value"] = rng.uniform(-1, 1, SIZE)
    young_diesel = (rows["age"] == "young") & (rows["fuel"] == "diesel")
    rows["true"] = 0.3 * np.where(young_diesel, 3.0, 1.0) * np.exp(0.9 * rows["value"] ** 2)
    rows["claims"] = rng.poisson(rows["true"] * rows["exposure"])
    rows["cost"] = rng.gamma(rows["claims"], 2000)
    # Out of fold, on other folds than ours, and with nothing to learn that the truth lacks.
    cell, half = [rows["zone"], pd.qcut(rows["value"], 10)], rng.integers(0, 10, SIZE)
    sums = rows[["claims"]].assign(expected=rows["true"] * rows["exposure"])
    others = (
        sums.groupby(cell, observed=True).transform("sum")
        - sums.groupby([*cell, half], observed=True).transform("sum")
        + 1
    )
    return rows.assign(
        count=rows["true"] * rows["exposure"],
        loaded=1.4 * rows["true"],
        noisy=rows["true"] * rng.lognormal(-0.125, 0.5, SIZE),
        overfitted=rows["true"] * others["claims"] / others["expected"],
    )


@pytest.fixture(scope="module")
def found(rows):
    columns = ["true", "count", "loaded", "noisy", "overfitted"]
    return bt.compare(SPECS, rows, predictions=columns, folds=2)


@pytest.fixture(scope="module")
def table(found):
    return found.table().set_index("spec")


@pytest.fixture
def read(monkeypatch):
    """How columns are read, which is settled before anything is fitted."""

    def without_fitting(*arguments):
        return comparison.Outcome([], [x.reading for x in arguments[-1]], True, "", 0)

    monkeypatch.setattr(comparison, "compare", without_fitting)
    return lambda data, column, spec=SPEC, **options: (
        bt.compare({"glm": spec}, data, predictions=column, **options).notes[0].message
    )


def poisson_deviance(rows, rate):
    expected = rows["exposure"].to_numpy() * np.asarray(rate)
    claims = rows["claims"].to_numpy()
    return 2 * (xlogy(claims, claims / expected) - claims + expected)


def held_out(found, spec):
    return found.table("pointwise").query("spec == @spec")["prediction"].to_numpy()


def test_the_deviance_and_its_paired_error_meet_the_closed_form(rows, found, table):
    own = poisson_deviance(rows, rows["true"])
    gap = own - poisson_deviance(rows, held_out(found, "glm"))
    assert table.loc["true", ["cv_deviance", "deviance_diff", "se_deviance_diff"]].tolist() == (
        pytest.approx([own.sum(), gap.sum(), gap.std() * SIZE**0.5])
    )
    assert table.loc["true", "cv_mse"] == pytest.approx(((rows.claims - rows["count"]) ** 2).mean())
    assert table.loc["true", ["elpd_loo", "elpd_kfold", "weight"]].isna().all()
    assert table["cv_deviance"].is_monotonic_increasing
    assert table["rank"].tolist() == [1, 2, 3, 4, 5, 6]


def test_a_ratio_and_an_amount_give_equal_results(found, table):
    scores = ["cv_deviance", "se_deviance_diff", "gini", "double_lift_slope"]
    assert table.loc["count", scores].tolist() == pytest.approx(table.loc["true", scores].tolist())
    ratio, amount, *_ = (x.message for x in found.notes if x.kind == "outside_reading")
    assert "a key ratio" in ratio and "an amount for the row" in amount


def test_the_double_lift_slope_is_one_for_the_truth_and_less_for_noise(table):
    slope, error = table["double_lift_slope"], table["se_double_lift_slope"]
    assert abs(slope["true"] - 1) < 2 * error["true"] < 0.15
    assert slope["noisy"] < 0.4 and slope["loaded"] == pytest.approx(slope["true"])


def test_a_loaded_column_is_scored_as_given_and_at_the_specs_total(rows, found, table):
    scale = rows["exposure"] @ held_out(found, "glm") / (rows["exposure"] @ rows["loaded"])
    expected = [poisson_deviance(rows, k * rows["loaded"]).sum() for k in (1, scale)]
    assert table.loc["loaded", ["cv_deviance", "rebalanced_deviance"]].tolist() == (
        pytest.approx(expected)
    )
    level = rows["exposure"] @ rows["loaded"] / rows["claims"].sum()
    assert table.loc["loaded", ["rebalancing", "expected_to_actual"]].tolist() == (
        pytest.approx([scale, level])
    )
    (off,) = (x for x in found.notes if x.kind == "outside_total")
    assert off.warning and off.message.startswith('"loaded"')
    lead = poisson_deviance(rows, held_out(found, "glm")).sum() - expected[1]
    assert f"Scaled to the same total, it beats glm by {lead:,.1f}" in str(found)


def test_a_lead_in_level_alone_is_called_so_and_a_policys_rows_are_one_unit():
    rng, policy = np.random.default_rng(0), np.arange(3000) // 10
    risk, guess = rng.gamma(0.7, 1 / 0.7, 300)[policy], rng.lognormal(0, 0.2, 300)[policy]
    rows = pd.DataFrame({"policy": policy, "exposure": 1.0, "claims": rng.poisson(0.5 * risk)})
    specs = {"flat": {"data": FLAT["data"], "frequency": {"formula": "1"}, "sampling": QUICK}}
    rows = rows.assign(gbm=0.5 * guess, double=1.0)
    found = bt.compare(specs, rows, predictions=["gbm", "double"], group="policy", folds=2)
    gap = poisson_deviance(rows, rows["gbm"]) - poisson_deviance(rows, held_out(found, "flat"))
    row = found.table().set_index("spec").loc["gbm"]
    assert row["se_deviance_diff"] == pytest.approx(np.bincount(policy, gap).std() * 300**0.5)
    # With no skill, the Gini index is 2 cov(rank, claims) / mean, and a rank has the variance 1/12.
    claims = np.bincount(policy, rows["claims"])
    assert row["se_gini"] == pytest.approx(claims.std() / claims.mean() / (3 * 300) ** 0.5, rel=0.2)
    assert "double (outside) trails flat" in str(found) and "But its total is" in str(found)
    assert "give a spec that has factors" in str(found)


def test_a_run_of_bands_reads_as_one_band():
    bands = tables.Variable(bands=(1, 2.5, 5))
    runs = [("<1", "[1, 2.5)"), ("[1, 2.5)", "[2.5, 5)"), ("[2.5, 5)", ">=5"), (">=5", ">=5")]
    assert [run_label(bands, *run) for run in runs] == ["<2.5", "[1, 5)", ">=2.5", ">=5"]


def test_the_planted_pair_and_the_planted_curve_lead_the_gains(found):
    gains = found.table("outside_gains").query("spec == 'true' and more_than_noise")
    assert set(zip(gains["factor"], gains["second_factor"], strict=True)) == {
        ("age", "fuel"),
        ("value", ""),
    }
    (where,) = (line for line in found.summary()["verdicts"] if "true gains" in line)
    assert "by factor, in value (" in where and "by pair, in age:fuel (" in where
    assert "most at young and " in where


def test_a_factors_gain_meets_a_calculation_by_hand(rows, found):
    spec = held_out(found, "glm")
    expected = rows["exposure"] * spec
    sums = pd.DataFrame({"d": expected * np.log(rows["noisy"] / spec), "weight": expected})
    sums = sums.groupby(rows["zone"], observed=True).transform("sum")
    corrected = spec * np.exp(sums["d"] / sums["weight"])
    corrected *= expected.sum() / (rows["exposure"] @ corrected)
    fall = poisson_deviance(rows, spec) - poisson_deviance(rows, corrected)
    zone = "spec == 'noisy' and factor == 'zone' and second_factor == ''"
    assert found.table("outside_gains").query(zone)[["gain", "se_gain"]].iloc[0].tolist() == (
        pytest.approx([fall.sum(), fall.std() * SIZE**0.5])
    )
    assert found.table("outside_gains_by_level").query(zone)["gain"].tolist() == pytest.approx(
        np.bincount(rows["zone"].cat.codes, fall)
    )


def test_noise_that_an_out_of_fold_model_learned_is_not_named_as_a_gain(found):
    gains = found.table("outside_gains").set_index(["spec", "factor", "second_factor"])
    pair = gains.loc["overfitted", "zone", "value"]
    assert pair["gain"] > 2 * pair["se_gain"] and not pair["more_than_noise"]


def test_every_exhibit_has_the_outside_columns(found, table):
    for name in ("lift", "lorenz", "by_factor", "pointwise"):
        assert set(found.table(name)["spec"]) == set(table.index)
    assert set(found.table("double_lift")["spec"]) == set(table.index) - {"glm"}


def test_perils_from_a_ledger_forward_in_time():
    rows = product(1500).assign(year=np.arange(1500) % 2 + 2020)
    tpl, glass = (FREQUENCY[x] * rows["zone"].map(ZONES[x]) for x in ZONES)
    covered, later = rows["glass_premium"] > 0, rows["year"] > 2020
    rows["tariff"] = (tpl + glass * covered).where(later)
    spec = {name: x for name, x in ledger_spec().items() if name != "severity"}
    found = bt.compare([spec], rows, claims=ledger_of(rows), predictions="tariff", time="year")
    (row,) = found.table().query("outside").itertuples()
    scored = rows.assign(claims=rows["n_tpl"] + rows["n_glass"])[later]
    assert row.peril == "total"
    assert row.cv_deviance == pytest.approx(poisson_deviance(scored, scored["tariff"]).sum())


def test_the_report_says_where_it_gains_and_what_cannot_be_checked(found, tmp_path):
    (ranking,) = (x for x in found._outcome.rankings if x.outside)
    fewer = replace(ranking, outside=[x for x in ranking.outside if x.name == "loaded"])
    type(found)(replace(found._outcome, rankings=[fewer]), ()).save(tmp_path)  # for speed
    report = (tmp_path / "report.html").read_text("utf-8")
    for words in ("must be out of sample", "no spec uses cannot show", "The leading pairs: loaded"):
        assert words in report
    assert "must be out of sample" in note(found, "out_of_sample").message
    assert pd.read_csv(tmp_path / "outside_gains.csv")["more_than_noise"].sum() == 2


def test_a_perils_amount_is_shared_among_the_policys_claims_in_a_ledger(monkeypatch):
    def without_fitting(candidates, groups, *arguments):
        (column,) = arguments[-1]
        (target,) = (group[0][1] for group in groups if group[0][1].title == column.title)
        assert column.key_ratio(target).tolist() == [300] * rows["n_glass"].sum()
        return comparison.Outcome([], [], True, column.title, 0)

    monkeypatch.setattr(comparison, "compare", without_fitting)
    rows = product(500).eval("size = 300 * n_glass")
    options = {"claims": ledger_of(rows), "predictions": "size=glass.severity"}
    assert bt.compare([ledger_spec()], rows, **options).summary()["folds"] == "glass, severity"


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("true", "frequency (by its level): a key ratio"),
        ("premium", "pure_premium (by its level): an amount"),
        ("size", "severity (by its level): a key ratio"),
        ("premium=pure premium", "pure_premium (as given): an amount"),
        ("true=pure_premium:ratio", "pure_premium (as given): a key ratio"),
        ("true=amount", "exposure included (as given)"),
        ("Count=frequency:ratio", "frequency (as given): a key ratio, per unit of exposure (as"),
        ("depth=3", '"depth=3" is read as a prediction of frequency'),
        ("depth=3=severity:ratio", '"depth=3" is read as a prediction of severity'),
    ],
)
def test_the_target_and_the_unit_are_told_or_given(rows, read, column, words):
    size = np.where(rows["claims"] > 0, 2000, np.nan)
    data = rows.assign(premium=2200 * rows["count"], size=size, **{"depth=3": rows["true"]})
    assert words in read(data, column, two_part())


def test_with_one_exposure_for_all_the_total_tells_the_unit(rows, read):
    data = rows.assign(exposure=0.25)
    assert "included (by its total)" in read(data, "count")


def test_a_count_that_hardly_grows_with_exposure_is_still_an_amount(rows, read):
    count = rows["true"] * rows["exposure"] ** 0.3
    data = rows.assign(count=count * rows["claims"].sum() / count.sum())
    assert "an amount for the row" in read(data, "count")


def test_the_slope_tells_the_unit_where_the_totals_hardly_differ(rows, read):
    size = 1.15 * rows["cost"].sum() / rows["claims"].sum()
    data = rows.assign(size=size * np.random.default_rng(0).lognormal(-0.125, 0.5, SIZE))
    assert "a key ratio, per claim (its log" in read(data, "size=severity", two_part())


def test_where_claims_are_frequent_a_loading_of_30_per_cent_needs_its_model_named(rows, read):
    data = rows.assign(premium=2600 * rows["count"])
    assert "alike" in refusal(read, data, "premium", two_part())
    assert "pure_premium (as given): an amount" in read(data, "premium=pure_premium", two_part())


def test_a_loaded_premium_is_not_taken_for_a_severity(rows, read):
    size, premium = (rows["cost"].sum() / rows[x].sum() for x in ("claims", "exposure"))
    data, spec = rows.assign(today=np.sqrt(size * premium)), two_part()
    assert "alike" in refusal(read, data, "today", spec)
    spec["data"] = spec["data"] | {"annual_premium": "today"}
    assert "pure_premium (as given): a key ratio" in read(data, "today", spec)


def test_decimal_commas_are_read_and_rows_without_exposure_need_no_value(rows, read, tmp_path):
    data = rows[:500].copy()
    data.loc[0, ["exposure", "claims", "cost", "count"]] = 0, 0, 0, np.nan
    data.to_csv(tmp_path / "policies.csv", sep=";", decimal=",", index=False)
    assert "an amount for the row" in read(tmp_path / "policies.csv", "count")


def test_bad_values_are_named_by_line_and_cause(rows):
    values = rows["true"].astype(object)
    values[[1, 2, 3, 4]] = None, "soon", 0, -0.1
    text = refusal(bt.compare, SPECS, rows.assign(true=values), predictions="true")
    for words in (
        "empty on 1 row (2)",
        "number on 1 row (3)",
        "zero on 1 row (4)",
        "tive on 1 row (5)",
    ):
        assert words in text


def test_a_share_of_large_claims_must_be_below_one(rows):
    spec = one_model("large_claims", "1") | {"data": COLUMNS | {"large_claims": "large"}}
    data = rows.assign(large=rows["claims"] // 2, share=1.0)
    assert "a share of 1 or more" in refusal(
        bt.compare, [spec], data, predictions="share=large_claims:ratio"
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"predictions": ["true", "True=amount"]}, '"true" is given twice'),
        ({"predictions": "glm"}, "also the name of a spec"),
        ({"predictions": "true", "folds": 0}, "folds is 0"),
        ({"predictions": "ture=frequency"}, 'no column "ture". Did you mean "true"?'),
        ({"predictions": "true=severity"}, "which no spec models"),
        ({"predictions": "true=severity"}, 'choose from "frequency"'),
        ({"predictions": "true=frequency:rate"}, '"rate" is no unit'),
        ({"predictions": "euros"}, 'far from the actual level of "frequency"'),
        ({"predictions": "logs"}, "no number above 0"),
        ({"predictions": np.ones(SIZE)}, "takes the names of columns"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(rows, options, words):
    assert words in refusal(bt.compare, SPECS, rows.assign(glm=1.0, euros=500, logs=-2), **options)


def test_the_command_passes_each_column_on(rows, tmp_path):
    rows.to_csv(tmp_path / "rows.csv", index=False)
    text = '[data]\nfile = "rows.csv"\nclaims = "claims"\n[frequency]\nformula = "1"\n'
    spec, flags = write(tmp_path / "a.toml", text), ["--predictions", "true"] * 2
    done = invoke("compare", spec, *flags, "--out", tmp_path / "out")
    assert done.exit_code == 2 and '"true" is given twice' in done.output
