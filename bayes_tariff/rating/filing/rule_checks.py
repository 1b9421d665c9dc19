"""What can be said of the rules of [tariff] before there is a posterior."""

from collections.abc import Iterable, Mapping

import numpy as np

from bayes_tariff.fitting.preparation import Prepared
from bayes_tariff.model.problem import Problem, rows_of
from bayes_tariff.model.terms import Term, merged_terms
from bayes_tariff.notes import InputError, Note, gathering, nearest
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns, Portfolio, take
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.rating.filing.current import Current
from bayes_tariff.rating.selection.bounds import Bounds, RatedTerm, bounds_of, conflict
from bayes_tariff.rating.selection.rule_by_rule import check_groups, layouts_of
from bayes_tariff.spec.models import priced_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Tariff


def check_rules(
    spec: Spec, perils: Mapping[str, Prepared], current: Mapping[str, Current | None]
) -> None:
    errors: list[Note] = []
    for name, peril in perils.items():
        with gathering(errors, name):
            _check_bounds(
                peril.spec, peril.portfolio.earned(), peril.problems.values(), current[name]
            )
    if errors:
        raise InputError(*errors)
    check_group_names(spec.tariff, (term for peril in perils.values() for term in peril.terms))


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
    """Of each term's levels, and then of a new one. NaN where there is none.

    A grouped curve takes in its departures, so today's go into today's curve, and have no limit.
    Those of a curve with knots are of other levels, and keep their own limits.
    """
    rates = {
        term.name: current.rates_of(term) if current else np.full(term.size + 1, np.nan)
        for term in terms
    }
    by_name = {term.name: term for term in terms}
    for term in (term for term in terms if is_taken_in(term, settings)):
        curve = by_name[term.variables[0].source]
        departures = np.nan_to_num(rates[term.name], nan=1)
        if curve.labels == term.labels:  # as they are, unless the curve has knots
            rates[curve.name] *= departures / departures[curve.factors[0].base]
            rates[term.name] = np.full(term.size + 1, np.nan)
    return rates


def is_taken_in(term: Term, settings: Tariff) -> bool:
    """Whether it has the departures from a curve that is grouped."""
    first, *others = term.variables
    is_departures = first.derived is not None and not (others or first.numeric or first.missing_of)
    return is_departures and first.source in settings.groups


def checked_bounds(
    rated: Mapping[str, RatedTerm], settings: Tariff, columns: Columns, w: Array
) -> dict[str, Bounds]:
    """Each term's, or an error that lists every conflict."""
    bounds, errors = {}, list[Note]()
    for name, rated_term in rated.items():
        with gathering(errors):
            bounds[name] = term_bounds = bounds_of(rated_term, settings, columns, w)
            if (
                is_taken_in(rated_term.term, settings)
                and term_bounds.lower.max() > term_bounds.upper.min()
            ):
                rule = f"tariff.groups.{rated_term.term.variables[0].source}"
                cause = (
                    f'in groups, the values lose their own rates of "{name}", which differ more.'
                )
                raise conflict([rule, *term_bounds.rules], cause)
    for name, layout in layouts_of(rated, settings).items():
        with gathering(errors):
            check_groups(layout, settings.groups[name], bounds.get(name))
    if errors:
        raise InputError(*errors)
    return bounds


def _check_bounds(
    spec: Spec, portfolio: Portfolio, problems: Iterable[Problem], current: Current | None
) -> None:
    """With what is known of the indicated rates by then: those that are held, and their order."""
    if not spec.tariff.shapes_rates:
        return
    means, rated = [problem.mean for problem in problems], {}
    terms = [term for term in merged_terms(x.terms for x in means) if not term.is_control]
    today = current_rates(current, terms, spec.tariff)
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
    rows = rows_of(portfolio, priced_of(spec))
    checked_bounds(rated, spec.tariff, take(portfolio.columns, rows.record), rows.w)
