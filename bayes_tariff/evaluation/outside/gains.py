"""Where an outside prediction ν gains on the best spec's μ: by factor, and by pair of factors.

Let d = log(ν/μ), with means weighted by W = wμ²/V(μ). A factor's gain is the fall in held-out
deviance from μ to μ·exp(mean of d in the row's level). A pair's is the fall from μ·exp(a + b), the
additive fit of its two factors to d, to that times exp(mean of d − a − b in the row's cell). Each
is put back at μ's total, so that no factor is credited with a difference in the overall level.

No correction reads the claims. But if ν is out of fold, its values on a cell's other rows were
fitted to this row's claims, so their mean holds some of the cell's own noise, and that looks like a
gain. So a gain must pass `gain_by_chance`, a bound on this, as well as twice its standard error.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from bayes_tariff.design.groupings import Grouping
from bayes_tariff.evaluation import exhibits, scores
from bayes_tariff.evaluation.outside.factors import FEWEST_ROWS, largest_levels
from bayes_tariff.evaluation.target import Target
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import each
from bayes_tariff.numerics.least_squares import additive_fit

GAINS, GAINS_BY_LEVEL = "outside_gains", "outside_gains_by_level"
_LEADING = 3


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


def gains(
    target: Target, spec: Array, outside: Array, factors: dict[str, Grouping]
) -> dict[str, pd.DataFrame]:
    """All of it is on the scored rows. The leading gains come first."""
    if not factors:
        return {}
    weight = scores.working_weight(target, spec)
    residuals = scores.by_unit(weight * (target.rows.y / spec - 1), target.unit)
    dispersion = residuals @ residuals / weight.sum()
    gap = _Disagreement(target, spec, outside, np.log(outside / spec), weight, dispersion)
    coarse = {name: largest_levels(factor, target.rows.w) for name, factor in factors.items()}

    def correction(first: str, second: str) -> _Correction:
        if not second:
            return _by_factor(gap, factors[first])
        return _by_pair(gap, (factors[first], factors[second]), (coarse[first], coarse[second]))

    def summary(names: tuple[str, str]) -> dict[str, Any]:
        return {"factor": names[0], "second_factor": names[1]} | _summary(gap, correction(*names))

    def by_level(first: str, second: str) -> pd.DataFrame:
        levels = [coarse[first].labels, coarse[second].labels] if second else []
        index = pd.MultiIndex.from_product(
            [[first], [second], *(levels or [factors[first].labels, [""]])],
            names=["factor", "second_factor", "level", "second_level"],
        )
        table = _by_level(gap, correction(first, second)).set_axis(index).reset_index()
        return table[table["weight"] > 0]

    cases = [*((name, "") for name in factors), *combinations(factors, 2)]
    table = pd.DataFrame(each(summary, cases))
    table = table.sort_values(["more_than_noise", "gain"], ascending=False, ignore_index=True)
    is_pair = table["second_factor"] != ""
    shown = pd.concat([table[~is_pair], leading(table[is_pair])])
    parts = map(by_level, shown["factor"], shown["second_factor"])
    return {GAINS: table, GAINS_BY_LEVEL: pd.concat(parts, ignore_index=True)}


def leading(table: pd.DataFrame) -> pd.DataFrame:
    """The first gains that are more than noise; or with none, those above twice their error."""
    real = table["more_than_noise"]
    likely = table["gain"] > np.maximum(scores.NOISE * table["se_gain"], scores.TIE)
    return table[real if real.any() else likely][:_LEADING]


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


def _chance(size: float, freedom: int, dispersion: float) -> float:
    """The most that a correction c of this size, |c|² = Σ W c², gains by following noise.

    With u for the cells' residuals, the gain is about 2 u·c − |c|², and u·c ≤ |u||c| however c was
    found (Scheffé's bound). With nothing to find, |u|² is φχ², taken here at its 95% point. The
    bound is highest at |c| = |u|, and is not let fall below that for a single coefficient.
    """
    noise, least = dispersion * chdtri([freedom, 1], 0.05)
    size = min(size, noise)
    return float(max(2 * np.sqrt(noise * size) - size, least))


def _summary(gap: _Disagreement, correction: _Correction) -> dict[str, Any]:
    """The level that differs most has the largest Σ W · (log correction)², so it is no thin one."""
    gain, error = scores.total(_fall_in_deviance(gap, correction), gap.target.unit)
    shift = gap.mean(correction.cells, np.log(correction.after / correction.before))
    sizes = correction.cells.totals(gap.weight) * shift**2
    most, chance = np.argmax(sizes), _chance(sizes.sum(), correction.freedom, gap.dispersion)
    return {
        "gain": gain,
        "se_gain": error,
        "gain_by_chance": chance,
        "more_than_noise": bool(gain > max(scores.NOISE * error, chance)),
        "differs_most": correction.cells.labels[most],
        "correction": np.exp(shift[most]),
    }


def _by_level(gap: _Disagreement, correction: _Correction) -> pd.DataFrame:
    cells, amount, w = correction.cells, gap.target.amount, gap.target.rows.w
    fall, rows = _fall_in_deviance(gap, correction), np.maximum(cells.totals(np.ones(len(w))), 1)
    shift = gap.mean(cells, np.log(correction.after / correction.before))
    about_mean = fall - (cells.totals(fall) / rows)[cells.codes]
    table = exhibits.by_group(cells, gap.target, gap.spec)
    return table.drop(columns="level").assign(
        outside_expected=exhibits.actual_and_expected(cells, amount, w, gap.outside)["expected"],
        correction=np.where(correction.is_thin, np.nan, np.exp(shift)),
        gain=cells.totals(fall),
        se_gain=exhibits.errors_of_totals(cells, about_mean, gap.target.unit),
    )
