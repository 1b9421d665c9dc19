"""The variables that a search must leave alone."""

from collections.abc import Collection
from itertools import product

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.search.formulas import Model, models_in, terms_in
from bayes_tariff.search.pool import Pool
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import departures_name, source_of, variable_of

_STRAY = 0.05  # the share of wrong guesses that may be left
_FEWEST_ERRORS = 10  # for that share to be known
_RANGES = 100  # of a number


def reserved_by_user(spec: Spec, model: Model) -> dict[str, str]:
    """Each variable that no model of this peril may gain or lose a term of, and why.

    Any other term of it would move a fixed relativity, break its order or charge for a control.
    """
    reasons: dict[str, str] = {}
    for sibling in (other for other in models_in(spec) if other.peril == model.peril):
        settings = sibling.settings(spec)
        for term in terms_in(spec, sibling):
            effect, names = term.effect, [source_of(spec, x) for x in term.variables]
            if effect.is_offset:
                reasons |= dict.fromkeys(names, "it is an offset")
            elif not effect.may_be_searched:
                reasons |= dict.fromkeys(names, f"it is {effect.name}")
            elif settings.priors.centre:
                reasons |= dict.fromkeys(names, "its prior is centred on an earlier tariff")
            elif {term.name, departures_name(term)} & set(settings.group_variance):
                reasons |= dict.fromkeys(names, "its variance is given")
        reasons |= {source_of(spec, name): "it is fixed by hand" for name in settings.fixed}
    reasons |= {source_of(spec, name): "it is fixed by hand" for name in spec.tariff.fixed}
    return reasons | dict.fromkeys(spec.tariff.controls, "it is a control")


def overlapping(spec: Spec, reserved: Collection[str], pool: Pool, unit: Array) -> dict[str, str]:
    """Each candidate that is a finer or coarser grouping of a reserved variable, and that one.

    Districts would move their zone's rate, and a flag for seniors would break the order of age. But
    a spatial term fixes no rate, so what is known of its regions may come in beside it.
    """

    def column(name: str) -> list[str]:
        return pool.loaded.header.matches(variable_of(spec, name).column or name)

    def levels(variable: Variable) -> Array:
        x = pool.loaded.columns[variable.name]
        if not variable.numeric:
            return x
        return np.searchsorted(np.quantile(x, np.arange(1, _RANGES) / _RANGES), x)

    def is_nested_with(name: str, variable: Variable, grouping: Array) -> bool:
        candidate, other = _distinct(pool.loaded.spare[name], grouping, unit)
        return _determines(candidate, other) or (
            variable.neighbours is None and _determines(other, candidate)
        )

    overlaps = {}
    groupings = [(x, levels(x)) for x in pool.loaded.variables.values() if x.source in reserved]
    for name, other in product((x for x in pool.spare if x not in reserved), reserved):
        is_nested = any(
            is_nested_with(name, x, grouping) for x, grouping in groupings if x.source == other
        )
        if is_nested or column(name) == column(other):
            overlaps[name] = other
    return overlaps


def _distinct(first: Array, second: Array, unit: Array) -> tuple[Array, Array]:
    """The codes of two columns, without the rows that only repeat another of the same policy."""
    a, b = (pd.factorize(x, use_na_sentinel=False)[0] for x in (first, second))
    _, rows = group_rows([unit, a, b], len(a))
    return a[rows], b[rows]


def _determines(a: Array, b: Array) -> bool:
    """Whether a's value gives b's, but for a few stray rows.

    This is Goodman and Kruskal's (1954) λ: the share of wrong guesses at b that knowing a saves.
    One row of each value is left out, since it is always guessed right.
    """
    pair, leader = group_rows([a, b], len(a))
    right = np.zeros(a.max() + 1)
    np.maximum.at(right, a[leader], np.bincount(pair))
    blind_errors = (len(a) - len(right)) * (1 - np.bincount(b).max() / len(b))
    return bool(blind_errors >= _FEWEST_ERRORS and len(a) - right.sum() < _STRAY * blind_errors)
