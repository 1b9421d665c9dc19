"""From what was fitted to the result that is shown and saved."""

import platform
import threading
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_tariff.classical.fit import Classical
from bayes_tariff.design.problem import Problem
from bayes_tariff.notes import amount
from bayes_tariff.spec.spec import priced_of
from bayes_tariff.tariff import current, rates, relativities, uncertainty
from bayes_tariff.tariff.experience import Experience, balance_notes, experience_of, one_way
from bayes_tariff.tariff.result import Result, Tables

if TYPE_CHECKING:
    from bayes_tariff.evaluation.analysis import Analysis, ModelFit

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


def assemble(analysis: "Analysis", in_force: current.Current | None) -> Result:
    spec, portfolio, models, priced = (
        analysis.spec,
        analysis.portfolio,
        analysis.models,
        analysis.priced,
    )
    level, fits = spec.sampling.interval, [model.classical for model in models.values()]
    shared, lock = (
        cache(lambda: experience_of(priced, portfolio, priced_of(spec))),
        threading.Lock(),
    )

    def experience() -> Experience:
        with lock:
            return shared()

    def stream(number: int) -> np.random.Generator:
        return np.random.default_rng([analysis.seed, number])

    makers: dict[str, Callable[[], pd.DataFrame]] = {
        "relativities": lambda: relativities.relativities(analysis),
        "parameters": lambda: relativities.parameters(analysis),
        "validation": lambda: pd.concat(
            [model.validation for model in models.values()], ignore_index=True
        ),
        "rates": lambda: rates.rate_table(priced, experience(), spec.tariff),
        "coefficients": lambda: relativities.coefficients(fits, level),
        "factor_tests": lambda: relativities.factor_tests(fits),
        "one_way": lambda: one_way(experience(), level),
        "total": lambda: uncertainty.total_amount(analysis.parts, experience(), stream(1)),
        "predictive_checks": lambda: pd.concat(
            [
                uncertainty.predictive_check(m.problem, m.draws, level, stream(2))
                for m in models.values()
            ],
            ignore_index=True,
        ),
        "priors": lambda: pd.concat(
            [_priors(model.problem) for model in models.values()], ignore_index=True
        ),
    }
    notes = analysis.notes() + balance_notes(priced, portfolio, priced_of(spec))
    if in_force:
        notes += in_force.notes
        makers["current"] = lambda: current.by_level(
            in_force, priced, experience(), spec.tariff.target_loss_ratio
        )
        makers["premium_changes"] = lambda: current.premium_changes(
            in_force, priced, experience(), tables["rates"]
        )
    tables = Tables(makers)
    summary = {
        "data": portfolio.header.name,
        "rows_read": portfolio.rows_read,
        "passed": analysis.passed,
        "priced": priced_of(spec),
        "interval": level,
        "totals": {name: float(values.sum()) for name, values in portfolio.measures.items()},
        "cap": portfolio.cap,
        "large_loss_loading": portfolio.large_loss_loading,
        "loadings": rates.loadings(spec.tariff, portfolio.large_loss_loading),
        "models": {name: _model_summary(model) for name, model in models.items()},
        "notes": [asdict(note) for note in notes],
        "seed": analysis.seed,
        "fingerprint": portfolio.fingerprint(),
        "versions": _versions(),
    }
    draws = {name: model.draws for name, model in models.items()}
    statistics = {name: model.posterior.sample.statistics for name, model in models.items()}
    return Result(spec, portfolio.variables, draws, statistics, summary, tables)


def classical_summary(fit: Classical) -> dict[str, Any]:
    return {
        "family": fit.problem.family.name,
        "rows_used": fit.problem.policies,
        "cells": len(fit.problem.cells),
        "classical_method": fit.problem.settings.classical,
        "deviance": float(fit.estimate.deviances().sum()),
        "pearson_dispersion": None if np.isnan(fit.pearson) else fit.pearson,
    }


def _model_summary(model: "ModelFit") -> dict[str, Any]:
    posterior, gaps = model.posterior, model.validation["difference"].abs().dropna()
    route = posterior.sample.route
    return classical_summary(model.classical) | {
        "min_ess_bulk": posterior.sample.diagnostics.min_ess_bulk,
        "max_rhat": posterior.sample.diagnostics.max_rhat,
        "divergences": posterior.sample.diagnostics.divergences,
        "draws": len(model.draws),
        "target_accept": route.target_accept,
        "diagnostics_passed": model.diagnostics_passed,
        "map_passed": model.map_passed,
        "max_map_difference": float(gaps.max()) if len(gaps) else None,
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
    if family.has_dispersion and family.has_density:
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
