"""What a sheet shows that its values do not: leading zeros, errors and hidden rows.

Calamine reads the values, and is fast. It knows nothing of formats, so another reader goes over
the sheet, but only if the workbook has such a format.
"""

import html
import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

Shown = Iterator[tuple[int, int, str]]  # row and column from 0, and the text

_PART = re.compile(r'"([^"]*)"|\\(.)|\[[^\]]*\]|[_*].|(.)')
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_VALUE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value"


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


def padded_cells(content: bytes, sheet: str) -> Shown:
    if not zipfile.is_zipfile(io.BytesIO(content)):
        yield from _of_xls(content, sheet)
        return
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        if "xl/styles.xml" in book.namelist():
            styles = book.read("xl/styles.xml").decode("utf-8", "replace")
            formats = map(html.unescape, re.findall(r'formatCode="([^"]*)"', styles))
            if any(padded(1, number_format) for number_format in formats):
                yield from _of_xlsx(content, sheet)
        elif "content.xml" in book.namelist():
            yield from _of_ods(book, sheet)


def error_cells(content: bytes, sheet: str) -> Shown:
    """Such as #REF! in an .xlsx sheet, which Calamine gives as empty."""
    xml = sheet_xml(content, sheet)
    cell = rb'c r="([A-Z]+)(\d+)"[^>]* t="e"[^>/]*>.{0,9000}?v>(#[^<]+)<'
    for letters, row, text in re.findall(cell, xml, re.DOTALL) if b't="e"' in xml else ():
        yield int(row) - 1, column_number(letters) - 1, text.decode()


def column_number(letters: bytes) -> int:
    return sum(26**i * (letter - 64) for i, letter in enumerate(reversed(letters)))


def hidden_rows(content: bytes, sheet: str) -> int:
    """How many rows of an .xlsx sheet a filter or the user has hidden."""
    xml = sheet_xml(content, sheet)
    if b"hidden=" not in xml:
        return 0
    return len(re.findall(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"[^>/]*>', xml))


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


def _of_xlsx(content: bytes, sheet: str) -> Shown:
    import openpyxl

    own = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)[sheet]
    own.reset_dimensions()
    for row in own.iter_rows():
        for cell in row:
            if cell.value is not None and (text := padded(cell.value, cell.number_format)):
                yield cell.row - 1, cell.column - 1, text


def _of_xls(content: bytes, sheet: str) -> Shown:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, on_demand=True, logfile=io.StringIO()
    )
    formats = {key: found.format_str or "" for key, found in book.format_map.items()}
    if any(padded(1, number_format) for number_format in formats.values()):
        for i, row in enumerate(book.sheet_by_name(sheet).get_rows()):
            for j, cell in enumerate(row):
                if text := padded(cell.value, formats[book.xf_list[cell.xf_index].format_key]):
                    yield i, j, text


def _of_ods(book: zipfile.ZipFile, sheet: str) -> Shown:
    """An OpenDocument cell holds the text that it shows."""
    inside, i = False, 0
    with book.open("content.xml") as file:
        for event, element in ElementTree.iterparse(file, ("start", "end")):
            if event == "start" and element.tag == f"{_ODS}table":
                inside, i = element.get(f"{_ODS}name") == sheet, 0
            elif event == "end" and element.tag == f"{_ODS}table-row":
                rows, j = int(element.get(f"{_ODS}number-rows-repeated", 1)), 0
                for cell in element if inside else ():
                    columns = int(cell.get(f"{_ODS}number-columns-repeated", 1))
                    text = "".join(cell.itertext())
                    is_code = re.fullmatch(r"0\d+|\d+(-\d+)+", text)
                    if is_code and cell.get(_ODS_VALUE) == str(int(text.replace("-", ""))):
                        yield from (
                            (i + a, j + b, text) for a in range(rows) for b in range(columns)
                        )
                    j += columns
                i += rows
                element.clear()
