"""Opening a text file: its header, and its rows if they have fixed widths."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_tariff.io.delimited import delimited_chunks, line_too_long
from bayes_tariff.io.header_rows import ROWS_SEARCHED, check_top, find_header, header_names
from bayes_tariff.io.packing import unpacked
from bayes_tariff.io.table import CHUNK_ROWS, Chunk, Header, Table, check_width, no_rows
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, doubt
from bayes_tariff.spec import limits
from bayes_tariff.spec.tables import Source

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def open_text(path: Path, source: Source, section: str, wanted: Collection[str]) -> Table:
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
        read = partial(delimited_chunks, path, encoding, header, separator, skip, has_breaks)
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
                    raise line_too_long(path.name)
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
    lines: list[str], source: Source, wanted: Collection[str], file: Header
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


def _fixed_width_chunks(
    path: Path, encoding: str, header: Header, source: Source, columns: Sequence[str]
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
