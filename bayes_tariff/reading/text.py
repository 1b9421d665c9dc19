"""Delimited and fixed-width text, streamed in chunks."""

import contextlib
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
from bayes_tariff.reading.archives import line_too_long, open_lines
from bayes_tariff.reading.encoding import find_encoding
from bayes_tariff.reading.layout import (
    ROWS_SEARCHED,
    find_header,
    header_names,
    is_remark,
)
from bayes_tariff.reading.outlines import with_implied_labels
from bayes_tariff.reading.table import CHUNK_ROWS, Chunk, Header, Table, check_width, no_rows
from bayes_tariff.spec.tables import Source

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_ORDINARY = "utf-8, commas, header on line 1"  # which needs no note
_BLOCK_BYTES = 1 << 22


def open_text(path: Path, source: Source, section: str, wanted: Collection[str]) -> Table:
    encoding, certain = (source.encoding, True) if source.encoding else find_encoding(path)
    if source.widths:
        header = Header.of(path.name, source.names or (), source, section, "line", False)
        found = f"{encoding}, fixed widths"

        def chunks() -> Iterator[Chunk]:
            return _fixed_width(path, encoding, header, source)
    else:
        with _open(path, encoding, "replace") as file:  # `chunks` refuses a wrong encoding
            lines = list(itertools.islice(file, (source.header_row or 0) + ROWS_SEARCHED))
        if _is_binary("".join(lines)):
            raise InputError(
                f"{path.name} is not a table that we can read. Save it as CSV, Excel or Parquet."
            )
        separator, row, names = _layout(lines, source, wanted, path.name)
        header = Header.of(path.name, names, source, section, "line", separator == ",")
        if not names:
            raise no_rows(header)
        skip = row + 1 + sum(str(name).count("\n") for name in names)
        found = (
            f"{encoding}, {_SEPARATORS.get(separator, repr(separator))}, header on line {row + 1}"
        )

        def chunks() -> Iterator[Chunk]:
            return _delimited(path, encoding, header, separator, skip)

    message = f"{path.name}: read as {found}."
    if not certain:
        message += f" The encoding is a guess: if names look wrong, set encoding under [{section}]."
    first = next(chunks(), None)
    if first is None:
        raise no_rows(header)
    notes = () if found == _ORDINARY else (Note("file", message),)
    return with_implied_labels(Table(header, first.frame, chunks, notes), wanted)


def _is_binary(text: str) -> bool:
    """A few NULs are only padding, which some systems leave after a short cell."""
    return "\0" in text and (text.count("\0") > len(text) / 3 or bool(re.search("[\1-\7]", text)))


@contextlib.contextmanager
def _open(path: Path, encoding: str, errors: str = "strict") -> Iterator[io.TextIOWrapper]:
    """Universal newlines, and no byte-order mark."""
    plain = encoding.lower().replace("_", "-") in ("utf-8", "utf8")
    with (
        open_lines(path) as file,
        io.TextIOWrapper(file, "utf-8-sig" if plain else encoding, errors) as text,
    ):
        yield text


def _layout(
    lines: list[str], source: Source, wanted: Collection[str], name: str
) -> tuple[str, int, list[object]]:
    """The separator, the index of the header's last line, and the header's cells."""
    declared = re.fullmatch(r'"?sep=([\t -!#-~])"?\s*', lines[0]) if lines else None
    given = source.separator or (declared[1] if declared else None)
    options: list[tuple[tuple[int, ...], str, int, Any]] = []
    for separator in [given] if given else _SEPARATORS:
        check_width(min((line.count(separator) + 1 for line in lines[-3:]), default=0), name)
        rows = [_cells(lines[i : i + 5], separator) for i in range(len(lines))]
        if source.header_row:
            row = source.header_row - 1
            hits = find_header(rows[row : row + 1], wanted)[1]
        else:
            row, hits = find_header(rows, wanted)
        if row < len(rows):
            width = len(rows[row])
            merit = hits, width > 1, sum(len(other) == width for other in rows[row:]), width
            names, row = ([*rows[row]], row) if source.header_row else header_names(rows, row)
            options.append((merit, separator, row, names))
    return max(options, key=lambda option: option[0])[1:] if options else (",", 0, [])


def _cells(lines: list[str], separator: str, spaces: bool = False) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=not spaces), [])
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
        return text.replace("\0", " ").encode()


