"""φ and the shape beside random effects, against known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_tariff as bt
from bayes_tariff.classical.fit import fit_classical
from bayes_tariff.classical.optimum import AT_BOUND, maximise
from bayes_tariff.classical.profile import shape_interval
from bayes_tariff.families import FAMILIES
from tests.helpers import note, one_model, problem_of


def grouped(family, seed, shape, phi=1.0, groups=300):
    """Four rows a group, so that the effects take much of the freedom."""
    rng, group = np.random.default_rng(seed), np.repeat(range(groups), 4)
    mu = 5 * rng.lognormal(0, 0.6, groups)[group]
    y = FAMILIES[family].draw(rng, mu, np.ones(len(mu)), phi, shape)
    claims = y if family == "negative_binomial" else 1.0 * (y > 0)
    rows = pd.DataFrame({"g": group, "exposure": 1.0, "claims": claims, "cost": y})
    return problem_of(one_model(FAMILIES[family].key_ratios[0], "(1 | g)", family=family), rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "shape", "phi", "name"),
    [("negative_binomial", 3.0, 1.0, "theta"), ("tweedie", 1.5, 2.0, "dispersion")],
)
def test_the_estimate_allows_for_the_freedom_that_random_effects_take(family, shape, phi, name):
    """Without that, θ comes out half as large again, and φ a tenth too small."""
    fits = [fit_classical(grouped(family, seed, shape, phi)) for seed in range(8)]
    errors = np.log([fit.parameters()[name] / (shape if name == "theta" else phi) for fit in fits])
    assert abs(errors.mean()) < 3 * stats.sem(errors) < 0.12
    ends = np.array([shape_interval(fit.estimate, 0.95) for fit in fits])
    assert ((ends[:, 0] < shape) & (shape < ends[:, 1])).sum() >= 6


def test_a_shape_comes_back_from_its_bound():
    fit = fit_classical(grouped("negative_binomial", 0, 3.0)).estimate
    found = maximise(fit.ancillary, fit.likelihood(), np.array([AT_BOUND]))
    assert found.x == pytest.approx(fit.optimum.x, abs=1e-5)


def test_the_slightest_widening_changes_no_estimate():
    problem = grouped("gamma", 0, None, 0.8)
    plain, slight = (fit_classical(problem, widening) for widening in (1, 1.0001))
    assert slight.parameters() == pytest.approx(plain.parameters(), rel=1e-3)


def test_a_dispersion_that_runs_to_zero_is_named_and_gives_no_false_precision():
    cost = np.random.default_rng(0).gamma(2, 500, 301)
    rows = pd.DataFrame({"a": [*"AB" * 150, "C"], "exposure": 1, "claims": 1, "cost": cost})
    found = bt.glm(one_model("severity", "a", dispersion="a"), rows)
    assert '"a C"' in note(found, "classical").message
    assert found.coefficients()["se"].isna().all() and found.factor_tests()["p_value"].isna().all()
