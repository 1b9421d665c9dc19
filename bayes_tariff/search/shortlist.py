"""The candidates' screened gains, worked out only as they are needed."""

from collections.abc import Callable
from typing import Any

from bayes_tariff import progress
from bayes_tariff.notes import plural
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio.portfolio import take
from bayes_tariff.reading.cluster import Cluster, on_cluster, run_each
from bayes_tariff.search.pool import Pool
from bayes_tariff.search.screening import Residuals, screened_gain
from bayes_tariff.search.trial import Trial
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.spec import Spec

_AT_A_TIME = 8  # not the number of cores, which must not change the result


class Shortlist:
    """A gain is *fresh* if it was screened against the present fit. An older one is a guide."""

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
