"""Files that R 4.2 saved. With `book()` in book.csv:

policies <- read.csv("book.csv"); policies$zone <- factor(policies$zone)
policies$from <- as.Date("2026-01-01")
policies$to <- as.POSIXct("2026-03-15", tz = "Europe/Stockholm")
saveRDS(policies, "book.rds")
zones <- data.frame(zone = "A"); save(policies, zones, file = "book.RData", compress = "xz")

And in Stockholm's time zone, with data.table:

kinds <- fread("long\\n9007199254740993\\n-5\\nNA", data.table = FALSE)
days <- c("2026-01-31", "2026-07-01", NA)
kinds$local <- as.POSIXct(days); kinds$parts <- strptime(days, "%F"); kinds$scaled <- scale(1:3)
kinds$level <- addNA(ordered(c("high", NA, "low"), c("low", "high"))); saveRDS(kinds, "kinds.rds")

And with haven, where `p` is the book with the dates `start` 2026-01-01 and `stop` 2026-03-15, and a
spare last column, whose name pandas cannot find in haven's SAS file:

write_sas(p, "book.sas7bdat"); write_xpt(p, "book.xpt", version = 5)
p$claims <- labelled(p$claims, c(None = 0, "3 or more" = 3)); write_dta(p, "book.dta")
u <- p[1:5]; u$exposure <- as.difftime(u$exposure * 365.25 / 7, units = "weeks")
u$age <- labelled_spss(rep(c(25, 40, 99, -1), 6), na_values = 99, na_range = c(-9, -1))
saveRDS(u, "units.rds")
"""

import time
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.io.r_files import read_r_file
from tests.books import BOOK_SPEC, assert_reads_as, book, with_data
from tests.helpers import refusal

RDS, RDATA, KINDS = (
    Path(__file__).parent / "r" / x for x in ("book.rds", "book.RData", "kinds.rds")
)


def test_a_data_frame_is_read_also_from_an_archive(tmp_path):
    assert_reads_as(RDS, book())
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.write(RDS, RDS.name)
    assert_reads_as(tmp_path / "p.zip", book())


def test_one_of_several_data_frames_must_be_named():
    assert "set sheet" in refusal(bt.check, BOOK_SPEC, RDATA)
    spec = with_data(BOOK_SPEC, sheet="policies")
    assert bt.check(spec, RDATA).levels.equals(bt.check(BOOK_SPEC, RDS).levels)


def test_midnight_stays_on_its_day_in_any_time_zone():
    spec = with_data(BOOK_SPEC, exposure=None, start="from", end="to", end_inclusive=False)
    levels = bt.check(spec, RDS).levels
    days = 31 + 28 + 14
    assert levels["exposure"][levels["factor"] == "fuel"].sum() == pytest.approx(24 * days / 365.25)


@pytest.fixture
def in_stockholm():
    if not hasattr(time, "tzset"):
        pytest.skip("Windows cannot change the time zone of a process")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize("column", ["local", "parts"])
def test_a_time_with_no_zone_is_as_r_shows_it(in_stockholm, column):
    days = read_r_file(KINDS, KINDS.read_bytes())["kinds"][column]
    assert days[:2].tolist() == [pd.Timestamp("2026-01-31"), pd.Timestamp("2026-07-01")]
    assert pd.isna(days[2])


def test_long_integers_scaled_numbers_and_a_level_of_na_keep_their_values():
    kinds = read_r_file(KINDS, KINDS.read_bytes())["kinds"]
    assert kinds["long"].tolist() == [9_007_199_254_740_993, -5, pd.NA]
    assert kinds["scaled"].tolist() == [-1, 0, 1]
    assert kinds["level"].cat.codes.tolist() == [1, -1, 0] and kinds["level"].cat.ordered
    assert kinds["level"].cat.categories.tolist() == ["low", "high"]


@pytest.mark.parametrize("ending", ["sas7bdat", "xpt", "dta"])
def test_files_of_sas_and_stata_are_read_with_their_dates(ending):
    assert_reads_as(path := RDS.with_suffix(f".{ending}"), book())
    spec = with_data(BOOK_SPEC, exposure=None, start="start", end="stop")
    if ending != "dta":  # pandas leaves these dates as counts of days
        assert "date_origin" in refusal(bt.check, spec, path)
        spec = with_data(spec, date_origin="1960-01-01")
    assert bt.check(spec, path).levels["exposure"][0] * 365.25 == pytest.approx(8 * (31 + 28 + 14))


def test_a_length_of_time_keeps_its_unit_and_a_declared_code_is_missing():
    path = RDS.with_name("units.rds")
    spec = BOOK_SPEC | {"variables": {"age": {"bands": [30]}}, "frequency": {"formula": "age"}}
    levels = bt.check(spec, path).levels.query("factor == 'age'").set_index("level")
    assert levels["rows"].to_dict() == {"<30": 6, ">=30": 6, "(missing)": 12}
    assert levels["exposure"].sum() == pytest.approx(book()["exposure"].sum())
