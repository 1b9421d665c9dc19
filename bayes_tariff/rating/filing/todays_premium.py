"""Each policy's premium under today's table. It comes from every factor of that table.

A factor that the spec has with the same labels is read at our levels. Any other is read from the
portfolio beside the spec's variables, by today's own levels: one that the spec lacks or merges, and
any that is a number, since our bands, knots or origin may differ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bayes_tariff.effects import FIXED
from bayes_tariff.io import labels
from bayes_tariff.io.labels import NEW_LEVEL
from bayes_tariff.kinds import Kind
from bayes_tariff.model.earlier_tariff import as_counted_by, table_values
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.terms import Term, missing_factor
from bayes_tariff.notes import InputError, Note, doubt, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import band_labels, lower_edge
from bayes_tariff.portfolio.portfolio import Book, Columns, Portfolio, take
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.variable_cells import read_as_fitted
from bayes_tariff.portfolio.tariff_table import BASE_RATE, TariffTable
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.rating import storage
from bayes_tariff.rating.scope import priced_filters
from bayes_tariff.spec import tables
from bayes_tariff.spec.models import priced_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import all_terms


@dataclass(frozen=True, eq=False)
class TodaysTerms:
    terms: list[Term]
    log_rates: dict[str, Array]  # of each level, and then of any other; NaN where there is none

    @property
    def columns(self) -> list[str]:
        return [variable.column for term in self.terms for variable in term.variables]

    def logs(self, rows: Inspection) -> Array:
        variables = {x.name: x for term in self.terms for x in term.variables}
        columns = read_as_fitted(variables, rows, rows.header.find(self.columns))
        size = len(rows.valid)
        total = sum(
            self.log_rates[term.name][term.codes(columns, size)] * term.multiplier(columns, size)
            for term in self.terms
        )
        return np.where(rows.valid & np.isfinite(total), total, np.inf)

    def __eq__(self, other: object) -> bool:
        def rates(of: TodaysTerms) -> list[object]:
            return [(x.name, x.labels, of.log_rates[x.name].tobytes()) for x in of.terms]

        return isinstance(other, TodaysTerms) and rates(self) == rates(other)


def todays_log_rates(
    spec: Spec, table: TariffTable, book: Book, peril: str, ours: list[Term]
) -> tuple[Array, list[Term], list[Note]]:
    """Of each row, less the base rate; those of our terms that gave a part of it; and any doubts.

    `ours` are the terms that compare with today's. They serve where today's own were not read.
    """
    portfolio, folder = book.perils[peril], _saved_fit(spec)
    rows = rows_of(portfolio, priced_of(spec))
    eta, columns = np.zeros(len(rows)), take(portfolio.columns, rows.record)
    known, doubts = {labels.header_key(BASE_RATE)}, list[Note]()

    terms, (as_read, logs) = todays_terms(spec, peril, table), book.today.get(peril, (None, eta))
    if terms and terms == as_read and np.isfinite(logs := logs[portfolio.place][rows.record]).all():
        eta += logs
        known |= {labels.header_key(term.name) for term in terms.terms}
    ours = [term for term in ours if labels.header_key(term.name) not in known]
    if folder:
        columns |= _numbers_as_filed(folder, portfolio, ours, columns)
        doubts += _on_filters(storage.load_spec(folder), spec)
    for term in ours:
        listed, codes = table.of(term.name) or {}, term.codes(columns, len(rows))
        values = table_values(table, term, rebase=False)
        assert values is not None
        logs = np.append(values, listed.get(NEW_LEVEL, np.nan))
        eta += np.nan_to_num(logs)[codes] * term.multiplier(columns, len(rows))
        is_absent = np.isnan(logs) & np.append(~term.at_base, True)
        doubts += _on_respelt(term, listed, np.average(is_absent[codes], weights=rows.w))
        known.add(labels.header_key(term.name))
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
    return eta, ours, [replace(x, source=table.name, effect_on="today's premium") for x in doubts]


def _on_respelt(term: Term, listed: dict[str, float], share: float) -> Iterator[Note]:
    """A level that the table lacks counts as 1. But the table may have it in another spelling."""
    names = [name for name in listed if name != NEW_LEVEL]
    others = [name for name, level in zip(names, term.find(names), strict=True) if level < 0]
    if share and others and not term.effect.pooled:
        cause = (
            f'"{term.name}" lacks some of the portfolio\'s levels, and has {quoted(others)} instead'
        )
        yield doubt(Kind.CURRENT, cause, "Spell the levels alike, or list each one.", share)


def _on_filters(then: Spec, now: Spec) -> Iterator[Note]:
    kept = {labels.header_key(name): set(values) for name, values in now.data.only.items()}
    for name, values in priced_filters(then).items():
        if not kept.get(labels.header_key(name), {None}) <= set(values):
            cause = f'today\'s tariff is only for policies whose "{name}" is {quoted(values)}'
            remedy = "Keep only those by data.only, or name today's premium in data.premium."
            yield doubt(Kind.CURRENT, cause, remedy)


def _numbers_as_filed(
    folder: Path, portfolio: Portfolio, terms: list[Term], columns: Columns
) -> Columns:
    """A saved fit's rates are for its own origins and scales, which the spec may have changed."""
    saved = {
        x.name: x for term in storage.load_terms(folder, portfolio.peril) for x in term.variables
    }
    numbers = {}
    for name in dict.fromkeys(name for term in terms for name in term.numerics):
        if name not in saved or not saved[name].numeric or saved[name].role != "rated":
            continue
        numbers[name] = as_counted_by(saved[name], portfolio.variables[name], columns[name])
        if factor := missing_factor(terms, name):
            numbers[name][columns[factor.name] > 0] = 0.0
        if np.isnan(numbers[name]).any():
            raise InputError(
                f'current: the fit in "{folder}" has other values for "{saved[name].source}", '
                "and ours do not tell which of them a policy has. Score the portfolio with that "
                "fit, and name the result in data.premium."
            )
    return numbers


