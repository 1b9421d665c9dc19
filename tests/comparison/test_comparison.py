from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_tariff as bt
from bayes_tariff.comparison import exhibits, folds
from bayes_tariff.comparison.ranking import RankedSpec, Ranking
from bayes_tariff.comparison.scores import Score
from bayes_tariff.comparison.verdicts import verdicts
from bayes_tariff.model.groupings import Grouping
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.plan import ReadingPlan
from tests.helpers import COLUMNS, QUICK, note, one_model, refusal, run_python, two_part, write


def frequency(formula):
    return one_model("frequency", formula) | {"sampling": QUICK}


@pytest.fixture(scope="module")
def omitted(policies):
    specs = {"omits age": frequency("zone + fuel"), "true": frequency("zone + age + fuel")}
    return bt.compare(specs, policies, folds=4, classical=True)


@pytest.mark.slow
def test_the_true_model_wins_over_one_that_omits_a_factor(omitted):
    assert omitted.table()["spec"].tolist() == ["true", "omits age"]
    (verdict,) = omitted.summary()["verdicts"]
    assert all(x in verdict for x in ("true wins", "more than noise", "k-fold agrees"))
    best, other = (row for _, row in omitted.table().iterrows())
    assert best["weight"] > 0.9 and best["p_loo"] == pytest.approx(7, abs=1.5)
    assert other["deviance_diff"] > 2 * other["se_deviance_diff"]
    assert other["gini_diff"] < -2 * other["se_gini_diff"]
    assert best["classical_elpd_kfold"] == pytest.approx(best["elpd_kfold"], abs=1)


@pytest.mark.slow
def test_the_omitted_factor_shows_in_actual_against_expected(omitted):
    young = omitted.table("by_factor").query("level == 'young'").set_index("spec")
    gap = (young["actual"] - young["expected"]) / young["se"]
    assert gap["omits age"] > 4 and abs(gap["true"]) < 1


@pytest.mark.slow
def test_the_band_for_chance_has_the_variance_seen_and_shows_the_omitted_factor(omitted, policies):
    table = omitted.table("by_factor")
    columns = ["actual", "expected", "chance_lower", "chance_upper"]
    counts = table[columns].mul(table["weight"], axis=0)
    for spec, own in omitted.table("pointwise").groupby("spec"):
        means = own.sort_values("line")["prediction"].to_numpy() * policies["exposure"]
        p = min(means.sum() / ((policies["claims"] - means) ** 2).sum(), 1 - 1e-9)
        rows = counts[table["spec"] == spec]
        ends = stats.nbinom.interval(0.95, rows["expected"] * p / (1 - p), p)
        np.testing.assert_allclose(rows[columns[2:]].T, ends)
    is_outside = ~counts["actual"].between(counts["chance_lower"], counts["chance_upper"])
    assert set(table["spec"][is_outside]) == {"omits age"}


@pytest.mark.parametrize(
    ("differences", "words"),
    [
        ([(-9, 2)], "Frequency: a wins, by 9.0 ± 2.0 in elpd over b. That is more than noise."),
        ([(-9, 5)], "Frequency: no clear winner. a leads b by 9.0 ± 5.0 in elpd, which is within"),
        ([(-3, 1)], "no clear winner. a leads b by 3.0 ± 1.0"),
        ([(-9, 2), (-12, 8)], "no clear winner. a leads c by 12.0 ± 8.0"),
        ([(-1, 2), (-30, 8)], "Clearly behind a: c."),
    ],
)
def test_a_spec_wins_only_if_every_other_is_behind_by_more_than_noise(differences, words):
    specs = [
        RankedSpec(name, None, None, None, None, Score(*difference), 0.0, None)
        for name, difference in zip("abc", [(0, 0), *differences], strict=False)
    ]
    (said,) = verdicts(Ranking("frequency", "", specs, []))
    assert words in said and ("wins" in said) == ("wins" in words)


@pytest.mark.slow
def test_pooling_wins_over_fixed_effects_for_thin_regions():
    rows = bt.datasets.simulate(6000, regions=150, region_sd=0.25, frequency=0.15).policies
    specs = {"fixed": frequency("age + region"), "pooled": frequency("age + (1 | region)")}
    (verdict,) = bt.compare(specs, rows, folds=3).summary()["verdicts"]
    assert all(x in verdict for x in ("pooled wins", "more than noise", "k-fold agrees"))


@pytest.mark.slow
def test_a_held_out_rows_claims_cannot_change_its_own_folds_prediction(policies):
    rows = policies[:1500].assign(fold=np.arange(1500) % 3)
    changed = rows.copy()
    changed.loc[0, ["claims", "cost"]] = 9, 80_000
    spec = {"both": two_part("age + (1 | region)", sampling=QUICK)}
    before, after = (
        bt.compare(spec, data, fold_column="fold")
        .table("pointwise")
        .query("model == 'pure_premium'")["prediction"]
        .to_numpy()
        for data in (rows, changed)
    )
    own = rows["fold"] == 0
    assert np.array_equal(before[own], after[own]) and (before[~own] != after[~own]).all()


