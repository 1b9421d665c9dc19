"""The search for one model's formula.

A move is chosen on some rows and confirmed on others. Its *evidence* is the rise in the log
marginal likelihood of the first, plus that in the log-likelihood of the second, as predicted from
the first. For a term with no effect, twice the evidence is about 0 half the time, and otherwise χ²
with one degree of freedom (Self and Liang 1987). So an addition needs the evidence that chance
would give to any of m candidates with the probability α (Bonferroni). It must also gain on the
confirming rows alone.
"""

import math
import time
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from bayes_tariff import progress
from bayes_tariff.design.problem import rows_of
from bayes_tariff.evaluation.scores import total
from bayes_tariff.notes import InputError, plural
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio.portfolio import take
from bayes_tariff.reading.cluster import Cluster, on_cluster, run_each
from bayes_tariff.search.formulas import (
    Model,
    fitted_name,
    models_in,
    spelled,
    terms_in,
    with_terms,
)
from bayes_tariff.search.moves import Move, Options, settled_by_user, stand_ins
from bayes_tariff.search.pool import Pool
from bayes_tariff.search.screening import Residuals, screened_gain
from bayes_tariff.search.split import CHOOSE, CONFIRM, Split
from bayes_tariff.search.trial import Trial, first_trial, refit
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.spec import Spec

_ALPHA = 0.1  # for a whole spec. It is shared equally by the models' columns and their pairs
_TO_STAY = 2.0  # the evidence that keeps a term, or changes its form
# As multiples of the evidence that is needed:
_WORTH_A_FIT = 1 / 3
_CLEAR = 10  # pairs wait while a column alone has so much, and such a term is not tried for a drop
_NEAR_MISSES = 3  # at the least
_SCREENED_AT_A_TIME = 8
_NEW_WIDENING = 0.1  # a smaller change is not worth a refit
_FEW_ROWS = 200  # to choose by, as in a small table of cells
_WIDENING_ROUNDS = 5

TAKEN, WEAK, UNCONFIRMED, STAYS = "taken", "too little evidence", "not confirmed", "the term stays"
NOTHING_MORE, TERM_LIMIT, TIME_LIMIT = "nothing more found", "limit on terms", "limit on time"


@dataclass(frozen=True)
class Limits:
    terms: float
    deadline: float  # by `time.monotonic`


@dataclass(frozen=True)
class Step:
    move: Move
    term: str  # as a formula has it
    replaces: str
    gain: float  # the fall in the deviance of the confirming rows
    se: float
    evidence: float
    needed: float
    result: str


