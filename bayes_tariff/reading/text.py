"""Delimited and fixed-width text, streamed in chunks."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bayes_tariff.notes import InputError, Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.encoding import find_encoding, open_bytes
from bayes_tariff.reading.layout import ROWS_SEARCHED, find_header
from bayes_tariff.reading.table import CHUNK_ROWS, Chunk, Header, Table, column_names, no_rows
from bayes_tariff.spec.tables import Source

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_BLOCK_BYTES = 1 << 22
_LONGEST_LINE = 1 << 20


def open_text(path: Path, source: Source, section: str, wanted: Collection[str]) -> Table:
    encoding, certain = (source.encoding, True) if source.encoding else find_encoding(path)
    if source.widths:
        header = Header(
            path.name, column_names(source.names or ()), section, "line", source.decimal, False
        )
        found = "fixed widths"

        def chunks() -> Iterator[Chunk]:
            return _fixed_width(path, encoding, header, source)
    else:
        with _open(path, encoding) as file:
            count = (source.header_row or 0) + ROWS_SEARCHED
            lines = list(itertools.islice(iter(lambda: file.readline(_LONGEST_LINE), ""), count))
        if any("\0" in line or len(line) == _LONGEST_LINE for line in lines):
            raise InputError(
                f"{path.name} is not a table that we can read. Save it as CSV, Excel or Parquet."
            )
        separator, row, names = _layout(lines, source, wanted)
        header = Header(
            path.name, column_names(names), section, "line", source.decimal, separator == ","
        )
        if not names:
            raise no_rows(header)
        skip = row + 1 + sum(name.count("\n") for name in names)
        found = f"{_SEPARATORS.get(separator, repr(separator))}, header on line {row + 1}"

        def chunks() -> Iterator[Chunk]:
            return _delimited(path, encoding, header, separator, skip)

    message = f"{path.name}: read as {encoding}, {found}."
    if not certain:
        message += f" The encoding is a guess: if names look wrong, set encoding under [{section}]."
    first = next(chunks(), None)
    if first is None:
        raise no_rows(header)
    return Table(header, first.frame, chunks, (Note("file", message),))


def _open(path: Path, encoding: str) -> io.TextIOWrapper:
    """Universal newlines, and no byte-order mark."""
    plain = encoding.lower().replace("_", "-") in ("utf-8", "utf8")
    return io.TextIOWrapper(open_bytes(path), "utf-8-sig" if plain else encoding)


def _layout(
    lines: list[str], source: Source, wanted: Collection[str]
) -> tuple[str, int, list[str]]:
    """The separator, the index of the header line, and the header's cells."""
    declared = re.fullmatch(r'"?sep=([\t -!#-~])"?\s*', lines[0]) if lines else None
    given = source.separator or (declared[1] if declared else None)
    best: tuple[tuple[int, bool, int, int], str, int, list[str]] = ((-1, False, 0, 0), ",", 0, [])
    for separator in [given] if given else _SEPARATORS:
        rows = [_cells(lines[i : i + 5], separator) for i in range(len(lines))]
        if source.header_row:
            row = source.header_row - 1
            hits = find_header(rows[row : row + 1], wanted)[1]
        else:
            row, hits = find_header(rows, wanted)
        if row < len(rows):
            width = len(rows[row])
            merit = hits, width > 1, sum(len(other) == width for other in rows[row:]), width
            best = max(best, (merit, separator, row, rows[row]), key=lambda option: option[0])
    return best[1:]


def _cells(lines: list[str], separator: str) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


