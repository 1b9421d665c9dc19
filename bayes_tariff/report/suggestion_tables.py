"""The tables of a search, as they are saved."""

from collections.abc import Iterable
from dataclasses import fields

import numpy as np
import pandas as pd

from bayes_tariff.search.assessment import Finding, Gain, Importance, Interaction
from bayes_tariff.search.formulas import Model
from bayes_tariff.search.outcome import Outcome
from bayes_tariff.search.stepwise import TAKEN, Step

_STEP_NUMBERS = ("gain", "se_gain", "evidence", "evidence_needed")
_STEP_COLUMNS = ("step", "action", "term", "replaces", *_STEP_NUMBERS, "result")


def suggestion_tables(outcome: Outcome) -> dict[str, pd.DataFrame]:
    def stacked(parts: Iterable[tuple[Model, pd.DataFrame]]) -> pd.DataFrame:
        keys = ["peril", "model"] if outcome.spec.perils else ["model"]
        keyed = [x.assign(peril=model.peril, model=model.name)[[*keys, *x]] for model, x in parts]
        return pd.concat(keyed, ignore_index=True)

    findings = outcome.findings
    gains = stacked((x, _gain_row(gain, findings.get(x))) for x, gain in outcome.gains.items())
    tables = {
        "steps": stacked((model, _steps(x.steps)) for model, x in findings.items()),
        "gains": gains.astype({"terms": "Int64", "rates": "Int64"}),
        "importance": stacked((model, _importance(x.importance)) for model, x in findings.items()),
    }
    if cells := [(model, _cells(x)) for model in findings for x in findings[model].interactions]:
        tables["interactions"] = stacked(cells)
    return tables


def _steps(steps: list[Step]) -> pd.DataFrame:
    """Only the steps that were taken have a number."""
    rows = [vars(step) | {"action": step.edit.action} for step in steps]
    table = pd.DataFrame(rows, columns=_STEP_COLUMNS).astype(dict.fromkeys(_STEP_NUMBERS, float))
    table, taken = table.replace({"evidence_needed": {-np.inf: np.nan}}), table["result"] == TAKEN
    return table.assign(step=taken.cumsum().astype("Int64").where(taken))


def _gain_row(gain: Gain, finding: Finding | None) -> pd.DataFrame:
    row = pd.DataFrame([gain])
    if finding is None:  # a product of two parts, or a sum of perils
        return row
    return row.assign(
        terms=finding.terms, rates=finding.rates, ended_by=finding.ended_by, formula=finding.formula
    )


def _importance(importances: list[Importance]) -> pd.DataFrame:
    table = pd.DataFrame(importances, columns=[field.name for field in fields(Importance)])
    return table.astype({"importance": float, "se_importance": float})


def _cells(interaction: Interaction) -> pd.DataFrame:
    first, second = interaction.first, interaction.second
    pairs = pd.MultiIndex.from_product([first.levels, second.levels])
    return pd.DataFrame(
        {
            "factor": first.name,
            "second_factor": second.name,
            "level": pairs.get_level_values(0),
            "second_level": pairs.get_level_values(1),
            "relativity": interaction.relativity.ravel(),
            "weight": interaction.weight.ravel(),
        }
    )
