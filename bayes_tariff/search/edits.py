"""The edits that a search may make to a formula: to add a term, to change one, or to drop one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations, product

import numpy as np

from bayes_tariff.effects import CURVES, EFFECTS, SMOOTH, SURFACE
from bayes_tariff.effects.base import Effect
from bayes_tariff.search.formulas import Model, terms_in
from bayes_tariff.search.pool import Pool
from bayes_tariff.search.trial import MOST_FIXED_LEVELS, Trial, needs_no_credibility
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.spec import Spec

# So that a table can be read:
_MOST_DEPARTURES = 200  # values of a curve, if each is to have a rate of its own
_MOST_CELLS = 400  # of an interaction


@dataclass(frozen=True)
class Edit:
    """An added interaction comes last, after a term for each of its columns that had none."""

    added: tuple[TermSpec, ...] = ()
    removed: tuple[TermSpec, ...] = ()

    @property
    def action(self) -> str:
        return "drop" if not self.added else "change" if self.removed else "add"

    def applied(self, terms: Sequence[TermSpec]) -> list[TermSpec]:
        edited = [term for term in terms if term not in self.removed] + list(self.added)
        return sorted(edited, key=lambda term: len(term.variables))


@dataclass(frozen=True)
class Options:
    """From one formula and its fit."""

    spec: Spec
    model: Model
    pool: Pool
    free: Sequence[str]
    trial: Trial

    @cached_property
    def terms(self) -> list[TermSpec]:
        return terms_in(self.spec, self.model)

    def owners(self, term: TermSpec) -> frozenset[str]:
        return frozenset(self.pool.owner(self.spec, name) for name in term.variables)

    @cached_property
    def of_columns(self) -> list[TermSpec]:
        """The forms of a column with no term, and what its curve, slope or departures lack."""
        candidates = []
        for name, forms in self._forms.items():
            present, curve = self._alone[name], TermSpec((name,), SMOOTH)
            if name in self._numbers:  # a slope cannot bend, so its bands may depart from it
                both = [*forms, *map(self._random, self.pool.bands.of(name)[-1:])]
                candidates += [
                    term for term in both if term not in present and set(present) <= set(both)
                ]
            elif not present:
                candidates += forms
            elif present == [curve] and self._may_depart(name):
                candidates.append(self._random(name))
            elif present == [self._random(name)] and curve in forms:
                candidates.append(curve)
        return candidates

    @cached_property
    def of_pairs(self) -> list[TermSpec]:
        """The forms of each pair of columns that has no interaction."""
        taken = {self.owners(term) for term in self.terms}
        pairs = (pair for pair in combinations(self._forms, 2) if frozenset(pair) not in taken)
        return [term for pair in pairs for term in self._interactions(*pair)]

    def adding(self, term: TermSpec) -> Edit:
        names = [self.pool.owner(self.spec, name) for name in term.variables]
        absent = [name for name in names if len(names) > 1 and not self._alone[name]]
        return Edit((*(self._forms[name][0] for name in absent), term))

    def margins(self, edit: Edit) -> list[TermSpec]:
        """The levels of each factor of an added interaction, unless a term has them already."""
        term, present = edit.added[-1], {*self.terms, *edit.added}
        factors = [x for x in term.variables if x not in term.effect.along(term.variables)]
        return [self._random(x) for x in factors if not present & {TermSpec((x,)), self._random(x)}]

    def every_column(self) -> Edit:
        return Edit(tuple(forms[0] for name, forms in self._forms.items() if not self._alone[name]))

    def changes(self) -> Iterator[Edit]:
        """Another form in place of a column's only term. Credibility does no harm, so it stays."""
        for name, forms in self._forms.items():
            if len(present := self._alone[name]) == 1:
                as_good = [TermSpec((name,))] if present == [self._random(name)] else []
                yield from (Edit((x,), tuple(present)) for x in forms if x not in present + as_good)

    def drops(self) -> Iterator[Edit]:
        """A column in an interaction keeps a term of its own, and bands keep their slope."""
        for term in self.terms:
            owners, others = self.owners(term), [self.owners(x) for x in self.terms if x != term]
            is_margin = owners not in others and any(other > owners for other in others)
            is_margin |= term.effect.is_fixed and term.name in self._numbers and owners in others
            if owners <= set(self.free) and not is_margin:
                yield Edit(removed=(term,))

    @cached_property
    def _numbers(self) -> set[str]:
        return {name for name in self.free if self.pool.spare[name].numeric}

    @cached_property
    def _alone(self) -> dict[str, list[TermSpec]]:
        """Each column's terms, apart from interactions."""
        return {name: [x for x in self.terms if self.owners(x) == {name}] for name in self.free}

    @cached_property
    def _forms(self) -> dict[str, list[TermSpec]]:
        """Of each column that has any. The usual one comes first."""
        by_column = {name: list(self._forms_of(name)) for name in self.free}
        return {name: forms for name, forms in by_column.items() if forms}

    def _forms_of(self, name: str) -> Iterator[TermSpec]:
        variable = self.pool.spare[name]
        if self.pool.levels[name] < 2:
            return
        if variable.numeric:
            yield TermSpec((name,))
            return
        may_bend = variable.ordered and self.pool.levels[name] > 2
        is_curve = may_bend and self.pool.term(self.spec, curve := TermSpec((name,), SMOOTH))
        if is_curve:
            yield curve
        # Numbers with words among them, such as "75+", can still be levels.
        as_levels = self._has_levels(name) or (not is_curve and self._may_depart(name))
        if coded := as_levels and self.pool.term(self.spec, self._random(name)):
            (term, columns), (_, weight) = coded, self.trial.at_rows
            levels = columns[name][self.trial.fit.problem.rows.record]
            information = np.bincount(levels, weight, term.size)
            yield TermSpec((name,)) if needs_no_credibility(information) else self._random(name)

    def _may_depart(self, name: str) -> bool:
        return self.pool.levels[name] <= _MOST_DEPARTURES

    def _interactions(self, first: str, second: str) -> Iterator[TermSpec]:
        levels, curves = self.pool.levels, [x for x in (first, second) if self._has_curve(x)]
        for pair in product(self._as_factors(first), self._as_factors(second)):
            if levels[pair[0]] * levels[pair[1]] <= _MOST_CELLS:
                yield self._random(*pair)
        if len(curves) == 2 and self._cells(first, SURFACE) * levels[second] <= _MOST_CELLS:
            yield TermSpec((first, second), SURFACE)
        for x, factor in permutations((first, second)):
            is_small = self._cells(x, CURVES) * levels[factor] <= _MOST_CELLS
            if curves == [x] and self._has_levels(factor) and is_small:
                yield TermSpec((x, factor), CURVES)

    def _cells(self, name: str, effect: Effect) -> int:
        most = self.pool.spare[name].most_values and effect.most_values
        return min(self.pool.levels[name], most or self.pool.levels[name])

    def _has_curve(self, name: str) -> bool:
        return TermSpec((name,), SMOOTH) in self._alone[name]

    def _has_levels(self, name: str) -> bool:
        """Whether its values can serve as the levels of a factor."""
        variable = self.pool.spare[name]
        is_long_scale = variable.is_scale and self.pool.levels[name] > MOST_FIXED_LEVELS
        return not (variable.numeric or is_long_scale)

    def _as_factors(self, name: str) -> list[str]:
        """A few numbers come in bands only if a curve has shown that their order matters."""
        has_levels = self._has_levels(name)
        bands = self.pool.bands.of(name) if self._has_curve(name) or not has_levels else []
        return [*bands, name] if has_levels else bands

    def _random(self, *names: str) -> TermSpec:
        return TermSpec(names, self._random_effect)

    @cached_property
    def _random_effect(self) -> Effect:
        return EFFECTS[self.model.settings(self.spec).random_effects]
