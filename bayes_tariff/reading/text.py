"""Opening a text file: its encoding, its separator and its header."""

import itertools
import re
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

from bayes_tariff.notes import InputError, Note
from bayes_tariff.reading.delimited import delimited_chunks, first_row
from bayes_tariff.reading.encoding import find_encoding, open_decoded
from bayes_tariff.reading.fixed_width import fixed_width_chunks
from bayes_tariff.reading.header_rows import ROWS_SEARCHED, find_header, header_names
from bayes_tariff.reading.outlines import with_implied_labels
from bayes_tariff.reading.table import Chunks, Header, Table, check_width, no_rows
from bayes_tariff.spec.tables import Source

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_ORDINARY = "utf-8", "commas, header on line 1"  # which needs no note


def open_text(path: Path, source: Source, section: str, wanted: Collection[str]) -> Table:
    encoding, certain = (source.encoding, True) if source.encoding else find_encoding(path)
    if source.widths:
        names = source.names or ()
        header = Header.of(path.name, names, source, section, "line", point_is_decimal=False)
        chunks: Chunks = partial(fixed_width_chunks, path, encoding, header, source)
        layout = "fixed widths"
    else:
        header, chunks, layout = _open_delimited(path, encoding, source, section, wanted)
    if (first := next(chunks(), None)) is None:
        raise no_rows(header)
    message = f"{path.name}: read as {encoding}, {layout}."
    if not certain:
        message += f" The encoding is a guess: if names look wrong, set encoding under [{section}]."
    notes = () if (encoding, layout) == _ORDINARY else (Note("file", message),)
    return with_implied_labels(Table(header, first.frame, chunks, notes), wanted)


def _open_delimited(
    path: Path, encoding: str, source: Source, section: str, wanted: Collection[str]
) -> tuple[Header, Chunks, str]:
    """Also the layout that was found, in words."""
    with open_decoded(path, encoding, "replace") as file:  # the chunks refuse a wrong encoding
        lines = list(itertools.islice(file, (source.header_row or 0) + ROWS_SEARCHED))
    if _is_binary("".join(lines)):
        raise InputError(
            f"{path.name} is not a table that we can read. Save it as CSV, Excel or Parquet."
        )
    separator, row, names = _layout(lines, source, wanted, path.name)
    header = Header.of(path.name, names, source, section, "line", point_is_decimal=separator == ",")
    if not names:
        raise no_rows(header)
    skip = row + 1 + sum(str(name).count("\n") for name in names)
    layout = f"{_SEPARATORS.get(separator, repr(separator))}, header on line {row + 1}"
    return header, partial(delimited_chunks, path, encoding, header, separator, skip), layout


def _is_binary(text: str) -> bool:
    """A few NULs are only padding, which some systems leave after a short cell."""
    return "\0" in text and (text.count("\0") > len(text) / 3 or bool(re.search("[\1-\7]", text)))


def _layout(
    lines: list[str], source: Source, wanted: Collection[str], name: str
) -> tuple[str, int, list[object]]:
    """The separator, the index of the header's last line, and the header's cells."""
    declared = re.fullmatch(r'"?sep=([\t -!#-~])"?\s*', lines[0]) if lines else None
    given = source.separator or (declared[1] if declared else None)
    options: list[tuple[tuple[int, ...], str, int, Any]] = []
    for separator in [given] if given else _SEPARATORS:
        check_width(min((line.count(separator) + 1 for line in lines[-3:]), default=0), name)
        rows = [first_row(lines[i : i + 5], separator) for i in range(len(lines))]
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
