"""Where an outside prediction ν gains on the best spec's μ: by factor, and by pair of factors.

Let d = log(ν/μ), with means weighted by W = wμ²/V(μ). A factor's gain is the fall in held-out
deviance from μ to μ·exp(mean of d in the row's level). A pair's is the fall from μ·exp(a + b), the
additive fit of its two factors to d, to that times exp(mean of d − a − b in the row's cell). Each
is put back at μ's total, so that no factor is credited with a difference in the overall level.

No correction reads the claims. But if ν is out of fold, its values on a cell's other rows were
fitted to this row's claims, so their mean holds some of the cell's own noise, and that looks like a
gain. So a gain must pass `gain_by_chance`, a bound on this, as well as twice its standard error.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from bayes_tariff.comparison import exhibits, scores
from bayes_tariff.comparison.scores import Score
from bayes_tariff.comparison.target import Target
from bayes_tariff.io.labels import MISSING
from bayes_tariff.model.groupings import Grouping, range_tops
from bayes_tariff.notes import amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import each
from bayes_tariff.numerics.least_squares import additive_fit
from bayes_tariff.portfolio.bands import run_label
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.variables import Variable

# The specs' variables, one by one, grouped so that each level has rows enough for a mean.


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
        variables = {name: x for part in portfolios for name, x in part.variables.items()}
        for name, variable in variables.items():
            if variable.missing_of:
                continue
            values = _values(name, [part for part in portfolios if name in part.variables], target)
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
            peril_rank = np.where(empty, np.nan, variable.as_in_column(column))
        else:
            for i, level in enumerate(variable.levels):
                place = len(places) if variable.positions is None else variable.positions[i]
                places.setdefault(level, np.nan if level == MISSING else place)
            peril_rank = np.array([places[level] for level in variable.levels], float)[column]
        records = portfolio.place if target.perils else slice(None)
        rank[records], covered[records] = peril_rank, True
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


# Where an outside prediction ν gains on the best spec's μ: by factor, and by pair of factors.


_LEADING = 3


@dataclass(frozen=True)
class Gain:
    """Of a factor, or of a pair beyond its two factors."""

    factor: str
    second_factor: str  # empty unless it is a pair
    fall_in_deviance: Score
    noise_bound: float  # the most that following noise could gain
    differs_most: str  # a level or a cell
    correction: float  # there

    @property
    def name(self) -> str:
        return f"{self.factor}:{self.second_factor}" if self.is_pair else self.factor

    @property
    def is_pair(self) -> bool:
        return bool(self.second_factor)

    @property
    def is_more_than_noise(self) -> bool:
        gain, error = self.fall_in_deviance
        return gain > max(scores.NOISE * error, self.noise_bound)


@dataclass(frozen=True)
class Gains:
    ranked: list[Gain]  # those that are more than noise first, and then the largest
    by_level: pd.DataFrame  # of every factor, and of the leading pairs


@dataclass(frozen=True)
class _Disagreement:
    """On the scored rows."""

    target: Target
    spec: Array  # μ
    outside: Array  # ν
    d: Array
    weight: Array  # W
    dispersion: float  # φ = Σ W²(y/μ − 1)² / Σ W

    def mean(self, cells: Grouping, values: Array) -> Array:
        weight = cells.totals(self.weight)
        return cells.totals(self.weight * values) / np.where(weight > 0, weight, 1)

    def corrected(self, shift: Array) -> Array:
        return scores.rebalanced(self.target, self.spec * np.exp(shift), self.spec)


@dataclass(frozen=True)
class _Correction:
    """A change from one prediction to another, by the levels of a factor or the cells of a pair."""

    cells: Grouping
    before: Array
    after: Array
    freedom: int  # the coefficients that would give such a change
    is_thin: Array | bool = False  # the cells with too few rows to be corrected


def gains(target: Target, spec: Array, outside: Array, factors: dict[str, Grouping]) -> Gains:
    """All of it is on the scored rows."""
    weight = scores.working_weight(target, spec)
    residuals = scores.by_unit(weight * (target.rows.y / spec - 1), target.unit)
    dispersion = residuals @ residuals / weight.sum()
    gap = _Disagreement(target, spec, outside, np.log(outside / spec), weight, dispersion)
    coarse = {name: largest_levels(factor, target.rows.w) for name, factor in factors.items()}

    def correction(first: str, second: str) -> _Correction:
        if not second:
            return _by_factor(gap, factors[first])
        return _by_pair(gap, (factors[first], factors[second]), (coarse[first], coarse[second]))

    def by_level(gain: Gain) -> pd.DataFrame:
        first, second = gain.factor, gain.second_factor
        levels = [coarse[first].labels, coarse[second].labels] if second else []
        index = pd.MultiIndex.from_product(
            [[first], [second], *(levels or [factors[first].labels, [""]])],
            names=["factor", "second_factor", "level", "second_level"],
        )
        change = correction(first, second)
        has_weight = change.cells.totals(target.rows.w) > 0
        return _by_level(gap, change).set_axis(index).reset_index()[has_weight]

    cases = [*((name, "") for name in factors), *combinations(factors, 2)]
    ranked = each(lambda names: _gain(names, gap, correction(*names)), cases)
    ranked.sort(
        key=lambda gain: (gain.is_more_than_noise, gain.fall_in_deviance.value), reverse=True
    )
    shown = [x for x in ranked if not x.is_pair] + leading([x for x in ranked if x.is_pair])
    return Gains(ranked, pd.concat(map(by_level, shown), ignore_index=True))


def leading(ranked: Sequence[Gain]) -> list[Gain]:
    """The first gains that are more than noise; or with none, those above twice their error."""
    real = [x for x in ranked if x.is_more_than_noise]
    likely = [
        x
        for x in ranked
        if x.fall_in_deviance.value > max(scores.NOISE * x.fall_in_deviance.se, scores.TIE)
    ]
    return (real or likely)[:_LEADING]


def _by_factor(gap: _Disagreement, factor: Grouping) -> _Correction:
    after = gap.corrected(gap.mean(factor, gap.d)[factor.codes])
    return _Correction(factor, gap.spec, after, len(factor.labels) - 1)


def _by_pair(
    gap: _Disagreement, factors: tuple[Grouping, Grouping], coarse: tuple[Grouping, Grouping]
) -> _Correction:
    """Each factor alone has all its levels, and the cells are those of their largest."""
    first, second = coarse
    cells = Grouping(
        [f"{a} and {b}" for a in first.labels for b in second.labels],
        first.codes * len(second.labels) + second.codes,
    )
    additive = additive_fit(gap.d, gap.weight, *(factor.codes for factor in factors))
    rows = cells.totals(np.ones(len(gap.d)))
    beyond = np.where(rows >= FEWEST_ROWS, gap.mean(cells, gap.d - additive), 0.0)
    interactions = int(np.sum(rows > 0)) - len(first.labels) - len(second.labels) + 1
    freedom = max(min(interactions, int(np.sum(rows >= FEWEST_ROWS))), 1)
    after = gap.corrected(additive + beyond[cells.codes])
    return _Correction(cells, gap.corrected(additive), after, freedom, rows < FEWEST_ROWS)


def _fall_in_deviance(gap: _Disagreement, correction: _Correction) -> Array:
    return scores.deviance(gap.target, correction.before) - scores.deviance(
        gap.target, correction.after
    )


def _noise_bound(size: float, freedom: int, dispersion: float) -> float:
    """The most that a correction c of this size, |c|² = Σ W c², gains by following noise.

    With u for the cells' residuals, the gain is about 2 u·c − |c|², and u·c ≤ |u||c| however c was
    found (Scheffé's bound). With nothing to find, |u|² is φχ², taken here at its 95% point. The
    bound is highest at |c| = |u|, and is not let fall below that for a single coefficient.
    """
    noise, least = dispersion * chdtri([freedom, 1], 0.05)
    size = min(size, noise)
    return float(max(2 * np.sqrt(noise * size) - size, least))


def _gain(names: tuple[str, str], gap: _Disagreement, correction: _Correction) -> Gain:
    """The level that differs most has the largest Σ W · (log correction)², so it is no thin one."""
    shift = gap.mean(correction.cells, np.log(correction.after / correction.before))
    sizes = correction.cells.totals(gap.weight) * shift**2
    most = np.argmax(sizes)
    return Gain(
        *names,
        fall_in_deviance=scores.total(_fall_in_deviance(gap, correction), gap.target.unit),
        noise_bound=_noise_bound(sizes.sum(), correction.freedom, gap.dispersion),
        differs_most=correction.cells.labels[most],
        correction=float(np.exp(shift[most])),
    )


def _by_level(gap: _Disagreement, correction: _Correction) -> pd.DataFrame:
    cells, w = correction.cells, gap.target.rows.w
    fall, rows = _fall_in_deviance(gap, correction), np.maximum(cells.totals(np.ones(len(w))), 1)
    shift = gap.mean(cells, np.log(correction.after / correction.before))
    about_mean = fall - (cells.totals(fall) / rows)[cells.codes]
    table = exhibits.by_group(cells, gap.target, gap.spec)
    return table.drop(columns="level").assign(
        outside_expected=exhibits.key_ratios(cells, w * gap.outside, w),
        correction=np.where(correction.is_thin, np.nan, np.exp(shift)),
        gain=cells.totals(fall),
        se_gain=exhibits.errors_of_totals(cells, about_mean, gap.target.unit),
    )
