"""The rules that take a search: `max_change`, `groups` and `round`, with a view to the minimum.

Their result is a draft. It stays the same while overrides and the overall change are tried on it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_tariff import progress
from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.rating.filing.base_rates import balanced, balancing_minimum
from bayes_tariff.rating.filing.product import PerilOnBook, Product
from bayes_tariff.rating.filing.rule_checks import checked_bounds, current_rates, with_departures
from bayes_tariff.rating.filing.rule_costs import distance_of
from bayes_tariff.rating.rate_table import Charges
from bayes_tariff.rating.selection.bounds import Bounds, RatedTerm, leeway_of
from bayes_tariff.rating.selection.regrouping import Grouped, improved
from bayes_tariff.rating.selection.rule_by_rule import Rated, layouts_of, rule_by_rule
from bayes_tariff.rating.selection.table import Cells, TrialProduct, TrialTable
from bayes_tariff.spec.tables import Tariff

_AT_THE_MINIMUM = 1e-3  # the weight of a row that pays the minimum, whatever its rates
_REFITS = 2
_CONSTANT = 1e-9  # the range of a log rate's draws, if it is not estimated


@dataclass(frozen=True)
class Draft:
    product: Product
    settings: Tariff  # only the rules that it has met
    rated: Rated
    by_rule: dict[str, dict[str, Rates]]  # the tables that each rule has changed, by peril
    trial: TrialProduct = field(default_factory=lambda: TrialProduct({}))  # empty with no search
    grouped: list[Grouped] = field(default_factory=list)

    @cached_property
    def rates(self) -> dict[str, Rates]:
        """Each peril's table, which brings in its indicated total."""
        return self.by_rule["indicated"] | _balanced(self.product, self.trial.tables)


def rules_of_draft(settings: Tariff) -> Tariff:
    keys = {"groups", "own_groups", "round", "max_change", "min_premium"}
    return Tariff(**settings.model_dump(include=keys))


def nearest_rates(product: Product, settings: Tariff) -> Draft:
    settings = rules_of_draft(settings)
    rated = {name: _rated(on_book, settings) for name, on_book in product.perils.items()}
    by_rule = {"indicated": {name: x.indicated for name, x in product.perils.items()}}
    draft = Draft(product, settings, rated, by_rule)
    if not settings.shapes_rates:
        return draft
    with progress.stage("selecting the rates"):
        layouts, perils = layouts_of(rated, settings), product.perils
        rows = {name: (x.columns, x.rows.w) for name, x in perils.items()}
        bounds = checked_bounds(rated, layouts, settings, rows)
        trial = TrialProduct({x: _trial(perils[x], rated[x], bounds[x]) for x in perils})
        draws = {name: x.peril.rated.values for name, x in perils.items()}
        level = next(iter(perils.values())).peril.interval
        for step in rule_by_rule(trial, layouts, settings, draws, level):
            changed = _balanced(product, {x: step.product.tables[x] for x in step.perils})
            by_rule[step.rule] = by_rule.get(step.rule, {}) | changed
            draft = replace(draft, trial=step.product, grouped=step.grouped)
        return _with_minimum(draft, settings.min_premium) if settings.min_premium else draft


def _rated(on_book: PerilOnBook, settings: Tariff) -> dict[str, RatedTerm]:
    terms, indicated = on_book.peril.rated.terms, on_book.indicated.by_term
    today = current_rates(on_book.current, terms, settings)
    destination = with_departures(indicated, terms, settings)
    return {
        term.name: RatedTerm(
            term,
            rates := indicated[term.name],
            _is_held(on_book, term)[: len(rates)],
            today[term.name][: len(rates)],
            _sign(on_book, term),
            _leeway(on_book, term, settings),
            destination[term.name],
        )
        for term in terms
    }


def _is_held(on_book: PerilOnBook, term: Term) -> Array:
    is_constant = np.ptp(on_book.peril.rated.values[term.name], axis=1) < _CONSTANT
    return np.append(is_constant & (term.at_base | (len(term.variables) == 1)), False)


