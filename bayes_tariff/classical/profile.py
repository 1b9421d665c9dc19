"""A profile-likelihood interval for a family's shape, such as the Tweedie power."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from bayes_tariff import progress
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.irls import irls
from bayes_tariff.classical.optimum import AT_BOUND, maximise
from bayes_tariff.numerics.cores import each


@progress.stage("the profile likelihood")
def shape_interval(fit: Estimate, level: float) -> tuple[float, float]:
    """Where the likelihood, maximised over β and φ, has fallen by half a χ² quantile.

    The root of twice the fall is nearly linear in the logit, so that is what is solved for.
    """
    from scipy.optimize import brentq

    shape, best = fit.problem.family.shape, float(fit.optimum.x[-1])
    assert shape is not None
    top, quantile = _profile(fit, best), special.ndtri((1 + level) / 2)
    error = np.sqrt(np.linalg.pinv(fit.optimum.information)[-1, -1])

    @cache
    def beyond(logit: float) -> float:
        fall = 0 if logit == best else top - _profile(fit, logit)
        return float(np.sqrt(2 * max(fall, 0)) - quantile)

    def end(side: int) -> float:
        inner = float(np.clip(best, -8, 8))
        if side * (best - inner) > 0:  # the estimate is at this bound already
            return side * max(abs(best), AT_BOUND)
        step = min(1.2 * quantile * error, 0.25) or 0.25
        while abs(outer := inner + side * step) < AT_BOUND and beyond(outer) < 0:
            inner, step = outer, step * 2
        if abs(outer) >= AT_BOUND:
            return outer
        # With the estimate at its bound, the search began away from it, perhaps beyond the end.
        return brentq(beyond, *((inner, outer) if beyond(inner) < 0 else (best, inner)), xtol=1e-5)

    lower, upper = each(end, (-1, 1))
    return shape.value(lower), shape.value(upper)


def _profile(fit: Estimate, logit: float) -> float:
    """ℓ − penalty/2, and less ½ log |XᵀWX + P| if variances were learned. Those are held."""
    ancillary = fit.ancillary
    # φ has the unit of y^(2 − p), so it moves with the centre of its prior.
    x = fit.optimum.x + ancillary.centre(logit) - ancillary.centre(fit.optimum.x[-1])
    x[-1] = logit
    # One φ for all rows, with no penalty beside it, has no say in β, so one round is enough.
    for _ in range(3 if ancillary.phi_size > 1 or (ancillary.phi_size and fit.variances) else 1):
        fit = replace(fit, optimum=replace(fit.optimum, x=x))
        fit = replace(
            fit, mode=irls(fit.system, fit.response(), fit.variances, fit.mode.beta, 1e-6)
        )
        x = maximise(ancillary, fit.likelihood(), x, hold_shape=True).x
    log_likelihood = float(
        ancillary.likelihood(fit.mode.eta)(ancillary.log_phi(x), logit).real.sum()
    )
    log_likelihood -= fit.widening * fit.penalty.deviance(fit.mode.beta) / 2
    if fit.learns_variances:
        log_likelihood -= fit.mode.information.log_determinant() / 2
    return log_likelihood
