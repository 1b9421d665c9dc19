"""k-fold cross-validation, with a real refit for each fold."""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.bayes.posterior import fit_posterior
from bayes_tariff.classical.fit import fit_classical
from bayes_tariff.comparison.folds import Folds
from bayes_tariff.comparison.target import Target, targets_of
from bayes_tariff.kinds import Kind
from bayes_tariff.model import balance
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.problem import Problem, make_problems
from bayes_tariff.notes import InputError, Note, plural, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.blockwise import log_sum_exp
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.spec.spec import Spec

POSTERIOR, CLASSICAL = "posterior", "classical"
_ROUGH_RHAT = 1.05  # a fold needs means, not tails


@dataclass(frozen=True)
class Prediction:
    """Of one target by one route, on the held-out rows."""

    mean: Array
    log_density: Array
    whole_mse: float  # on all rows, for Burman's correction


@dataclass(frozen=True)
class FoldResult:
    predictions: dict[tuple[str, str], Prediction]  # by target and route
    lacking: list[str]  # levels that are held out and nowhere in the training rows
    is_rough: bool  # its sampling diverged, or its chains disagree


@dataclass(frozen=True)
class OutOfFold:
    """For each row of a target; NaN where it is never held out."""

    mean: Array
    log_density: Array
    refit_mse: float  # each fold's fit on all rows, weighted by the fold's size


def routes_of(classical: bool) -> list[str]:
    return [POSTERIOR, CLASSICAL] if classical else [POSTERIOR]


def run_fold(
    spec: Spec, portfolio: Portfolio, folds: Folds, fold: int, seed: int, classical: bool
) -> FoldResult:
    training, held = folds.training(fold), folds.of_record == fold
    settings = spec.sampling.model_copy(update={"draws": max(spec.sampling.draws // 2, 10)})
    routes: dict[str, dict[str, Draws]] = {route: {} for route in routes_of(classical)}
    problems, lacking, is_rough = make_problems(spec, portfolio), [], False
    for i, (name, whole) in enumerate(problems.items()):
        try:
            problem = whole.on(training[whole.rows.record])
        except InputError:
            rows = (
                f"The first {plural(fold, 'period')}"
                if folds.forward
                else f"The rows outside fold {fold + 1}"
            )
            raise InputError(f"{rows}: too few claims to fit {name}. Choose other folds.") from None
        posterior = fit_posterior(problem, settings, np.random.SeedSequence([seed, fold, i]))
        routes[POSTERIOR][name] = posterior.sample.draws
        diagnostics = posterior.sample.diagnostics
        is_rough |= diagnostics.divergences > 0 or diagnostics.max_rhat > _ROUGH_RHAT
        lacking += _lacking(whole, training, held)
        if classical:
            routes[CLASSICAL][name] = fit_classical(problem).as_draws()
    for name, factor in balance.off_balances(problems, routes[POSTERIOR], training).items():
        routes[POSTERIOR][name] = balance.times(routes[POSTERIOR][name], factor)
    predictions = {
        (target.name, route): _predict(target, [draws[name] for name in target.models], held)
        for target in targets_of(spec, portfolio)
        for route, draws in routes.items()
    }
    return FoldResult(predictions, lacking, is_rough)


def gather(target: Target, route: str, folds: Folds, results: list[FoldResult]) -> OutOfFold:
    mean, density = np.full((2, len(target.rows)), np.nan)
    refit = 0.0
    for fold, result in zip(folds.scored, results, strict=True):
        held = folds.of_record[target.rows.record] == fold
        prediction = result.predictions[target.name, route]
        mean[held], density[held] = prediction.mean, prediction.log_density
        refit += held.mean() * prediction.whole_mse
    return OutOfFold(mean, density, np.nan if folds.forward else refit)


def fold_notes(name: str, results: list[FoldResult]) -> list[Note]:
    notes = []
    if lacking := list(dict.fromkeys(level for result in results for level in result.lacking)):
        message = (
            f"{name}: some folds train without {quoted(lacking)}, which are then scored from the "
            "prior."
        )
        notes.append(Note(Kind.FOLD_LACKS_LEVEL, message))
    if rough := sum(result.is_rough for result in results):
        message = (
            f"{name}: sampling was rough in {rough} of {len(results)} folds. Raise draws or "
            "target_accept under [sampling]."
        )
        notes.append(Note(Kind.DIAGNOSTICS, message, warning=True))
    return notes


def mse(target: Target, mean: Array) -> float:
    return float(np.mean((target.amount - target.rows.w * mean) ** 2))


def _predict(target: Target, parts: list[Draws], held: Array) -> Prediction:
    mean, rows = target.mean_ratio(parts), held[target.rows.record]
    place, distinct = target.on(rows).distinct(parts)
    density = np.empty(len(distinct.rows))

    def average(block: slice, _: Array, draws: Array) -> None:
        density[block] = log_sum_exp(draws) - np.log(draws.shape[1])

    distinct.each_block(average, parts)
    return Prediction(mean[rows], density[place], mse(target, mean))


def _lacking(problem: Problem, training: Array, held: Array) -> list[str]:
    lacking, record = [], problem.rows.record
    for term in (term for term in problem.mean.terms if term.factors):
        codes = term.codes(problem.portfolio.columns, len(training))[record]
        scored, learned = (
            np.bincount(codes[rows[record]], minlength=term.size) > 0 for rows in (held, training)
        )
        lacking += [f"{term.name} {term.labels[k]}" for k in np.flatnonzero(scored & ~learned)]
    return lacking
