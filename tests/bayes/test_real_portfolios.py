"""Default settings on every portfolio that R was run on."""

from functools import cache

import pytest

import bayes_tariff as bt
from studies.r_fits import CASES, CORE, R_FITS, case
from tests.helpers import long_if

pytestmark = pytest.mark.slow

SPREADS = {
    "motorins_gamma_normal": "motorins_gamma_normal",
    "car_3.1": "car_3.1_laplace",
    "autoclaim_tweedie_normal": "autoclaim_tweedie_normal",
    "belgium_frequency_postcode": "belgium_frequency_postcode",
}


@cache
def fitted(name):
    fit = bt.fit(*case(name))
    (summary,) = fit.summary()["models"].values()
    return summary, fit.validation(), fit.parameters() if name in SPREADS else None


@pytest.mark.parametrize("name", [long_if(name, "negative_binomial" in name) for name in CASES])
def test_sampling_is_clean_and_the_mode_meets_irls(name):
    summary, validation, _ = fitted(name)
    assert summary["max_rhat"] <= 1.01
    assert summary["min_ess_bulk"] >= (1000 if name in CORE else 400)
    assert summary["divergences"] == 0
    assert validation["passed"].notna().all()
    assert validation["difference"].abs().max() < 1e-6


@pytest.mark.parametrize("name", SPREADS)
def test_the_interval_covers_the_group_spread_that_r_finds(name):
    table = fitted(name)[2]
    spread = table[table["parameter"].str.startswith("sd(")].iloc[0]
    assert spread["lower"] < R_FITS[SPREADS[name]]["group_sd"] < spread["upper"]
