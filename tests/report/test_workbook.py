import subprocess

import openpyxl
import pandas as pd
import pytest

from tests.helpers import need_program, rich_portfolio


def test_the_workbook_recalculated_in_libreoffice_gives_the_premium(
    rich_fit, rich_folder, tmp_path
):
    office, rows = need_program("soffice", "libreoffice"), rich_portfolio()[:4]
    rows = rows.astype({"region": str, "zone": str, "years": float})
    rows.loc[1, ["region", "zone", "weight"]] = "Atlantis", "d", 1000
    rows.loc[2, "years"], rows.loc[3, "years"] = 40, 4.5
    for i, row in rows.iterrows():
        book = openpyxl.load_workbook(rich_folder / "tariff.xlsx")  # this drops the stored values
        for name, entry in book["Quote"].iter_rows(2, len(rows.columns), max_col=2):
            if name.value in row and not str(entry.value).startswith("="):
                entry.value = row[name.value]
        book.save(tmp_path / f"{i}.xlsx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    convert = [office, profile, "--headless", "--convert-to", "xlsx", "--outdir", tmp_path / "out"]
    subprocess.run([*convert, *tmp_path.glob("*.xlsx")], check=True, capture_output=True)
    sheets = [pd.read_excel(tmp_path / f"out/{i}.xlsx", engine="calamine") for i in rows.index]
    found = [sheet.iloc[-1, 3] for sheet in sheets]
    assert found == pytest.approx(rich_fit.score(rows)["premium"].tolist(), rel=1e-9)
