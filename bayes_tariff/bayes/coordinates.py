"""Coordinates in which the posterior is close to independent standard normals.

This is an exact change of variables, Jacobian included, so it changes the speed of sampling and
nothing else. The likelihood is approximated by a normal about the reference fit. Each part of
the coefficients is then written as its conditional mean, given the scales and the parts before
it, plus its conditional sd times z. For a random effect that mean is the credibility estimate,
so a thin level is non-centred, a thick one is centred, and there is no funnel.

Small random terms come first, with the fixed coefficients integrated out, and are rotated so
that their information is diagonal. Large ones come last, where theirs is diagonal already.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from bayes_tariff.bayes.model import Built
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.fit import hyperparameters
from bayes_tariff.classical.system import Part
from bayes_tariff.design.predictor import BASE
from bayes_tariff.numerics.arrays import Array, Tensor

Givens = dict[Tensor, Tensor]  # an expression for each of the model's value variables


@dataclass(frozen=True)
class Coordinates:
    point: Tensor
    givens: Givens
    log_jacobian: Tensor


@dataclass(frozen=True)
class _Stage:
    """Some parts' share of the normal approximation, once all later parts are integrated out."""

    parts: list[Part]
    span: slice
    information: Array  # from the data: a matrix, or a diagonal
    cross: Array  # with everything before it
    penalty: Array


def sampler_coordinates(built: Built, fit: Estimate) -> Coordinates:
    model, theta = built.model, fit.mode.theta
    hyper = held_hyperparameters(built, fit)
    ancillary = fit.optimum.x[: fit.ancillary.size * bool(built.ancillary)]
    point = pt.vector("z", shape=(len(theta) + len(ancillary) + len(hyper),))
    givens = {value: start + 0.5 * point[-1 - i] for i, (value, start) in enumerate(hyper.items())}
    if len(ancillary):
        z = point[len(theta) : len(theta) + len(ancillary)]
        givens |= assign_ancillary(built, fit, pt.dot(ancillary_root(fit), z) + ancillary)

    learned = [part.block.name for part in fit.system.parts if part.learned]
    scales = dict(
        zip(
            learned,
            model.replace_rvs_by_values([built.scales[name] for name in learned]),
            strict=True,
        )
    )
    earlier: list[tuple[slice, Tensor]] = []
    log_jacobian = pt.zeros(())
    for stage in _stages(fit):
        part, z, at = stage.parts[0], point[stage.span], theta[stage.span]
        pull = sum(
            (pt.dot(stage.cross[:, span], change) for span, change in earlier),
            start=np.zeros(len(at)),
        )
        if not part.learned:
            root = _inverse_root(stage.information + np.diag(stage.penalty))
            value = pt.dot(root, z - pt.dot(root.T, pull)) + at
        elif part.block.positive:
            value, jacobian = _positive(stage, at, z, scales[part.block.name])
            log_jacobian += jacobian
        else:
            value, jacobian = _credible(stage, at, pull, z, scales[part.block.name])
            log_jacobian += jacobian
        earlier.append((stage.span, value - at))
        givens |= assign_parts(built, stage.parts, value)
    return Coordinates(point, givens, log_jacobian)


def held_hyperparameters(built: Built, fit: Estimate) -> Givens:
    """The value variable of each hyperparameter, at the fit's variances."""
    natural, model = hyperparameters(fit), built.model
    return {
        model.rvs_to_values[rv]: model.rvs_to_transforms[rv].forward(
            pt.constant(np.float64(natural[rv.name])), *rv.owner.inputs
        )
        for rv in built.hyperparameters
    }


def assign_parts(built: Built, parts: list[Part], coefficients: Tensor) -> Givens:
    """Hand out consecutive coefficients to the parts' value variables."""
    givens, start = {}, 0
    for part in parts:
        rv, own = built.model[part.block.name], coefficients[start : start + part.size]
        if part.term == BASE:
            own = own + built.problem.intercept_centre()
        givens[built.model.rvs_to_values[rv]] = _shaped(
            rv, pt.log(own) if part.block.positive else own
        )
        start += part.size
    return givens


