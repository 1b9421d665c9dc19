"""What a term would add to the evidence, from one pass over the residuals and with no refit.

Let Z be the term's design, and u, W and A = XᵀWX + P those of the present fit. The term's score,
and the information that is left for it once the other terms have adjusted, are

    s = Zᵀu,      I = ZᵀWZ − ZᵀWX A⁻¹ XᵀWZ

(Rao 1948; Lin 1997). Along the eigenvectors of I, with eigenvalues d, coefficients with the
variance λ add

    gain(λ) = ½ Σ [ λ s² / (1 + λ d) − log(1 + λ d) ],

and the largest gain ranks the term. It is only a guide: a step is judged by a real fit. An
interaction gets no credit for what either of its factors could do alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayes_tariff.classical.information import Information
from bayes_tariff.classical.system import System
from bayes_tariff.design.predictor import make_predictor
from bayes_tariff.design.terms import Term
from bayes_tariff.effects.base import Priors
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import one_thread_for_blas
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.portfolio.portfolio import Columns
from bayes_tariff.search.trial import Trial

_VARIANCES = np.geomspace(1e-6, 4, 100)[:, None]
_NO_INFORMATION = 1e-6  # such a direction belongs to a term that is in the model already
_MOST_TO_ROTATE = 600  # levels; more of them are taken as uncorrelated


@dataclass(frozen=True)
class Residuals:
    """What the screen needs of a fit, row by row."""

    system: System
    information: Information
    matrix: LevelMatrix
    score: Array
    weight: Array
    priors: Priors

    @classmethod
    def of(cls, trial: Trial) -> "Residuals":
        fit, problem = trial.fit, trial.fit.problem
        matrix = fit.system.matrix.take(problem.cells.of_row)
        return cls(
            fit.system, fit.mode.information, matrix, *trial.at_rows, problem.settings.priors
        )


@one_thread_for_blas
def screened_gain(residuals: Residuals, term: Term | None, columns: Columns) -> float:
    """`columns` has the term's variables, on the rows that were fitted."""
    if term is None:
        return 0.0
    rows, weight = len(residuals.score), residuals.weight
    predictor = make_predictor([term], columns, weight, residuals.priors, {})
    if not (blocks := predictor.blocks[term.name]):
        return 0.0
    level, x = term.codes(columns, rows), predictor.centred_multiplier(term, columns, rows)
    score = np.bincount(level, residuals.score * x, term.size)
    own = np.bincount(level, weight * x**2, term.size)
    cross = residuals.matrix.totals_by_group(weight * x, level, term.size)
    shared = residuals.information.standard_score(residuals.system.to_coefficients(cross.T))
    bases = [block.basis for block in blocks if block.basis is not None]
    if not bases and term.size > _MOST_TO_ROTATE:
        return _largest_gain(score, own - (shared**2).sum(axis=0))
    left = np.diag(own) - shared.T @ shared
    if len(term.factors) > 1:
        score, left = _beyond_margins(term, score, left)
    if bases:
        basis = np.hstack(bases)
        score, left = basis.T @ score, basis.T @ left @ basis
    information, directions = np.linalg.eigh(left)
    return _largest_gain(directions.T @ score, information)


def _beyond_margins(term: Term, score: Array, information: Array) -> tuple[Array, Array]:
    """With M the factors' own levels, both lose I M (MᵀI M)⁻¹ Mᵀ times themselves."""
    margins = np.hstack([np.equal.outer(x, np.unique(x)) for x in term.combinations.T]) * 1.0
    shared = information @ margins
    regression = shared @ linalg.pinvh(margins.T @ shared, atol=_NO_INFORMATION)
    return score - regression @ (margins.T @ score), information - regression @ shared.T


def _largest_gain(score: Array, information: Array) -> float:
    is_free = information > _NO_INFORMATION
    s, d = score[is_free], information[is_free]
    gains = (_VARIANCES * s**2 / (1 + _VARIANCES * d) - np.log(1 + _VARIANCES * d)).sum(axis=1) / 2
    return round(float(gains.max()), 6)  # so that the last digits of a sum decide no order