class Search:
    """`spec` and `trial` are the best so far."""

    def __init__(
        self, spec: Spec, model: Model, pool: Pool, split: Split, limits: Limits, cluster: Cluster
    ) -> None:
        self.model, self.pool, self.split = model, pool, split
        self.steps: list[Step] = []
        self.ended_by = NOTHING_MORE
        self._limits, self._cluster = limits, cluster
        self.stand_ins = stand_ins(spec, model, pool)
        settled = settled_by_user(spec, model) | self.stand_ins
        self._free = [name for name in pool.spare if name not in settled]
        self._most_widening = np.inf
        rows = rows_of(pool.loaded, model.name)
        self._confirming = rows.take(split.role[rows.record] == CONFIRM)
        self._tried: set[Move] = set()
        self._screened: dict[TermSpec, float] = {}
        self._fresh: set[TermSpec] = set()  # those that were screened against the present fit
        self._residuals: object = None  # of that fit, here or on the cluster
        self._accept(spec, first_trial(pool.problem(spec, model.name, split.role == CHOOSE)))
        self.first_deviance = float(self._deviances.sum())
        self.has_few_rows = len(self.trial.fit.problem.rows) < _FEW_ROWS
        if self.has_few_rows:
            self._most_widening = self._widening_with_every_column()
            self._accept(spec, self.trial)
        self._starting = self._options.terms
        columns, pairs = self._options.of_columns, self._options.of_pairs
        alpha = _ALPHA / (2 * len(models_in(spec)))
        counts = {1: len(columns) + len(self._starting), 2: len(pairs)}  # by a term's variables
        self._needed = {order: _needed(count, alpha) for order, count in counts.items()}

    def run(self) -> None:
        """Until a round changes nothing. No addition is tried twice, so that must come."""
        try:
            self._change()
            self._add_every_column()
            self._add()
            while self._drop() and self._add():
                pass
        except TimeoutError:
            self.ended_by = TIME_LIMIT

    def _change(self) -> None:
        while moves := [
            move
            for move in self._options.changes()
            if move not in self._tried and move.removed[0] in self._starting
        ]:
            self._try(moves[0], _TO_STAY)

    def _add_every_column(self) -> None:
        """A few rows cannot confirm one large effect amid others, so all may come in at once."""
        move = self._options.every_column()
        if self._most_widening < np.inf and 1 < len(move.added) <= self._room():
            self._try(move, _CLEAR * self._needed[1])

    def _add(self) -> bool:
        before, self.ended_by = self.spec, NOTHING_MORE
        while self._room() > 0 and (term := self._most_promising()):
            self._try(self._options.adding(term), self._needed[len(term.variables)])
        if self._room() <= 0:
            self.ended_by = TERM_LIMIT
        return self.spec is not before

    def _drop(self) -> bool:
        """The weakest goes first. Over the limit on terms, it goes whatever its evidence."""
        before = self.spec
        self._tried = {move for move in self._tried if move.added}  # a later term may replace it
        while moves := [move for move in self._options.drops() if move not in self._tried]:
            weakest, is_over = min(moves, key=self._support), self._room() < 0
            if self._support(weakest) > _CLEAR * _TO_STAY and not is_over:
                break
            self._try(weakest, -np.inf if is_over else -_TO_STAY)
        return self.spec is not before

    def _room(self) -> float:
        return self._limits.terms - len(self._options.terms)

    def _support(self, drop: Move) -> float:
        return self.trial.support(fitted_name(self.spec, self.model, drop.removed[0]))

    def _most_promising(self) -> TermSpec | None:
        columns = self._open(self._options.of_columns)
        self._screen(columns)
        if clear := [term for term in columns if self._promise(term) > _CLEAR]:
            return max(clear, key=self._promise)
        terms = columns + self._open(self._options.of_pairs)
        # A gain seldom grows as other terms come in, so the leaders are screened again first.
        while terms:
            terms.sort(key=self._promise, reverse=True)
            best, stale = terms[0], [term for term in terms if term not in self._fresh]
            if best in self._fresh and self._promise(best) > _WORTH_A_FIT:
                return best
            if not stale:
                misses = sum(x.result != TAKEN and x.move.action == "add" for x in self.steps)
                return best if misses < _NEAR_MISSES and self._promise(best) > 0 else None
            leaders = stale[:_SCREENED_AT_A_TIME] if self._promise(stale[0]) > _WORTH_A_FIT else []
            self._screen([term for term in stale if term not in self._screened] or leaders or stale)
        return None

    def _promise(self, term: TermSpec) -> float:
        """Its last screened gain, over the evidence that it needs."""
        return self._screened.get(term, np.inf) / self._needed[len(term.variables)]

    def _open(self, terms: list[TermSpec]) -> list[TermSpec]:
        """Those that are untried, and have room. A pair gets one trial, in its best form."""
        options, room = self._options, self._room()
        fitted = (x.move.added[-1] for x in self.steps if x.move.action == "add")
        pairs = {options.owners(term) for term in fitted if len(term.variables) > 1}
        untried = (x for x in terms if options.owners(x) not in pairs)
        moves = {term: options.adding(term) for term in untried}
        return [
            x for x, move in moves.items() if move not in self._tried and len(move.added) <= room
        ]

    def _screen(self, terms: list[TermSpec]) -> None:
        if not (terms := [term for term in terms if term not in self._fresh]):
            return
        if self._residuals is None:
            self._residuals = on_cluster(Residuals.of(self.trial), self._cluster)
        records = self.trial.fit.problem.rows.record

        def task(wanted: TermSpec) -> tuple[Any, ...]:
            self._check_time()
            term, columns = self.pool.term(self.spec, wanted) or (None, {})
            return self._residuals, term, take(columns, records)

        with self._stage(f"screening {plural(len(terms), 'candidate')}"):
            if self._cluster:
                gains = list(run_each(screened_gain, map(task, terms), self._cluster))
            else:
                gains = each(lambda term: screened_gain(*task(term)), terms)
        self._screened.update(zip(terms, gains, strict=True))
        self._fresh.update(terms)

    def _try(self, move: Move, needed: float) -> None:
        self._check_time()
        self._tried.add(move)
        added, removed = (spelled(self.spec, *own) for own in (move.added, move.removed))
        with self._stage(f"trying to {move.action} {removed or added}"):
            # An interaction is judged against the terms that it brings with it.
            is_interaction = any(len(term.variables) > 1 for term in move.added)
            margins = Move(move.added[:-1] if is_interaction else ())
            before = self._fitted(margins) if margins.added else (self.spec, self.trial)
            if not before or not (after := self._fitted(move)):
                return
        rows, (_, base), (spec, trial) = self._confirming, before, after
        deviances = trial.deviances(rows)
        gain, se = total(self._deviances - deviances, self.split.unit[rows.record])
        falls = (base.deviances(rows) if margins.added else self._deviances) - deviances
        evidence = trial.evidence - base.evidence + base.scaled(falls, rows).sum()
        if not move.added:
            names, result = (removed, ""), TAKEN if evidence >= needed else STAYS
        elif evidence < needed:
            names, result = (added, removed), WEAK
        else:
            names, result = (added, removed), TAKEN if min(gain, falls.sum()) > 0 else UNCONFIRMED
        self.steps.append(Step(move, *names, gain, se, evidence, needed, result))
        if result == TAKEN:
            self._accept(spec, trial)

    def _fitted(self, move: Move) -> tuple[Spec, Trial] | None:
        """None if the rules of a spec forbid the move, or one of the limits."""
        terms = move.applied(self._options.terms)
        try:
            spec = with_terms(self.spec, self.model, terms, self.pool.bands.settings)
            if set(terms_in(spec, self.model)) != set(terms):  # another term implies what went
                return None
            problem = self.pool.problem(spec, self.model.name, self.split.role == CHOOSE)
        except InputError as error:
            if move.added and len(move.added[-1].variables) == 1:  # a pair has other forms
                self.pool.refusals[spelled(self.spec, move.added[-1])] = str(error)
            return None
        return spec, refit(problem, self.trial, self.trial.fit.widening)

    def _accept(self, spec: Spec, trial: Trial) -> None:
        """What a new term explains no longer counts as overdispersion."""
        fit = trial.fit
        widening = min(trial.next_widening(self.split.unit), self._most_widening)
        if abs(np.log(widening / fit.widening)) > _NEW_WIDENING:
            trial = refit(fit.problem, trial, widening)
        self.spec, self.trial = spec, trial
        self._options = Options(spec, self.model, self.pool, self._free, trial)
        self._deviances = trial.deviances(self._confirming)
        self._fresh, self._residuals = set(), None

    def _widening_with_every_column(self) -> float:
        """On a small table, the effects that are not yet in would pass for overdispersion.

        No first step would then be taken. So it is judged from the largest model, as for Mallows's
        Cp, if that leaves a third of the rows free. It rises from a low start, since a high one
        shrinks every effect away. So few rows leave it uncertain, and its upper 95% bound is taken.
        """
        move, rows = self._options.every_column(), len(self.trial.fit.problem.rows)
        terms = move.applied(self._options.terms)
        sizes = (math.prod(self.pool.levels.get(x, 2) for x in term.variables) for term in terms)
        freedom = rows - 1 - sum(size - 1 for size in sizes)
        if freedom < rows / 3 or not (found := self._fitted(move)):
            return np.inf
        trial, widening = found[1], self.trial.fit.widening / 100
        for _ in range(_WIDENING_ROUNDS):
            trial = refit(trial.fit.problem, trial, widening)
            widening = trial.next_widening(self.split.unit)
        return widening * freedom / chdtri(freedom, 0.95)

    def _stage(self, doing: str) -> AbstractContextManager[progress.Stage]:
        return progress.stage(f"{plural(len(self._options.terms), 'term')} so far; {doing}")

    def _check_time(self) -> None:
        if time.monotonic() > self._limits.deadline:
            raise TimeoutError


def _needed(candidates: int, alpha: float) -> float:
    return max(float(chdtri(1, 2 * alpha / max(candidates, 1))) / 2, _TO_STAY)
