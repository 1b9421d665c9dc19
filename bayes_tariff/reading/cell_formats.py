"""What a sheet shows that its values do not: leading zeros, errors and hidden rows.

Calamine reads the values, and is fast. It knows nothing of formats, so another reader goes over
the sheet.
"""

import html
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

Cell = tuple[int, int, str]  # row and column from 0, and the text that it shows

# Of a number format: quoted text, an escaped character, a colour or spacing, or one sign.
_PART = re.compile(r'"([^"]*)"|\\(.)|\[[^\]]*\]|[_*].|(.)')
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_VALUE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value"
_ODS_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"


@dataclass
class Appearance:
    padded: list[Cell] = field(default_factory=list)
    errors: list[Cell] = field(default_factory=list)  # such as #REF!, which Calamine gives as empty
    hidden_rows: int = 0  # with cells, by a filter or by the user


def appearance(content: bytes, sheet: str) -> Appearance:
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return _of_xls(content, sheet)
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        if "content.xml" in book.namelist():
            return _of_ods(book, sheet)
        styles = book.read("xl/styles.xml") if "xl/styles.xml" in book.namelist() else b""
    return _of_xlsx(content, sheet, styles.decode("utf-8", "replace"))


def padded(value: object, number_format: str) -> str | None:
    """A whole number as a format of fixed digits shows it: 150 as 0150, or as 01-50.

    None for any other value or format, and for one that ends in a unit.
    """
    if not isinstance(value, int | float) or value < 0 or value != int(value):
        return None
    parts = _PART.findall(number_format.split(";")[0])
    places = [i for i, (_, _, sign) in enumerate(parts) if sign == "0"] or [len(parts)]
    parts[places[0] :] = [(a, b, sign.replace("#", "0")) for a, b, sign in parts[places[0] :]]
    signs = "".join(sign for _, _, sign in parts)
    has_unit = re.search(r"[^\s)]", "".join(map("".join, parts[places[-1] :])).strip("0"))
    if signs.count("0") < 2 or has_unit or re.search(r"[.,%?#Eeymdhs@]", signs):
        return None
    digits = list(f"{int(value):0{signs.count('0')}d}")
    shown = [digits.pop() if sign == "0" else a + b + sign for a, b, sign in reversed(parts)]
    first = max(i for i, (_, _, sign) in enumerate(reversed(parts)) if sign == "0")
    shown[first] = "".join(digits) + shown[first]
    return "".join(reversed(shown))


def column_number(letters: bytes) -> int:
    return sum(26**i * (letter - 64) for i, letter in enumerate(reversed(letters)))


def sheet_xml(content: bytes, sheet: str) -> bytes:
    """Of an .xlsx workbook. It is empty for any other kind."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return b""
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        try:
            sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iter()
            own = next(x for x in sheets if x.tag.endswith("}sheet") and x.get("name") == sheet)
            link = next(value for key, value in own.items() if key.endswith("}id"))
            links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
            target = next(x.attrib["Target"] for x in links if x.get("Id") == link)
            return book.read(target[1:] if target.startswith("/") else f"xl/{target}")
        except (KeyError, StopIteration, ElementTree.ParseError):
            return b""


def _of_xlsx(content: bytes, sheet: str, styles: str) -> Appearance:
    found, xml = Appearance(), sheet_xml(content, sheet)
    if b't="e"' in xml:
        error = rb'c r="([A-Z]+)(\d+)"[^>]* t="e"[^>/]*>.{0,9000}?v>(#[^<]+)<'
        for letters, row, text in re.findall(error, xml, re.DOTALL):
            found.errors.append((int(row) - 1, column_number(letters) - 1, text.decode()))
    if b"hidden=" in xml:
        found.hidden_rows = len(re.findall(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"[^>/]*>', xml))
    formats = map(html.unescape, re.findall(r'formatCode="([^"]*)"', styles))
    if any(padded(1, number_format) for number_format in formats):
        found.padded = list(_padded_in_xlsx(content, sheet))
    return found


def _padded_in_xlsx(content: bytes, sheet: str) -> Iterator[Cell]:
    """This is slow, so it is only for a workbook that has such a format."""
    import openpyxl

    own = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)[sheet]
    own.reset_dimensions()
    for row in own.iter_rows():
        for cell in row:
            if cell.value is not None and (text := padded(cell.value, cell.number_format)):
                yield cell.row - 1, cell.column - 1, text


def _of_xls(content: bytes, sheet: str) -> Appearance:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, on_demand=True, logfile=io.StringIO()
    )
    formats = {key: x.format_str for key, x in book.format_map.items() if x.format_str}
    formats = {key: x for key, x in formats.items() if padded(1, x)}
    found, own = Appearance(), book.sheet_by_name(sheet)
    for i, row in enumerate(own.get_rows()):
        is_hidden = i in own.rowinfo_map and own.rowinfo_map[i].hidden
        found.hidden_rows += bool(is_hidden and any(cell.value != "" for cell in row))
        for j, cell in enumerate(row):
            number_format = formats.get(book.xf_list[cell.xf_index].format_key)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                found.errors.append((i, j, xlrd.error_text_from_code.get(cell.value, "#VALUE!")))
            elif number_format and (text := padded(cell.value, number_format)):
                found.padded.append((i, j, text))
    return found


def _of_ods(book: zipfile.ZipFile, sheet: str) -> Appearance:
    """An OpenDocument cell holds the text that it shows."""
    found = Appearance()
    for rows, row in ((rows, row) for name, rows, row in _ods_rows(book) if name == sheet):
        if row.get(f"{_ODS}visibility", "visible") != "visible" and any(row.itertext()):
            found.hidden_rows += len(rows)
        for columns, cell in _ods_cells(row):
            text = "".join(cell.itertext())
            is_code = re.fullmatch(r"0\d+|\d+(-\d+)+", text)
            if cell.get(_ODS_TYPE) == "error":
                found.errors += [(i, j, text) for i in rows for j in columns]
            elif is_code and cell.get(_ODS_VALUE) == str(int(text.replace("-", ""))):
                found.padded += [(i, j, text) for i in rows for j in columns]
    return found


def ods_spans(book: zipfile.ZipFile) -> dict[str, int]:
    """For each sheet, the cells from A1 to its last row and column."""
    last: dict[str, tuple[int, int]] = {}
    for sheet, rows, row in _ods_rows(book):
        if ends := [columns.stop for columns, cell in _ods_cells(row) if len(cell)]:
            last[sheet] = rows.stop, max(ends[-1], last.get(sheet, (0, 0))[1])
    return {sheet: rows * columns for sheet, (rows, columns) in last.items()}


def _ods_rows(book: zipfile.ZipFile) -> Iterator[tuple[str, range, ElementTree.Element]]:
    """Each with its sheet, and the run of equal rows that it stands for."""
    sheet, i = "", 0
    with book.open("content.xml") as file:
        for event, element in ElementTree.iterparse(file, ("start", "end")):
            if event == "start" and element.tag == f"{_ODS}table":
                sheet, i = element.get(f"{_ODS}name", ""), 0
            elif event == "end" and element.tag == f"{_ODS}table-row":
                repeats = int(element.get(f"{_ODS}number-rows-repeated", 1))
                yield sheet, range(i, i + repeats), element
                i += repeats
                element.clear()


def _ods_cells(row: ElementTree.Element) -> Iterator[tuple[range, ElementTree.Element]]:
    j = 0
    for cell in row:
        repeats = int(cell.get(f"{_ODS}number-columns-repeated", 1))
        yield range(j, j + repeats), cell
        j += repeats
