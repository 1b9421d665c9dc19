"""All that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import warnings
from typing import Any

from bayes_tariff.numerics.arrays import Array

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")  # of ArviZ 1
    import arviz

ARVIZ_1 = int(arviz.__version__.split(".")[0]) >= 1


def container(
    groups: dict[str, dict[str, Array]], coords: dict[str, Any], dims: dict[str, list[str]]
) -> Any:
    """An InferenceData before ArviZ 1, and a DataTree since."""
    if ARVIZ_1:
        return arviz.from_dict(groups, coords=coords, dims=dims)
    return arviz.from_dict(**groups, coords=coords, dims=dims)


def psis(log_likelihood: Array, efficiency: float) -> tuple[Array, Array]:
    """Smoothed, normalised log weights and Pareto k, for each row of draws."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # we report k ourselves
        if ARVIZ_1:
            from arviz_stats.base import array_stats

            return array_stats.psislw(log_likelihood, r_eff=efficiency, axis=-1)
        return arviz.psislw(-log_likelihood, efficiency)


def ess(chains: Array, method: str) -> float:
    return float(arviz.ess(chains, method=method))


def rhat(chains: Array) -> float:
    return float(arviz.rhat(chains, method="rank"))
