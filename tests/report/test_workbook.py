import subprocess

import openpyxl
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.report.workbook import workbook
from tests.helpers import ROOT, need_program, rich_portfolio


def workbook_of(saved, folder):
    (path := folder / "fit/tariff.xlsx").parent.mkdir()
    path.write_bytes(workbook(bt.load(saved)._result))
    return path


def quoted(path, rows, folder):
    """The premium of each row, as LibreOffice recalculates it."""
    office = need_program("soffice", "libreoffice")
    for i, row in rows.iterrows():
        book = openpyxl.load_workbook(path)  # this drops the stored values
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


def test_the_workbook_recalculated_in_libreoffice_gives_the_premium(
    rich_fit, rich_folder, tmp_path
):
    rows = rich_portfolio()[:4].astype({"region": str, "zone": str, "years": float})
    rows.loc[1, ["region", "zone", "weight"]] = "Atlantis", "d", 1000
    rows.loc[2, "years"], rows.loc[3, "years"] = 40, 4.5
    found = quoted(rich_folder / "tariff.xlsx", rows, tmp_path)
    assert found == pytest.approx(rich_fit.score(rows)["premium"].tolist(), rel=1e-9)


def test_so_it_does_with_perils_covers_controls_and_every_kind_of_term(tmp_path):
    folder = ROOT / "tests/tariff/format_5"
    rows, book = pd.read_csv(folder / "scored.csv")[:6], workbook_of(folder, tmp_path)
    assert rows["premium_glass"].eq(0).any() and rows["premium_glass"].gt(0).any()
    found = quoted(book, rows.drop(columns=["year", "gender"]), tmp_path)
    assert found == pytest.approx(rows["premium"].tolist(), rel=1e-9)
    # The values that are stored for plain viewers are those that the formulas give.
    stored = pd.read_excel(book, engine="calamine").iloc[-1, 3]
    (tmp_path / "again").mkdir()
    assert quoted(book, rows[:1][[]], tmp_path / "again") == [pytest.approx(stored)]


def test_so_it_does_with_missing_values_and_exposure_in_days(tmp_path):
    folder = ROOT / "tests/tariff/format_4"
    rows = pd.read_csv(folder / "scored.csv", dtype={"code": str})[:6]
    found = quoted(workbook_of(folder, tmp_path), rows, tmp_path)
    assert found == pytest.approx(rows["premium"].tolist(), rel=1e-9)
