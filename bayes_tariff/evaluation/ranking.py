"""Ranking the candidates that predict the same thing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.design.groupings import Grouping, groupings
from bayes_tariff.design.terms import Term
from bayes_tariff.evaluation import exhibits
from bayes_tariff.evaluation.kfold import CLASSICAL, POSTERIOR, OutOfFold
from bayes_tariff.evaluation.loo import Loo, stacking_weights
from bayes_tariff.evaluation.target import Target
from bayes_tariff.families import FAMILIES
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec.models import TOTAL, families_for

COLUMNS = ["spec", "model", "elpd_loo", "se_loo", "p_loo", "high_pareto_k", "elpd_kfold", "cv_mse"]
NOISE = 2.0  # standard errors


@dataclass(frozen=True)
class Entry:
    """One candidate's showing on one target."""

    spec: str
    target: Target
    terms: list[Term]
    loo: Loo
    in_sample_mse: float
    out_of_fold: dict[str, OutOfFold]  # by route; empty without k-fold


def rank(entries: list[Entry]) -> dict[str, pd.DataFrame]:
    """The tables of one group of comparable entries, best first by LOO."""
    entries = sorted(entries, key=lambda entry: -entry.loo.elpd.sum())
    best, weights = entries[0], stacking_weights(np.column_stack([e.loo.elpd for e in entries]))
    tables: dict[str, list[pd.DataFrame]] = {}
    rows, best_ginis = [], None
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
        row["elpd_loo"], row["se_loo"] = _total(loo.elpd)
        row["loo_diff"], row["se_loo_diff"] = _total(loo.elpd - best.loo.elpd)
        pointwise = {"line": target.rows.line, "elpd_loo": loo.elpd, "pareto_k": loo.pareto_k}
        found = {"high_pareto_k": pd.DataFrame(pointwise)[high]}
        if entry.out_of_fold:
            held = entry.out_of_fold[POSTERIOR]
            pointwise |= {"elpd_kfold": held.log_density, "prediction": held.mean}
            more, ginis = _exhibits(entry, entries)
            best_ginis = ginis if best_ginis is None else best_ginis
            row |= _fold_scores(entry, best) | _gini_scores(ginis, best_ginis)
            found |= more
        for name, table in (found | {"pointwise": pd.DataFrame(pointwise)}).items():
            labelled = table.assign(spec=entry.spec, model=target.name)
            tables.setdefault(name, []).append(labelled[["spec", "model", *table]])
        rows.append(row)
    return {"comparison": pd.DataFrame(rows)} | {
        k: pd.concat(v, ignore_index=True) for k, v in tables.items()
    }


def _heading(peril: str, name: str) -> str:
    ratio = name.replace("_", " ")
    return f"{'All perils' if peril == TOTAL else peril}, {ratio}" if peril else ratio.capitalize()


def verdict(table: pd.DataFrame, target: Target) -> str:
    """Who wins, by how much, whether that is noise, and whether LOO and k-fold agree."""
    first, name = table.iloc[0], _heading(target.portfolio.peril, target.name)
    if len(table) == 1:
        return f"{name}: only {first['spec']} models these rows, so there is nothing to rank."
    second = table.iloc[1]
    gap, error = -second["loo_diff"], second["se_loo_diff"]
    if max(gap, error) < 0.05:
        return f"{name}: {first['spec']} and {second['spec']} tie."
    noise = "more than noise" if gap > max(NOISE * error, 4) else "within noise"
    text = (
        f"{name}: {first['spec']} wins, by {gap:,.1f} ± {error:,.1f} in elpd over "
        f"{second['spec']}. That is {noise}."
    )
    if np.isnan(first["elpd_kfold"]):
        return f"{text} k-fold was not run."
    leader = table.loc[table["elpd_kfold"].idxmax()]
    if leader["spec"] == first["spec"]:
        return (
            f"{text} k-fold agrees, by {-second['kfold_diff']:,.1f} ± "
            f"{second['se_kfold_diff']:,.1f}."
        )
    return (
        f"{text} k-fold disagrees: it prefers {leader['spec']}, by {leader['kfold_diff']:,.1f} ± "
        f"{leader['se_kfold_diff']:,.1f}."
    )


def _total(pointwise: Array) -> tuple[float, float]:
    values = pointwise[~np.isnan(pointwise)]
    return float(values.sum()), float(np.sqrt(len(values) * values.var()))


def _losses(target: Target, held: OutOfFold) -> tuple[Array, Array]:
    """Each row's deviance, and its squared error over the number of rows scored.

    The deviance is that of the key ratio's default family, whatever family was fitted.
    """
    family, rows = FAMILIES[families_for(target.name)[0]], target.rows
    deviance = rows.w * family.deviance(
        rows.y, held.mean, family.shape.value(0) if family.shape else None
    )
    return deviance, (target.amount - rows.w * held.mean) ** 2 / np.isfinite(held.mean).sum()


def _fold_scores(entry: Entry, best: Entry) -> dict[str, Any]:
    held, other, row = entry.out_of_fold[POSTERIOR], best.out_of_fold[POSTERIOR], {}
    row["elpd_kfold"], row["se_kfold"] = _total(held.log_density)
    row["kfold_diff"], row["se_kfold_diff"] = _total(held.log_density - other.log_density)
    losses = zip(
        ("deviance", "mse"), _losses(entry.target, held), _losses(entry.target, other), strict=True
    )
    for name, own, theirs in losses:
        row[f"cv_{name}"] = _total(own)[0]
        row[f"{name}_diff"], row[f"se_{name}_diff"] = _total(own - theirs)
    # Burman (1989): add what a fit to all the rows gains over the fits to most of them.
    row["cv_mse_burman"] = row["cv_mse"] + entry.in_sample_mse - held.refit_mse
    if classical := entry.out_of_fold.get(CLASSICAL):
        scores = classical.log_density, *_losses(entry.target, classical)
        names = "elpd_kfold", "cv_deviance", "cv_mse"
        row |= {f"classical_{name}": _total(x)[0] for name, x in zip(names, scores, strict=True)}
    return row


def _gini_scores(ginis: Array, best: Array) -> dict[str, float]:
    return {
        "gini": ginis[0],
        "se_gini": ginis[1:].std(),
        "gini_diff": ginis[0] - best[0],
        "se_gini_diff": (ginis - best)[1:].std(),
    }


def _exhibits(entry: Entry, entries: list[Entry]) -> tuple[dict[str, pd.DataFrame], Array]:
    mean = entry.out_of_fold[POSTERIOR].mean
    scored = np.isfinite(mean)
    amount, w, mean = entry.target.amount[scored], entry.target.rows.w[scored], mean[scored]
    curve, ginis = exhibits.lorenz(amount, w, mean)
    found = {
        "lift": exhibits.actual_and_expected(exhibits.buckets(mean, w), amount, w, mean),
        "lorenz": curve,
    }
    if entry is not entries[0]:
        found["double_lift"] = exhibits.double_lift(
            amount, w, mean, entries[0].out_of_fold[POSTERIOR].mean[scored]
        )
    factors: dict[str, Grouping] = {}
    for other in reversed(entries):  # every candidate's factors, so that an omitted one shows
        factors |= groupings(other.terms, other.target.on(scored).columns, w)
    if factors:
        by_factor = {
            name: exhibits.actual_and_expected(g, amount, w, mean) for name, g in factors.items()
        }
        found["by_factor"] = pd.concat(by_factor, names=["factor"]).reset_index(0)
    return found, ginis
