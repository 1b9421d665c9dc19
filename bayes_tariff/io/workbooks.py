"""Workbooks, one sheet at a time, as the sheet shows. Each format has its one library.

Only calamine opens them all, but it gives values alone. It would add pounds to euros, read hidden
rows, drop the zeros of a code, and take a formula that has no saved value for an empty cell.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from bayes_tariff.io.header_rows import ROWS_SEARCHED, check_top, find_header, header_names
from bayes_tariff.io.numbers import currencies_in
from bayes_tariff.io.packing import check_unpacked_size
from bayes_tariff.io.table import Chunk, Header, Table, no_rows
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, doubt, nearest, quoted
from bayes_tariff.spec import limits
from bayes_tariff.spec.tables import Layout

# Of a number format: quoted text, an escaped character, a colour or spacing, or one sign.
_PART = re.compile(r'"([^"]*)"|\\(.)|\[[^\]]*\]|[_*].|(.)')
_MERGED = "has cells that are merged over several rows. Give each row its own amount"
_CURRENCIES = "has cells in the formats of several currencies. Convert them to one"
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_CURRENCY = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}currency"


@dataclass
class Sheet:
    """Rows and columns count from 0. An error, such as #REF!, is its text."""

    rows: list[list[Any]] = field(default_factory=list)
    merged: list[tuple[int, int, int]] = field(default_factory=list)  # top, bottom and column
    hidden: list[int] = field(default_factory=list)
    padded: dict[int, dict[str, int]] = field(default_factory=dict)  # by column, as in `Header`
    currencies: dict[int, set[str]] = field(default_factory=dict)  # that its formats show

    def shown(self, value: Any, number_format: str, column: int) -> Any:
        """A whole number in a format of fixed digits is a code: 150 as 0150, or as 01-50."""
        if shown := _currency_of(number_format):
            self.currencies.setdefault(column, set()).update(shown)
        parts = _digits_of(number_format)
        if not (parts and isinstance(value, int | float) and value >= 0 and value == int(value)):
            return value
        digits = f"{int(value):0{len(parts) - 1}d}"
        cut = len(digits) - len(parts) + 2
        text = "".join(a + b for a, b in zip(parts, [digits[:cut], *digits[cut:], ""], strict=True))
        self.padded.setdefault(column, {})[text] = int(value)
        return text


Book = dict[str, tuple[bool, Callable[[], Sheet]]]  # whether each is visible, and how to read it


def open_workbook(
    path: Path,
    content: io.BytesIO,
    ending: str,
    source: Layout,
    section: str,
    wanted: Collection[str],
) -> Table:
    if zipfile.is_zipfile(content):
        with zipfile.ZipFile(content) as archive:
            check_unpacked_size(sum(member.file_size for member in archive.infolist()), path.name)
    content.seek(0)
    file, book = Header(path.name, (), section), WORKBOOKS[ending](content)
    if (chosen := source.sheet) and chosen not in book:
        problem = f'{path.name} has no sheet "{chosen}". {nearest(chosen, book)}'
        raise InputError(problem, kind=Kind.FILE)
    names = [chosen] if chosen else [name for name, (is_visible, _) in book.items() if is_visible]
    sheets = {name: _as_grid(book[name][1](), name, file) for name in names}
    title, top = _sheet_with_table(
        {x: grid for x, grid in sheets.items() if grid.rows}, wanted, file
    )
    sheet, rows = sheets[title], sheets[title].rows
    if source.header_row:
        top = min(source.header_row, len(rows)) - 1
        header_cells = rows[top]
    else:
        check_top(rows, top, file)
        header_cells, top = header_names(rows, top)
    cells = pd.DataFrame([header_cells, *rows[top + 1 :]], dtype=object)
    filled = cells.map(lambda cell: not isinstance(cell, str) or bool(cell.strip())).to_numpy(bool)
    cells = cells.loc[:, filled.any(axis=0)]
    header = Header.of(path.name, cells.iloc[0], source, section, "row", point_is_decimal=False)
    places = dict(zip(cells.columns, header.columns, strict=True))
    flaws = {j: _MERGED for first, last, j in sheet.merged if top < first < last}
    flaws |= {j: _CURRENCIES for j, currencies in sheet.currencies.items() if len(currencies) > 1}
    header = replace(
        header,
        padded={places[j]: x for j, x in sheet.padded.items() if j in places},
        no_amounts={places[j]: x for j, x in flaws.items() if j in places},
    )
    frame = cells.iloc[1:].set_axis(header.columns, axis=1)
    chunk = Chunk(frame, top + 2 + np.arange(len(frame))).take(filled[1:].any(axis=1))
    frame = chunk.frame.apply(_typed)
    notes = [Note(Kind.FILE, f'read sheet "{title}", header on row {top + 1}', source=path.name)]
    if len(hidden := np.intersect1d(chunk.lines, np.array(sheet.hidden, int) + 1)):
        remedy = "They would be read too. Delete them, or show them and use only under [data]."
        cause, share = "a filter or the like hides the cells", len(hidden) / len(frame)
        notes.append(doubt(Kind.HIDDEN_ROWS, cause, remedy, share, **header.place(hidden)))
    return Table.of(
        header, lambda columns: iter([Chunk(frame[list(columns)], chunk.lines)]), notes=tuple(notes)
    )


