"""Numbers as any locale writes them. A mark that could mean two things is never guessed."""

import contextlib
import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_tariff.io import labels
from bayes_tariff.io.cells import as_arrow_text
from bayes_tariff.numerics.arrays import Array

DAYS_IN_YEAR = 365.25

_TRUE = ("true", "wahr", "vrai", "sant", "verdadero", "verdadeiro", "vero", "waar", "prawda")
_FALSE = ("false", "falsch", "faux", "falskt", "falso", "onwaar", "fałsz")
_TRUTH = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_ANSWERS = {"yes": 1.0, "y": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "f": 0.0}
_CURRENCY_CODES = (
    "AED|ARS|AUD|BGN|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|EGP|EUR|GBP|HKD|HUF|IDR|ILS|INR|ISK|JPY|KES|"
    "KRW|MXN|MYR|NGN|NOK|NZD|PHP|PLN|RON|RUB|SAR|SEK|SGD|THB|TRY|TWD|UAH|USD|VND|ZAR"
)
_CURRENCY = re.compile(
    rf"[A-Z]{{0,2}}\$|^R(?= )|{_CURRENCY_CODES}|(?:[sdn]?kr|s?fr|rs|zł|kč|ft|lei|руб)\.?|[:,.]-$",
    re.IGNORECASE,
)


_SIGNS = {"€": "EUR", "£": "GBP", "$": "USD", "KR": "SEK", "ZŁ": "PLN", "KČ": "CZK", "FR": "CHF"}
_UNIT = re.compile(rf"{_CURRENCY.pattern.rpartition('|')[0]}|[€£¥₹₽₺₩]", re.IGNORECASE)


class MixedCurrencies(ValueError):
    """A column has amounts in several currencies, which cannot be added."""

    def __init__(self, currencies: Iterable[str]) -> None:
        self.currencies = sorted(currencies)
        super().__init__(self.currencies)


def currencies_in(text: str) -> set[str]:
    signs = " ".join(set(re.findall(r"[^\d\s.,()+-]+", text)))
    return {_SIGNS.get(unit.upper(), unit.upper()) for unit in _UNIT.findall(signs)}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<g>[{group} '’])(?:\d{{2,3}}(?P=g))*\d{{3}}"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"(?:{digits})(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(value: object, decimal: str) -> float:
    """One cell as a number, or NaN."""
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(DAYS_IN_YEAR)
    if isinstance(value, np.float32):
        return float(str(value))
    if not isinstance(value, str):
        return float(value) if isinstance(value, numbers.Real | Decimal | np.bool_) else math.nan
    shown = unicodedata.normalize("NFKC", value[:200]).replace("−", "-").strip(labels.PADDING)
    text = "".join(c for c in _CURRENCY.sub("", shown) if unicodedata.category(c) != "Sc").strip()
    if text == "-" and shown != "-":  # a dash with a currency is 0 in the accounting format
        return 0.0
    if text.startswith("(") and text.endswith(")"):
        negative, text = True, text[1:-1]
    else:
        negative = text.startswith("-") or text.endswith("-")
        text = text[1:] if text.startswith(("+", "-")) else text.removesuffix("-")
    percent = text.endswith("%")
    if not _PATTERNS[decimal].fullmatch(text := text.removesuffix("%").strip()):
        return math.nan
    size = float(re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", "."))
    if percent:  # 1.1 / 100 is not quite 0.011, which may be the edge of a band
        size = float(Decimal(repr(size)) / 100)
    return -size if negative else size


def marks_shown(values: Iterable[object]) -> tuple[str | None, str | None]:
    """The decimal mark that most cells prove, and a cell that reads two ways, if there is one."""
    votes, ambiguous = {".": 0, ",": 0}, None
    for value in values:
        if isinstance(value, str) and ("." in value or "," in value):
            point, comma = number(value, "."), number(value, ",")
            if math.isnan(point) != math.isnan(comma):
                votes["," if math.isnan(point) else "."] += 1
            elif point != comma and not math.isnan(point):
                ambiguous = value
            if max(votes.values()) >= 50:
                break
    return (max(votes, key=votes.__getitem__) if any(votes.values()) else None), ambiguous


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)


def are_durations(column: pd.Series) -> Array:
    """The cells that are a length of time, which `number` gives in years."""
    if is_numeric(column) or as_arrow_text(column) is not None:
        return np.zeros(len(column), bool)
    codes, values = pd.factorize(column)
    return np.array([*(isinstance(x, datetime.timedelta) for x in values), False])[codes]


def to_numbers(column: pd.Series, decimal: str) -> Array:
    """A column as floats, with NaN for what is not a number."""
    if isinstance(column.dtype, np.dtype) and is_numeric(column):
        return column.to_numpy(float)
    if isinstance(column.dtype, pd.ArrowDtype) and pa.types.is_decimal(column.dtype.pyarrow_dtype):
        column = column.astype(pd.ArrowDtype(pa.string()))  # a direct cast rounds the last digit
        decimal = "."
    if is_numeric(column):
        return column.astype("float64").to_numpy(na_value=np.nan)
    if decimal == "." and (text := as_arrow_text(column)) is not None:
        with contextlib.suppress(pa.ArrowException):
            text = pc.if_else(pc.equal(text, ""), None, text)
            return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    codes, values = pd.factorize(column)
    parsed = np.array([*(number(value, decimal) for value in values), np.nan])
    read = " ".join(map(str, values.take(np.flatnonzero(np.isfinite(parsed[:-1])))))
    if len(units := currencies_in(read)) > 1:
        raise MixedCurrencies(units)
    unread = np.flatnonzero(np.isnan(parsed[:-1]))
    words = [labels.key(value) for value in values.take(unread)]
    # A lone "N" or "F" among numbers is more likely a slip than a zero.
    only_answers = len(unread) == len(values) and all(
        word in _ANSWERS or labels.is_no_value(word) for word in words
    )
    parsed[unread] = [(_ANSWERS if only_answers else _TRUTH).get(word, np.nan) for word in words]
    return parsed[codes]
