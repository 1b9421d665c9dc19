"""Intervals on data that vary more than their family allows."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayes_tariff as bt
from bayes_tariff.api.fitting import prepare
from bayes_tariff.classical.influence import dominant_rows
from bayes_tariff.classical.overdispersion import widened_reference
from bayes_tariff.families import FAMILIES
from bayes_tariff.spec.loading import as_spec
from studies.coverage import simulations
from tests.helpers import (
    COLUMNS,
    QUICK,
    column,
    draws,
    family_case,
    kinds,
    note,
    one_model,
    problem_of,
    write,
)

HIT = str(simulations.HIT)


def summary_of(fit):
    (summary,) = fit.summary()["models"].values()
    return summary


def claims(sizes=simulations.lognormal, seed=0, **settings):
    return simulations.claims(np.random.default_rng(seed), sizes, **settings)


def sandwich_ratio(rows):
    """For one Poisson rate: the robust variance of the claims' total, over the Poisson one."""
    n, w = rows["claims"], rows["exposure"]
    mu = w * n.sum() / w.sum()
    return ((n - mu) ** 2).sum() / (mu * (1 - w / w.sum())).sum()


@pytest.fixture(scope="module")
def heavy():
    specs = {widen: one_model("severity", "zone", widen=widen) for widen in (None, False)}
    return {widen: bt.fit(spec, claims()) for widen, spec in specs.items()}


@pytest.fixture(scope="module")
def one_huge_claim():
    return bt.fit(one_model("severity", "zone"), claims(simulations.gamma, huge=True))


def test_heavy_tails_widen_by_default_and_the_fit_says_by_how_much(heavy):
    wide, plain = heavy[None], heavy[False]
    widening = summary_of(wide)["widening"]
    assert wide.passed and summary_of(wide)["widened"] and widening > 2
    assert f"widened by {widening**0.5 - 1:.0%}" in note(wide, "widened").message
    assert f"widened by {widening**0.5 - 1:.0%} for severity" in str(wide)
    ratio = np.log(draws(wide, "base_rate")).std() / np.log(draws(plain, "base_rate")).std()
    assert ratio == pytest.approx(widening**0.5, rel=0.1)


def test_widen_false_keeps_the_plain_likelihood_and_warns(heavy):
    plain = heavy[False]
    assert summary_of(plain)["widening"] == 1 and note(plain, "overdispersion").warning
    phi = np.median(draws(plain, "dispersion"))
    assert np.log(draws(plain, "base_rate")).std() == pytest.approx((phi / 1000) ** 0.5, rel=0.06)


def test_data_from_the_family_get_the_very_draws_of_the_plain_likelihood():
    rows = claims(simulations.gamma)
    first, second = (
        bt.fit(one_model("severity", "zone", widen=widen) | {"sampling": QUICK}, rows)
        for widen in (None, False)
    )
    assert first.relativities().equals(second.relativities())
    assert not {"widened", "overdispersion", "dominant_row"} & kinds(first)


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in simulations.FROM_THE_FAMILY if "2,400" in x])
def test_the_ratio_is_about_one_and_nothing_is_dominant_if_the_family_is_right(name):
    case = simulations.CASES[name]
    spec = one_model(case.model, case.formula, family=case.family)
    fits = [
        widened_reference(problem_of(spec, case.rows(np.random.default_rng(seed))))
        for seed in range(20)
    ]
    ratios = np.array([found.ratio for _, found in fits])
    assert abs(ratios.mean() - 1) < 3 * stats.sem(ratios) + 0.01
    assert ratios.std() < 1.5 * np.mean([found.sd for _, found in fits])
    assert np.mean([fit.widening**0.5 for fit, _ in fits]) < 1.02
    assert not any(dominant_rows(fit) for fit, _ in fits)


