"""A fit in a few plain sentences, for the report, the terminal and a notebook."""

from typing import Any

import pandas as pd

from bayes_tariff.design.tail import LARGE_LOSSES
from bayes_tariff.notes import amount, plural, some
from bayes_tariff.numerics.arrays import interval
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.tariff.result import Result


def headlines(result: Result) -> list[str]:
    summary, ratio = result.summary, KEY_RATIOS[result.summary["priced"]]
    totals = summary["totals"]
    held = f"exposure {amount(totals['exposure'])} and {plural(round(totals['claims']), 'claim')}"
    held += f" that cost {amount(totals['cost'])}" if "cost" in totals else ""
    held += " after capping" if summary["cap"] else ""
    base = f"The base rate is {amount(result.tables['rates']['rate'].iloc[0])} {ratio.unit}"
    return [
        f"{plural(summary['rows_read'], 'row')} were read, with {held}.",
        f"{base}, {'with its loadings' if summary['loadings'] else 'with no loading'}.",
        *_large_losses(result),
        *_against_current(result),
        *_widenings(result),
        *_checks(result),
    ]


def total_of(result: Result) -> pd.Series:
    return result.tables["total"].set_index("statistic")["value"]


def checked_models(result: Result) -> dict[str, dict[str, Any]]:
    """The summary of each model, and of any tail."""
    summary = result.summary
    return summary["models"] | ({LARGE_LOSSES: summary[LARGE_LOSSES]} if result.tail else {})


def _large_losses(result: Result) -> list[str]:
    if not result.tail:
        return []
    lower, upper = interval(result.loading - 1, result.summary["interval"])
    return [
        f"It holds {result.loading.mean() - 1:.1%} ({lower:.1%} to {upper:.1%}) for the cost of "
        f"claims beyond the cap of {amount(result.summary['cap'])}, from a Pareto tail."
    ]


def _widenings(result: Result) -> list[str]:
    widened = [
        f"by {model['spread_ratio'] ** 0.5 - 1:.0%} for {name.replace('_', ' ')}"
        for name, model in result.summary["models"].items()
        if model["widened"]
    ]
    reason = "The data vary more than the family allows, so intervals are widened"
    return [f"{reason} {' and '.join(widened)}."] if widened else []


def _against_current(result: Result) -> list[str]:
    if "current" not in result.tables:
        return []
    levels, changes = result.tables["current"], result.tables["premium_changes"]
    sure = levels[levels["p_underpriced"] > 0.95].sort_values("p_underpriced", ascending=False)
    names = [f"{row.factor} {row.level}" for row in sure.itertuples()]
    filed = changes["overall"][changes["basis"] == "as filed"]
    return [
        *(f"Against the current tariff, premiums change by {x:+.1%} in all." for x in filed[:1]),
        f"Underpriced today, with a probability above 95%: {some(names) or 'no level'}.",
    ]


def _checks(result: Result) -> list[str]:
    models = checked_models(result).values()
    gap = max(model["max_map_difference"] or 0 for model in models)
    meets = "meets" if all(model["map_passed"] for model in models) else "FAILS to meet"
    settled = "passed" if all(model["diagnostics_passed"] for model in models) else "FAILED"
    return [
        f"The PyMC model's mode {meets} classical IRLS: the largest gap is {gap:.0e}.",
        f"Sampling {settled} its diagnostics: R-hat at most "
        f"{max(model['max_rhat'] for model in models):.3f}, at least "
        f"{min(model['min_ess_bulk'] for model in models):,.0f} effective draws, and "
        f"{plural(sum(model['divergences'] for model in models), 'divergence')}.",
    ]