def _as_grid(sheet: Sheet, name: str, file: Header) -> Sheet:
    """With rows of one length. A cell that is merged over several rows belongs to each of them."""
    rows, width = sheet.rows, max(map(len, sheet.rows), default=0)
    if width * len(rows) > limits.SHEET_CELLS:  # one stray cell far out would take all the memory
        raise InputError(
            f'{file.name}: the sheet "{name}" spans more than the limit of {limits.SHEET_CELLS:,} '
            "cells. Delete the cells outside the table, or save it as CSV.",
            kind=Kind.LIMIT,
        )
    for row in rows:
        row += [""] * (width - len(row))
    for top, bottom, column in sheet.merged:
        for row in rows[top + 1 : bottom + 1] if column < width else ():
            row[column] = rows[top][column]
    return sheet


def _sheet_with_table(
    sheets: dict[str, Sheet], wanted: Collection[str], file: Header
) -> tuple[str, int]:
    """The one whose header names most of the wanted columns, and the index of that header."""
    headers = {x: find_header(sheet.rows[:ROWS_SEARCHED], wanted) for x, sheet in sheets.items()}
    most = max((hits for _, hits in headers.values()), default=0)
    best = [name for name, (_, hits) in headers.items() if hits == most]
    if not most:  # a sheet of one column is a cover page
        best = [name for name in best if len(sheets[name].rows[0]) > 1] or best
    if not best:
        raise no_rows(file)
    if len(best) > 1:
        raise file.asking(Kind.FILE, f"the table could be on sheet {quoted(best)}", "Set sheet")
    return best[0], headers[best[0]][0]


def _typed(column: pd.Series) -> pd.Series:
    """A workbook holds every number as a float, so give whole numbers their own type back."""
    cells = [
        int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 2**53 else x for x in column
    ]
    return pd.Series(cells, column.index, object).infer_objects()


@lru_cache
def _currency_of(number_format: str) -> set[str]:
    return currencies_in(re.sub(r"\[\$|-\w+\]|\[[^$\]]*\]|[_*].", " ", number_format))


@lru_cache
def _digits_of(number_format: str) -> list[str]:
    """The texts around the digits, if it has just two or more fixed digits and ends in no unit."""
    parts = _PART.findall(number_format.split(";")[0])
    signs = "".join(sign for _, _, sign in parts)
    if not re.fullmatch(r"[^.,%?#Eeymdhs@]*0[^.,%?Eeymdhs@]*[0#][\s)]*", signs):
        return []
    texts = "".join("\0" if sign in ("0", "#") else a + b + sign for a, b, sign in parts)
    return [] if texts.rpartition("\0")[2].strip(" )") else texts.split("\0")


def _by_openpyxl(content: io.BytesIO) -> Book:
    """Its streaming parser also gives hidden rows and merged cells, which its sheets do not."""
    import openpyxl
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import WorkSheetParser

    warnings.filterwarnings("ignore", module="openpyxl")  # of styles and charts, which we ignore
    book = openpyxl.load_workbook(content, read_only=True, data_only=True)

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> Any:
            """A formula that was never worked out has no value, and is no empty cell."""
            cell = super().parse_cell(element)
            is_lost = cell["value"] is None and element.get("t") != "str"
            return (
                cell | {"value": "#CALC!"} if is_lost and element.find("{*}f") is not None else cell
            )

    def read(worksheet: Any) -> Sheet:
        sheet, times = Sheet(), (book.epoch, book._date_formats, book._timedelta_formats)
        parser = Parser(worksheet._get_source(), worksheet._shared_strings, True, *times)
        format_of = lru_cache(lambda k: ReadOnlyCell(worksheet, 1, 1, 0, style_id=k).number_format)
        for number, cells in parser.parse():
            row: list[Any] = []
            for cell in (cell for cell in cells if cell["value"] is not None):
                row += [""] * (cell["column"] - 1 - len(row))
                row.append(sheet.shown(cell["value"], format_of(cell["style_id"]), len(row)))
            if row:
                sheet.rows += [*([] for _ in range(number - 1 - len(sheet.rows))), row]
        looks = parser.row_dimensions.items()
        sheet.hidden = [int(i) - 1 for i, look in looks if look.get("hidden") in ("1", "true")]
        ranges = parser.merged_cells.mergeCell if parser.merged_cells else ()
        sheet.merged = [(x.min_row - 1, x.max_row - 1, x.min_col - 1) for x in ranges]
        return sheet

    return {x.title: (x.sheet_state == "visible", partial(read, x)) for x in book.worksheets}


