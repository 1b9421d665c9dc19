"""Pricing a chunk of policies from the rate table and from the draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.io.table import Chunk, Header
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.terms import level_matrix
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, Tensor, blocks_of, group_rows, interval
from bayes_tariff.numerics.cores import each
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.portfolio.rows.amounts import ColumnsInFile, read_cover, read_exposure
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.passes import Survey, data_rows
from bayes_tariff.portfolio.rows.periods import Period
from bayes_tariff.portfolio.rows.totals import TotalRows
from bayes_tariff.rating.rate_table import RENEWAL, PerilTable, RateTable, TodaysPremium, limited
from bayes_tariff.rating.scoring.quotes import (
    check_filters,
    read_levels,
    read_todays_premium,
    read_weight,
)
from bayes_tariff.spec.tables import Data

PRICES, REASON = ["premium", "expected", "lower", "upper"], "reason"
_COVERED = "`covered`"  # its key among the variables, whose names can hold no backtick


class PerilDraws(NamedTuple):
    """Of one peril, for the expected cost and its interval."""

    draws: Draws
    loading: Array  # for large losses and recoveries: by draw, or one for all; independent of η


@dataclass(frozen=True)
class Pricer:
    """All that it takes to price, here or on a worker."""

    table: RateTable
    posteriors: list[PerilDraws]  # in the order of the table's perils
    level: float
    data: Data
    header: Header
    in_file: ColumnsInFile
    new_as_base: bool
    gives_reasons: bool
    earned: bool  # whether as_of cuts all cover, or only that which has no end
    today: TodaysPremium | None  # if the file has it
    totals: TotalRows = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """Those that scoring adds."""
        of_perils = [f"premium_{peril.name}" for peril in self.table.perils if peril.name]
        return [*of_perils, *PRICES, *RENEWAL * bool(self.today), *[REASON] * self.gives_reasons]

    def __call__(self, chunk: Chunk, number: int) -> tuple[pd.DataFrame, Survey]:
        """The chunk with its prices, which are NaN for a row that fails a check."""
        summed = [self.in_file[name] for name in (self.data.exposure,) if name in self.in_file]
        rows = data_rows(self.header, chunk, number, summed, self.totals)
        check_filters(rows, self.data, self.in_file)
        exposure, period = read_exposure(rows, self.data, self.in_file, self.earned)
        rows.amounts = {"exposure": exposure}
        weight = read_weight(self.table, rows, self.data, self.in_file, exposure)
        quotes = [self._read(peril, rows) for peril in self.table.perils]
        current = self._todays_premium(rows, exposure, period)

        valid = rows.valid
        rates = self._rates([take(columns, valid) for columns in quotes], int(valid.sum()))
        prices = np.full((len(weight), rates.shape[1]), np.nan)
        prices[valid] = rates * weight[valid, None]
        added: list[Any] = [*prices.T]
        if current is not None:
            renewal = limited(prices[:, -len(PRICES)], current, self.table.limits)
            current = np.where(valid & (current > 0), current, np.nan)
            added += [current, renewal, renewal / current - 1]
        added += [pd.array(rows.reasons(), "string")] if self.gives_reasons else []
        survey = Survey.of(rows, number, summed, is_dated=self.data.start in self.in_file)
        return beside(chunk.frame, dict(zip(self.columns, added, strict=True))), survey

    def _todays_premium(
        self, rows: Inspection, exposure: Array, period: Period | None
    ) -> Array | None:
        if not self.today:
            return None
        is_part_earned: Array | bool = False
        if period and self.data.as_of and not self.earned:
            after = self.data.as_of.toordinal() + 1
            is_part_earned = (
                (period.start < after) & (after < period.stop) & np.isfinite(period.stop)
            )
        is_needed = self.table.limits is not None
        return read_todays_premium(
            self.today, rows, self.in_file, exposure, is_part_earned, is_needed
        )

    def _read(self, peril: PerilTable, rows: Inspection) -> Columns:
        """With the cover as one more column. A policy without it may have any values."""
        covered = read_cover(rows, self.in_file.get(peril.cover or ""))
        with rows.only(covered):
            columns = read_levels(peril, rows, self.in_file, self.new_as_base)
        return {name: np.where(covered, x, 0) for name, x in columns.items()} | {_COVERED: covered}

    def _rates(self, quotes: list[Columns], size: int) -> Array:
        """For one unit: each named peril's premium, and then the `PRICES` of their sum."""
        place, first = group_rows([x for columns in quotes for x in columns.values()], size)
        perils = [
            _Quoted.of(peril, posterior, take(columns, first), len(first))
            for peril, posterior, columns in zip(
                self.table.perils, self.posteriors, quotes, strict=True
            )
        ]
        premiums = np.column_stack([peril.premiums() for peril in perils])
        expected = np.zeros((len(first), 3))

        def price(block: slice) -> None:
            expected[block] = _mean_and_interval(perils, block, self.level)

        # A full block would go to the compiled loops, which a short list is not worth loading.
        block_size = 2 * BLOCK_SIZE if any(x.matrix.large for x in perils) else BLOCK_SIZE // 4
        blocks = blocks_of(len(first), len(self.posteriors[0].draws), block_size)
        each(price, blocks, f"pricing {size:,} policies")
        named = premiums[:, [bool(peril.name) for peril in self.table.perils]]
        premium = self.table.charges.on(premiums.sum(axis=1))
        return np.column_stack([named, premium, expected])[place]


