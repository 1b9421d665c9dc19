"""The rate table: all that it takes to price a policy, and to know which policies it can price.

    premium = weight × (max(Σ rates of the perils covered, minimum) + fee),
    a peril's rate = its base rate × Π rate of the policy's level ^ (product of the term's numbers),
    renewal premium = the premium, but from (1 + fall) to (1 + rise) times today's.

`score`, `monitor` and every export take their rates and their limits from here.
"""

from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.io.labels import MISSING, NEW_LEVEL, header_key
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import run_label
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import peril_behind
from bayes_tariff.spec.tables import Data, Peril, Tariff

Limits = tuple[float, float] | None  # the most that a renewing policy may fall and rise
RENEWAL = ["current_premium", "renewal_premium", "change"]  # the columns of a priced renewal
PER_UNIT = "(for one unit)"  # the level of the minimum and the fee, in the short table
_NAMED = 5  # of a group's levels, in its name


def limited(premium: Array, current: Array, limits: Limits) -> Array:
    """The renewal premium. A policy that pays 0 today is new, and one with no cover pays 0."""
    if limits is None:
        return premium + 0 * current
    within = np.clip(premium, (1 + limits[0]) * current, (1 + limits[1]) * current)
    return np.where((current == 0) | (premium == 0), premium + 0 * current, within)


@dataclass(frozen=True)
class Charges:
    """They are the policy's, whatever its perils, and are for one unit of weight."""

    min_premium: float = 0.0
    fee: float = 0.0

    @classmethod
    def of(cls, settings: Tariff) -> "Charges":
        return cls(settings.min_premium or 0.0, settings.fee or 0.0)

    def on(self, rates: Array) -> Array:
        """The premium for one unit, from what the tables give. A policy with no cover pays 0."""
        return np.where(rates > 0, np.maximum(rates, self.min_premium) + self.fee, rates)


@dataclass(frozen=True)
class PerilTable:
    name: str
    terms: list[Term]
    rates: Rates  # with all the loadings
    variables: dict[str, Variable]  # of the terms, each with the range that is priced
    cover: str | None  # the column that says which policies have it

    def runs_of(self, variable: Variable, in_any_order: bool = False) -> list[str]:
        """The name of each level's run. Levels in an order are one while all their rates are equal.

        Levels with no order stay apart, unless they are to be joined `in_any_order`.
        """
        if not (variable.has_order or in_any_order):
            return list(variable.levels)
        rates: list[list[object]] = [[level == MISSING] for level in variable.levels]
        for term in self.terms:
            if variable.name in (names := [factor.name for factor in term.factors]):
                axis, of_term = names.index(variable.name), self.rates.by_term[term.name].tolist()
                for row, rate in zip(term.combinations.tolist(), of_term, strict=False):
                    rates[row.pop(axis)].append((term.name, *row, rate))
        runs: dict[object, list[str]] = {}
        pairs = zip(variable.levels, map(tuple, rates), strict=True)
        for number, (key, run) in enumerate(groupby(pairs, lambda pair: pair[1])):
            runs.setdefault(number if variable.has_order else key, []).extend(x for x, _ in run)
        named = {_run_name(variable, run): run for run in runs.values()}
        name_of = {level: name for name, run in named.items() for level in run}
        return [name_of[x] if len(named) == len(runs) else x for x in variable.levels]


def _run_name(variable: Variable, levels: list[str]) -> str:
    if variable.has_order and len(levels) > 1:
        return run_label(variable.settings, levels[0], levels[-1])
    more = len(levels) - _NAMED
    return ", ".join(levels[:_NAMED]) + f" and {more} more" * (more > 0)


class PremiumColumn(NamedTuple):
    name: str
    is_annual: bool  # otherwise it is for the row's exposure
    cover: str | None = None  # if it is one peril's

    @classmethod
    def of(cls, table: Data | Peril) -> "PremiumColumn | None":
        name = table.premium or table.annual_premium
        return cls(name, not table.premium, getattr(table, "covered", None)) if name else None


@dataclass(frozen=True)
class TodaysPremium:
    """It is the sum of the columns, and of what today's tables and charges give."""

    columns: list[PremiumColumn]
    tables: list[PerilTable]
    charges: Charges = field(default_factory=Charges)

    @property
    def variables(self) -> list[Variable]:
        return [x for table in self.tables for x in table.variables.values()]


@dataclass(frozen=True)
class RateTable:
    source: str  # the portfolio that was fitted
    key_ratio: str
    link: str  # under "logit", a peril's product is the odds
    perils: list[PerilTable]
    charges: Charges
    reading: ReadingPlan  # with the filters, and the scale of exposure
    todays_tables: dict[str, PerilTable]  # of the perils whose tariff in force gives premiums
    todays_charges: Charges

    @property
    def limits(self) -> Limits:
        return self.reading.spec.tariff.premium_change

    def todays_premiums(self, data: Data | None = None) -> list[TodaysPremium]:
        """The ways to know it, with what is charged before what a table gives."""
        spec, ways = self.reading.spec, []
        if KEY_RATIOS[self.key_ratio].is_count or self.weight == "claims":
            return []
        if whole := PremiumColumn.of(data or spec.data):
            ways.append(TodaysPremium([whole], []))
        named = {name: x for name, peril in spec.perils.items() if (x := PremiumColumn.of(peril))}
        for columns in [named] * bool(named) + [{}]:
            others = [x for x, peril in peril_behind(spec).items() if peril not in columns]
            if all(x in self.todays_tables for x in others):
                tables = [self.todays_tables[x] for x in others]
                ways.append(TodaysPremium(list(columns.values()), tables, self.todays_charges))
        return ways

    def short_names(self, peril: PerilTable) -> dict[str, list[str]]:
        """For people: each level's run or group, in the factors that are grouped or overridden."""
        settings = self.reading.spec.tariff
        overridden = {header_key(x.factor) for x in settings.overrides}
        return {
            name: peril.runs_of(x, in_any_order=name in settings.groups)
            for name, x in peril.variables.items()
            if not x.numeric and (name in settings.groups or header_key(name) in overridden)
        }

    def short_rows(self, peril: PerilTable) -> dict[str, dict[str, list[int]]]:
        """By term: the name of each row of the short table, with its levels."""
        names, rows = self.short_names(peril), {}
        for term in peril.terms:
            of_factors = [names.get(x.name, x.levels) for x in term.factors]
            of_term: dict[tuple[str, ...], list[int]] = {}
            for level, row in enumerate(term.combinations.tolist()):
                name = tuple(x[k] for x, k in zip(of_factors, row, strict=True))
                of_term.setdefault(name, []).append(level)
            rows[term.name] = {":".join(name): levels for name, levels in of_term.items()}
            if len(peril.rates.by_term[term.name]) > term.size:
                rows[term.name][NEW_LEVEL] = [term.size]
        return rows

    @property
    def weight(self) -> str:
        """The measure that multiplies the rate: "exposure", "premium" or "claims"."""
        return KEY_RATIOS[self.key_ratio].weight

    def column(self, name: str) -> str:
        """As the fitted file spelled it."""
        return self.reading.file_facts.names.get(name, name)
