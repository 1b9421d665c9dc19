"""From what was fitted for one peril to the result that is shown and saved."""

import platform
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cache, partial
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_tariff.classical.fit import Classical
from bayes_tariff.design.control_notes import unsure_projections
from bayes_tariff.design.predictor import Values
from bayes_tariff.design.problem import Problem
from bayes_tariff.design.tail import LARGE_LOSSES
from bayes_tariff.notes import amount
from bayes_tariff.spec.key_ratios import KEY_RATIOS, TWO_PARTS
from bayes_tariff.spec.models import priced_of
from bayes_tariff.tariff import controls, large_losses, rates, relativities
from bayes_tariff.tariff.experience import Experience, balance_notes, experience_of, one_way
from bayes_tariff.tariff.predictive_checks import predictive_check
from bayes_tariff.tariff.result import Peril, Tables, once
from bayes_tariff.tariff.total import Total, simulated_total, total_table

if TYPE_CHECKING:
    from bayes_tariff.bayes.diagnostics import Diagnostics
    from bayes_tariff.evaluation.analysis import Analysis, ModelFit
    from bayes_tariff.evaluation.tail import TailFit

_LIBRARIES = (
    "bayes-tariff",
    "pymc",
    "pytensor",
    "arviz",
    "numpy",
    "scipy",
    "pandas",
    "numba",
)


@dataclass(frozen=True)
class Assembled:
    """A peril's indicated tariff. The others are made when they are asked for."""

    peril: Peril
    experience: Callable[[], Experience]  # what the tariff expects of the portfolio
    total: Callable[[], Total]


def assemble(analysis: "Analysis") -> Assembled:
    spec, portfolio, models, priced = (
        analysis.spec,
        analysis.portfolio,
        analysis.models,
        analysis.priced,
    )
    level, fits = spec.sampling.interval, [model.classical for model in models.values()]
    tail, loading, name = analysis.tail, float(analysis.loading.mean()), priced_of(spec)
    per_claim = KEY_RATIOS[name].weight == "claims"
    loadings = rates.loadings_of(spec.tariff, loading, portfolio.recovery_loading)
    # What the model expects of the portfolio, and what the tariff does. Controls set them apart.
    experience = once(lambda: experience_of(priced, portfolio, name))
    moves: Values = {}
    projected = None
    if any(term.is_control for term in priced.terms):
        moves, projected = controls.without_controls(priced, portfolio, name)
    rated = controls.rated(priced, moves)

    def of_tariff() -> Experience:
        return projected or experience()

    total = once(lambda: simulated_total(analysis.parts, experience(), tail, per_claim, stream(1)))

    def expected_claims() -> Experience | None:
        if tuple(models) != TWO_PARTS:
            return None
        counts = TWO_PARTS[0]
        return experience_of(models[counts].draws, portfolio, counts, experience().groupings)

    def stream(number: int) -> np.random.Generator:
        return np.random.default_rng([*analysis.entropy, number])

    makers: dict[str, Callable[[], pd.DataFrame]] = {
        "relativities": lambda: relativities.relativities(analysis),
        "parameters": lambda: relativities.parameters(analysis, rated),
        "validation": lambda: pd.concat(
            [fit.validation for fit in (*models.values(), tail) if fit], ignore_index=True
        ),
        "rates": lambda: rates.rate_table(rated, of_tariff(), loadings),
        "coefficients": lambda: relativities.coefficients(fits, level),
        "factor_tests": lambda: relativities.factor_tests(fits),
        "one_way": lambda: one_way(experience(), level, expected_claims()),
        "total": lambda: total_table(total()),
        "predictive_checks": lambda: pd.concat(
            [predictive_check(m.problem, m.draws, level, stream(2)) for m in models.values()],
            ignore_index=True,
        ),
        "priors": lambda: pd.concat(
            [_priors(model.problem) for model in models.values()]
            + ([large_losses.priors(tail.classical.tail)] if tail else []),
            ignore_index=True,
        ),
    }
    notes = analysis.notes() + balance_notes(priced, portfolio, name)
    notes += unsure_projections(priced, level)
    if moves:
        makers["stand_ins"] = lambda: controls.stand_ins(analysis, rated, of_tariff())
    if portfolio.sizes and portfolio.cap and large_losses.shows_single_claims(portfolio.sizes):
        makers["thresholds"] = partial(
            large_losses.thresholds, portfolio.sizes, portfolio.cap, level
        )
    if tail:
        makers["tail_quantiles"] = partial(large_losses.tail_quantiles, tail, level, stream(3))
    if tail and tail.classical.tail.limits:
        makers["limit_factors"] = partial(large_losses.limit_factors, tail, level)
    if (reconciliation := portfolio.reconciliation) is not None:
        makers["reconciliation"] = reconciliation.copy
    summary = {
        "data": portfolio.header.name,
        "rows_read": portfolio.rows_read,
        "passed": analysis.passed,
        "priced": name,
        "interval": level,
        "totals": {name: float(values.sum()) for name, values in portfolio.measures.items()},
        "cap": portfolio.cap,
        "large_loss_loading": loading,
        "loadings": loadings,
        "models": {name: _model_summary(model) for name, model in models.items()},
        **({LARGE_LOSSES: _tail_summary(tail)} if tail else {}),
        "notes": [asdict(note) for note in notes],
        "seed": analysis.seed,
        "fingerprint": portfolio.fingerprint(),
        "versions": _versions(),
    }
    draws = {name: model.draws for name, model in models.items()}
    statistics = {name: model.posterior.sample.statistics for name, model in models.items()}
    statistics |= {LARGE_LOSSES: tail.sample.statistics} if tail else {}
    of_tail = tail.sample.parameters if tail else {}
    peril = Peril(
        portfolio.peril,
        spec,
        portfolio.variables,
        draws,
        statistics,
        summary,
        Tables(makers),
        of_tail,
        moves,
    )
    return Assembled(peril, of_tariff, total)


