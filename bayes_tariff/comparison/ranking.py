"""Ranking the candidates that predict the same thing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.comparison import exhibits, scores
from bayes_tariff.comparison.kfold import CLASSICAL, POSTERIOR, OutOfFold
from bayes_tariff.comparison.loo import Loo, stacking_weights
from bayes_tariff.comparison.outside_gains import factors_of, gains
from bayes_tariff.comparison.outside_reading import Outside
from bayes_tariff.comparison.scores import NOISE, TIE, total
from bayes_tariff.comparison.target import Target
from bayes_tariff.model.groupings import Grouping, groupings
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import some
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec.models import TOTAL

COLUMNS = ["spec", "model", "elpd_loo", "se_loo", "p_loo", "high_pareto_k", "elpd_kfold", "cv_mse"]
LEAST_ELPD = 4  # a smaller difference is no finding, as its standard error cannot be trusted


@dataclass(frozen=True)
class Entry:
    """One candidate's showing on one target."""

    spec: str
    target: Target
    terms: list[Term]
    loo: Loo
    in_sample_mse: float
    out_of_fold: dict[str, OutOfFold]  # by route; empty without k-fold

    @property
    def held_out_mean(self) -> Array:
        return self.out_of_fold[POSTERIOR].mean


def rank(entries: list[Entry], outside: Sequence[Outside] = ()) -> dict[str, pd.DataFrame]:
    """The tables of one group of comparable entries, best first by LOO.

    Outside predictions have no density, so with any the order is by held-out deviance. Differences
    are from the best spec by LOO in either case.
    """
    entries = sorted(entries, key=lambda entry: -entry.loo.elpd.sum())
    best, weights = entries[0], stacking_weights(np.column_stack([e.loo.elpd for e in entries]))
    tables: dict[str, list[pd.DataFrame]] = {}
    rows, best_ginis = [], None

    def add(name: str, row: dict[str, Any], found: dict[str, pd.DataFrame]) -> None:
        rows.append(row)
        for kind, table in found.items():
            labelled = table.assign(spec=name, model=best.target.name)
            tables.setdefault(kind, []).append(labelled[["spec", "model", *table]])

    for place, (entry, weight) in enumerate(zip(entries, weights, strict=True), 1):
        loo, target = entry.loo, entry.target
        row = dict.fromkeys(COLUMNS, np.nan) | {
            "spec": entry.spec,
            "model": target.name,
            "rank": place,
        }
        high = loo.unreliable
        row |= {
            "p_loo": (loo.fitted - loo.elpd).sum(),
            "high_pareto_k": int(high.sum()),
            "weight": round(weight, 6),
        }
        row["elpd_loo"], row["se_loo"] = total(loo.elpd, target.unit)
        row["loo_diff"], row["se_loo_diff"] = total(loo.elpd - best.loo.elpd, target.unit)
        pointwise = {"line": target.rows.line, "elpd_loo": loo.elpd, "pareto_k": loo.pareto_k}
        found = {"high_pareto_k": pd.DataFrame(pointwise)[high]}
        if entry.out_of_fold:
            held = entry.out_of_fold[POSTERIOR]
            pointwise |= {"elpd_kfold": held.log_density, "prediction": held.mean}
            more, ginis = _exhibits(target, held.mean, entries, is_best=entry is best)
            best_ginis = ginis if best_ginis is None else best_ginis
            row |= _fold_scores(entry, best) | _gini_scores(ginis, best_ginis)
            if outside:
                row |= {"outside": False} | _scores_beside_outside(held.mean, best)
            found |= more
        add(entry.spec, row, found | {"pointwise": pd.DataFrame(pointwise)})
    for column in outside:
        assert best_ginis is not None
        add(column.column, *_of_outside(column, entries, best_ginis))
    comparison = _by_deviance(pd.DataFrame(rows)) if outside else pd.DataFrame(rows)
    return {"comparison": comparison} | {
        k: pd.concat(v, ignore_index=True) for k, v in tables.items()
    }


def heading(target: Target) -> str:
    peril, ratio = target.portfolio.peril, target.name.replace("_", " ")
    return f"{'All perils' if peril == TOTAL else peril}, {ratio}" if peril else ratio.capitalize()


def is_clearly_behind(table: pd.DataFrame) -> pd.Series:
    """Whether each spec trails the best by LOO by more than noise."""
    return -table["loo_diff"] > np.maximum(NOISE * table["se_loo_diff"], LEAST_ELPD)


def verdict(table: pd.DataFrame, target: Target) -> str:
    """Who leads, by how much, and whether k-fold agrees. Only a lead beyond noise is a win."""
    first, name = table.iloc[0], heading(target)
    if len(table) == 1:
        return f"{name}: only {first['spec']} models these rows, so there is nothing to rank."
    others = table.iloc[1:]
    behind, close = others[is_clearly_behind(others)], others[~is_clearly_behind(others)]
    rival = (close if len(close) else behind).iloc[0]
    gap, error = -rival["loo_diff"], rival["se_loo_diff"]
    lead = f"by {gap:,.1f} ± {error:,.1f} in elpd"
    if not len(close):
        text = f"{first['spec']} wins, {lead} over {rival['spec']}. That is more than noise."
        return f"{name}: {text} {_by_folds(table, rival)}"
    if max(gap, error) < TIE:
        text = f"{first['spec']} and {rival['spec']} tie."
    else:
        text = (
            f"no clear winner. {first['spec']} leads {rival['spec']} {lead}, which is within "
            f"noise. {_by_folds(table, rival)}"
        )
    if len(behind):
        text += f" Clearly behind {first['spec']}: {some(behind['spec'].tolist())}."
    return f"{name}: {text}"


