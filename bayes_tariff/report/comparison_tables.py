"""The tables of a comparison, made from its rankings."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.comparison.outside_gains import Gain
from bayes_tariff.comparison.ranking import (
    Exhibits,
    HeldOutScores,
    LevelAndShape,
    RankedColumn,
    RankedSpec,
    Ranking,
)
from bayes_tariff.comparison.scores import Score

GAINS, GAINS_BY_LEVEL = "outside_gains", "outside_gains_by_level"

Row = dict[str, Any]
NamedTables = Iterator[tuple[str, pd.DataFrame]]


def tables_of(rankings: Sequence[Ranking]) -> dict[str, pd.DataFrame]:
    """The groups' tables, one below the other, with each group's number and any peril."""
    has_perils, has_outside = any(x.peril for x in rankings), any(x.outside for x in rankings)
    parts = defaultdict(list)
    for group, ranking in enumerate(rankings, 1):
        labels = {"peril": ranking.peril} if has_perils else {}
        labels |= {"model": ranking.model}
        for name, table in _of_group(ranking, has_outside):
            labelled = table.assign(**labels, group=group)
            first = ["spec", *labels, "group"]
            parts[name].append(labelled[[*first, *labelled.columns.drop(first)]])
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def _of_group(ranking: Ranking, has_outside: bool) -> NamedTables:
    yield "comparison", _comparison(ranking, has_outside)
    for spec in ranking.specs:
        for name, table in _of_spec(spec):
            yield name, table.assign(spec=spec.name)
    for column in ranking.outside:
        for name, table in _of_column(column, ranking.specs[0]):
            yield name, table.assign(spec=column.name)


def _comparison(ranking: Ranking, has_outside: bool) -> pd.DataFrame:
    """Best first by LOO. Outside predictions have no density, so with any it is by deviance."""
    rows = [*map(_spec_row, ranking.specs), *map(_column_row, ranking.outside)]
    table = pd.DataFrame(rows)
    if has_outside:
        table.insert(1, "outside", np.arange(len(rows)) >= len(ranking.specs))
    if ranking.outside:
        held_out = [x.kfold.held_out for x in ranking.specs if x.kfold]
        held_out += [x.held_out for x in ranking.outside]
        table = table.take(np.argsort([x.deviance for x in held_out], kind="stable"))
        table = table.astype({"high_pareto_k": "Int64"})
    table.insert(1, "rank", np.arange(len(rows)) + 1)
    return table


def _with_se(name: str, score: Score) -> Row:
    return {name: score.value, f"se_{name}": score.se}


def _spec_row(spec: RankedSpec) -> Row:
    row = {
        "spec": spec.name,
        "elpd_loo": spec.elpd.value,
        "se_loo": spec.elpd.se,
        **_with_se("loo_diff", spec.elpd_diff),
        "p_loo": spec.loo.parameters,
        "high_pareto_k": int(spec.loo.unreliable.sum()),
        "weight": round(spec.weight, 6),
    }
    if not (kfold := spec.kfold):
        return row | {"elpd_kfold": np.nan, "cv_mse": np.nan}
    row |= {"elpd_kfold": kfold.elpd.value, "se_kfold": kfold.elpd.se}
    row |= _with_se("kfold_diff", kfold.elpd_diff) | _held_out_row(kfold.held_out)
    row |= {"cv_mse_burman": kfold.burman_mse}
    if classical := kfold.classical:
        row |= {
            "classical_elpd_kfold": classical.elpd,
            "classical_cv_deviance": classical.deviance,
            "classical_cv_mse": classical.mse,
        }
    return row | _level_and_shape_row(kfold.level_and_shape) if kfold.level_and_shape else row


def _column_row(column: RankedColumn) -> Row:
    scores = _held_out_row(column.held_out) | _level_and_shape_row(column.level_and_shape)
    return {"spec": column.name} | scores


def _held_out_row(scores: HeldOutScores) -> Row:
    return {
        "cv_deviance": scores.deviance,
        **_with_se("deviance_diff", scores.deviance_diff),
        **_with_se("gini", scores.gini),
        **_with_se("gini_diff", scores.gini_diff),
        "cv_mse": scores.mse,
        **_with_se("mse_diff", scores.mse_diff),
    }


def _level_and_shape_row(scores: LevelAndShape) -> Row:
    return {
        **_with_se("expected_to_actual", scores.expected_to_actual),
        "rebalancing": scores.rebalancing,
        "rebalanced_deviance": scores.rebalanced_deviance,
        **_with_se("rebalanced_deviance_diff", scores.rebalanced_deviance_diff),
        **_with_se("double_lift_slope", scores.double_lift_slope),
    }


def _of_spec(spec: RankedSpec) -> NamedTables:
    pointwise = {"line": spec.line, "elpd_loo": spec.loo.elpd, "pareto_k": spec.loo.pareto_k}
    yield "high_pareto_k", pd.DataFrame(pointwise)[spec.loo.unreliable]
    if kfold := spec.kfold:
        pointwise |= {"elpd_kfold": kfold.log_density, "prediction": kfold.held_out.prediction}
        yield from _of_exhibits(kfold.held_out.exhibits)
    yield "pointwise", pd.DataFrame(pointwise)


def _of_column(column: RankedColumn, best: RankedSpec) -> NamedTables:
    yield from _of_exhibits(column.held_out.exhibits)
    if column.gains:
        yield GAINS, pd.DataFrame(map(_gain_row, column.gains.ranked))
        yield GAINS_BY_LEVEL, column.gains.by_level
    yield "pointwise", pd.DataFrame({"line": best.line, "prediction": column.held_out.prediction})


def _of_exhibits(exhibits: Exhibits) -> NamedTables:
    yield "lift", exhibits.lift
    yield "lorenz", exhibits.lorenz
    if exhibits.double_lift is not None:
        yield "double_lift", exhibits.double_lift
    if exhibits.by_factor is not None:
        yield "by_factor", exhibits.by_factor


def _gain_row(gain: Gain) -> Row:
    return {
        "factor": gain.factor,
        "second_factor": gain.second_factor,
        **_with_se("gain", gain.fall_in_deviance),
        "gain_by_chance": gain.noise_bound,
        "more_than_noise": gain.is_more_than_noise,
        "differs_most": gain.differs_most,
        "correction": gain.correction,
    }
