"""Files that R 4.2 saved. With `book()` in book.csv:

policies <- read.csv("book.csv"); policies$zone <- factor(policies$zone)
policies$from <- as.Date("2026-01-01")
policies$to <- as.POSIXct("2026-03-15", tz = "Europe/Stockholm")
saveRDS(policies, "book.rds")
zones <- data.frame(zone = "A"); save(policies, zones, file = "book.RData", compress = "xz")
"""

import zipfile
from pathlib import Path

import pytest

import bayes_tariff as bt
from tests.books import BOOK_SPEC, assert_reads_as, book, with_data
from tests.helpers import refusal

RDS, RDATA = (Path(__file__).parent / "r" / name for name in ("book.rds", "book.RData"))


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
