"""What each column holds, from all the rows, or from a random sample of a very long file."""

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_tariff.io import dates, labels, numbers
from bayes_tariff.io.layout import ordinary_rows
from bayes_tariff.io.table import Header, Table
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.records import lots
from bayes_tariff.portfolio.rows import keys
from bayes_tariff.portfolio.rows.names import meanings
from bayes_tariff.portfolio.rows.totals import or_zero

MOST_ROWS, _MOST_CELLS = 1_000_000, 30_000_000

_TRIED = 300  # cells, by which to tell what kind a column is
_MOSTLY = 0.9


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    texts: keys.Keys  # its distinct cells, as they are spelled
    codes: Array  # each row's place among them
    empty: Array
    x: Array | None  # if it holds numbers
    days: Array | None  # if it holds dates

    def says(self, *wanted: str) -> bool:
        """Whether its name has any of these meanings."""
        return not self._meanings.isdisjoint(wanted)

    @cached_property
    def _meanings(self) -> frozenset[str]:
        return meanings(self.name)

    @cached_property
    def distinct(self) -> int:
        return len(np.unique(self.codes[~self.empty]))

    @cached_property
    def given(self) -> Array:
        """Its numbers, without the empty cells. There are none if it holds anything else."""
        return np.zeros(0) if self.x is None else self.x[np.isfinite(self.x)]

    @cached_property
    def amounts(self) -> Array:
        """Its numbers, with 0 for any other cell."""
        return np.zeros(len(self.codes)) if self.x is None else or_zero(self.x)

    @cached_property
    def is_whole(self) -> bool:
        return bool(len(self.given) and (self.given == np.rint(self.given)).mean() > 0.99)

    @cached_property
    def is_positive(self) -> bool:
        """Whether it holds numbers, of which some are above 0 and few are below."""
        return bool((self.given > 0).any() and (self.given < 0).mean() < 0.02)

    @cached_property
    def is_padded(self) -> bool:
        """Whether some of its cells are numbers with leading zeros, which only codes have."""
        return keys.have_leading_zeros(self.texts)

    @cached_property
    def is_serial(self) -> bool:
        """Whether it holds whole numbers that nearly fill a long range, as if dealt out in turn."""
        return self.is_whole and bool(self.distinct > 0.8 * (np.ptp(self.given) + 1) > 2000)

    def determines(self, other: "Column") -> bool:
        """Whether each of its values has one value of the other."""
        return len(other.texts) <= len(self.texts) == distinct_rows([self.codes, other.codes])


@dataclass(frozen=True)
class Sample:
    columns: list[Column]
    rows: int  # of the whole file
    lines: Array

    def __len__(self) -> int:
        return len(self.columns[0].codes)


def sample_of(table: Table, among: Array | None = None) -> Sample:
    """`among` has the lines that may be taken, if not all may."""
    most = min(MOST_ROWS, _MOST_CELLS // len(table.header.columns))
    frames: list[pd.DataFrame] = []
    held_lots, lines, rows = np.zeros(0), np.zeros(0, int), 0
    for number, chunk in enumerate(table.chunks()):
        wanted = ordinary_rows(chunk) if among is None else np.isin(chunk.lines, among)
        chunk, rows = chunk.take(wanted), rows + int((~chunk.empty).sum())
        frames.append(chunk.frame)
        held_lots, lines = (
            np.append(held_lots, lots(chunk.lines, number)),
            np.append(lines, chunk.lines),
        )
        if len(held_lots) > most:
            kept = held_lots < np.partition(held_lots, most)[most]
            frames = [pd.concat(frames, ignore_index=True)[kept]]
            held_lots, lines = held_lots[kept], lines[kept]
    frame = pd.concat(frames, ignore_index=True) if len(held_lots) else table.head
    columns = []
    for name in table.header.columns:
        with contextlib.suppress(InputError):  # lists and records can have no role
            columns.append(_column(table.header, frame, name))
    return Sample(columns, rows, lines)


def distinct_rows(codes: list[Array]) -> int:
    return len(group_rows(codes, len(codes[0]))[1])


def _column(header: Header, frame: pd.DataFrame, name: str) -> Column:
    cells = header.cells(frame, name)
    encoded = keys.spelled(cells).dictionary_encode()
    texts, codes = encoded.dictionary, encoded.indices.to_numpy()
    empty = _have_no_value(texts)[codes]
    filled = np.flatnonzero(~empty)
    tried = cells.iloc[filled[:: max(len(filled) // _TRIED, 1)]]
    x = days = None
    if len(tried):
        if np.isfinite(_numbers(tried, header)).mean() >= _MOSTLY:
            x = _numbers(cells, header)
        if _are_dates(tried, x, name):
            x, days = None, dates.to_days(cells, header.date_order or dates.order_shown([cells])[0])
    return Column(name, texts, codes, empty, x, days)


def _have_no_value(texts: keys.Keys) -> Array:
    """Only short words are tried, since a key may have millions of texts."""
    short = np.flatnonzero(pc.utf8_length(texts).to_numpy() <= len("not applicable"))
    words = short[~pc.match_substring_regex(texts.take(short), r"\d{2}").to_numpy(False)]
    is_empty = np.zeros(len(texts), bool)
    is_empty[words] = [labels.is_no_value(text) for text in texts.take(pa.array(words)).to_pylist()]
    return is_empty


def _numbers(cells: pd.Series, header: Header) -> Array:
    mark = header.decimal or numbers.marks_shown(cells.unique())[0] or "."
    return numbers.to_numbers(cells, mark)


def _are_dates(tried: pd.Series, x: Array | None, name: str) -> bool:
    """Numbers are dates if written as 20260131; a sheet's count of days needs its name too."""
    share = float(np.isfinite(dates.to_days(tried, dates.order_shown([tried])[0])).mean())
    if x is None:
        return share >= _MOSTLY
    named = not meanings(name).isdisjoint(("start", "end")) or "dat" in name.casefold()
    return share >= 0.98 and bool(named or 19e6 < np.nanmedian(x) < 1e8)
