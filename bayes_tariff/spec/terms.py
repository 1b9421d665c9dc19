"""From a spec's formulas to each model's terms, and to the variables behind them."""

import contextlib
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import TYPE_CHECKING, Literal

from bayes_tariff.spec import formula, tables
from bayes_tariff.spec.formula import Derived, TermSpec
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import formulas_of, models_of, priced_perils

if TYPE_CHECKING:
    from bayes_tariff.spec.spec import Spec

# A control is held at its origin if it has one, and is otherwise averaged over the portfolio.
Role = Literal["rated", "averaged", "held"]

_UNDECLARED = tables.Variable()


@dataclass(frozen=True)
class _Names:
    derived: dict[str, Derived]
    slopes: set[str]
    numbers: set[str]  # the plain terms that are also the argument of log() or offset()


@lru_cache
def _names(formulas: tuple[str, ...]) -> _Names:
    terms: list[TermSpec] = []
    derived: dict[str, Derived] = {}
    for text in formulas:
        with contextlib.suppress(ValueError):  # `checks` reports it
            terms += formula.parse(text).terms
            derived |= formula.parse(text).derived
    plain = {name for term in terms if term.effect.is_fixed for name in term.variables}
    numbers = plain & {x.source for x in derived.values()}
    derived |= {
        departures_name(t): Derived(t.name, numeric=False) for t in terms if _is_intercept(t)
    }
    return _Names(derived, {t.variables[0] for t in terms if t.effect.is_random_slope}, numbers)


def derived_of(spec: "Spec", name: str) -> Derived | None:
    return _names(formulas_of(spec)).derived.get(name)


def source_of(spec: "Spec", name: str) -> str:
    """The name under which the user knows a variable: x, for log(x)."""
    return derived.source if (derived := derived_of(spec, name)) else name


def variable_of(spec: "Spec", name: str) -> tables.Variable:
    """As declared. As in R, a column that a formula takes as a number is one in plain terms too."""
    names, source = _names(formulas_of(spec)), source_of(spec, name)
    declared = spec.variables.get(source, _UNDECLARED)
    if derived := names.derived.get(name):
        column = declared.column or source
        if not derived.numeric:
            return declared.model_copy(update={"column": column, **tables.AS_LEVELS})
        kept = declared.model_dump(include={"origin", "values", "missing"}, exclude_unset=True)
        return tables.Variable(column=column, numeric=True, **kept)
    is_number = name in names.slopes or (name in names.numbers and not keeps_levels(spec, name))
    if is_number and not declared.has_levels:
        return declared.model_copy(update={"numeric": True})
    return declared


def keeps_levels(spec: "Spec", name: str) -> bool:
    """Whether it is declared as `name = {}`, which makes each of its values a level."""
    return spec.variables.get(name) == _UNDECLARED


def role_of(spec: "Spec", name: str) -> Role:
    if source_of(spec, name) not in spec.tariff.controls:
        return "rated"
    settings = variable_of(spec, name)
    return "held" if settings.numeric and settings.has_origin else "averaged"


def terms_of(spec: "Spec", name: str, key: str = "formula") -> list[TermSpec]:
    """The terms of one formula of one peril, interactions last, each spelled alike in its models.

    Raises ValueError with the cause.
    """
    means = {other: written(spec, other, "formula") for other in models_of(spec)}
    spelling: dict[frozenset[str], tuple[str, ...]] = {}
    for term in (term for terms in means.values() for term in terms):
        spelling.setdefault(frozenset(term.variables), term.variables)
    # Beside a curve or a slope of x, (1 | x) needs a variable of its own: the exact values.
    beside = {
        term.name
        for terms in means.values()
        for term in terms
        if _is_intercept(term) and any(_is_curve_of(spec, term.name, other) for other in terms)
    }

    def spelled(term: TermSpec) -> TermSpec:
        if _is_intercept(term) and term.name in beside:
            return replace(term, variables=(departures_name(term),))
        if not term.effect.symmetric:
            return term
        return replace(term, variables=spelling.get(frozenset(term.variables), term.variables))

    terms = [spelled(t) for t in (means[name] if key == "formula" else written(spec, name, key))]
    for first, second in combinations(terms, 2):
        if set(first.variables) == set(second.variables):
            raise ValueError(f'"{first.name}" enters in two ways. Keep one of them.')
    return terms


