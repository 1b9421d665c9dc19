"""The variables that a search may use, coded for each spec on trial as `fit` would code them."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from bayes_tariff.classical.fit import check_method
from bayes_tariff.classical.rank import check_controls
from bayes_tariff.io import labels
from bayes_tariff.model.problem import Problem, make_problem
from bayes_tariff.model.terms import Term, make_terms
from bayes_tariff.notes import InputError, Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio import coding
from bayes_tariff.portfolio.bands import in_bands
from bayes_tariff.portfolio.portfolio import Columns, Portfolio
from bayes_tariff.portfolio.records import VARIABLE
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.search.bands import Bands, numbers_of
from bayes_tariff.search.formulas import spelled
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.models import perils_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import source_of, variables_of


class Pool:
    """Of one peril. How a variable is coded depends on its terms, since a curve may have knots."""

    def __init__(self, spare: Sequence[Variable], bands: Bands, portfolio: Portfolio) -> None:
        self.spare = {variable.name: variable for variable in spare}
        self.bands, self.loaded = bands, portfolio
        self.levels = {name: len(pd.unique(cells)) for name, cells in portfolio.spare.items()}
        self.levels |= {name: len(x.bands or ()) + 1 for name, x in bands.settings.items()}
        self.refusals: dict[str, tuple[Note, ...]] = {}  # of the terms that could not be tried
        self._coded: dict[tuple[object, ...], coding.Coded] = {}

    def owner(self, spec: Spec, name: str) -> str:
        """The user's name for what a variable comes from: x, for log(x) or for bands of x."""
        return self.bands.owner.get(name) or source_of(spec, name)

    def problem(self, spec: Spec, name: str, records: Array) -> Problem:
        """One model of the spec, on some records. Levels and knots are settled on all of them."""
        loaded, alone, declared = self.loaded, self._alone(spec), Variable.all_of(spec)
        variables, columns = coding.as_columns(
            self._code(spec, declared[x]) for x in variables_of(alone) if self._is_spare(spec, x)
        )
        portfolio = replace(
            loaded, variables=loaded.variables | variables, columns=loaded.columns | columns
        )
        whole = make_problem(alone, name, portfolio)
        check_method(whole)
        check_controls(whole)
        return whole.on(records[whole.rows.record])

    def term(self, spec: Spec, wanted: TermSpec) -> tuple[Term, Columns] | None:
        """A candidate and its columns, unless its values or a limit forbid it."""
        try:
            variables, columns = coding.as_columns(
                self._code(spec, self._as_in(wanted, name)) for name in wanted.variables
            )
            portfolio = replace(self.loaded, variables=variables, columns=columns)
            return make_terms([wanted], portfolio, "formula")[0], columns
        except InputError as error:
            self.refusals[spelled(spec, wanted)] = error.notes
            return None

    def _alone(self, spec: Spec) -> Spec:
        return perils_of(spec)[self.loaded.peril]

    def _as_in(self, term: TermSpec, name: str) -> Variable:
        if name in self.bands.settings:
            return Variable(name, self.bands.settings[name])
        variable = self.spare[name]
        if name in term.effect.along(term.variables):
            most = variable.most_values and term.effect.most_values
            return replace(variable, most_values=most)
        return replace(variable, ordered=False, most_values=None)

    def _is_spare(self, spec: Spec, name: str) -> bool:
        """Otherwise it stays as it was loaded, as the starting spec's numbers and regions do."""
        loaded = self.loaded.variables.get(name)
        stays = loaded and (loaded.numeric or loaded.neighbours is not None)
        return self.owner(spec, name) in self.spare and not stays

    def _code(self, spec: Spec, variable: Variable) -> coding.Coded:
        key = variable.name, variable.ordered, variable.most_values
        if key not in self._coded:
            records = {"count": self.loaded.count, "exposure": self.loaded.measures["exposure"]}
            records[VARIABLE + variable.name] = self._cells(spec, variable)
            self._coded[key] = coding.code(
                self._alone(spec), variable, pd.DataFrame(records, copy=False)
            )
        return self._coded[key]

    def _cells(self, spec: Spec, variable: Variable) -> Array | pd.Categorical:
        source = self.spare[self.owner(spec, variable.name)]
        if variable.name in self.bands.settings:
            return in_bands(numbers_of(source, self.loaded), variable.settings)
        cells = self.loaded.spare[source.name]
        if variable.numeric or (variable.is_scale and variable.most_values):
            return cells
        return labels.relabelled(cells.codes, list(map(labels.spell, cells.categories)))
