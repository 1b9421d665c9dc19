"""The checks that span a spec's tables: its perils, models, columns, controls and tariff.

`problems_of` runs them, and each gives a text for every problem that it finds.
"""

import re
from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING

from bayes_tariff.effects import EFFECTS
from bayes_tariff.notes import nearest, quoted
from bayes_tariff.spec import formula, limits, tables
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.formula_checks import (
    check_text,
    formula_problems,
    pin_problems,
    term_problems,
)
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM, TWO_PARTS
from bayes_tariff.spec.models import (
    TOTAL,
    families_for,
    family_of,
    has_premium,
    is_developed,
    layers_of,
    models_of,
    perils_of,
    priced_of,
    priced_perils,
    prices_cost,
    todays_table,
    uses_time,
)
from bayes_tariff.spec.tables import column_key
from bayes_tariff.spec.terms import role_of, source_of, terms_of, variable_of, variables_of

if TYPE_CHECKING:
    from bayes_tariff.spec.spec import Spec

_PERIL_NAME = re.compile(r"\w(?:[^\x00-\x1f]{0,58}\S)?")


def problems_of(spec: "Spec") -> list[str]:
    """Those of the first step that finds any, since each step relies on the ones before."""
    perils = perils_of(spec)

    def of_each_peril(check: Callable[[str, "Spec"], list[str]]) -> list[str]:
        """What all the perils share is said once, and the rest under the peril's name."""
        by_peril = {name: check(name, peril) for name, peril in perils.items()}
        shared = set.intersection(*map(set, by_peril.values())) if len(perils) > 1 else set()
        texts = (
            f"perils.{name}: {text}" if spec.perils and text not in shared else text
            for name, problems in by_peril.items()
            for text in problems
        )
        return list(dict.fromkeys(texts))

    def of_terms_and_data(name: str, peril: "Spec") -> list[str]:
        columns = f"perils.{name}" if spec.perils else "data"
        problems = term_problems(peril) + mixed_term_problems(peril)
        return problems + _data_problems(peril, columns) + _level_problems(peril, spec)

    return (
        peril_problems(spec)
        or of_each_peril(lambda _, peril: _model_problems(peril))
        or sum_problems(spec)
        or of_each_peril(lambda _, peril: formula_problems(peril, spec))
        or of_each_peril(lambda name, peril: _excess_problems(name, peril, spec))
        or of_each_peril(of_terms_and_data) + _tariff_problems(spec)
    )


def peril_problems(spec: "Spec") -> list[str]:
    """Each peril has a name that can be used, and each claim has one peril."""
    ledger, problems = spec.claims, []
    if not spec.perils:
        lone = (
            "claims.peril: the spec has no perils. Add a table [perils.NAME] for each, with levels."
        )
        return [lone] if ledger and ledger.peril else []
    if len(spec.perils) > limits.PERILS:
        return [f"perils: more than the limit of {limits.PERILS}. Join some."]
    problems += [
        f"data.{key}: with perils, each names its own claims and cost. Remove it."
        for key in ("claims", "cost", "large_claims")
        if getattr(spec.data, key)
    ]
    if ledger and not ledger.peril:
        problems.append("claims.peril: missing. Name the ledger's column that gives the peril.")
    for name, peril in spec.perils.items():
        if not _PERIL_NAME.fullmatch(name) or name.casefold() == TOTAL:
            problems.append(
                f'perils: "{name[:80]}" cannot be a name. Start it with a letter or a digit, keep '
                f'it to 60 characters, and leave "{TOTAL}" for their sum.'
            )
        if ledger and not peril.levels:
            problems.append(f"perils.{name}.levels: missing. List its values in the ledger.")
        if peril.levels and not ledger:
            problems.append(f"perils.{name}.levels: they are values in a ledger. Add [claims].")
    for (first, one), (second, other) in combinations(spec.perils.items(), 2):
        if first.casefold() == second.casefold():
            problems.append(f'perils: "{first}" and "{second}" differ only in case. Rename one.')
        if shared := sorted(_claims_of(one) & _claims_of(other)):
            problems.append(
                f"perils.{second}: {quoted(shared)} belongs to {first} too, so those claims would "
                "be charged twice. Give it to one peril."
            )
    return problems


def _claims_of(peril: tables.Peril) -> set[str]:
    columns = {tables.column_key(name) for name in (peril.claims, peril.cost) if name}
    return columns | set(peril.levels or ())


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
                check_text(spec, name, key, formula.parse(text, model.random_effects))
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


