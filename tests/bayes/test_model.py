"""The PyMC model, and the tape that samples it, against plain PyMC."""

import gc
import weakref

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayes_tariff as bt
from bayes_tariff.bayes.coordinates import sampler_coordinates
from bayes_tariff.bayes.graphs import substituted
from bayes_tariff.bayes.model import build
from bayes_tariff.bayes.tape import translate
from bayes_tariff.bayes.widening import Adjustments
from bayes_tariff.classical.approximation import approximation_of
from bayes_tariff.classical.estimate import reference
from tests.helpers import QUICK, draws, one_model, problem_of, rich_portfolio

VARIABLES = {"value": {"numeric": True}, "region": {"coordinates": ["long", "lat"]}}
MODELS = [
    ("frequency", "zone * fuel + value + (1 | region) + (1 | age)", {}),
    ("frequency", "smooth(years) + increasing(bonus) + spatial(region)", {}),
    ("frequency", "zone", {"family": "negative_binomial"}),
    ("severity", "age + (1 | region)", {"random_effects": "gamma", "dispersion": "fuel"}),
    ("severity", "age", {"dispersion": "value", "dispersion_link": "identity"}),
    ("pure_premium", "zone + (1 | region)", {"dispersion": "fuel"}),
]


def as_function(inputs, outputs):
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["frequency", "severity"])
def test_cells_equal_plain_pymc_on_policies_in_value_and_gradient(policies, name):
    model = bt.fit(one_model(name, "zone + age") | {"sampling": QUICK}, policies).model()
    rows = policies if name == "frequency" else policies[policies["claims"] > 0]
    mu, claims = model["base_rate"], rows["claims"].to_numpy()
    for factor in ("zone", "age"):
        level = [model.coords[f"{factor}_level"].index(x) for x in rows[factor]]
        mu = mu * model[f"relativity({factor})"][np.array(level)]
    if name == "frequency":
        (mu,) = model.replace_rvs_by_values([mu])
        plain = pm.logp(pm.Poisson.dist(mu * rows["exposure"].to_numpy()), claims)
    else:
        mu, alpha = model.replace_rvs_by_values([mu, claims / model["dispersion"]])
        plain = pm.logp(pm.Gamma.dist(alpha, alpha / mu), rows["cost"].to_numpy() / claims)
    ours, theirs = (
        as_function(model.value_vars, [total, *pt.grad(total, model.value_vars)])
        for total in (model.observedlogp, plain.sum())
    )
    start, rng = model.initial_point(), np.random.default_rng(0)
    for _ in range(5):
        point = [rng.normal(start[v.name], 0.5) for v in model.value_vars]
        for found, expected in zip(ours(*point), theirs(*point), strict=True):
            assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "formula", "settings"), MODELS)
def test_the_sampled_density_is_the_models_own_with_an_exact_jacobian(name, formula, settings):
    rows = rich_portfolio(800)
    rows = rows.assign(long=rows["region"].cat.codes % 5, lat=rows["region"].cat.codes // 5)
    fit = reference(problem_of(one_model(name, formula, VARIABLES, **settings), rows))
    built = build(fit, Adjustments())
    model, coordinates = built.model, sampler_coordinates(built, approximation_of(fit))
    total, *values = substituted(
        [sum(built.log_densities.values()), *model.value_vars], coordinates.givens
    )
    density, position = translate(coordinates.point, [total + coordinates.log_jacobian], values)
    sampled = density.with_gradient
    own = as_function(model.value_vars, model.logp())

    size, gaps = coordinates.point.type.shape[0], []
    steps = 1e-5 * np.eye(size)
    for z in np.random.default_rng(0).normal(0, 0.7, (3, size)):
        up, down = (
            np.hstack([x.reshape(size, -1) for x in position.evaluate(z + h)])
            for h in (steps, -steps)
        )
        log_jacobian = np.linalg.slogdet((up - down) / 2e-5)[1]
        value, slope = sampled(z)
        gaps.append(value - log_jacobian - own(*(x[0] for x in position.evaluate(z[None]))))
        expected = [(sampled(z + h)[0] - sampled(z - h)[0]) / 2e-5 for h in steps]
        assert slope == pytest.approx(expected, rel=1e-4, abs=1e-5)
    assert np.ptp(gaps) < 1e-5  # the constant part of the Jacobian is left out


def test_draws_are_labelled_by_factor_and_level(plain_fit):
    zone = plain_fit.posterior("frequency")["posterior"]["relativity(zone)"]
    assert zone.dims == ("chain", "draw", "zone_level")
    assert zone["zone_level"].to_numpy().tolist() == ["A", "B", "C", "D"]


def test_the_pure_premium_is_frequency_times_severity_in_each_draw(plain_fit):
    for name in ("base_rate", "relativity(age)"):
        both = draws(plain_fit, name, "frequency") * draws(plain_fit, name, "severity")
        assert draws(plain_fit, name) == pytest.approx(both)


@pytest.mark.slow
def test_prior_predictive_draws_follow_the_priors_that_are_set(policies):
    spec = one_model("frequency", "fuel", priors={"effect_sd": 0.2}) | {"sampling": QUICK}
    with bt.fit(spec, policies).model():
        prior = pm.sample_prior_predictive(2000, random_seed=0)
    diesel = np.log(prior["prior"]["relativity(fuel)"].sel(fuel_level="diesel"))
    assert float(diesel.std()) == pytest.approx(0.2 * np.sqrt(2), rel=0.07)
    assert prior["prior_predictive"]["frequency"].shape == (1, 2000, 2)


@pytest.mark.slow
def test_posterior_predictive_draws_centre_on_the_data(plain_fit):
    with plain_fit.model("severity"):
        found = pm.sample_posterior_predictive(
            plain_fit.posterior("severity"), random_seed=0, progressbar=False
        )
    ratio = found["posterior_predictive"]["severity"] / found["observed_data"]["severity"]
    assert float(ratio.median()) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_fit_that_is_dropped_frees_its_cells(policies):
    fit = bt.fit(one_model("pure_premium", "zone + fuel") | {"sampling": QUICK}, policies)
    (model,) = fit._analyses[""].models.values()
    arrays = [weakref.ref(x) for x in (model.problem.cells.w, model.posterior.reference.mode.eta)]
    del fit, model
    gc.collect()
    assert [array() for array in arrays] == [None, None]
