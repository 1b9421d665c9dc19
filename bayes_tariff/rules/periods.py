"""The time for which a row is on risk, from its dates or its year."""

import datetime
import re
from dataclasses import dataclass

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import dates, labels
from bayes_tariff.reading.numbers import DAYS_IN_YEAR
from bayes_tariff.rules.findings import Rule, invalid
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.spec.tables import Data

DATE_REMEDY = "Write dates as in 2026-01-31."

# Systems write a date that is unknown, or has not come, as the first or last that they can hold.
EARLIEST = datetime.date(1902, 1, 1).toordinal()
LATEST = datetime.date(2049, 1, 1).toordinal()
_EPOCHS = [datetime.date(*day).toordinal() for day in ((1960, 1, 1), (1970, 1, 1))]
_SHORT_9999 = datetime.date(1999, 12, 31).toordinal()  # 31/12/99
LONGEST_COVER = 15 * DAYS_IN_YEAR
_ROUNDED = 0.011  # years, by which a column of exposure may differ from its dates
_ABOVE_EARNED = Rule(
    "as_of",
    "the exposure is more than the time from the start to as_of",
    "It counts in full. If it is not earned by then, take exposure out of [data], so that it "
    "comes from the dates.",
    error=False,
    warning=True,
)
_LONG_AGO = Rule(
    "as_of",
    "cover ended over 50 years before as_of",
    "If the dates are numbers, they are read as Excel's, from 1900. SAS counts from 1960 and R "
    "from 1970, so export theirs as in 2026-01-31.",
    error=False,
    warning=True,
)
_NO_DATE = re.compile(r"[0\W]+|9[9\W]{5,}|\+?inf(inity)?|open|ongoing|current|active", re.I)


@dataclass(frozen=True)
class Period:
    """As day numbers: from `start`, up to but not including `stop`. NaN where it is not known."""

    start: Array
    stop: Array
    years: Array


def read_period(
    rows: Inspection, data: Data, columns: list[str], earned: bool, given: Array | None
) -> Period:
    """All cover is cut at `as_of` if `earned`. Otherwise only that which has no end is.

    `given` is the exposure, if it has a column of its own.
    """
    start_column, end_column = columns
    start, end, stop = _read_dates(rows, start_column, end_column, data.end_inclusive)
    is_open = np.isinf(stop)
    as_of = data.as_of.toordinal() if data.as_of else np.nan
    last = as_of + data.end_inclusive
    rows.flag(_LONG_AGO, stop < as_of - 50 * DAYS_IN_YEAR)
    cut = (stop > last) & (is_open | earned)
    years = np.where(cut, np.maximum(last - start, 0), stop - start) / DAYS_IN_YEAR
    if given is None:
        by_dates = np.ones(len(start), bool)
        endless = np.isnan(as_of) | ((start > as_of) & (not earned))
        rows.flag(_open_end(end_column, earned), is_open & np.isfinite(start) & endless, end_column)
    else:  # one that is the whole term is as written, and any other is taken as earned
        by_dates = np.abs(given - (stop - start) / DAYS_IN_YEAR) <= _ROUNDED
        rows.flag(_ABOVE_EARNED, cut & ~by_dates & (given > years + _ROUNDED))
        years = np.where(cut & by_dates, years, given)
    what = f'cover by "{end_column}" runs past as_of'
    outcome = f"Their exposure counts up to {data.as_of}."
    rows.flag(Rule("as_of", what, outcome, error=False), cut & by_dates)
    if earned and not data.as_of:
        rows.flag(_unearned(end_column), (end > datetime.date.today().toordinal()) & by_dates)
    return Period(start, stop, np.where(np.isfinite(years), years, np.nan))


def _read_dates(
    rows: Inspection, start_column: str, end_column: str, end_inclusive: bool
) -> tuple[Array, Array, Array]:
    """The start, the end as it is written, and the stop, which is infinite for an open end."""
    start, end = rows.days([start_column, end_column])
    rows.flag_unread(start_column, np.isnan(start), "a date", DATE_REMEDY)
    too_long = end - start > LONGEST_COVER
    unknown = (start < EARLIEST) | (np.isin(start, _EPOCHS) & too_long)
    unknown |= (start >= LATEST) & (end < start)
    fault, remedy = 'has a date that stands for "unknown"', "Give the day that cover began."
    rows.flag(invalid(start_column, fault, remedy), unknown, start_column)
    start = np.where(unknown, np.nan, start)

    is_open = rows.passing(end_column, np.isnan(end), _is_no_date) | (end < EARLIEST)
    is_open |= (end >= LATEST) & too_long
    is_open |= np.isin(end, [*_EPOCHS, _SHORT_9999]) & (end < start)
    rows.flag_unread(end_column, np.isnan(end) & ~is_open, "a date", DATE_REMEDY)
    backwards = (end < start) & ~is_open
    what = f'"{end_column}" is before "{start_column}"'
    rows.flag(Rule("invalid_rows", what, "Cover cannot end before it starts."), backwards)
    return start, end, np.select([backwards, is_open], [np.nan, np.inf], end + end_inclusive)


def _is_no_date(label: str) -> bool:
    return labels.is_no_value(label) or bool(_NO_DATE.fullmatch(label))


def flag_late_claims(rows: Inspection, data: Data, period: Period) -> None:
    """Claims with no dates cannot be cut at `as_of`, and these show that they should have been."""
    rule = Rule(
        "as_of",
        "cover starts after as_of, but has claims,",
        "So the claims run past that day and the exposure does not, and frequency is too high. "
        "Set as_of to the day up to which the claims are known, or give [claims] date.",
        error=False,
        warning=True,
    )
    if data.as_of:
        rows.flag(rule, (period.start > data.as_of.toordinal()) & (rows.amounts["claims"] > 0))


def read_year(rows: Inspection, column: str) -> Period:
    """The calendar year that each row names."""
    year = rows.numbers(column)
    is_year = are_years(year)
    remedy = "Claims are put on the row of their year, so write it as in 2026."
    rows.flag_unread(column, ~is_year, "a year", remedy)
    start, stop = (
        np.where(is_year, dates.first_days(np.where(is_year, year, 2000) + later), np.nan)
        for later in (0, 1)
    )
    return Period(start, stop, np.ones(len(year)))


def are_unknown(days: Array) -> Array:
    """Of the days of events, which cannot lie far ahead as the end of a cover can."""
    return (days < EARLIEST) | (days >= LATEST)


def are_years(values: Array) -> Array:
    return (values >= 1900) & (values < 2200) & (values == np.rint(values))


def _open_end(column: str, earned: bool) -> Rule:
    setting = "Set as_of under [data]" if earned else "Pass --read as_of=DATE (read= in Python)"
    return Rule(
        "open_end",
        f'column "{column}" is empty, or has a date that stands for "still open",',
        f"{setting}, with the valuation date up to which such cover counts, as in 2026-06-30.",
        droppable=False,  # the policies in force are no random part of the portfolio
    )


def _unearned(column: str) -> Rule:
    return Rule(
        "as_of",
        f'column "{column}" is in the future',
        "Their whole term counts as exposure, though its claims cannot all be known, so frequency "
        "is too low. Set as_of under [data] to the valuation date.",
        error=False,
        warning=True,
    )
