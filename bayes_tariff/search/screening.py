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

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from bayes_tariff import progress
from bayes_tariff.classical.information import Information
from bayes_tariff.classical.system import System
from bayes_tariff.effects.base import Priors
from bayes_tariff.io.cluster import Cluster, on_cluster, run_each
from bayes_tariff.model.predictor import make_predictor
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import plural
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import each, one_thread_for_blas
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.search.pool import Pool
from bayes_tariff.search.trial import Trial
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.spec import Spec

_VARIANCES = np.geomspace(1e-6, 4, 100)[:, None]
_NO_INFORMATION = 1e-6  # such a direction belongs to a term that is in the model already
_MOST_TO_ROTATE = 600  # levels; more of them are taken as uncorrelated
_AT_A_TIME = 8  # candidates; not the number of cores, which must not change the result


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
    diagonal = np.bincount(level, weight * x**2, term.size)
    cross = residuals.matrix.totals_by_group(weight * x, level, term.size)
    shared = residuals.information.standard_score(residuals.system.to_coefficients(cross.T))
    bases = [block.basis for block in blocks if block.basis is not None]
    if not bases and term.size > _MOST_TO_ROTATE:
        return _largest_gain(score, diagonal - (shared**2).sum(axis=0))
    left = np.diag(diagonal) - shared.T @ shared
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


class Shortlist:
    """The candidates' screened gains, worked out only as they are needed.

    A gain is *fresh* if it was screened against the present fit. An older one is a guide.
    """

    def __init__(self, pool: Pool, cluster: Cluster, check_time: Callable[[], None]) -> None:
        self._pool, self._cluster, self._check_time = pool, cluster, check_time
        self._gains: dict[TermSpec, float] = {}

    def against(self, spec: Spec, trial: Trial) -> None:
        self._spec, self._trial = spec, trial
        self._fresh: set[TermSpec] = set()
        self._residuals: object = None  # of that fit, here or on the cluster

    def gains(self, terms: list[TermSpec]) -> dict[TermSpec, float]:
        """Fresh ones."""
        if stale := [term for term in terms if term not in self._fresh]:
            with progress.stage(f"screening {plural(len(stale), 'candidate')}"):
                self._gains.update(zip(stale, self._screened(stale), strict=True))
            self._fresh.update(stale)
        return {term: self._gains[term] for term in terms}

    def leader(self, needed: dict[TermSpec, float], enough: float) -> tuple[TermSpec, float]:
        """The term with the most *promise*, its gain over the evidence that it needs; and that.

        A gain seldom grows as other terms come in, so the leaders are screened again first. The
        rest are screened only if no fresh promise is `enough`.
        """

        def promise(term: TermSpec) -> float:
            return self._gains[term] / needed[term]

        self.gains([term for term in needed if term not in self._gains])
        while True:
            best, *_ = ranked = sorted(needed, key=promise, reverse=True)
            stale = [term for term in ranked if term not in self._fresh]
            if not stale or (best in self._fresh and promise(best) > enough):
                return best, promise(best)
            self.gains(stale[:_AT_A_TIME] if promise(stale[0]) > enough else stale)

    def _screened(self, terms: list[TermSpec]) -> list[float]:
        if self._residuals is None:
            self._residuals = on_cluster(Residuals.of(self._trial), self._cluster)
        records = self._trial.fit.problem.rows.record

        def task(wanted: TermSpec) -> tuple[Any, ...]:
            self._check_time()
            term, columns = self._pool.term(self._spec, wanted) or (None, {})
            return self._residuals, term, take(columns, records)

        if self._cluster:
            return list(run_each(screened_gain, map(task, terms), self._cluster))
        return each(lambda term: screened_gain(*task(term)), terms)
