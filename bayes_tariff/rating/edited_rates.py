"""A rate table that was edited in a spreadsheet, and the overrides that its edits amount to."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.files import is_as_written
from bayes_tariff.io.opening import open_table
from bayes_tariff.io.table import Table
from bayes_tariff.io.workbooks import WORKBOOKS
from bayes_tariff.kinds import Kind
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, Note, nearest, plural, quoted
from bayes_tariff.portfolio.rows.findings import invalid, judge
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.passes import small_table
from bayes_tariff.portfolio.tariff_table import BASE_RATE, IN_THE_ROW
from bayes_tariff.rating.filing.filing import Filing
from bayes_tariff.rating.filing.override_levels import Placed, find_level, levels_of, places_in
from bayes_tariff.rating.rate_table import PER_UNIT
from bayes_tariff.spec.tables import Layout, Override, Tariff

SHEET = "Rates"
_COLUMNS = ["factor", "level", "rate"]
_KEPT = 1e-9  # a spreadsheet's CSV has at least ten digits of a number that has no format
_SHOWN = range(4, 9)  # decimals, to which it may have rounded a whole column
_MOST_ERRORS = 20


class Row(NamedTuple):
    """One of the file, set on a filing's table."""

    peril: str
    factor: str
    term: Term | None  # None for the base rate, the minimum and the fee
    levels: list[int]
    rate: float
    filed: float
    reason: str
    place: str


def read_rates(path: Path) -> pd.DataFrame:
    """Its columns as text and numbers, with each row's `place` in the file."""
    try:
        table = _opened(path)
    except InputError as error:
        advice = "No key can be set for this file. Save it as a workbook, or as CSV in UTF-8."
        raise InputError(
            *(replace(x, advice=advice) if x.section else x for x in error.notes)
        ) from None
    header = table.header
    in_file = header.find(
        [*_COLUMNS, *(x for x in ("peril", "indicated", "reason") if header.matches(x))]
    )
    numbers = [in_file[x] for x in ("rate", "indicated") if x in in_file]
    chunk = small_table(table, [], (Kind.HIDDEN_ROWS, Kind.PIVOT_TABLE))[0]
    rows = Inspection(header.primed(table.head, numbers), chunk)
    frame = pd.DataFrame(
        {
            x: rows.numbers(y) if y in numbers else np.asarray(rows.labels(y))
            for x, y in in_file.items()
        }
    )
    remedy = "A rate is a number above 0. To take a factor out, set its rates to 1."
    rates, is_charge = rows.number(in_file["rate"], remedy), (frame["level"] == PER_UNIT).to_numpy()
    rows.flag(
        invalid(in_file["rate"], "is not positive", remedy),
        (rates < 0) | ((rates == 0) & ~is_charge),
    )
    if errors := judge(rows.findings(), rows.header, drop=None)[0]:
        raise InputError(*errors)
    defaults = {"peril": labels.MISSING, "indicated": np.nan, "reason": labels.MISSING}
    frame = frame.assign(**{name: x for name, x in defaults.items() if name not in frame})
    frame["reason"] = frame["reason"].replace(labels.MISSING, f"Edited in {path.name}")
    frame["is_short"] = bool(header.matches(IN_THE_ROW))
    return frame.assign(place=[f"{path.name}, {header.unit} {x}" for x in chunk.lines])


def _opened(path: Path) -> Table:
    """A workbook of ours has several sheets with these columns. Any other has one."""
    if path.suffix.lower() in WORKBOOKS:
        try:
            return open_table(path, Layout(sheet=SHEET), "rates", _COLUMNS)
        except InputError:
            pass
    return open_table(path, Layout(), "rates", _COLUMNS)