def sum_problems(spec: "Spec") -> list[str]:
    """Once each peril has its models."""
    priced = {name: priced_of(peril) for name, peril in perils_of(spec).items()}
    kinds = set(priced.values())
    if not spec.perils or (len(kinds) == 1 and KEY_RATIOS[min(kinds)].weight == "exposure"):
        return []
    listing = ", ".join(f"{name} has {ratio}" for name, ratio in priced.items())
    return [
        f"perils: their premiums must add up, but {listing}. Give each [frequency] and [severity], "
        "or [pure_premium]; or give all of them [frequency] alone."
    ]


def _excess_problems(name: str, spec: "Spec", whole: "Spec") -> list[str]:
    if not spec.large_losses or (text := spec.large_losses.formula) is None:
        return []
    if priced_of(spec) != PURE_PREMIUM:
        return [
            "large_losses.formula: the excess is priced for a unit of exposure, so the spec needs "
            "[frequency] and [severity], or [pure_premium]. Fit those, or remove the formula."
        ]
    try:
        if formula.parse(text).left:
            raise ValueError("it rates the chance of passing the cap. Leave the left side out.")
    except ValueError as error:
        return [f"large_losses.formula: {error}"]
    *_, (title, excess) = layers_of(name, spec).items()
    if title.casefold() in map(str.casefold, whole.perils):
        return [f'large_losses.formula: its table is called "{title}". Rename that peril.']
    if whole.tariff.max_change is not None and not todays_table(spec):
        return [
            "tariff.max_change: today's premium does not show what is for the excess, which "
            "large_losses.formula gives a table of its own. Name a fit with the same tables under "
            "[current], or remove one of the two."
        ]
    in_formula = {x for term in formula.parse(text).terms for x in term.variables}
    of_size = (
        (x for term in terms_of(spec, "severity") for x in term.variables) if spec.severity else ()
    )
    if trends := [x for x in of_size if role_of(whole, x) == "held" and x not in in_formula]:
        return [
            f'large_losses.formula: claim sizes have a trend in "{trends[0]}", which the excess '
            "would lack. Add it to this formula."
        ]
    problems = formula_problems(excess, whole) or term_problems(excess) + mixed_term_problems(
        excess
    )
    return [f"large_losses.formula, as the severity of the excess: {x}" for x in problems]


def mixed_term_problems(spec: "Spec") -> list[str]:
    """A peril's mean over the controls must be a product of rates: see `tariff.controls`."""
    terms = [term for name in models_of(spec) for term in terms_of(spec, name)]
    mixed: dict[str, str] = {}  # each rated variable that meets an averaged control, and where
    for term in terms:
        roles = {name: role_of(spec, name) for name in term.variables}
        if "held" in roles.values() or "averaged" not in roles.values():
            continue
        if not family_of(spec, next(iter(models_of(spec)))).link.multiplies:
            return [
                f'tariff.controls: odds cannot be averaged over "{term.name}". Give it an origin, '
                "or take it out of the controls."
            ]
        mixed |= {name: term.name for name, role in roles.items() if role == "rated"}
    factors = {t.name for t in terms if len(t.variables) == 1}
    if len(mixed) > 1 or any(variable_of(spec, name).numeric for name in mixed):
        return [
            f"tariff.controls: averaged over its controls, {quoted(dict.fromkeys(mixed.values()))} "
            "is no product of rates. Let the controls interact with one rated factor at most, and "
            "with no slope."
        ]
    return [
        f'tariff.controls: the mean of "{term}" goes into the rates of "{name}", which has no term '
        "of its own. Add one."
        for name, term in mixed.items()
        if name not in factors
    ]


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
        if model.priors.centre == "current" and not todays_table(spec):
            problems.append(f'{name}.priors.centre: "current" needs a file under [current].')
    if spec.claims and not data.policy:
        problems.append(
            "data.policy: [claims] needs it. Name the column that holds the policy key."
        )
    if spec.claims and (data.claims or data.cost):
        problems.append(
            "claims: the claims file gives counts and cost. Remove data.claims and data.cost."
        )
    if spec.claims and spec.claims.limit and data.limit:
        problems.append("claims.limit: data.limit gives the limits already. Keep one.")
    if todays_table(spec) and KEY_RATIOS[priced_of(spec)].weight == "premium":
        problems.append("current: a loss ratio is against today's premium already. Remove it.")
    if spec.large_losses and KEY_RATIOS[priced_of(spec)].amount != "cost":
        problems.append("large_losses: there is no model of cost to cap. Remove the table.")
    return problems


