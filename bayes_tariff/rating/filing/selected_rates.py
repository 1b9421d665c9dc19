"""The selected rates of a whole product: each peril's nearest table, then the minimum and fee."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayes_tariff import progress
from bayes_tariff.fitting.rates import rates_of, with_charges
from bayes_tariff.fitting.result import Peril
from bayes_tariff.model.balance import balancing_shift
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, Note, amount, gathering
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.numerics.cores import each
from bayes_tariff.rating.filing import selected_levels
from bayes_tariff.rating.filing.product import Filing, Product
from bayes_tariff.rating.filing.rule_checks import checked_bounds, current_rates
from bayes_tariff.rating.filing.rule_costs import distance_of, rule_costs
from bayes_tariff.rating.filing.selection_notes import on_groups, on_max_change
from bayes_tariff.rating.selection.bounds import Rated, leeway_of
from bayes_tariff.rating.selection.regrouping import Grouped, improved
from bayes_tariff.rating.selection.rule_by_rule import rule_by_rule
from bayes_tariff.rating.selection.table import Cells, Table
from bayes_tariff.spec.tables import Tariff

BASE_RATE_DIGITS = 5  # significant ones, if the other rates are rounded
_AT_THE_MINIMUM = 1e-3  # the weight of a row that pays the minimum, whatever its rates
_REFITS = 2
_CONSTANT = 1e-9  # the range of a log rate's draws, if it is not estimated

Frames = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class _Selection:
    """One peril's."""

    filing: Filing
    table: Table
    grouped: list[Grouped]
    by_rule: Frames  # the rate table after each rule

    def notes(self, settings: Tariff) -> list[Note]:
        return [
            *on_max_change(self.filing.current, self.table, settings),
            *on_groups(self.filing.peril.rated.terms, self.table, self.grouped),
        ]


def select(product: Product, settings: Tariff) -> tuple[dict[str, Frames], dict[str, list[Note]]]:
    """The tables and the notes of each peril, and the tables of their sum."""
    errors: list[Note] = []

    def of_peril(name: str) -> _Selection | None:
        with gathering(errors, name), progress.about(name), progress.stage("selecting the rates"):
            return _nearest(product.filings[name], settings)
        return None

    found = dict(zip(product.filings, each(of_peril, list(product.filings)), strict=True))
    if errors:
        raise InputError(*sorted(errors, key=str))
    selections = {name: own for name, own in found.items() if own}
    by_rule = {name: own.by_rule for name, own in selections.items()}
    rates, scale = _rates(selections), 1.0
    if floor := settings.min_premium:
        selections = _with_minimum(product, selections, settings)
        scale = _scale(product, product.unit_premiums(rates := _rates(selections)), floor)
    tables: dict[str, Frames] = {}
    for name, own in selections.items():
        base = scale * rates[name].loc[0, "rate"]
        rates[name].loc[0, "rate"] = (
            float(f"{base:.{BASE_RATE_DIGITS}g}") if settings.round else base
        )
        levels = selected_levels.by_level(own.filing, rates[name], own.table, own.grouped)
        tables[name] = {"rates": rates[name], "selection": levels}
    for name, costs in rule_costs(product, settings, by_rule, rates).items():
        tables.setdefault(name, {})["rule_costs"] = costs
    return tables, {name: own.notes(settings) for name, own in selections.items()}


def _nearest(filing: Filing, settings: Tariff) -> _Selection:
    peril, rows, indicated = filing.peril, filing.rows, filing.peril.tables["rates"]
    today = current_rates(filing.current, peril.rated.terms, settings)
    rated = {term.name: _rated(peril, term, today[term.name]) for term in peril.rated.terms}
    rated = {name: _with_leeway(own, filing, settings) for name, own in rated.items()}
    bounds = checked_bounds(rated, settings, filing.columns, rows.w)
    cells = Cells.of(list(rated.values()), filing.columns, len(rows))
    # That is w μ under a log link. For odds it is the information, which is w p (1 − p).
    weight = rows.w * peril.rated.family.link.slope(filing.unit_premiums(indicated))
    weight = np.bincount(cells.of_row, weight)
    table = Table(cells, bounds, weight, weight, {x: own.indicated for x, own in rated.items()})
    found = _Selection(filing, table, [], {"indicated": indicated})
    draws, level = peril.rated.values, peril.summary["interval"]
    for rule, after, grouped in rule_by_rule(table, settings, draws, level):
        found = _Selection(filing, after, grouped, found.by_rule | {rule: _frame(filing, after)})
    return found


