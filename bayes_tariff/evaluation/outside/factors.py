"""The specs' variables, one by one, grouped so that each level has rows enough for a mean."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bayes_tariff.design.groupings import Grouping, range_tops
from bayes_tariff.evaluation.target import Target
from bayes_tariff.notes import amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.reading.labels import MISSING
from bayes_tariff.rules.bands import run_label
from bayes_tariff.rules.variables import Variable

OTHERS, NO_COVER = "(others)", "(no cover)"
FEW_LEVELS = 12  # a scale with more is cut into ranges
FEWEST_ROWS = 30  # a mean of fewer holds the effects of all their other columns


class _Values(NamedTuple):
    """A variable on a target's rows."""

    variable: Variable
    rank: Array  # a number, or a level's place; NaN where it is empty or has no cover
    covered: Array
    label: Callable[[float], str]


def factors_of(targets: Iterable[Target], scored: Array) -> dict[str, Grouping]:
    """On the scored rows. A column that the specs cut in several ways comes in its finest."""
    finest: dict[str, tuple[int, str, Grouping]] = {}
    for target in (target.on(scored) for target in targets):
        portfolios = [peril.portfolio for peril in target.perils] or [target.portfolio]
        variables = {name: x for own in portfolios for name, x in own.variables.items()}
        for name, variable in variables.items():
            if variable.missing_of:
                continue
            values = _values(name, [own for own in portfolios if name in own.variables], target)
            distinct = len(np.unique(values.rank))
            if distinct > finest.get(variable.column, (1,))[0]:
                finest[variable.column] = (
                    distinct,
                    variable.source,
                    _grouping(values, target.rows.w),
                )
    return {name: factor for _, name, factor in finest.values() if len(factor.labels) > 1}


def largest_levels(factor: Grouping, w: Array) -> Grouping:
    """The few with most weight, and the others as one."""
    order = np.argsort(-factor.totals(w), kind="stable")
    order = order[np.array(factor.labels)[order] != OTHERS]
    return _pooled(factor, np.isin(np.arange(len(factor.labels)), order[:FEW_LEVELS]))


def _values(name: str, portfolios: list[Portfolio], target: Target) -> _Values:
    """A sum of perils has no variables of its own, so each row takes those of a peril it has."""
    rank, covered = np.full(len(target.portfolio), np.nan), np.zeros(len(target.portfolio), bool)
    places: dict[str, float] = {}
    for portfolio in portfolios:
        variable, column = portfolio.variables[name], portfolio.columns[name]
        if variable.numeric:
            empty = portfolio.columns.get(variable.missing_factor().name, 0)
            own = np.where(empty, np.nan, variable.as_in_column(column))
        else:
            for i, level in enumerate(variable.levels):
                place = len(places) if variable.positions is None else variable.positions[i]
                places.setdefault(level, np.nan if level == MISSING else place)
            own = np.array([places[level] for level in variable.levels], float)[column]
        records = portfolio.place if target.perils else slice(None)
        rank[records], covered[records] = own, True
    levels = {place: level for level, place in places.items()}
    label = amount if variable.numeric else levels.__getitem__
    return _Values(variable, rank[target.rows.record], covered[target.rows.record], label)


def _grouping(values: _Values, w: Array) -> Grouping:
    variable, rank, covered, label = values
    settings, given = variable.settings, ~np.isnan(rank)
    is_scale = variable.numeric or variable.ordered or settings.bands or settings.order
    points = tops = np.unique(rank[given])
    if is_scale and len(points) > FEW_LEVELS:
        tops = range_tops(rank[given], w[given])
    bottoms = np.append(points[:1], points[np.searchsorted(points, tops[:-1], side="right")])
    labels = [
        run_label(settings, label(low), label(high))
        for low, high in zip(bottoms, tops, strict=True)
    ]
    codes = np.where(given, np.searchsorted(tops, rank), len(tops) + ~covered)
    factor = Grouping([*labels, MISSING, NO_COVER], codes)
    rows = factor.totals(np.ones(len(w)))
    return _pooled(factor, rows >= (FEWEST_ROWS if len(tops) > FEW_LEVELS else 1))


def _pooled(factor: Grouping, keep: Array) -> Grouping:
    """With the levels that are not kept as one, if any row has them."""
    labels = [label for label, kept in zip(factor.labels, keep, strict=True) if kept]
    codes = np.where(keep, np.cumsum(keep) - 1, len(labels))[factor.codes]
    return Grouping([*labels, OTHERS] if (codes == len(labels)).any() else labels, codes)
