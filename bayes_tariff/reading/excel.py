"""Workbooks, one sheet at a time, as the sheet shows."""

import io
import re
import zipfile
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, nearest, plural, quoted
from bayes_tariff.reading.archives import ZIP, check_unpacked_size, whole_content
from bayes_tariff.reading.cell_formats import (
    Appearance,
    appearance,
    column_number,
    ods_spans,
    sheet_xml,
)
from bayes_tariff.reading.header_rows import ROWS_SEARCHED, find_header, header_names
from bayes_tariff.reading.outlines import with_implied_labels
from bayes_tariff.reading.table import Chunk, Header, Table, no_rows
from bayes_tariff.spec import limits
from bayes_tariff.spec.tables import Source

OLD_OFFICE = b"\xd0\xcf\x11\xe0"

Rows = list[list[Any]]


def open_workbook(path: Path, source: Source, section: str, wanted: Collection[str]) -> Table:
    content = whole_content(path)
    sheets = _sheets(content, path.name, source.sheet)
    sheet, top = _sheet_with_table(sheets, wanted, path.name, section)
    rows, shown = sheets[sheet], appearance(content, sheet)
    numbers = _write_as_shown(rows, shown)
    if source.header_row:
        top = min(source.header_row, len(rows)) - 1
        names = rows[top]
    else:
        names, top = header_names(rows, top)
    cells = pd.DataFrame([names, *rows[top + 1 :]], dtype=object)
    filled = cells.map(lambda cell: not isinstance(cell, str) or bool(cell.strip())).to_numpy(bool)
    cells = cells.loc[:, filled.any(axis=0)]
    header = Header.of(path.name, cells.iloc[0], source, section, "row", point_is_decimal=False)
    places = dict(zip(cells.columns, header.columns, strict=True))
    header = replace(header, padded={places[j]: x for j, x in numbers.items() if j in places})
    frame = cells.iloc[1:].set_axis(header.columns, axis=1)
    chunk = Chunk(frame, top + 2 + np.arange(len(frame))).take(filled[1:].any(axis=1))
    if not len(chunk.lines):
        raise no_rows(header)
    chunk = Chunk(chunk.frame.apply(_typed), chunk.lines)
    notes = [Note("file", f'{path.name}: read sheet "{sheet}", header on row {top + 1}.')]
    if hidden := shown.hidden_rows:
        message = (
            f"{path.name}: the sheet hides {plural(hidden, 'row')}, as a filter does. Hidden rows "
            "are read too. If they should not count, delete them, or use only under [data]."
        )
        notes.append(Note("file", message, warning=True))
    table = Table(header, chunk.frame, lambda: iter([chunk]), tuple(notes))
    return with_implied_labels(table, wanted)


def _sheet_with_table(
    sheets: dict[str, Rows], wanted: Collection[str], name: str, section: str
) -> tuple[str, int]:
    """The one whose header names most of the wanted columns, and the index of that header."""
    headers = {sheet: find_header(rows[:ROWS_SEARCHED], wanted) for sheet, rows in sheets.items()}
    most = max((hits for _, hits in headers.values()), default=0)
    best = [sheet for sheet, (_, hits) in headers.items() if hits == most]
    if not most:  # a sheet of one column is a cover page
        best = [sheet for sheet in best if len(sheets[sheet][0]) > 1] or best
    if not best:
        raise no_rows(Header(name, ()))
    if len(best) > 1:
        raise InputError(
            f"{name}: the table could be on sheet {quoted(best)}. Set sheet under [{section}]."
        )
    return best[0], headers[best[0]][0]


def _write_as_shown(rows: Rows, shown: Appearance) -> dict[int, dict[str, int]]:
    """Put padded numbers and errors in as text. Gives each column's numbers, by their text."""
    numbers: dict[int, dict[str, int]] = {}
    for i, j, text in shown.padded:
        if isinstance(rows[i][j], int | float):
            numbers.setdefault(j, {})[text] = int(rows[i][j])
            rows[i][j] = text
    for i, j, text in shown.errors:
        if i < len(rows) and j < len(rows[i]):
            rows[i][j] = text
    return numbers


def _sheets(content: bytes, name: str, chosen: str | None) -> dict[str, Rows]:
    """The chosen sheet, or else each that has cells and is not hidden."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    if content.startswith(ZIP):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_unpacked_size(sum(member.file_size for member in archive.infolist()), name)
            if "content.xml" in archive.namelist():  # all its sheets are read as it is opened
                for sheet, cells in ods_spans(archive).items():
                    _check_span(cells, name, sheet)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if chosen is not None and chosen not in book.sheet_names:
            raise InputError(f'{name} has no sheet "{chosen}". {nearest(chosen, book.sheet_names)}')
        shown = [x.name for x in book.sheets_metadata if x.visible == SheetVisibleEnum.Visible]
        sheets = {}
        for sheet in [chosen] if chosen else shown:
            _check_span(_xlsx_span(sheet_xml(content, sheet)), name, sheet)
            sheets[sheet] = _rows(book.get_sheet_by_name(sheet))
    except CalamineError as error:
        raise InputError(
            f"{name} cannot be opened ({error}). Save it again, with no password."
        ) from None
    return {sheet: rows for sheet, rows in sheets.items() if rows}


def _check_span(cells: int, name: str, sheet: str) -> None:
    """A sheet is held as a full grid, so one stray cell far out would take all the memory."""
    if cells > limits.SHEET_CELLS:
        raise InputError(
            f'{name}: the sheet "{sheet}" spans more than the limit of {limits.SHEET_CELLS:,} '
            "cells. Delete the cells outside the table, or save it as CSV."
        )


def _xlsx_span(xml: bytes) -> int:
    """The span that a sheet states counts empty cells too, so a large one is checked."""

    def span(cells: list[tuple[bytes, bytes]]) -> int:
        letters = max((own for own, _ in cells), key=lambda x: (len(x), x), default=b"")
        return column_number(letters) * max((int(row) for _, row in cells), default=0)

    stated = re.findall(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"', xml[:10_000])
    if stated and span(stated) <= limits.SHEET_CELLS:
        return span(stated)
    return span(re.findall(rb'c r="([A-Z]+)(\d+)"[^>/]*>', xml))


def _rows(sheet: Any) -> Rows:
    """A cell that is merged over several rows belongs to each of them."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    return rows


def _typed(column: pd.Series) -> pd.Series:
    """A workbook holds every number as a float, so give whole numbers their own type back."""
    cells = [
        int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 2**53 else x for x in column
    ]
    return pd.Series(cells, column.index, object).infer_objects()
