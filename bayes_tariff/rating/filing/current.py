"""The tariff in force, set on the portfolio: from its table, or from a column of premiums."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from bayes_tariff.fitting.limit_loading import term_of
from bayes_tariff.io import labels
from bayes_tariff.io.labels import NEW_LEVEL
from bayes_tariff.kinds import Kind
from bayes_tariff.model.earlier_tariff import as_steps, table_values
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.terms import Term, patterns
from bayes_tariff.notes import (
    InputError,
    Note,
    amount,
    doubt,
    gathering,
    is_material,
    quoted,
    stop_on_doubts,
)
from bayes_tariff.numerics.arrays import Array, indicator, spans_of
from bayes_tariff.numerics.least_squares import least_squares
from bayes_tariff.portfolio.portfolio import Book, Columns, Portfolio, take
from bayes_tariff.portfolio.tariff_table import BASE_RATE, TariffTable
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.rating.filing.todays_premium import on_limited_renewals, todays_log_rates
from bayes_tariff.rating.filing.todays_tariff import TodaysTariff
from bayes_tariff.rating.rate_table import Charges, PerilTable
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM
from bayes_tariff.spec.models import priced_of, priced_perils
from bayes_tariff.spec.spec import Spec

_ONE_REVIEW = 0.25  # by which today's rates may differ from those of the last twelve months


@dataclass(frozen=True)
class Current:
    values: dict[str, Array]  # log relativities by term; NaN where unknown
    premium: Array  # of each priced row
    in_money: bool  # otherwise only the proportions between premiums mean anything
    notes: tuple[Note, ...] = ()
    new_level: dict[str, float] = field(default_factory=dict)  # the log rate of one, by term
    charges: Charges = field(default_factory=Charges)  # for a saved fit's minimum premium and fee
    dropped: tuple[str, ...] = ()  # its factors that the spec has not
    is_rated: bool = False  # whether the premiums come from today's table, and not from a column
    in_force: Array | None = None  # the rows whose premiums are at today's rates, if not all are
    tariff: TodaysTariff | None = None
    rate_table: PerilTable | None = None  # of that tariff, if it gives the premiums in money

    @property
    def counted(self) -> Array:
        return np.ones(len(self.premium), bool) if self.in_force is None else self.in_force

    def total(self, premium: Array) -> float:
        """Over the rows that show today's rates."""
        return float(premium.sum(where=True if self.in_force is None else self.in_force))

    def rates_of(self, term: Term) -> Array:
        """Of the term's levels, and then of a new one."""
        logs = self.values.get(term.name, np.full(term.size, np.nan))
        return np.exp(np.append(logs, self.new_level.get(term.name, np.nan)))


def tariff_in_force(
    spec: Spec, tariffs: Mapping[str, TodaysTariff], book: Book, terms: Mapping[str, list[Term]]
) -> dict[str, Current | None]:
    """By peril: from the table under [current], or else from the column of premiums."""
    current, errors = {}, list[Note]()
    for name, alone in priced_perils(spec).items():
        with gathering(errors, name):
            current[name] = _current(alone, tariffs.get(name), book, name, terms[name])
    if errors:
        raise InputError(*errors)
    return current