def _level_problems(spec: "Spec", whole: "Spec") -> list[str]:
    """With one peril's dates, development, inflation and rate changes."""
    data, ledger, problems = spec.data, spec.claims, []
    uses_dates = uses_time(whole) or bool(ledger and ledger.date)
    if data.exposure and data.start and not uses_dates:
        problems.append(
            'data: "exposure" and "start" cannot go together, unless the dates serve claims.date '
            "or the rate level. Keep one."
        )
    if data.as_of and not (data.start or uses_dates):
        problems.append('data: "as_of" ends the cover that runs on. Give "start" and "end" too.')
    if is_developed(spec) and not data.as_of:
        problems.append("data.as_of: development needs it. Give the day of the valuation.")
    has_delays = bool(ledger and ledger.has_delays)
    if spec.development and not (spec.development.factors or has_delays):
        problems.append(
            "development.factors: missing. Name the file, or give reported or booked under "
            "[claims], so that the ledger shows the pattern."
        )
    if spec.inflation and not (data.cost or (ledger and ledger.cost)):
        problems.append("inflation: there is no cost to index. Remove the table.")
    is_shared = spec.current is whole.current
    is_charged = prices_cost(spec) and (has_premium(spec) or (is_shared and has_premium(whole)))
    if spec.current and spec.current.rate_changes and not is_charged:
        problems.append(
            "current.rate_changes: they need a model of cost, and the premiums that were charged. "
            "Name those in premium or annual_premium, of the same peril or under [data]."
        )
    return problems


def _tariff_problems(spec: "Spec") -> list[str]:
    perils = priced_perils(spec).values()
    terms = [
        term for peril in perils for name in models_of(peril) for term in terms_of(peril, name)
    ]
    problems = pin_problems(spec, "tariff.fixed", spec.tariff.fixed, terms)
    problems += control_problems(spec) + _range_problems(spec, terms)
    if (ratio := KEY_RATIOS[priced_of(spec)]).weight != "exposure":
        problems += [
            f"tariff.{key}: it is for one unit of exposure, but the rates are {ratio.unit}. "
            "Remove it."
            for key in ("min_premium", "fee")
            if getattr(spec.tariff, key)
        ]
    has_current = (todays_table(x) or has_premium(x) for x in perils)
    if spec.tariff.max_change is not None and not any(has_current):
        problems.append(
            "tariff.max_change: there is no current tariff to change from. Name a table or a "
            "saved fit under [current], or the column of today's premium."
        )
    is_premium = ratio.amount == "cost" and ratio.weight != "claims"
    has_today = has_premium(spec) or all(
        todays_table(x) or has_premium(x) for x in perils_of(spec).values()
    )
    for key in spec.tariff.on_todays_premium:
        if not is_premium:
            problems.append(
                f"tariff.{key}: the rates are {ratio.unit}, and no premiums. Fit [frequency] and "
                "[severity], or [pure_premium]; or remove it."
            )
        elif not has_today:
            problems.append(
                f"tariff.{key}: today's premium is not known. Name its column under [data], or a "
                "saved fit or a table with its base rate under [current]."
            )
    if len(spec.tariff.overrides) > limits.OVERRIDES:
        problems.append(
            f"tariff.overrides: more than the limit of {limits.OVERRIDES:,}. Join some."
        )
    return problems + [
        f'tariff.own_groups: "{name}" is not under groups. Add it there, or take it out.'
        for name in spec.tariff.own_groups
        if name not in spec.tariff.groups
    ]


def control_problems(spec: "Spec") -> list[str]:
    """A tariff must remain when the controls are taken out."""
    columns = {
        source_of(spec, name): column_key(settings.column or name)
        for name, settings in variables_of(spec).items()
    }
    problems, controls = [], spec.tariff.controls
    for control in controls:
        if control not in columns:
            problems.append(
                f'tariff.controls: no formula has "{control}". Add it to one, or take it out. '
                f"{nearest(control, columns)}"
            )
        elif rated := [x for x in columns if columns[x] == columns[control] and x not in controls]:
            problems.append(
                f'tariff.controls: {quoted(rated)} would rate on the column of "{control}". List '
                "it among the controls too."
            )
    return problems


def _range_problems(spec: "Spec", terms: list[TermSpec]) -> list[str]:
    with_numbers = {spec.data.exposure} if spec.data.exposure else set()
    for term in terms:
        for name in term.variables:
            settings = variable_of(spec, name)
            is_number = settings.numeric or settings.bands or term.effect.ordered
            if is_number and not (settings.order or settings.values):
                with_numbers.add(source_of(spec, name))
    problems = []
    for name, (lowest, highest) in spec.tariff.ranges.items():
        if name not in with_numbers:
            hint = nearest(name, sorted(with_numbers)) or "Remove it."
            problems.append(f"tariff.ranges.{name}: the tariff reads no such number. {hint}")
        elif lowest > highest:
            problems.append(f"tariff.ranges.{name}: give the lowest value first.")
        elif name == spec.data.exposure and lowest != 0:
            problems.append(f"tariff.ranges.{name}: the range of the exposure starts at 0.")
    return problems
