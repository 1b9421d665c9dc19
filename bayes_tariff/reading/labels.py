"""How a cell becomes the name of a level, the same way from every format."""

import datetime
import re
import unicodedata

import numpy as np
import pandas as pd

MISSING = "(missing)"
NEW_LEVEL = "(new level)"

_WHOLE = re.compile(r"(-?\d+)[.,](?:0{1,2}|0{4,})")  # three zeros may be a thousand
_DECIMAL = re.compile(r"(-?\d+)[.,](\d{1,2}|\d{4,})")
_GUARDED = re.compile(r"'[=+\-@]")


def spell(value: object) -> str:
    """A cell as text, without stray spaces, and with 2, 2.0 and "2.0" all "2"."""
    if value is None or value is pd.NA or value != value:
        return MISSING
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "").replace("\ufeff", "")
    text = " ".join(text.split())
    if text.startswith('="') and text.endswith('"'):  # how exports keep leading zeros from Excel
        text = text[2:-1]
    if _GUARDED.match(text):  # how we keep a formula as text
        text = text[1:]
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text or MISSING


def key(label: str, case_sensitive: bool = False) -> str:
    """What two spellings of one level have in common."""
    label = unicodedata.normalize("NFKC", spell(label))
    if match := _DECIMAL.fullmatch(label):
        return f"{match[1]}.{match[2].rstrip('0')}"
    return label if case_sensitive else label.casefold()


def to_labels(column: pd.Series) -> pd.Categorical:
    if column.dtype == "category" and len(column.array.categories) < 1000:  # some may be unused
        codes, values = column.array.codes, column.array.categories
    else:
        codes, values = pd.factorize(column)
    if values.dtype in ("float32", "Float32", "float[pyarrow]"):
        values = np.asarray(values, np.float32)  # so that 0.1 is not 0.10000000149
    spelled = [spell(value) for value in values] + [MISSING] * bool((codes < 0).any())
    recode, labels = pd.factorize(np.array(spelled, object))
    return pd.Categorical.from_codes(
        recode.astype(np.int32).take(codes), pd.Index(labels, dtype=object), validate=False
    )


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
    return re.sub(r"[\s_]+", "", key(str(name)))
