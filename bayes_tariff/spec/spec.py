"""The spec as a whole: the rules that span its tables, and the terms of each model."""

from itertools import combinations
from typing import Any

from pydantic import Field, ValidationError

from bayes_tariff.effects import EFFECTS
from bayes_tariff.families import FAMILIES, Family
from bayes_tariff.notes import InputError, nearest, quoted
from bayes_tariff.spec import formula, tables
from bayes_tariff.spec.formula import FIXED, TermSpec
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM, TWO_PARTS
from bayes_tariff.spec.messages import explain


class Spec(tables.Table):
    """What to fit. Each argument is a table of the TOML file, as a dict.

    >>> import bayes_tariff as bt
    >>> spec = bt.Spec(
    ...     data={"exposure": "exposure", "claims": "claims"},
    ...     variables={"age": {"bands": [25, 65]}},
    ...     frequency={"formula": "age + (1 | region)"},
    ... )
    >>> spec.frequency.formula
    'age + (1 | region)'
    """

    data: tables.Data = tables.Data()
    claims: tables.Claims | None = None
    variables: dict[str, tables.Variable] = Field(default_factory=dict)
    frequency: tables.Model | None = None
    severity: tables.Model | None = None
    pure_premium: tables.Model | None = None
    loss_ratio: tables.Model | None = None
    large_claims: tables.Model | None = None
    large_losses: tables.LargeLosses | None = None
    current: tables.Source | None = None
    tariff: tables.Tariff = tables.Tariff()
    sampling: tables.Sampling = tables.Sampling()

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise InputError(*explain(error, type(self))) from None
        if problems := _problems(self):
            raise InputError(*problems)


def models_of(spec: Spec) -> dict[str, tables.Model]:
    return {name: model for name in KEY_RATIOS if (model := getattr(spec, name)) is not None}


def priced_of(spec: Spec) -> str:
    """The key ratio that the tariff prices."""
    names = tuple(models_of(spec))
    return PURE_PREMIUM if names == TWO_PARTS else names[0]


def family_of(spec: Spec, name: str) -> Family:
    return FAMILIES[models_of(spec)[name].family or families_for(name)[0]]


def variable_of(spec: Spec, name: str) -> tables.Variable:
    return spec.variables.get(name, _UNDECLARED)


def terms_of(spec: Spec, name: str, key: str = "formula") -> list[TermSpec]:
    """The terms of one formula, interactions last, each spelled alike in all models."""
    spelling: dict[frozenset[str], tuple[str, ...]] = {}
    for model in models_of(spec).values():
        for term in _parsed(spec, model, "formula"):
            spelling.setdefault(frozenset(term.variables), term.variables)
    model = models_of(spec)[name]
    terms = _parsed(spec, model, key)
    return [TermSpec(spelling.get(frozenset(t.variables), t.variables), t.effect) for t in terms]


def all_terms(spec: Spec) -> list[TermSpec]:
    keys = ("formula", "dispersion")
    return [term for name in models_of(spec) for key in keys for term in terms_of(spec, name, key)]


def variables_of(spec: Spec) -> dict[str, tables.Variable]:
    """The variables that the formulas use, in order of appearance."""
    return {name: variable_of(spec, name) for term in all_terms(spec) for name in term.variables}


_UNDECLARED = tables.Variable()


def families_for(name: str) -> list[str]:
    return [family.name for family in FAMILIES.values() if name in family.key_ratios]


def _parsed(spec: Spec, model: tables.Model, key: str) -> list[TermSpec]:
    text = getattr(model, key)
    return [] if text is None else _complete(spec, [*formula.parse(text, model.random_effects)])


def _complete(spec: Spec, terms: list[TermSpec]) -> list[TermSpec]:
    """Add the margins that an interaction spans anyway, so it reads against the base levels."""
    margins, needed = [], []
    for term in (term for term in terms if term.effect == FIXED):
        numeric = {name for name in term.variables if variable_of(spec, name).numeric}
        for size in range(1, len(term.variables)):
            for part in combinations(term.variables, size):
                needed.append((term, part))
                if numeric <= set(part):
                    margins.append(TermSpec(part))
    terms = formula.distinct(terms + margins)
    present = {frozenset(term.variables) for term in terms if term.effect == FIXED}
    for term, part in needed:
        if frozenset(part) not in present:
            raise ValueError(
                f'"{term.name}" without "{":".join(part)}" would depend on where the number has '
                f'its zero. Write "{" * ".join(term.variables)}".'
            )
    return sorted(terms, key=lambda term: max(len(term.variables), 1))


def _problems(spec: Spec) -> list[str]:
    models = models_of(spec)
    if not models:
        return ['The spec has no model. Add a table such as [frequency], with formula = "zone".']
    if len(models) > 1 and tuple(models) != TWO_PARTS:
        tables_named = " and ".join(f"[{name}]" for name in models)
        return [
            f"{tables_named} cannot share a spec; only [frequency] and [severity] can. Split it."
        ]
    problems = [problem for name in models for problem in _model_problems(spec, name)]
    return problems or [*_term_problems(spec), *_data_problems(spec)]


