"""Opening the tariff that [current] names: a table, or the folder of a saved fit.

A factor that the spec has with the same labels is read at our levels. Any other is read from the
portfolio beside the spec's variables, by today's own levels: one that the spec lacks or merges, and
any that is a number, since our bands, knots or origin may differ. So this comes before reading.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bayes_tariff.effects import FIXED
from bayes_tariff.io import labels
from bayes_tariff.io.labels import NEW_LEVEL
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, Note, gathering
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import band_labels, lower_edge
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.variable_cells import read_as_fitted
from bayes_tariff.portfolio.tariff_table import BASE_RATE, TariffTable, read_tariff_table
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.rating import storage
from bayes_tariff.rating.filing.filing import Filing, Outline, TodaysRates
from bayes_tariff.rating.rate_table import Charges
from bayes_tariff.spec import tables
from bayes_tariff.spec.key_ratios import PURE_PREMIUM
from bayes_tariff.spec.models import has_premium, priced_of, priced_perils, todays_table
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


@dataclass(frozen=True)
class TodaysTariff(TodaysRates):
    own_terms: TodaysTerms | None  # to be read by their own levels


def open_todays_tariffs(
    spec: Spec, copies: Mapping[str, TodaysRates] | None = None
) -> dict[str, TodaysTariff]:
    """For each peril that has a [current], or else from its copy. Perils may share one table."""
    tariffs, errors = {}, list[Note]()
    for peril, alone in priced_perils(spec).items():
        with gathering(errors, peril):
            if todays_table(alone):
                is_shared = len(spec.perils) > 1 and alone.current is spec.current
                x = (copies or {}).get(peril) or _opened(alone, peril, is_shared)
                is_needed = x.log_base_rate is not None or not has_premium(alone)
                own_terms = _own_terms(alone, x.table, x.saved) if is_needed else None
                tariffs[peril] = TodaysTariff(
                    x.table, x.log_base_rate, x.charges, x.saved, own_terms
                )
    if errors:
        raise InputError(*errors)
    return tariffs


def copies_of_lost_files(filing: Filing, spec: Spec) -> dict[str, TodaysRates]:
    """For the perils whose [current] names the file that the filing read, and which is gone."""
    copies, earlier = {}, priced_perils(filing.spec)
    for peril, alone in priced_perils(spec).items():
        then, now = todays_table(earlier[peril]), todays_table(alone)
        if then and now and (copy := filing.perils[peril].today):
            first, second = (Path(x.file or "").resolve() for x in (then, now))
            if first == second and not first.exists():
                copies[peril] = copy
    return copies


def terms_to_read(tariffs: Mapping[str, TodaysTariff]) -> dict[str, TodaysTerms]:
    return {peril: x.own_terms for peril, x in tariffs.items() if x.own_terms}


def _opened(spec: Spec, peril: str, is_shared: bool) -> TodaysRates:
    """`spec` is the peril's.

    The table of a two-part fit is of the pure premium. Where we price one part alone, its indicated
    relativities of that part compare, less any controls, which were never charged for.
    """
    assert spec.current
    priced, folder = priced_of(spec), Path(spec.current.file or "")
    table = read_tariff_table(spec.current, "current", priced, peril, spec.data.accept)
    if is_shared and not table.by_peril:
        raise InputError(
            f'{table.name} has no column "peril". Add it, or give each peril its own current.'
        )
    base, charges, saved = table.of(BASE_RATE), Charges(), None
    if folder.is_dir():
        saved = storage.load_outline(folder, peril) if (folder / storage.FILE).is_file() else None
        rates = tables.Source(file=str(folder / "rates.csv"))
        filed = read_tariff_table(rates, "current", priced, peril)
        if priced != PURE_PREMIUM and labels.key(PURE_PREMIUM) in table.models:
            charged = {x: levels for x, levels in table.factors.items() if x in filed.factors}
            table, base = replace(table, factors=charged), None
        else:
            table, base = filed, filed.of(BASE_RATE)
            charges = Charges.of(saved.spec.tariff) if saved else _exported_charges(folder)
    return TodaysRates(table, None if base is None else sum(base.values()), charges, saved)


def _exported_charges(folder: Path) -> Charges:
    if not (path := folder / "rates.json").is_file():
        return Charges()
    try:
        plan = json.loads(path.read_text("utf-8"))
        return Charges(float(plan["min_premium"]), float(plan["fee"]))
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f'current: "{path}" is damaged, so its minimum premium and fee are not known. '
            "Restore it, or name the folder's rates.csv to go without them."
        ) from None


def _own_terms(spec: Spec, table: TariffTable, saved: Outline | None) -> TodaysTerms | None:
    ours = {labels.header_key(name): x for name, x in Variable.all_of(spec).items()}
    our_terms = {labels.header_key(term.name) for term in all_terms(spec)}
    if saved:
        terms = [x for x in saved.terms if table.of(x.name) is not None]
    else:
        terms = list(_from_levels(table, spec, ours))

    def is_as_ours(variable: Variable) -> bool:
        other = ours.get(labels.header_key(variable.name))
        if other is None or any(x.holds_numbers or x.is_scale for x in (variable, other)):
            return False
        return other.settings.merge == variable.settings.merge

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