def _sign(on_book: PerilOnBook, term: Term) -> int:
    """One model's monotone term times another's free one may go either way."""
    if (positions := term.variables[0].positions) is None:
        return 0
    in_order = on_book.indicated.by_term[term.name][: np.isfinite(positions).sum()]
    rises, models = np.diff(np.log(in_order)).round(12), on_book.peril.draws.values()
    signs = (t.effect.sign for draws in models for t in draws.terms if t.name == term.name)
    return next((sign for sign in signs if sign and (sign * rises >= 0).all()), 0)


def _leeway(on_book: PerilOnBook, term: Term, settings: Tariff) -> tuple[Array, Array] | None:
    """For a term whose levels keep rates of their own, while other terms are bound."""
    is_grouped = any(variable.source in settings.groups for variable in term.variables)
    if term.numerics or is_grouped or not settings.shapes_rates:
        return None
    peril, w = on_book.peril, on_book.rows.w
    shares = np.bincount(term.codes(on_book.columns, len(w)), w, term.size)[: term.size] / w.sum()
    intervals = np.exp(interval(peril.rated.values[term.name], peril.interval))
    claims = shares * peril.totals["claims"]
    return leeway_of(on_book.indicated.by_term[term.name], intervals, claims)


def _trial(
    on_book: PerilOnBook, rated: Mapping[str, RatedTerm], bounds: dict[str, Bounds]
) -> TrialTable:
    """At the indicated rates."""
    rows, link = on_book.rows, on_book.peril.rated.family.link
    cells = Cells.of(list(rated.values()), on_book.columns, len(rows))
    # That is w μ under a log link. For odds it is the information, which is w p (1 − p).
    weight = np.bincount(cells.of_row, rows.w * link.slope(on_book.indicated_premiums))
    return TrialTable(cells, bounds, weight, weight, {x: rated[x].indicated for x in rated})


def _balanced(product: Product, tables: Mapping[str, TrialTable]) -> dict[str, Rates]:
    return {name: balanced(product.perils[name], x.as_filed()) for name, x in tables.items()}


def _with_minimum(draft: Draft, floor: float) -> Draft:
    """No group is spent on the rows that pay the minimum anyway."""
    product, w = draft.product, draft.product.rows.w
    indicated = product.unit_premiums(draft.by_rule["indicated"])
    if floor * (w @ (indicated > 0)) >= w @ indicated:  # only an overall change can make room
        return draft

    def judged(tried: Draft) -> tuple[float, Array]:
        rates = product.unit_premiums(tried.rates)
        scale = balancing_minimum(w, rates, floor)
        charged = Charges(floor).on(scale * rates)
        return distance_of(w, indicated, charged), scale * np.maximum(rates, indicated) < floor

    distance, is_at_minimum = judged(draft)
    for _ in range(_REFITS * bool(is_at_minimum.any())):
        tried = _refitted(draft, np.where(is_at_minimum, _AT_THE_MINIMUM, 1))
        if (verdict := judged(tried))[0] >= distance:
            break
        draft, (distance, is_at_minimum) = tried, verdict
    return draft


def _refitted(draft: Draft, counts_for: Array) -> Draft:
    """With each row counting for so much."""
    product, weights = draft.product, {}
    for name, table in draft.trial.tables.items():
        cell, w = table.cells.of_row, product.perils[name].rows.w
        weights[name] = np.bincount(cell, counts_for[product.place(name)] * w) / np.bincount(
            cell, w
        )

    def weighted(trial: TrialProduct, power: int) -> TrialProduct:
        tables = {name: x.weighted(weights[name] ** power) for name, x in trial.tables.items()}
        return replace(trial, tables=tables)

    trial = improved(weighted(draft.trial, 1).with_best_rates(), draft.grouped)
    return replace(draft, trial=weighted(trial, -1))
