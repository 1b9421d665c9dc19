"""PyMC's own sampler on `fit.model()`. It shares no code with ours, so each checks the other."""

import numpy as np
import pymc as pm
import pytest

import bayes_tariff as bt
from bayes_tariff.families import FAMILIES
from tests.helpers import QUICK, assert_same_posterior, family_case, long_if

pytestmark = pytest.mark.slow

EACH_FAMILY = [long_if(name, name not in ("poisson", "gamma")) for name in FAMILIES]


@pytest.mark.parametrize("family", EACH_FAMILY)
def test_pm_sample_works_on_the_model_and_agrees_with_the_fit(family):
    spec, rows = family_case(family, "fuel", bt.datasets.simulate(1500, frequency=0.3).policies)
    fit = bt.fit(spec, rows)
    with fit.model() as model:
        found = pm.sample(
            500, tune=400, chains=2, cores=1, random_seed=1, nuts_sampler="pymc", progressbar=False
        )
    names = [variable.name for variable in model.free_RVs]
    assert not np.any(found["sample_stats"]["diverging"])
    assert_same_posterior(found["posterior"], fit.posterior()["posterior"], names)


def test_so_it_does_on_a_users_own_tweedie_model():
    rng = np.random.default_rng(0)
    cost = FAMILIES["tweedie"].draw(rng, np.full(300, 2.0), 1.0, 1.5, 1.4)
    with pm.Model():
        power = pm.Uniform("power", 1.05, 1.95)
        bt.Tweedie("cost", mu=2.0, phi=1.5, p=power, observed=cost)
        found = pm.sample(
            200, tune=200, chains=2, cores=1, random_seed=1, nuts_sampler="pymc", progressbar=False
        )
    draws = found["posterior"]["power"]
    assert abs(draws.mean() - 1.4) < 4 * draws.std()


@pytest.mark.parametrize("family", EACH_FAMILY)
def test_pymc_replicates_the_portfolios_total(family):
    policies = bt.datasets.simulate(1500, frequency=0.3).policies
    dispersion = {"dispersion": "fuel"} if family in ("gamma", "tweedie") else {}
    spec, rows = family_case(family, "zone + fuel", policies, **dispersion)
    fit = bt.fit(spec | {"sampling": QUICK}, rows)
    with fit.model() as model:
        pm.sample_prior_predictive(20, random_seed=0)
        found = pm.sample_posterior_predictive(fit.posterior(), random_seed=0, progressbar=False)
    (name,) = (variable.name for variable in model.observed_RVs)
    weight = fit._analyses[""].models[name].problem.cells.w
    totals = np.asarray(found["posterior_predictive"][name]) @ weight
    observed = np.asarray(found["observed_data"][name]) @ weight
    assert abs(totals.mean() - observed) < totals.std() < observed / 3
