"""What can be said of the rules of [tariff] before there is a posterior."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from bayes_tariff.fitting.limit_loading import term_of
from bayes_tariff.fitting.preparation import Prepared
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.terms import Term, merged_terms
from bayes_tariff.notes import InputError, Note, gathering, nearest
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.plan import FileFacts
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.portfolio.variables import LIMIT_LOADING, Variable
from bayes_tariff.rating.filing.current import Current
from bayes_tariff.rating.filing.override_levels import by_term, levels_of, place_overrides, rates_of
from bayes_tariff.rating.selection.bounds import Bounds, RatedTerm, bounds_of, conflict
from bayes_tariff.rating.selection.groups import Layout
from bayes_tariff.rating.selection.rule_by_rule import Rated, check_groups, layouts_of
from bayes_tariff.spec.models import priced_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Tariff


def check_rules(
    spec: Spec,
    perils: Mapping[str, Prepared],
    current: Mapping[str, Current | None],
    facts: FileFacts,
) -> None:
    """With what is known of the indicated rates by then: those that are held, and their order."""
    settings, terms = spec.tariff, {name: _terms(peril) for name, peril in perils.items()}
    check_group_names(settings, (term for peril in perils.values() for term in peril.terms))
    placed = by_term(place_overrides(settings.overrides, terms, facts))
    if not (settings.shapes_rates or placed):
        return
    rated, rows, errors = {}, {}, list[Note]()
    for name, peril in perils.items():
        rated[name] = _before_sampling(peril, current[name])
        of_peril = rows_of(peril.portfolio.earned(), priced_of(spec))
        rows[name] = take(peril.portfolio.columns, of_peril.record), of_peril.w
    for (name, factor), of_term in placed.items():
        with gathering(errors, name):
            overrides = rates_of(of_term, np.full(len(levels_of(of_term[0].term)), np.nan), 0.0)
            if x := rated[name].get(factor):
                rates, numbers = (y[: x.term.size] for y in overrides)
                is_open = np.isnan(rates) & (numbers > 0)  # times a rate that is still to come
                is_held = x.is_held & ~is_open
                rated[name][factor] = replace(x, is_held=is_held, overrides=(rates, numbers))
    if errors:
        raise InputError(*errors)
    checked_bounds(rated, layouts_of(rated, settings), settings, rows)


def _terms(peril: Prepared) -> list[Term]:
    limit = peril.portfolio.variables.get(LIMIT_LOADING)
    return [*peril.terms, *([term_of(limit)] if limit else [])]


def check_todays_premium(settings: Tariff, today: Current | None) -> None:
    if (rules := settings.on_todays_premium) and not (today and today.in_money):
        raise InputError(
            f"tariff.{rules[0]}: today's premiums are not known in money. Give the portfolio their "
            "column, or name a tariff under [current] that has its base rate and all its factors."
        )


def check_group_names(settings: Tariff, terms: Iterable[Term]) -> None:
    """`terms` are those of all the perils' means."""
    terms = list(terms)
    variables: dict[str, Variable] = {}
    for variable in (v for term in terms for v in term.variables):
        if not variable.derived or variable.source not in variables:
            variables[variable.source] = variable
    factors = {v.name for t in terms if not t.is_control for v in t.factors if not v.derived}
    problems = []
    for name in (name for name in settings.groups if name not in factors):
        if name not in variables:
            hint = nearest(name, sorted(factors))
            text = f"no formula has such a variable. {hint or 'Remove it.'}"
            if any(term.name == name for term in terms):
                text = "an interaction follows the groups of its variables. Name those."
        elif variables[name].numeric:
            text = f"it has a slope, and no levels to group. Fit smooth({name}), or give it bands."
        else:
            text = "it is not charged for, so it has no rates to group. Remove it."
        problems.append(f"tariff.groups.{name}: {text}")
    if problems:
        raise InputError(*problems)


def current_rates(current: Current | None, terms: list[Term], settings: Tariff) -> dict[str, Array]:
    """Of each term's levels, and then of a new one. NaN where there is none."""
    rates = {
        term.name: current.rates_of(term) if current else np.full(term.size + 1, np.nan)
        for term in terms
    }
    return with_departures(rates, terms, settings)


def with_departures(
    rates: Mapping[str, Array], terms: list[Term], settings: Tariff
) -> dict[str, Array]:
    """A grouped curve takes in its departures, which then have no rates, and so no limit.

    Those of a curve with knots are of other levels, and keep their own limits.
    """
    rates, by_name = dict(rates), {term.name: term for term in terms}
    for term in (term for term in terms if is_taken_in(term, settings)):
        curve = by_name[term.variables[0].source]
        departures = np.nan_to_num(rates[term.name], nan=1)[: len(rates[curve.name])]
        if curve.labels == term.labels:
            rates[curve.name] = rates[curve.name] * departures / departures[curve.factors[0].base]
            rates[term.name] = np.full(len(rates[term.name]), np.nan)
    return rates


def is_taken_in(term: Term, settings: Tariff) -> bool:
    """Whether it has the departures from a curve that is grouped."""
    first, *others = term.variables
    is_departures = first.derived is not None and not (others or first.numeric or first.missing_of)
    return is_departures and first.source in settings.groups


def checked_bounds(
    rated: Rated, layouts: list[Layout], settings: Tariff, rows: Mapping[str, tuple[Columns, Array]]
) -> dict[str, dict[str, Bounds]]:
    """By peril and term, or an error that lists every conflict. `rows` have their weights."""
    bounds, errors = {peril: dict[str, Bounds]() for peril in rated}, list[Note]()
    for peril, name, x in [(of, *pair) for of in rated for pair in rated[of].items()]:
        with gathering(errors, peril):
            bounds[peril][name] = of_term = bounds_of(x, settings, *rows[peril])
            if is_taken_in(x.term, settings) and of_term.lower.max() > of_term.upper.min():
                rule = f"tariff.groups.{x.term.variables[0].source}"
                cause = (
                    f'in groups, the values lose their own rates of "{name}", which differ more.'
                )
                raise conflict([rule, *of_term.rules], cause)
    for layout in layouts:
        first, *others = layout.places
        with gathering(errors, "" if others else first):
            check_groups(layout, settings.groups[layout.variable.name], bounds)
    if errors:
        raise InputError(*errors)
    return bounds


def _before_sampling(peril: Prepared, current: Current | None) -> dict[str, RatedTerm]:
    means, rated = [problem.mean for problem in peril.problems.values()], {}
    terms = [term for term in merged_terms(x.terms for x in means) if not term.is_control]
    today = current_rates(current, terms, peril.spec.tariff)
    for term in terms:
        is_held, logs, signs = np.ones(term.size, bool), np.zeros(term.size), set()
        for mean, in_model in ((x, t) for x in means for t in x.terms if t.name == term.name):
            is_held &= in_model.at_base | np.isin(
                np.arange(in_model.size), mean.levels[in_model.name].pinned
            )
            logs = logs + mean.offsets.get(in_model.name, 0.0)
            signs.add(in_model.effect.sign)
        indicated = np.exp(np.where(term.at_base, 0.0, logs))
        sign = signs.pop() if len(signs) == 1 else 0
        rated[term.name] = RatedTerm(term, indicated, is_held, today[term.name][:-1], sign)
    return rated
