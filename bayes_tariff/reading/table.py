"""A table as every reader delivers it: a header, chunks of raw cells, and how to read those."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_tariff.notes import InputError, Note, nearest, plural, quoted, some
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import cells, dates, labels, numbers
from bayes_tariff.spec import limits
from bayes_tariff.spec.tables import Source

CHUNK_ROWS = 500_000
LINES_KEPT = 6  # for a message, which shows five and says whether there are more


@dataclass(frozen=True)
class Chunk:
    frame: pd.DataFrame
    lines: Array  # where the user finds each row

    def take(self, keep: Array) -> "Chunk":
        return self if keep.all() else Chunk(self.frame[keep], self.lines[keep])

    @cached_property
    def blanks(self) -> dict[str, Array]:
        return {name: cells.blank(column) for name, column in self.frame.items()}

    @cached_property
    def empty(self) -> Array:
        """The rows with no cell. In a table of one column, that is a missing level instead."""
        if len(self.frame.columns) < 2 or not cells.blank(self.frame.iloc[:, 0]).any():
            return np.zeros(len(self.lines), bool)  # as a rule, so no other column need be read
        return np.all(list(self.blanks.values()), axis=0)


Chunks = Callable[[], Iterator[Chunk]]  # each call reads the table from its top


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
    encoding: str = "utf-8"  # of cells that hold bytes
    given: tuple[object, ...] = ()  # the columns, as the source spells them
    # By column: the number behind each text that has its zeros from a format or a folder's name.
    padded: dict[str, dict[str, int]] = field(default_factory=dict)
    partial: Collection[str] = ()  # the columns that some files of a folder lack

    @classmethod
    def of(
        cls,
        name: str,
        names: Collection[object],
        source: Source,
        section: str,
        unit: str = "row",
        point_is_decimal: bool = True,
    ) -> "Header":
        check_width(len(names), name)
        columns = column_names(names)
        if repeated := [column for column, count in Counter(columns).items() if count > 1]:
            raise InputError(f"{name}: the header repeats {quoted(repeated)}. Rename one.")
        return cls(
            name,
            columns,
            section,
            unit,
            source.decimal,
            point_is_decimal,
            date_order=getattr(source, "date_order", None),
            encoding=source.encoding or "utf-8",
            given=tuple(names),
        )

    def matches(self, wanted: str) -> list[str]:
        if wanted in self.columns:
            return [wanted]
        return [c for c in self.columns if labels.header_key(c) == labels.header_key(wanted)]

    def find(self, wanted: Iterable[str]) -> dict[str, str]:
        """The table's own name for each wanted column, whatever its case and spaces."""
        found = {name: self.matches(name) for name in wanted}
        problems = [
            f'{self.name}: "{name}" could mean {quoted(columns)}. Spell it exactly as one of them.'
            if columns
            else f'{self.name} has no column "{name}". {nearest(name, self.columns)}'
            for name, columns in found.items()
            if len(columns) != 1
        ]
        if problems:
            raise InputError(*problems)
        return {name: columns[0] for name, columns in found.items()}

    def cells(self, frame: pd.DataFrame, column: str) -> pd.Series:
        """A column, in one of the few types that the readers of cells know."""
        try:
            return cells.plain(frame[column], self.encoding)
        except UnicodeError as error:
            raise InputError(
                f'{self.name}: column "{column}" holds bytes that cannot be decoded ({error}).\n'
                f'Set encoding under [{self.section}], as in encoding = "cp1252".'
            ) from None
        except TypeError:
            raise InputError(
                f'{self.name}: column "{column}" holds lists or records. Give each row one value.'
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
            best, ambiguous = dates.order_shown(self.cells(head, c) for c in days)
            order = best if ambiguous is None and best != dates.ORDERS[0] else None
        decimals = {c: mark for c in texts if (mark := shown[c] or shared)}
        return replace(self, decimals=decimals, date_order=order)

    def numbers(self, chunk: Chunk, column: str) -> Array:
        own = self.cells(chunk.frame, column)
        if behind := self.padded.get(column):
            own = own.astype(object).map(lambda cell: behind.get(cell, cell))
        mark = self.decimal or self.decimals.get(column)
        if mark is None and not numbers.is_numeric(own):
            mark, ambiguous = numbers.marks_shown(own.unique())
            if not mark and ambiguous and ("," in ambiguous or not self.point_is_decimal):
                lines = chunk.lines[(own == ambiguous).to_numpy(bool, na_value=False)]
                raise InputError(
                    f'{self.name}: in column "{column}", "{ambiguous}" on {self.where(lines)} '
                    "could be thousands or a fraction.\n"
                    f'Set decimal = "." or decimal = "," under [{self.section}].'
                )
        return numbers.to_numbers(own, mark or ".")

    def days(self, chunk: Chunk, columns: Sequence[str]) -> list[Array]:
        order, own = self.date_order, [self.cells(chunk.frame, c) for c in columns]
        if order is None:
            order, ambiguous = dates.order_shown(own)
            if ambiguous is not None:
                raise InputError(
                    f"{self.name}: in {quoted(columns)}, nothing shows which is the day in "
                    f'"{ambiguous}".\n'
                    f'Set date_order = "dmy", "mdy" or "ymd" under [{self.section}].'
                )
        return [dates.to_days(column, order) for column in own]

    def where(self, lines: Array, count: int | None = None) -> str:
        """`count` is the number of rows, if `lines` has only the first."""
        first = np.sort(lines)[:LINES_KEPT].tolist()
        return f"{plural(count or len(lines), self.unit)} ({some(first)})"


@dataclass(frozen=True)
class Table:
    header: Header
    head: pd.DataFrame  # the first rows
    chunks: Chunks
    notes: tuple[Note, ...] = ()
    # Where the rows come in parts that workers can fetch: each is a call that gives a DataFrame.
    partitions: Sequence[object] = ()
    types: tuple[pa.DataType, ...] = ()  # of the columns, where the source declares them


def check_width(columns: int, name: str) -> None:
    if columns > limits.COLUMNS:
        raise InputError(
            f"{name} has more columns than the limit of {limits.COLUMNS:,}. Export only those "
            "that the tariff needs."
        )


def no_rows(header: Header) -> InputError:
    return InputError(f"{header.name} has no rows. Export the table again, with its data.")


def flat_names(columns: Iterable[Iterable[object]]) -> list[object]:
    """Of names in several parts: ("cost", "sum") is cost, but cost_sum beside ("cost", "mean")."""
    parts = [[x for x in map(labels.spell, own) if x != labels.MISSING] for own in columns]
    firsts = [own[:1] for own in parts]
    return ["_".join(own if firsts.count(own[:1]) > 1 else own[:1]) for own in parts]


def column_names(cells: Iterable[object]) -> tuple[str, ...]:
    spelled = map(labels.spell, cells)
    return tuple(f"(column {i})" if n == labels.MISSING else n for i, n in enumerate(spelled, 1))


def text_chunks(table: pa.Table, lines: Array) -> Iterator[Chunk]:
    """One chunk of the lines that have a cell, or none if no line has."""
    chunk = Chunk(table.to_pandas(types_mapper=pd.ArrowDtype), lines)
    if not (empty := np.all(list(chunk.blanks.values()), axis=0)).all():
        yield chunk.take(~empty)
