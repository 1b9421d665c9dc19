"""The mode of the PyMC model's own log-density, with flat priors where IRLS has no penalty.

PyTensor itself gives each value and gradient, so neither the tape nor the surrogate has any part
in it. The search runs in standard errors of the classical fit. That affects its speed, and not
where it ends.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, cg

from bayes_tariff.bayes.graphs import building, interpreted, substituted
from bayes_tariff.bayes.model import Built
from bayes_tariff.bayes.variables import assign, unbounded
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.information import Information
from bayes_tariff.classical.system import System, reference_parts
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import check_wanted

Density = Callable[[Array], list[Array] | None]  # the log-density and its gradient, where allowed
Cost = Callable[[Array], tuple[float, Array]]  # minus the log-density, and its gradient

_FLAT_VARIANCE = 1e4  # takes the place of a flat prior, in scaling the search only
_OFF_THE_MODE = 0.1  # standard errors
_IMPOSSIBLE = 1e100
_NUDGE = 1e-4  # standard errors, between two gradients whose difference gives the curvature


@dataclass(frozen=True)
class Maximum:
    system: System
    beta: Array
    ancillary: Array


def find_mode(
    built: Built, held: Estimate, steps: Mapping[str, Array], free_ancillary: bool
) -> Maximum:
    """`held` gives the variances and, unless they are freed, φ and the shape.

    `steps` fixes the blocks of monotone terms, which `held` has as offsets.
    The search starts a little way off the classical fit in every direction. So it finds the same
    mode if there are several, and a search that could not move would fail the check.
    """
    problem = held.problem
    system = System.of(problem, reference_parts(problem))
    extra = held.ancillary.size if free_ancillary else 0
    density, size = _density(built, system, held, steps, extra), system.size

    variances = [held.variances.get(part.name, _FLAT_VARIANCE) for part in system.parts]
    prior = 1 / np.repeat(variances, [part.size for part in system.parts])
    of_mean = system.information(held.mode.weight).plus(prior)
    of_rest = Information.whole(held.optimum.information[:extra, :extra] + 0.01 * np.eye(extra))
    # The classical fit in the model's own basis, by least squares on η. Shared blocks are copied.
    same = np.zeros(size)
    for part in (part for part in held.system.parts if part.penalised):
        same[system.spans[part.name]] = held.mode.beta[held.system.spans[part.name]]
    rest = held.system.eta(held.mode.beta) - system.eta(same)
    beta = same + of_mean.solve(system.score(held.mode.weight * rest))
    origin = np.concatenate([beta, held.optimum.x[:extra]])

    def position(z: Array) -> Array:
        changes = of_mean.from_standard(z[:size]), of_rest.from_standard(z[size:])
        return origin + np.concatenate(changes)

    def in_standard_errors(z: Array) -> list[Array] | None:
        if not (evaluated := density(position(z))):
            return None
        value, slope = evaluated
        slopes = of_mean.standard_score(slope[:size]), of_rest.standard_score(slope[size:])
        return [value, np.concatenate(slopes)]

    at_mode = position(highest(in_standard_errors, len(origin)))
    return Maximum(system, at_mode[:size], at_mode[size:] if extra else held.optimum.x)


def highest(density: Density, size: int) -> Array:
    """The mode, in coordinates that measure standard errors from a classical fit."""

    def cost(z: Array) -> tuple[float, Array]:
        check_wanted()
        with np.errstate(all="ignore"):
            value, slope = density(z) or (np.nan, z)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return _IMPOSSIBLE, np.zeros_like(z)
        return -float(value), -slope

    start = _OFF_THE_MODE * np.random.default_rng(0).choice([-1, 1], size)
    options = {"gtol": 1e-4, "ftol": 0.0, "maxiter": 1000, "maxcor": 30}
    near = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=options)
    return _newton(cost, near.x, near.jac)


def _density(
    built: Built, system: System, held: Estimate, steps: Mapping[str, Array], extra: int
) -> Density:
    """Its value and gradient, in the coefficients and then `extra` ancillary parameters."""
    with building():
        point = pt.vector("point", shape=(system.size + extra,))
        givens = unbounded(built, held.hyperparameters())
        givens |= assign(built, system.spans, point[: system.size], {})
        for name, values in steps.items():
            givens |= assign(built, {name: slice(None)}, pt.constant(values), {})
        if built.problem.family.has_density:
            x = point[system.size :] if extra else pt.constant(held.optimum.x)
            givens |= assign(built, held.ancillary.spans, x, {})
        # Only the gamma effect has a Jacobian here, and it belongs: the mode is in log u.
        kept = [built.problem.name, *(x.name for x in system.parts if x.block.free is None)]
        (total,) = substituted([sum(built.log_densities[name] for name in kept)], givens)
        return interpreted(point, [total, pt.grad(total, point)])


def _newton(cost: Cost, z: Array, slope: Array) -> Array:
    """Last steps, judged by the gradient, which stays sharp where the value has gone flat.

    Each solves H step = −gradient by conjugate gradients, where H v is a difference of gradients.
    L-BFGS judges a step by the value, so alone it may stop short of the MAP check's tolerance.
    """
    for _ in range(10):
        if np.abs(slope).max() < 1e-9:
            break

        def curvature(direction: Array, z: Array = z, slope: Array = slope) -> Array:
            h = _NUDGE / max(float(np.linalg.norm(direction)), 1e-300)
            return (cost(z + h * direction)[1] - slope) / h + 1e-6 * direction

        hessian = LinearOperator((len(z),) * 2, curvature, dtype=float)
        step = cg(hessian, -slope, rtol=1e-5, atol=5e-10, maxiter=100)[0]
        value, next_slope = cost(z + step)
        if not (value < _IMPOSSIBLE and np.linalg.norm(next_slope) < np.linalg.norm(slope)):
            break
        z, slope = z + step, next_slope
    return z
