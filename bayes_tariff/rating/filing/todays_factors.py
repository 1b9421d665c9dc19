"""The factors of today's tariff that the spec lacks, or bands otherwise.

Today's premium comes from every factor of today's tariff. So these are read from the portfolio
beside the spec's own variables, each by today's own levels.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayes_tariff.effects import FIXED
from bayes_tariff.io import labels
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import band_labels, lower_edge
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.variable_cells import read_as_fitted
from bayes_tariff.portfolio.tariff_table import BASE_RATE, TariffTable
from bayes_tariff.portfolio.variables import LIMIT_LOADING, Variable
from bayes_tariff.rating import storage
from bayes_tariff.spec import tables
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import all_terms, variable_of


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


def todays_terms(spec: Spec, peril: str, table: TariffTable) -> TodaysTerms | None:
    """`spec` is the peril's, and `table` is what its [current] names."""
    ours = {labels.header_key(term.name) for term in all_terms(spec)}
    path = Path(spec.current.file or "") if spec.current else None
    if path and path.is_dir() and (path / storage.FILE).is_file():
        saved = [x for x in storage.load_terms(path, peril) if table.of(x.name) is not None]
        unlike = {x.source for t in saved for x in t.variables if not _is_like_ours(x, spec)}
        terms = [
            term
            for term in saved
            if any(x.source in unlike for x in term.variables)
            or labels.header_key(":".join(x.missing_of or x.name for x in term.variables))
            not in ours
        ]
    else:
        others = table.factors.keys() - ours - set(map(labels.header_key, _NO_COLUMNS))
        terms = list(_from_levels(sorted(others), table, spec))
    log_rates = {term.name: _log_rates(term, table) for term in terms}
    return TodaysTerms(terms, log_rates) if terms else None


_NO_COLUMNS = BASE_RATE, LIMIT_LOADING


def _is_like_ours(variable: Variable, spec: Spec) -> bool:
    """Whether our own levels tell which of its levels a policy has."""
    if variable.missing_of or variable.source not in spec.variables.keys() | _sources(spec):
        return bool(variable.missing_of)
    ours, theirs = variable_of(spec, variable.source), variable.settings
    return (ours.bands, ours.merge) == (theirs.bands, theirs.merge)


def _sources(spec: Spec) -> set[str]:
    return {variable.source for variable in Variable.all_of(spec).values()}


def _from_levels(names: list[str], table: TariffTable, spec: Spec) -> Iterator[Term]:
    """From a plain table, in which a factor is named as its column is.

    A slope is left out, since the table does not say where it is 1.
    """
    for name in names:
        parts = name.split(":")
        rows = [x.split(":", len(parts) - 1) for x in table.factors[name] if x != labels.NEW_LEVEL]
        if rows != [[labels.MISSING]] and all(len(row) == len(parts) for row in rows):
            variables = [
                _variable(part, list(dict.fromkeys(levels)), spec)
                for part, levels in zip(parts, zip(*rows, strict=True), strict=True)
            ]
            shape = [len(variable.levels) for variable in variables]
            yield Term(tuple(variables), FIXED, np.indices(shape).reshape(len(shape), -1).T)


def _variable(name: str, levels: list[str], spec: Spec) -> Variable:
    """As the spec declares it; or else in bands, if its levels are written as we write those."""
    declared = {labels.header_key(x): settings for x, settings in spec.variables.items()}
    settings = declared.get(name, tables.Variable())
    edges = sorted(lower_edge(level) for level in levels if level != labels.MISSING)
    if edges[:1] == [-np.inf] and len(edges) > 1 and np.isfinite(edges[1:]).all():
        settings = settings.model_copy(update={"bands": tuple(edges[1:]), "labels": None})
    if settings.bands:
        levels = [*band_labels(settings), labels.MISSING]
    settings = settings.model_copy(update=tables.AS_LEVELS)
    return Variable(name, settings, spec.data.case_sensitive, levels=tuple(levels))


def _log_rates(term: Term, table: TariffTable) -> Array:
    listed = dict(table.of(term.name) or {})
    logs = np.full(term.size + 1, listed.pop(labels.NEW_LEVEL, np.nan))
    places = term.find(listed)
    logs[places[places >= 0]] = np.array(list(listed.values()))[places >= 0]
    return logs
