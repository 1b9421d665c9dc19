"""Exposure from the dates of cover."""

import datetime

import pandas as pd
import pytest

import bayes_tariff as bt
from tests.books import saved
from tests.helpers import refusal


def exposure_between(start, end, **settings):
    spec = {"data": {"start": "s", "end": "e", "claims": "n"} | settings}
    rows = pd.DataFrame({"zone": ["a"], "s": [start], "e": [end], "n": [1]})
    return bt.check(spec | {"frequency": {"formula": "zone"}}, rows).levels["exposure"][0] * 365.25


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("2024-02-01", "2024-03-13"),
        ("2024-02-01T00:00:00Z", "2024-03-13 00:00"),
        ("01/02/2024", "13/03/2024"),
        ("2/1/2024", "3/13/2024"),
        ("1.2.2024", "13.3.2024"),
        ("01FEB2024", "13MAR2024"),
        ("Feb 1, 2024", "March 13th, 2024"),
        ("1 février 2024", "13 März 2024"),
        (20240201, 20240313),
        (45323, 45364),
        (datetime.date(2024, 2, 1), pd.Timestamp("2024-03-13")),
    ],
)
def test_exposure_comes_from_dates_in_the_usual_spellings(start, end):
    assert exposure_between(start, end) == pytest.approx(41)


def test_an_ambiguous_day_and_month_is_an_error_until_the_spec_settles_it():
    dates = "01/02/2024", "01/03/2024"
    assert "date_order" in refusal(exposure_between, *dates)
    assert exposure_between(*dates, date_order="dmy") == pytest.approx(29)
    assert exposure_between(*dates, date_order="mdy", end_inclusive=True) == pytest.approx(2)


def test_impossible_dates_are_errors():
    assert "not a date" in refusal(exposure_between, "2024-02-30", "2024-03-01")
    assert "is before" in refusal(exposure_between, "2024-03-02", "2024-03-01")


def test_day_first_dates_that_a_spreadsheet_has_half_converted_are_refused(tmp_path):
    def opened(day):
        return pd.Timestamp(day.year, day.day, day.month) if day.day <= 12 else f"{day:%d/%m/%Y}"

    starts = pd.date_range("2023-01-01", periods=90, freq="4D")
    rows = pd.DataFrame({"from": map(opened, starts), "to": "2025-01-01", "claims": [0, 0, 1] * 30})
    spec = {"data": {"start": "from", "end": "to", "claims": "claims"}}
    spec["frequency"] = {"formula": "1"}
    assert "no one order" in refusal(bt.check, spec, saved(rows, tmp_path / "p.xlsx"))
