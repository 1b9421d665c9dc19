"""One chunk, and the checks that its rows fail."""

import contextlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.table import Chunk, Header
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.findings import ALL_DROPPED, AMOUNTS, Finding, RowCheck, invalid

# What a column of numbers is taken for. The last three are a variable's.
Use = Literal["exposure", "claims", "cost", "premium", "bands", "scale", "log"]


class Inspection:
    """Each of the three masks lies within the one before.

    `is_data`: the row is no total, remark or empty row. `wanted`: no check has left it out by
    design. `valid`: nor does it break one.
    """

    def __init__(self, header: Header, chunk: Chunk) -> None:
        self.header, self.chunk = header, chunk
        self.is_data = ~chunk.empty
        self.wanted, self.valid = self.is_data.copy(), self.is_data.copy()
        self.amounts: dict[str, Array] = {}
        self.levels: dict[str, pd.Categorical] = {}  # of the variables with a rate by level
        self.measured: dict[tuple[str, Use], Array] = {}  # the columns that are taken as numbers
        self.fitted: dict[str, tuple[float, float]] = {}  # the range of each that a fit has seen
        self._numbers: dict[str, Array] = {}
        self._labels: dict[tuple[str, frozenset[str]], pd.Categorical] = {}
        self._flagged: dict[RowCheck, tuple[Array, Iterable[object], Mapping[str, Array]]] = {}
        self._scope = np.ones_like(self.is_data)  # the rows that checks concern just now

    def cells(self, column: str) -> pd.Series:
        return self.header.cells(self.chunk.frame, column)

    def labels(self, column: str, verbatim: Collection[str] = ()) -> pd.Categorical:
        if (key := (column, frozenset(verbatim))) not in self._labels:
            self._labels[key] = labels.to_labels(self.cells(column), verbatim)
        return self._labels[key]

    def numbers(self, column: str) -> Array:
        """With NaN for what is not a number, and no check applied."""
        if column not in self._numbers:
            self._numbers[column] = self.header.numbers(self.chunk, column)
        return self._numbers[column]

    def flag(
        self, check: RowCheck, rows: Array, column: str | None = None, **amounts: Array
    ) -> None:
        """An error concerns any wanted row, and makes it invalid. A note concerns the valid ones.

        `column` has the cells to show as examples. `amounts` are in place of the rows' own.
        """
        rows = rows & self._scope & (self.wanted if check.error else self.valid)
        if not rows.any():
            return
        if check in self._flagged:  # each row counts once
            rows |= self._flagged[check][0]
        examples = self.cells(column)[rows].iloc[:200].unique()[:3] if column else ()
        self._flagged[check] = rows, examples, amounts
        if check.error:
            self.valid &= ~rows

    @contextlib.contextmanager
    def only(self, rows: Array) -> Iterator[None]:
        """Checks concern just these rows, as those on a peril's own columns do."""
        before, self._scope = self._scope, self._scope & rows
        try:
            yield
        finally:
            self._scope = before

    def measure(self, column: str, use: Use, values: Array) -> None:
        """Keep a column that is taken as numbers, in the rows that the checks concern."""
        before = self.measured.get((column, use), np.nan)
        self.measured[column, use] = np.where(self._scope, values, before)

    def leave_out(self, check: RowCheck, rows: Array, column: str | None = None) -> None:
        self.flag(check, rows, column)
        self.valid &= ~rows
        self.wanted &= ~rows

    def set_aside(self, check: RowCheck, rows: Array, column: str | None = None) -> None:
        """Leave out rows that belong to the layout."""
        self.leave_out(check, rows, column)
        self.is_data &= ~rows

    def passing(self, column: str, among: Array, holds: Callable[[str], bool]) -> Array:
        """Which of these cells have a label that passes a test. No other cell is spelled."""
        passes = among.copy()
        if among.any():
            passes[among] = labels.where(labels.to_labels(self.cells(column)[among]), holds)
        return passes

    def no_value(self, column: str, among: Array) -> Array:
        """Which of these cells are empty, or hold a code such as NA."""
        empty = among & self.chunk.blanks[column]
        return empty | self.passing(column, among & ~empty, labels.is_no_value)

    def is_null(self, column: str, among: Array) -> Array:
        """Which of these cells are empty in the way that a join leaves them."""
        return self.passing(column, among, labels.is_null)

    def flag_unread(
        self, column: str, unread: Array, kind: str, remedy: str, may_be_empty: bool = False
    ) -> None:
        """Flag cells that did not parse."""
        if may_be_empty:
            empty = self.no_value(column, unread)
        else:
            empty = unread & self.chunk.blanks[column]
            self.flag(invalid(column, "is empty", remedy), empty)
        self.flag(invalid(column, f"is not {kind}", remedy), unread & ~empty, column)

    def number(
        self, column: str, remedy: str, may_be_empty: bool = False, codes: Collection[str] = ()
    ) -> Array:
        """`codes` are cells that the spec says are missing."""
        values, coded = self.numbers(column), self.among(column, codes)
        coded |= self.among_numbers(column, codes)
        unread = ~np.isfinite(values) & ~coded
        self.flag_unread(column, unread, "a finite number", remedy, may_be_empty)
        return np.where(coded, np.nan, values) if codes else values

    def among(
        self,
        column: str,
        names: Collection[str],
        case_sensitive: bool = False,
        as_codes: bool = False,
    ) -> Array:
        """The cells that are one of these levels. As codes, 1.1 and 1.10 differ."""
        if not names:
            return np.zeros(len(self.valid), bool)
        key = partial(labels.key, case_sensitive=case_sensitive, as_codes=as_codes)
        keys = set(map(key, names))
        if not as_codes:
            keys |= set(map(labels.as_typed_number, keys))
        return labels.where(self.labels(column), lambda x: key(x) in keys)

    def among_numbers(self, column: str, codes: Collection[str]) -> Array:
        """The cells whose number is that of one of these codes, however it is written."""
        return np.isin(self.numbers(column), [labels.value_of(code) for code in codes])

    def finding(
        self,
        check: RowCheck,
        rows: Array,
        examples: Iterable[object] = (),
        amounts: Mapping[str, Array] | None = None,
        by_level: bool = True,
    ) -> Finding:
        rows, given = np.flatnonzero(rows), self.amounts | dict(amounts or {})
        of_rows = {name: given[name][rows] for name in AMOUNTS if name in given}
        levels = (
            self.levels
            if by_level and check.by_level and check.at_stake is not None and len(rows)
            else {}
        )
        levels = {name: cells[rows] for name, cells in levels.items()}
        return Finding.of(check, self.chunk.lines[rows], of_rows, examples, levels=levels)

    def reasons(self) -> Array:
        """For each row that is not valid, the first check that it failed."""
        reasons = np.where(self.valid, "", "it is no policy").astype(object)
        for check, (rows, *_) in reversed(self._flagged.items()):
            if check.error:
                reasons[rows] = f"{check.what} on this row"
        return reasons

    def findings(self) -> list[Finding]:
        dropped = self.finding(ALL_DROPPED, self.wanted & ~self.valid)
        return [
            *(self.finding(check, *flagged) for check, flagged in self._flagged.items()),
            dropped,
        ]
