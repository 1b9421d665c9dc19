"""The selected rates of a whole product: each peril's nearest table, then the minimum and fee."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayes_tariff import progress
from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.model.balance import balancing_shift
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, Note, amount, gathering
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.numerics.cores import each
from bayes_tariff.rating.filing import selected_levels
from bayes_tariff.rating.filing.product import PerilOnBook, Product
from bayes_tariff.rating.filing.rule_checks import checked_bounds, current_rates
from bayes_tariff.rating.filing.rule_costs import distance_of, rule_costs
from bayes_tariff.rating.filing.selection_notes import on_groups, on_max_change
from bayes_tariff.rating.rate_table import Charges
from bayes_tariff.rating.selection.bounds import RatedTerm, leeway_of
from bayes_tariff.rating.selection.regrouping import Grouped, improved
from bayes_tariff.rating.selection.rule_by_rule import rule_by_rule
from bayes_tariff.rating.selection.table import Cells, TrialTable
from bayes_tariff.spec.tables import Tariff

BASE_RATE_DIGITS = 5  # significant ones, if the other rates are rounded
_AT_THE_MINIMUM = 1e-3  # the weight of a row that pays the minimum, whatever its rates
_REFITS = 2
_CONSTANT = 1e-9  # the range of a log rate's draws, if it is not estimated


@dataclass(frozen=True)
class SelectedPeril:
    rates: Rates
    grouped_rates: dict[tuple[str, str], tuple[float, str]]
    notes: list[Note]
    by_level: pd.DataFrame
    rule_costs: pd.DataFrame


@dataclass(frozen=True)
class _Selection:
    """One peril's, before the minimum premium has moved its base rate."""

    on_book: PerilOnBook
    table: TrialTable
    grouped: list[Grouped]
    by_rule: dict[str, Rates]  # after each rule

    def filed(self, rates: Rates, costs: pd.DataFrame, settings: Tariff) -> SelectedPeril:
        notes = [
            *on_max_change(self.on_book.current, self.table, settings),
            *on_groups(self.on_book.peril.rated.terms, self.table, self.grouped),
        ]
        by_level = selected_levels.by_level(self.on_book, rates, self.table, self.grouped)
        grouped = selected_levels.grouped_rates(rates, self.table, self.grouped)
        return SelectedPeril(rates, grouped, notes, by_level, costs)


def select_rates(
    product: Product, settings: Tariff
) -> tuple[dict[str, SelectedPeril], pd.DataFrame]:
    """Each peril's selection, and what the rules cost in their sum."""
    # 1. The rules on one peril's rates, which `rule_by_rule` brings in.
    selections, errors = {}, list[Note]()

    def of_peril(name: str) -> None:
        with gathering(errors, name), progress.about(name), progress.stage("selecting the rates"):
            selections[name] = _nearest(product.perils[name], settings)

    each(of_peril, list(product.perils))
    if errors:
        raise InputError(*sorted(errors, key=str))
    selections = {name: selections[name] for name in product.perils}
    by_rule = {name: selection.by_rule for name, selection in selections.items()}

    # 2. The rules on the whole premium, which move every base rate alike.
    scale = 1.0
    if floor := settings.min_premium:
        selections = _with_minimum(product, selections, settings)
        scale = _scale(product, product.unit_premiums(_rates(selections)), floor)
    rates = {name: x.times(scale) for name, x in _rates(selections).items()}
    if settings.round:
        rates = {
            name: replace(x, base=float(f"{x.base:.{BASE_RATE_DIGITS}g}"))
            for name, x in rates.items()
        }

    costs, of_sum = rule_costs(product, settings, by_rule, rates)
    return {x: selections[x].filed(rates[x], costs[x], settings) for x in selections}, of_sum


def _nearest(on_book: PerilOnBook, settings: Tariff) -> _Selection:
    peril, rows, indicated = on_book.peril, on_book.rows, on_book.indicated
    today = current_rates(on_book.current, peril.rated.terms, settings)
    rated = {term.name: _rated(on_book, term, today[term.name]) for term in peril.rated.terms}
    rated = {
        name: _with_leeway(rated_term, on_book, settings) for name, rated_term in rated.items()
    }
    bounds = checked_bounds(rated, settings, on_book.columns, rows.w)
    cells = Cells.of(list(rated.values()), on_book.columns, len(rows))
    # That is w μ under a log link. For odds it is the information, which is w p (1 − p).
    weight = rows.w * peril.rated.family.link.slope(on_book.unit_premiums(indicated))
    weight = np.bincount(cells.of_row, weight)
    table = TrialTable(
        cells, bounds, weight, weight, {x: rated_term.indicated for x, rated_term in rated.items()}
    )
    selection = _Selection(on_book, table, [], {"indicated": indicated})
    draws, level = peril.rated.values, peril.interval
    for rule, after, grouped in rule_by_rule(table, settings, draws, level):
        selection = _Selection(
            on_book, after, grouped, selection.by_rule | {rule: _balanced(on_book, after)}
        )
    return selection


