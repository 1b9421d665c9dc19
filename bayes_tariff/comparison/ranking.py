"""Ranking the candidates that predict the same thing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_tariff.comparison import exhibits, scores
from bayes_tariff.comparison.kfold import CLASSICAL, POSTERIOR, OutOfFold
from bayes_tariff.comparison.loo import Loo, stacking_weights
from bayes_tariff.comparison.outside_gains import Gains, factors_of, gains
from bayes_tariff.comparison.outside_reading import Outside
from bayes_tariff.comparison.scores import NOISE, Score, total
from bayes_tariff.comparison.target import Target
from bayes_tariff.model.groupings import Grouping, groupings
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array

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


# Every difference below is from the spec that is best by LOO.


@dataclass(frozen=True)
class Exhibits:
    lift: pd.DataFrame
    lorenz: pd.DataFrame
    double_lift: pd.DataFrame | None  # the best spec has none
    by_factor: pd.DataFrame | None  # if any spec has factors


@dataclass(frozen=True)
class HeldOutScores:
    """Of predicted key ratios, which specs and outside columns both have."""

    prediction: Array  # NaN on rows that are never held out
    deviance: float
    deviance_diff: Score
    mse: float
    mse_diff: Score
    gini: Score
    gini_diff: Score
    exhibits: Exhibits


@dataclass(frozen=True)
class LevelAndShape:
    """Loadings, a cap or a trend put an outside total off. So the two are also scored apart."""

    expected_to_actual: Score
    rebalancing: float  # the factor that gives it the best spec's total
    rebalanced_deviance: float
    rebalanced_deviance_diff: Score
    double_lift_slope: Score


@dataclass(frozen=True)
class ClassicalScores:
    elpd: float
    deviance: float
    mse: float


@dataclass(frozen=True)
class KFoldScores:
    log_density: Array
    elpd: Score
    elpd_diff: Score
    held_out: HeldOutScores
    burman_mse: float
    classical: ClassicalScores | None
    level_and_shape: LevelAndShape | None  # beside outside columns


@dataclass(frozen=True)
class RankedSpec:
    name: str
    line: Array  # of each row
    unit: Array | None  # of each row, if only whole policies or groups are independent
    loo: Loo
    elpd: Score
    elpd_diff: Score
    weight: float  # in the best mixture of the specs
    kfold: KFoldScores | None

    @property
    def is_clearly_behind(self) -> bool:
        """Whether it trails the best by LOO by more than noise."""
        return -self.elpd_diff.value > max(NOISE * self.elpd_diff.se, LEAST_ELPD)


@dataclass(frozen=True)
class RankedColumn:
    """Outside predictions. They have no density, and so no elpd."""

    name: str
    held_out: HeldOutScores
    level_and_shape: LevelAndShape
    gains: Gains | None  # if any spec has factors


@dataclass(frozen=True)
class Ranking:
    """Of one group of comparable candidates."""

    model: str
    peril: str
    specs: list[RankedSpec]  # best first by LOO
    outside: list[RankedColumn]

    @property
    def title(self) -> str:
        return f"{self.peril}, {self.model}" if self.peril else self.model


def rank(entries: list[Entry], outside: Sequence[Outside] = ()) -> Ranking:
    entries = sorted(entries, key=lambda entry: -entry.loo.elpd.sum())
    best, weights = entries[0], stacking_weights(np.column_stack([e.loo.elpd for e in entries]))
    by_folds: Sequence[KFoldScores | None] = [None] * len(entries)
    columns: list[RankedColumn] = []
    if best.out_of_fold:
        shown = [_exhibits(x.target, x.held_out_mean, entries, is_best=x is best) for x in entries]
        best_ginis = shown[0][1]
        by_folds = [
            _kfold_scores(entry, best, *of_entry, best_ginis, beside_outside=bool(outside))
            for entry, of_entry in zip(entries, shown, strict=True)
        ]
        columns = [_ranked_column(column, entries, best_ginis) for column in outside]
    specs = [
        RankedSpec(
            name=entry.spec,
            line=entry.target.rows.line,
            unit=entry.target.unit,
            loo=entry.loo,
            elpd=total(entry.loo.elpd, entry.target.unit),
            elpd_diff=total(entry.loo.elpd - best.loo.elpd, entry.target.unit),
            weight=float(weight),
            kfold=kfold,
        )
        for entry, weight, kfold in zip(entries, weights, by_folds, strict=True)
    ]
    return Ranking(best.target.name, best.target.portfolio.peril, specs, columns)


def _kfold_scores(
    entry: Entry,
    best: Entry,
    shown: Exhibits,
    ginis: Array,
    best_ginis: Array,
    beside_outside: bool,
) -> KFoldScores:
    target, held, of_best = entry.target, entry.out_of_fold[POSTERIOR], best.out_of_fold[POSTERIOR]
    held_out = _held_out_scores(target, held.mean, of_best.mean, shown, ginis, best_ginis)
    classical = entry.out_of_fold.get(CLASSICAL)
    return KFoldScores(
        log_density=held.log_density,
        elpd=total(held.log_density, target.unit),
        elpd_diff=total(held.log_density - of_best.log_density, target.unit),
        held_out=held_out,
        # Burman (1989): add what a fit to all the rows gains over the fits to most of them.
        burman_mse=held_out.mse + entry.in_sample_mse - held.refit_mse,
        classical=_classical_scores(target, classical) if classical else None,
        level_and_shape=_level_and_shape(held.mean, best) if beside_outside else None,
    )


def _classical_scores(target: Target, held: OutOfFold) -> ClassicalScores:
    return ClassicalScores(
        elpd=total(held.log_density).value,
        deviance=total(scores.deviance(target, held.mean)).value,
        mse=total(scores.squared_error(target, held.mean)).value,
    )


def _ranked_column(column: Outside, entries: list[Entry], best_ginis: Array) -> RankedColumn:
    """On the rows that the specs are scored on. Its exhibits are at the best spec's total."""
    best = entries[0]
    target, spec = best.target, best.held_out_mean
    scored = np.isfinite(spec)
    given = np.where(scored, column.key_ratio(target), np.nan)
    mean = scores.rebalanced(target, given, spec)
    shown, ginis = _exhibits(target, mean, entries, is_best=False)
    factors = factors_of((entry.target for entry in entries), scored)
    return RankedColumn(
        column.column,
        _held_out_scores(target, given, spec, shown, ginis, best_ginis),
        _level_and_shape(given, best),
        gains(target.on(scored), spec[scored], mean[scored], factors) if factors else None,
    )


