"""Pricing a chunk of policies from the rate table and from the draws."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_tariff.fitting.rates import with_charges
from bayes_tariff.io.table import Chunk, Header
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.terms import level_matrix
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, Tensor, blocks_of, group_rows, interval
from bayes_tariff.numerics.cores import each
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.portfolio.rows.amounts import read_cover, read_exposure, read_premium
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.passes import Survey, data_rows
from bayes_tariff.portfolio.rows.totals import TotalRows
from bayes_tariff.rating.scoring.quotes import read_quotes
from bayes_tariff.spec.models import SOLE
from bayes_tariff.spec.tables import Data, Tariff

PRICES = ["premium", "expected", "lower", "upper"]
_COVERED = "`covered`"  # its key among the variables, whose names can hold no backtick


@dataclass(frozen=True)
class PerilTariff:
    draws: Draws
    log_rates: Array
    loading: Array  # for large losses and recoveries: by draw, or one for all; independent of η
    cover: str | None  # the column that says which policies have it


def prices_of(perils: Iterable[str]) -> list[str]:
    """The columns that scoring adds."""
    return [*(f"premium_{name}" for name in perils if name != SOLE), *PRICES]


@dataclass(frozen=True)
class Pricer:
    """All that it takes to price, here or on a worker."""

    tariffs: dict[str, PerilTariff]
    charges: Tariff  # for its minimum premium and its fee
    level: float
    weight: str  # the measure that multiplies the rate
    data: Data
    header: Header
    found: dict[str, str]
    new_as_base: bool
    earned: bool  # whether as_of cuts all cover, or only that which has no end
    totals: TotalRows = field(default_factory=dict)

    def __call__(self, chunk: Chunk, number: int) -> tuple[pd.DataFrame, Survey]:
        """The chunk with its prices, which are NaN for a row that breaks a rule."""
        summed = [self.found[name] for name in (self.data.exposure,) if name in self.found]
        rows = data_rows(self.header, chunk, number, summed, self.totals)
        exposure, period = read_exposure(rows, self.data, self.found, self.earned)
        rows.amounts = {"exposure": exposure}
        weight = exposure if self.weight == "exposure" else np.ones(len(exposure))
        if (
            self.weight == "premium"
            and (self.data.premium or self.data.annual_premium) in self.found
        ):
            weight = read_premium(rows, self.data, self.found, exposure)
        quotes = [self._read(name, tariff, rows) for name, tariff in self.tariffs.items()]
        names, valid = prices_of(self.tariffs), rows.valid
        prices = np.full((len(weight), len(names)), np.nan)
        rates = self._rates([take(columns, valid) for columns in quotes], int(valid.sum()))
        prices[valid] = rates * weight[valid, None]
        survey = Survey.of(rows, number, summed, is_dated=period is not None)
        return beside(chunk.frame, names, prices), survey

    def _read(self, name: str, tariff: PerilTariff, rows: Inspection) -> Columns:
        """With the cover as one more column. A policy without it may have any values."""
        covered = read_cover(rows, self.found.get(tariff.cover or ""))
        with rows.only(covered):
            whose = f" for {name}" if tariff.cover else ""
            columns = read_quotes(tariff.draws.terms, rows, self.found, self.new_as_base, whose)
        return {x: np.where(covered, own, 0) for x, own in columns.items()} | {_COVERED: covered}

    def _rates(self, quotes: list[Columns], size: int) -> Array:
        """For one unit: each named peril's premium, and then the `PRICES` of their sum."""
        place, first = group_rows([x for columns in quotes for x in columns.values()], size)
        perils = [
            _Quoted.of(tariff, take(columns, first), len(first))
            for tariff, columns in zip(self.tariffs.values(), quotes, strict=True)
        ]
        premiums = np.column_stack([peril.premiums() for peril in perils])
        posterior = np.zeros((len(first), 3))

        def price(block: slice) -> None:
            posterior[block] = _mean_and_interval(perils, block, self.level)

        # A full block would go to the compiled loops, which a short list is not worth loading.
        block_size = 2 * BLOCK_SIZE if any(x.matrix.large for x in perils) else BLOCK_SIZE // 4
        blocks = blocks_of(len(first), len(perils[0].tariff.draws), block_size)
        each(price, blocks, f"pricing {size:,} policies")
        named = premiums[:, [name != SOLE for name in self.tariffs]]
        premium = with_charges(premiums.sum(axis=1), self.charges)
        return np.column_stack([named, premium, posterior])[place]


@dataclass(frozen=True)
class _Quoted:
    """One peril's tariff on the distinct policies of a chunk."""

    tariff: PerilTariff
    matrix: LevelMatrix
    is_covered: Array
    is_new: Array  # the policy has a new level of a random term

    @classmethod
    def of(cls, tariff: PerilTariff, columns: Columns, size: int) -> "_Quoted":
        draws = tariff.draws
        matrix = level_matrix(draws.terms, columns, size)
        is_new = matrix @ (draws.stacked[:, 0] != draws.marginal[:, 0]) != 0
        return cls(tariff, matrix, columns[_COVERED], is_new)

    def premiums(self) -> Array:
        eta = self.matrix @ self.tariff.log_rates
        return self.tariff.draws.family.link.mean(eta) * self.is_covered


def _mean_and_interval(perils: list[_Quoted], block: slice, level: float) -> Array:
    """Of Σ loading × μ over the perils that each policy has: `expected`, `lower` and `upper`.

    In the mean, a new level's effect is integrated out. In the interval, it is drawn.
    """
    mean = perils[0].tariff.draws.family.link.mean
    expected: Tensor = 0.0
    total: Tensor = 0.0
    for peril in perils:
        draws, loading = peril.tariff.draws, peril.tariff.loading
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


def beside(frame: pd.DataFrame, names: list[str], prices: Array) -> pd.DataFrame:
    """The input's columns, then the prices. An input column is renamed, never overwritten."""
    renamed = {}
    for name in (name for name in names if name in frame):
        renamed[name] = f"{name}_input"
        while renamed[name] in frame or renamed[name] in names:
            renamed[name] += "_"
    priced, depth = frame.rename(columns=renamed), frame.columns.nlevels
    for name, values in zip(names, prices.T, strict=True):
        priced[(name, *[""] * (depth - 1)) if depth > 1 else name] = values
    return priced
