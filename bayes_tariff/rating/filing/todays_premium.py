"""Each policy's premium under today's table. It comes from every factor of that table."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_tariff.effects import EFFECTS, FIXED
from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.io import labels
from bayes_tariff.io.labels import NEW_LEVEL
from bayes_tariff.io.table import Header
from bayes_tariff.kinds import Kind
from bayes_tariff.model.earlier_tariff import as_counted_by, table_values
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.terms import Term, missing_factor
from bayes_tariff.notes import InputError, Note, doubt, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Book, Columns, Portfolio, take
from bayes_tariff.portfolio.tariff_table import BASE_RATE
from bayes_tariff.rating.filing.filing import Outline
from bayes_tariff.rating.filing.todays_tariff import TodaysTariff
from bayes_tariff.rating.rate_table import PerilTable
from bayes_tariff.rating.scope import priced_filters
from bayes_tariff.spec.models import priced_of
from bayes_tariff.spec.spec import Spec

_WITH_NEW_LEVELS = EFFECTS["normal"]


class TodaysLogRates(NamedTuple):
    eta: Array  # of each row, less the base rate
    ours: list[Term]  # those of our terms that gave a part of it
    doubts: list[Note]
    rate_table: PerilTable  # by which `score` and the exports do the same


def todays_log_rates(
    spec: Spec, today: TodaysTariff, book: Book, peril: str, ours: list[Term]
) -> TodaysLogRates:
    """`ours` are the terms that compare with today's. They serve where its own were not read."""
    portfolio, table = book.perils[peril], today.table
    rows = rows_of(portfolio, priced_of(spec))
    eta, columns = np.zeros(len(rows)), take(portfolio.columns, rows.record)
    known, doubts = {labels.header_key(BASE_RATE)}, list[Note]()

    terms, (as_read, logs) = today.own_terms, book.today.get(peril, (None, eta))
    if terms and terms == as_read and np.isfinite(logs := logs[portfolio.place][rows.record]).all():
        eta += logs
        known |= {labels.header_key(term.name) for term in terms.terms}
    own = {
        key: (term, terms.log_rates[term.name])
        for term in (terms.terms if terms else ())
        if terms and ((key := labels.header_key(term.name)) in known or today.saved)
    }
    ours, by_ours = [term for term in ours if labels.header_key(term.name) not in known], []
    if today.saved:
        columns |= _numbers_as_filed(today.saved, portfolio, ours, columns)
        doubts += _on_filters(today.saved.spec, spec)
    for term in ours:
        listed, codes = table.of(term.name) or {}, term.codes(columns, len(rows))
        values = table_values(table, term, rebase=False)
        assert values is not None
        logs = np.append(values, np.nan)
        logs[np.isnan(logs)] = listed.get(NEW_LEVEL, np.nan)
        eta += np.nan_to_num(logs)[codes] * term.multiplier(columns, len(rows))
        is_absent = np.isnan(logs) & np.append(~term.at_base, True)
        shares = np.bincount(codes, rows.w, len(logs)) / rows.w.sum()
        on_levels = list(_on_absent_levels(term, today, shares * is_absent))
        doubts += [replace(x, effect=None) if spec.tariff.premium_change else x for x in on_levels]
        known.add(labels.header_key(term.name))
        if labels.header_key(term.name) not in own:
            is_unknown = is_absent & (bool(on_levels) | (shares == 0)) & (len(term.variables) == 1)
            by_ours.append((term, np.where(is_unknown, np.nan, np.nan_to_num(logs))))
    if unread := sorted(table.factors.keys() - known):
        cause = (
            f"today's premiums depend on {quoted(unread)}, which the spec lacks or counts in "
            f"another way, and not every policy's level could be read from {portfolio.header.name}"
        )
        remedy = (
            "Give the portfolio (--data, or data= in Python) with a column of each such name, "
            "whose levels the table all lists; or name today's premium in data.premium."
        )
        doubts.append(doubt(Kind.CURRENT, cause, remedy))
    doubts = [replace(x, source=table.name, effect_on="today's premium") for x in doubts]
    by_own = [(_renamed(term, portfolio.header), logs) for term, logs in own.values()]
    return TodaysLogRates(eta, ours, doubts, _rate_table(peril, today, [*by_own, *by_ours]))


