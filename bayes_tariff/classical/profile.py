"""A profile-likelihood interval for a family's shape, such as the Tweedie power."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayes_tariff.classical.ancillary import AT_BOUND, Objective
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.irls import irls


def shape_interval(fit: Estimate, level: float) -> tuple[float, float]:
    """Where the likelihood, maximised over β and φ, has fallen by half a χ² quantile."""
    from scipy.optimize import brentq

    shape, best = fit.problem.family.shape, float(fit.optimum.x[-1])
    assert shape is not None
    floor = _profile(fit, best) - special.chdtri(1, 1 - level) / 2
    ends = []
    for side in (-1, 1):
        inner, step = float(np.clip(best, -8, 8)), 0.25
        while abs(outer := inner + side * step) < AT_BOUND and _profile(fit, outer) > floor:
            inner, step = outer, step * 2
        reached = abs(outer) < AT_BOUND and _profile(fit, inner) > floor
        ends.append(
            brentq(lambda t: _profile(fit, t) - floor, inner, outer, xtol=1e-5)
            if reached
            else outer
        )
    return shape.value(ends[0]), shape.value(ends[1])


def _profile(fit: Estimate, logit: float) -> float:
    ancillary, x = fit.ancillary, fit.optimum.x.copy()
    if ancillary.phis:  # φ has the unit of y^(2 − p), so carry it along
        centre = fit.problem.dispersion_centre
        x[0] += centre(ancillary.shape(np.array([logit]))) - centre(fit.shape)
    x[-1] = logit
    for _ in range(3 if ancillary.phis > 1 or fit.variances else 1):
        fit = replace(fit, optimum=replace(fit.optimum, x=x))
        fit = replace(
            fit, mode=irls(fit.system, fit.response(), fit.variances, fit.mode.theta, 1e-6)
        )
        likelihood = ancillary.likelihood(fit.mode.eta)
        x = np.append(
            ancillary.maximise(_at(likelihood, logit), np.append(x[:-1], 0.0)).x[:-1], logit
        )
    return float(likelihood(ancillary.log_phi(x), logit).sum())


def _at(objective: Objective, logit: float) -> Objective:
    return lambda log_phi, _: objective(log_phi, logit)
