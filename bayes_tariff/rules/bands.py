"""Bands of a number. Each holds its lower edge, and not its upper."""

from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.spec import tables


def in_bands(x: Array, settings: tables.Variable) -> pd.Categorical:
    bands = settings.bands or ()
    band = np.where(np.isnan(x), len(bands) + 1, np.searchsorted(bands, x, side="right"))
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
