"""Bands of a number. Each holds its lower edge, and not its upper.

This is the one rule for edges. A column of 32-bit floats holds 1.4 as 1.39999998, which is still at
the edge 1.4. So each edge is lowered to take that in, here and in every export.
"""

from decimal import ROUND_FLOOR, Context
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec import tables

_SHORT = Context(prec=10, rounding=ROUND_FLOOR)  # so that any engine reads the lowered edge alike


def as_stored(x: float) -> set[float]:
    """The number, and what it becomes on its way into a column of 32-bit floats, or out of one.

    SQLite and spreadsheets print the longer form with 15 digits.
    """
    single = np.float32(x if abs(x) < 1e38 else 0)
    longer, shorter = float(single), float(str(single))
    return {longer, float(f"{longer:.15g}"), shorter} if x in (longer, shorter) else {x}


@lru_cache(maxsize=1024)
def lower_edges(edges: tuple[float, ...]) -> Array:
    lowest = [min(as_stored(edge)) for edge in edges]
    return np.array(
        [
            edge if x == edge else float(_SHORT.create_decimal(repr(x)))
            for x, edge in zip(lowest, edges, strict=True)
        ]
    )


def in_bands(x: Array, settings: tables.Variable) -> pd.Categorical:
    bands = settings.bands or ()
    band = np.where(
        np.isnan(x), len(bands) + 1, np.searchsorted(lower_edges(bands), x, side="right")
    )
    names = pd.Index([*band_labels(settings), labels.MISSING], dtype=object)
    return pd.Categorical.from_codes(band, names)


def band_labels(settings: tables.Variable) -> list[str]:
    if settings.labels:
        return [labels.spell(label) for label in settings.labels]
    edges = [labels.spell(edge) for edge in settings.bands or ()]
    return [f"<{edges[0]}", *(f"[{a}, {b})" for a, b in pairwise(edges)), f">={edges[-1]}"]


def run_label(settings: tables.Variable, first: str, last: str) -> str:
    """Of the levels from one to another. Bands read as one wider band."""
    if settings.bands and not settings.labels:
        names, edges = band_labels(settings), [None, *settings.bands, None]
        lower, upper = edges[names.index(first)], edges[names.index(last) + 1]
        if ends := tuple(edge for edge in (lower, upper) if edge is not None):
            return band_labels(tables.Variable(bands=ends))[lower is not None]
    return first if first == last else f"{first} to {last}"


def lower_edge(label: str) -> float:
    """Of a band as `band_labels` writes it into a rate table, or of a single value; else NaN."""
    if label.startswith("<"):
        return -np.inf
    return labels.value_of(label.removeprefix(">=").removeprefix("[").partition(", ")[0])
