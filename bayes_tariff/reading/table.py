"""A table as every reader delivers it: a header, chunks of raw cells, and how to read those."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, nearest, plural, quoted, some
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import dates, labels, numbers
from bayes_tariff.spec import limits

CHUNK_ROWS = 500_000


@dataclass(frozen=True)
class Chunk:
    frame: pd.DataFrame
    lines: Array  # where the user finds each row

    def take(self, keep: Array) -> "Chunk":
        return self if keep.all() else Chunk(self.frame[keep], self.lines[keep])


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

    def __post_init__(self) -> None:
        if len(self.columns) > limits.COLUMNS:
            raise InputError(f"{self.name} has more columns than the limit of {limits.COLUMNS:,}.")
        if repeated := [name for name, count in Counter(self.columns).items() if count > 1]:
            raise InputError(f"{self.name}: the header repeats {quoted(repeated)}. Rename one.")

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

    def primed(
        self, head: pd.DataFrame, numeric: Iterable[str], days: Sequence[str] = ()
    ) -> "Header":
        """Settle decimal marks and the order of dates from the first rows."""
        texts = [c for c in numeric if not numbers.is_numeric(head[c])]
        shown = {c: numbers.marks_shown(head[c].unique())[0] for c in texts}
        marks = {mark for mark in shown.values() if mark}
        shared = marks.pop() if len(marks) == 1 else None
        order = self.date_order
        if days and not order:
            best, ambiguous = dates.order_shown(pd.concat([head[c] for c in days]).unique())
            order = best if ambiguous is None and best != dates.ORDERS[0] else None
        decimals = {c: mark for c in texts if (mark := shown[c] or shared)}
        return replace(self, decimals=decimals, date_order=order)

    def numbers(self, chunk: Chunk, column: str) -> Array:
        cells = chunk.frame[column]
        mark = self.decimal or self.decimals.get(column)
        if mark is None and not numbers.is_numeric(cells):
            mark, ambiguous = numbers.marks_shown(cells.unique())
            if not mark and ambiguous and ("," in ambiguous or not self.point_is_decimal):
                lines = chunk.lines[(cells == ambiguous).to_numpy(bool, na_value=False)]
                raise InputError(
                    f'{self.name}: in column "{column}", "{ambiguous}" on {self.where(lines)} '
                    "could be thousands or a fraction.\n"
                    f'Set decimal = "." or decimal = "," under [{self.section}].'
                )
        return numbers.to_numbers(cells, mark or ".")

    def days(self, chunk: Chunk, columns: Sequence[str]) -> list[Array]:
        order = self.date_order
        if order is None:
            cells = pd.concat([chunk.frame[c] for c in columns]).unique()
            order, ambiguous = dates.order_shown(cells)
            if ambiguous is not None:
                raise InputError(
                    f"{self.name}: in {quoted(columns)}, nothing shows which is the day in "
                    f'"{ambiguous}".\n'
                    f'Set date_order = "dmy", "mdy" or "ymd" under [{self.section}].'
                )
        return [dates.to_days(chunk.frame[c], order) for c in columns]

    def where(self, lines: Array) -> str:
        return f"{plural(len(lines), self.unit)} ({some(np.sort(lines)[:6].tolist())})"


@dataclass(frozen=True)
class Table:
    header: Header
    head: pd.DataFrame  # the first rows
    chunks: Callable[[], Iterator[Chunk]]
    notes: tuple[Note, ...] = ()
    # Where the rows come in parts that workers can fetch: each is a call that gives a DataFrame.
    partitions: Sequence[object] = ()

    def whole(self) -> Chunk:
        chunks = list(self.chunks())
        if not chunks:
            raise no_rows(self.header)
        frame = pd.concat([chunk.frame for chunk in chunks], ignore_index=True)
        return Chunk(frame, np.concatenate([chunk.lines for chunk in chunks]))


def no_rows(header: Header) -> InputError:
    return InputError(f"{header.name} has no rows. Export the table again, with its data.")


def column_names(cells: Iterable[object]) -> tuple[str, ...]:
    spelled = map(labels.spell, cells)
    return tuple(f"(column {i})" if n == labels.MISSING else n for i, n in enumerate(spelled, 1))
