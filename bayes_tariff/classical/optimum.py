"""The best ancillary parameters for a given η, by SciPy's dogleg trust-region method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_tariff.classical.ancillary import Ancillary, Derivatives, Objective
from bayes_tariff.numerics.arrays import Array

AT_BOUND = 30.0  # the logit that stands for a shape at its bound
_NEAR_BOUND = 6.0  # a search that passes this logit would go on for ever
_VANISHING = 25.0  # so would one that takes a log φ this far from its prior's centre
_LONGEST_STEP = 2.0
_LAST_STEP = 1e-4  # Newton's method then leaves an error of about its square


@dataclass(frozen=True)
class Optimum:
    x: Array
    information: Array  # 0 for a shape that is held, or at its bound
    converged: bool


def at_bound(ancillary: Ancillary, x: Array) -> bool:
    return abs(ancillary.logit(x)) == AT_BOUND


def maximise(
    ancillary: Ancillary,
    objective: Objective,
    start: Array,
    with_prior: bool = False,
    hold_shape: bool = False,
) -> Optimum:
    """`with_prior` adds −½ Σ precision (x − centre)², which keeps every entry finite."""
    free_shape = ancillary.problem.learns_shape and not hold_shape
    if free_shape and at_bound(ancillary, start):  # η has moved since, so let it come back
        start = np.append(start[:-1], np.sign(start[-1]) * (_NEAR_BOUND - 0.5))
    size, centre = ancillary.phi_size + free_shape, ancillary.centre(ancillary.logit(start))
    precision = ancillary.prior_precision()[:size] if with_prior else np.zeros(size)
    known: dict[bytes, Derivatives] = {}

    def whole(free: Array) -> Array:
        return np.concatenate([free, start[size:]])

    def at(free: Array) -> Derivatives:
        if free.tobytes() not in known:
            with np.errstate(all="ignore"):
                derivatives = ancillary.derivatives(objective, whole(free), free_shape)
            known[free.tobytes()] = _penalised(derivatives, precision, free - centre[:size])
        return known[free.tobytes()]

    def newton_step(free: Array) -> Array:
        return np.linalg.solve(at(free).information, at(free).gradient)

    def has_arrived(free: Array) -> bool:
        step = newton_step(free)
        return bool(np.abs(step).max(initial=0) < _LAST_STEP or step @ at(free).gradient < 1e-12)

    def is_near_bound(free: Array) -> bool:
        return free_shape and not with_prior and abs(free[-1]) > _NEAR_BOUND

    def has_vanished(free: Array) -> bool:
        gap = ancillary.log_phi(whole(free)) - centre[0]
        return bool(ancillary.phi_size and np.abs(gap).max() > _VANISHING)

    def watch(free: Array) -> None:
        if has_arrived(free) or is_near_bound(free) or has_vanished(free):
            raise StopIteration

    free = start[:size]
    if not (has_arrived(free) or has_vanished(free)):
        free = _climb(at, free, watch)
    if is_near_bound(free):
        bounded = np.append(free[:-1], np.sign(free[-1]) * AT_BOUND)
        return maximise(ancillary, objective, bounded, hold_shape=True)
    information = np.pad(at(free).information, (0, ancillary.size - size))
    converged = has_arrived(free) and not has_vanished(free) and np.isfinite(at(free).value)
    if converged and np.abs(step := newton_step(free)).max(initial=0) < 10 * _LAST_STEP:
        free = free + step
    return Optimum(whole(free), information, bool(converged))


def _climb(
    at: Callable[[Array], Derivatives], start: Array, watch: Callable[[Array], None]
) -> Array:
    from scipy.optimize import minimize

    options = {"initial_trust_radius": 1.0, "max_trust_radius": _LONGEST_STEP, "gtol": 0.0}
    return minimize(
        lambda x: -at(x).value,
        start,
        jac=lambda x: -at(x).gradient,
        hess=lambda x: at(x).information,
        method="dogleg",
        callback=watch,
        options=options | {"maxiter": 200},
    ).x


def _penalised(derivatives: Derivatives, precision: Array, departure: Array) -> Derivatives:
    """With the prior added. The dogleg needs a positive definite information, so it is made so."""
    if not np.isfinite(
        derivatives.value + derivatives.gradient.sum() + derivatives.information.sum()
    ):
        return Derivatives(-np.inf, np.zeros(len(precision)), np.eye(len(precision)))
    sizes, axes = np.linalg.eigh(derivatives.information + np.diag(precision))
    sizes = np.maximum(np.abs(sizes), 1e-11 * np.abs(sizes).max(initial=1e-100))
    return Derivatives(
        derivatives.value - precision @ departure**2 / 2,
        derivatives.gradient - precision * departure,
        (axes * sizes) @ axes.T,
    )
