"""The classical route against R. reference/r_fits.json holds each call."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import bayes_tariff as bt
from studies.r_fits import CORE, HGLM, R_FITS, case, in_r_names
from tests.helpers import column, slow_if

OTHER_FAMILIES = [
    "motorcycle_tweedie_p1.5",
    "car_negative_binomial",
    "car_inverse_gaussian",
    "car_large_claim_share",
    "moped_marginal_totals",
]


@cache
def glm(name):
    return bt.glm(*case(name))


def parameter(name, which):
    return column(glm(name).parameters(), "estimate")[which]


def gap(name, ours, theirs):
    found = in_r_names(glm(name).coefficients(), ours)
    return max(abs(found[key] - value) for key, value in R_FITS[name][theirs].items())


@pytest.mark.parametrize("name", [slow_if(x, "moped" not in x) for x in CORE + OTHER_FAMILIES])
def test_a_glm_meets_r(name):
    assert gap(name, "coefficient", "coef") < (1e-6 if name in CORE else 1e-5)
    assert gap(name, "se", "se") < 1e-5
    (summary,) = glm(name).summary()["models"].values()
    assert summary["deviance"] == pytest.approx(R_FITS[name]["deviance"], rel=1e-6)
    assert summary["rows_used"] == R_FITS[name]["rows"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CORE if "severity" in name])
def test_both_dispersions_of_a_gamma_meet_r(name):
    pearson = glm(name).summary()["models"]["severity"]["pearson_dispersion"]
    assert pearson == pytest.approx(R_FITS[name]["dispersion"], rel=1e-5)
    assert 1 / parameter(name, "dispersion") == pytest.approx(R_FITS[name]["shape_ml"], rel=1e-5)


@pytest.mark.slow
def test_the_negative_binomial_size_meets_r():
    name = "car_negative_binomial"
    assert parameter(name, "theta") == pytest.approx(R_FITS[name]["theta"], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["motorcycle_tweedie_ml", "autoclaim_tweedie_ml"])
def test_the_tweedie_power_meets_cplm(name):
    assert parameter(name, "power") == pytest.approx(R_FITS[name]["p"], abs=1e-4)
    assert parameter(name, "dispersion") == pytest.approx(R_FITS[name]["phi"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", HGLM)
def test_a_mixed_model_meets_r(name):
    theirs, group = R_FITS[name], "veh_body" if "car" in name else "Zone"
    assert gap(name, "coefficient", "coef") < 1e-3
    variance = theirs.get("lambda") or theirs["group_sd"] ** 2
    assert parameter(name, f"sd({group})") ** 2 == pytest.approx(variance, rel=0.05)


@pytest.mark.slow
def test_a_dispersion_formula_meets_hglm():
    ours = [parameter("car_3.1", name) for name in ("dispersion", "dispersion(veh_age)")]
    assert np.log(ours) == pytest.approx(R_FITS["car_3.1"]["dispersion_coef"], abs=1e-3)


@pytest.mark.parametrize("formula", ["zone", "decreasing(zone)"])
def test_a_factor_test_is_the_drop_in_deviance(formula):
    spec, cells = case("moped_frequency")
    exposure, claims = cells["exposure"].to_numpy(), cells["claims"].to_numpy()
    zone = cells.groupby("zone")[["claims", "exposure"]].transform("sum")
    with_zone = stats.poisson.logpmf(claims, exposure * zone["claims"] / zone["exposure"]).sum()
    without = stats.poisson.logpmf(claims, exposure * claims.sum() / exposure.sum()).sum()
    test = bt.glm({"data": spec.data, "frequency": {"formula": formula}}).factor_tests().iloc[0]
    assert (test["df"], test["statistic"]) == (6, pytest.approx(2 * (with_zone - without)))
    assert test["p_value"] == pytest.approx(stats.chi2.sf(test["statistic"], 6), abs=0)


def test_wald_intervals_come_from_the_errors_of_r():
    theirs, table = R_FITS["moped_severity"], glm("moped_severity").coefficients()
    upper = np.exp(theirs["coef"]["zone7"] + 1.959964 * theirs["se"]["zone7"])
    assert column(table, "upper", factor="zone")["7"] == pytest.approx(upper, rel=1e-5)
