"""The proof that the PyMC model is the GLM: its mode must meet IRLS."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff import progress
from bayes_tariff.bayes.mode import Maximum, find_mode
from bayes_tariff.bayes.model import build
from bayes_tariff.bayes.posterior import Setup
from bayes_tariff.bayes.widening import Adjustments
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.fit import Classical, fit_classical
from bayes_tariff.classical.irls import irls
from bayes_tariff.classical.optimum import at_bound
from bayes_tariff.classical.system import System
from bayes_tariff.kinds import Kind
from bayes_tariff.model.dispersion import dispersion_parameters
from bayes_tariff.model.predictor import INTERCEPT, Values
from bayes_tariff.notes import Note, quoted
from bayes_tariff.numerics.arrays import Array

TOLERANCE = 1e-6
COLUMNS = ["model", "parameter", "classical", "map", "difference", "passed", "note"]


@progress.stage("checking the mode against IRLS")
def map_check(setup: Setup, classical: Classical) -> pd.DataFrame:
    """One row for each coefficient, on the link scale. `passed` is empty where nothing compares."""
    problem, built = classical.problem, setup.built
    steps, constrained = _held_steps(setup.reference)
    if steps:
        problem = problem.with_mean(problem.mean.holding(constrained))
        classical = fit_classical(problem, classical.estimate.widening)
    fit = _widened(classical.estimate, setup.reference.widening)
    # φ and the shape are searched too where the classical fit has them by maximum likelihood.
    free = problem.family.has_density and fit.ancillary.size > 0 and fit.optimum.converged
    free = free and not (fit.variances or at_bound(fit.ancillary, fit.optimum.x))
    # IRLS may have set separated cells aside. And two constants of the model must be the classical
    # fit's: a quasi-likelihood's φ, and the η at which a widened model learns φ and the shape.
    constants = not problem.family.has_density or (free and fit.widening != 1)
    if fit.problem.cells is not built.problem.cells or constants:
        built, steps = build(fit, Adjustments()), {}
    mode = find_mode(built, fit, steps, free)

    by_pymc, by_irls = classical.known(_as_classical(mode, fit)), classical.known(fit.values)
    rows = [compared("base_rate", by_irls[INTERCEPT][0], by_pymc[INTERCEPT][0])]
    for term in problem.mean.terms:
        # A slope must agree both for one unit of its variable, and for one sd.
        sd = math.prod([problem.mean.standard[name][1] for name in term.numerics])
        tolerance, pinned = TOLERANCE / max(sd, 1), problem.mean.levels[term.name].pinned
        for level in np.flatnonzero(~term.at_base):
            name = f"{term.name}[{term.labels[level]}]" if term.factors else term.name
            if term.name in constrained:
                rows.append(unchecked(name, "no classical counterpart: held fixed for the check"))
            elif not problem.mean.blocks[term.name] or level in pinned:
                rows.append(unchecked(name, "an offset" if term.is_offset else "fixed by hand"))
            else:
                values = by_irls[term.name][level], by_pymc[term.name][level]
                rows.append(compared(name, *values, tolerance))
    if free:
        rows += _ancillary_rows(fit, mode)
    return table(problem.name, rows)


def table(model: str, rows: list[tuple[object, ...]]) -> pd.DataFrame:
    frame = pd.DataFrame([(model, *row) for row in rows], columns=COLUMNS)
    return frame.astype({"passed": "boolean"})


def notes(model: str, validation: pd.DataFrame, remedy: str) -> list[Note]:
    failed = validation["parameter"][~validation["passed"].fillna(True)]
    message = (
        f"{model}: the model's mode is more than {TOLERANCE:g} from the classical fit for "
        f"{quoted(failed)}. Do not rely on this fit. {remedy}, and see validation.csv."
    )
    return [Note(Kind.MAP_CHECK, message, warning=True)] if len(failed) else []


def _widened(fit: Estimate, widening: float) -> Estimate:
    """The classical fit under the model's widening c.

    ℓ/c − Σ β²/(2cλ) has the same mode as ℓ − Σ β²/(2λ), so each learned variance λ becomes cλ and
    nothing moves. Only a prior that is centred on a tariff keeps its variance, and counts for more.
    """
    if fit.widening == widening:
        return fit
    learned = {x.name: fit.variances[x.name] * widening for x in fit.system.parts if x.learned}
    fit = replace(fit, widening=widening, variances=fit.variances | learned)
    return replace(fit, mode=irls(fit.system, fit.response(), fit.variances, fit.mode.beta))


def _held_steps(reference: Estimate) -> tuple[dict[str, Array], Values]:
    """Each monotone term near the reference fit's: its blocks on their unbounded scale, and what
    they add in tariff form.
    """
    system, beta, steps = reference.system, np.zeros(reference.system.size), {}
    terms = [part.term for part in system.parts if part.block.positive]
    for part in (part for part in system.parts if part.term in terms):
        span = system.spans[part.name]
        beta[span] = steps[part.name] = reference.mode.beta[span]
        if part.block.positive:
            beta[span] = np.maximum(beta[span], 1e-3)
            steps[part.name] = np.log(beta[span])
    values = system.values(beta)
    return steps, {name: values[name] for name in (INTERCEPT, *terms)}


def _as_classical(mode: Maximum, fit: Estimate) -> Values:
    """The mode in tariff form. Where columns are aliased, the point that IRLS would report."""
    beta, unpenalised = np.zeros(fit.system.size), mode.beta.copy()
    for part in (part for part in fit.system.parts if part.penalised):
        in_mode = mode.system.spans[part.name]
        beta[fit.system.spans[part.name]], unpenalised[in_mode] = mode.beta[in_mode], 0
    # The other parts have another basis there. Least squares on their share of η is exact.
    free = System.of(fit.problem, [part for part in fit.system.parts if not part.penalised])
    eta = mode.system.eta(unpenalised)
    coefficients = free.information(np.ones(len(eta))).solve(free.score(eta))
    for name, span in free.spans.items():
        beta[fit.system.spans[name]] = coefficients[span]
    return fit.problem.mean.with_offsets(fit.system.values(beta))


def _ancillary_rows(fit: Estimate, mode: Maximum) -> list[tuple[object, ...]]:
    ancillary, shape = fit.ancillary, fit.problem.family.shape

    def on_link_scale(x: np.ndarray) -> dict[str, float]:
        values = dispersion_parameters(fit.problem, ancillary.values(x))
        if ancillary.additive:
            named = {
                f"{name} / mean": value / np.exp(fit.optimum.x[0]) for name, value in values.items()
            }
        else:
            named = {f"log {name}": np.log(value) for name, value in values.items()}
        if shape and fit.problem.learns_shape:
            value = shape.value(x[-1])
            named |= (
                {f"log {shape.name}": np.log(value)} if shape.logarithmic else {shape.name: value}
            )
        return {name: float(value) for name, value in named.items()}

    if np.linalg.eigvalsh(fit.optimum.information).min() < 1:
        note = "the likelihood is too flat here to place its maximum"
        return [unchecked(name, note) for name in on_link_scale(mode.ancillary)]
    by_pymc = on_link_scale(mode.ancillary)
    return [
        compared(name, value, by_pymc[name]) for name, value in on_link_scale(fit.optimum.x).items()
    ]


def compared(
    name: str, classical: float, mode: float, tolerance: float = TOLERANCE
) -> tuple[object, ...]:
    if np.isnan(classical):
        return unchecked(name, "no finite classical estimate: no claims, or aliased")
    return name, classical, mode, mode - classical, bool(abs(mode - classical) <= tolerance), ""


def unchecked(name: str, note: str) -> tuple[object, ...]:
    return name, np.nan, np.nan, np.nan, None, note
