"""What is kept of each model's checks. A field with a default may be absent from an old fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from bayes_tariff.classical.fit import Classical

if TYPE_CHECKING:
    from bayes_tariff.bayes.diagnostics import Diagnostics
    from bayes_tariff.fitting.analysis import ModelFit
    from bayes_tariff.fitting.development import DevelopmentFit
    from bayes_tariff.fitting.tail import TailFit


class Checks(BaseModel):
    model_config = ConfigDict(frozen=True)

    min_ess_bulk: float
    min_ess_tail: float | None = None
    max_rhat: float
    divergences: int
    draws: int
    diagnostics_passed: bool
    map_passed: bool
    max_map_difference: float | None


def development_checks(fit: "DevelopmentFit") -> Checks:
    sample = fit.sample
    return Checks(**_checks(fit, sample.diagnostics, sample.statistics["diverging"].size))


class TailChecks(Checks):
    claims_above_cap: int
    censored_claims: int
    observed_loading: float

    @classmethod
    def of(cls, fit: "TailFit") -> "TailChecks":
        tail, sample = fit.classical.tail, fit.sample
        return cls(
            **_checks(fit, sample.diagnostics, sample.statistics["diverging"].size),
            claims_above_cap=len(tail.excesses),
            censored_claims=tail.excesses.censored,
            observed_loading=tail.observed_loading,
        )


class ModelChecks(Checks):
    family: str
    rows_used: int
    cells: int
    classical_method: str
    deviance: float
    pearson_dispersion: float | None
    target_accept: float
    spread_ratio: float
    spread_ratio_of_rows: float | None = None
    widened: bool
    widening: float | None = None
    off_balance: float | None = None
    sampled: str | None = None
    surrogate_groups: int | None = None
    correction_effective_share: float | None = None
    correction_pareto_k: float | None = None
    surrogates_rejected: int | None = None
    evaluator: str | None = None

    @classmethod
    def of(cls, model: "ModelFit") -> "ModelChecks":
        posterior, route = model.posterior, model.posterior.sample.route
        correction = route.correction
        return cls(
            **classical_summary(model.classical),
            **_checks(model, posterior.sample.diagnostics, len(model.draws)),
            target_accept=route.target_accept,
            spread_ratio=posterior.overdispersion.ratio,
            spread_ratio_of_rows=posterior.overdispersion.of_rows,
            widened=posterior.reference.widening != 1,
            widening=posterior.reference.widening,
            off_balance=model.off_balance,
            sampled="surrogate" if route.groups else "direct",
            surrogate_groups=route.groups,
            correction_effective_share=correction.effective_share if correction else None,
            correction_pareto_k=correction.pareto_k if correction else None,
            surrogates_rejected=len(route.rejected),
            evaluator=route.evaluator,
        )


def classical_summary(fit: Classical) -> dict[str, Any]:
    return {
        "family": fit.problem.family.name,
        "rows_used": fit.problem.policies,
        "cells": len(fit.problem.cells),
        "classical_method": fit.problem.settings.classical,
        "deviance": float(fit.estimate.deviances().sum()),
        "pearson_dispersion": None if np.isnan(fit.pearson) else fit.pearson,
    }


def _checks(
    fit: "ModelFit | TailFit | DevelopmentFit", diagnostics: "Diagnostics", draws: int
) -> dict[str, Any]:
    gaps = fit.validation["difference"].abs().dropna()
    return {
        "min_ess_bulk": diagnostics.min_ess_bulk,
        "min_ess_tail": diagnostics.min_ess_tail,
        "max_rhat": diagnostics.max_rhat,
        "divergences": diagnostics.divergences,
        "draws": draws,
        "diagnostics_passed": fit.diagnostics_passed,
        "map_passed": fit.map_passed,
        "max_map_difference": float(gaps.max()) if len(gaps) else None,
    }
