"""Workbooks, one sheet at a time."""

import zipfile
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, nearest, quoted
from bayes_tariff.reading.layout import ROWS_SEARCHED, find_header
from bayes_tariff.reading.table import Chunk, Header, Table, column_names, no_rows
from bayes_tariff.spec.tables import Source


def is_workbook(path: Path, magic: bytes) -> bool:
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))
    return magic.startswith(b"\xd0\xcf\x11\xe0")


def open_workbook(path: Path, source: Source, section: str, wanted: Collection[str]) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if source.sheet is not None and source.sheet not in book.sheet_names:
            hint = nearest(source.sheet, book.sheet_names)
            raise InputError(f'{path.name} has no sheet "{source.sheet}". {hint}')
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in ([source.sheet] if source.sheet else book.sheet_names)
        }
    except CalamineError as error:
        raise InputError(
            f"{path.name} cannot be opened ({error}). Save it again, with no password."
        ) from None
    headers = {
        name: find_header(rows[:ROWS_SEARCHED], wanted) for name, rows in sheets.items() if rows
    }
    best = [
        name for name, (_, hits) in headers.items() if hits == max(h for _, h in headers.values())
    ]
    if not best:
        raise no_rows(Header(path.name, ()))
    if len(best) > 1:
        raise InputError(
            f"{path.name}: the table could be on sheet {quoted(best)}. Set sheet under [{section}]."
        )
    rows = sheets[best[0]]
    top = min(source.header_row - 1, len(rows) - 1) if source.header_row else headers[best[0]][0]
    cells = pd.DataFrame(rows[top:], dtype=object)
    filled = cells.map(lambda cell: not isinstance(cell, str) or bool(cell.strip())).to_numpy(bool)
    cells = cells.loc[:, filled.any(axis=0)]
    header = Header(path.name, column_names(cells.iloc[0]), section, "row", source.decimal, False)
    frame = cells.iloc[1:].set_axis(header.columns, axis=1)
    chunk = Chunk(frame, top + 2 + np.arange(len(frame))).take(filled[1:].any(axis=1))
    if not len(chunk.lines):
        raise no_rows(header)
    chunk = Chunk(chunk.frame.apply(_typed), chunk.lines)
    note = Note("file", f'{path.name}: read sheet "{best[0]}", header on row {top + 1}.')
    return Table(header, chunk.frame, lambda: iter([chunk]), (note,))


def _typed(column: pd.Series) -> pd.Series:
    """A workbook holds every number as a float, so give whole numbers their own type back."""
    cells = [
        int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 2**53 else x for x in column
    ]
    return pd.Series(cells, column.index, object).infer_objects()
