"""Knots for an ordered variable with many values, so that its curve can be filed as a table.

With F the share of the exposure below x, and half of that at x, a value has the position

    t(x) = ½ F(x) + ½ (x − lowest) / (highest − lowest).

The knots are evenly spaced in t, and then rounded. So they are close where the data are, and never
far apart. The values from one knot to the next form a band, which stands at its mean t. The curve
is smooth in t, which suits a skewed variable such as a density or a sum insured.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import band_labels, in_bands
from bayes_tariff.portfolio.variables import Variable

MOST_BANDS = 100


def with_knots(
    variable: Variable, cells: pd.Categorical, weight: Array
) -> tuple[Variable, pd.Categorical]:
    """The variable and its cells in bands, if it has too many values for a rate each."""
    if variable.most_values is None or not variable.is_scale:
        return variable, cells
    are_spelled = all(isinstance(label, str) for label in cells.categories)
    if are_spelled and len(cells.categories) <= variable.most_values:
        return variable, cells
    cells = cells.remove_unused_categories()
    x = np.array([v if isinstance(v, float) else labels.value_of(v) for v in cells.categories])
    values, place = np.unique(x[np.isfinite(x)], return_inverse=True)
    others = cells.categories[~np.isfinite(x)]
    if len(values) <= variable.most_values:
        return variable, labels.relabelled(cells.codes, list(map(labels.spell, cells.categories)))
    if words := [label for label in others if not labels.is_no_value(label)]:
        raise variable.not_numbers(words)
    # A trace of weight gives a position to a band that has no exposure.
    label_weights = np.bincount(cells.codes, weight + 1e-9 * weight.mean(), len(x))[np.isfinite(x)]
    weights = np.bincount(place, label_weights)
    t = (np.cumsum(weights) - weights / 2) / weights.sum() / 2
    t += (values - values[0]) / np.ptp(values) / 2
    knots = round_knots(values, t, min(variable.most_values, MOST_BANDS))
    band = np.searchsorted(knots, values, side="right")
    settings = variable.settings.model_copy(update={"bands": tuple(knots.tolist())})
    if np.isfinite(base := labels.value_of(settings.base or "")):
        label = band_labels(settings)[np.searchsorted(knots, base, side="right")]
        settings = settings.model_copy(update={"base": label})
    banded = replace(
        variable,
        settings=settings,
        span=values[[0, -1]],
        positions=np.bincount(band, weights * t) / np.bincount(band, weights),
    )
    return banded, in_bands(x[cells.codes], settings)


def on_knots(name: str, bands: int) -> Note:
    message = (
        f'"{name}" has too many values for a rate each, so its curve is filed in {bands} bands. '
        f"Under [variables], bands would choose them, and {name} = {{}} would keep every value."
    )
    return Note(Kind.KNOTS, message)


def round_knots(values: Array, t: Array, bands: int) -> Array:
    """Each has just the digits that tell it from its neighbours, and no band is empty."""
    starts = values[np.unique((t * bands).astype(int), return_index=True)[1]]
    gaps = np.diff(starts)
    room = np.minimum(gaps, np.append(gaps[1:], np.inf)) / 2
    digits = -np.floor(np.log10(room)).astype(int)
    rounded = np.array(list(map(round, starts[1:].tolist(), digits.tolist()))) + 0.0
    below, first = np.unique(np.searchsorted(values, rounded), return_index=True)
    return rounded[first[(below > 0) & (below < len(values))]]
