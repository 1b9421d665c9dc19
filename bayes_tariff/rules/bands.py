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


def lower_edge(label: str) -> float:
    """Of a band as `band_labels` writes it into a rate table, or of a single value; else NaN."""
    if label.startswith("<"):
        return -np.inf
    return labels.value_of(label.removeprefix(">=").removeprefix("[").partition(", ")[0])
