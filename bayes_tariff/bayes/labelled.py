"""Draws in ArviZ's container, labelled by factor and level."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_tariff.bayes import compat
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import coords_of, dim_of, pymc_name, relativity_name
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rate_level.development import Pattern


def labelled(
    draws: Draws,
    statistics: dict[str, Array],
    free: dict[str, Array],
    free_dims: Mapping[str, Sequence[str]],
) -> Any:
    """`free` adds the PyMC model's own variables, which predictive sampling needs."""
    posterior = {
        pymc_name(name): x.reshape(draws.chains, -1).copy() for name, x in draws.parameters.items()
    }
    dims = {name: list(free_dims[name]) for name in free if name in free_dims}
    for term in draws.terms:
        name = relativity_name(term)
        posterior[name] = np.exp(draws.values[term.name].T).reshape(draws.chains, -1, term.size)
        if term.factors:
            dims[name] = [dim_of(term.name)]
        else:
            posterior[name] = posterior[name][..., 0]
    groups = {"posterior": posterior | free} | ({"sample_stats": statistics} if statistics else {})
    return compat.container(groups, coords_of(draws.terms + draws.dispersion_terms), dims)


def labelled_tail(parameters: dict[str, Array], statistics: dict[str, Array]) -> Any:
    chains = len(statistics["diverging"])
    posterior = {name: x.reshape(chains, -1).copy() for name, x in parameters.items()}
    return compat.container({"posterior": posterior, "sample_stats": statistics}, {}, {})


def labelled_pattern(pattern: Pattern, statistics: dict[str, Array]) -> Any:
    """The factors to ultimate, at the ages where something is known."""
    chains, posterior, coords = len(statistics["diverging"]), {}, {}
    for measure, errors in pattern.errors.items():
        ages = np.flatnonzero(pattern.shares[measure][:-1])
        factors = np.exp(errors[ages].T) / pattern.shares[measure][ages]
        posterior[f"factor_{measure}"] = factors.reshape(chains, -1, len(ages))
        coords[f"{measure}_months"] = pattern.months[ages]
    dims = {name: [dim] for name, dim in zip(posterior, coords, strict=True)}
    return compat.container({"posterior": posterior, "sample_stats": statistics}, coords, dims)
