"""The checks on a model's formulas: their text, their names, and each term's variables."""

from typing import TYPE_CHECKING

from bayes_tariff.notes import nearest
from bayes_tariff.spec import formula, tables
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import (
    models_of,
)
from bayes_tariff.spec.terms import derived_of, is_log_of, terms_of, variable_of

if TYPE_CHECKING:
    from bayes_tariff.spec.spec import Spec


def check_text(spec: "Spec", name: str, key: str, parsed: formula.Formula) -> None:
    ratio = KEY_RATIOS[name]
    if key == "dispersion" and (parsed.left or any(not t.effect.is_fixed for t in parsed.terms)):
        raise ValueError("it takes plain terms only. Remove the others, and any left side.")
    response = _column_of(spec, ratio.amount) or ratio.amount
    if parsed.left and tables.column_key(parsed.left) != tables.column_key(response):
        raise ValueError(
            f'the left side is "{parsed.left}", but this is a model of "{response}". Write that, '
            "or leave the left side out."
        )
    weight = _column_of(spec, ratio.weight)
    logs = {x: derived for x, derived in parsed.derived.items() if is_log_of(spec, x, weight)}
    has_offset = any(derived.is_offset for derived in logs.values())
    if has_offset and not ratio.weight_is_offset:
        raise ValueError(
            f'"{weight}" is this model\'s weight, so as an offset it would count twice. Remove the '
            "offset. In R this model is the ratio, with that column as its weights."
        )
    if logs and not has_offset and ratio.weight_is_offset and key == "formula":
        raise ValueError(
            f"the model has offset(log({weight})) already, so a slope in that log would be 1 less "
            "than R's. To fit it all the same, write that offset into the formula."
        )


def _column_of(spec: "Spec", measure: str) -> str | None:
    data, ledger = spec.data, spec.claims
    counts = tables.listed(ledger.count) if ledger else ()
    return {
        "exposure": data.exposure,
        "claims": data.claims or (counts[0] if len(counts) == 1 else None),
        "cost": data.cost or (ledger.cost if ledger else None),
        "premium": data.premium or data.annual_premium,
        "large": data.large_claims,
    }[measure]


def formula_problems(spec: "Spec", whole: "Spec") -> list[str]:
    """Each model alone. A name must mean there what it does in the whole spec."""
    problems = []
    for name, model in models_of(spec).items():
        alone = spec.model_copy(update=dict.fromkeys(KEY_RATIOS) | {name: model})
        for key in (key for key in ("formula", "dispersion") if getattr(model, key)):
            try:
                _check_names(terms_of(alone, name, key), getattr(model, key), alone, whole)
            except ValueError as error:
                problems.append(f"{name}.{key}: {error}")
                break
    return problems


def _check_names(terms: list[TermSpec], text: str, alone: "Spec", whole: "Spec") -> None:
    for name in sorted(formula.parse(text).columns):
        if derived_of(whole, name):
            raise ValueError(
                f'"{name}" is both a column and a function of another. Give the column another '
                "name under [variables]."
            )
    for name in (name for term in terms for name in term.variables):
        if variable_of(alone, name).numeric != variable_of(whole, name).numeric:
            raise ValueError(
                f'"{name}" has levels here, but another formula takes it as a number. Under '
                f"[variables], write {name} = {{ numeric = true }}, or declare the column again "
                "under another name."
            )


def term_problems(spec: "Spec") -> list[str]:
    problems: list[str] = []
    ways: dict[frozenset[str], object] = {}
    for name, model in models_of(spec).items():
        terms = {term.name: term for term in terms_of(spec, name)}
        problems += [text for term in terms.values() for text in _variable_problems(spec, term)]
        problems += [
            f'{name}.formula: "{key}" enters the two models in different ways, such as random in '
            "one and fixed in the other. Make them alike."
            for key, term in terms.items()
            if len(term.variables) > 1
            and ways.setdefault(frozenset(term.variables), _way(term)) != _way(term)
        ]
        pooled = [key for key, term in terms.items() if term.effect.pooled]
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
        problems += pin_problems(spec, f"{name}.fixed", model.fixed, list(terms.values()))
    return problems


def _way(term: TermSpec) -> object:
    """What two models' interactions must share, for their rates to multiply level by level."""
    if not term.effect.symmetric:
        return term
    return "random" if term.effect.is_random_intercept else term.effect


def _variable_problems(spec: "Spec", term: TermSpec) -> list[str]:
    problems, effect = [], term.effect
    for place, name in enumerate(term.variables):
        variable, is_slope = variable_of(spec, name), effect.is_random_slope and place == 0
        if is_slope and not variable.numeric:
            problems.append(
                f"variables.{name}: it has levels, but a random slope needs a number. Declare the "
                "column again under another name."
            )
        if variable.numeric and not is_slope and not (effect.is_fixed or effect.is_offset):
            cause = "numeric = true gives" if name in spec.variables else "a formula takes it for"
            written = effect.spelled(list(term.variables))
            problems.append(
                f'variables.{name}: {cause} one slope, but the term "{written}" needs levels. '
                "A curve or a random effect needs no numeric = true. To have a slope as well, "
                "declare the column again under another name."
            )
        if effect.regional and not (variable.coordinates or variable.neighbours):
            problems.append(
                f'variables.{name}: {effect.spelled([name])} needs "coordinates" or "neighbours".'
            )
        if (derived := derived_of(spec, name)) and derived.logged:
            origin = [variable.origin] if variable.has_origin else []
            if min([*origin, *(variable.values or {}).values()], default=1) <= 0:
                problems.append(
                    f"variables.{derived.source}: {name} needs an origin and values above 0."
                )
    return problems


def pin_problems(spec: "Spec", key: str, pins: tables.Pins, terms: list[TermSpec]) -> list[str]:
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