def _saved_fit(spec: Spec) -> Path | None:
    path = Path(spec.current.file or "") if spec.current else None
    return path if path and path.is_dir() and (path / storage.FILE).is_file() else None


def todays_terms(spec: Spec, peril: str, table: TariffTable) -> TodaysTerms | None:
    """Those to read by their own levels. `spec` is the peril's, and `table` its [current]."""
    ours = {labels.header_key(name): x for name, x in Variable.all_of(spec).items()}
    our_terms = {labels.header_key(term.name) for term in all_terms(spec)}
    if folder := _saved_fit(spec):
        terms = [x for x in storage.load_terms(folder, peril) if table.of(x.name) is not None]
    else:
        terms = list(_from_levels(table, spec, ours))

    def is_as_ours(variable: Variable) -> bool:
        other = ours.get(labels.header_key(variable.name))
        has_numbers = other is None or any(x.holds_numbers or x.is_scale for x in (variable, other))
        return (
            not has_numbers
            and other is not None
            and other.settings.merge == variable.settings.merge
        )

    terms = [
        term
        for term in terms
        if labels.header_key(term.name) not in our_terms or not all(map(is_as_ours, term.variables))
    ]
    log_rates = {term.name: _log_rates(term, table) for term in terms}
    return TodaysTerms(terms, log_rates) if terms else None


def _from_levels(table: TariffTable, spec: Spec, ours: dict[str, Variable]) -> Iterator[Term]:
    """From a plain table, in which a factor is named as our variable is, or else as its column.

    A slope is left out, since the table does not say where it is 1.
    """
    declared = {labels.header_key(name): settings for name, settings in spec.variables.items()}
    for name, listed in table.factors.items():
        parts = name.split(":")
        rows = [label.split(":", len(parts) - 1) for label in listed if label != NEW_LEVEL]
        has_levels = rows != [[labels.MISSING]] and all(len(row) == len(parts) for row in rows)
        is_column = all(part in ours or "(" not in part for part in parts)  # unlike missing(x)
        if has_levels and is_column:
            variables = []
            for part, levels in zip(parts, zip(*rows, strict=True), strict=True):
                settings = ours[part].settings if part in ours else declared.get(part)
                variables.append(_variable(part, list(dict.fromkeys(levels)), settings, spec))
            shape = [len(variable.levels) for variable in variables]
            yield Term(tuple(variables), FIXED, np.indices(shape).reshape(len(shape), -1).T)


def _variable(
    name: str, levels: list[str], settings: tables.Variable | None, spec: Spec
) -> Variable:
    """As the spec declares it, but in the table's bands if its levels are written as ours are."""
    settings = settings or tables.Variable()
    groups = {x: members for x, members in (settings.merge or {}).items() if x in levels}
    changes: dict[str, object] = {**tables.AS_LEVELS, "merge": groups or None}
    edges = sorted(lower_edge(level) for level in levels if level != labels.MISSING)
    if edges[:1] == [-np.inf] and len(edges) > 1 and np.isfinite(edges[1:]).all():
        changes |= {"bands": tuple(edges[1:]), "labels": None}
    elif not settings.labels:
        changes |= {"bands": None}
    settings = settings.model_copy(update=changes)
    if settings.bands:
        levels = [*band_labels(settings), labels.MISSING]
    return Variable(name, settings, spec.data.case_sensitive, levels=tuple(levels))


def _log_rates(term: Term, table: TariffTable) -> Array:
    listed = dict(table.of(term.name) or {})
    logs = np.full(term.size + 1, listed.pop(labels.NEW_LEVEL, np.nan))
    places = term.find(listed)
    logs[places[places >= 0]] = np.array(list(listed.values()))[places >= 0]
    return logs
