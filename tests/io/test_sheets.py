"""One sheet, as LibreOffice 7.4 saved it in three formats.

It holds `book()`, with zones 150, 1500 and 20 in the format 0000, and three rows hidden. The
columns `lookup` and `broken` are the claims, with =NA() and =1/0 where there are none.
"""

from pathlib import Path

import pytest

import bayes_tariff as bt
from bayes_tariff.spec import limits
from tests.books import BOOK_SPEC, accepting, assert_reads_as, book, with_data
from tests.helpers import doubt, note, refusal

SHOWN = book(zone=lambda x: x["zone"].map({"A": "0150", "B": "1500", "C": "0020"}))
SPEC = accepting(BOOK_SPEC, "hidden_rows")


@pytest.fixture(params=["xlsx", "xls", "ods"])
def sheet(request):
    return Path(__file__).parent / f"sheets/book.{request.param}"


def test_codes_keep_the_zeros_that_they_show(sheet):
    assert_reads_as(sheet, SHOWN, SPEC)


def test_hidden_rows_stop_the_run_until_they_are_accepted(sheet):
    found = doubt("hidden_rows", bt.check, BOOK_SPEC, sheet)
    assert (found.lines, found.effect) == ((4, 5, 9), 3 / 24)
    assert note(bt.check(SPEC, sheet), "hidden_rows").accepted


def test_a_failed_lookup_is_no_claims_but_a_broken_formula_is_an_error(sheet):
    looked_up = bt.check(with_data(SPEC, claims="lookup"), sheet)
    assert looked_up.levels.equals(bt.check(SPEC, sheet).levels)
    assert '"#DIV/0!"' in refusal(bt.check, with_data(SPEC, claims="broken"), sheet)


@pytest.mark.parametrize("sheet", ["xlsx", "ods"], indirect=True)
def test_the_limit_is_on_the_cells_up_to_the_last_that_is_filled(sheet, monkeypatch):
    monkeypatch.setattr(limits, "SHEET_CELLS", 25 * 7)
    bt.check(SPEC, sheet)
    monkeypatch.setattr(limits, "SHEET_CELLS", 25 * 7 - 1)
    assert "limit of 174 cells" in refusal(bt.check, BOOK_SPEC, sheet)
