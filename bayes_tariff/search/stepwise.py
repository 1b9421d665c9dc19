"""The search for one model's formula.

An edit is chosen on some rows and confirmed on others. Its *evidence* is the rise in the log
marginal likelihood of the first, plus that in the log-likelihood of the second, as predicted from
the first. For a term with no effect, twice the evidence is about 0 half the time, and otherwise χ²
with one degree of freedom (Self and Liang 1987). So an addition needs the evidence that chance
would give to any of m candidates with the probability α (Bonferroni). It must also gain on the
validation rows alone.
"""

import math
import time
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import chdtri

from bayes_tariff import progress
from bayes_tariff.comparison.scores import total
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.model.problem import rows_of
from bayes_tariff.notes import InputError, plural
from bayes_tariff.search.edits import Edit, Options
from bayes_tariff.search.formulas import (
    Model,
    fitted_name,
    models_in,
    spelled,
    terms_in,
    with_terms,
)
from bayes_tariff.search.pool import Pool
from bayes_tariff.search.reserved import overlapping, reserved_by_user
from bayes_tariff.search.screening import Shortlist
from bayes_tariff.search.split import TRAINING, VALIDATION, Split
from bayes_tariff.search.trial import Trial, first_trial, refit
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.spec import Spec

_ALPHA = 0.1  # for a whole spec. It is shared equally by the models' columns and their pairs
_TO_STAY = 2.0  # the evidence that keeps a term, or changes its form
# As multiples of the evidence that is needed:
_WORTH_A_FIT = 1 / 3
_CLEAR = 10  # pairs wait while a column alone has so much, and such a term is not tried for a drop
_NEAR_MISSES = 3  # at the least
_IN_A_MARGIN = 0.25  # a screened gain of one factor, too large to leave to its interaction
_NEW_WIDENING = 0.1  # a smaller change is not worth a refit
_FEW_ROWS = 200  # to choose by, as in a small table of cells
_WIDENING_ROUNDS = 5

TAKEN, WEAK, UNCONFIRMED, STAYS = (
    "taken",
    "too little evidence",
    "not confirmed",
    "the term stays",
)
NOTHING_MORE, TERM_LIMIT, TIME_LIMIT = "nothing more found", "limit on terms", "limit on time"


@dataclass(frozen=True)
class Limits:
    terms: float
    deadline: float  # by `time.monotonic`


@dataclass(frozen=True)
class Step:
    edit: Edit
    term: str  # as a formula has it
    replaces: str
    gain: float  # the fall in the deviance of the validation rows
    se_gain: float
    evidence: float
    evidence_needed: float
    result: str


