"""A model's formula as a list of terms, and the spec that has another list in its place."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bayes_tariff.spec import formula, tables
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import TOTAL, models_of, perils_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import derived_of, terms_of, written


class Model(NamedTuple):
    peril: str
    name: str  # of the key ratio

    @property
    def title(self) -> str:
        peril = "all perils" if self.peril == TOTAL else self.peril
        return ", ".join(filter(None, (peril, self.name.replace("_", " "))))

    def settings(self, spec: Spec) -> tables.Model:
        return models_of(perils_of(spec)[self.peril])[self.name]


def models_in(spec: Spec) -> list[Model]:
    return [
        Model(peril, name) for peril, alone in perils_of(spec).items() for name in models_of(alone)
    ]


def terms_in(spec: Spec, model: Model) -> list[TermSpec]:
    """With the terms that others imply, and an offset of the exposure if the user wrote one."""
    settings = model.settings(spec)
    given = formula.parse(settings.formula, settings.random_effects).terms
    offsets = [term for term in given if term.effect.is_offset]
    return formula.distinct(written(perils_of(spec)[model.peril], model.name, "formula") + offsets)


def fitted_name(spec: Spec, model: Model, term: TermSpec) -> str:
    """What a fit calls one of those terms, as it may spell it otherwise."""
    alone = perils_of(spec)[model.peril]
    pairs = zip(written(alone, model.name, "formula"), terms_of(alone, model.name), strict=True)
    return next((fitted.name for given, fitted in pairs if given == term), term.name)


def spelled(spec: Spec, *terms: TermSpec) -> str:
    """As a formula has them."""
    return " + ".join(_spelled_term(spec, term) for term in terms)


def _spelled_term(spec: Spec, term: TermSpec) -> str:
    return term.effect.spelled([_spelled_variable(spec, name) for name in term.variables])


def _spelled_variable(spec: Spec, name: str) -> str:
    if not (derived := derived_of(spec, name)):
        return formula.quoted_name(name)
    source = formula.quoted_name(derived.source)
    number = f"log({source})" if derived.logged else source
    return f"offset({number})" if derived.is_offset else number


def with_terms(
    spec: Spec, model: Model, terms: Sequence[TermSpec], bands: Mapping[str, tables.Variable]
) -> Spec:
    """Of the `bands`, it declares those that are in use. Raises `InputError` if it is not valid."""
    edited = as_tables(spec)
    of_peril = edited["perils"][model.peril] if model.peril else edited
    of_peril[model.name]["formula"] = spelled(spec, *terms) or "1"
    others = [x for other in models_in(spec) if other != model for x in terms_in(spec, other)]
    used = {name for term in (*terms, *others) for name in term.variables}
    declared = {name: x for name, x in edited.get("variables", {}).items() if name not in bands}
    edited["variables"] = declared | {name: _given(bands[name]) for name in bands if name in used}
    return Spec(**edited)


def as_tables(spec: Spec) -> dict[str, Any]:
    """What the spec says, with each peril's models under that peril, so that they can differ."""
    given = _given(spec)
    for model in models_in(spec) if spec.perils else ():
        given["perils"][model.peril][model.name] = _given(model.settings(spec))
    return {name: x for name, x in given.items() if not (spec.perils and name in KEY_RATIOS)}


def _given(table: tables.Table) -> dict[str, Any]:
    return table.model_dump(exclude_unset=True, exclude_none=True)