def _rated(peril: Peril, term: Term, current: Array) -> Rated:
    indicated = rates_of(peril.tables["rates"], term)
    is_held = np.ptp(peril.rated.values[term.name], axis=1) < _CONSTANT
    is_held &= term.at_base | (len(term.variables) == 1)
    is_held = np.append(is_held, False)[: len(indicated)]
    rated = Rated(term, indicated, is_held, current[: len(indicated)], 0)
    # One model's monotone term times another's free one may go either way.
    rises = np.diff(np.log(indicated[: rated.ordered])).round(12)
    own = (t for draws in peril.draws.values() for t in draws.terms if t.name == term.name)
    signs = (t.effect.sign for t in own if t.effect.sign and (t.effect.sign * rises >= 0).all())
    return replace(rated, sign=next(signs, 0))


def _with_leeway(rated: Rated, filing: Filing, settings: Tariff) -> Rated:
    """For a term whose levels keep rates of their own."""
    term, peril, w = rated.term, filing.peril, filing.rows.w
    if term.numerics or any(variable.source in settings.groups for variable in term.variables):
        return rated
    shares = np.bincount(term.codes(filing.columns, len(w)), w, term.size)[: term.size] / w.sum()
    intervals = np.exp(interval(peril.rated.values[term.name], peril.summary["interval"]))
    claims = shares * peril.summary["totals"]["claims"]
    return replace(rated, leeway=leeway_of(rated.indicated, intervals, claims))


def _frame(filing: Filing, table: Table) -> pd.DataFrame:
    """As rates.csv has it. Its total over the portfolio is that of the indicated table."""
    indicated, w = filing.peril.tables["rates"], filing.rows.w
    rates = [[indicated["rate"].iloc[0]]]
    for name, own in table.rates.items():
        is_rounded = table.is_rounded and table.bounds[name].round_to
        rates.append([float(f"{x:.15g}") for x in own] if is_rounded else own.tolist())
    frame = indicated.assign(rate=np.concatenate(rates), indicated=indicated["rate"])
    total, link = float(w @ filing.unit_premiums(indicated)), filing.peril.rated.family.link
    eta = filing.eta(frame)
    shift = balancing_shift(lambda shift: w @ link.mean(eta + shift), total, w.sum(), link)
    frame.loc[0, "rate"] *= np.exp(shift)
    return frame


def _rates(selections: Mapping[str, _Selection]) -> Frames:
    return {name: _frame(own.filing, own.table) for name, own in selections.items()}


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
        {x: own.by_rule["indicated"] for x, own in selections.items()}
    )

    def judged(tried: Mapping[str, _Selection]) -> tuple[float, Array]:
        rates = product.unit_premiums(_rates(tried))
        scale = _scale(product, rates, floor)
        charged = with_charges(scale * rates, Tariff(min_premium=floor))
        is_at_minimum = scale * np.maximum(rates, indicated) < floor
        return distance_of(w, indicated, charged), is_at_minimum

    distance, is_at_minimum = judged(selections)
    if not (settings.shapes_rates and is_at_minimum.any()):
        return selections
    for _ in range(_REFITS):
        tried = {
            x: _refitted(own, is_at_minimum[product.place(x)]) for x, own in selections.items()
        }
        if (found := judged(tried))[0] >= distance:
            break
        selections, (distance, is_at_minimum) = tried, found
    return selections


def _refitted(selection: _Selection, is_at_minimum: Array) -> _Selection:
    cell, w = selection.table.cells.of_row, selection.filing.rows.w
    counted = np.where(is_at_minimum, _AT_THE_MINIMUM, 1) * w
    weight = np.bincount(cell, counted) / np.bincount(cell, w)
    table = improved(selection.table.weighted(weight).with_best_rates(), selection.grouped)
    return replace(selection, table=table.weighted(1 / weight))