def edits_of(file: pd.DataFrame, filing: Filing) -> list[Row]:
    """The rows that differ from the filing's table. They must stand for every one of its rates.

    If the spreadsheet has rounded the whole column as it was shown, that is no edit.
    """
    rows = _each_level_once(list(_rows(file, filing)))
    rate, filed = (np.array([getattr(row, name) for row in rows]) for name in ("rate", "filed"))
    differs = np.abs(rate - filed) > _KEPT * np.maximum(filed, 1)
    for decimals in (k for k in _SHOWN if np.allclose(rate, rate.round(k), 1e-14, 0)):
        is_rounded = differs & (np.abs(rate - filed) < 0.5001 * 10.0**-decimals)
        differs &= ~(is_rounded & (is_rounded.sum() >= max(3, differs.sum() / 2)))
        break
    return [row for row, is_edited in zip(rows, differs, strict=True) if is_edited]


def _each_level_once(rows: list[Row]) -> list[Row]:
    """A level with a row of its own is no part of its group's."""
    own: dict[tuple[str, str, int], Row] = {}
    for row in (row for row in rows if len(row.levels) == 1):
        if (first := own.setdefault((row.peril, row.factor, row.levels[0]), row)).rate != row.rate:
            raise InputError(
                f"{row.place}: it has another rate for the level of {first.place}. Keep one."
            )
    left = ([k for k in x.levels if own.get((x.peril, x.factor, k), x) is x] for x in rows)
    return [
        row._replace(levels=x) for row, x in zip(rows, left, strict=True) if x or not row.levels
    ]


def _rows(file: pd.DataFrame, filing: Filing) -> Iterator[Row]:
    table, errors = filing.rate_table, []
    perils = {labels.key(x.name): x for x in table.perils}
    short = {x.name: table.short_rows(x) for x in table.perils}
    terms: dict[tuple[str, str], Term | None] = {}
    for x in table.perils:
        terms |= {(x.name, BASE_RATE): None} | {(x.name, term.name): term for term in x.terms}
    names = {(peril, labels.header_key(name)): name for peril, name in terms}
    places = {key: places_in(term) for key, term in terms.items()}
    unseen = {key: set(of_term.values()) for key, of_term in places.items()}
    indicated = {name: x.indicated().by_term for name, x in filing.perils.items()}

    row: Any
    for row in file.itertuples():
        if row.level == PER_UNIT and row.factor in vars(table.charges):
            yield Row(
                "",
                row.factor,
                None,
                [],
                row.rate,
                getattr(table.charges, row.factor),
                "",
                row.place,
            )
            continue
        if not (peril := perils.get(labels.key(row.peril))):
            hint = nearest(row.peril, filter(None, filing.perils)) or "This fit has none."
            errors.append(f'{row.place}: there is no peril "{row.peril}". {hint}')
            continue
        name = row.factor if (peril.name, row.factor) in terms else None
        if not (name := name or names.get((peril.name, labels.header_key(row.factor)))):
            hint = nearest(row.factor, [BASE_RATE, *short[peril.name]])
            errors.append(f'{row.place}: there is no factor "{row.factor}". {hint}')
            continue
        key, levels, filed = (peril.name, name), [0], peril.rates.base
        if term := terms[key]:
            if term.factors:
                levels = short[peril.name][name].get(row.level) or [
                    find_level(term, row.level, places[key])
                ]
            if levels == [-1]:
                hint = nearest(row.level, short[peril.name][name])
                errors.append(f'{row.place}: "{name}" has no level "{row.level}". {hint}')
                continue
            filed, ours = (
                peril.rates.by_term[name][levels[0]],
                indicated[peril.name][name][levels[0]],
            )
            if len(levels) == 1 and abs(row.indicated - ours) > 0.0051 + 1e-9 * ours:
                errors.append(
                    f"{row.place}: the indicated rate is {row.indicated:.5g}, but this fit's is "
                    f'{ours:.5g}. Edit only the column "rate", in a table of this fit.'
                )
        unseen[key] -= set(levels)
        yield Row(peril.name, name, term, levels, row.rate, filed, row.reason, row.place)

    for (peril_name, name), levels_left in unseen.items() if not errors else ():
        if levels_left:
            lacking = quoted(np.take(levels_of(terms[peril_name, name]), sorted(levels_left)))
            what = f'"{name}" {lacking if lacking != quoted([""]) else ""}'.strip()
            errors.append(
                f"The edited table has no row for {what}{f' in {peril_name}' * bool(peril_name)}. "
                "Keep every row. To take a factor out, set its rates to 1."
            )
    errors += [
        f"The edited table has no row for {name}. To take it out, keep the row and set it to 0."
        for name, charge in vars(table.charges).items()
        if charge and file["is_short"].any() and name not in set(file["factor"])
    ]
    if errors:
        raise InputError(*errors[:_MOST_ERRORS], kind=Kind.FILE)


