"""Pricing a chunk of policies from the rate table and from the draws."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.terms import level_matrix
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, Tensor, blocks_of, group_rows, interval
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.reading.table import Chunk, Header
from bayes_tariff.rules.covers import read_cover
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.rows import read_exposure, read_premium
from bayes_tariff.rules.survey import Survey, data_rows
from bayes_tariff.rules.totals import TotalRows
from bayes_tariff.scoring.quotes import read_quotes
from bayes_tariff.spec.tables import Data, Tariff
from bayes_tariff.tariff.rates import with_charges

PRICES = ["premium", "expected", "lower", "upper"]
_COVERED = "`covered`"  # its key among the variables, whose names can hold no backtick


@dataclass(frozen=True)
class Cover:
    """One peril's tariff."""

    draws: Draws
    log_rates: Array
    loading: Array  # for large losses and recoveries: by draw, or one for all; independent of η
    column: str | None  # says which policies have it


def prices_of(perils: Iterable[str]) -> list[str]:
    """The columns that scoring adds."""
    return [*(f"premium_{name}" for name in perils if name), *PRICES]


@dataclass(frozen=True)
class Pricer:
    """All that it takes to price, here or on a worker."""

    covers: dict[str, Cover]
    tariff: Tariff  # for its minimum premium and its fee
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
        exposure, _ = read_exposure(rows, self.data, self.found, self.earned)
        rows.amounts = {"exposure": exposure}
        weight = exposure if self.weight == "exposure" else np.ones(len(exposure))
        if (
            self.weight == "premium"
            and (self.data.premium or self.data.annual_premium) in self.found
        ):
            weight = read_premium(rows, self.data, self.found, exposure)
        quotes = [self._read(name, cover, rows) for name, cover in self.covers.items()]
        names, valid = prices_of(self.covers), rows.valid
        prices = np.full((len(weight), len(names)), np.nan)
        rates = self._rates([take(columns, valid) for columns in quotes], int(valid.sum()))
        prices[valid] = rates * weight[valid, None]
        return beside(chunk.frame, names, prices), Survey.of(rows, number, summed)

    def _read(self, name: str, cover: Cover, rows: Inspection) -> Columns:
        """With the cover as one more column. A policy without it may have any values."""
        covered = read_cover(rows, self.found.get(cover.column or ""))
        with rows.only(covered):
            whose = f" for {name}" if cover.column else ""
            columns = read_quotes(cover.draws.terms, rows, self.found, self.new_as_base, whose)
        return {x: np.where(covered, own, 0) for x, own in columns.items()} | {_COVERED: covered}

    def _rates(self, quotes: list[Columns], size: int) -> Array:
        """For one unit: each named peril's premium, and then the `PRICES` of their sum."""
        covers = list(self.covers.values())
        place, first = group_rows([x for columns in quotes for x in columns.values()], size)
        quotes = [take(columns, first) for columns in quotes]
        matrices = [
            level_matrix(cover.draws.terms, columns, len(first))
            for cover, columns in zip(covers, quotes, strict=True)
        ]
        perils = list(zip(covers, matrices, (x[_COVERED] for x in quotes), strict=True))
        mean = covers[0].draws.family.link.mean
        premiums = np.column_stack([mean(m @ cover.log_rates) * has for cover, m, has in perils])
        new = [m @ (c.draws.stacked[:, 0] != c.draws.marginal[:, 0]) != 0 for c, m, _ in perils]
        expected, ends = np.zeros(len(first)), np.zeros((len(first), 2))

        def price(block: slice) -> None:
            total: Tensor = 0.0
            for (cover, matrix, has), is_new in zip(perils, new, strict=True):
                own, draws = matrix.take(block), cover.draws
                eta = own @ draws.stacked
                rates = mean(eta)
                marginal = mean(own @ draws.marginal) if is_new[block].any() else rates
                expected[block] += cover.loading.mean() * marginal.mean(axis=1) * has[block]
                if len(perils) > 1:
                    rates *= cover.loading  # in place, since a block is large
                    rates[~has[block]] = 0
                    total += rates
            if len(perils) > 1:
                ends[block] = interval(total, self.level).T
            else:  # between two draws, it goes by the link scale, as it must for a saved fit
                eta += np.log(cover.loading)
                ends[block] = (mean(interval(eta, self.level)) * has[block]).T

        # A full block would go to the compiled loops, which a short list is not worth loading.
        block_size = 2 * BLOCK_SIZE if any(m.large for m in matrices) else BLOCK_SIZE // 4
        blocks = blocks_of(len(first), len(covers[0].draws), block_size)
        each(price, blocks, f"pricing {size:,} policies")
        named = premiums[:, [bool(name) for name in self.covers]]
        premium = with_charges(premiums.sum(axis=1), self.tariff)
        return np.column_stack([named, premium, expected, ends])[place]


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
