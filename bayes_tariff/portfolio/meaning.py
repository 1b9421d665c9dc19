"""Doubts on a spec that says what nobody means, or that has a part which is not used."""

import difflib
import re
from collections.abc import Collection, Iterator
from datetime import date
from itertools import product
from typing import Any

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount, doubt, nearest, settled
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.reading import dates, labels, numbers
from bayes_tariff.reading.cells import blank
from bayes_tariff.reading.table import Table
from bayes_tariff.rules.names import meanings
from bayes_tariff.spec.models import perils_of, weights_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import column_key, listed
from bayes_tariff.spec.terms import source_of, variables_of

_FULL_TERMS = {"days": (330, 366), "months": (12, 12), "weeks": (52, 53), "per cent": (100, 100)}
_PLAINLY, _ENDS = ("expo", "earned", "duration"), ("start", "end")
_YEARS = r"e[cv]?y|.*yrs|weight|earned|fraction"


def _first_numbers(table: Table, column: str) -> Array:
    cells = table.head[column]
    cells = cells if numbers.is_numeric(cells) else cells.astype(str)
    return numbers.to_numbers(cells, numbers.marks_shown(cells.iloc[:300])[0] or ".")


def on_unnamed_exposure(spec: Spec, table: Table, used: Collection[str]) -> Iterator[Note]:
    """The file says for how long each row was on risk, and the spec does not take it from there."""
    if spec.data.start or "exposure" not in weights_of(spec):
        return
    others = {x: meanings(x) for x in table.header.columns if x not in used}
    named = table.header.matches(spec.data.exposure) if spec.data.exposure else []
    given = _first_numbers(table, *named) if named else np.ones(len(table.head))
    found = [] if named else list(_likely_exposures(table, others))
    for start, end in product(*([x for x in others if word in others[x]] for word in _ENDS)):
        cells = [table.head[x].astype(str) for x in (start, end)]
        first, last = (dates.to_days(own, dates.order_shown(cells)[0]) for own in cells)
        years = (
            np.clip(today := date.today().toordinal(), first, last) - first
        ) / numbers.DAYS_IN_YEAR
        if named:  # it is in doubt only where it is more than can have been earned
            years = np.where(last > today, np.minimum(years, given), given)
        if (last >= first).mean() > 0.5 and not (last < first).any():
            found.append((f'"{start}" and "{end}" look like the dates of cover', years))
    remedy = "Name the time on risk in data.exposure, or in data.start and data.end with as_of."
    for cause, years in found[:1]:
        if gap := np.nansum(np.abs(years - given)):
            yield doubt(Kind.EXPOSURE_NOT_NAMED, cause, remedy, gap / np.nansum(given))


def _likely_exposures(table: Table, said: dict[str, frozenset[str]]) -> Iterator[tuple[str, Array]]:
    """Unless its name is plainly that, it must run up to a year in the unit that its name has."""
    for name, words in said.items():
        if words & {"exposure", "days", "months"} or re.fullmatch(_YEARS, column_key(name)):
            most = np.fmax.reduce(x := _first_numbers(table, name))
            is_term = any(a <= most <= b for unit, (a, b) in _FULL_TERMS.items() if unit in words)
            if is_term or most <= 1.1 or (most > 0 and column_key(name).startswith(_PLAINLY)):
                yield f'"{name}" looks like the exposure', x


def on_unused_columns(cost: str | None, table: Table, used: Collection[str]) -> Iterator[Note]:
    """Those that would change what the cost means, by the first rows."""
    costs, used = table.header.matches(cost or ""), set(map(labels.header_key, used))
    for name in (x for x in table.header.columns if costs and labels.header_key(x) not in used):
        fields: dict[str, Any] = {"source": table.header.name, "column": name}
        if "reserve" in meanings(name) and meanings(costs[0]) & {"paid", "incurred"} == {"paid"}:
            left, paid = (np.nansum(_first_numbers(table, x)) for x in (name, costs[0]))
            cause, remedy = f'"{name}" is not in the cost, "{cost}"', "Give a column with both."
            yield doubt(Kind.UNUSED_COLUMN, cause, remedy, left / (paid or 1), **fields)
        cells = table.head[name]
        if "currency" in meanings(name) and cells[~blank(cells)].nunique() > 1:
            cause, remedy = f'"{name}" has several currencies', "Convert the amounts to one."
            yield doubt(Kind.UNUSED_COLUMN, cause, remedy, **fields)