def _current(
    spec: Spec, today: TodaysTariff | None, book: Book, peril: str, terms: list[Term]
) -> Current | None:
    portfolio = book.perils[peril]
    if today is None and "premium" not in portfolio.measures:
        return None
    name = priced_of(spec)
    rows, ratio = rows_of(portfolio, name), KEY_RATIOS[name]
    columns = take(portfolio.columns, rows.record)
    charged = None if ratio.weight == "premium" else as_charged(portfolio, name, rows.record)
    if today is None:
        if charged is None:
            return None
        paid = charged.premium * (True if charged.in_force is None else charged.in_force)
        return replace(charged, values=_implied_values(terms, columns, paid, rows.w))

    table, base, charges = today.table, today.log_base_rate, today.charges
    if portfolio.layer and not table.by_peril:
        raise InputError(
            f"{table.name} is one table, but large_losses.formula gives the excess its own, so "
            "their rates do not compare. Name today's premium under [data] in its place."
        )
    if limit := portfolio.variables.get(LIMIT_LOADING):
        terms = [*terms, term_of(limit)]
    values = {x.name: logs for x in terms if (logs := _comparable(table, x)) is not None}
    if all(table.of(term.name) is None for term in terms):
        raise InputError(
            f"{table.name} has none of the spec's factors; it has {quoted(table.factors)}. Name "
            "them alike."
        )
    new_level = {x: (table.of(x) or {}).get(NEW_LEVEL, np.nan) for x in values}
    dropped = sorted(set(table.factors) - {labels.header_key(x) for x in (BASE_RATE, *values)})
    compared = [term for term in terms if term.name in values]

    # Premiums with dates are of the past, so the table rates those policies anew.
    current, doubts, history, rate_table = charged, list[Note](), portfolio.history, None
    is_past = history and history.by_day is not None and not history.is_level
    is_past = is_past and not (today.saved and today.saved.spec.tariff.premium_change)
    if charged is None or base is not None:
        eta, by_ours, on_table, rate_table = todays_log_rates(spec, today, book, peril, compared)
        rates = np.exp(eta + (base or 0.0))
        in_money = base is not None and name == PURE_PREMIUM and not any(map(is_material, on_table))
        if len(book.perils) == 1:  # otherwise they are on the sum
            rates, charges = charges.on(rates), Charges()
        rated = Current({}, rows.w * rates, in_money, charges=charges, is_rated=True)
        on_level = list(_on_other_level(rated, charged, table.name)) if charged else []
        if not in_money or on_level:
            rate_table = None
        if charged is None or (is_past and rate_table):
            current, compared, doubts = rated, by_ours, on_table
            doubts += () if book.has_whole_premium else on_limited_renewals(today, spec)
        elif is_past:
            doubts = on_level
    assert current
    notes = [Note(Kind.CURRENT, text) for text in _mismatches(table, compared, values)]
    notes += [*table.accepted, *stop_on_doubts(doubts, spec.data.accept)]
    current = replace(current, tariff=today, rate_table=rate_table)
    values = _against_base_levels(values, terms)
    return replace(
        current, values=values, notes=tuple(notes), new_level=new_level, dropped=tuple(dropped)
    )


def as_charged(portfolio: Portfolio, key_ratio: str, record: Array | slice) -> Current | None:
    """From the column of premiums, for these records.

    Unless rate changes have brought all to today's rates, only the policies in force show those.
    """
    ratio, history = KEY_RATIOS[key_ratio], portfolio.history
    if "premium" not in portfolio.measures or ratio.is_count or ratio.weight == "claims":
        return None
    premium, in_force = portfolio.measures["premium"][record], None
    if history and not history.is_level and history.in_force is not None:
        in_force = history.in_force[record]
    current = Current({}, premium, in_money=True, in_force=in_force)
    return current if current.total(premium) else None


def _on_other_level(rated: Current, charged: Current, name: str) -> Iterator[Note]:
    """The table may be of the cost alone. If this doubt is accepted, the premiums count."""
    by_table, latest = (charged.total(x.premium) for x in (rated, charged))
    if rated.in_money and abs(by_table / latest - 1) > _ONE_REVIEW:
        cause = f"it gives {amount(by_table)} for the latest policies, which paid {amount(latest)}"
        remedy = "Remove the premiums if the table is today's, or its base rate if they are."
        yield doubt(
            Kind.ON_LEVEL,
            cause,
            remedy,
            by_table / latest - 1,
            source=name,
            effect_on="today's premium",
        )


def _comparable(table: TariffTable, term: Term) -> Array | None:
    """Today's log relativities at our levels, unless today's cut a number in quite another way."""
    if any(x.holds_numbers or x.is_scale for x in term.variables):
        logs = table_values(table, term, rebase=False)
        is_one_factor = len(term.variables) == len(term.factors) == 1
        if (
            logs is None
            or np.isnan(logs[term.at_base & is_one_factor]).any()
            or np.isnan(logs).all()
        ):
            return None
    return table_values(table, term)


