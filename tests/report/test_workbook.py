import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import ROOT, rich_portfolio
from tests.office import quoted, workbook_of

pytestmark = pytest.mark.slow


def test_the_workbook_recalculated_in_libreoffice_gives_the_premium(
    rich_fit, rich_folder, tmp_path
):
    rows = rich_portfolio()[:4].astype({"region": str, "zone": str, "years": float})
    rows.loc[1, ["region", "zone", "weight"]] = "Atlantis", "d", 1000
    rows.loc[2, "years"], rows.loc[3, "years"] = 13, 4.5
    found = quoted(rich_folder / "tariff.xlsx", rows, tmp_path)
    assert found == pytest.approx(rich_fit.score(rows)["premium"].tolist(), rel=1e-9)


def test_so_it_does_with_perils_covers_controls_and_every_kind_of_term(tmp_path):
    folder = ROOT / "tests/tariff/format_7"
    rows, book = pd.read_csv(folder / "scored.csv")[:6], workbook_of(bt.load(folder), tmp_path)
    assert rows["premium_glass"].eq(0).any() and rows["premium_glass"].gt(0).any()
    found = quoted(book, rows, tmp_path)
    assert found == pytest.approx(rows["premium"].tolist(), rel=1e-9)
    # The values that are stored for plain viewers are those that the formulas give.
    stored = pd.read_excel(book, engine="calamine").iloc[-1, 3]
    (tmp_path / "again").mkdir()
    assert quoted(book, rows[:1][[]], tmp_path / "again") == [pytest.approx(stored)]
