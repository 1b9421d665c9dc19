"""A table as every reader delivers it: a header, chunks of raw cells, and how to read those."""

import datetime
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_tariff.io import cells, dates, labels, numbers
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, nearest, plural, quoted, some
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec import limits
from bayes_tariff.spec.tables import Layout

CHUNK_ROWS = 500_000
_HEAD_ROWS, _HEAD_CELLS = 20_000, 500_000
LINES_KEPT = 6  # for a message, which shows five and says whether there are more


@dataclass(frozen=True)
class Chunk:
    frame: pd.DataFrame
    lines: Array  # where the user finds each row

    @classmethod
    def of_text(cls, table: pa.Table, lines: Array) -> Iterator["Chunk"]:
        """One chunk of the lines that have a cell, or none if no line has."""
        chunk = cls(table.to_pandas(types_mapper=pd.ArrowDtype), lines)
        if not (empty := chunk.empty if len(table.columns) > 1 else chunk.unfilled).all():
            yield chunk.take(~empty)

    @classmethod
    def joined(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        frame = pd.concat([chunk.frame for chunk in chunks], ignore_index=True)
        return cls(frame, np.concatenate([chunk.lines for chunk in chunks]))

    def take(self, keep: Array) -> "Chunk":
        return self if keep.all() else Chunk(self.frame[keep], self.lines[keep])

    @cached_property
    def blanks(self) -> dict[str, Array]:
        return {name: cells.blank(column) for name, column in self.frame.items()}

    @cached_property
    def unfilled(self) -> Array:
        return np.all(list(self.blanks.values()), axis=0)

    @cached_property
    def empty(self) -> Array:
        """The rows with no cell. In a table of one column, that is a missing level instead."""
        if len(self.frame.columns) < 2 or not cells.blank(self.frame.iloc[:, 0]).any():
            return np.zeros(len(self.lines), bool)  # as is usual, so no other column need be read
        return self.unfilled


@dataclass(frozen=True)
class Header:
    """What is known of a table without its rows. It is small, and travels to workers."""

    name: str
    columns: tuple[str, ...]
    section: str = "data"  # the table of the spec that holds its settings
    unit: str = "row"
    decimal: str | None = None  # as the spec gives it
    point_is_decimal: bool = True  # whether 1.234 can only be a fraction in this format
    decimals: dict[str, str] = field(default_factory=dict)  # as the first rows show it
    date_order: str | None = None
    date_origin: datetime.date | None = None
    encoding: str = "utf-8"  # of cells that hold bytes
    given: tuple[object, ...] = ()  # the columns, as the source spells them
    # By column: the number behind each text that has its zeros from a format or a folder's name.
    padded: dict[str, dict[str, int]] = field(default_factory=dict)
    no_amounts: dict[str, str] = field(default_factory=dict)  # why a column cannot be summed
    partial: Collection[str] = ()  # the columns that some files of a folder lack

    @classmethod
    def of(
        cls,
        name: str,
        names: Collection[object],
        source: Layout,
        section: str,
        unit: str = "row",
        point_is_decimal: bool = True,
    ) -> "Header":
        check_width(len(names), name)
        columns = column_names(names)
        if repeated := [column for column, count in Counter(columns).items() if count > 1]:
            problem = f"{name}: the header repeats {quoted(repeated)}. Rename one."
            raise InputError(problem, kind=Kind.COLUMN)
        return cls(
            name,
            columns,
            section,
            unit,
            source.decimal,
            point_is_decimal,
            date_order=getattr(source, "date_order", None),
            date_origin=getattr(source, "date_origin", None),
            encoding=source.encoding or "utf-8",
            given=tuple(names),
        )

    def matches(self, wanted: str) -> list[str]:
        if wanted in self.columns:
            return [wanted]
        return list(self._by_key.get(labels.header_key(wanted), ()))

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        by_key: dict[str, list[str]] = {}
        for column in self.columns:
            by_key.setdefault(labels.header_key(column), []).append(column)
        return by_key

    def find(self, wanted: Iterable[str]) -> dict[str, str]:
        """The table's own name for each wanted column, whatever its case and spaces."""
        matches = {name: self.matches(name) for name in wanted}
        problems = [
            f'{self.name}: "{name}" could mean {quoted(columns)}. Spell it exactly as one of them.'
            if columns
            else f'{self.name} has no column "{name}". {nearest(name, self.columns)}'
            for name, columns in matches.items()
            if len(columns) != 1
        ]
        if problems and len(self.columns) == 1 and self.unit == "line":
            problems[0] += (
                f" If its lines have several cells, set separator under [{self.section}]."
            )
        if problems:
            raise InputError(*problems, kind=Kind.COLUMN)
        return {name: columns[0] for name, columns in matches.items()}

    def cells(self, frame: pd.DataFrame, column: str) -> pd.Series:
        """A column, in one of the few types that the readers of cells know."""
        try:
            return cells.plain(frame[column], self.encoding)
        except UnicodeError as error:
            cause = f'column "{column}" holds bytes that cannot be decoded ({error})'
            raise self.asking(Kind.ENCODING, cause, 'Set encoding, such as "cp1252",') from None
        except TypeError:
            raise InputError(
                f'{self.name}: column "{column}" holds lists or records. Give each row one value.',
                kind=Kind.COLUMN,
            ) from None

    def primed(
        self, head: pd.DataFrame, numeric: Iterable[str], days: Sequence[str] = ()
    ) -> "Header":
        """Settle decimal marks and the order of dates from the first rows."""
        columns = {c: self.cells(head, c) for c in numeric}
        texts = {c: x for c, x in columns.items() if not numbers.is_numeric(x)}
        shown = {c: numbers.marks_shown(x.unique())[0] for c, x in texts.items()}
        marks = {mark for mark in shown.values() if mark}
        shared = marks.pop() if len(marks) == 1 else None
        order = self.date_order
        if days and not order:
            best, ambiguous = dates.order_shown(date_cells := [self.cells(head, c) for c in days])
            order = best if ambiguous is None and dates.needs_order(date_cells) else None
        decimals = {c: mark for c in texts if (mark := shown[c] or shared)}
        return replace(self, decimals=decimals, date_order=order)

    def numbers(self, chunk: Chunk, column: str) -> Array:
        values = self.cells(chunk.frame, column)
        if behind := self.padded.get(column):
            values = values.astype(object).map(lambda cell: behind.get(cell, cell))
        mark = self.decimal or self.decimals.get(column)
        if mark is None and not numbers.is_numeric(values):
            mark, ambiguous = numbers.marks_shown(values.unique())
            if not mark and ambiguous and ("," in ambiguous or not self.point_is_decimal):
                lines = chunk.lines[(values == ambiguous).to_numpy(bool, na_value=False)]
                cause = f'in column "{column}", "{ambiguous}" on {self.where(lines)} could be '
                remedy = 'Set decimal = "." or decimal = ","'
                raise self.asking(Kind.COLUMN, f"{cause}thousands or a fraction", remedy)
        try:
            return numbers.to_numbers(values, mark or ".")
        except numbers.MixedCurrencies as error:
            cause = f'column "{column}" has amounts in {" and ".join(error.currencies)}'
            remedy = "Convert them to one currency."
            raise InputError(Note(Kind.COLUMN, cause, source=self.name, remedy=remedy)) from None

    def days(self, chunk: Chunk, columns: Sequence[str]) -> list[Array]:
        order, date_cells = self.date_order, [self.cells(chunk.frame, c) for c in columns]
        if order is None:
            order, ambiguous = dates.order_shown(date_cells)
            if ambiguous is not None:
                cause = f'in {quoted(columns)}, nothing shows which is the day in "{ambiguous}"'
                raise self.asking(Kind.COLUMN, cause, 'Set date_order = "dmy", "mdy" or "ymd"')
        if mixed := dates.mixed_formats(date_cells, order):
            raise InputError(
                f"{self.name}: the dates of {quoted(columns)} have no one order, as {mixed}.\n"
                "Export them again from their source, as in 2026-01-31.",
                kind=Kind.COLUMN,
            )
        if not self.date_origin and dates.count_from_a_later_origin(date_cells):
            cause = (
                f"the dates of {quoted(columns)} are counts of days, which would lie before 1990 "
                "if they were Excel's. SAS and Stata count from 1960-01-01, R from 1970-01-01 and "
                "Excel from 1899-12-30"
            )
            raise self.asking(Kind.COLUMN, cause, "Set date_origin to the right one")
        return [dates.to_days(column, order, self.date_origin) for column in date_cells]

    @property
    def head_rows(self) -> int:
        return min(_HEAD_ROWS, _HEAD_CELLS // max(len(self.columns), 1))

    def where(self, lines: Array) -> str:
        return f"{plural(len(lines), self.unit)} ({some(self.place(lines)['lines'])})"

    def place(self, lines: Array) -> dict[str, Any]:
        """The fields of a note on these rows."""
        first = tuple(np.sort(lines)[:LINES_KEPT].tolist())
        return {"source": self.name, "lines": first, "rows": len(lines), "unit": self.unit}

    def asking(self, kind: Kind, cause: str, remedy: str) -> InputError:
        """An error whose remedy is a key of the table that names this file."""
        remedy = f"{remedy} under [{self.section}]."
        return InputError(Note(kind, cause, source=self.name, remedy=remedy, section=self.section))


Read = Callable[[Sequence[str]], Iterator[Chunk]]  # gives these columns, from the table's top


@dataclass(frozen=True)
class Table:
    header: Header
    head: pd.DataFrame  # the first rows, with all the columns
    read: Read
    columns: Sequence[str]  # those that its chunks have
    notes: tuple[Note, ...] = ()
    # Where the rows come in parts that workers can fetch: each is a delayed DataFrame, or a call
    # that gives some columns as one.
    partitions: Sequence[object] = ()
    types: tuple[pa.DataType, ...] = ()  # of the columns, where the source declares them

    @classmethod
    def of(cls, header: Header, read: Read, **fields: Any) -> "Table":
        for chunk in read(header.columns) if header.columns else ():
            if len(head := chunk.take(~chunk.empty).frame.iloc[: header.head_rows]):
                return cls(header, head, read, header.columns, **fields)
        raise no_rows(header)

    def others(self, used: Collection[str]) -> list[str]:
        """The columns that a guess may look at: not `used`, and holding no bytes or lists."""
        named = set(map(labels.header_key, used))
        others = (x for x in self.header.columns if labels.header_key(x) not in named)
        return [x for x in others if x not in self._opaque]

    @cached_property
    def _opaque(self) -> set[str]:
        firsts = ((x, column.dropna().iloc[:1].tolist()) for x, column in self.head.items())
        kinds = bytes | list | dict | np.ndarray
        return {name for name, first in firsts if first and isinstance(first[0], kinds)}

    def chunks(self) -> Iterator[Chunk]:
        return self.read(self.columns)

    def rows_at(self, lines: Array) -> Chunk:
        """A second look at some rows."""
        chunks = [x.take(np.isin(x.lines, lines)) for x in self.chunks()]
        return Chunk.joined([x for x in chunks if len(x.lines)] or chunks[:1])


def numbered(frames: Iterable[pd.DataFrame]) -> Iterator[Chunk]:
    rows = 0
    for frame in frames:
        if len(frame):
            yield Chunk(frame, rows + 1 + np.arange(len(frame)))
        rows += len(frame)


def check_width(columns: int, name: str) -> None:
    if columns > limits.COLUMNS:
        raise InputError(
            f"{name} has more columns than the limit of {limits.COLUMNS:,}. Export only those "
            "that the tariff needs.",
            kind=Kind.LIMIT,
        )


def no_rows(header: Header) -> InputError:
    problem = f"{header.name} has no rows. Export the table again, with its data."
    return InputError(problem, kind=Kind.FILE)


def flat_names(columns: Iterable[Iterable[object]]) -> list[object]:
    """Of names in several parts: ("cost", "sum") is cost, but cost_sum beside ("cost", "mean")."""
    parts = [[x for x in map(labels.spell, name) if x != labels.MISSING] for name in columns]
    firsts = [name[:1] for name in parts]
    return ["_".join(name if firsts.count(name[:1]) > 1 else name[:1]) for name in parts]


def column_names(cells: Iterable[object]) -> tuple[str, ...]:
    spelled = map(labels.spell, cells)
    return tuple(f"(column {i})" if n == labels.MISSING else n for i, n in enumerate(spelled, 1))
