"""What a table is filed from: each peril's indicated tariff beside a portfolio, and their sum."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_tariff.fitting.experience import Experience, experience_of
from bayes_tariff.fitting.indicated import IndicatedPeril, Rates
from bayes_tariff.model.problem import Rows, rows_of
from bayes_tariff.model.terms import level_matrix
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.portfolio.portfolio import Book, Columns, Portfolio, take
from bayes_tariff.rating.filing.current import Current, as_charged
from bayes_tariff.rating.rate_table import Charges, Limits, limited
from bayes_tariff.spec.key_ratios import KEY_RATIOS


def loaded(peril: IndicatedPeril, loadings: Mapping[str, float]) -> Rates:
    return peril.rates().times(math.prod(loadings.values()))


@dataclass(frozen=True)
class PerilOnBook:
    peril: IndicatedPeril
    loadings: dict[str, float]
    portfolio: Portfolio
    current: Current | None
    experience: Callable[[], Experience]  # what the tariff expects, made when it is asked for

    @cached_property
    def indicated(self) -> Rates:
        return loaded(self.peril, self.loadings)

    @property
    def loading(self) -> float:
        return math.prod(self.loadings.values())

    @cached_property
    def indicated_premiums(self) -> Array:
        return self.unit_premiums(self.indicated)

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.portfolio, self.peril.key_ratio)

    @property
    def exposure(self) -> Array:
        """Of each row. Rows that are single claims share their policy's equally."""
        record = self.rows.record
        return self.portfolio.measures["exposure"][record] / np.bincount(record)[record]

    @cached_property
    def columns(self) -> Columns:
        return take(self.portfolio.columns, self.rows.record)

    @cached_property
    def in_force(self) -> Experience:
        """What the tariff expects of the policies in force, in the levels of `experience`."""
        experience, keep = self.experience(), self._rows_in_force
        by = {x: replace(y, codes=y.codes[keep]) for x, y in experience.groupings.items()}
        return experience_of(self.peril.rated, self.portfolio.in_force(), self.peril.key_ratio, by)

    @cached_property
    def _rows_in_force(self) -> Array | slice:
        history = self.portfolio.history
        keep = history.in_force if history else None
        return slice(None) if keep is None else keep[self.rows.record]

    def expected_cost(self, in_force: bool = False) -> Array:
        """In each draw, with large losses and recoveries."""
        if in_force and not self.rows.w[self._rows_in_force].any():  # it is no longer sold
            return np.zeros(len(self.peril.rated))
        return (self.in_force if in_force else self.experience()).total * self.peril.net_loading

    def indicated_total(self, in_force: bool = False) -> float:
        premiums = self.rows.w * self.indicated_premiums
        return float(premiums[self._rows_in_force if in_force else slice(None)].sum())

    @cached_property
    def _matrix(self) -> LevelMatrix:
        return level_matrix(self.peril.rated.terms, self.columns, len(self.rows))

    def eta(self, rates: Rates) -> Array:
        return self._matrix @ rates.logs(self.peril.rated.terms)

    def unit_premiums(self, rates: Rates) -> Array:
        """Of each row, for one unit of its weight."""
        return self.peril.rated.family.link.mean(self.eta(rates))


@dataclass(frozen=True)
class Product:
    """The perils, and the rows of the whole portfolio, on which they add up."""

    book: Book
    perils: Mapping[str, PerilOnBook]

    @property
    def key_ratio(self) -> str:
        return next(iter(self.perils.values())).peril.key_ratio

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.book.whole, self.key_ratio)

    def place(self, peril: str) -> Array | slice:
        """Where the peril's rows are among all."""
        rows = self.perils[peril].rows
        if len(rows) == len(self.rows):  # also single claims, which no record tells apart
            return slice(None)
        return np.searchsorted(self.rows.record, self.book.records_of(peril)[rows.record])

    def added(self, amounts: Mapping[str, Array]) -> Array:
        """The sum of an amount that each peril has for each of its rows."""
        total = np.zeros(len(self.rows))
        for peril, amount in amounts.items():
            total[self.place(peril)] += amount
        return total

    def unit_premiums(self, rates: Mapping[str, Rates]) -> Array:
        """From these perils' tables alone: before any minimum and fee."""
        return self.added({x: self.perils[x].unit_premiums(rates[x]) for x in rates})

    @cached_property
    def today(self) -> Current | None:
        """Today's premium of each row: as [data] gives it, or else if every peril has its own."""
        whole, w = self.book.whole, self.rows.w
        of_perils = {name: x.current for name, x in self.perils.items() if x.current}
        has_all = len(of_perils) == len(self.perils)
        if len(self.perils) == 1 and has_all:
            ((name, current),) = of_perils.items()
            if "premium" in self.perils[name].portfolio.measures or "premium" not in whole.measures:
                premium = self.added({name: current.premium})
                return replace(current, premium=premium, in_force=self._in_force([current]))
        has_all = has_all and all(x.in_money for x in of_perils.values())
        if self.book.has_whole_premium or not has_all:
            return as_charged(whole, self.key_ratio, self.rows.record)
        rated, charged = (
            self.added({name: x.premium for name, x in of_perils.items() if x.is_rated == is_rated})
            for is_rated in (True, False)
        )
        charges = next((x.charges for x in of_perils.values() if x.is_rated), Charges())
        return Current(
            {},
            charged + w * charges.on(rated / w),
            in_money=True,
            is_rated=any(x.is_rated for x in of_perils.values()),
            in_force=self._in_force(of_perils.values()),
        )

    @cached_property
    def renewing(self) -> Current | None:
        """What the policies that will renew pay now, as `score` takes it. One that pays 0 is new.

        That is `today`, unless that has brought the premiums that were charged to today's rates.
        """
        today, whole, record = self.today, self.book.whole, self.rows.record
        if not today:
            return None
        history, is_charged = whole.history, "premium" in whole.measures
        is_moved = today.is_rated or (history and history.is_level)
        if history and is_charged and is_moved and KEY_RATIOS[self.key_ratio].weight == "exposure":
            in_force = None if history.in_force is None else history.in_force[record]
            today = Current({}, whole.as_charged[record], in_money=True, in_force=in_force)
        return replace(today, in_force=today.counted & (today.premium > 0))

    @property
    def premium_spread(self) -> Array:
        """The lowest and highest rates that a row's policies pay now, over their mean."""
        spread, currents = self.book.whole.premium_spread, [x.current for x in self.perils.values()]
        is_rated = self.renewing and self.renewing.is_rated
        if spread is None or (is_rated and all(x and x.is_rated for x in currents)):
            return np.ones((2, len(self.rows)))
        return spread[:, self.rows.record]

    def overall_change(self, premiums: Array, limits: Limits) -> float:
        """Of these premiums over those at today's rates, less the share that the limits forgo.

        Where the renewing policies show today's rates, it is Σ renewal premium / Σ today's − 1.
        """
        today, renewing = self.today, self.renewing
        assert today and renewing
        change = today.total(premiums * (today.premium > 0)) / today.total(today.premium)
        if limits:
            renewal = limited(premiums, renewing.premium, limits)
            change *= renewing.total(renewal) / renewing.total(premiums)
        return change - 1

    def _in_force(self, of_perils: Iterable[Current]) -> Array | None:
        if all(x.in_force is None for x in of_perils):
            return None
        history = self.book.whole.history
        assert history and history.in_force is not None
        return history.in_force[self.rows.record]