def _by_folds(table: pd.DataFrame, rival: pd.Series) -> str:
    first = table.iloc[0]
    if np.isnan(first["elpd_kfold"]):
        return "k-fold was not run."
    leader = table.loc[table["elpd_kfold"].idxmax()]
    if leader["spec"] == first["spec"]:
        return f"k-fold agrees, by {-rival['kfold_diff']:,.1f} ± {rival['se_kfold_diff']:,.1f}."
    return (
        f"k-fold disagrees: it prefers {leader['spec']}, by {leader['kfold_diff']:,.1f} ± "
        f"{leader['se_kfold_diff']:,.1f}."
    )


def _of_outside(
    column: Outside, entries: list[Entry], best_ginis: Array
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Its row of the comparison, and its other tables, on the rows that the specs are scored on."""
    best = entries[0]
    target, spec = best.target, best.held_out_mean
    scored = np.isfinite(spec)
    given = np.where(scored, column.key_ratio(target), np.nan)
    mean = scores.rebalanced(target, given, spec)
    found, ginis = _exhibits(target, mean, entries, is_best=False)
    factors = factors_of((entry.target for entry in entries), scored)
    found |= gains(target.on(scored), spec[scored], mean[scored], factors)
    found["pointwise"] = pd.DataFrame({"line": target.rows.line, "prediction": given})
    row = {"spec": column.column, "model": target.name, "outside": True}
    row |= _loss_scores(target, given, spec) | _gini_scores(ginis, best_ginis)
    return row | _scores_beside_outside(given, best), found


def _scores_beside_outside(mean: Array, best: Entry) -> dict[str, float]:
    """Loadings, a cap or a trend put a total off. So level and shape are also scored apart."""
    target, spec = best.target, best.held_out_mean
    w, actual = target.rows.w, target.amount[np.isfinite(spec)].sum() or np.nan
    predicted = np.nansum(w * mean)
    rebalanced = scores.deviance(target, scores.rebalanced(target, mean, spec))
    _, error = total(target.amount - w * spec, target.unit)
    row = {
        "expected_to_actual": predicted / actual,
        "se_expected_to_actual": predicted * error / actual**2,
        "rebalancing": np.nansum(w * spec) / predicted,
        "rebalanced_deviance": np.nansum(rebalanced),
    }
    gap = total(rebalanced - scores.deviance(target, spec), target.unit)
    row["rebalanced_deviance_diff"], row["se_rebalanced_deviance_diff"] = gap
    slope = scores.double_lift_slope(target, mean, spec)
    row["double_lift_slope"], row["se_double_lift_slope"] = slope
    return row


def _by_deviance(table: pd.DataFrame) -> pd.DataFrame:
    table = table.sort_values("cv_deviance", kind="stable", ignore_index=True)
    return table.assign(rank=table.index + 1).astype({"high_pareto_k": "Int64"})


def _loss_scores(target: Target, mean: Array, best: Array) -> dict[str, Any]:
    row = {}
    for name, loss in (("deviance", scores.deviance), ("mse", scores.squared_error)):
        own = loss(target, mean)
        row[f"cv_{name}"] = total(own)[0]
        row[f"{name}_diff"], row[f"se_{name}_diff"] = total(own - loss(target, best), target.unit)
    return row


def _fold_scores(entry: Entry, best: Entry) -> dict[str, Any]:
    held, other, row = entry.out_of_fold[POSTERIOR], best.out_of_fold[POSTERIOR], {}
    unit = entry.target.unit
    row["elpd_kfold"], row["se_kfold"] = total(held.log_density, unit)
    row["kfold_diff"], row["se_kfold_diff"] = total(held.log_density - other.log_density, unit)
    row |= _loss_scores(entry.target, held.mean, best.held_out_mean)
    # Burman (1989): add what a fit to all the rows gains over the fits to most of them.
    row["cv_mse_burman"] = row["cv_mse"] + entry.in_sample_mse - held.refit_mse
    if classical := entry.out_of_fold.get(CLASSICAL):
        pointwise = {
            "elpd_kfold": classical.log_density,
            "cv_deviance": scores.deviance(entry.target, classical.mean),
            "cv_mse": scores.squared_error(entry.target, classical.mean),
        }
        row |= {f"classical_{name}": total(x)[0] for name, x in pointwise.items()}
    return row


def _gini_scores(ginis: Array, best: Array) -> dict[str, float]:
    return {
        "gini": ginis[0],
        "se_gini": ginis[1:].std(),
        "gini_diff": ginis[0] - best[0],
        "se_gini_diff": (ginis - best)[1:].std(),
    }


def _exhibits(
    target: Target, mean: Array, entries: list[Entry], is_best: bool
) -> tuple[dict[str, pd.DataFrame], Array]:
    scored = np.isfinite(mean)
    target, mean = target.on(scored), mean[scored]
    w = target.rows.w
    curve, ginis = exhibits.lorenz(target.amount, w, mean, target.unit)
    found = {"lift": exhibits.by_group(exhibits.buckets(mean, w), target, mean), "lorenz": curve}
    if not is_best:
        found["double_lift"] = exhibits.double_lift(target, mean, entries[0].held_out_mean[scored])
    factors: dict[str, Grouping] = {}
    for other in reversed(entries):  # every candidate's factors, so that an omitted one shows
        factors |= groupings(other.terms, other.target.on(scored).columns, w)
    if factors:
        by_factor = {name: exhibits.by_group(g, target, mean) for name, g in factors.items()}
        found["by_factor"] = pd.concat(by_factor, names=["factor"]).reset_index(0)
    return found, ginis