def _renamed(term: Term, header: Header) -> Term:
    """Its variables stand beside ours, and read their columns as this portfolio spells them."""
    given, variables = dict(zip(header.columns, header.given, strict=True)), []
    for x in term.variables:
        column = next((str(given[name]) for name in header.matches(x.column)), x.column)
        settings = x.settings.model_copy(update={"column": column})
        missing_of = x.missing_of and f"{x.missing_of} today"
        variables.append(
            replace(x, name=f"{x.name} today", settings=settings, missing_of=missing_of)
        )
    return replace(term, variables=tuple(variables))


def _rate_table(peril: str, today: TodaysTariff, parts: list[tuple[Term, Array]]) -> PerilTable:
    """Each term has the log rates of its levels and then of a new one, with NaN where unknown."""
    terms, rates = [], {}
    for term, logs in parts:
        has_new = bool(term.factors and np.isfinite(logs[-1]))
        terms.append(replace(term, effect=_WITH_NEW_LEVELS if has_new else FIXED))
        rates[term.name] = np.exp(logs[: term.size + has_new])
    variables = {x.name: x for term in terms for x in term.variables}
    return PerilTable(
        peril, terms, Rates(math.exp(today.log_base_rate or 0), rates), variables, None
    )


def on_limited_renewals(today: TodaysTariff, spec: Spec) -> Iterator[Note]:
    """A policy that was held to a limit pays what no table shows."""
    if today.saved and today.saved.spec.tariff.premium_change:
        cause = (
            "today's tariff had premium_change, so some policies do not pay what its table gives"
        )
        remedy = "Name the column of their premiums in data.premium."
        if spec.tariff.on_todays_premium:
            yield doubt(Kind.CURRENT, cause, remedy, effect_on="their renewal premiums")
        else:
            yield Note(
                Kind.CURRENT, f"The changes are from table to table: {cause}", True, remedy=remedy
            )


def _on_absent_levels(term: Term, today: TodaysTariff, shares: Array) -> Iterator[Note]:
    """`shares` are of the exposure, in each level that the table lacks. Such a level counts as 1.

    A table with a base rate states a whole tariff. It may leave out only the cells of an
    interaction, and a factor's own base: the one level that it lacks, where none has the rate 1.
    No table may have a level in another spelling.
    """
    if not shares.any():
        return
    listed = today.table.of(term.name) or {}
    names = [name for name in listed if name != NEW_LEVEL]
    others = [name for name, level in zip(names, term.find(names), strict=True) if level < 0]
    is_base = np.count_nonzero(shares) == 1 and 0 not in listed.values()
    if others and not term.effect.pooled:
        cause = (
            f'"{term.name}" lacks some of the portfolio\'s levels, and has {quoted(others)} instead'
        )
        yield doubt(Kind.CURRENT, cause, "Spell the levels alike, or list each one.", shares.sum())
    elif today.log_base_rate is not None and len(term.variables) == 1 and not is_base:
        levels = quoted((*term.labels, NEW_LEVEL)[k] for k in np.flatnonzero(shares))
        cause = f'"{term.name}" lacks some of the portfolio\'s levels, which are {levels}'
        yield doubt(Kind.CURRENT, cause, "List each one, with 1 if that is its rate.", shares.sum())


def _on_filters(then: Spec, now: Spec) -> Iterator[Note]:
    kept = {labels.header_key(name): set(values) for name, values in now.data.only.items()}
    for name, values in priced_filters(then).items():
        if not kept.get(labels.header_key(name), {None}) <= set(values):
            cause = f'today\'s tariff is only for policies whose "{name}" is {quoted(values)}'
            remedy = "Keep only those by data.only, or name today's premium in data.premium."
            yield doubt(Kind.CURRENT, cause, remedy)


def _numbers_as_filed(
    fit: Outline, portfolio: Portfolio, terms: list[Term], columns: Columns
) -> Columns:
    """A saved fit's rates are for its own origins and scales, which the spec may have changed."""
    saved = {x.name: x for term in fit.terms for x in term.variables}
    numbers = {}
    for name in dict.fromkeys(name for term in terms for name in term.numerics):
        if name not in saved or not saved[name].numeric or saved[name].role != "rated":
            continue
        numbers[name] = as_counted_by(saved[name], portfolio.variables[name], columns[name])
        if factor := missing_factor(terms, name):
            numbers[name][columns[factor.name] > 0] = 0.0
        if np.isnan(numbers[name]).any():
            raise InputError(
                f'current: the saved fit has other values for "{saved[name].source}", '
                "and ours do not tell which of them a policy has. Score the portfolio with that "
                "fit, and name the result in data.premium."
            )
    return numbers
