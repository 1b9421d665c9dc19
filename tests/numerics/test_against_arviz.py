import arviz
import numpy as np
import pytest
from scipy import signal

from bayes_tariff.numerics import mixing, psis


@pytest.mark.parametrize("draws", [10, 11, 50, 1000])
def test_rhat_and_ess_are_those_of_arviz(draws):
    rng = np.random.default_rng(draws)
    chains = np.array(
        [
            signal.lfilter([1], [1, -a], rng.normal(size=(4, draws)))
            for a in np.linspace(-0.8, 1, 40)
        ]
    )
    chains[::3] = chains[::3].round(1)  # ties, as resampling makes
    chains[::4, 0] *= 2  # a chain that differs only in its spread
    rhat, bulk, tail = mixing.rhat_and_sample_sizes(chains)
    assert rhat == pytest.approx([float(arviz.rhat(x, method="rank")) for x in chains])
    assert bulk == pytest.approx([float(arviz.ess(x, method="bulk")) for x in chains])
    by_arviz = [float(arviz.ess(x, method="tail", prob=(0.05, 0.95))) for x in chains]
    assert tail == pytest.approx(by_arviz, rel=1e-4)
    mean = mixing.ess(mixing.split(chains))
    assert mean == pytest.approx([float(arviz.ess(x, method="mean")) for x in chains])


def smoothed_by_arviz(log_ratios):
    if hasattr(arviz, "psislw"):
        return arviz.psislw(log_ratios, 1.0)
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_ratios, r_eff=1.0, axis=-1)


def test_smoothed_weights_and_pareto_k_are_those_of_arviz():
    """With 3,600 draws the tail has exactly 180, which ArviZ's versions would round differently."""
    sds = np.geomspace(0.05, 4, 30)[:, None]
    log_ratios = sds * np.random.default_rng(0).standard_t(9, (30, 3600))
    for ours, theirs in zip(psis.smoothed(log_ratios), smoothed_by_arviz(log_ratios), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)
