"""A text file, delimited or of fixed widths: its header, and its rows with their line numbers."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bayes_tariff.io.header_rows import ROWS_SEARCHED, check_top, find_header, header_names
from bayes_tariff.io.layout import is_remark
from bayes_tariff.io.packing import unpacked
from bayes_tariff.io.table import CHUNK_ROWS, Chunk, Header, Table, check_width, no_rows
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, doubt
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec import limits
from bayes_tariff.spec.tables import Layout

_BLOCK_BYTES, _CHUNK_BYTES = 1 << 22, 1 << 26
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def open_text(path: Path, source: Layout, section: str, wanted: Collection[str]) -> Table:
    with unpacked(path) as (file, _):
        start = file.read(4)
    marked = (encoding for mark, encoding in _MARKS.items() if start.startswith(mark))
    encoding = codecs.lookup(next(marked, source.encoding or "utf-8")).name
    has_breaks, notes = _look_through(path, encoding, section)
    if source.widths:
        names, layout = source.names or (), "fixed widths"
        header = Header.of(path.name, names, source, section, "line", point_is_decimal=False)
        read = partial(_fixed_width_chunks, path, encoding, header, source)
    else:
        with _decoded(path, encoding) as text:
            lines = list(itertools.islice(text, (source.header_row or 0) + ROWS_SEARCHED))
        separator, row, cells = _layout(lines, source, wanted, Header(path.name, (), section))
        header = Header.of(path.name, cells, source, section, "line", separator == ",")
        skip = row + 1 + sum(str(name).count("\n") for name in cells)
        if len(lines) <= skip:
            raise no_rows(header)
        read = partial(_delimited_chunks, path, encoding, header, separator, skip, has_breaks)
        layout = f"{_SEPARATORS.get(separator, repr(separator))}, header on line {row + 1}"
    if (encoding, layout) != ("utf-8", "commas, header on line 1"):
        notes.append(Note(Kind.FILE, f"read as {encoding}, {layout}", source=path.name))
    return Table.of(header, read, notes=tuple(notes))


@contextlib.contextmanager
def _decoded(path: Path, encoding: str, errors: str = "strict") -> Iterator[io.TextIOWrapper]:
    encoding = "utf-8-sig" if encoding == "utf-8" else encoding
    with unpacked(path) as (file, _), io.TextIOWrapper(file, encoding, errors) as text:
        yield text


def _look_through(path: Path, encoding: str, section: str) -> tuple[bool, list[Note]]:
    """Whether a quoted cell may hold a line break, and any doubt on the encoding.

    It refuses bytes that are not in the encoding, and a line that is over the limit.
    """
    has_breaks, foreign = False, ""
    try:
        with _decoded(path, encoding) as text:
            while block := text.read(limits.LINE_BYTES):
                block += text.readline(limits.LINE_BYTES)
                if len(block) - block.rfind("\n", 0, -1) - 1 > limits.LINE_BYTES:
                    raise _line_too_long(path.name)
                if '"' in block and not has_breaks:
                    has_breaks = any(line.count('"') % 2 for line in block.split("\n"))
                foreign = foreign or ("" if block.isascii() else block)
    except UnicodeError:
        with _decoded(path, encoding, "replace") as text:
            lines = iter(partial(text.readline, limits.LINE_BYTES), "")
            line = next((i for i, characters in enumerate(lines, 1) if "\ufffd" in characters), 1)
        remedy = (
            f"Set encoding under [{section}]. Excel's CSV is in the computer's code page, such as "
            '"cp1252" in western Europe and America, or "cp1250" in central Europe. If the file is '
            "not text, give its name the ending of its format."
        )
        cause = f"line {line} is not {encoding}"
        raise InputError(
            Note(Kind.ENCODING, cause, source=path.name, remedy=remedy, section=section)
        ) from None
    if encoding.startswith("utf") or not foreign:
        return has_breaks, []
    cause = f"its letters are valid UTF-8, but encoding says {encoding}, which would garble them"
    remedy = f'Set encoding = "utf-8" under [{section}].'
    is_utf_8 = "\ufffd" not in foreign.encode(encoding).decode("utf-8", "replace")
    return has_breaks, [doubt(Kind.ENCODING, cause, remedy, source=path.name)] * is_utf_8


def _layout(
    lines: list[str], source: Layout, wanted: Collection[str], file: Header
) -> tuple[str, int, list[object]]:
    """The separator, the index of the header's last line, and the header's cells.

    The separator is the one that gives the header most of the `wanted` names.
    """
    if (text := "".join(lines)).count("\0") > len(text) / 3 or ("\0" in text and "\1" in text):
        raise InputError(
            f"{file.name} is not a table that we can read. Give its name the ending of its format, "
            f'or save it as CSV. For UTF-16, set encoding = "utf-16-le" under [{file.section}].',
            kind=Kind.FILE,
        )
    declared = re.fullmatch(r'"?sep=([\t -!#-~])"?\s*', lines[0]) if lines else None
    given = source.separator or (declared[1] if declared else None)
    options: list[tuple[tuple[int, ...], str, int, Any]] = []
    for separator in [given] if given else _SEPARATORS:
        check_width(min((line.count(separator) + 1 for line in lines[-3:]), default=0), file.name)
        rows = [_first_row(lines[i : i + 5], separator) for i in range(len(lines))]
        row = (source.header_row or 1) - 1
        below, hits = find_header(rows[row : source.header_row], wanted)
        if (row := row + below) < len(rows):
            width = len(rows[row])
            is_usual = width > 1 and separator != " "  # any title has spaces
            merit = hits, is_usual, sum(len(other) == width for other in rows[row:]), width
            options.append((merit, separator, row, rows))
        if hits == len(set(wanted)) > 1 or (separator == "|" and len(wanted) < 2):
            break
    if not options:
        raise no_rows(file)
    _, separator, row, rows = max(options, key=lambda option: option[0])
    if source.header_row:
        return separator, row, rows[row]
    check_top(rows, row, file)
    names, row = header_names(rows, row)
    return separator, row, names


def _first_row(lines: list[str], separator: str) -> list[str]:
    """Its cells. A quoted one may run over several of the lines."""
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=separator != " "), [])
    except csv.Error:
        return []


def _delimited_chunks(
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
            batches = arrow_csv.open_csv(
                file,
                arrow_csv.ReadOptions(
                    use_threads=False,
                    block_size=_BLOCK_BYTES,
                    skip_rows=skip,
                    column_names=header.columns,
                    encoding=encoding,
                ),
                arrow_csv.ParseOptions(
                    delimiter=separator,
                    newlines_in_values=has_breaks,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                arrow_csv.ConvertOptions(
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
            raise _line_too_long(header.name) from None
        if not ragged:
            raise
    if ragged:
        raise _uneven(header, np.array(list(ragged)) + shift - skip, [*ragged.values()])


def _line_too_long(name: str) -> InputError:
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


def _fixed_width_chunks(
    path: Path, encoding: str, header: Header, source: Layout, columns: Sequence[str]
) -> Iterator[Chunk]:
    edges = [0, *itertools.accumulate(source.widths or ())]
    places = dict(zip(header.columns, itertools.pairwise(edges), strict=True))
    with _decoded(path, encoding) as file:
        numbered = itertools.islice(enumerate(file, 1), source.header_row or 0, None)
        while rows := list(itertools.islice(numbered, CHUNK_ROWS // 4)):
            lines = np.array([number for number, _ in rows])
            text = pc.utf8_rtrim(pa.array([line for _, line in rows]), " \t\n\0\x1a")
            if (long := pc.utf8_length(text).to_numpy() > edges[-1]).any():
                raise InputError(
                    f"{header.name}: the widths add up to {edges[-1]}, but "
                    f"{header.where(lines[long])} are longer.\n"
                    f"Correct widths under [{header.section}].",
                    kind=Kind.FILE,
                )
            cells = (pc.utf8_slice_codeunits(text, *places[name]) for name in columns)
            table = pa.table([pc.utf8_trim(column, " \t\0") for column in cells], list(columns))
            yield from Chunk.of_text(table, lines)
