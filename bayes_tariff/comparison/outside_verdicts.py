"""What is said of outside predictions, from their group's tables."""

import numpy as np
import pandas as pd

from bayes_tariff.comparison.outside_gains import GAINS, leading
from bayes_tariff.comparison.ranking import heading, verdict
from bayes_tariff.comparison.scores import NOISE, TIE
from bayes_tariff.comparison.target import Target
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount

_SAME_LEVEL = 0.02  # two totals this near need no second verdict
_FAIR_LEVEL = 0.05  # a total this near the actual needs no warning


def verdicts(tables: dict[str, pd.DataFrame], target: Target) -> list[str]:
    """The verdict on the specs, and then two on each outside column: who wins, and where."""
    table = tables["comparison"]
    if "outside" not in table:
        return [verdict(table, target)]
    specs = table[~table["outside"]].sort_values("elpd_loo", ascending=False, kind="stable")
    said, name = [verdict(specs, target)] if len(specs) > 1 else [], heading(target)
    best = specs.iloc[0]
    for _, row in table[table["outside"]].iterrows():
        said.append(f"{name}: {_against(row, best['spec'])}{_at_one_level(row, best)}")
        if GAINS in tables:
            own = tables[GAINS][tables[GAINS]["spec"] == row["spec"]]
            said.append(f"{name}: {_where(own, row['spec'])}{_unexplained(own, row)}")
        else:
            said.append(f"{name}: to see where {row['spec']} gains, give a spec that has factors.")
    return said


def level_notes(table: pd.DataFrame, target: Target) -> list[Note]:
    """A warning for each column whose total is off the actual by more than chance."""
    notes = []
    for _, row in table[table["outside"]].iterrows() if "outside" in table else ():
        column, ratio = row["spec"], row["expected_to_actual"]
        if abs(ratio - 1) > max(_FAIR_LEVEL, NOISE * row["se_expected_to_actual"]):
            message = (
                f'"{column}", {target.title}: its total is {amount(ratio)} times the actual, which '
                f'is more than chance. If it is misread, write "{column}=MODEL:ratio" or '
                f'"{column}=MODEL:amount". If it carries loadings, or costs are capped here, go by '
                "rebalanced_deviance: cv_deviance and rank are of the column as given."
            )
            notes.append(Note(Kind.OUTSIDE_TOTAL, message, warning=True))
    return notes


def _against(row: pd.Series, best: str) -> str:
    text = f"{row['spec']} (outside) {_lead(row, 'deviance_diff', best)}"
    if np.isnan(row["double_lift_slope"]):  # the two are in proportion
        return text
    return (
        f"{text} Its Gini differs by {row['gini_diff']:+z.3f} ± {row['se_gini_diff']:.3f}. The "
        f"double-lift slope is {row['double_lift_slope']:z.2f} ± "
        f"{row['se_double_lift_slope']:.2f}, where 0 sides with {best} and 1 with {row['spec']}."
    )


def _at_one_level(row: pd.Series, best: pd.Series) -> str:
    if abs(row["rebalancing"] - 1) < _SAME_LEVEL:
        return ""
    return (
        f" But its total is {row['expected_to_actual']:,.2f} times the actual, and that of "
        f"{best['spec']} is {best['expected_to_actual']:,.2f}. Scaled to the same total, it "
        f"{_lead(row, 'rebalanced_deviance_diff', best['spec'])}"
    )


def _lead(row: pd.Series, difference: str, best: str) -> str:
    gap, error = row[difference], row[f"se_{difference}"]
    if max(abs(gap), error) < TIE:
        return f"ties with {best}."
    by = f"by {abs(gap):,.1f} ± {error:,.1f} in held-out deviance"
    if abs(gap) > NOISE * error:
        return f"{'beats' if gap < 0 else 'trails'} {best} {by}. That is more than noise."
    side = "ahead" if gap < 0 else "behind"
    return f"cannot be told from {best}: it is {side} {by}, which is within noise."


def _where(own: pd.DataFrame, column: str) -> str:
    is_pair, real = own["second_factor"] != "", own["more_than_noise"]
    if not real.any():
        text = f"no factor or pair of the specs shows a gain for {column} that is more than noise."
        if len(hints := leading(own)):
            text += f" Worth a trial, though chance could give as much: {_listed(hints)}."
        return text
    places = [
        f"by {kind}, in {_listed(leading(own[rows]))}"
        for kind, rows in (("factor", ~is_pair), ("pair", is_pair))
        if (rows & real).any()
    ]
    return f"{column} gains {'; and '.join(places)}."


def _unexplained(gains: pd.DataFrame, row: pd.Series) -> str:
    """Said if a clear lead at the same total is over twice the sum of the gains, which overlap."""
    gap, error = row["rebalanced_deviance_diff"], row["se_rebalanced_deviance_diff"]
    if -gap <= max(NOISE * error, 2 * gains["gain"].clip(lower=0).sum(), TIE):
        return ""
    return (
        " Most of its lead lies elsewhere: in columns that no spec uses, in finer detail, or in "
        "three factors at once."
    )


def _listed(gains: pd.DataFrame) -> str:
    return ", ".join(
        f"{':'.join(filter(None, (row['factor'], row['second_factor'])))} ({row['gain']:,.1f} ± "
        f"{row['se_gain']:,.1f}, most at {row['differs_most']}: × {row['correction']:.2f})"
        for _, row in gains.iterrows()
    )