def test_counts_widen_to_the_sandwich_variance_and_so_does_their_total(policies):
    rows = policies.assign(claims=3 * policies["claims"])
    fit, ratio = bt.fit(one_model("frequency", "1"), rows), sandwich_ratio(rows)
    assert summary_of(fit)["widening"] == pytest.approx(ratio, rel=0.005)
    variance, total = (
        ratio * rows["claims"].sum(),
        fit.table("total").set_index("statistic")["value"],
    )
    assert total["process_sd"] == pytest.approx(variance**0.5, rel=0.01)
    assert total["parameter_sd"] == pytest.approx(variance**0.5, rel=0.06)
    assert total["97.5%"] - total["2.5%"] == pytest.approx(3.92 * (2 * variance) ** 0.5, rel=0.06)


def test_a_few_claims_on_a_day_of_exposure_widen_nothing():
    rows = simulations.policies(np.random.default_rng(0), simulations.gamma, brief=True)
    spec = one_model("frequency", "zone")
    assert summary_of(bt.glm(spec, rows))["pearson_dispersion"] > 5
    assert widened_reference(problem_of(spec, rows))[0].widening == 1


def test_merging_claim_free_policies_hardly_changes_the_ratio():
    rng = np.random.default_rng(0)
    w = rng.exponential(1, 40_000)
    rows = pd.DataFrame({"exposure": w, "claims": rng.poisson(w * rng.gamma(0.5, 1, len(w)))})
    spec = {"data": {"exposure": "exposure", "claims": "claims"}, "frequency": {"formula": "1"}}
    problem = prepare(as_spec(spec), rows, None, None, 8000)[1][""].problems["frequency"]
    assert problem.rows.count.max() > 10_000
    assert widened_reference(problem)[0].widening == pytest.approx(sandwich_ratio(rows), rel=0.02)


@pytest.mark.slow
def test_widening_leaves_the_price_level_where_it_was():
    rows = claims(scale=0.4).assign(region=lambda rows: rows["region"] % 25)
    fit = bt.fit(one_model("severity", "zone + region"), rows)
    assert fit.summary()["models"]["severity"]["widened"]
    scored = fit.score(rows)
    assert scored[["premium", "expected"]].sum().tolist() == pytest.approx([rows["cost"].sum()] * 2)


def test_one_huge_claim_is_named_and_its_level_reaches_down_to_the_truth(one_huge_claim):
    fit, rows = one_huge_claim, claims(simulations.gamma, huge=True)
    message = note(fit, "dominant_row")
    assert fit.passed and message.warning
    assert f"on row {rows['cost'].idxmax() + 1}" in message.message
    table = fit.relativities().set_index("level").loc[HIT]
    assert table["lower"] < np.exp(simulations.ZONES[simulations.HIT]) < table["classical"] / 4
    assert table["upper"] > table["classical"]


def test_a_dominant_row_shifts_no_cost_onto_the_other_levels(one_huge_claim):
    scored = one_huge_claim.score(pd.DataFrame({"zone": range(5)}))
    assert scored["premium"].tolist() == pytest.approx(scored["expected"].tolist(), rel=0.05)


def test_cells_that_contradict_a_tight_prior_are_not_overdispersed(tmp_path):
    cells = pd.DataFrame({"zone": [*"aaaabbbb"], "exposure": 1000, "cost": 1})
    cells["claims"] = [95, 105, 108, 92, 190, 215, 205, 190]
    old = write(tmp_path / "old.csv", "factor,level,relativity\nzone,a,1\nzone,b,1\n")
    spec = one_model("frequency", "zone", priors={"centre": str(old), "centre_sd": 0.02})
    assert not {"widened", "dominant_row"} & kinds(bt.fit(spec | {"sampling": QUICK}, cells))


def test_so_it_is_in_a_level_so_thin_that_the_claim_hides_in_its_own_mean():
    rows = claims(simulations.gamma, scale=0.4)
    rows.loc[rows.index[-1], "cost"] *= 2000
    spec = one_model("severity", "zone", priors={"effect_sd": 3})
    fit = bt.fit(spec, rows)
    assert not summary_of(fit)["widened"] and note(fit, "dominant_row").warning
    table = fit.relativities().set_index("level").loc["7"]
    assert table["classical"] > 100 and table["lower"] < 2 * np.exp(simulations.ZONES[7])