def all_terms(spec: "Spec") -> list[TermSpec]:
    return [
        term
        for peril in priced_perils(spec).values()
        for name in models_of(peril)
        for key in ("formula", "dispersion")
        for term in terms_of(peril, name, key)
    ]


def variables_of(spec: "Spec") -> dict[str, tables.Variable]:
    """The variables that the formulas use, in order of appearance."""
    names = dict.fromkeys(name for term in all_terms(spec) for name in term.variables)
    return {name: variable_of(spec, name) for name in names}


def is_log_of(spec: "Spec", name: str, column: str | None) -> bool:
    """Whether a variable is log(column), or that as an offset."""
    derived = derived_of(spec, name)
    if not (column and derived and derived.logged):
        return False
    return tables.column_key(variable_of(spec, name).column or "") == tables.column_key(column)


def departures_name(term: TermSpec) -> str:
    """Of the variable that (1 | x) gets beside a curve or a slope of x."""
    return f"(1 | {term.name})"


def _is_intercept(term: TermSpec) -> bool:
    """Whether it is (1 | x), of one variable."""
    return term.effect.is_random_intercept and len(term.variables) == 1


def _is_curve_of(spec: "Spec", name: str, term: TermSpec) -> bool:
    is_line = term.effect.is_fixed and variable_of(spec, name).numeric
    return term.variables == (name,) and (term.effect.ordered or is_line)


def written(spec: "Spec", name: str, key: str) -> list[TermSpec]:
    """The terms of one formula in the user's own names, with those that they imply."""
    model = models_of(spec)[name]
    if (text := getattr(model, key)) is None:
        return []
    terms = list(formula.parse(text, model.random_effects).terms)
    if KEY_RATIOS[name].weight_is_offset:  # so the model has that offset already
        exposure = spec.data.exposure
        terms = [t for t in terms if not (t.effect.is_offset and is_log_of(spec, t.name, exposure))]
    terms = _with_common_curves(_with_margins(spec, terms))
    return sorted(terms, key=lambda term: len(term.variables))


def _with_margins(spec: "Spec", terms: list[TermSpec]) -> list[TermSpec]:
    """Add the margins that an interaction spans anyway, so it reads against the base levels."""
    margins, needed = [], []
    for term in (term for term in terms if term.effect.is_fixed and len(term.variables) > 1):
        numeric = {name for name in term.variables if variable_of(spec, name).numeric}
        for size in range(1, len(term.variables)):
            for part in combinations(term.variables, size):
                needed.append((term, part))
                if numeric <= set(part):
                    margins.append(TermSpec(part))
    terms = formula.distinct(terms + margins)
    present = {frozenset(term.variables) for term in terms if term.effect.is_fixed}
    for term, part in needed:
        if frozenset(part) not in present:
            raise ValueError(
                f'"{term.name}" without "{":".join(part)}" would depend on where the number has '
                f'its zero. Write "{" * ".join(term.variables)}".'
            )
    return terms


def _with_common_curves(terms: list[TermSpec]) -> list[TermSpec]:
    """Curves by level, and surfaces, are departures. Add what they depart from."""
    completed = list(terms)
    for term in terms:
        if curve := term.effect.departs_from:
            for name in term.variables:
                if name in term.effect.along(term.variables):
                    completed.append(TermSpec((name,), curve))
                elif not any(other.variables == (name,) for other in completed):
                    completed.append(TermSpec((name,)))  # a factor that has no term of any kind
    return formula.distinct(completed)
