"""The tables behind the report's findings: importance, the band for chance, and thin ends."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_tariff as bt
from bayes_tariff.model.predictive import chance_band
from bayes_tariff.report import factor_blocks
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from tests.helpers import QUICK, kinds, note, one_model


def typical_changes(fit):
    return fit.table("importance").set_index("factor")["typical_change"]


def overview(fit):
    return str(factor_blocks.overview(fit._result.perils[""]))


def test_a_typical_change_is_one_sd_of_the_log_relativities_over_the_exposure(plain_fit):
    found = typical_changes(plain_fit)
    for factor, rows in plain_fit.relativities().query("model == 'pure_premium'").groupby("factor"):
        variance = np.cov(np.log(rows["relativity"]), aweights=rows["exposure"], bias=True)
        assert found[factor] == pytest.approx(np.expm1(np.sqrt(variance)), rel=0.01)
    assert found.is_monotonic_decreasing and set(found.index) == {"zone", "age"}


def test_with_an_interaction_it_is_that_of_the_truth_whatever_the_origin():
    """η = x for one half of the policies and 0 for the other, with x uniform about 0."""
    x, is_b = np.tile(np.linspace(-1, 1, 101), 2), np.repeat([False, True], 101)
    claims = np.rint(1e4 * np.exp(x * is_b))
    rows = pd.DataFrame({"x": x + 50, "kind": np.where(is_b, "b", "a"), "claims": claims})
    spec = one_model("frequency", "kind * x", {"x": {"numeric": True}}) | {"sampling": QUICK}
    found = typical_changes(bt.fit(spec, rows.assign(exposure=1e5, cost=claims)))
    assert found["x"] == pytest.approx(np.expm1(np.sqrt(x.var() / 2)), rel=0.01)
    assert found["kind"] == pytest.approx(np.expm1(np.sqrt(x.var() / 4)), rel=0.01)


def test_a_town_within_its_region_gets_its_own_variance_and_the_region_none():
    effect = np.tile([-0.4, 0.4], 30)
    towns = np.arange(len(effect))
    rows = pd.DataFrame(
        {"town": towns, "region": towns // 6, "claims": np.rint(1e3 * np.exp(effect))}
    )
    spec = one_model("frequency", "(1 | region / town)") | {"sampling": QUICK}
    found = typical_changes(bt.fit(spec, rows.assign(exposure=1e4, cost=1.0)))
    assert found["town"] == pytest.approx(np.expm1(0.4), rel=0.02) and found["region"] < 0.01


@pytest.mark.slow
def test_a_factor_that_acts_only_through_a_control_is_ranked_and_quoted_as_it_is_charged():
    rows = pd.DataFrame(itertools.product("AB", "FM", "dp"), columns=["zone", "sex", "fuel"])
    eta = np.where((rows["zone"] == "A") == (rows["sex"] == "F"), 0.4, -0.4)
    rows["claims"] = np.rint(1e4 * np.exp(eta + 0.3 * (rows["fuel"] == "p")))
    spec = one_model("frequency", "zone * sex + fuel") | {"tariff": {"controls": ["sex"]}}
    fit = bt.fit(spec | {"sampling": QUICK}, rows.assign(exposure=1e5, cost=1.0))
    found = typical_changes(fit)
    assert found["fuel"] == pytest.approx(np.expm1(0.15), rel=0.02) and found["zone"] < 0.01
    assert "fuel moves the rates most" in str(fit)
    assert re.findall(r"([\d.]+) at [AB]", overview(fit)) == ["1.00", "1.00"]
    assert "moves the indicated rates" in str(fit.select({"tariff": {"round": 0.01}}))


def test_the_band_of_a_compound_cost_has_its_variance(plain_fit):
    """Poisson counts of gamma claims of mean m give the variance E N · m² (1 + φ)."""
    table = plain_fit.table("one_way").query("factor == 'age'")
    phi = plain_fit.parameters().set_index("parameter")["estimate"]["dispersion"]
    least = table["expected"] * np.sqrt((1 + phi) / table["expected_claims"])  # if all m were equal
    assert (table["process_sd"] / least).between(0.98, 1.05).all()
    ends = table["expected"].to_numpy() + np.outer([-1.96, 1.96], table["process_sd"])
    np.testing.assert_allclose(table[["chance_lower", "chance_upper"]].T, ends, rtol=0.02)


@pytest.mark.parametrize("claims", [0.01, 0.3, 2, 5, 40])
def test_a_costs_band_holds_it_19_times_in_20_and_stays_above_zero(claims):
    rng = np.random.default_rng(0)
    costs = rng.gamma(rng.poisson(claims, 40_000), 1000.0)  # exponential claims
    mean, variance = np.array([1000.0 * claims]), np.array([2e6 * claims])
    lower, upper = chance_band(mean, variance, 0.95, KEY_RATIOS["pure_premium"])
    assert lower >= 0 and np.mean(costs > upper) < 0.03 and np.mean(costs < lower) < 0.045


@pytest.fixture(scope="module")
def cars():
    """Frequency falls by 6% for each year of age, and hardly any car is over 20."""
    rng = np.random.default_rng(0)
    age = np.append(rng.integers(0, 21, 20_000), [30, 45, 60])
    claims = rng.poisson(0.4 * np.exp(-0.06 * age))
    return pd.DataFrame({"car_age": age, "exposure": 1.0, "claims": claims, "cost": claims})


def cars_fit(cars, formula, **settings):
    variables = {"car_age": settings} if settings else {}
    return bt.fit(one_model("frequency", formula, variables) | {"sampling": QUICK}, cars)


@pytest.fixture(scope="module")
def curve(cars):
    return cars_fit(cars, "smooth(car_age)")


def test_the_band_of_a_count_is_poissons(curve):
    table = curve.table("one_way")
    for end, share in (("chance_lower", 0.025), ("chance_upper", 0.975)):
        assert table[end].tolist() == stats.poisson.ppf(share, table["expected"]).tolist()


def test_a_curve_holds_its_level_through_almost_no_data(curve, cars):
    rates = curve.rates().set_index("level")["rate"]
    assert rates["60"] == pytest.approx(rates["20"], rel=0.15) and "thin_end" not in kinds(curve)
    (end,) = curve.table("thin_ends").itertuples()
    assert end.exposure_share == pytest.approx(3 / len(cars))
    assert (end.end, end.claims) == ("above", cars["claims"][-3:].sum())


def test_a_slope_that_runs_on_through_almost_no_data_is_warned_of(cars):
    assert "at 20 to 0.0" in note(cars_fit(cars, "car_age", numeric=True), "thin_end").message


def test_a_number_and_its_log_are_judged_together():
    """Each of the two runs far through the old ages, but their product is flat there."""
    age = np.arange(18, 91)
    exposure = np.where(age > 70, 0.1, 1e5)
    claims = np.rint(exposure * 0.3 * np.exp(0.06 * (age - 45) - 4.5 * np.log(age / 45)))
    rows = pd.DataFrame({"car_age": age, "exposure": exposure, "claims": claims, "cost": claims})
    fit = cars_fit(rows, "car_age + log(car_age)", numeric=True)
    (end,) = fit.table("thin_ends").itertuples()
    truth = np.exp(0.06 * 20 - 4.5 * np.log(90 / 70))
    assert end.relativity / end.edge_relativity == pytest.approx(truth, rel=0.01)
    assert "thin_end" not in kinds(fit) and " at 90" not in overview(fit)


def test_an_end_that_runs_on_for_one_level_of_another_factor_is_warned_of():
    rows = pd.DataFrame(
        itertools.product(["car", "van"], [*range(21), 60]), columns=["kind", "car_age"]
    )
    rows["exposure"] = np.where(rows["car_age"] > 20, 1, 1e5)
    rate = 0.4 * np.exp(-0.08 * rows["car_age"] * (rows["kind"] == "van"))
    rows["claims"] = rows["cost"] = np.rint(rows["exposure"] * rate)
    fit = cars_fit(rows, "kind * car_age", numeric=True)
    (end,) = fit.table("thin_ends").itertuples()
    assert end.relativity / end.edge_relativity == pytest.approx(np.exp(-0.08 * 40), rel=0.02)
    assert "at 60, for kind van." in note(fit, "thin_end").message


def test_groups_end_the_warning_of_a_curve_that_still_runs_on(cars):
    old = pd.DataFrame({"car_age": 40, "exposure": 1.0, "claims": [1] * 7 + [0] * 180})
    curve = cars_fit(pd.concat([cars, old.assign(cost=old["claims"])]), "smooth(car_age)")
    grouped = curve.select({"tariff": {"groups": {"car_age": 1}}})
    assert "thin_end" not in kinds(grouped)
    again = grouped.select({"tariff": {"groups": {}}})
    assert [x.kind for x in again.notes].count("thin_end") == 1
