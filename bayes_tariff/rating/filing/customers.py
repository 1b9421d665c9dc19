"""Who is affected: impact.csv, movers.csv and premium_limits.csv.

They are of the policies that will renew, and hold only sums over levels or kinds of policy.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_tariff.fitting.tables import stacked
from bayes_tariff.io.labels import MISSING, NEW_LEVEL
from bayes_tariff.model.groupings import ranges
from bayes_tariff.numerics.arrays import Array, indicator
from bayes_tariff.numerics.least_squares import least_squares
from bayes_tariff.portfolio.bands import run_label
from bayes_tariff.portfolio.variables import Variable, with_all_levels
from bayes_tariff.rating.filing.product import Product
from bayes_tariff.rating.rate_table import Limits, limited
from bayes_tariff.spec import tables

NOT_RATED = "(not rated)"  # the level of a policy with no cover that the factor rates
_OTHER = "(other)"  # the part of a change that no one factor explains
_KINDS, _CONDITIONS = 5, 3  # each way, and in one kind
_FEWEST, _LEAST_SHARE = 10, 0.005  # of the policies, in a kind
_NOTABLE = 0.01  # by which a kind or a factor must move to be named
_STEPS = 50  # of the additive fit
_OF_MOVERS = ["kind", "policies", "current", "new", "change", "change_before_limits", "moved_by"]

PolicyKind = dict[str, tuple[int, int]]  # the first and the last level, in each of a few factors


class Factor(NamedTuple):
    labels: list[str]
    codes: Array
    ordered: int = 0  # how many of its first levels are in an order
    settings: tables.Variable | None = None  # None if its levels are ranges of a number


@dataclass(frozen=True)
class Customers:
    """An array has an entry for each record of such policies."""

    count: Array
    current: Array
    premium: Array  # by the new table, as for new business
    limits: Limits
    spread: Array  # the lowest and highest of today's rates within a record, over their mean
    factors: dict[str, Factor]

    @classmethod
    def of(cls, product: Product, premium: Array, limits: Limits) -> "Customers":
        """If today's tariff has no base rate, it is taken to bring in the same total."""
        today, rows = product.renewing, product.rows
        assert today
        keep = today.counted
        current, premium = today.premium[keep], premium[keep]
        current = current * (1 if today.in_money else premium.sum() / current.sum())
        spread, factors = product.premium_spread[:, keep], dict(_factors(product, keep))
        return cls(rows.count[keep], current, premium, limits, spread, factors)

    @cached_property
    def renewal(self) -> Array:
        return limited(self.premium, self.current, self.limits)

    def impact(self) -> pd.DataFrame:
        """`lowest` and `highest` are the changes of single policies."""
        today = self.current * self.spread
        highest, lowest = limited(self.premium, today, self.limits) / today - 1
        sums = {"policies": self.count, "current": self.current, "new": self.renewal}
        records = pd.DataFrame(sums | {"lowest": lowest, "highest": highest})
        ways, parts = dict.fromkeys(sums, "sum") | {"lowest": "min", "highest": "max"}, []
        for name, factor in self.factors.items():
            table = records.groupby(factor.codes).agg(ways)
            parts.append(table.assign(factor=name, level=[factor.labels[k] for k in table.index]))
        columns = ["factor", "level", *sums, "change", "lowest", "highest", "difference"]
        table = stacked(parts, columns)
        change = table["new"] / table["current"] - 1
        return table.assign(change=change, difference=table["new"] - table["current"])

    def premium_limits(self) -> pd.DataFrame:
        """The limited policies, by the renewals that each needs to reach its rate, with this one.

        If the table and the policy stay as they are, it is log(premium / current) / log(1 + limit).
        """
        assert self.limits
        forgone = self.premium - self.renewal
        at = np.flatnonzero(np.abs(forgone) > 1e-9 * self.premium)
        limit = np.where(forgone[at] > 0, self.limits[1], self.limits[0])
        with np.errstate(divide="ignore"):  # under a limit of 0 they never get there
            years = np.abs(np.log(self.premium[at] / self.current[at]) / np.log1p(limit))
        sums = {"policies": self.count, "current": self.current, "premium": self.premium}
        sums |= {"renewal_premium": self.renewal, "forgone": forgone}
        kinds = {"limit": np.where(forgone[at] > 0, "rise", "fall"), "years": np.ceil(years - 1e-9)}
        table = pd.DataFrame(kinds | {name: x[at] for name, x in sums.items()})
        table = table.groupby(list(kinds), as_index=False).sum()
        return table.sort_values("limit", ascending=False, kind="stable", ignore_index=True)

    def movers(self) -> pd.DataFrame:
        """The kinds of policy that the table moves furthest from the overall change, either way.

        A factor's part in that is its term in an additive fit to the log of each policy's change,
        weighted by today's premium. That is exact if both tariffs are products of these factors.
        """
        rows = np.flatnonzero(self.premium > 0)
        (mean, effects), kinds = self._effects(rows), []
        for sign in (1, -1):
            left = rows  # each kind is sought among the policies that no earlier one has
            for _ in range(_KINDS):
                if not (kind := self._kind(left, sign, rows)):
                    break
                kinds.append(self._described(kind, rows[self._are_of(kind, rows)], mean, effects))
                left = left[~self._are_of(kind, left)]
        table = pd.DataFrame(kinds, columns=_OF_MOVERS)
        return table.sort_values("change_before_limits", ascending=False, ignore_index=True)

    def _are_of(self, kind: PolicyKind, rows: Array) -> Array:
        codes = {name: self.factors[name].codes[rows] for name in kind}
        return np.all([(a <= codes[x]) & (codes[x] <= b) for x, (a, b) in kind.items()], axis=0)

    def _described(
        self, kind: PolicyKind, rows: Array, mean: float, effects: dict[str, Array]
    ) -> list[object]:
        weight, count = self.current[rows], self.count[rows].sum()
        parts = {
            name: np.average(x[self.factors[name].codes[rows]], weights=weight)
            for name, x in effects.items()
        }
        logs = np.log(self.premium[rows] / self.current[rows])
        parts[_OTHER] = np.average(logs, weights=weight) - mean - sum(parts.values())
        largest = sorted(parts.items(), key=lambda pair: -abs(pair[1]))[:_CONDITIONS]
        current, new, premium = weight.sum(), self.renewal[rows].sum(), self.premium[rows].sum()
        return [
            "; ".join(f"{x} {_named(self.factors[x], *ends)}" for x, ends in kind.items()),
            *(count, current, new, new / current - 1, premium / current - 1),
            "; ".join(f"{x} {np.expm1(y):+.0%}" for x, y in largest if abs(y) >= _NOTABLE),
        ]

    def _effects(self, rows: Array) -> tuple[float, dict[str, Array]]:
        """The mean log of the change, and the effects of each factor's levels about it."""
        if not (self.factors and len(rows)):
            return 0.0, {}
        weight, y = self.current[rows], np.log(self.premium[rows] / self.current[rows])
        levels = {name: indicator(x.codes[rows], len(x.labels)) for name, x in self.factors.items()}
        design = sparse.hstack(list(levels.values()), format="csr")
        mean = float(np.average(y, weights=weight))
        beta = np.nan_to_num(least_squares(design, y - mean, weight, _STEPS))
        effects = np.split(beta, np.cumsum([x.shape[1] for x in levels.values()])[:-1])
        return mean, {
            name: x - np.average(levels[name] @ x, weights=weight)
            for name, x in zip(levels, effects, strict=True)
        }

    def _kind(self, rows: Array, sign: int, whole: Array) -> PolicyKind:
        """Of these rows. It is empty if none stands out.

        Conditions are added for as long as one raises the kind's premium^(1/3) times its distance
        from the overall change, which weighs size against extremity (Klösgen 1996).
        """
        overall = self.premium[whole].sum() / self.current[whole].sum()
        fewest = max(_FEWEST, _LEAST_SHARE * self.count[whole].sum())
        kind, best = PolicyKind(), 0.0
        for _ in range(_CONDITIONS):
            amounts, choice = [x[rows] for x in (self.count, self.current, self.premium)], None
            for name, factor in self.factors.items():
                # One level, or a run from either end.
                codes, size, run = factor.codes[rows], len(factor.labels), np.arange(factor.ordered)
                first = np.concatenate([np.arange(size), 0 * run, run])
                last = np.concatenate([np.arange(size), run, 0 * run + factor.ordered - 1])
                running = (np.append(0, np.bincount(codes, x, size).cumsum()) for x in amounts)
                count, current, premium = (x[last + 1] - x[first] for x in running)
                is_kind = (count >= fewest) & (count < amounts[0].sum())
                distance = sign * np.log(premium / np.where(is_kind, current, np.nan) / overall)
                quality = np.where(distance > _NOTABLE, np.cbrt(current) * distance, 0)
                if quality[k := quality.argmax()] > best:
                    best, choice = quality[k] * (1 + 1e-9), (name, first[k], last[k])
            if not choice:
                break
            name, start, stop = choice
            before = kind.get(name, (start, stop))
            kind[name] = max(start, before[0]), min(stop, before[1])
            rows = rows[self._are_of(kind, rows)]
        return kind