def _by_xlrd(content: io.BytesIO) -> Book:
    import xlrd

    book = xlrd.open_workbook(
        None, io.StringIO(), file_contents=content.read(), formatting_info=True
    )

    def value(sheet: Sheet, cell: Any, column: int) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return sheet.shown(cell.value, number_format or "", column)

    def read(worksheet: Any) -> Sheet:
        sheet = Sheet(
            merged=[(top, stop - 1, left) for top, stop, left, _ in worksheet.merged_cells]
        )
        sheet.hidden = [i for i, row in worksheet.rowinfo_map.items() if row.hidden]
        sheet.rows = [
            [value(sheet, x, j) for j, x in enumerate(row)] for row in worksheet.get_rows()
        ]
        return sheet

    return {x.name: (not x.visibility, partial(read, x)) for x in book.sheets()}


def _by_calamine(content: io.BytesIO, is_ods: bool) -> Book:
    """It knows nothing of number formats or hidden rows."""
    from python_calamine import CalamineWorkbook, CellError, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(content)

    def read(name: str) -> Sheet:
        worksheet = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
        rows = worksheet.to_python(skip_empty_area=False, preserve_errors=True)
        ranges = () if is_ods else worksheet.merged_cell_ranges
        sheet = Sheet(
            [[x.value if isinstance(x, CellError) else x for x in row] for row in rows],
            [(top, bottom, left) for (top, left), (bottom, _) in ranges],
        )
        return _with_looks_of_ods(sheet, name, content) if is_ods else sheet

    visible = SheetVisibleEnum.Visible
    return {x.name: (x.visible == visible, partial(read, x.name)) for x in book.sheets_metadata}


def _with_looks_of_ods(sheet: Sheet, name: str, content: io.BytesIO) -> Sheet:
    """Its hidden rows, merges, currencies and codes (OpenDocument 1.3, part 3, section 9.1)."""
    with zipfile.ZipFile(content) as archive, archive.open("content.xml") as file:
        for event, node in ElementTree.iterparse(file, ("start", "end")):
            if (event, node.tag) == ("start", f"{_ODS}table"):
                top = 0 if node.get(f"{_ODS}name") == name else len(sheet.rows)
            elif (event, node.tag) == ("end", f"{_ODS}table-row"):
                rows = range(top, min(top + _count(node, "rows-repeated"), len(sheet.rows)))
                if rows:
                    _take_looks_of_row(sheet, node, rows)
                top = rows.stop
                node.clear()
    return sheet


def _take_looks_of_row(sheet: Sheet, node: Any, rows: range) -> None:
    """One element stands for all the `rows` that are alike."""
    if node.get(f"{_ODS}visibility", "visible") != "visible":
        sheet.hidden += rows
    right = 0
    for cell in node:
        left, right = right, right + _count(cell, "columns-repeated")
        if (depth := _count(cell, "rows-spanned")) > 1:
            sheet.merged.append((rows.start, rows.start + depth - 1, left))
        if currency := cell.get(_ODS_CURRENCY):
            for j in range(left, right):
                sheet.currencies.setdefault(j, set()).add(currency)
        if not re.fullmatch(r"0\d+|\d+(?:-\d+)+", text := cell.findtext("{*}p", "")):
            continue
        for i, j in product(rows, range(left, right)):
            if sheet.rows[i][j] == int(text.replace("-", "")):
                sheet.rows[i][j] = sheet.shown(sheet.rows[i][j], re.sub(r"\d", "0", text), j)


def _count(node: Any, what: str) -> int:
    return int(node.get(f"{_ODS}number-{what}", 1))


WORKBOOKS: dict[str, Callable[[io.BytesIO], Book]] = {
    ".xlsx": _by_openpyxl,
    ".xlsm": _by_openpyxl,
    ".xls": _by_xlrd,
    ".xlsb": partial(_by_calamine, is_ods=False),
    ".ods": partial(_by_calamine, is_ods=True),
}
