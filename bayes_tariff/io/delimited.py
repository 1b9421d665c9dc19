"""The rows of delimited text, streamed in chunks, each with the number of its line."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bayes_tariff.io.layout import is_remark
from bayes_tariff.io.packing import unpacked
from bayes_tariff.io.table import CHUNK_ROWS, Chunk, Header
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec import limits

_BLOCK_BYTES, _CHUNK_BYTES = 1 << 22, 1 << 26


def delimited_chunks(
    path: Path,
    encoding: str,
    header: Header,
    separator: str,
    skip: int,
    has_breaks: bool,
    columns: Sequence[str],
) -> Iterator[Chunk]:
    """`skip` is the number of lines above the first row.

    If a cell `has_breaks`, every column is parsed, to number the lines and to find open quotes.
    """
    aside: dict[int, str] = {}  # by record: the lines with too few or too many cells
    ragged: dict[int, Any] = {}

    def set_aside(row: Any) -> str:
        text = row.text if row.text.strip(f"{separator} \t\0\x1a") else ""
        aside[row.number - skip] = text
        if text and not _is_prose(text, separator):
            ragged[row.number] = row
        return "error" if len(ragged) > 1000 else "skip"

    names = header.columns if has_breaks else columns
    record, shift = 0, skip  # a line number also counts the lines above, and breaks in cells
    try:
        with unpacked(path) as (file, _):
            batches = csv.open_csv(
                file,
                csv.ReadOptions(
                    use_threads=False,
                    block_size=_BLOCK_BYTES,
                    skip_rows=skip,
                    column_names=header.columns,
                    encoding=encoding,
                ),
                csv.ParseOptions(
                    delimiter=separator,
                    newlines_in_values=has_breaks,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), include_columns=names
                ),
            )
            for table in (table for table in _gathered(batches) if not ragged):
                table = _with_lines_set_aside(table, aside, record)
                breaks = _line_breaks(table) if has_breaks else np.zeros(len(table), np.int64)
                lines = record + 1 + np.arange(len(table)) + shift + np.cumsum(breaks) - breaks
                record, shift = record + len(table), shift + int(breaks.sum())
                _refuse_open_quotes(table, breaks, lines, header, separator)
                yield from Chunk.of_text(table.select(columns), lines)
    except pa.ArrowInvalid:
        if has_breaks and not ragged:  # each line is sound, so a quoted cell has outrun a block
            raise line_too_long(header.name) from None
        if not ragged:
            raise
    if ragged:
        raise _uneven(header, np.array(list(ragged)) + shift - skip, [*ragged.values()])


def line_too_long(name: str) -> InputError:
    return InputError(
        f"{name} has a line or a quoted cell that is longer than the limit of "
        f"{limits.LINE_BYTES:,} bytes.\nCheck that it is a table, and that its quotes are closed.",
        kind=Kind.LIMIT,
    )


def _uneven(header: Header, lines: Array, rows: list[Any]) -> InputError:
    remedy = (
        "Correct them, put quotes round cells that hold the separator, or set separator and "
        f"header_row under [{header.section}]."
    )
    if all(row.actual_columns == row.expected_columns + 1 for row in rows):
        remedy += " R's write.table puts row names in one more cell, unless row.names = FALSE."
    cause = f"the header has {len(header.columns)} columns, but there are more or fewer"
    note = Note(Kind.FILE, cause, remedy=remedy, section=header.section, **header.place(lines))
    return InputError(replace(note, examples=(rows[0].text,)))


def _is_prose(line: str, separator: str) -> bool:
    """Whether a line of the wrong width is a footnote or the like, and not a row cut short."""
    first, *others = (
        [line] if line.count('"') == 2 and line[0] == line[-1] else line.split(separator)
    )
    is_sentence = all(cell[:1] == " " and cell[1:2].isalpha() for cell in others)
    is_sentence = is_sentence and len(first.split()) > 1
    return "\n" not in line and is_remark(line) and (not others or is_sentence or line[0] == "#")


def _gathered(batches: Any) -> Iterator[pa.Table]:
    """Tables that grow to `CHUNK_ROWS`. The first is small, since it is read twice."""
    held: list[pa.RecordBatch] = []
    rows = size = 0
    for number, batch in enumerate(batches):
        held, rows, size = [*held, batch], rows + len(batch), size + batch.nbytes
        if rows >= CHUNK_ROWS or size > _CHUNK_BYTES or not number:
            yield pa.Table.from_batches(held).combine_chunks()
            held, rows, size = [], 0, 0
    yield pa.Table.from_batches(held, batches.schema).combine_chunks()


def _with_lines_set_aside(table: pa.Table, aside: dict[int, str], record: int) -> pa.Table:
    """Put each back in its place as a lone cell, for the checks on rows to judge."""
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
                "read as one cell. Close it or remove it.",
                kind=Kind.FILE,
            )