def _against_base_levels(values: dict[str, Array], terms: list[Term]) -> dict[str, Array]:
    """What an interaction has at our base levels goes to its margins, so that it is 1 there."""
    values, by_variables = dict(values), {frozenset(t.variables): t for t in terms}
    for term in sorted(terms, key=lambda term: -len(term.variables)):
        if term.effect.pooled or term.name not in values:
            continue
        for axis, factor in enumerate(term.factors):
            grid = values[term.name].reshape([len(x.levels) for x in term.factors])
            at_base = np.nan_to_num(grid.take(factor.base, axis))
            margin = by_variables.get(frozenset(term.variables) - {factor})
            if margin and margin.name in values:
                place = (margin.factors.index(x) for x in term.factors if x is not factor)
                moved = at_base[tuple(margin.combinations[:, k] for k in place)]
                values[margin.name] = values[margin.name] + moved
            elif len(term.variables) > 1:
                continue
            values[term.name] = (grid - np.expand_dims(at_base, axis)).ravel()
    return values


def _mismatches(table: TariffTable, terms: list[Term], values: dict[str, Array]) -> Iterator[str]:
    """Where the table's factors and levels are not the spec's."""
    for term in (term for term in terms if term.name in values):
        listed = {x: value for x, value in (table.of(term.name) or {}).items() if x != NEW_LEVEL}
        for text in _other_levels(term, listed):
            yield f'{table.name}: "{term.name}" {text}.'
        if len(absent := np.flatnonzero(np.isnan(values[term.name]) & ~term.at_base)):
            levels = quoted(term.labels[k] for k in absent)
            has_rate = NEW_LEVEL in (table.of(term.name) or ())
            outcome = "they take its rate for a new level" if has_rate else "they count as 1"
            yield f'{table.name} has no "{term.name}" {levels}; {outcome}.'


def _other_levels(term: Term, listed: dict[str, float]) -> Iterator[str]:
    if as_steps(listed, term):
        if any(factor.has_knots for factor in term.factors):
            yield "is read at the middle of each of our bands, so today's premiums are approximate"
        return
    level = term.find(listed)
    if unknown := [x for x, k in zip(listed, level, strict=True) if k < 0]:
        yield f"has {quoted(unknown)}, which the portfolio has not"
    if len(merged := np.flatnonzero(np.bincount(level[level >= 0]) > 1)):
        yield (
            f"is averaged by exposure within {quoted(term.labels[k] for k in merged)}, so today's "
            "premiums are approximate there"
        )


def _implied_values(
    terms: list[Term], columns: Columns, premium: Array, w: Array
) -> dict[str, Array]:
    """Where no table gives them: the β that minimise Σ w (log(premium / w) − xᵀβ)² by cell.

    That is exact if the premium is built from these factors. A level that nobody pays for is NaN.
    """
    paid = premium > 0
    columns, w, premium = take(columns, paid), w[paid], premium[paid]
    place, first = patterns(terms, columns, len(w))
    columns, cells, weight = take(columns, first), len(first), np.bincount(place, w)
    design, free = [sparse.csr_array(np.ones((cells, 1)))], {}
    for term in terms:
        # A random term gets a base level here, and one that is nested takes what is left.
        is_base = (term.combinations == [factor.base for factor in term.factors]).any(axis=1)
        free[term.name] = np.flatnonzero(~is_base)
        levels = indicator(
            term.codes(columns, cells), term.size + 1, term.multiplier(columns, cells)
        )
        design.append(levels[:, free[term.name]])
    log_rate = np.log(np.bincount(place, premium) / weight)
    beta = least_squares(sparse.hstack(design, format="csr"), log_rate, weight, most_steps=5000)[1:]
    values = {term.name: np.zeros(term.size) for term in terms}
    for name, span in spans_of({name: len(levels) for name, levels in free.items()}).items():
        values[name][free[name]] = beta[span]
    return values