@pytest.mark.slow
def test_the_mean_squared_error_and_burmans_correction_meet_a_calculation_by_hand(policies):
    rows = policies.assign(fold=np.arange(len(policies)) % 5 // 2)  # folds of unequal size
    found = bt.compare({"flat": one_model("frequency", "1")}, rows, fold_column="fold").table()

    def error(train, test):
        rate = train["claims"].sum() / train["exposure"].sum()
        return ((test["claims"] - rate * test["exposure"]) ** 2).mean()

    parts = [
        (rows.drop(test.index), test, len(test) / len(rows)) for _, test in rows.groupby("fold")
    ]
    cv = sum(share * error(train, test) for train, test, share in parts)
    burman = error(rows, rows) - sum(share * error(train, rows) for train, _, share in parts)
    assert found["cv_mse"][0] == pytest.approx(cv, rel=1e-4)
    assert found["cv_mse_burman"][0] - found["cv_mse"][0] == pytest.approx(burman, rel=0.3)


@pytest.mark.slow
def test_two_parts_and_one_tweedie_are_ranked_on_the_density_of_cost(policies):
    specs = {"parts": two_part("1"), "single": one_model("pure_premium", "1")}
    table = bt.compare(specs, policies, folds=0).table().query("model == 'pure_premium'")
    assert len(table) == 2 and abs(table["loo_diff"]).max() < 3  # here they are one law


def test_equal_models_tie(policies):
    found = bt.compare({"a": frequency("age"), "b": frequency("age")}, policies, folds=0)
    assert found.summary()["verdicts"] == ["Frequency: a and b tie."]


def test_folds_are_stratified_grouped_or_forward(policies):
    rows = policies.assign(start=pd.date_range("2020-01-01", periods=len(policies), freq="6h"))
    portfolio = load_book(
        ReadingPlan(bt.Spec(**frequency("1")), extras=("region", "start")), rows
    ).whole
    rng = np.random.default_rng(0)
    dealt = folds.stratified(portfolio, 10, rng).of_record
    assert np.ptp(np.bincount(dealt, rows["claims"] > 0)) <= 1
    dealt = pd.Series(folds.grouped(portfolio, "region", 5, rng).of_record)
    assert dealt.nunique() == 5 and (dealt.groupby(rows["region"], observed=True).std() == 0).all()
    forward = folds.forward(portfolio, "start", 3)
    assert len(forward.scored) == 3
    for fold in forward.scored:
        held = forward.of_record == fold
        assert rows["start"][forward.training(fold)].max() < rows["start"][held].min()


@pytest.mark.slow
def test_a_fold_that_lacks_a_level_is_scored_from_the_prior_with_a_note(policies):
    found = bt.compare({"zone": frequency("zone")}, policies, group="zone", folds=2, classical=True)
    assert "scored from the prior" in note(found, "fold_lacks_level").message
    assert np.isfinite(found.table("pointwise")["elpd_kfold"]).all()


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (one_model("frequency", "1"), "one models severity and the other frequency"),
        (one_model("severity", "1") | {"large_losses": {"cap": 3000}}, "cost differs"),
        (
            one_model("severity", "1") | {"data": COLUMNS | {"only": {"zone": ["A"]}}},
            "different rows",
        ),
    ],
)
def test_different_responses_or_rows_are_never_ranked_together(policies, other, words):
    assert words in refusal(bt.compare, {"a": one_model("severity", "1"), "b": other}, policies)


def test_gini_and_lift_meet_their_closed_forms():
    mean = np.random.default_rng(0).random(20_000)
    w = np.tile([0.5, 1.5], 10_000)
    assert exhibits.lorenz(w * mean, w, mean)[1][0] == pytest.approx(1 / 3, abs=0.01)
    lift = exhibits.actual_and_expected(exhibits.buckets(mean, w), w * mean, w, mean)
    assert lift["weight"].tolist() == pytest.approx([2000] * 10, abs=1.5)
    assert lift["actual"].tolist() == pytest.approx(np.arange(0.05, 1, 0.1), abs=0.01)


@pytest.mark.slow
def test_a_script_with_no_main_guard_runs_once(tmp_path):
    script = """
import bayes_tariff as bt
print("started")
spec = {"data": {"claims": "claims", "exposure": "exposure"}, "frequency": {"formula": "age"}}
print(bt.compare([spec], bt.datasets.simulate(900).policies, folds=2).passed)
"""
    run = "import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__')"
    assert run_python(run, write(tmp_path / "script.py", script)).split() == ["started", "True"]


@pytest.mark.parametrize(
    "periods",
    [
        ["11.2022", "12.2022", "01.2023"],
        ["2022-9", "2022-10", "2023-01"],
        ["2022Q3", "2022Q4", "2023Q1"],
        ["Q4 2021", "Q1 2022", "Q2 2022"],
        ["31/01/2022", "01/02/2022", "01/01/2023"],
        [9, 10, 11],
    ],
)
def test_periods_in_any_spelling_are_put_in_the_order_of_time(policies, periods):
    rows = policies.assign(period=periods * 2000)
    portfolio = load_book(ReadingPlan(bt.Spec(**frequency("1")), extras=("period",)), rows).whole
    assert folds.forward(portfolio, "period", 10).of_record[:3].tolist() == [0, 1, 2]


@pytest.mark.parametrize("differs", ["frequency", "severity"])
def test_the_band_of_a_cost_has_its_variance_whichever_part_differs(differs):
    """Poisson counts of exponential claims with the mean m have the variance 2 E N m²."""
    rng, level = np.random.default_rng(0), np.arange(40_000) % 4
    scale = np.array([0.1, 0.3, 1, 3])
    frequency, size = (scale, np.ones(4)) if differs == "frequency" else (np.ones(4), scale)
    cost = rng.gamma(rng.poisson(frequency[level]), size[level])
    rows = SimpleNamespace(w=np.ones(len(level)))
    target = SimpleNamespace(name="pure_premium", rows=rows, amount=cost, unit=None)
    table = exhibits.by_group(Grouping(list("abcd"), level), target, scale[level])
    sd = (table["chance_upper"] - table["chance_lower"]) / 3.92
    np.testing.assert_allclose(sd, np.sqrt(2 * frequency * size**2 / 10_000), rtol=0.15)