class Search:
    """`spec` and `trial` are the best so far."""

    def __init__(
        self, spec: Spec, model: Model, pool: Pool, split: Split, limits: Limits, cluster: Cluster
    ) -> None:
        self.model, self.pool, self.split = model, pool, split
        self.steps: list[Step] = []
        self.ended_by = NOTHING_MORE
        self._limits, self._shortlist = limits, Shortlist(pool, cluster, self._check_time)
        self.reserved = reserved_by_user(spec, model)
        self.overlaps = overlapping(spec, self.reserved, pool, split.unit)
        self._free = [name for name in pool.spare if name not in self.reserved | self.overlaps]
        self._most_widening = np.inf
        rows = rows_of(pool.loaded, model.name)
        self._validation = rows.take(split.role[rows.record] == VALIDATION)
        self._tried: set[Edit] = set()
        self._accept(spec, first_trial(pool.problem(spec, model.name, split.role == TRAINING)))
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
            self._exchange()
        except TimeoutError:
            self.ended_by = TIME_LIMIT
            self._limits = replace(self._limits, deadline=math.inf)
            self._drop(only_if_over=True)

    def _change(self) -> None:
        while edits := [
            edit
            for edit in self._options.changes()
            if edit not in self._tried and edit.removed[0] in self._starting
        ]:
            self._try(edits[0], _TO_STAY)

    def _add_every_column(self) -> None:
        """A few rows cannot confirm one large effect amid others, so all may come in at once."""
        edit = self._options.every_column()
        if self._most_widening < np.inf and 1 < len(edit.added) <= self.room:
            self._try(edit, _CLEAR * self._needed[1])

    def _add(self) -> bool:
        before, self.ended_by = self.spec, NOTHING_MORE
        while self.room > 0 and (term := self._most_promising()):
            self._try(self._options.adding(term), self._needed[len(term.variables)])
        if self.room <= 0:
            self.ended_by = TERM_LIMIT
        return self.spec is not before

    def _drop(self, only_if_over: bool = False) -> bool:
        """The weakest goes first. Over the limit on terms, it goes whatever its evidence."""
        before = self.spec
        self._tried = {edit for edit in self._tried if edit.added}  # a later term may replace it
        while edits := [edit for edit in self._options.drops() if edit not in self._tried]:
            weakest, is_over = min(edits, key=self._support), self.room < 0
            if not is_over and (only_if_over or self._support(weakest) > _CLEAR * _TO_STAY):
                break
            self._try(weakest, -np.inf if is_over else -_TO_STAY)
        return self.spec is not before

    def _exchange(self) -> None:
        """At the limit on terms, one of the starting spec's may make way for another column."""
        while self.room == 0:
            drops = (edit for edit in self._options.drops() if edit.removed[0] in self._starting)
            support = {drop: self._support(drop) for drop in drops}
            gains = self._shortlist.gains(self._options.of_columns if support else [])
            promise = {
                Edit((term,), drop.removed): gains[term] - support[drop]
                for drop, term in product(support, gains)
                if self._options.owners(term) != self._options.owners(drop.removed[0])
            }
            edits = [x for x in promise if x not in self._tried and promise[x] > self._needed[1]]
            if not edits:
                return
            self._try(max(edits, key=promise.__getitem__), self._needed[1])

    @property
    def room(self) -> float:
        """For more terms. It is negative over the limit."""
        return self._limits.terms - len(self._options.terms)

    def _support(self, drop: Edit) -> float:
        return self.trial.support(fitted_name(self.spec, self.model, drop.removed[0]))

    def _most_promising(self) -> TermSpec | None:
        """Columns with a clear gain come before pairs. At the end, a few near misses are fitted."""
        columns = self._shortlist.gains(self._open(self._options.of_columns))
        if max(columns.values(), default=0) > _CLEAR * self._needed[1]:
            return max(columns, key=columns.__getitem__)
        if not (terms := [*columns, *self._open(self._options.of_pairs)]):
            return None
        needed = {term: self._needed[len(term.variables)] for term in terms}
        best, promise = self._shortlist.leader(needed, _WORTH_A_FIT)
        misses = sum(x.result != TAKEN and x.edit.action == "add" for x in self.steps)
        return best if promise > (0 if misses < _NEAR_MISSES else _WORTH_A_FIT) else None

    def _open(self, terms: list[TermSpec]) -> list[TermSpec]:
        """Those that are untried, and have room. A pair gets one trial, in its best form."""
        options, room = self._options, self.room
        fitted = (x.edit.added[-1] for x in self.steps if x.edit.action == "add")
        pairs = {options.owners(term) for term in fitted if len(term.variables) > 1}
        untried = (x for x in terms if options.owners(x) not in pairs)
        edits = {term: options.adding(term) for term in untried}
        return [
            x for x, edit in edits.items() if edit not in self._tried and len(edit.added) <= room
        ]

    def _try(self, edit: Edit, needed: float) -> None:
        self._check_time()
        self._tried.add(edit)
        added, removed = (spelled(self.spec, *terms) for terms in (edit.added, edit.removed))
        with self._stage(f"trying to {edit.action} {removed or added}"):
            after = self._fitted(edit)
            contrast = after and self._contrast(edit, after[1])
        if not (after and contrast):
            return
        rows, (spec, trial), (without, within) = self._validation, after, contrast
        edit_falls = self._deviances - trial.deviances(rows)
        gain, se = total(edit_falls, self.split.unit[rows.record])
        is_whole_edit = without is self.trial and within is trial
        falls = edit_falls if is_whole_edit else without.deviances(rows) - within.deviances(rows)
        evidence = within.evidence - without.evidence + without.in_log_likelihood(falls, rows).sum()
        if not edit.added:
            names, result = (removed, ""), TAKEN if evidence >= needed else STAYS
        elif evidence < needed:
            names, result = (added, removed), WEAK
        else:
            names, result = (
                (added, removed),
                TAKEN if min(gain, falls.sum()) > 0 else UNCONFIRMED,
            )
        self.steps.append(Step(edit, *names, gain, se, evidence, needed, result))
        if result == TAKEN:
            self._accept(spec, trial)

    def _contrast(self, edit: Edit, after: Trial) -> tuple[Trial, Trial] | None:
        """The fits without and with what the edit is judged on.

        An interaction gets no credit for what its factors could do alone. So both fits have the
        terms that it brings with it, and each factor's own levels if they would add anything.
        """
        if not edit.added or len((term := edit.added[-1]).variables) == 1:
            return self.trial, after
        gains = self._shortlist.gains(self._options.margins(edit))
        levels = tuple(margin for margin, gain in gains.items() if gain > _IN_A_MARGIN)
        if not (margins := (*edit.added[:-1], *levels)):
            return self.trial, after
        without = self._fitted(Edit(margins))
        within = self._fitted(Edit((*margins, term))) if levels else (self.spec, after)
        return (without[1], within[1]) if without and within else None

    def _fitted(self, edit: Edit) -> tuple[Spec, Trial] | None:
        """None if the edit would make the spec invalid, or pass one of the limits."""
        terms = edit.applied(self._options.terms)
        try:
            spec = with_terms(self.spec, self.model, terms, self.pool.bands.settings)
            if set(terms_in(spec, self.model)) != set(terms):  # another term implies what went
                return None
            problem = self.pool.problem(spec, self.model.name, self.split.role == TRAINING)
        except InputError as error:
            # A pair has other forms, and so has a column that is in the formula.
            if edit.action == "add" and len(edit.added) == len(edit.added[0].variables) == 1:
                self.pool.refusals[spelled(self.spec, edit.added[-1])] = error.notes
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
        self._deviances = trial.deviances(self._validation)
        self._shortlist.against(spec, trial)

    def _widening_with_every_column(self) -> float:
        """On a small table, the effects that are not yet in would pass for overdispersion.

        No first step would then be taken. So it is judged from the largest model, as for Mallows's
        Cp, if that leaves a third of the rows free. It rises from a low start, since a high one
        shrinks every effect away. So few rows leave it uncertain, and its upper 95% bound is taken.
        """
        edit, rows = self._options.every_column(), len(self.trial.fit.problem.rows)
        terms = edit.applied(self._options.terms)
        sizes = (math.prod(self.pool.levels.get(x, 2) for x in term.variables) for term in terms)
        freedom = rows - 1 - sum(size - 1 for size in sizes)
        if freedom < rows / 3 or not (largest := self._fitted(edit)):
            return np.inf
        trial, widening = largest[1], self.trial.fit.widening / 100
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
    """The e for which ½ P(χ²₁ > 2 e) = α / m; but no less than keeps a term."""
    return max(float(chdtri(1, 2 * alpha / max(candidates, 1))) / 2, _TO_STAY)
