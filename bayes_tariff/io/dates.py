"""Dates in the usual spellings, as day numbers. The order of day and month is never guessed."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_tariff.io.cells import as_arrow_text
from bayes_tariff.io.numbers import number
from bayes_tariff.numerics.arrays import Array

ORDERS = ("dmy", "mdy", "ymd")
# Systems write a date that is unknown, or has not come, as the first or last that they can hold.
EARLIEST = datetime.date(1902, 1, 1).toordinal()
LATEST = datetime.date(2049, 1, 1).toordinal()

_EXCEL_EPOCH = datetime.date(1899, 12, 30).toordinal()
_SERIAL_1990 = 32_874
_MANY_DAYS = 5000
_IN_ORDER = re.compile(r"\s*\d\d?[-./ ]+\d\d?[-./ ]+\d\d")  # day and month, either way round
_LAST_SERIALS = (401_768, 2_958_465)  # the ends of the years 2999 and 9999
# As 12:30, or with points: DB2 has 2026-01-31-12.30.00, and Oracle 31-JAN-26 12.30.00.
_TIME = re.compile(r"(?:(\d)[t\s:,]+\d{1,2}:\d\d|(?:(-\d\d)-|(\d)\s)\d{1,2}\.\d\d\.\d\d).*$")
_NO_TIME = r"\1\2\3"
_MONTHS = (
    "jan ene gen sty",
    "feb fev lut",
    "mar mrz mrt maa",
    "apr avr abr kwi",
    "may mai maj mei mag",
    "jun juin giu cze",
    "jul juil lug lip",
    "aug aou ago sie",
    "sep set wrz",
    "oct okt ott out paz",
    "nov lis",
    "dec dez dic des gru",
)


def day(value: object, order: str, origin: datetime.date | None = None) -> float:
    """One cell as a day number, or NaN. `order` decides only what the cell leaves open.

    A count of days is from the `origin`, or else is a spreadsheet's.
    """
    if isinstance(value, datetime.date):
        return math.nan if pd.isna(value) else float(value.toordinal())
    if isinstance(value, str):
        return _day_of_text(value[:200], order, origin)
    return _day(value, order, origin)


def _day(value: object, order: str, origin: datetime.date | None) -> float:
    plain = number(value, ".")
    if origin and abs(plain) <= _LAST_SERIALS[1]:
        return origin.toordinal() + math.floor(plain)
    if 10_000 <= plain < 100_000 or plain in _LAST_SERIALS:
        return _EXCEL_EPOCH + math.floor(plain)
    if 1e6 <= plain < 1e8 and plain.is_integer():
        value = _with_dashes(f"{plain:08.0f}")
    text = _TIME.sub(_NO_TIME, unicodedata.normalize("NFKD", str(value)[:80]).casefold().strip())
    parts = re.findall(r"[0-9]+", text)
    if (month := _month(text)) and len(parts) == 2:
        if len(parts[0]) == 4:
            parts.reverse()
        fields = {"d": parts[0], "m": str(month), "y": parts[1]}
    elif len(parts) == 3:
        fields = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    else:
        return math.nan
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        date = datetime.date(year, int(fields["m"]), int(fields["d"]))
    except (ValueError, OverflowError):
        return math.nan
    return float(date.toordinal()) if len(fields["y"]) in (2, 4) else math.nan


_day_of_text = lru_cache(2**16)(_day)  # every chunk has much the same dates


def _with_dashes(digits: str) -> str:
    """
    >>> _with_dashes("20260131"), _with_dashes("31012026"), _with_dashes("99991231")
    ('2026-01-31', '31-01-2026', '9999-12-31')
    """
    starts_with_year = 1900 <= int(digits[:4]) < 2200 and int(digits[4:6]) <= 12
    if starts_with_year or digits[4:] in ("1231", "0101"):
        return f"{digits[:4]}-{digits[4:6]}-{digits[6:]}"
    return f"{digits[:2]}-{digits[2:4]}-{digits[4:]}"


def _month(text: str) -> int | None:
    for word in re.findall(r"[a-z]{3,}", text.encode("ascii", "ignore").decode()):
        for month, starts in enumerate(_MONTHS, 1):
            if word.startswith(tuple(starts.split())):
                return month
    return None


def order_shown(columns: Iterable[pd.Series]) -> tuple[str, object | None]:
    """The order that reads most cells, and a cell that another order as good reads differently."""
    cells = [cell for column in columns for cell in _distinct(column)[1]]
    days = np.array([[day(cell, order) for cell in cells] for order in ORDERS])
    read = (~np.isnan(days)).sum(axis=1)
    best = np.flatnonzero(read == read.max())
    differs = np.flatnonzero(np.ptp(days[best], axis=0) > 0)
    return ORDERS[best[0]], cells[differs[0]] if len(differs) else None


def to_days(column: pd.Series, order: str, origin: datetime.date | None = None) -> Array:
    codes, values = _distinct(column)
    return np.array([*(day(value, order, origin) for value in values), np.nan])[codes]


def needs_order(columns: Iterable[pd.Series]) -> bool:
    """Whether some cell is a date in one order of day and month, and not in the other."""
    cells = (cell for column in columns for cell in _distinct(column)[1] if _is_in_order(cell))
    return any(math.isnan(day(x, "dmy")) != math.isnan(day(x, "mdy")) for x in cells)


def mixed_formats(columns: Iterable[pd.Series], order: str) -> str:
    """What shows that day and month are swapped in some of the cells, if anything does.

    A spreadsheet that expects the other order converts the dates whose day is at most 12, and
    leaves the rest as text.
    """
    cells = [cell for column in columns for cell in _distinct(column)[1]]
    if not (texts := list(filter(_is_in_order, cells))):
        return ""
    other = "mdy" if order == "dmy" else "dmy"
    for text in texts:
        if math.isnan(day(text, order)) and not math.isnan(day(text, other)):
            return f'"{text}" is not {order}'
    days = (day(cell, order) for cell in cells if not _is_in_order(cell))
    converted = [datetime.date.fromordinal(int(x)) for x in days if EARLIEST <= x < LATEST]
    if any(x.day != x.month for x in converted) and all(x.day <= 12 for x in converted):
        return (
            f'some are text like "{texts[0]}", and a spreadsheet has converted only those in which '
            "it could swap day and month"
        )
    return ""


def _is_in_order(cell: object) -> bool:
    return isinstance(cell, str) and bool(_IN_ORDER.match(cell))


def count_from_a_later_origin(columns: Iterable[pd.Series]) -> bool:
    """Whether most are counts of days that are too small to be a spreadsheet's."""
    x = np.array([number(cell, ".") for column in columns for cell in _distinct(column)[1]])
    return bool(((x > 2200) & (x < _SERIAL_1990)).sum() > len(x) / 2)


