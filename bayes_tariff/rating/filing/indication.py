"""The indicated overall change, by the loss ratio method (Werner and Modlin 2016, chapter 8).

    indicated change = (expected cost × loadings + fees) / premium at today's rates − 1.

The experience by year leads up to the expected cost, which is the fit's. Where only the policies in
force show today's rates, both sides are of those policies.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_tariff.fitting.controls import to_origin
from bayes_tariff.io import dates
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.rate_level.development import CLAIMS, COST
from bayes_tariff.portfolio.rate_level.history import spread
from bayes_tariff.portfolio.records import CHARGED
from bayes_tariff.rating.filing.current import Current, as_charged
from bayes_tariff.rating.filing.product import PerilOnBook, Product
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import peril_behind, renews_evenly
from bayes_tariff.spec.spec import Spec

CHANGE = "indicated change"
EXPERIENCE = [
    *("year", "exposure", "premium", "premium_at_current_rates", "claims", "cost"),
    *("ultimate_cost", "projected_cost", "loss_ratio"),
]
_YEARS = np.arange(1900, 2052)


@dataclass(frozen=True)
class PerilCosts:
    """One peril of the spec. `tables` are its rate table, and any of its excess."""

    portfolio: Portfolio
    tables: Sequence[PerilOnBook]

    @cached_property
    def years(self) -> pd.DataFrame | None:
        """Its claims and their cost at each stage, by the calendar year of the loss.

        A year's ultimate cost is that of its known claims, over the share of its exposure whose
        claims are known. With one factor for each year, it is the reported cost times that factor.
        """
        portfolio, history = self.portfolio, self.portfolio.history
        if not history or not len((losses := history.losses).record):
            return None
        costs = {
            "cost": losses.reported,
            "ultimate_cost": losses.developed,
            "indexed_cost": losses.indexed,
            "projected_cost": losses.indexed * self._trend(losses.record),
        }
        costs = {name: x * portfolio.recovery_loading for name, x in costs.items()}
        years = by_year(spread(losses.start, losses.stop, {"claims": losses.number} | costs))
        pattern, as_of = portfolio.basis.pattern, portfolio.basis.as_of
        if pattern and as_of and history.by_day is not None:
            days, earned = history.by_day.index.to_numpy(), history.by_day[["exposure"]]
            known = by_year(earned.mul(pattern.known(CLAIMS, days, days + 1, as_of), axis=0))
            share = (known / by_year(earned))["exposure"].reindex(years.index)
            years[list(costs)[1:]] = years[list(costs)[1:]].div(share.where(share > 0, 1), axis=0)
        return years

    def _trend(self, record: Array) -> Array:
        draws = self.tables[0].peril.priced
        terms = [term for term in draws.terms if term.is_held]
        if any(x.name not in self.portfolio.columns for term in terms for x in term.variables):
            return np.full(len(record), np.nan)  # a selection may go without the controls
        return to_origin(draws, self.portfolio, record)

    def steps(self) -> Iterator[tuple[str, Array]]:
        """From the reported cost to the projected. The ultimate has the draws of the pattern."""
        portfolio, years = self.portfolio, self.years
        if portfolio.reported_cost is None or not portfolio.reported_cost.any():
            return
        reported = np.array([portfolio.reported_cost.sum() * portfolio.recovery_loading])
        yield "reported cost", reported
        errors, pattern = np.zeros(1), self.tables[0].peril.basis.pattern
        if pattern and pattern.errors and portfolio.history and portfolio.basis.as_of:
            losses, draws = portfolio.history.losses, pattern.errors[COST]
            age = pattern.place(losses.start, portfolio.basis.as_of)
            errors = np.bincount(age, losses.developed, len(draws)) @ draws / losses.developed.sum()
        for step, column in _PROJECTION.items():
            total = reported if years is None else years[column].sum(skipna=False)
            has_draws = column == "ultimate_cost"
            yield (
                step,
                total * (np.exp(errors) / np.exp(errors).mean() if has_draws else np.ones(1)),
            )


_PROJECTION = {
    "ultimate cost": "ultimate_cost",
    "cost with inflation": "indexed_cost",
    "cost with trend": "projected_cost",
}


def by_year(by_day: pd.DataFrame) -> pd.DataFrame:
    year = _YEARS[np.searchsorted(dates.first_days(_YEARS), by_day.index, "right") - 1]
    return by_day.groupby(pd.Index(year, name="year")).sum(min_count=1)


@dataclass(frozen=True)
class Indication:
    """Of one peril, or of several together."""

    perils: Sequence[PerilCosts]
    portfolio: Portfolio  # which has the exposure and any premiums
    current: Current | None  # with the premium of each of the portfolio's records
    fee: float = 0.0
    follows_whole: bool = False  # with no premium of its own: the whole's is of those in force

    @property
    def _tables(self) -> list[PerilOnBook]:
        return [table for peril in self.perils for table in peril.tables]

    def experience(self) -> pd.DataFrame:
        """experience.csv."""
        history = self.portfolio.history
        assert history and history.by_day is not None
        table = by_year(history.by_day)
        at_current_rates = self._at_current_rates(table)
        table["premium"] = table.get(CHARGED, table.get("premium", np.nan))
        table["premium_at_current_rates"] = at_current_rates
        costs = [peril.years for peril in self.perils if peril.years is not None]
        if costs:
            years = table.index.union(pd.concat(costs).index.unique())
            table = table.join(sum(x.reindex(years, fill_value=0) for x in costs), how="outer")
            table["loss_ratio"] = table["projected_cost"] / table["premium_at_current_rates"]
        table = table.reset_index().reindex(columns=EXPERIENCE).replace(np.inf, np.nan)
        table["claims"] = table["claims"].round(6)
        return table[(table["exposure"] > 1e-9 * table["exposure"].sum()) | (table["claims"] > 0)]

    def _at_current_rates(self, years: pd.DataFrame) -> pd.Series | float:
        history, current = self.portfolio.history, self.current
        assert history and history.start is not None and history.stop is not None
        if not current:
            return np.nan
        if not current.is_rated and current.in_force is None:
            return years.get("premium", np.nan)
        # Merged records have mean dates, so they give only the rate, and the days the exposure.
        is_todays = 1.0 if current.in_force is None else current.in_force
        exposure = self.portfolio.measures["exposure"]
        amounts = {"premium": current.premium * is_todays, "exposure": exposure}
        sums = by_year(
            spread(history.start, history.stop, amounts | {"todays": exposure * is_todays})
        )
        is_whole = sums["todays"] > (1 - 1e-9) * sums["exposure"]
        return years["exposure"] * (sums["premium"] / sums["exposure"])[is_whole]

    def table(self) -> pd.DataFrame:
        """indication.csv."""
        level, rows = self._tables[0].peril.interval, []
        for step, draws in self._steps():
            ends = interval(draws, level) if np.ptp(draws) else (np.nan, np.nan)
            rows.append((step, draws.mean(), *ends))
        return pd.DataFrame(rows, columns=["step", "amount", "lower", "upper"])

    def _steps(self) -> Iterator[tuple[str, Array]]:
        current = self.current
        keep = current.in_force if current else None
        if self.follows_whole and not current and self.portfolio.history:
            keep = self.portfolio.history.in_force
        if current:
            today = np.array([current.total(current.premium)])
            charged = self.portfolio.as_charged.sum() if "premium" in self.portfolio.measures else 0
            if charged and not math.isclose(charged, today[0]):
                yield "premium as charged", np.array([charged])
            yield "premium at current rates" if keep is None else "premium in force", today

        of_perils, before = [dict(peril.steps()) for peril in self.perils], None
        for step in of_perils[0] if all(of_perils) else ():
            draws = np.asarray(sum(steps[step] for steps in of_perils))
            if before is None or not (math.isclose(draws.mean(), before) or np.isnan(draws).any()):
                yield step, draws
                before = draws.mean()

        costs = [x.expected_cost() for x in self._tables]
        yield "expected cost", np.asarray(sum(costs))
        if keep is not None:
            costs = [x.expected_cost(in_force=True) for x in self._tables]
            yield "expected cost in force", np.asarray(sum(costs))

        # The rate tables give the amount, and the posterior its spread.
        premium = self._fees(keep) + sum(
            draws / draws.mean() * x.indicated_total(in_force=keep is not None)
            for x, draws in zip(self._tables, costs, strict=True)
            if draws.any()
        )
        yield "indicated premium", premium
        if current:
            yield CHANGE, premium / today - 1

    def _fees(self, keep: Array | None) -> Array:
        if not self.fee:
            return np.zeros(1)
        pays = np.zeros(len(self.portfolio), bool)
        for peril in self.perils:
            pays[peril.portfolio.place] = True
        weight = self.portfolio.measures[KEY_RATIOS[self._tables[0].peril.key_ratio].weight]
        return np.array([self.fee * weight.sum(where=pays if keep is None else pays & keep)])


def indications(product: Product, spec: Spec) -> tuple[dict[str, Indication], Indication | None]:
    """Of each named peril, and of the whole. There are none unless the prices are premiums, and
    either today's are known or the costs have been projected.
    """
    ratio, book, behind = KEY_RATIOS[product.key_ratio], product.book, peril_behind(spec)
    if ratio.is_count or ratio.weight == "claims":
        return {}, None
    costs, of_perils = {}, {}
    for name, portfolio in book.unsplit.items():
        tables = [product.perils[x] for x in behind if behind[x] == name]
        costs[name] = PerilCosts(portfolio, tables)
        parts = [_by_record(x.current, x.rows.record, portfolio) for x in tables]
        current = as_charged(portfolio, product.key_ratio, slice(None))
        if all(parts) and (first := parts[0]):
            current = replace(first, premium=np.sum([x.premium for x in parts if x], axis=0))
        of_perils[name] = Indication([costs[name]], portfolio, current)
    current = _by_record(product.today, product.rows.record, book.whole)
    current = current or as_charged(book.whole, product.key_ratio, slice(None))
    whole = Indication(list(costs.values()), book.whole, current, spec.tariff.fee or 0.0)
    is_projected = any(x.peril.basis.changes_cost for x in product.perils.values())
    if not (is_projected or any(x.current for x in (whole, *of_perils.values()))):
        return {}, None
    is_in_force = bool(current and current.in_force is not None)
    return {
        name: replace(x, follows_whole=is_in_force) for name, x in of_perils.items() if name
    }, whole


def _by_record(current: Current | None, record: Array, portfolio: Portfolio) -> Current | None:
    """From one by row. None unless it is in money."""
    if not (current and current.in_money):
        return None
    in_force = portfolio.history.in_force if portfolio.history else None
    premium = np.bincount(record, current.premium, len(portfolio))
    return replace(
        current, premium=premium, in_force=None if current.in_force is None else in_force
    )


def on_todays_premium(indication: Indication | None, spec: Spec) -> Iterator[Note]:
    """Which premiums stand for today's rates."""
    if not (indication and (current := indication.current)):
        return
    history, exposure = indication.portfolio.history, indication.portfolio.measures["exposure"]
    if current.in_force is not None:
        share = exposure @ current.in_force / exposure.sum()
        text = (
            "The premiums are of several years' rates. So today's are taken from the policies that "
            f"started or renewed in the last twelve months, with {share:.0%} of the exposure. "
            "To use all, give rate_changes under [current], or a table that gives these "
            "premiums, with its base rate."
        )
    elif history and history.is_level:
        text = "The rate changes bring each premium to today's rates, " + (
            "by the parallelogram method, as if annual policies renewed evenly through the year."
            if renews_evenly(spec)
            else "from those of the day that its row starts."
        )
    elif current.is_rated and "premium" in indication.portfolio.measures:
        text = (
            "Each policy is rated on today's tariff, in place of the premium that it was charged."
        )
    else:
        return
    yield Note(Kind.ON_LEVEL, text)