def classical_summary(fit: Classical) -> dict[str, Any]:
    return {
        "family": fit.problem.family.name,
        "rows_used": fit.problem.policies,
        "cells": len(fit.problem.cells),
        "classical_method": fit.problem.settings.classical,
        "deviance": float(fit.estimate.deviances().sum()),
        "pearson_dispersion": None if np.isnan(fit.pearson) else fit.pearson,
    }


def _checks(fit: "ModelFit | TailFit", found: "Diagnostics", draws: int) -> dict[str, Any]:
    gaps = fit.validation["difference"].abs().dropna()
    return {
        "min_ess_bulk": found.min_ess_bulk,
        "max_rhat": found.max_rhat,
        "divergences": found.divergences,
        "draws": draws,
        "diagnostics_passed": fit.diagnostics_passed,
        "map_passed": fit.map_passed,
        "max_map_difference": float(gaps.max()) if len(gaps) else None,
    }


def _tail_summary(fit: "TailFit") -> dict[str, Any]:
    tail, sample = fit.classical.tail, fit.sample
    return _checks(fit, sample.diagnostics, sample.statistics["diverging"].size) | {
        "claims_above_cap": len(tail.excesses),
        "censored_claims": tail.excesses.censored,
        "observed_loading": 1 + tail.observed_excess,
    }


def _model_summary(model: "ModelFit") -> dict[str, Any]:
    posterior, route = model.posterior, model.posterior.sample.route
    return {
        **classical_summary(model.classical),
        **_checks(model, posterior.sample.diagnostics, len(model.draws)),
        "target_accept": route.target_accept,
        "spread_ratio": posterior.overdispersion.ratio,
        "widened": posterior.reference.widening != 1,
        "widening": posterior.reference.widening,
        "sampled": "surrogate" if route.groups else "direct",
        "surrogate_groups": route.groups,
        "correction_effective_share": route.correction.effective_share
        if route.correction
        else None,
        "correction_pareto_k": route.correction.pareto_k if route.correction else None,
        "surrogates_rejected": len(route.rejected),
        "evaluator": route.evaluator,
    }


@cache
def _versions() -> dict[str, str | None]:
    versions = {name: metadata.version(name) for name in _LIBRARIES}
    # No fit uses nutpie, but programs may read its key.
    return {"python": platform.python_version(), **versions, "nutpie": None}


def _priors(problem: Problem) -> pd.DataFrame:
    priors, family = problem.settings.priors, problem.family
    centre = amount(priors.base_rate or problem.overall)
    rows = [
        (
            "mean level",
            f"normal on the {family.link_name} scale with sd {priors.base_rate_sd:g}, about "
            f"{centre}",
        )
    ]
    rows += [
        (t.name, t.effect.description.format(**priors.model_dump())) for t in problem.mean.terms
    ]
    if family.learns_dispersion:
        centre = (
            amount(priors.dispersion)
            if priors.dispersion
            else "where a row with claims varies by its own mean"
        )
        rows.append(
            (
                "dispersion",
                f"normal on the log scale with sd {priors.dispersion_sd:g}, about {centre}",
            )
        )
    rows += [
        (f"dispersion({t.name})", t.effect.description.format(**priors.model_dump()))
        for t in problem.dispersion.terms
    ]
    if family.shape and problem.learns_shape:
        shape = family.shape
        rows.append(
            (
                shape.name,
                f"{'log-' * shape.logarithmic}uniform from {shape.lower:g} to {shape.upper:g}",
            )
        )
    return pd.DataFrame(
        [(problem.name, *row) for row in rows], columns=["model", "parameter", "prior"]
    )
