"""How a cell becomes the name of a level, the same way from every format."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec.tables import column_key

MISSING = "(missing)"
NEW_LEVEL = "(new level)"
PADDING = " \t\r\n\0\x1a"  # with what old systems leave after a short cell, and after the last

_WHOLE = re.compile(r"(-?\d+)[.,](?:0{1,2}|0{4,})")  # three zeros may be a thousand
_DECIMAL = re.compile(r"(-?\d+)[.,](\d{1,2}|\d{4,})")
# As R, Python and Java print a large whole number. A code such as 12E3 has neither form.
_SCIENTIFIC = re.compile(r"-?[1-9](?:(?:\.\d+)?[eE]\+\d\d|\.\d+E\d\d?)")
_GUARDED = re.compile(r"'[=+\-@]")
_NOT_FOUND = r"#(?:n/a|n/d|nv|na|saknas!)"  # of a look-up in a sheet
_BROKEN = re.compile(r"#[^\W\d][\w/]*[!?]|#{3,}|Err:5\d\d")
# How programs write the empty cell that a join or a roll-up leaves.
NULL = r"#?n/?a|#n/d|#nv|#saknas!|<na>|nan|null|none|nil|\\n|\.|[-–—]"
_NO_VALUE = re.compile(
    rf"{_NOT_FOUND}|[(<\[]?(?:n[/.]?[ad]\.?|nan|nat|null|none|nil|missing|unknown|unk|blank|"
    r"empty|not (?:known|available|applicable)|k\. ?a\.|unbekannt|inconnu|okänd)[)>\]]?|"
    r"\\n|\.[a-z_]|\.+|\?+|[-–—]+",
    re.IGNORECASE,
)


def spell(value: object) -> str:
    """A cell as text, without stray spaces, and with 2, 2.0, "2.0" and "2e+00" all "2"."""
    if value is None or value is pd.NA or value != value:
        return MISSING
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    if isinstance(value, Decimal):
        return _without_zeros(f"{value:f}")
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "").replace("\ufeff", "")
    text = " ".join(text.strip(PADDING).split())
    if text.startswith('="') and text.endswith('"'):  # how exports keep leading zeros from Excel
        text = text[2:-1]
    if _GUARDED.match(text):  # how we keep a formula as text
        text = text[1:]
    if _SCIENTIFIC.fullmatch(text) and (size := Decimal(text)) == int(size):
        return str(int(size))
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text or MISSING


def key(label: str, case_sensitive: bool = False, as_codes: bool = False) -> str:
    """What two spellings of one level have in common. As codes, 1.1 and 1.10 differ."""
    label = unicodedata.normalize("NFKC", spell(label))
    if match := _DECIMAL.fullmatch(label):
        return f"{match[1]}.{match[2] if as_codes else match[2].rstrip('0')}"
    return label if case_sensitive else label.casefold()


def are_codes(labels: Iterable[str]) -> bool:
    """Whether they hold a pair like 1.1 and 1.10, which no program writes for one number."""
    decimals = [label for label in labels if _DECIMAL.fullmatch(label)]
    return len({key(x, as_codes=True) for x in decimals}) > len({key(x) for x in decimals})


def as_typed_number(label: str) -> str:
    """How the label is spelled once its column holds numbers: 1.500 as 1.5."""
    return _without_zeros(label) if re.fullmatch(r"-?\d+\.\d+", label) else label


def _without_zeros(number: str) -> str:
    return number.rstrip("0").rstrip(".") if "." in number else number


def is_not_found(label: str) -> bool:
    """Such as #N/A, which is how a sheet shows that there is no value."""
    return bool(re.fullmatch(_NOT_FOUND, label, re.IGNORECASE))


def is_broken(label: str) -> bool:
    """Such as #REF!, where a formula has lost a value that there was."""
    return bool(_BROKEN.fullmatch(label)) and not is_not_found(label)


def is_no_value(label: str) -> bool:
    """Whether a cell is empty, or says as much. Only where a number or a date is wanted."""
    return bool(_NO_VALUE.fullmatch(label))


def is_null(label: str) -> bool:
    """Whether a cell says that there is nothing, and not that something is unknown."""
    return label == MISSING or bool(re.fullmatch(NULL, label, re.IGNORECASE))


def to_labels(column: pd.Series, verbatim: Collection[str] = ()) -> pd.Categorical:
    """The texts in `verbatim` keep their spelling."""
    if column.dtype == "category" and len(column.array.categories) < 1000:  # some may be unused
        codes, values = column.array.codes, column.array.categories
    else:
        codes, values = pd.factorize(column)
    spelled = [value if value in verbatim else spell(value) for value in values]
    return relabelled(codes, spelled + [MISSING] * bool((codes < 0).any()))


def relabelled(codes: Array, names: Sequence[str]) -> pd.Categorical:
    """Cells by their codes, where several codes may have one name."""
    recode, labels = pd.factorize(np.array(names, object))
    return pd.Categorical.from_codes(
        recode.astype(np.int32).take(codes), pd.Index(labels, dtype=object), validate=False
    )


def where(cells: pd.Categorical, holds: Callable[[str], bool]) -> Array:
    """The cells whose label passes a test."""
    return np.array([holds(label) for label in cells.categories], bool)[cells.codes]


def value_of(label: str) -> float:
    """The number that a level's name stands for, or NaN."""
    text = key(label)
    return float(text) if re.fullmatch(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?", text) else np.nan


def natural_order(label: str) -> tuple[int, float, list[tuple[int, str]]]:
    """Numbers by size, then text with its digits by size, then the missing level."""
    if not np.isnan(value := value_of(label)):
        return 0, value, [(0, label)]
    parts = re.split(r"(\d+)", label.casefold())
    return 1 + (label == MISSING), 0, [(len(p) * (i % 2), p) for i, p in enumerate(parts)]


def header_key(name: object) -> str:
    return column_key(key(str(name)))
