"""Keys of policies and claims, as text that is the same from every format.

There may be millions, so the usual ones never leave Arrow.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_tariff.io import labels
from bayes_tariff.io.cells import as_arrow_text
from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.findings import RowCheck, invalid
from bayes_tariff.portfolio.rows.inspection import Inspection

Keys: TypeAlias = pa.Array  # of text

_AS_SPELLED = r"^[0-9A-Za-z]+(?:[-_/ ][0-9A-Za-z]+)*$"  # `labels.spell` would change none
_ROUNDED = r"^\s*\d(?:[.,]\d{1,8})?E\+(?:1[1-9]|[2-9]\d)\s*$"  # as a spreadsheet saves a long one
_NULL = rf"(?i)^(?:{labels.NULL})$"
_BETWEEN = "\x1f"


def spelled(cells: pd.Series) -> Keys:
    """As `labels.spell` writes each cell."""
    if cells.dtype.kind == "f" and (np.abs(x := _floats(cells)) < 2**53).all():
        cells = pd.Series(x.astype(np.int64)) if (x == np.rint(x)).all() else cells
    if cells.dtype.kind in "iu":
        return _one_array(pa.array(cells)).fill_null(labels.MISSING)
    if (text := as_arrow_text(cells)) is None:
        as_labels = labels.to_labels(cells)
        return pa.array(as_labels.categories.tolist(), pa.large_string()).take(as_labels.codes)
    text = _one_array(text).fill_null("")
    others = pc.invert(pc.match_substring_regex(text, _AS_SPELLED))
    respelled = [labels.spell(cell) for cell in text.filter(others).to_pylist()]
    return pc.replace_with_mask(text, others, pa.array(respelled, pa.large_string()))


def read_keys(
    rows: Inspection, columns: Sequence[str], what: str, must_match: bool = True
) -> list[Keys]:
    """Each column of a key. `what` is "policy" or "claim"."""
    parts, needed = [], f"Every row needs its {what} key."
    for column in columns:
        cells = rows.cells(column)
        parts.append(spelled(cells))
        remedy = f"{needed} Fill down one that a report shows only once."
        is_empty = pc.equal(parts[-1], labels.MISSING).to_numpy(zero_copy_only=False)
        rows.flag(invalid(column, "is empty", remedy), is_empty)
        if must_match:
            check = RowCheck(
                Kind.INVALID_ROWS,
                f'column "{column}" has passed through a number, and lost its last digits,',
                "Such keys cannot be matched. Export the column again, as text.",
                droppable=False,
            )
            rows.flag(check, _have_lost_digits(cells, rows.chunk.frame[column].dtype), column)
    if must_match and parts:
        are_null = np.all([_matching(part, _NULL) for part in parts], axis=0)
        rows.flag(invalid(columns[0], "has no value", needed), are_null, columns[0])
    return parts


def joined(parts: Sequence[Keys], case_sensitive: bool, unpadded: Sequence[bool] = ()) -> Keys:
    """One text for each row's key. The columns that are `unpadded` lose their leading zeros."""
    parts = [
        pc.replace_substring_regex(part, r"^0+(\d+)$", r"\1") if strip else part
        for part, strip in zip(parts, unpadded or [False] * len(parts), strict=True)
    ]
    between = pa.scalar(_BETWEEN, pa.large_string())
    whole = pc.binary_join_element_wise(*parts, between) if len(parts) > 1 else parts[0]
    return whole if case_sensitive else pc.utf8_lower(whole)


def differ_in_padding(first: Keys, second: Keys) -> bool:
    """Whether one column has lost the zeros that fill the other's numbers to one width.

    A column that has both 0150 and 150 is neither, so those two keys stay apart. `first`
    may be only the top of a sorted file, whose numbers all have one width with no need of zeros.
    """
    widths = [_padded_width(keys) for keys in (first, second)]
    if widths == [0, 0]:
        lengths, others = _lengths(first), _lengths(second)
        return len(lengths) == 1 and min(others, default=lengths[0]) < lengths[0]
    return None not in widths and widths[0] != widths[1]


def have_leading_zeros(keys: Keys) -> bool:
    return bool(_matching(keys, r"^0\d+$").any())


def codes(keys: Keys) -> Array:
    """A number for each different key."""
    return keys.dictionary_encode().indices.to_numpy()


def _padded_width(keys: Keys) -> int | None:
    """0 if no number has a leading zero, and None if they are not filled to one width."""
    if not have_leading_zeros(keys):
        return 0
    lengths = _lengths(keys)
    return lengths[0] if len(lengths) == 1 else None


def _lengths(keys: Keys) -> list[int]:
    """Of those that are numbers."""
    return pc.unique(pc.binary_length(keys.filter(pc.ascii_is_decimal(keys)))).to_pylist()


def hashes(keys: Keys) -> Array:
    return pd.util.hash_array(keys.to_numpy(zero_copy_only=False), categorize=False)


def _one_array(cells: pa.Array | pa.ChunkedArray) -> Keys:
    text = cells.cast(pa.large_string())
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def _floats(cells: pd.Series) -> Array:
    return cells.to_numpy(float, na_value=np.nan)


def _have_lost_digits(cells: pd.Series, stored_as: object) -> Array:
    if cells.dtype.kind == "f":
        exact_below = 2**24 if getattr(stored_as, "itemsize", 8) < 8 else 2**53
        return np.abs(_floats(cells)) > exact_below
    if (text := as_arrow_text(cells)) is not None:
        return _matching(text, _ROUNDED)
    if cells.dtype not in (object, "category"):
        return np.zeros(len(cells), bool)
    place, values = pd.factorize(cells)
    texts = pa.array([x if isinstance(x, str) else "" for x in (*values, "")], pa.large_string())
    return _matching(texts, _ROUNDED)[place]


def _matching(text: pa.Array | pa.ChunkedArray, pattern: str) -> Array:
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(zero_copy_only=False)