def with_edits(settings: Tariff, placed: Sequence[Placed], edits: Sequence[Row]) -> Tariff:
    """An edit takes the place of any earlier override of its levels, which are `placed`."""
    edited = {(row.peril, row.factor, level) for row in edits for level in row.levels}
    of_number: dict[int, list[tuple[Placed, list[int]]]] = {}
    for x in placed:
        left = [k for k in x.levels.tolist() if (x.peril, x.factor, k) not in edited]
        of_number.setdefault(x.number, []).append((x, left))
    overrides = []
    for number, parts in of_number.items():
        earlier = settings.overrides[number - 1]
        if all(len(left) == len(x.levels) for x, left in parts):
            overrides.append(earlier)
            continue
        kept = earlier.model_dump(include={"rate", "times", "reason"})
        overrides += [_override(x.peril, x.factor, x.term, left, kept) for x, left in parts if left]
    for row in (row for row in edits if row.levels):
        given = {"rate": float(f"{row.rate:.15g}"), "reason": row.reason}
        overrides.append(_override(row.peril, row.factor, row.term, row.levels, given))
    charges = {row.factor: row.rate or None for row in edits if not row.levels}
    return settings.model_copy(update=charges | {"overrides": tuple(overrides)})


def _override(
    peril: str, factor: str, term: Term | None, levels: list[int], given: dict[str, Any]
) -> Override:
    where: dict[str, Any] = {"factor": factor, "peril": peril or None}
    if term and term.factors:
        names = [term.labels[k] if k < term.size else labels.NEW_LEVEL for k in levels]
        is_run = len(term.factors) == 1 and term.factors[0].has_order and len(levels) > 1
        is_run = is_run and levels[-1] - levels[0] == len(levels) - 1
        is_run = is_run and names[-1] not in (labels.MISSING, labels.NEW_LEVEL)
        where |= {"from": names[0], "to": names[-1]} if is_run else {"levels": names}
    return Override(**where, **given)


@contextlib.contextmanager
def naming_rows(edits: Sequence[Row], overrides: int) -> Iterator[None]:
    """An error within says which row each of the last of so many overrides came from."""
    try:
        yield
    except InputError as error:
        rows = [row for row in edits if row.levels]
        places = [f"{k} is {row.place}" for k, row in enumerate(rows, overrides - len(rows) + 1)]
        advice = f"Of the overrides, {'; '.join(places[:_MOST_ERRORS])}." * bool(rows)
        raise InputError(*error.notes[:-1], replace(error.notes[-1], advice=advice)) from None


def on_edits(name: str, edits: Sequence[Row]) -> Note:
    if not edits:
        message = f'No rate in {name} differs from the table. Only its column "rate" is read.'
        return Note(Kind.SELECTION, message, warning=True)
    return Note(Kind.SELECTION, f"{name} gave {plural(len(edits), 'edited row')}.")


def check_unedited(filing: Filing, folder: Path) -> None:
    """Prices come from fit.zip, so an edit to the tables beside it would be lost on them."""
    for path in (folder / "rates.csv", folder / "tariff.xlsx"):
        if not path.is_file() or (is_known := is_as_written(path, "fit")):
            continue
        try:
            is_edited = bool(edits_of(read_rates(path), filing))
        except InputError:
            is_edited = is_known is not None  # one of an earlier release may be laid out otherwise
        if is_edited:
            raise InputError(
                f'"{path}" has been edited, and the saved fit lacks those rates.\nTo file them, '
                f'run bayes-tariff select "{folder}" --rates "{path}" --out FOLDER (rates= in '
                "Python). To go without them, name the folder's fit.zip.",
                kind=Kind.SAVED_FIT,
            )
