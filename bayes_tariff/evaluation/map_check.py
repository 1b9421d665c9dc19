"""The proof that the PyMC model is the GLM: its mode must meet IRLS."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.bayes.mode import Maximum, find_mode
from bayes_tariff.bayes.model import Built
from bayes_tariff.bayes.posterior import build_at
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.fit import Classical, dispersion_parameters, fit_classical
from bayes_tariff.classical.system import System
from bayes_tariff.design.draws import Draws
from bayes_tariff.design.predictor import BASE, Values

TOLERANCE = 1e-6
COLUMNS = ["model", "parameter", "classical", "map", "difference", "passed", "note"]


def map_check(built: Built, classical: Classical, draws: Draws) -> pd.DataFrame:
    """One row for each coefficient, on the link scale. `passed` is empty where nothing compares."""
    problem = classical.problem
    constrained = {
        name: draws.values[name].mean(axis=1)
        for name, blocks in problem.mean.blocks.items()
        if any(block.positive for block in blocks)
    }
    if constrained:
        problem = replace(problem, mean=problem.mean.holding(constrained))
        classical = fit_classical(problem, classical.estimate.temper)
    fit = classical.estimate
    if fit.problem is not built.problem or not problem.family.has_density:
        built = build_at(fit)
    free = bool(built.ancillary) and not fit.variances and fit.temper == 1 and fit.optimum.converged
    free = free and not fit.ancillary.at_bound(fit.optimum.x)
    found = find_mode(built, fit, free)

    ours, theirs = classical.known(_as_classical(found, fit)), classical.known(fit.values)
    rows = [_row("base_rate", theirs[BASE][0], ours[BASE][0])]
    for term in problem.mean.terms:
        # A slope is judged for each sd of its variable, so that its unit does not matter.
        unit = math.prod([problem.mean.standard[name][1] for name in term.numerics])
        for level in np.flatnonzero(~term.at_base):
            name = f"{term.name}[{term.labels[level]}]" if term.factors else term.name
            if term.name in constrained:
                rows.append(
                    _unchecked(name, "no classical counterpart: held at its posterior mean")
                )
            elif (
                not problem.mean.blocks[term.name] or level in problem.mean.levels[term.name].pinned
            ):
                rows.append(_unchecked(name, "fixed by hand"))
            else:
                rows.append(
                    _row(
                        name,
                        theirs[term.name][level],
                        ours[term.name][level],
                        TOLERANCE / max(unit, 1),
                    )
                )
    if free:
        rows += _ancillary_rows(fit, found)
    table = pd.DataFrame([(problem.name, *row) for row in rows], columns=COLUMNS)
    return table.astype({"passed": "boolean"})


def _as_classical(found: Maximum, fit: Estimate) -> Values:
    """The mode in tariff form. Where columns are aliased, the point that IRLS would report."""
    problem, cells = fit.problem, fit.problem.cells
    theta = np.zeros(fit.system.size)
    flat = found.theta.copy()
    spans = {
        part.block.name: span
        for part, span in zip(found.system.parts, found.system.spans, strict=True)
    }
    penalised = np.zeros(fit.system.size, bool)
    for part, span in zip(fit.system.parts, fit.system.spans, strict=True):
        if part.penalised:
            theta[span], penalised[span] = found.theta[spans[part.block.name]], True
            flat[spans[part.block.name]] = 0
    free = System(
        problem.mean, [p for p in fit.system.parts if not p.penalised], cells.columns, len(cells)
    )
    eta = found.system.eta(flat) + problem.intercept_centre()
    theta[~penalised] = free.information(np.ones(len(cells))).solve(free.score(eta))
    return problem.mean.with_offsets(fit.system.values(theta))


def _ancillary_rows(fit: Estimate, found: Maximum) -> list[tuple[object, ...]]:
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
        return [_unchecked(name, note) for name in on_link_scale(found.ancillary)]
    ours = on_link_scale(found.ancillary)
    return [_row(name, value, ours[name]) for name, value in on_link_scale(fit.optimum.x).items()]


def _row(
    name: str, classical: float, mode: float, tolerance: float = TOLERANCE
) -> tuple[object, ...]:
    if np.isnan(classical):
        return _unchecked(name, "no finite classical estimate: no claims, or aliased")
    return name, classical, mode, mode - classical, bool(abs(mode - classical) <= tolerance), ""


def _unchecked(name: str, note: str) -> tuple[object, ...]:
    return name, np.nan, np.nan, np.nan, None, note
