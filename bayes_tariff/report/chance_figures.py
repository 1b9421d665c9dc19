"""The actual beside the band that chance allows it, as every report draws them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.report import drawing
from bayes_tariff.report.drawing import ACTUAL, FAINT, FLAGGED, POSTERIOR

_HIGHEST = 2.0  # times their usual expected: as far as thin levels may stretch a scale


def is_thin(lower: pd.Series, expected: pd.Series) -> Array:
    """Whether chance alone may take three quarters off, as it may with under four claims."""
    return (lower < expected / 4).to_numpy()


def actual_in_band(
    axes: Axes,
    rows: pd.DataFrame,
    band: str = "band for chance",
    flagged: Array | None = None,
    also: Sequence[pd.Series] = (),
) -> None:
    """`rows` has `actual`, `expected`, `lower` and `upper`, all in one unit.

    The scale holds the full levels, and what is `also` drawn of them. A dot beyond it is drawn on
    its edge.
    """
    x, thin = np.arange(len(rows)), is_thin(rows["lower"], rows["expected"])
    flagged = np.zeros(len(rows), bool) if flagged is None else flagged
    actual, lower, upper = (rows[name].to_numpy(float) for name in ("actual", "lower", "upper"))
    known, half = np.isfinite(lower + upper), min(0.03 * len(rows), 0.4)
    for in_band, alpha, label in ((known & ~thin, 0.25, band), (known & thin, 0.1, None)):
        if in_band.any():
            look = {"color": POSTERIOR, "alpha": alpha, "label": label}
            drawing.boxes(axes, x[in_band], half, lower[in_band], upper[in_band], **look)
    bottom, top = _scale(rows, thin, also)
    shown, size = np.clip(actual, bottom, top), 4 if len(rows) <= drawing.MOST_LABELS else 3
    for where, marker, colour, fill, label in (
        (~flagged & ~thin & (actual == shown), "o", ACTUAL, ACTUAL, "actual"),
        (~flagged & thin & (actual == shown), "o", FAINT, "none", "actual, from few claims"),
        (~flagged & (actual > top), "^", FAINT, "none", "above the scale"),
        (~flagged & (actual < bottom), "v", FAINT, "none", "below the scale"),
        (flagged, "D", FLAGGED, FLAGGED, "flagged"),
    ):
        if where.any():
            axes.plot(x[where], shown[where], marker, ms=size, c=colour, mfc=fill, label=label)
    if (room := 0.06 * (top - bottom)) > 0:
        axes.set_ylim(bottom - room, top + room)
        ticks = axes.get_yticks()
        axes.set_yticks(ticks[(ticks >= max(bottom - room, 0)) & (ticks <= top + room)])


def _scale(rows: pd.DataFrame, thin: Array, also: Sequence[pd.Series]) -> tuple[float, float]:
    shown = np.column_stack([rows[["actual", "lower", "upper"]], *also]).astype(float)
    shown[thin] = np.minimum(shown[thin], _HIGHEST * rows["expected"][thin].median())
    values = shown[np.isfinite(shown)]
    return (values.min(), values.max()) if len(values) else (0.0, 1.0)


def over_expected(rows: pd.DataFrame) -> pd.DataFrame:
    """Each of the four as a ratio to the expected."""
    return rows[["actual", "expected", "lower", "upper"]].div(rows["expected"], axis=0)


def with_band(rows: pd.DataFrame) -> pd.DataFrame:
    """A table's band for chance, under the names that `actual_in_band` takes."""
    return rows.assign(lower=rows["chance_lower"], upper=rows["chance_upper"])