def _held_out_scores(
    target: Target, mean: Array, best: Array, shown: Exhibits, ginis: Array, best_ginis: Array
) -> HeldOutScores:
    """Each Gini index is followed by its bootstrap replicates."""
    deviance, squared_error = scores.deviance(target, mean), scores.squared_error(target, mean)
    return HeldOutScores(
        prediction=mean,
        deviance=total(deviance).value,
        deviance_diff=total(deviance - scores.deviance(target, best), target.unit),
        mse=total(squared_error).value,
        mse_diff=total(squared_error - scores.squared_error(target, best), target.unit),
        gini=Score(ginis[0], ginis[1:].std()),
        gini_diff=Score(ginis[0] - best_ginis[0], (ginis - best_ginis)[1:].std()),
        exhibits=shown,
    )


def _level_and_shape(mean: Array, best: Entry) -> LevelAndShape:
    target, spec = best.target, best.held_out_mean
    w, actual = target.rows.w, target.amount[np.isfinite(spec)].sum() or np.nan
    predicted = np.nansum(w * mean)
    rebalanced = scores.deviance(target, scores.rebalanced(target, mean, spec))
    se_actual = total(target.amount - w * spec, target.unit).se
    return LevelAndShape(
        expected_to_actual=Score(predicted / actual, predicted * se_actual / actual**2),
        rebalancing=np.nansum(w * spec) / predicted,
        rebalanced_deviance=np.nansum(rebalanced),
        rebalanced_deviance_diff=total(rebalanced - scores.deviance(target, spec), target.unit),
        double_lift_slope=scores.double_lift_slope(target, mean, spec),
    )


def _exhibits(
    target: Target, mean: Array, entries: list[Entry], is_best: bool
) -> tuple[Exhibits, Array]:
    """With the Gini index and its replicates."""
    scored = np.isfinite(mean)
    target, mean, best = target.on(scored), mean[scored], entries[0].held_out_mean[scored]
    w = target.rows.w
    curve, ginis = exhibits.lorenz(target.amount, w, mean, target.unit)
    factors: dict[str, Grouping] = {}
    for other in reversed(entries):  # every candidate's factors, so that an omitted one shows
        factors |= groupings(other.terms, other.target.on(scored).columns, w)
    by_factor = {name: exhibits.by_group(g, target, mean) for name, g in factors.items()}
    shown = Exhibits(
        lift=exhibits.by_group(exhibits.buckets(mean, w), target, mean),
        lorenz=curve,
        double_lift=None if is_best else exhibits.double_lift(target, mean, best),
        by_factor=pd.concat(by_factor, names=["factor"]).reset_index(0) if factors else None,
    )
    return shown, ginis
