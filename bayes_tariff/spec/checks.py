"""The rules that span a spec's tables."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from bayes_tariff.effects import EFFECTS
from bayes_tariff.notes import nearest, quoted
from bayes_tariff.spec import formula, tables
from bayes_tariff.spec.control_checks import control_problems, mixed_term_problems
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.key_ratios import KEY_RATIOS, TWO_PARTS
from bayes_tariff.spec.models import (
    families_for,
    family_of,
    models_of,
    perils_of,
    priced_of,
)
from bayes_tariff.spec.peril_checks import peril_problems, sum_problems
from bayes_tariff.spec.terms import derived_of, is_log_of, terms_of, variable_of

if TYPE_CHECKING:
    from bayes_tariff.spec.spec import Spec


def problems_of(spec: "Spec") -> list[str]:
    """Those of the first step that finds any, since each step relies on the ones before."""
    perils = perils_of(spec)

    def each(check: Callable[[str, "Spec"], list[str]]) -> list[str]:
        """What all the perils share is said once, and the rest under the peril's name."""
        found = {name: check(name, peril) for name, peril in perils.items()}
        shared = set.intersection(*map(set, found.values())) if len(perils) > 1 else set()
        texts = (
            f"perils.{name}: {text}" if name and text not in shared else text
            for name, own in found.items()
            for text in own
        )
        return list(dict.fromkeys(texts))

    def of_terms_and_data(name: str, peril: "Spec") -> list[str]:
        columns = f"perils.{name}" if name else "data"
        return _term_problems(peril) + mixed_term_problems(peril) + _data_problems(peril, columns)

    return (
        peril_problems(spec)
        or each(lambda _, peril: _model_problems(peril))
        or sum_problems(spec)
        or each(lambda _, peril: _formula_problems(peril, spec))
        or each(of_terms_and_data) + _tariff_problems(spec)
    )


def _model_problems(spec: "Spec") -> list[str]:
    models = models_of(spec)
    if not models:
        return ['The spec has no model. Add a table such as [frequency], with formula = "zone".']
    if len(models) > 1 and tuple(models) != TWO_PARTS:
        tables_named = " and ".join(f"[{name}]" for name in models)
        return [
            f"{tables_named} cannot share a spec; only [frequency] and [severity] can. Split it."
        ]
    return [problem for name in models for problem in _setting_problems(spec, name)]


def _setting_problems(spec: "Spec", name: str) -> list[str]:
    model, problems = models_of(spec)[name], []
    random = [effect.name for effect in EFFECTS.values() if effect.is_random_intercept]
    for key, choices in (("family", families_for(name)), ("random_effects", random)):
        if (value := getattr(model, key)) not in (None, *choices):
            problems.append(f'{name}.{key}: "{value}" is not one of {quoted(choices)}.')
    if problems:
        return problems
    for key in ("formula", "dispersion"):
        try:
            if (text := getattr(model, key)) is not None:
                _check_text(spec, name, key, formula.parse(text, model.random_effects))
        except ValueError as error:
            problems.append(f"{name}.{key}: {error}")
    family = family_of(spec, name)
    applies = {
        "dispersion": family.learns_dispersion,
        "power": family.shape is not None and family.shape.setting == "power",
        "threshold": KEY_RATIOS[name].amount == "large",
    }
    problems += [
        f'{name}.{key}: the family "{family.name}" has no such setting. Remove it.'
        for key, allowed in applies.items()
        if getattr(model, key) is not None and not allowed
    ]
    return problems


def _check_text(spec: "Spec", name: str, key: str, parsed: formula.Formula) -> None:
    ratio = KEY_RATIOS[name]
    if key == "dispersion" and (parsed.left or any(not t.effect.is_fixed for t in parsed.terms)):
        raise ValueError("it takes plain terms only. Remove the others, and any left side.")
    own = _column_of(spec, ratio.amount) or ratio.amount
    if parsed.left and tables.column_key(parsed.left) != tables.column_key(own):
        raise ValueError(
            f'the left side is "{parsed.left}", but this is a model of "{own}". Write that, or '
            "leave the left side out."
        )
    weight = _column_of(spec, ratio.weight)
    logs = {x: own for x, own in parsed.derived.items() if is_log_of(spec, x, weight)}
    has_offset = any(own.is_offset for own in logs.values())
    if has_offset and name != "frequency":
        raise ValueError(
            f'"{weight}" is this model\'s weight, so as an offset it would count twice. Remove the '
            "offset. In R this model is the ratio, with that column as its weights."
        )
    if logs and not has_offset and name == "frequency" and key == "formula":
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


def _formula_problems(spec: "Spec", whole: "Spec") -> list[str]:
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


def _term_problems(spec: "Spec") -> list[str]:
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
        problems += _pin_problems(spec, f"{name}.fixed", model.fixed, list(terms.values()))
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
            problems.append(
                f'variables.{name}: {cause} one slope, but the term "{term.name}" needs levels. '
                "Remove one, or declare the column again under another name."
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


def _tariff_problems(spec: "Spec") -> list[str]:
    perils = perils_of(spec).values()
    terms = [term for own in perils for name in models_of(own) for term in terms_of(own, name)]
    problems = _pin_problems(spec, "tariff.fixed", spec.tariff.fixed, terms)
    problems += control_problems(spec)
    if (ratio := KEY_RATIOS[priced_of(spec)]).weight != "exposure":
        problems += [
            f"tariff.{key}: it is for one unit of exposure, but the rates are {ratio.unit}. "
            "Remove it."
            for key in ("min_premium", "fee")
            if getattr(spec.tariff, key)
        ]
    has_current = (x.current or x.data.premium or x.data.annual_premium for x in perils)
    if spec.tariff.max_change is not None and not any(has_current):
        problems.append(
            "tariff.max_change: there is no current tariff to change from. Name a table or a "
            "saved fit under [current], or the column of today's premium."
        )
    return problems


def _pin_problems(spec: "Spec", key: str, pins: tables.Pins, terms: list[TermSpec]) -> list[str]:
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


def _data_problems(spec: "Spec", columns: str) -> list[str]:
    """`columns` is the table that names the columns of claims, cost and premium."""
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
            for table in ["claims" if spec.claims and measure == "cost" else columns]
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
