"""The column `credibility`: the share of a level's estimate that comes from its own data."""

import numpy as np

from bayes_tariff.bayes.posterior import Posterior
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array


def credibility(posterior: Posterior, term: Term, widening: float) -> Array:
    """Each level's Z, which the effect gives from its information I = Σ W x² / c over the cells.

    c is the widening. W is the weight of IRLS, which under a log link is in proportion to
    μ^(2 − p). For a pooled term it is taken before the level's own effect u, as in
    Bühlmann-Straub: W exp((p − 2) u).
    """
    fit, draws = posterior.reference, posterior.sample.draws.as_fitted
    problem, cells, levels = fit.problem, fit.problem.cells, fit.problem.mean.levels[term.name]
    codes = term.codes(cells.columns, len(cells))
    weight = fit.mode.weight * (fit.widening / widening)
    weight = weight * problem.mean.centred_multiplier(term, cells.columns, len(cells)) ** 2
    if term.effect.pooled:
        level_effect = fit.values[term.name][codes] * term.multiplier(cells.columns, len(cells))
        weight = weight * np.exp((problem.family.variance_power(fit.shape) - 2) * level_effect)
    information = np.bincount(codes, weight, term.size)
    z = term.effect.credibility(
        information, draws.values[term.name], draws.parameters, levels, problem.settings.priors
    )
    z[list(levels.pinned)] = np.nan
    return z
