"""The workbook's formulas, recalculated."""

import subprocess
from decimal import Decimal

import openpyxl
import pandas as pd

from bayes_tariff.report.workbook import workbook
from tests.helpers import need_program


def workbook_of(fit, folder):
    (path := folder / "fit/tariff.xlsx").parent.mkdir()
    path.write_bytes(workbook(fit._result))
    return path


def quoted(path, rows, folder):
    """The premium of each row, as LibreOffice recalculates it. It is NaN for an error."""
    office = need_program("soffice", "libreoffice")
    book = openpyxl.load_workbook(path)  # this drops the stored values
    for name in set(book.sheetnames) - {"Quote", "Rates", "Levels"}:
        del book[name]
    titles = []
    for row in rows.astype(object).to_dict("records"):
        titles.append((sheet := book.copy_worksheet(book["Quote"])).title)
        for name, entry in sheet.iter_rows(2, max_col=2):
            if name.value is None:
                break
            if name.value in row:
                cell = row.pop(name.value)
                entry.value = (
                    None if pd.isna(cell) else float(cell) if isinstance(cell, Decimal) else cell
                )
    book.save(folder / "quotes.xlsx")
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    convert = [office, profile, "--headless", "--convert-to", "xlsx", "--outdir", folder / "out"]
    subprocess.run([*convert, folder / "quotes.xlsx"], check=True, capture_output=True)
    done = openpyxl.load_workbook(folder / "out/quotes.xlsx", data_only=True)
    premiums = [done[title].cell(done[title].max_row, 4).value for title in titles]
    return pd.to_numeric(pd.Series(premiums), errors="coerce").tolist()