def _model_problems(spec: Spec, name: str) -> list[str]:
    model, problems = models_of(spec)[name], []
    laws = [effect.name for effect in EFFECTS.values() if effect.pooled and not effect.in_formula]
    for key, choices in (("family", families_for(name)), ("random_effects", laws)):
        if (value := getattr(model, key)) not in (None, *choices):
            problems.append(f'{name}.{key}: "{value}" is not one of {quoted(choices)}.')
    if problems:
        return problems
    for key in ("formula", "dispersion"):
        try:
            terms = _parsed(spec, model, key)
            if key == "dispersion" and any(term.effect != FIXED for term in terms):
                raise ValueError("it takes plain terms only. Remove the others.")
        except ValueError as error:
            problems.append(f"{name}.{key}: {error}")
    family = family_of(spec, name)
    applies = {
        "dispersion": family.has_dispersion and family.has_density,
        "power": family.shape is not None and family.shape.name == "power",
        "threshold": KEY_RATIOS[name].amount == "large",
    }
    problems += [
        f'{name}.{key}: the family "{family.name}" has no such setting. Remove it.'
        for key, allowed in applies.items()
        if getattr(model, key) is not None and not allowed
    ]
    return problems


def _term_problems(spec: Spec) -> list[str]:
    problems = []
    for term in dict.fromkeys(all_terms(spec)):
        effect = EFFECTS[term.effect]
        for name in term.variables:
            variable = variable_of(spec, name)
            if variable.numeric and term.effect != FIXED:
                problems.append(
                    f"variables.{name}: numeric = true gives one slope, but a {term.effect} effect "
                    "needs levels. Remove it, or declare the column again under another name."
                )
            if effect.regional and not (variable.coordinates or variable.neighbours):
                problems.append(
                    f'variables.{name}: {term.effect}({name}) needs "coordinates" or "neighbours".'
                )
    kinds: dict[str, bool] = {}
    for name, model in models_of(spec).items():
        terms = {term.name: term for term in terms_of(spec, name)}
        pooled = [key for key, term in terms.items() if EFFECTS[term.effect].pooled]
        problems += [
            f'{name}.formula: "{key}" is random in one model and fixed in the other. Make them '
            "alike."
            for key, term in terms.items()
            if len(term.variables) > 1 and kinds.setdefault(key, key in pooled) != (key in pooled)
        ]
        problems += [
            f"{name}.group_variance.{key}: no such random effect. {nearest(key, pooled)}"
            for key in model.group_variance
            if key not in pooled
        ]
        problems += [
            f"{name}.fixed.{key}: it is also under tariff.fixed. Fix a factor in one place."
            for key in model.fixed
            if key in spec.tariff.fixed
        ]
        problems += _pin_problems(spec, f"{name}.fixed", model.fixed, list(terms.values()))
    mean_terms = [term for name in models_of(spec) for term in terms_of(spec, name)]
    return problems + _pin_problems(spec, "tariff.fixed", spec.tariff.fixed, mean_terms)


def _pin_problems(spec: Spec, key: str, pins: tables.Pins, terms: list[TermSpec]) -> list[str]:
    problems = []
    for name, pin in pins.items():
        holding = [term for term in terms if name in term.variables]
        if not holding:
            names = [name for term in terms for name in term.variables]
            problems.append(f"{key}.{name}: it is not in the formula. {nearest(name, names)}")
        elif any(term != TermSpec((name,)) for term in holding):
            problems.append(
                f"{key}.{name}: only a plain term that is in no interaction can be fixed."
            )
        elif variable_of(spec, name).numeric == isinstance(pin, dict):
            problems.append(
                f'{key}.{name}: give a factor its levels, as in {{ "7" = 1.1 }}, and a numeric '
                "term one relativity per unit."
            )
    return problems


def _data_problems(spec: Spec) -> list[str]:
    data, problems = spec.data, []
    has_cost = bool(data.cost or (spec.claims and spec.claims.cost))
    has = {
        "exposure": True,
        "claims": bool(data.claims or spec.claims) or has_cost,
        "cost": has_cost,
        "premium": bool(data.premium or data.annual_premium),
        "large": True,
    }
    for name, model in models_of(spec).items():
        ratio = KEY_RATIOS[name]
        problems += [
            f"{table}.{measure}: [{name}] needs it. Name its column under [{table}]."
            for measure in (ratio.amount, ratio.weight)
            if not has[measure]
            for table in ["claims" if spec.claims and measure == "cost" else "data"]
        ]
        if ratio.amount == "large" and not (data.large_claims or (model.threshold and has_cost)):
            problems.append(
                f"{name}.threshold: give it with data.cost, or count them in data.large_claims."
            )
        if model.priors.centre == "current" and not spec.current:
            problems.append(f'{name}.priors.centre: "current" needs a file under [current].')
    if spec.claims and not data.policy:
        problems.append(
            "data.policy: [claims] needs it. Name the column that holds the policy key."
        )
    if data.exposure and data.start and not (spec.claims and spec.claims.date):
        problems.append(
            'data: "exposure" and "start" cannot go together, unless the dates serve claims.date. '
            "Keep one."
        )
    if spec.claims and (data.claims or data.cost):
        problems.append(
            "claims: the claims file gives counts and cost. Remove data.claims and data.cost."
        )
    if spec.claims and spec.claims.limit and data.limit:
        problems.append("claims.limit: data.limit gives the limits already. Keep one.")
    if spec.current and KEY_RATIOS[priced_of(spec)].weight == "premium":
        problems.append("current: a loss ratio is against today's premium already. Remove it.")
    if spec.current and not spec.current.file:
        problems.append("current.file: missing. Name the file.")
    if spec.large_losses and KEY_RATIOS[priced_of(spec)].amount != "cost":
        problems.append("large_losses: there is no model of cost to cap. Remove the table.")
    return problems
