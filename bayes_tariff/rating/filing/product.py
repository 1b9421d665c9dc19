"""What a table is filed from, for each peril and for the whole product."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_tariff.fitting.experience import Experience
from bayes_tariff.fitting.rates import log_rates
from bayes_tariff.fitting.result import Peril
from bayes_tariff.model.problem import Rows, rows_of
from bayes_tariff.model.terms import level_matrix
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.portfolio.portfolio import Book, Columns, Portfolio, take
from bayes_tariff.rating.filing.current import Current
from bayes_tariff.spec.models import SOLE


@dataclass(frozen=True)
class Filing:
    """A peril's indicated tariff, beside a portfolio and today's tariff."""

    peril: Peril  # whose rates are the indicated ones
    portfolio: Portfolio
    current: Current | None
    experience: Callable[[], Experience]  # what the tariff expects, made when it is asked for

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.portfolio, self.peril.summary["priced"])

    @cached_property
    def columns(self) -> Columns:
        return take(self.portfolio.columns, self.rows.record)

    @cached_property
    def _matrix(self) -> LevelMatrix:
        return level_matrix(self.peril.rated.terms, self.columns, len(self.rows))

    def eta(self, rates: pd.DataFrame) -> Array:
        return self._matrix @ log_rates(rates, self.peril.rated)

    def unit_premiums(self, rates: pd.DataFrame) -> Array:
        """Of each row, for one unit of its weight."""
        return self.peril.rated.family.link.mean(self.eta(rates))


@dataclass(frozen=True)
class Product:
    """The perils' filings, and the rows of the whole portfolio, on which they add up."""

    book: Book
    filings: Mapping[str, Filing]

    @cached_property
    def rows(self) -> Rows:
        if SOLE in self.filings:
            return self.filings[SOLE].rows
        return rows_of(self.book.whole, next(iter(self.filings.values())).peril.summary["priced"])

    def place(self, peril: str) -> Array | slice:
        """Where the peril's rows are among all."""
        if peril == SOLE:  # its rows may be single claims, which their records do not tell apart
            return slice(None)
        records = self.book.records_of(peril)[self.filings[peril].rows.record]
        return np.searchsorted(self.rows.record, records)

    def added(self, amounts: Mapping[str, Array]) -> Array:
        """The sum of an amount that each peril has for each of its rows."""
        total = np.zeros(len(self.rows))
        for peril, own in amounts.items():
            total[self.place(peril)] += own
        return total

    def unit_premiums(self, rates: Mapping[str, pd.DataFrame]) -> Array:
        """From the perils' tables alone: before any minimum and fee."""
        return self.added({x: own.unit_premiums(rates[x]) for x, own in self.filings.items()})
