"""Codes for "unknown" and "still open" are never taken silently as a number or a date."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import bayes_tariff as bt
from tests.books import BOOK_SPEC, accepting, assert_reads_as, book, saved, with_data, workbook
from tests.helpers import column, doubt, kinds, note, one_model, refusal

AGES = [22, 34, 47, 58, 63, 29] * 4
BANDED = one_model("frequency", "age", {"age": {"bands": [30, 50]}})
SPECS = {
    "banded": BANDED,
    "smooth": one_model("frequency", "smooth(age)"),
    "numeric": one_model("frequency", "age", {"age": {"numeric": True}}),
}


def aged(unknown):
    return book(age=[unknown if i % 7 == 2 else age for i, age in enumerate(AGES)])


@pytest.mark.parametrize("use", SPECS)
@pytest.mark.parametrize("code", ["", "NA", ".", "n/a", "NULL", "\\N", "?", "-", "#N/A", "unknown"])
def test_a_word_for_unknown_is_a_missing_value_with_a_note(tmp_path, use, code):
    found = bt.glm(SPECS[use], saved(aged(code), tmp_path / "p.csv"))
    pd.testing.assert_frame_equal(
        found.coefficients(), bt.glm(SPECS[use], aged(None)).coefficients()
    )
    assert (note(found, "missing_level").rows, note(found, "missing_level").claims) == (4, 7)


@pytest.mark.parametrize("use", SPECS)
def test_a_code_in_a_file_with_decimal_commas_is_one_number(tmp_path, use):
    def checked(code):
        settings = SPECS[use].get("variables", {}).get("age", {}) | {"missing": [code]}
        spec = with_data(SPECS[use], decimal=",") | {"variables": {"age": settings}}
        return bt.check(spec, path)

    rows = book(age=["1,0", "34,5", "1.000", "58", "63", "29"] * 4)
    rows.to_csv(path := tmp_path / "book.csv", sep=";", decimal=",", index=False)
    assert "Write it as 1000 or as 1." in refusal(checked, "1.000")
    assert note(checked(1000), "missing_level").rows == 4


def test_an_error_in_a_sheet_is_a_missing_value(tmp_path):
    path = saved(workbook(aged("#N/A")), tmp_path / "p.xlsx")
    assert column(bt.check(BANDED, path).levels, "rows")["(missing)"] == 4


def test_other_text_is_an_error_until_the_spec_calls_it_missing():
    assert "variables.age.missing" in refusal(bt.check, BANDED, aged("tbc"))
    spec = one_model("frequency", "age", {"age": {"bands": [30, 50], "missing": ["tbc"]}})
    assert column(bt.check(spec, aged("tbc")).levels, "rows")["(missing)"] == 4


@pytest.mark.parametrize("use", SPECS)
@pytest.mark.parametrize("code", [999, 99, -1, -7, -999, 255, 9999])
def test_a_number_far_from_the_others_is_an_error_whose_remedy_works(use, code):
    found = doubt("far_value", bt.check, SPECS[use], aged(code))
    assert found.rows == 4 and f"missing = [{code}]" in found.message
    declared = SPECS[use]["variables"].get("age", {}) | {"missing": [code]}
    mended = bt.glm(SPECS[use] | {"variables": {"age": declared}}, aged(code))
    assert "far_value" not in kinds(mended)
    assert mended.coefficients().equals(bt.glm(SPECS[use], aged(None)).coefficients())


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("family", ["poisson", "quasi_poisson"])
@pytest.mark.parametrize("code", [99_999, 999_999])
def test_a_far_number_whose_rate_underflows_leaves_the_classical_slope_as_it_is(family, code):
    """With two ages, the slope is the log of their ratio of frequencies over the years between."""
    rows = pd.DataFrame({"age": [20, 20, 60, 60, code], "claims": [7, 9, 1, 3, 0]})
    spec = one_model("frequency", "age", {"age": {"numeric": True}}, family=family)
    found = bt.glm(accepting(spec, "far_value"), rows.assign(exposure=9, cost=rows["claims"]))
    assert kinds(found) == {"far_value"}
    assert found.coefficients()["coefficient"].iloc[-1] == pytest.approx(np.log(4 / 16) / 40)


def test_a_zero_with_a_sign_is_shown_as_zero():
    rows = book(age=[-0.0, 1, 2, 3, 3, 999] * 4)
    found = bt.check(accepting(SPECS["numeric"], "far_value"), rows)
    assert "values (0 to 3)" in note(found, "far_value").message
    assert found.levels["level"].iloc[0] == "0"


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_infinite_exposure_or_none_at_all_gets_our_error_and_no_warning_from_numpy():
    rows = book()
    rows.loc[5, ["zone", "exposure"]] = "Total", np.inf
    assert "not a finite number" in refusal(bt.check, BOOK_SPEC, rows)
    assert "no exposure" in refusal(bt.check, BOOK_SPEC, book(exposure=0.0))


def test_each_of_a_set_of_far_codes_is_named():
    rows = aged(40).assign(age=lambda x: [997, 998, 999, *x["age"][3:]])
    assert [
        x.rows
        for x in bt.check(accepting(BANDED, "far_value"), rows).notes
        if x.kind == "far_value"
    ] == [1, 1, 1]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize(
    ("code", "is_nothing"), [("#N/A", True), ("unknown", False), ("#REF!", False)]
)
def test_claims_that_are_unknown_are_not_zero(tmp_path, suffix, code, is_nothing):
    rows = book().astype({"claims": object, "cost": object})
    rows.loc[rows["claims"] == 0, ["claims", "cost"]] = code
    path = saved(workbook(rows) if suffix == ".xlsx" else rows, tmp_path / f"p{suffix}")
    if is_nothing:
        assert_reads_as(path, book())
    else:
        assert f'such as "{code}"' in refusal(bt.check, BOOK_SPEC, path)


def test_a_far_exposure_is_an_error_but_not_an_ordinary_old_driver():
    assert "far_value" not in kinds(bt.check(BANDED, aged(91)))
    rows = aged(40).assign(exposure=lambda x: x["exposure"].mask(x.index == 3, 9999))
    assert '"exposure" is 9999' in doubt("far_value", bt.check, BANDED, rows).message


DATED = {"data": {"start": "from", "end": "to", "claims": "claims"}, "frequency": {"formula": "1"}}


def with_ends(open_end, closed="2024-12-31"):
    return book(**{"from": "2024-01-01", "to": [closed] * 21 + [open_end] * 3})


def years(data, **keys):
    return (
        bt.check(with_data(DATED, **keys) | {"frequency": {"formula": "fuel"}}, data)
        .levels["exposure"]
        .sum()
    )


def assert_needs_the_valuation_date(data):
    for choice in ("error", "drop"):
        message = refusal(years, data, invalid_rows=choice)
        assert all(x in message for x in ('"to"', "as_of", " 3 ")) and "drop" not in message
    assert years(data, as_of="2025-03-01") * 365.25 == pytest.approx(21 * 365 + 3 * (366 + 59))


@pytest.mark.parametrize(
    "end",
    ["2099-12-31", "9999-12-31", "31.12.2999", "99991231", "", "NULL", "1900-01-01", "0000-00-00"],
)
def test_an_open_end_is_an_error_that_the_valuation_date_settles(tmp_path, end):
    assert_needs_the_valuation_date(saved(with_ends(end), tmp_path / "p.csv"))


@pytest.mark.parametrize("form", ["date", "spark", "sheet"])
def test_an_open_end_in_a_typed_file_needs_the_valuation_date_too(tmp_path, form):
    kind = datetime.date if form == "date" else datetime.datetime
    ends = [kind(2024, 12, 31)] * 21 + [kind(9999, 12, 31)] * 3
    table = pa.Table.from_pandas(with_ends("").drop(columns="to")).append_column("to", [ends])
    parquet.write_table(
        table, path := tmp_path / "p.parquet", use_deprecated_int96_timestamps=form != "date"
    )
    if form == "sheet":
        rows = [table.column_names, *(list(row.values()) for row in table.to_pylist())]
        path = saved(workbook(rows), tmp_path / "p.xlsx")
    assert_needs_the_valuation_date(path)


def test_cover_beyond_the_valuation_date_is_not_earned():
    found = years(with_ends("2024-03-01"), as_of="2024-06-30", end_inclusive=True)
    assert found * 365.25 == pytest.approx(21 * 182 + 3 * 61)


def test_cover_that_ends_in_the_future_is_an_error_without_a_valuation_date():
    soon = datetime.date.today() + datetime.timedelta(100)
    rows = book(**{"from": soon - datetime.timedelta(365), "to": soon})
    assert doubt("as_of", bt.check, DATED, rows).effect == pytest.approx(100 / 365, abs=0.005)


def test_a_start_that_stands_for_unknown_is_an_error():
    rows = with_ends("2024-12-31")
    rows.loc[5, "from"] = "1900-01-01"
    assert '"unknown" on 1 row (6)' in refusal(bt.check, DATED, rows)


@pytest.mark.parametrize("choice", ["error", "drop"])
@pytest.mark.parametrize("gaps", [["cost"], ["claims"], ["claims", "cost"]])
def test_what_a_left_join_leaves_empty_is_zero(choice, gaps):
    plain = book()
    rows = plain.assign(**{name: plain[name].where(plain["claims"] > 0) for name in gaps})
    spec = one_model("frequency", "1") | {"severity": {"formula": "1"}}
    found = bt.glm(with_data(spec, invalid_rows=choice), rows)
    exposure, claims, cost = plain[["exposure", "claims", "cost"]].sum()
    rates = found.coefficients()["relativity"].tolist()
    assert rates == pytest.approx([claims / exposure, cost / claims])
    assert note(found, "empty_as_zero").rows == (plain["claims"] == 0).sum()


def test_dropping_says_how_much_it_changes_frequency_and_severity():
    plain, spec = book(), one_model("frequency", "1") | {"severity": {"formula": "1"}}
    bad = plain.index.isin([20, 21])
    rows = plain.assign(age=np.where(bad, "x", "40"))
    spec |= {"variables": BANDED["variables"], "frequency": BANDED["frequency"]}
    whole, kept = (x[["exposure", "claims", "cost"]].sum() for x in (plain, plain[~bad]))
    share = kept / whole
    changes = 1 - share["claims"] / share["exposure"], 1 - share["cost"] / share["claims"]
    expected = "lower frequency by {:.1%} and lower severity by {:.1%}".format(*changes)
    assert expected in refusal(bt.check, spec, rows)
    found = note(bt.check(with_data(spec, invalid_rows="drop"), rows), "invalid_rows")
    assert expected in found.message and found.warning
