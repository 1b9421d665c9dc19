"""One peril's summary.json."""

import platform
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_tariff.classical.fit import Classical
from bayes_tariff.model.tail import LARGE_LOSSES
from bayes_tariff.notes import Note, as_saved
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.spec.models import priced_of

if TYPE_CHECKING:
    from bayes_tariff.bayes.diagnostics import Diagnostics
    from bayes_tariff.fitting.analysis import Analysis, ModelFit
    from bayes_tariff.fitting.tail import TailFit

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


def summary_of(
    analysis: "Analysis", loadings: dict[str, float], notes: list[Note]
) -> dict[str, Any]:
    portfolio, tail = analysis.portfolio, analysis.tail
    return {
        "data": portfolio.header.name,
        "rows_read": portfolio.rows_read,
        "passed": analysis.passed,
        "priced": priced_of(analysis.spec),
        "interval": analysis.spec.sampling.interval,
        "totals": totals_of(portfolio),
        "cap": portfolio.cap,
        "layer": portfolio.layer,
        "large_loss_loading": float(analysis.loading.mean()),
        "loadings": loadings,
        "models": {name: _model_summary(model) for name, model in analysis.models.items()},
        **({LARGE_LOSSES: _tail_summary(tail)} if tail else {}),
        "notes": [as_saved(note) for note in notes],
        "seed": analysis.seed,
        "fingerprint": portfolio.fingerprint(),
        "versions": _versions(),
    }


def totals_of(portfolio: Portfolio) -> dict[str, float]:
    return {name: float(values.sum()) for name, values in portfolio.measures.items()}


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
        "min_ess_tail": found.min_ess_tail,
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
        "observed_loading": tail.observed_loading,
    }


def _model_summary(model: "ModelFit") -> dict[str, Any]:
    posterior, route = model.posterior, model.posterior.sample.route
    return {
        **classical_summary(model.classical),
        **_checks(model, posterior.sample.diagnostics, len(model.draws)),
        "target_accept": route.target_accept,
        "spread_ratio": posterior.overdispersion.ratio,
        "spread_ratio_of_rows": posterior.overdispersion.of_rows,
        "widened": posterior.reference.widening != 1,
        "widening": posterior.reference.widening,
        "off_balance": model.off_balance,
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
