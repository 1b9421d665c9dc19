"""NUTS alone, on densities that are far from the standard normal that its steps are made for."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from bayes_tariff.bayes.chains import HALF_TURN, Plan, run_chains
from bayes_tariff.bayes.evaluator import ByTape
from bayes_tariff.spec.tables import Sampling
from tests.helpers import assert_same_posterior

COVARIANCE = 0.9 ** np.abs(np.subtract.outer(range(3), range(3))) * np.outer(
    [9, 1, 0.1], [9, 1, 0.1]
)
# Each log-density of three numbers, and a way to draw from it exactly.
TARGETS = {
    "skewed": (lambda z: 0.7 * z - pt.exp(z), lambda rng, n: np.log(rng.gamma(0.7, size=(*n, 3)))),
    "heavy": (lambda z: -5 * pt.log1p(z**2 / 9), lambda rng, n: rng.standard_t(9, (*n, 3))),
    "correlated": (
        lambda z: -(z - 4) * pt.dot(np.linalg.inv(COVARIANCE), z - 4) / 2,
        lambda rng, n: rng.multivariate_normal([4, 4, 4], COVARIANCE, n),
    ),
}


def run(log_density, size, longest, draws, give_up=False, target=0.85):
    z = pt.vector(shape=(size,))
    plan = Plan(Sampling(draws=draws), target, longest, 0, give_up)
    return run_chains(ByTape(z, log_density(z).sum(), [z]), size, plan, "sampling")


@pytest.mark.slow
@pytest.mark.parametrize("longest", [HALF_TURN, np.inf])
@pytest.mark.parametrize("name", TARGETS)
def test_draws_follow_the_density_with_the_limit_on_length_and_without(name, longest):
    log_density, draw = TARGETS[name]
    found = run(log_density, 3, longest, 25_000, target=0.95).points
    exact = draw(np.random.default_rng(0), (4, 100_000))
    assert_same_posterior({"z": found}, {"z": exact}, ["z"])


def test_a_normal_takes_three_steps_a_draw_in_any_number_of_dimensions():
    found = run(lambda z: -((z - 1) ** 2) / 8, 2000, HALF_TURN, 200)
    assert (found.statistics["n_steps"] == 3).all()
    squares = (((found.points - 1) / 2) ** 2).sum(axis=-1)
    assert stats.kstest(squares[:, ::8].ravel(), stats.chi2(2000).cdf).pvalue > 0.001


@pytest.mark.parametrize("size", [1, 2])
def test_a_chain_with_few_coordinates_does_not_crawl(size):
    z = run(lambda z: -(z**2) / 2, size, HALF_TURN, 2000).points[..., 0]
    assert np.corrcoef(z[:, :-1].ravel(), z[:, 1:].ravel())[0, 1] < 0.1
    assert np.corrcoef(z[:, :-1].ravel() ** 2, z[:, 1:].ravel() ** 2)[0, 1] < 0.6


def test_a_wall_is_reported_as_divergences_or_ends_the_run():
    def walled(z):
        return pt.switch(z > 0, -(z**2) / 2, -np.inf)

    found = run(lambda z: walled(z + 2.5), 1, HALF_TURN, 2000)
    assert found.statistics["diverging"].any() and (found.points > -2.5).all()
    assert run(lambda z: walled(z + 2.5), 1, HALF_TURN, 2000, give_up=True) is None