def _named(factor: Factor, first: int, last: int) -> str:
    start, stop = factor.labels[first], factor.labels[last]
    if first == last:
        return start
    if factor.settings:
        return run_label(factor.settings, start, stop)
    return f"{start.partition(' to ')[0]} to {stop.rpartition(' to ')[2]}"


def _factors(product: Product, keep: Array) -> Iterator[tuple[str, Factor]]:
    """Each variable of any peril, once. A control counts, since today's tariff may rate on it."""
    by_source: dict[str, dict[str, dict[str, Variable]]] = {}
    for peril, x in product.perils.items():
        for v in (
            v for term in (*x.peril.priced.terms, *x.peril.rated.terms) for v in term.variables
        ):
            if v.name in x.columns and v.role != "held" and not v.missing_of:
                by_source.setdefault(v.source, {}).setdefault(v.name, {})[peril] = v
    for source, by_name in by_source.items():
        of_perils = by_name.get(source) or next(iter(by_name.values()))
        is_numeric = next(iter(of_perils.values())).numeric
        yield source, (_of_number if is_numeric else _of_levels)(product, of_perils, keep)


def _of_levels(product: Product, of_perils: dict[str, Variable], keep: Array) -> Factor:
    variable, places = with_all_levels(list(of_perils.values()))
    size = len(variable.levels)
    codes = np.full(len(product.rows), size + 1)
    for peril, place in zip(of_perils, places, strict=True):
        own = np.append(place, size)[product.perils[peril].columns[variable.name]]
        codes[product.place(peril)] = np.minimum(codes[product.place(peril)], own)
    ordered = (size - (variable.levels[-1] == MISSING)) * variable.has_order
    return Factor([*variable.levels, NEW_LEVEL, NOT_RATED], codes[keep], ordered, variable.settings)


def _of_number(product: Product, of_perils: dict[str, Variable], keep: Array) -> Factor:
    values = np.full(len(product.rows), np.inf)
    for peril, variable in of_perils.items():
        columns = product.perils[peril].columns
        is_empty = columns.get(variable.missing_factor().name, 0) > 0
        own = variable.as_in_column(columns[variable.name])
        values[product.place(peril)] = np.where(is_empty, np.nan, own)
    values = values[keep]
    grouping = ranges(values, product.rows.w[keep], np.isfinite(values))
    size = len(grouping.ends)
    codes = np.where(np.isinf(values), size + 1, grouping.codes)
    return Factor([*grouping.labels[:size], MISSING, NOT_RATED], codes, size)
