"""The mode of the PyMC model's own log-density, with flat priors where IRLS has no penalty."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, cg

from bayes_tariff.bayes.coordinates import (
    ancillary_root,
    assign_ancillary,
    assign_parts,
    held_hyperparameters,
)
from bayes_tariff.bayes.model import Built
from bayes_tariff.bayes.tape import translate
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.system import System, parts_of
from bayes_tariff.numerics.arrays import Array

Function = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Maximum:
    system: System
    theta: Array
    ancillary: Array


def find_mode(built: Built, held: Estimate, free_ancillary: bool) -> Maximum:
    """Climb from equal relativities. `held` gives the variances and, unless freed, φ and the shape.

    Its weights also scale the search, which affects the speed and not where the search ends.
    """
    problem, cells = built.problem, built.problem.cells
    parts = parts_of(problem.mean, problem.settings.priors.base_rate_sd)
    system = System(problem.mean, parts, cells.columns, len(cells))
    size, extra = system.size, held.ancillary.size * free_ancillary
    point = pt.vector("point", shape=(size + extra,))
    givens = held_hyperparameters(built, held) | assign_parts(built, parts, point[:size])
    givens |= assign_ancillary(built, held, point[size:] if extra else pt.constant(held.optimum.x))
    # Only the gamma effect's transform has a Jacobian here, and it belongs: the mode is in log u.
    kept = [problem.name, *(part.block.name for part in parts if part.block.free is None)]
    total = sum(built.log_densities[name] for name in kept)
    density = translate([total], point, givens).with_gradient()

    penalty = np.repeat(
        [1 / held.variances.get(p.block.name, 1e4) for p in parts], [p.size for p in parts]
    )
    information = system.information(held.mode.weight, penalty)
    root = ancillary_root(held)[:extra, :extra]
    start = np.concatenate([np.zeros(size), held.ancillary.start()[:extra]])

    def position(z: Array) -> Array:
        return start + np.concatenate([information.colour(z[:size]), root @ z[size:]])

    def cost(z: Array) -> tuple[float, Array]:
        value, slope = density(position(z))
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e300, np.zeros_like(z)
        return -value, -np.concatenate([information.whiten(slope[:size]), root.T @ slope[size:]])

    z, is_mean = np.zeros(size + extra), np.arange(size + extra) < size
    for moving in [is_mean, ~is_mean, is_mean | True] if extra else [is_mean]:
        z[moving] = _descend(_restricted(cost, z, moving), z[moving])
    found = position(_polish(cost, z))
    return Maximum(system, found[:size], found[size:] if extra else held.optimum.x)


def _restricted(cost: Function, at: Array, moving: Array) -> Function:
    def part(values: Array) -> tuple[float, Array]:
        z = at.copy()
        z[moving] = values
        value, slope = cost(z)
        return value, slope[moving]

    return part


def _curvature(cost: Function, z: Array, direction: Array) -> Array:
    h = 1e-3 / max(float(np.linalg.norm(direction)), 1e-300)
    return (cost(z + h * direction)[1] - cost(z - h * direction)[1]) / (2 * h)


def _descend(cost: Function, z: Array) -> Array:
    options = {"gtol": 1e-3, "maxiter": 500, "initial_trust_radius": 5.0, "max_trust_radius": 1e5}
    return optimize.minimize(
        cost,
        z,
        jac=True,
        hessp=lambda z, v: _curvature(cost, z, v),
        method="trust-ncg",
        options=options,
    ).x


def _polish(cost: Function, z: Array) -> Array:
    """Newton steps judged by the gradient, which stays sharp where the value has gone flat."""
    slope = cost(z)[1]
    for _ in range(8):
        if np.abs(slope).max() < 1e-10:
            break
        hessian = LinearOperator(
            (len(z),) * 2, lambda v, z=z: _curvature(cost, z, v) + 1e-6 * v, dtype=float
        )
        step = cg(hessian, -slope, rtol=1e-4, atol=1e-11, maxiter=100)[0]
        value, next_slope = cost(z + step)
        if not (value < 1e300 and np.linalg.norm(next_slope) < np.linalg.norm(slope)):
            break
        z, slope = z + step, next_slope
    return z
