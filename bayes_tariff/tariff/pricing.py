"""Pricing a chunk of policies from the rate table and from the draws."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.terms import level_matrix, missing_factor, patterns
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, blocks_of, interval
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.reading import labels
from bayes_tariff.reading.table import Chunk, Header
from bayes_tariff.rules.findings import Rule
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.rows import read_exposure, read_premium
from bayes_tariff.rules.survey import Survey, data_rows
from bayes_tariff.rules.totals import TotalRows
from bayes_tariff.rules.variables import Variable, with_missing_factors
from bayes_tariff.spec.tables import Data

PRICES = ["premium", "expected", "lower", "upper"]


@dataclass(frozen=True)
class Pricer:
    """All that it takes to price, here or on a worker."""

    draws: Draws
    log_rates: Array
    loading: (
        Array  # for large losses and recoveries: by draw, or one for all. It is independent of η
    )
    level: float
    weight: str  # the measure that multiplies the rate
    data: Data
    header: Header
    found: dict[str, str]
    new_as_base: bool
    earned: bool  # whether as_of cuts all cover, or only that which has no end
    totals: TotalRows = field(default_factory=dict)

    def __call__(self, chunk: Chunk, number: int) -> tuple[pd.DataFrame, Survey]:
        """The chunk with its `PRICES`, which are NaN for a row that breaks a rule."""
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
        variables = {
            variable.name: variable for term in self.draws.terms for variable in term.variables
        }
        columns = {name: self._read(v, rows) for name, v in variables.items() if not v.missing_of}
        columns = with_missing_factors(columns, variables.values())
        self._flag_new_levels(columns, rows)
        prices = np.full((len(weight), len(PRICES)), np.nan)
        prices[rows.valid] = (
            self._rates(take(columns, rows.valid), int(rows.valid.sum())) * weight[rows.valid, None]
        )
        return beside(chunk.frame, prices), Survey.of(rows, number, summed)

    def _read(self, variable: Variable, rows: Inspection) -> Array:
        column = self.found[variable.column]
        cells: Any = variable.read(rows, column)
        if variable.numeric:
            if not missing_factor(self.draws.terms, variable.name):
                remedy = "The fit had no such row, so it has no rate for them. Give each a value."
                empty = Rule("invalid_rows", f'column "{column}" is empty', remedy)
                rows.flag(empty, np.isnan(cells) & rows.valid)
            _flag_extrapolation(variable, cells, rows, column)
            return cells
        codes, positions = variable.find(cells.categories), variable.positions
        if positions is not None and variable.is_scale:
            positions = positions[~np.isnan(positions)]
            value = np.array([labels.value_of(label) for label in cells.categories])
            between = (codes < 0) & ~np.isnan(value)
            codes[between] = np.maximum(
                np.searchsorted(positions, value[between], side="right") - 1, 0
            )
            outside = (value < positions[0]) | (value > positions[-1])
            for where, what, outcome in (
                (
                    outside,
                    "outside the fitted range",
                    "They take the relativity at the nearer end.",
                ),
                (
                    ~outside,
                    "between fitted values",
                    "They take the relativity of the fitted value below.",
                ),
            ):
                rows.flag(
                    Rule("unfitted_value", f'column "{column}" is {what}', outcome, False),
                    (between & where)[cells.codes],
                    column,
                )
        return codes[cells.codes]

    def _flag_new_levels(self, columns: Columns, rows: Inspection) -> None:
        for term in self.draws.terms:
            if term.effect.pooled:
                outcome = "They get the marginal premium, with a wider interval."
            elif len(term.variables) == 1:
                outcome = (
                    "They are priced at the base level."
                    if self.new_as_base
                    else "A fixed factor has no relativity for them. Correct them, or choose "
                    'the base level with --new-levels base (new_levels="base" in Python).'
                )
            else:
                continue
            rule = Rule(
                "new_level",
                f'"{term.name}" has a level that was not fitted',
                outcome,
                not (term.effect.pooled or self.new_as_base),
            )
            rows.flag(
                rule,
                term.codes(columns, len(rows.valid)) == term.size,
                self.found[term.variables[-1].column],
            )

    def _rates(self, columns: Columns, size: int) -> Array:
        draws, mean = self.draws, self.draws.family.link.mean
        place, first = patterns(draws.terms, columns, size)
        matrix = level_matrix(draws.terms, take(columns, first), len(first))
        rates = np.empty((len(first), len(PRICES)))
        rates[:, 0] = mean(matrix @ self.log_rates)
        new = matrix @ (draws.stacked[:, 0] != draws.marginal[:, 0]) != 0
        log_loading, mean_loading = np.log(self.loading), self.loading.mean()

        def price(block: slice) -> None:
            eta = matrix.take(block) @ draws.stacked
            marginal = matrix.take(block) @ draws.marginal if new[block].any() else eta
            rates[block, 1] = mean_loading * mean(marginal).mean(axis=1)
            eta += log_loading  # in place, since a block is large
            rates[block, 2:] = mean(interval(eta, self.level)).T

        # A full block would go to the compiled loops, which a short list is not worth loading.
        block_size = 2 * BLOCK_SIZE if matrix.large else BLOCK_SIZE // 4
        each(price, blocks_of(len(first), len(draws), block_size), f"pricing {size:,} policies")
        return rates[place]


def _flag_extrapolation(variable: Variable, x: Array, rows: Inspection, column: str) -> None:
    if variable.span is None:
        return
    lowest, highest = variable.span
    beyond = np.maximum(lowest - x, x - highest)
    far = beyond > (highest - lowest) / 2
    for where, is_far in (((beyond > 0) & ~far, False), (far, True)):
        what = f'column "{column}" is {"far " * is_far}outside the fitted range'
        outcome = "The slope is carried on to them."
        rows.flag(Rule("unfitted_value", what, outcome, False, warning=is_far), where, column)


def beside(frame: pd.DataFrame, prices: Array) -> pd.DataFrame:
    """The input's columns, then the prices. An input column is renamed, never overwritten."""
    renamed = {}
    for name in (name for name in PRICES if name in frame):
        renamed[name] = f"{name}_input"
        while renamed[name] in frame:
            renamed[name] += "_"
    priced, depth = frame.rename(columns=renamed), frame.columns.nlevels
    for name, values in zip(PRICES, prices.T, strict=True):
        priced[(name, *[""] * (depth - 1)) if depth > 1 else name] = values
    return priced
