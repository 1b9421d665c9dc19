"""The time for which a row is on risk, from its dates or its year."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_tariff.io import dates, labels
from bayes_tariff.io.dates import EARLIEST, LATEST
from bayes_tariff.io.numbers import DAYS_IN_YEAR
from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.findings import Finding, RowCheck, doubtful, invalid
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.materiality import Kept
from bayes_tariff.spec.tables import Data

DATE_REMEDY = "Write dates as in 2026-01-31."

EPOCHS = [datetime.date(*day).toordinal() for day in ((1960, 1, 1), (1970, 1, 1))]
_SHORT_9999 = datetime.date(1999, 12, 31).toordinal()  # 31/12/99
LONGEST_COVER = 15 * DAYS_IN_YEAR
_ROUNDED = 0.011  # years, by which a column of exposure may differ from its dates
_ABOVE_EARNED = doubtful(
    Kind.AS_OF,
    "the exposure is more than the time from the start to as_of",
    "It would count in full. If it is not earned by then, take exposure out of [data], so that it "
    "comes from the dates.",
    "exposure",
)
_ABOVE_YEAR = doubtful(
    Kind.AS_OF,
    "the exposure is more than the time from the start of its year to as_of",
    "It would count in full. Give the exposure that is earned by then.",
    "exposure",
)
_ABOVE_DATES = doubtful(
    Kind.REPEATED_KEYS,
    "the exposure is more than the time from the start to the end",
    "If it is that of the whole term, repeated on each part, take exposure out of [data], so that "
    "it comes from the dates.",
    "exposure",
)
_LATE_CLAIMS = doubtful(
    Kind.AS_OF,
    "cover starts after as_of, but has claims,",
    "So the claims run past that day, and the exposure does not. Set as_of to the day up to which "
    "the claims are known, or give a ledger with their date.",
)
_STATE_THE_END = "Under [data], set end_inclusive = true if the end date is on risk, or else false."
_NO_DATE = re.compile(r"[0\W]+|9[9\W]{5,}|\+?inf(inity)?|open|ongoing|current|active", re.I)


@dataclass(frozen=True)
class Period:
    """As day numbers: from `start`, up to but not including `stop`. NaN where it is not known."""

    start: Array
    stop: Array
    years: Array
    is_by_dates: Array  # whether `years` follows from them, and was not given as earned


def read_period(
    rows: Inspection, data: Data, columns: list[str], earned: bool, given: Array | None
) -> Period:
    """All cover is cut at `as_of` if `earned`. Otherwise only that which has no end is.

    `given` is the exposure, if it has a column of its own.
    """
    start_column, end_column = columns
    start, stop = _read_dates(rows, start_column, end_column, bool(data.end_inclusive))
    is_open = np.isinf(stop)
    as_of = data.as_of.toordinal() if data.as_of else np.nan
    last = as_of + bool(data.end_inclusive)
    cut = (stop > last) & (is_open | earned)
    years = np.where(cut, np.maximum(last - start, 0), stop - start) / DAYS_IN_YEAR
    if given is None:
        by_dates = np.ones(len(start), bool)
        endless = np.isnan(as_of) | ((start > as_of) & (not earned))
        rows.flag(_open_end(end_column), is_open & np.isfinite(start) & endless, end_column)
    else:  # one that is the whole term is as written, and any other is taken as earned
        by_dates = np.abs(given - (stop - start) / DAYS_IN_YEAR) <= _ROUNDED
        rows.flag(
            _ABOVE_EARNED, cut & ~by_dates & (given > years + _ROUNDED), exposure=given - years
        )
        if earned:
            rows.flag(_ABOVE_DATES, _is_whole_term(given, stop - start), exposure=given - years)
        years = np.where(cut & by_dates, years, given)
    what = f'cover by "{end_column}" runs past as_of'
    outcome = f"Their exposure counts up to {data.as_of}."
    rows.flag(RowCheck(Kind.AS_OF, what, outcome, error=False), cut & by_dates)
    return Period(start, stop, np.where(np.isfinite(years), years, np.nan), by_dates)


def _is_whole_term(given: Array, days: Array) -> Array:
    """Up to a year, over a month more than the dates hold, and not that of several vehicles."""
    vehicles = np.maximum(np.rint(given * DAYS_IN_YEAR / np.maximum(days, 1)), 1)
    is_more = (given <= 1 + _ROUNDED) & (given * DAYS_IN_YEAR > days + 35)
    return is_more & (np.abs(given * DAYS_IN_YEAR / vehicles - days) > 3)  # as months differ


def _read_dates(
    rows: Inspection, start_column: str, end_column: str, end_inclusive: bool
) -> tuple[Array, Array]:
    """The start and the stop, which is infinite for an open end."""
    start, end = rows.header.days(rows.chunk, [start_column, end_column])
    rows.flag_unread(start_column, np.isnan(start), "a date", DATE_REMEDY)
    too_long = end - start > LONGEST_COVER
    unknown = (start < EARLIEST) | (np.isin(start, EPOCHS) & too_long)
    unknown |= (start >= LATEST) & (end < start)
    fault, remedy = 'has a date that stands for "unknown"', "Give the day that cover began."
    rows.flag(invalid(start_column, fault, remedy), unknown, start_column)
    start = np.where(unknown, np.nan, start)

    is_open = rows.passing(end_column, np.isnan(end), _is_no_date) | (end < EARLIEST)
    is_open |= (end >= LATEST) & too_long
    is_open |= np.isin(end, [*EPOCHS, _SHORT_9999]) & (end < start)
    rows.flag_unread(end_column, np.isnan(end) & ~is_open, "a date", DATE_REMEDY)
    backwards = (end < start) & ~is_open
    what = f'"{end_column}" is before "{start_column}"'
    rows.flag(RowCheck(Kind.INVALID_ROWS, what, "Cover cannot end before it starts."), backwards)
    return start, np.select([backwards, is_open], [np.nan, np.inf], end + end_inclusive)


def _is_no_date(label: str) -> bool:
    return labels.is_no_value(label) or bool(_NO_DATE.fullmatch(label))


def doubt_period(
    rows: Inspection, data: Data, columns: list[str], period: Period, has_dated_claims: bool
) -> None:
    """Where the dates may give another time than the one in which the claims came."""
    start, stop, has_claims = period.start, period.stop, rows.amounts["claims"] > 0
    as_of = data.as_of.toordinal() if data.as_of else np.inf
    if data.as_of:
        rows.flag(_LATE_CLAIMS, (start > as_of) & has_claims)
    ahead = np.minimum(stop, as_of) - np.maximum(start, datetime.date.today().toordinal() + 1)
    check = doubtful(
        Kind.AS_OF,
        f'cover by "{columns[1]}" runs into the future',
        "That time would count as exposure, though its claims cannot be known. Set as_of under "
        "[data] to the day up to which they are.",
        "exposure",
    )
    rows.flag(check, (ahead > 0) & period.is_by_dates, exposure=ahead / DAYS_IN_YEAR)
    moved = [dates.are_midnights_further_east(rows.cells(column)) for column in columns]
    if has_dated_claims or moved[0].any() != moved[1].any():
        for column, is_moved in zip(columns, moved, strict=True):
            rows.flag(moved_midnights(column), is_moved, column)
    if data.end_inclusive is None and not data.exposure:
        check = doubtful(
            Kind.END_INCLUSIVE,
            "cover ends on the day that it starts, but has claims,",
            _STATE_THE_END,
            "claims",
        )
        rows.flag(check, (stop == start) & has_claims)
        check = doubtful(
            Kind.END_INCLUSIVE,
            "cover is short, or ends on the day before a whole number of months,",
            _STATE_THE_END,
            "exposure",
            holds=_is_usual,
        )
        may_lack_a_day = (day_of_month(stop + 1) == day_of_month(start)) | (stop - start < 28)
        rows.flag(check, may_lack_a_day, exposure=np.full(len(start), 1 / DAYS_IN_YEAR))


def _is_usual(finding: Finding, kept: Kept) -> bool:
    return finding.rows >= max(30, 0.3 * kept.rows)


def moved_midnights(column: str) -> RowCheck:
    return doubtful(
        Kind.TIME_ZONE,
        f'column "{column}" has one late hour, as if midnights had been moved to UTC,',
        "Each would count on the day that it shows. Export plain dates, with no time zone.",
    )


def day_of_month(days: Array) -> Array:
    """From 0, and 0 where the day is not known."""
    codes, distinct = pd.factorize(np.where(np.isfinite(days), days, 1))
    calendar_days = np.datetime64("0000-12-31") + distinct.astype("timedelta64[D]")
    return (calendar_days - calendar_days.astype("datetime64[M]")).astype(int)[codes]


def read_year(
    rows: Inspection, column: str, exposure: Array, as_of: datetime.date | None
) -> Period:
    """The calendar year that each row names."""
    year = rows.numbers(column)
    rows.flag_unread(column, ~are_years(year), "a year", "Write it as in 2026.")
    period = calendar_years(year)
    if as_of:  # a row of several policies may have any exposure
        earned = np.maximum(as_of.toordinal() + 1 - period.start, 0) / DAYS_IN_YEAR
        is_more = (exposure > earned + _ROUNDED) & ((exposure <= 1 + _ROUNDED) | (earned == 0))
        rows.flag(_ABOVE_YEAR, is_more, exposure=exposure - earned)
    return period


def time_on_risk(
    period: Period, as_of: datetime.date | None, is_inclusive: bool
) -> tuple[Array, Array]:
    """Each row's start and stop, up to the valuation date, and at least a day apart."""
    last = as_of.toordinal() + is_inclusive if as_of else LATEST
    start = np.clip(np.nan_to_num(period.start), EARLIEST, last - 1)
    return start, np.clip(np.nan_to_num(period.stop), start + 1, last)


def calendar_years(year: Array) -> Period:
    is_year = are_years(year)
    start, stop = (
        np.where(is_year, dates.first_days(np.where(is_year, year, 2000) + later), np.nan)
        for later in (0, 1)
    )
    return Period(start, stop, np.ones(len(year)), np.zeros(len(year), bool))


def are_unknown(days: Array) -> Array:
    """Of the days of events, which cannot lie far ahead as the end of a cover can."""
    return (days < EARLIEST) | (days >= LATEST)


def are_years(values: Array) -> Array:
    return (values >= 1900) & (values < 2200) & (values == np.rint(values))


def _open_end(column: str) -> RowCheck:
    return RowCheck(
        Kind.OPEN_END,
        f'column "{column}" is empty, or has a date that stands for "still open",',
        "Set as_of under [data], the valuation date up to which such cover counts.",
        section="data",
        droppable=False,  # the policies in force are no random part of the portfolio
    )