def assign_ancillary(built: Built, fit: Estimate, x: Tensor) -> Givens:
    system = fit.ancillary.system
    sizes = [part.size for part in system.parts] if system else [1] * fit.ancillary.phis
    ends = np.cumsum([*sizes, 1])
    return {
        built.model.rvs_to_values[rv]: _shaped(rv, x[int(end - size) : int(end)])
        for rv, size, end in zip(built.ancillary, [*sizes, 1], ends, strict=False)
    }


def ancillary_root(fit: Estimate) -> Array:
    return _inverse_root(fit.optimum.information + 0.01 * np.eye(fit.ancillary.size))


def _shaped(rv: Tensor, flat: Tensor) -> Tensor:
    if rv.ndim < 2:
        return flat if rv.ndim else flat[0]
    return flat.reshape([size - 1 for size in rv.type.shape])  # a zero-sum axis has one entry less


def _inverse_root(information: Array) -> Array:
    """R with R Rᵀ the inverse."""
    root = linalg.cholesky(information, lower=True)
    return linalg.solve_triangular(root, np.eye(len(root)), lower=True).T


def _credible(
    stage: _Stage, at: Array, pull: Tensor, z: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    information, axes = stage.information, None
    score = stage.penalty * at  # of the likelihood at the mode, where the prior cancels it
    if not stage.parts[0].large:
        information, axes = np.linalg.eigh(information)
        at, score, pull = axes.T @ at, axes.T @ score, pt.dot(axes.T, pull)
    elif information.ndim == 2:
        information = np.diag(information)
    precision = np.maximum(information, 0) + 1 / scale**2
    value = (information * at + score - pull) / precision + z / pt.sqrt(precision)
    return value if axes is None else pt.dot(axes, value), -pt.log(precision).sum() / 2


def _positive(stage: _Stage, at: Array, z: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Linear in z where the data keep a coefficient from zero, and logarithmic near it."""
    information = np.maximum(np.diag(stage.information), 0)
    unit = 1 / np.sqrt(information + stage.penalty)
    start = np.maximum(at / unit, 1.0)
    x = (
        start
        + np.log(-np.expm1(-start))
        + pt.dot(
            _inverse_root(unit * (stage.information + np.diag(stage.penalty)) * unit[:, None]), z
        )
    )
    value = pt.softplus(x) / pt.sqrt(information + 1 / scale**2)
    # The value variable is the logarithm, whose slope in x is sigmoid(x) / softplus(x).
    return value, -(pt.softplus(-x) + pt.log(pt.softplus(x))).sum()


def _stages(fit: Estimate) -> list[_Stage]:
    """Block Gaussian elimination, from the last part to the first."""
    system, information = fit.system, fit.mode.information
    groups: list[tuple[list[Part], slice]] = []
    penalty = np.zeros(system.size)
    for part, span in zip(system.parts, system.spans, strict=True):
        penalty[span] = (
            part.block.law.curvature(fit.mode.theta[span]) / fit.variances[part.block.name]
        )
        if groups and not part.learned and not groups[-1][0][0].learned:
            groups[-1] = [*groups[-1][0], part], slice(groups[-1][1].start, span.stop)
        else:
            groups.append(([part], span))
    stages = []
    if len(information.tail):
        parts, span = groups.pop()
        stages.append(
            _Stage(
                parts, span, information.tail - penalty[span], information.cross.T, penalty[span]
            )
        )
    matrix = information.reduced
    for parts, span in reversed(groups):
        own, cross = matrix[span, span], matrix[span, : span.start]
        stages.append(_Stage(parts, span, own - np.diag(penalty[span]), cross, penalty[span]))
        matrix = matrix[: span.start, : span.start] - cross.T @ np.linalg.solve(own, cross)
    return stages[::-1]
