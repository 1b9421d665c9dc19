"""The variances of random and smooth terms, by Schall's (1991) iteration.

A coefficient's *freedom* is the share of it that the data determine, 1 − P (XᵀWX + P)⁻¹ on the
diagonal. A block's next variance is the deviance of its coefficients over their total freedom:

    λ = Σ d(β) / Σ freedom.

The fixed point maximises the Laplace approximation to the restricted likelihood (REML). As in
mgcv's `bam` (Wood, Goude and Shaw 2015), XᵀWX is held while the iteration runs, so that it needs
no pass over the cells. IRLS then renews it.
"""

from typing import Literal

import numpy as np

from bayes_tariff.classical.conflict import group_scale
from bayes_tariff.classical.information import Information
from bayes_tariff.classical.irls import LONGEST_STEP, Mode
from bayes_tariff.classical.penalty import Penalty, Variances
from bayes_tariff.classical.system import Part
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import check_wanted
from bayes_tariff.spec.tables import Priors

# "irls": maximum likelihood, or with random effects h-likelihood with extended quasi-likelihood.
# "pql": penalised quasi-likelihood (Breslow and Clayton 1993), with variances by ML as in R.
# "reference": the approximate posterior mode, which guides the sampler and is never reported.
Method = Literal["irls", "pql", "reference"]

SMALLEST_VARIANCE = 1e-6
_MOST_STEPS = 30
_ENOUGH = 0.01  # of the first step: XᵀWX is about to change, so more precision would be wasted


def freedom(penalty: Penalty, beta: Array, information: Information) -> Array:
    """Of each coefficient. It is 1 for one that is not penalised."""
    return 1 - information.variances() * penalty.information(beta)


def conditional_freedom(penalty: Penalty, beta: Array, information: Information) -> Array:
    """As `freedom`, but taking the unpenalised coefficients as known, as ML does and REML not."""
    prior, result = penalty.information(beta), np.zeros(len(beta))
    if (penalised := prior > 0).any():
        variances = information.of(penalised[: penalty.system.dense_size]).variances()
        result[penalised] = 1 - variances * prior[penalised]
    return result


def improve_variances(
    penalty: Penalty,
    mode: Mode,
    learned: list[Part],
    method: Method,
    priors: Priors,
    most_steps: int = _MOST_STEPS,
) -> tuple[Variances, Array]:
    """New variances, and the coefficients that go with them while XᵀWX is held."""
    system, names = penalty.system, [part.name for part in learned]
    # At the mode the data's score cancels the prior's; nearby it falls by XᵀWX times the move.
    score_at_mode = -penalty.score(mode.beta)
    beta, information = mode.beta, mode.information
    earlier, first = None, None
    for _ in range(most_steps if learned else 0):
        check_wanted()
        before = np.log([penalty.variances[name] for name in names])
        step = np.log(_schall(penalty, beta, information, learned, method, priors)) - before
        if earlier is None:  # every second step is extrapolated
            earlier = step
        else:
            step, earlier = _aitken(earlier, step), None
        updated = np.maximum(np.exp(before + step), SMALLEST_VARIANCE).tolist()
        penalty = Penalty(system, penalty.variances | dict(zip(names, updated, strict=True)))
        information = mode.data_information.plus(penalty.information(beta))
        score = score_at_mode - mode.data_information.times(beta - mode.beta)
        beta = beta + information.solve(score + penalty.score(beta))
        size = np.abs(np.log(updated) - before).max()
        first = size if first is None else first
        if earlier is None and size <= max(_ENOUGH * first, 1e-10):
            break
    is_wild = np.abs(system.eta(beta - mode.beta)).max() > LONGEST_STEP  # XᵀWX did not hold
    return penalty.variances, mode.beta if is_wild else beta


def _schall(
    penalty: Penalty,
    beta: Array,
    information: Information,
    learned: list[Part],
    method: Method,
    priors: Priors,
) -> Array:
    shares = (conditional_freedom if method == "pql" else freedom)(penalty, beta, information)
    spans = [penalty.system.spans[part.name] for part in learned]
    deviance = np.array(
        [x.block.law.deviance(beta[span]).sum() for x, span in zip(learned, spans, strict=True)]
    )
    total = np.array([shares[span].sum() for span in spans])
    if method == "reference":
        # A half-normal prior on the sd, with scale s, adds 1 − λ/s² to the score in log sd, which
        # is deviance/λ − freedom. Both vanish at λ = (deviance + λ) / (freedom + λ/s²), never 0.
        variance = np.array([penalty.variances[part.name] for part in learned])
        terms = {term.name: term for term in penalty.system.predictor.terms}
        scale = [group_scale(terms[x.term], priors, penalty.variances[x.name]) for x in learned]
        return (deviance + variance) / (total + variance / np.square(scale))
    return np.maximum(deviance / np.maximum(total, 1e-9), SMALLEST_VARIANCE)


def _aitken(earlier: Array, step: Array) -> Array:
    """Steps in log λ shrink by a steady ratio r, so together they come to step / (1 − r)."""
    ratio = np.divide(step, earlier, out=np.zeros_like(step), where=earlier != 0)
    return np.clip(step / (1 - np.clip(ratio, 0, 0.98)), -2, 2)
