"""Tables as people read them, on a page or a terminal: each cell's text and each column's heading.

Files keep the full precision, and the columns' own names.
"""

from collections.abc import Collection
from functools import partial

import numpy as np
import pandas as pd

from bayes_tariff.notes import amount

_SHARES = {
    "credibility",
    "p_higher",
    "p_underpriced",
    "loss_ratio",
    "loaded_loss_ratio",
    "expected_loss_ratio",
}
_RATIOS = {
    *("relativity", "lower", "upper", "classical", "classical_lower", "classical_upper"),
    *("actual_to_expected", "factor"),
}
_DECIMALS = {  # of the shares that need any
    **dict.fromkeys(("typical_change", "fitted_share", "share", "moved"), 1),
    **dict.fromkeys(("lift_kept", "lift_lost", "cross_subsidy", "cross_subsidy_added"), 2),
}

_ERROR = "± standard error"  # its column follows the one that it is the error of

# Of a fit, its selection and its monitoring.
_OF_TARIFFS = {
    "lower": "Interval from",
    "upper": "to",
    "classical": "Classical GLM",
    "classical_lower": "Its interval from",
    "classical_upper": "to",
    "pure_premium": "Pure premium",
    "actual_to_expected": "Actual over expected",
    "expected_claims": "Expected claims",
    "process_sd": "Standard deviation by chance",
    "chance_lower": "Chance allows from",
    "chance_upper": "to",
    "typical_change": "Typical change",
    "p_higher": "Probability above current",
    "p_underpriced": "Probability underpriced",
    "loss_ratio": "Actual loss ratio",
    "loaded_loss_ratio": "Loaded loss ratio",
    "premium_at_current_rates": "Premium at current rates",
    "ultimate_cost": "Ultimate cost",
    "projected_cost": "Projected cost",
    "expected_loss_ratio": "Expected loss ratio",
    "if_omitted": "If the control were left out",
    "lowest_indicated": "Lowest indicated",
    "highest_indicated": "Highest indicated",
    "premium_over_indicated": "Selected over indicated premium",
    "rates": "Different rates",
    "lift_kept": "Lift kept",
    "lift_lost": "Lift lost by the rule",
    "cross_subsidy": "Cross-subsidy",
    "cross_subsidy_added": "Cross-subsidy added",
    "mean_excess": "Mean excess",
    "mean_excess_lower": "Interval from",
    "mean_excess_upper": "to",
    "shape_lower": "Interval from",
    "shape_upper": "to",
    "moved": "Exposure moved",
    "within_interval": "Within it",
    "premium_in_force": "New, in force",
    "current_in_force": "Current, in force",
    "without": "Without it",
    "renewal_premium": "Renewal premium",
    "change_before_limits": "Before limits",
    "moved_by": "Moved by",
    "fitted_share": "Share of the fitted exposure",
    "share": "Share of the new exposure",
}
_OF_CHECKS = {
    "map": "Posterior mode",
    "irls": "Classical GLM",
    "map_passed": "Agrees with the GLM",
    "max_map_difference": "Largest gap",
    "max_rhat": "Highest R-hat",
    "min_ess_bulk": "Fewest effective draws",
    "min_ess_tail": "In the tails",
    "sampled": "Route",
    "surrogate_groups": "Groups in the surrogate",
    "correction_effective_share": "Effective share of the draws",
    "correction_pareto_k": "Pareto k of the weights",
    "surrogates_rejected": "Surrogates rejected",
    "rows_used": "Rows used",
    "classical_method": "Method",
    "pearson_dispersion": "Pearson dispersion",
    "df": "Degrees of freedom",
    "statistic": "Chi-squared",
    "p_value": "p-value",
}
_OF_COMPARISONS = {
    "elpd_loo": "Score (elpd), leave-one-out",
    "loo_diff": "Against the best, leave-one-out",
    "p_loo": "Effective parameters",
    "high_pareto_k": "Rows with an unsure score",
    "pareto_k": "Pareto k",
    "elpd_kfold": "Score (elpd), k-fold",
    "kfold_diff": "Against the best, k-fold",
    "gini_diff": "Gini against the best",
    "cv_deviance": "Held-out deviance",
    "deviance_diff": "Deviance against the best",
    "cv_mse": "Mean squared error",
    "mse_diff": "Squared error against the best",
    "cv_mse_burman": "With Burman's correction",
    "classical_elpd_kfold": "Score (elpd), k-fold",
    "classical_cv_deviance": "Held-out deviance",
    "classical_cv_mse": "Mean squared error",
    "outside": "Outside prediction",
    "expected_to_actual": "Total over the actual",
    "rebalancing": "Scaled by",
    "rebalanced_deviance": "Deviance after scaling",
    "rebalanced_deviance_diff": "Against the best",
    "double_lift_slope": "Double-lift slope",
    "second_factor": "With",
    "more_than_noise": "More than noise",
    "gain_by_chance": "Chance could give",
    "differs_most": "Differs most at",
}
_OF_SEARCHES = {
    "test_rows": "Test rows",
    "flat_deviance": "Flat rate",
    "start_deviance": "Starting spec",
    "evidence_needed": "Evidence needed",
}
_HEADINGS = _OF_TARIFFS | _OF_CHECKS | _OF_COMPARISONS | _OF_SEARCHES


def as_text(frame: pd.DataFrame, shares: Collection[str] = ()) -> pd.DataFrame:
    """`shares` are further columns to show in per cent."""
    frame = frame.assign(**{x: frame[x].map("{:.1%}".format, na_action="ignore") for x in shares})
    if {"item", "cost"} <= set(frame):  # a reconciliation must add up as it is shown
        frame = frame.assign(cost=frame["cost"].map("{:,.2f}".format, na_action="ignore"))
    slopes = frame["level"] == "" if "level" in frame else np.zeros(len(frame), bool)
    return pd.DataFrame(
        {name: list(map(partial(cell, name), column, slopes)) for name, column in frame.items()}
    )


def cell(column: str, value: object, slope: bool = False) -> str:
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
    if column == "years" and number == np.inf:
        return "never"
    if column in ("change", "change_before_limits", "lowest", "highest"):
        return signed(number)
    if "elpd" in column:
        return f"{number:,.1f}"
    if slope and 0 < abs(number - 1) < 0.1:  # a small unit puts its digits far from the point
        return f"{number:.{min(3 - int(np.log10(abs(number - 1))), 14)}f}"
    if column in _RATIOS and 0.1 <= number < 10:  # so that their points stand in line
        return f"{number:.3f}"
    return amount(number + 0.0)  # which makes 0 of -0


def heading(column: str) -> str:
    """A name that is already in plain words only gets its capital."""
    if column == "se" or column.startswith("se_"):
        return _ERROR
    return _HEADINGS.get(column, column[:1].upper() + column[1:])


def signed(change: float) -> str:
    return f"{round(change, 3) + 0.0:+.1%}"
