"""The workbook's formulas, recalculated."""

import subprocess

import openpyxl
import pandas as pd

from bayes_tariff.report.workbook import workbook
from tests.helpers import need_program


def workbook_of(fit, folder):
    (path := folder / "fit/tariff.xlsx").parent.mkdir()
    path.write_bytes(workbook(fit._result))
    return path


def quoted(path, rows, folder):
    """The premium of each row, as LibreOffice recalculates it."""
    office = need_program("soffice", "libreoffice")
    book = openpyxl.load_workbook(path)  # this drops the stored values
    for name in set(book.sheetnames) - {"Quote", "Rates", "Levels"}:
        del book[name]
    for i, row in rows.iterrows():
        for name, entry in book["Quote"].iter_rows(2, max_col=2):
            if name.value is None:
                break
            if name.value in row:
                entry.value = None if pd.isna(row[name.value]) else row[name.value]
        book.save(folder / f"{i}.xlsx")
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    convert = [office, profile, "--headless", "--convert-to", "xlsx", "--outdir", folder / "out"]
    subprocess.run([*convert, *folder.glob("*.xlsx")], check=True, capture_output=True)
    sheets = [pd.read_excel(folder / f"out/{i}.xlsx", engine="calamine") for i in rows.index]
    return [sheet.iloc[-1, 3] for sheet in sheets]