class _Utf8(io.RawIOBase):
    """The rest of a text stream as UTF-8, with a line end after the last line."""

    def __init__(self, file: io.TextIOWrapper) -> None:
        self.file, self.ended = file, False

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        text = self.file.read(size // 4)
        if len(text) < size // 4 and not self.ended:
            self.ended, text = True, text.rstrip("\x1a") + "\n"
        return text.encode()


def _delimited(
    path: Path, encoding: str, header: Header, separator: str, skip: int
) -> Iterator[Chunk]:
    blank: list[int] = []
    ragged: list[Any] = []

    def set_aside(row: Any) -> str:
        if row.text.replace(separator, "").strip():
            ragged.append(row)
        blank.append(row.number)
        return "skip"

    with _open(path, encoding) as file:
        for _ in range(skip):
            file.readline()
        batches = arrow_csv.open_csv(
            _Utf8(file),
            arrow_csv.ReadOptions(
                column_names=header.columns, use_threads=False, block_size=_BLOCK_BYTES
            ),
            arrow_csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(header.columns, pa.string())),
        )
        # Arrow numbers records. A line number also counts the lines above and breaks in cells.
        record, shift = 0, skip
        for table in _gathered(batches):
            if ragged:
                continue
            records = record + 1 + np.arange(len(table) + len(blank))
            records = records[~np.isin(records, blank)][: len(table)]
            breaks = _line_breaks(table)
            lines = records + shift + np.cumsum(breaks) - breaks
            record, shift = int(records[-1]), shift + int(breaks.sum())
            _refuse_open_quotes(table, breaks, lines, header, separator)
            yield from _without_empty_rows(table, lines)
    if ragged:
        raise InputError(
            f"{header.name}: the header has {len(header.columns)} columns, but "
            f"{header.where(np.array([row.number + shift for row in ragged]))} do not, such as "
            f'"{ragged[0].text[:80]}".\nCorrect them, put quotes round cells that hold the '
            f"separator, or set separator and header_row under [{header.section}]."
        )


def _gathered(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Tables that grow to `CHUNK_ROWS`. The first is small, since it is read twice."""
    held: list[pa.RecordBatch] = []
    wanted = 1
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= wanted or (len(batch) and sum(b.nbytes for b in held) > 1 << 26):
            yield pa.Table.from_batches(held).combine_chunks()
            held, wanted = [], CHUNK_ROWS
    if sum(map(len, held)):
        yield pa.Table.from_batches(held).combine_chunks()


def _line_breaks(table: pa.Table) -> Array:
    breaks = np.zeros(len(table), np.int64)
    for column in table.columns:
        data = column.chunk(0).buffers()[2]
        if data is not None and b"\n" in data.to_pybytes():
            breaks += pc.count_substring(column, "\n").to_numpy()
    return breaks


def _refuse_open_quotes(
    table: pa.Table, breaks: Array, lines: Array, header: Header, separator: str
) -> None:
    """A quote that is never closed swallows the rows below it into one cell."""
    for row in np.flatnonzero(breaks):
        inner = [line for column in table.columns for line in column[row].as_py().split("\n")[1:]]
        if any(line.count(separator) >= max(len(header.columns) - 1, 1) for line in inner):
            raise InputError(
                f"{header.name}: a quote on line {lines[row]} is not closed, so the lines below it "
                "read as one cell. Close it or remove it."
            )


def _without_empty_rows(table: pa.Table, lines: Array) -> Iterator[Chunk]:
    empty = np.ones(len(table), bool)
    for column in table.columns:
        if empty.any():
            empty &= pc.equal(pc.utf8_trim_whitespace(column), "").to_numpy()
    if not empty.all():
        yield Chunk(table.to_pandas(types_mapper=pd.ArrowDtype), lines).take(~empty)


def _fixed_width(path: Path, encoding: str, header: Header, source: Source) -> Iterator[Chunk]:
    edges = [0, *itertools.accumulate(source.widths or ())]
    with _open(path, encoding) as file:
        numbered = itertools.islice(enumerate(file, 1), source.header_row or 0, None)
        while rows := list(itertools.islice(numbered, CHUNK_ROWS // 4)):
            lines, text = np.array([row[0] for row in rows]), pa.array([row[1] for row in rows])
            length = pc.utf8_length(pc.utf8_rtrim(text, " \t\n\x1a")).to_numpy()
            if (long := length > edges[-1]).any():
                raise InputError(
                    f"{header.name}: the widths add up to {edges[-1]}, but "
                    f"{header.where(lines[long])} are longer.\n"
                    f"Correct widths under [{header.section}]."
                )
            cells = [pc.utf8_slice_codeunits(text, a, b) for a, b in itertools.pairwise(edges)]
            table = pa.table([pc.utf8_trim(c, " \t\n\x1a") for c in cells], header.columns)
            yield from _without_empty_rows(table, lines)
