"""The rows of delimited text, streamed in chunks, each with the number of its line."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.archives import line_too_long
from bayes_tariff.reading.encoding import open_decoded
from bayes_tariff.reading.layout import is_remark
from bayes_tariff.reading.table import CHUNK_ROWS, Chunk, Header, text_chunks

_BLOCK_BYTES, _CHUNK_BYTES = 1 << 22, 1 << 26


def delimited_chunks(
    path: Path, encoding: str, header: Header, separator: str, skip: int
) -> Iterator[Chunk]:
    """`skip` is the number of lines above the first row."""
    aside: dict[int, str] = {}  # by record: the lines with too few or too many cells
    ragged: list[int] = []

    def set_aside(row: Any) -> str:
        aside[row.number] = row.text if row.text.replace(separator, "").strip() else ""
        if aside[row.number] and not _is_prose(row.text, separator):
            ragged.append(row.number)
        return "skip"

    with open_decoded(path, encoding) as file:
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
            yield from text_chunks(table, lines)
    if ragged:
        raise InputError(
            f"{header.name}: the header has {len(header.columns)} columns, but "
            f"{header.where(np.array(ragged) + shift)} do not, such as "
            f'"{aside[ragged[0]][:80]}".\nCorrect them, put quotes round cells that hold the '
            f"separator, or set separator and header_row under [{header.section}]."
        )


def first_row(lines: list[str], separator: str, keep_spaces: bool = False) -> list[str]:
    """Its cells. A quoted one may run over several of the lines."""
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=not keep_spaces), [])
    except csv.Error:
        return []


def _is_prose(line: str, separator: str) -> bool:
    """Whether a line of the wrong width is a footnote or the like, and not a row cut short."""
    first, *others = first_row([line], separator, keep_spaces=True) or [""]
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
            if sum(map(len, held)) >= wanted or sum(b.nbytes for b in held) > _CHUNK_BYTES:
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