def on_unused(spec: Spec, table: Table, kept: Collection[tuple[str, str]]) -> Iterator[Note]:
    """`kept` has each column and value of `only` that some row has."""
    for name, value in ((x, value) for x, own in spec.data.only.items() for value in own):
        near = (abs(labels.value_of(x) - labels.value_of(value)) for of, x in kept if of == name)
        if (name, value) not in kept and not any(gap <= 3 for gap in near):  # as next year is
            cause = f'data.only.{name} lists "{value}", which no row has'
            yield doubt(Kind.UNUSED, cause, "Correct its spelling, or take it out.")
    rated = {source_of(spec, name) for name in variables_of(spec)}
    undeclared = {column_key(name) for name in rated - spec.variables.keys()}
    for name, own in spec.variables.items():
        is_column = own.column or table.header.matches(name)
        meant = difflib.get_close_matches(
            column_key(name), undeclared, cutoff=1 if is_column else 0.6
        )
        if name not in rated and meant:
            yield doubt(Kind.UNUSED, f"variables.{name} is in no formula", nearest(name, rated))
    columns = {column_key(x.column or name) for name, x in variables_of(spec).items()}
    for key in listed(spec.data.policy)[:1]:
        if column_key(key) in columns:
            remedy = "The results would hold every key. Rate on a code that stands for it."
            yield doubt(Kind.KEY_AS_LEVEL, f'the policy key, "{key}", is in a formula', remedy)
    perils = perils_of(spec).values()
    has_limits = any(own.data.limit for own in perils) or (spec.claims and spec.claims.limit)
    if has_limits and not any(own.large_losses and own.large_losses.tail for own in perils):
        remedy = 'They serve only tail = "pareto" under [large_losses]. Set that, or remove limit.'
        yield doubt(Kind.UNUSED, "The limits are not used", remedy)


def on_units(spec: Spec, book: Book) -> list[Note]:
    """Shares that are written as percentages, and yearly amounts beside exposure in days."""
    tariff, data, notes = spec.tariff, spec.data, []
    shares = {f"loadings.{name}": (share, 1) for name, share in tariff.loadings.items()}
    shares |= {key: (getattr(tariff, key) or 0, 2) for key in ("target_loss_ratio", "max_change")}
    for key, (share, most) in shares.items():
        if share > most or (key == "target_loss_ratio" and 0 < share < 0.05):
            cause = f"tariff.{key} is {share:g}, which means {100 * share:g}%"
            remedy = "Write 0.65 for a target of 65%, and 0.2 for a loading of 20%."
            notes.append(doubt(Kind.UNIT_SLIP, cause, remedy))
    whole, perils = book.whole, perils_of(spec).values()
    yearly = [f"tariff.{key}" for key in ("fee", "min_premium") if getattr(tariff, key)]
    yearly += ["annual_premium"] * any(own.data.annual_premium for own in (spec, *perils))
    single = whole.measures["exposure"][whole.count == 1]  # a merged record's is only a mean
    if not (data.exposure and len(single)) or whole.measures["claims"].mean() >= 3:
        return settled(notes, data.accept)
    full, remedy = np.quantile(single, 0.97), "Give the exposure in years, or set exposure_unit."
    units = [
        x for x, (a, b) in _FULL_TERMS.items() if a <= round(full) <= b and single.max() < 3 * b
    ]
    if units and yearly and not data.exposure_unit:
        cause = (
            f'"{data.exposure}" runs up to {amount(full)}, as if in {units[0]}, and '
            f"{' and '.join(yearly)} would be for one unit of it"
        )
        notes.append(doubt(Kind.UNIT_SLIP, cause, remedy, source=whole.header.name))
    if (full < 0.003 and np.ptp(single) > 0) or (data.exposure_unit and 27 < full < 31):
        cause = f'in years, "{data.exposure}" runs up to {amount(full)}, so its unit seems wrong'
        remedy = "Check exposure_unit. A length of time that was divided by 365 keeps its unit."
        notes.append(doubt(Kind.UNIT_SLIP, cause, remedy, source=whole.header.name))
    return settled(notes, data.accept)