def _delimited(
    path: Path, encoding: str, header: Header, separator: str, skip: int
) -> Iterator[Chunk]:
    aside: dict[int, str] = {}  # by record: the lines with too few or too many cells
    ragged: list[int] = []

    def set_aside(row: Any) -> str:
        aside[row.number] = row.text if row.text.replace(separator, "").strip() else ""
        if aside[row.number] and not _is_prose(row.text, separator):
            ragged.append(row.number)
        return "skip"

    with _open(path, encoding) as file:
        for _ in range(skip):
            file.readline()
        # Arrow numbers records. A line number also counts the lines above and breaks in cells.
        record, shift = 0, skip
        for table in _tables(file, header, separator, set_aside):
            if ragged:
                continue
            table = _with_lines_set_aside(table, aside, record)
            breaks = _line_breaks(table)
            lines = record + 1 + np.arange(len(table)) + shift + np.cumsum(breaks) - breaks
            record, shift = record + len(table), shift + int(breaks.sum())
            _refuse_open_quotes(table, breaks, lines, header, separator)
            yield from _without_empty_rows(table, lines)
    if ragged:
        raise InputError(
            f"{header.name}: the header has {len(header.columns)} columns, but "
            f"{header.where(np.array(ragged) + shift)} do not, such as "
            f'"{aside[ragged[0]][:80]}".\nCorrect them, put quotes round cells that hold the '
            f"separator, or set separator and header_row under [{header.section}]."
        )


def _is_prose(line: str, separator: str) -> bool:
    """Whether a line of the wrong width is a footnote or the like, and not a row cut short."""
    first, *others = _cells([line], separator, spaces=True) or [""]
    is_sentence = all(cell.startswith(" ") for cell in others) and len(first.split()) > 1
    return "\n" not in line and is_remark(line) and (not others or is_sentence or line[0] == "#")


def _with_lines_set_aside(table: pa.Table, aside: dict[int, str], record: int) -> pa.Table:
    """Put each back in its place as a lone cell, for the row rules to judge."""
    texts: list[str] = []
    places = []
    for number in sorted(aside):
        if number > record + len(table) + len(texts) + 1:
            break
        places.append(number - record - 1 - len(texts))
        texts.append(aside.pop(number).strip('" '))
    if not texts:
        return table
    columns = [texts, *[[""] * len(texts)] * (table.num_columns - 1)]
    both = pa.concat_tables([table, pa.table(columns, schema=table.schema)])
    order = np.insert(np.arange(len(table)), places, len(table) + np.arange(len(texts)))
    return both.take(order).combine_chunks()


def _tables(
    file: io.TextIOWrapper, header: Header, separator: str, set_aside: Any
) -> Iterator[pa.Table]:
    """Tables of text that grow to `CHUNK_ROWS`. The first is small, since it is read twice."""
    schema = pa.schema(dict.fromkeys(header.columns, pa.string()))
    held: list[pa.RecordBatch] = []
    wanted = 1
    try:
        for batch in arrow_csv.open_csv(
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
            arrow_csv.ConvertOptions(column_types=schema),
        ):
            held.append(batch)
            if sum(map(len, held)) >= wanted or sum(b.nbytes for b in held) > 1 << 26:
                yield pa.Table.from_batches(held).combine_chunks()
                held, wanted = [], CHUNK_ROWS
    except pa.ArrowInvalid as error:
        if "straddl" in str(error):  # a row that spans a whole block
            raise line_too_long(header.name) from None
        raise
    yield pa.Table.from_batches(held, schema).combine_chunks()


def _line_breaks(table: pa.Table) -> Array:
    breaks = np.zeros(len(table), np.int64)
    for column in table.columns if len(table) else ():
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
    chunk = Chunk(table.to_pandas(types_mapper=pd.ArrowDtype), lines)
    if not (empty := np.all(list(chunk.blanks.values()), axis=0)).all():
        yield chunk.take(~empty)


def _fixed_width(path: Path, encoding: str, header: Header, source: Source) -> Iterator[Chunk]:
    edges = [0, *itertools.accumulate(source.widths or ())]
    with _open(path, encoding) as file:
        numbered = itertools.islice(enumerate(file, 1), source.header_row or 0, None)
        while rows := list(itertools.islice(numbered, CHUNK_ROWS // 4)):
            lines = np.array([number for number, _ in rows])
            text = pa.array([line.replace("\0", " ") for _, line in rows])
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