def test_the_pymc_model_gives_the_reported_relativities_from_its_own_variables(one_huge_claim):
    fit, model = one_huge_claim, one_huge_claim.model()
    assert "row_weight" in [variable.name for variable in model.free_RVs]
    outputs = [model["base_rate"], model["relativity(zone)"]]
    function = pm.compile(model.free_RVs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    for k in (0, 1234):
        found = function(*(draws(fit, variable.name)[k] for variable in model.free_RVs))
        factors = fit.summary()["models"]["severity"]["off_balance"], 1
        for value, output, factor in zip(found, outputs, factors, strict=True):
            assert value * factor == pytest.approx(draws(fit, output.name)[k])
    law = stats.gamma(0.5, scale=2)
    assert stats.kstest(draws(fit, "row_weight")[:, 0], law.cdf).pvalue > 0.001


def test_a_monotone_term_stays_monotone_beside_a_dominant_row():
    rows = claims(simulations.gamma, huge=True).assign(step=lambda rows: rows["region"] % 6)
    fit = bt.fit(one_model("severity", "zone + increasing(step)") | {"sampling": QUICK}, rows)
    assert "dominant_row" in kinds(fit)
    assert (np.diff(draws(fit, "relativity(step)"), axis=1) >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "formula"),
    [("gamma", "zone"), ("gamma", "zone + (1 | region)"), ("tweedie", "zone")],
)
def test_the_map_check_is_as_full_and_the_classical_fit_the_same_as_unwidened(family, formula):
    rows = claims(sd=0.3, scale=0.5)
    if family == "tweedie":
        rows = simulations.policies(np.random.default_rng(0), simulations.lognormal, 0.5)
    spec = family_case(family, formula, rows)[0] | {"sampling": QUICK}
    fit = bt.fit(spec, rows)
    assert summary_of(fit)["widened"] and fit.validation()["passed"].notna().all()
    assert summary_of(fit)["max_map_difference"] < 1e-6
    classical = bt.glm(spec, rows).coefficients()
    pd.testing.assert_frame_equal(fit.table("coefficients"), classical)
    checked = column(fit.validation(), "map")
    assert checked["zone[1]"] == pytest.approx(column(classical, "coefficient", factor="zone")["1"])
    assert ("log dispersion" in checked) == (formula == "zone")
    assert ("power" in checked) == bool(FAMILIES[family].shape)


def test_it_passes_too_with_a_prior_that_is_centred_on_a_tariff(tmp_path):
    old = write(tmp_path / "old.csv", "factor,level,relativity\nzone,0,1\nzone,1,2\n")
    spec = one_model("severity", "zone + (1 | region)", priors={"centre": str(old)})
    found = summary_of(bt.fit(spec | {"sampling": QUICK}, claims(sd=0.3)))
    assert found["widened"] and found["map_passed"]


@pytest.mark.slow
def test_loo_of_a_widened_model_agrees_with_k_fold():
    specs = {x: {"data": COLUMNS, "severity": {"formula": x}} for x in ("zone", "zone + region")}
    rows = claims(scale=0.5).assign(region=lambda rows: rows["region"] % 12)
    worse = bt.compare(specs, rows, folds=5).table().iloc[1]
    assert abs(worse["loo_diff"] - worse["kfold_diff"]) < 2 * worse["se_kfold_diff"]


@pytest.mark.long
def test_on_heavy_tails_the_default_covers_and_the_plain_likelihood_does_not():
    found = pd.concat(simulations.replicate("the same, random regions", k) for k in range(15))
    found["covers"] = (found["lower"] < found["truth"]) & (found["truth"] < found["upper"])
    shares = found.pivot_table("covers", "quantity", "route")
    assert shares["plain"]["full zones"] < 0.85 < shares["default"]["full zones"]
    assert shares["plain"]["sd(region)"] < 0.3 and shares["default"]["sd(region)"] > 0.7
