"""Tables as people read them, on a page or a terminal. CSV keeps the full precision."""

from collections.abc import Collection
from functools import partial

import numpy as np
import pandas as pd

from bayes_tariff.notes import amount

_SHARES = {"credibility", "p_higher", "p_underpriced", "loss_ratio", "expected_loss_ratio"}
_RATIOS = {
    *("relativity", "lower", "upper", "classical", "classical_lower", "classical_upper"),
    "actual_to_expected",
}
_DECIMALS = {  # of the shares that need any
    **dict.fromkeys(("typical_change", "fitted_share", "share", "moved"), 1),
    **dict.fromkeys(("lift_kept", "lift_lost", "cross_subsidy", "cross_subsidy_added"), 2),
}


def as_text(frame: pd.DataFrame, shares: Collection[str] = ()) -> pd.DataFrame:
    """`shares` are further columns to show in per cent."""
    frame = frame.assign(**{x: frame[x].map("{:.1%}".format, na_action="ignore") for x in shares})
    if {"item", "cost"} <= set(frame):  # a reconciliation must add up as it is shown
        frame = frame.assign(cost=frame["cost"].map("{:,.2f}".format, na_action="ignore"))
    slopes = frame["level"] == "" if "level" in frame else np.zeros(len(frame), bool)
    return pd.DataFrame(
        {name: list(map(partial(_cell, name), column, slopes)) for name, column in frame.items()}
    )


def _cell(column: str, value: object, slope: bool) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, int | float | np.number):
        return str(value).replace("_", " ") if column == "model" else str(value)
    number = float(value)
    if column in _SHARES:
        return f"{number:.0%}"
    if column in _DECIMALS:
        return f"{round(number, _DECIMALS[column] + 2) + 0.0:.{_DECIMALS[column]}%}"
    if column == "change":
        return f"{round(number, 3) + 0.0:+.1%}"
    if "elpd" in column:
        return f"{number:,.1f}"
    if slope and 0 < abs(number - 1) < 0.1:  # a small unit puts its digits far from the point
        return f"{number:.{min(3 - int(np.log10(abs(number - 1))), 14)}f}"
    if column in _RATIOS and 0.1 <= number < 10:  # so that their points stand in line
        return f"{number:.3f}"
    return amount(number + 0.0)  # which makes 0 of -0
