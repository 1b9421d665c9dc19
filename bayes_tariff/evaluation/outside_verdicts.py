"""What is said of outside predictions, from their group's tables."""

import numpy as np
import pandas as pd

from bayes_tariff.evaluation.outside_gains import GAINS, leading
from bayes_tariff.evaluation.ranking import best_spec, heading, verdict
from bayes_tariff.evaluation.scores import NOISE, TIE
from bayes_tariff.evaluation.target import Target
from bayes_tariff.notes import Note, amount


def verdicts(tables: dict[str, pd.DataFrame], target: Target) -> list[str]:
    """The verdict on the specs, and then two on each outside column: who wins, and where."""
    table = tables["comparison"]
    if "outside" not in table:
        return [verdict(table, target)]
    specs = table[~table["outside"]].sort_values("elpd_loo", ascending=False, kind="stable")
    said, name = [verdict(specs, target)] if len(specs) > 1 else [], heading(target)
    for _, row in table[table["outside"]].iterrows():
        said.append(f"{name}: {_against(row, best_spec(table))}")
        if GAINS in tables:
            own = tables[GAINS][tables[GAINS]["spec"] == row["spec"]]
            said.append(f"{name}: {_where(own, row['spec'])}{_unexplained(own, row)}")
    return said


def level_notes(table: pd.DataFrame, target: Target) -> list[Note]:
    """A warning for each column that had to be scaled."""
    notes = []
    for _, row in table[table["scale"].notna()].iterrows() if "scale" in table else ():
        message = (
            f'"{row["spec"]}", {target.title}: its total is {amount(row["total_over_actual"])} '
            "times the actual, which is more than chance. It may carry loadings, or costs may be "
            f"capped here. The verdict and the exhibits take it times {amount(row['scale'])}, at "
            f"the total of {best_spec(table)}; cv_deviance and rank are of the column as given. "
            f'If it is misread, write "{row["spec"]}=MODEL:ratio" or "{row["spec"]}=MODEL:amount".'
        )
        notes.append(Note("outside_level", message, warning=True))
    return notes


def _difference(row: pd.Series) -> tuple[float, float]:
    """In deviance from the best spec, after any scaling, and its standard error."""
    name = "deviance_diff" if np.isnan(row["scale"]) else "scaled_deviance_diff"
    return row[name], row[f"se_{name}"]


def _against(row: pd.Series, best: str) -> str:
    scaled = "" if np.isnan(row["scale"]) else f", scaled by {amount(row['scale'])}"
    column, (gap, error) = f"{row['spec']} (outside{scaled})", _difference(row)
    if max(abs(gap), error) < TIE:
        return f"{column} and {best} tie."
    noise = "more than noise" if abs(gap) > NOISE * error else "within noise"
    text = (
        f"{column} {'beats' if gap < 0 else 'trails'} {best} by {abs(gap):,.1f} ± {error:,.1f} in "
        f"held-out deviance. That is {noise}. Its Gini differs by {row['gini_diff']:+.3f} ± "
        f"{row['se_gini_diff']:.3f}."
    )
    if np.isnan(row["double_lift_slope"]):
        return text
    return (
        f"{text} The double-lift slope is {row['double_lift_slope']:.2f} ± "
        f"{row['se_double_lift_slope']:.2f}, where 0 sides with {best} and 1 with {row['spec']}."
    )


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
    """Said if a clear lead is over twice all the gains, which overlap, put together."""
    gap, error = _difference(row)
    if -gap <= max(NOISE * error, 2 * gains["gain"].clip(lower=0).sum(), TIE):
        return ""
    return (
        " Most of its lead lies elsewhere: in columns that no spec uses, in finer detail, or in "
        "three factors at once."
    )


def _listed(gains: pd.DataFrame) -> str:
    return ", ".join(
        f"{':'.join(filter(None, (row['factor'], row['second_factor'])))} ({row['gain']:,.1f} ± "
        f"{row['se_gain']:,.1f}, most at {row['differs_most']}, × {row['correction']:.2f})"
        for _, row in gains.iterrows()
    )