def are_midnights_further_east(column: pd.Series) -> Array:
    """The times that look like the start of the next day, moved to another time zone such as UTC.

    Those are on a late hour or half hour, and summer time gives a column at most one other.
    """

    def hours_of(cells: pd.Series) -> Array:
        times = cells.astype(str).str.extract(r"[T ](\d\d):(\d\d)(?!.*[AP]M)").astype(float)
        return (times[0] + times[1] / 60).to_numpy(float, na_value=np.nan)

    sample = column.iloc[:: 1 + len(column) // 1000]
    seen = hours_of(sample) if column.dtype.kind in "MOU" else np.zeros(0)
    seen = np.unique(seen[np.isfinite(seen)])
    is_late = ((seen >= 11) & (seen != 12)).any()  # noon is a usual time for a plain date
    if not (is_late and (seen % 0.5 == 0).all() and np.ptp((seen - 10) % 24) <= 1):
        return np.zeros(len(column), bool)
    codes, values = pd.factorize(column)
    return np.append(hours_of(pd.Series(values)) >= 11, False)[codes]


def first_days(years: Array) -> Array:
    """The day number of 1 January in each year."""
    since_1970 = (years - 1970).astype(np.int64).astype("datetime64[Y]").astype("datetime64[D]")
    return since_1970.astype(np.int64) + datetime.date(1970, 1, 1).toordinal()


def _distinct(column: pd.Series) -> tuple[Array, pd.Index]:
    """Without the time of day, which would make nearly every cell distinct."""
    codes, values = pd.factorize(column)
    if len(values) < _MANY_DAYS:
        return codes, values
    cells = pd.Series(values)
    if (text := as_arrow_text(cells)) is not None:
        cells = pc.replace_substring_regex(text, f"(?i){_TIME.pattern}", _NO_TIME).to_pandas()
    elif cells.dtype.kind == "M" and hasattr(values[0], "hour"):
        cells = cells.dt.tz_localize(None).dt.floor("D")
    merged, values = pd.factorize(cells)
    return np.append(merged, -1)[codes], values
