"""Coordinates z in which the posterior is close to independent standard normals.

This is an exact change of variables, Jacobian included, so it changes the speed of sampling and
nothing else. It rests on the normal approximation, with mode β̂ and information D + P from the data
and the prior.

The coefficients are taken in *stages*. Integrating out all later stages leaves stage k with the
data's information D_k, and the information C_k that it shares with the earlier stages. Let those
depart from their mode by δ. If stage k has the prior sd σ, then given σ and δ it is normal with

    precision = D_k + 1/σ²,      mean = ((D_k + P_k) β̂_k − C_k δ) / precision,

and we set β_k = mean + z_k / √precision, whose log Jacobian is −½ Σ log precision. The mean is a
credibility estimate. So a thin level is non-centred and a well-filled one centred, and there is no
funnel between σ and its levels (Papaspiliopoulos, Roberts and Sköld 2007).

| Stage | D_k is made diagonal |
|---|---|
| each monotone term | see `_positive` |
| each other small block with a learned σ | by turning to its eigenvectors |
| all blocks with a fixed σ | no need: their precision is a constant matrix |
| each large random term | it is so already, or nearly |
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_tariff.bayes.graphs import substituted
from bayes_tariff.bayes.model import Built
from bayes_tariff.bayes.variables import Givens, assign, unbounded
from bayes_tariff.classical.approximation import Approximation
from bayes_tariff.classical.information import Information
from bayes_tariff.classical.system import may_be_absorbed
from bayes_tariff.effects.base import Block
from bayes_tariff.numerics.arrays import Array, Tensor

_HYPERPARAMETER_SD = 0.5  # a first guess, on the unbounded scale; tuning corrects it


@dataclass(frozen=True)
class Coordinates:
    """All as functions of `point`, which is z."""

    point: Tensor
    coefficients: Tensor  # in the order of the approximation
    ancillary: Tensor
    givens: Givens
    log_jacobian: Tensor  # up to a constant


@dataclass(frozen=True)
class _Stage:
    blocks: list[Block]
    index: Array  # of its coefficients, in the approximation's vector
    information: Array  # D_k: a matrix, or for a large term its diagonal
    prior_information: Array  # P_k
    cross: Array  # C_k


def sampler_coordinates(built: Built, approximation: Approximation) -> Coordinates:
    mode, ancillary = approximation.coefficients.mode, approximation.ancillary
    starts = unbounded(built, approximation.hyperparameters)
    point = pt.vector("z", shape=(len(mode) + len(ancillary.mode) + len(starts),))
    givens, log_jacobian = _hyperparameters(built, starts, point)
    learned = [name for name, block in approximation.blocks.items() if block.sd is None]
    sds = built.model.replace_rvs_by_values([built.sds[name] for name in learned])
    sd = dict(zip(learned, substituted(sds, givens), strict=True))

    stages, used = _stages(approximation), 0
    departures: list[Tensor] = []  # δ, stage by stage
    for stage in stages:
        block, stage_mode = stage.blocks[0], mode[stage.index]
        z = point[used : used + len(stage.index)]
        earlier = pt.concatenate(departures) if departures else None
        if block.sd is not None:
            departure = _fixed(stage, z, earlier)
        else:
            if block.positive:
                value, jacobian = _positive(stage, stage_mode, z, sd[block.name])
            else:
                value, jacobian = _learned(stage, stage_mode, z, sd[block.name], earlier)
            departure, log_jacobian = value - stage_mode, log_jacobian + jacobian
        departures.append(departure)
        used += len(stage.index)
    order = np.argsort(np.concatenate([stage.index for stage in stages]))
    beta = mode + pt.concatenate(departures)[pt.constant(order)]

    x = point[used : used + len(ancillary.mode)]
    if len(ancillary.mode):
        x = ancillary.mode + pt.dot(_inverse_root(ancillary.information.dense), x)
    givens |= assign(built, approximation.coefficients.spans, beta, approximation.blocks)
    givens |= assign(built, ancillary.spans, x, {})
    return Coordinates(point, beta, x, givens, log_jacobian)


def _hyperparameters(built: Built, starts: Givens, point: Tensor) -> tuple[Givens, Tensor]:
    """Their value variables from the last entries of z, and the log Jacobian.

    A scale is σ = 2σ̂ softplus(t), where t is linear in z and σ̂ is its mode. That is logarithmic
    below σ̂ and linear far above it. In log σ the half-normal prior would be a wall, −e^(2 log σ),
    which trajectories hit whenever the data say little about σ.
    """
    model, givens, log_jacobian = built.model, {}, pt.zeros(())
    for i, (variable, start) in enumerate(starts.items()):
        departure = _HYPERPARAMETER_SD * point[-1 - i]
        transform = model.rvs_to_transforms[model.values_to_rvs[variable]]
        if transform and transform.name == "log":
            t = _inverse_softplus(0.5) + departure
            departure = pt.log(2 * pt.softplus(t))
            log_jacobian += _log_slope_of_log_softplus(t)
        givens[variable] = start + departure
    return givens, log_jacobian


def _fixed(stage: _Stage, z: Tensor, earlier: Tensor | None) -> Tensor:
    """β_k − β̂_k, for blocks whose σ is fixed."""
    precision = stage.information + np.diag(stage.prior_information)
    departure = pt.dot(_inverse_root(precision), z)
    if earlier is None:
        return departure
    return departure - pt.dot(np.linalg.solve(precision, stage.cross), earlier)


def _learned(
    stage: _Stage, mode: Array, z: Tensor, sd: Tensor, earlier: Tensor | None
) -> tuple[Tensor, Tensor]:
    """β_k and its log Jacobian."""
    information, cross, axes = stage.information, stage.cross, None
    from_prior = stage.prior_information * mode
    if information.ndim == 2:
        information, axes = np.linalg.eigh(information)
        mode, from_prior, cross = axes.T @ mode, axes.T @ from_prior, axes.T @ cross
    numerator = information * mode + from_prior
    if earlier is not None:
        numerator = numerator - pt.dot(cross, earlier)
    log_precision = pt.log(np.maximum(information, 0) + 1 / sd**2)
    conditional_sd = pt.exp(log_precision / -2)
    value = (numerator * conditional_sd + z) * conditional_sd
    return value if axes is None else pt.dot(axes, value), -log_precision.sum() / 2


def _positive(stage: _Stage, mode: Array, z: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """β_k = softplus(t) / √(diag D_k + 1/σ²), where t is linear in z, and its log Jacobian.

    That is linear in z where the data keep a step away from 0, and logarithmic near 0. The
    scale alone follows σ: unlike `_learned`, this takes no account of the earlier stages.
    """
    precision = stage.information + np.diag(stage.prior_information)
    error = 1 / np.sqrt(np.diag(precision))
    start = np.maximum(mode / error, 1.0)  # softplus(t) at z = 0
    t = _inverse_softplus(start) + pt.dot(_inverse_root(error * precision * error[:, None]), z)
    value = pt.softplus(t) / pt.sqrt(np.maximum(np.diag(stage.information), 0) + 1 / sd**2)
    return value, _log_slope_of_log_softplus(t).sum()  # the value variable is log β_k


def _inverse_softplus(x: Array | float) -> Array:
    return np.log(-np.expm1(-x)) + x


def _log_slope_of_log_softplus(t: Tensor) -> Tensor:
    """The slope is sigmoid(t) / softplus(t)."""
    return -pt.softplus(-t) - pt.log(pt.softplus(t))


def _inverse_root(precision: Array) -> Array:
    """A triangular C such that C Cᵀ is the inverse."""
    return Information.whole(precision).from_standard(np.eye(len(precision)))


def _stages(approximation: Approximation) -> list[_Stage]:
    """By block Gaussian elimination, from the last stage to the first."""
    normal, prior = approximation.coefficients, approximation.prior_information
    blocks, dense_size = approximation.blocks.values(), len(normal.information.dense)
    small = [block for block in blocks if block.sd is None and not may_be_absorbed(block)]
    small.sort(key=lambda block: not block.positive)
    fixed = [block for block in blocks if block.sd is not None]
    large = [block for block in blocks if may_be_absorbed(block)]
    large.sort(key=lambda block: normal.spans[block.name].start)  # the absorbed one comes last
    in_order = [*([block] for block in small), fixed, *([block] for block in large)]
    places = np.arange(len(normal.mode))
    indices = [
        np.concatenate([places[normal.spans[x.name]] for x in stage_parts])
        for stage_parts in in_order
    ]
    order = np.concatenate(indices)[:dense_size]
    matrix, stages = normal.information.reduced[np.ix_(order, order)], []
    for stage_parts, index in zip(reversed(in_order), reversed(indices), strict=True):
        if index[0] >= dense_size:  # `reduced` has absorbed it already
            data, cross = (
                normal.information.absorbed - prior[index],
                normal.information.cross[order].T,
            )
        else:
            start = len(matrix) - len(index)
            precision, cross = matrix[start:, start:], matrix[start:, :start]
            matrix = matrix[:start, :start] - cross.T @ np.linalg.solve(precision, cross)
            data = precision - np.diag(prior[index])
            data = np.diag(data) if may_be_absorbed(stage_parts[0]) else data
        stages.append(_Stage(stage_parts, index, data, prior[index], cross))
    return stages[::-1]
