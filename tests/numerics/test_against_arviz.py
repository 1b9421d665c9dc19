"""Our calls of ArviZ's array interface, against its labelled one and against theory."""

import numpy as np
import pytest
from scipy import signal, special

import bayes_tariff as bt
from bayes_tariff.bayes import diagnostics
from bayes_tariff.bayes.compat import arviz
from bayes_tariff.bayes.importance import smoothed
from tests.helpers import QUICK, one_model


@pytest.mark.parametrize("draws", [11, 1000])
def test_the_diagnostics_are_the_worst_of_arviz(draws):
    rng = np.random.default_rng(draws)
    chains = {
        str(a): signal.lfilter([1], [1, -a], rng.normal(size=(4, draws))) for a in (-0.5, 0, 0.9)
    }
    chains["0"][0] *= 3  # a chain that differs only in its spread
    worst = diagnostics.diagnose(chains, np.zeros((4, draws), bool))
    rhat = {name: float(arviz.rhat(x, method="rank")) for name, x in chains.items()}
    bulk = [float(arviz.ess(x, method="bulk")) for x in chains.values()]
    tail = [float(arviz.ess(x, method="tail", prob=(0.05, 0.95))) for x in chains.values()]
    assert worst.max_rhat == pytest.approx(max(rhat.values()))
    assert worst.worst_rhat == max(rhat, key=rhat.get)
    assert (worst.min_ess_bulk, worst.min_ess_tail) == pytest.approx((min(bulk), min(tail)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("levels", [[1, 1, 1, 1], [1, 2, 3, 4]])
def test_chains_that_never_moved_fail(levels):
    chains = np.outer(levels, np.ones(1000))
    assert not diagnostics.diagnose({"x": chains}, np.zeros(chains.shape, bool)).mixed


def test_of_a_term_with_very_many_levels_a_sample_is_diagnosed_with_its_sd(monkeypatch):
    rows = bt.datasets.simulate(500, regions=9, region_sd=0.3).policies
    fit = bt.fit(one_model("frequency", "(1 | region)") | {"sampling": QUICK}, rows)
    (draws,) = fit._analyses[""].parts
    monkeypatch.setattr(diagnostics, "MOST_LEVELS", 3)
    levels = {f"region {x}" for x in rows["region"].cat.categories[[0, 4, 8]]}
    assert set(diagnostics.varying(draws)) == {"base_rate", "sd(region)", *levels}


def test_pareto_ratios_give_back_their_tail_index_and_their_weights():
    """The ratios are at the quantiles of Pareto laws, so smoothing has little to change."""
    indices = np.array([0.2, 0.5, 0.9])
    log_ratios = -np.outer(indices, np.log((np.arange(40_000) + 0.5) / 40_000))
    log_weights, k = smoothed(log_ratios)
    assert k == pytest.approx(indices, abs=0.02)
    np.testing.assert_allclose(log_weights, special.log_softmax(log_ratios, axis=1), atol=0.1)
    np.testing.assert_allclose(np.exp(log_weights).sum(axis=1), 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "log_ratios",
    [np.arange(20.0), np.repeat([0.0, 3.0], 500), np.append(np.zeros(999), 8.0)],
    ids=["short", "tied", "spike"],
)
def test_a_tail_that_cannot_be_fitted_is_left_unsmoothed_and_spoils_no_other_row(log_ratios):
    sound = np.random.default_rng(0).normal(size=len(log_ratios))
    log_weights, k = smoothed(np.array([log_ratios, sound]))
    assert k[0] == np.inf and np.isfinite(k[1]) == (len(sound) > 20)
    np.testing.assert_allclose(np.exp(log_weights[0]), special.softmax(log_ratios))