def _rated(on_book: PerilOnBook, term: Term, current: Array) -> RatedTerm:
    peril, indicated = on_book.peril, on_book.indicated.by_term[term.name]
    is_held = np.ptp(peril.rated.values[term.name], axis=1) < _CONSTANT
    is_held &= term.at_base | (len(term.variables) == 1)
    is_held = np.append(is_held, False)[: len(indicated)]
    rated = RatedTerm(term, indicated, is_held, current[: len(indicated)], 0)
    # One model's monotone term times another's free one may go either way.
    rises = np.diff(np.log(indicated[: rated.ordered])).round(12)
    in_models = (t for draws in peril.draws.values() for t in draws.terms if t.name == term.name)
    signs = (
        t.effect.sign for t in in_models if t.effect.sign and (t.effect.sign * rises >= 0).all()
    )
    return replace(rated, sign=next(signs, 0))


def _with_leeway(rated: RatedTerm, on_book: PerilOnBook, settings: Tariff) -> RatedTerm:
    """For a term whose levels keep rates of their own."""
    term, peril, w = rated.term, on_book.peril, on_book.rows.w
    if term.numerics or any(variable.source in settings.groups for variable in term.variables):
        return rated
    shares = np.bincount(term.codes(on_book.columns, len(w)), w, term.size)[: term.size] / w.sum()
    intervals = np.exp(interval(peril.rated.values[term.name], peril.interval))
    claims = shares * peril.totals["claims"]
    return replace(rated, leeway=leeway_of(rated.indicated, intervals, claims))


def _balanced(on_book: PerilOnBook, table: TrialTable) -> Rates:
    """With the base rate that keeps the indicated total over the portfolio."""
    by_term = {}
    for name, rates in table.rates.items():
        is_rounded = table.is_rounded and table.bounds[name].round_to
        by_term[name] = np.array([float(f"{x:.15g}") for x in rates]) if is_rounded else rates
    unbalanced, w = Rates(on_book.indicated.base, by_term), on_book.rows.w
    total = float(w @ on_book.unit_premiums(on_book.indicated))
    eta, link = on_book.eta(unbalanced), on_book.peril.rated.family.link
    shift = balancing_shift(lambda shift: w @ link.mean(eta + shift), total, w.sum(), link)
    return unbalanced.times(float(np.exp(shift)))


def _rates(selections: Mapping[str, _Selection]) -> dict[str, Rates]:
    return {name: _balanced(x.on_book, x.table) for name, x in selections.items()}


def _scale(product: Product, rates: Array, floor: float) -> float:
    """The factor k on every base rate that keeps the total: Σ w max(k ν, minimum) = Σ w ν."""
    w = product.rows.w * (rates > 0)
    if floor * w.sum() >= w @ rates:
        raise InputError(
            f"tariff.min_premium = {floor:g} and the balance of the total cannot both hold: the "
            f"mean indicated premium is only {amount(w @ rates / w.sum())} for one unit of "
            "exposure.\nLower the minimum, or add loadings."
        )
    if rates[w > 0].min() >= floor:
        return 1.0
    return brentq(lambda k: w @ (np.maximum(k * rates, floor) - rates), 0, 1, xtol=1e-14)


def _with_minimum(
    product: Product, selections: dict[str, _Selection], settings: Tariff
) -> dict[str, _Selection]:
    """No group is spent on the rows that pay the minimum anyway.

    Without other rules there is nothing to seek: one factor on all the rates above it is nearest.
    """
    floor, w = settings.min_premium or 0.0, product.rows.w
    indicated = product.unit_premiums(
        {x: selection.by_rule["indicated"] for x, selection in selections.items()}
    )

    def judged(tried: Mapping[str, _Selection]) -> tuple[float, Array]:
        rates = product.unit_premiums(_rates(tried))
        scale = _scale(product, rates, floor)
        charged = Charges(floor).on(scale * rates)
        is_at_minimum = scale * np.maximum(rates, indicated) < floor
        return distance_of(w, indicated, charged), is_at_minimum

    distance, is_at_minimum = judged(selections)
    if not (settings.shapes_rates and is_at_minimum.any()):
        return selections
    for _ in range(_REFITS):
        tried = {
            x: _refitted(selection, is_at_minimum[product.place(x)])
            for x, selection in selections.items()
        }
        if (verdict := judged(tried))[0] >= distance:
            break
        selections, (distance, is_at_minimum) = tried, verdict
    return selections


def _refitted(selection: _Selection, is_at_minimum: Array) -> _Selection:
    cell, w = selection.table.cells.of_row, selection.on_book.rows.w
    counted = np.where(is_at_minimum, _AT_THE_MINIMUM, 1) * w
    weight = np.bincount(cell, counted) / np.bincount(cell, w)
    table = improved(selection.table.weighted(weight).with_best_rates(), selection.grouped)
    return replace(selection, table=table.weighted(1 / weight))