@dataclass(frozen=True)
class _Quoted:
    """One peril's tariff on the distinct policies of a chunk."""

    table: PerilTable
    posterior: PerilDraws
    matrix: LevelMatrix
    is_covered: Array
    is_new: Array  # the policy has a new level of a random term

    @classmethod
    def of(cls, table: PerilTable, posterior: PerilDraws, columns: Columns, size: int) -> "_Quoted":
        draws = posterior.draws
        matrix = level_matrix(table.terms, columns, size)
        is_new = matrix @ (draws.stacked[:, 0] != draws.marginal[:, 0]) != 0
        return cls(table, posterior, matrix, columns[_COVERED], is_new)

    def premiums(self) -> Array:
        eta = self.matrix @ self.table.rates.logs(self.table.terms)
        return self.posterior.draws.family.link.mean(eta) * self.is_covered


def _mean_and_interval(perils: list[_Quoted], block: slice, level: float) -> Array:
    """Of Σ loading × μ over the perils that each policy has: `expected`, `lower` and `upper`.

    In the mean, a new level's effect is integrated out. In the interval, it is drawn.
    """
    mean = perils[0].posterior.draws.family.link.mean
    expected: Tensor = 0.0
    total: Tensor = 0.0
    for peril in perils:
        draws, loading = peril.posterior
        matrix, is_covered = peril.matrix.take(block), peril.is_covered[block]
        eta = matrix @ draws.stacked
        rates = mean(eta)
        marginal = mean(matrix @ draws.marginal) if peril.is_new[block].any() else rates
        expected += loading.mean() * marginal.mean(axis=1) * is_covered
        if len(perils) == 1:  # between two draws, it goes by the link scale, as a saved fit's must
            eta += np.log(loading)
            return np.column_stack([expected, *mean(interval(eta, level)) * is_covered])
        rates *= loading  # in place, since a block is large
        rates[~is_covered] = 0
        total += rates
    return np.column_stack([expected, *interval(total, level)])


def beside(frame: pd.DataFrame, added: Mapping[str, Any]) -> pd.DataFrame:
    """The input's columns, then the prices. An input column is renamed, never overwritten."""
    renamed = {}
    for name in (name for name in added if name in frame):
        renamed[name] = f"{name}_input"
        while renamed[name] in frame or renamed[name] in added:
            renamed[name] += "_"
    priced, depth = frame.rename(columns=renamed), frame.columns.nlevels
    for name, values in added.items():
        priced[(name, *[""] * (depth - 1)) if depth > 1 else name] = values
    return priced
