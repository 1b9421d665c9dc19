"""What all figures share: their look, their axes, and their way into a page."""

import contextlib
import io
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.variables import Variable

POSTERIOR, CLASSICAL, CURRENT, ACTUAL, BARS = "#14629e", "#d9730d", "#2e8b57", "#222222", "#dde2e7"
FLAGGED = "#b5294a"  # also of what is selected
FAINT = "#8f9ba7"
SERIES = (POSTERIOR, CLASSICAL, CURRENT, "#8e4a9e", FLAGGED, "#6b6b6b", "#1a9ea8", "#8a6d1d")
WIDTH = 9.6
MOST_LABELS = 40
MOST_SHAPES = 1000  # more are drawn as pixels, which keeps the page small

STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # else Matplotlib searches for the place at every draw
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "svg.fonttype": "none",  # the browser has letters that Matplotlib's font lacks
    "svg.hashsalt": "bayes_tariff",
    "text.parse_math": False,
    "text.usetex": False,
}
_one_at_a_time = threading.RLock()  # Matplotlib's settings are global
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


@contextlib.contextmanager
def style() -> Iterator[None]:
    # The browser draws the text, so a letter that Matplotlib's font lacks is no loss.
    missing = "Glyph .* missing|Matplotlib currently does not support"
    warnings.filterwarnings("ignore", missing, module=r"bayes_tariff\.report")
    with _one_at_a_time, matplotlib.rc_context(STYLE):  # type: ignore[arg-type, unused-ignore]
        yield


def panels(
    rows: int, columns: int, height: float = 3.0, share: bool = False
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, rows * height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, sharey=share).ravel())


def svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    if layout := figure.get_layout_engine():  # `savefig` would draw the figure twice to do this
        FigureCanvasSVG(figure)
        figure.set_dpi(72)
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(
        buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Type"))
    )
    return buffer.getvalue()


def short(text: object, most: int = 24) -> str:
    text = _UNPRINTABLE.sub(" ", str(text))
    return text if len(text) <= most else text[: most - 1] + "…"


def label_levels(axes: Axes, labels: Sequence[str], name: str, across: int = 1) -> None:
    """Name the axis and its levels, or an even choice of them. `across` panels share the row."""
    axes.set_xlabel(short(name, 120 // across))
    shown = range(0, len(labels), -(-len(labels) // (MOST_LABELS // across)))
    names = [short(labels[k]) for k in shown]
    crowded = (max(map(len, names)) + 1) * len(names) * across > 95
    slant: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    )
    axes.set_xticks(shown, names, **slant)
    axes.set_xlim(-0.6, len(labels) - 0.4)


def label_panels(panels: Sequence[Axes], labels: Sequence[str], name: str, across: int) -> None:
    """Panels of the same levels. Of those one below another, only the lowest names them."""
    for axes in panels[-across:]:
        label_levels(axes, labels, name, across)
    for axes in panels[:-across]:
        axes.sharex(panels[-1])
        axes.tick_params(labelbottom=False)


def is_to_scale(variable: Variable) -> bool:
    """Whether an ordered variable's levels are drawn at their values, and not side by side."""
    return variable.is_scale and not variable.settings.merge


def places(variable: Variable) -> Array:
    """Where each level of an ordered variable is drawn. A missing one stands off to the right."""
    if not is_to_scale(variable) or (positions := variable.positions) is None:
        return np.arange(len(variable.levels), dtype=float)
    known = positions[~np.isnan(positions)]
    return np.nan_to_num(positions, nan=known[-1] + (np.ptp(known) or 1) / 12)


def ratio_axis(axes: Axes, room_below: bool = True, others: Sequence[Axes] = ()) -> None:
    """Logarithmic, so that a half and a double look alike. `others` share the axis."""
    ends = np.array([panel.dataLim.intervaly for panel in (axes, *others)])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    margin = max(high / low, 1 + 1e-12)
    if margin > 2.5:
        axes.set_yscale("log")
        steps = (1, 1.5, 2, 3, 5, 7) if margin < 12 else (1, 2, 5) if margin < 300 else (1,)
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
        axes.yaxis.set_minor_locator(ticker.NullLocator())
        axes.yaxis.set_major_formatter("{x:g}")
    if low < high:
        axes.set_ylim(low / margin ** (0.3 if room_below else 0.05), high * margin**0.05)


def boxes(axes: Axes, x: Array, half: float, bottom: Array, top: Array, **look: Any) -> None:
    """As `bar` draws them, but all as one shape, which is far quicker."""
    sides, ends = np.add.outer(x, [-half, -half, half, half]), np.c_[bottom, top, top, bottom]
    if len(x):
        path = Path.make_compound_path_from_polys(np.stack([sides, ends], axis=2))
        axes.add_patch(PathPatch(path, linewidth=0, **look))


def bars_below(axes: Axes, x: Array, heights: Array) -> None:
    """Bars on a scale of their own, in the lowest quarter of the panel."""
    tops = 0.25 * np.nan_to_num(heights) / (np.nanmax(heights) or 1)
    half = 0.4 * np.diff(x).min() if len(x) > 1 else 0.4
    outline = np.add.outer(x, [-half, -half, half, half]), np.outer(tops, [0, 1, 1, 0])
    axes.fill(
        *(points.ravel() for points in outline),
        transform=axes.get_xaxis_transform(),
        color=BARS,
        linewidth=0,
        zorder=0,
        label="exposure",
    )


def estimates(
    axes: Axes, x: Array, rows: pd.DataFrame, column: str, joined: int, label: str
) -> None:
    """A column with its interval. The first `joined` levels have an order, and so make a curve."""
    curve, dots, dense = rows.iloc[:joined], rows.iloc[joined:], len(rows) - joined > MOST_LABELS
    if len(curve):
        ends = curve["lower"], curve["upper"]
        axes.fill_between(x[:joined], *ends, color=POSTERIOR, alpha=0.2, linewidth=0)
        axes.plot(x[:joined], curve[column], color=POSTERIOR, label=label)
    if len(dots):
        look: dict[str, Any] = {"color": POSTERIOR, "rasterized": len(dots) > MOST_SHAPES}
        width, alpha = (min(300 / len(dots), 2), 0.3) if dense else (2, 1)
        axes.vlines(x[joined:], dots["lower"], dots["upper"], lw=width, alpha=alpha, **look)
        label = "" if len(curve) else label
        axes.plot(x[joined:], dots[column], "o", ms=2 if dense else 5, label=label, **look)


def legend(figure: Figure) -> None:
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=min(len(handles), 5))
