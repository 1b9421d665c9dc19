"""Selected against indicated: level by level, and what each rule costs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bayes_tariff.filing.product import Filing, Product
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.rules.bands import run_label
from bayes_tariff.selection.groups import Layout
from bayes_tariff.selection.regrouping import Grouped
from bayes_tariff.selection.table import Table
from bayes_tariff.spec.models import SOLE, TOTAL
from bayes_tariff.spec.tables import Tariff
from bayes_tariff.tariff.rates import rates_of, with_charges
from bayes_tariff.tariff.tables import stacked

_COLUMNS = [
    *("factor", "level", "group", "exposure", "rate", "indicated", "lower", "upper"),
    *("current", "change", "premium_over_indicated"),
]
Frames = Mapping[str, pd.DataFrame]


def by_level(
    filing: Filing, rates: pd.DataFrame, table: Table, grouped: list[Grouped]
) -> pd.DataFrame:
    peril, rows, layouts = filing.peril, filing.rows, {x.name: x.layout for x in grouped}
    exposure = filing.portfolio.measures["exposure"]
    selected, indicated = (rows.w * filing.unit_premiums(x) for x in (rates, peril.tables["rates"]))
    tables = []
    for name, rated in table.cells.rated.items():
        if (term := rated.term).is_offset:
            continue
        own, size = rates_of(rates, term)[: term.size], term.size
        lower, upper = np.exp(interval(peril.rated.values[name], peril.summary["interval"]))
        found = {"factor": name, "level": term.labels, "group": "", "rate": own}
        found |= {"indicated": rated.indicated[:size], "lower": lower, "upper": upper}
        found |= {"current": rated.current[:size], "change": own / rated.current[:size] - 1}
        if name in layouts:
            found["group"] = _group_names(layouts[name], table.groups[name], own)
        if term.factors:
            of_record = term.codes(filing.portfolio.columns, len(exposure))
            found["exposure"] = np.bincount(of_record, exposure, size)[:size]
            new, old = (np.bincount(of_record[rows.record], x, size) for x in (selected, indicated))
            found["premium_over_indicated"] = (new / np.where(old > 0, old, np.nan))[:size]
        tables.append(pd.DataFrame(found))
    return stacked(tables, _COLUMNS)


def _group_names(layout: Layout, group: Array, rates: Array) -> list[str]:
    """A run is named by its ends. Other groups are numbered, from the cheapest."""
    levels, first = np.array(layout.variable.levels, object), np.unique(group, return_index=True)[1]
    if not layout.in_order:
        return [str(k + 1) for k in rates[first].argsort(kind="stable").argsort()[group]]
    names = []
    for k in range(len(first)):
        own = levels[: layout.placed][group[: layout.placed] == k]
        names.append(
            run_label(layout.variable.settings, own[0], own[-1]) if len(own) else levels[-1]
        )
    return [names[k] for k in group]


def rule_costs(
    product: Product, settings: Tariff, by_rule: Mapping[str, Frames], final: Frames
) -> dict[str, pd.DataFrame]:
    """For each peril, and for their sum. A row is of its own rule and all those above it.

    `by_rule` has each peril's table after each of its rules, and `final` the one that is filed.
    """
    costs = {}
    for name, filing in product.filings.items() if SOLE not in product.filings else ():
        steps = [(x, _count(own), filing.unit_premiums(own)) for x, own in by_rule[name].items()]
        costs[name] = _costs(filing.rows.w, steps)
    steps, tables = [], dict[str, pd.DataFrame]()
    for rule in ("indicated", "max_change", *(f"groups.{x}" for x in settings.groups), "round"):
        if changed := {name: own[rule] for name, own in by_rule.items() if rule in own}:
            tables |= changed
            steps.append((rule, _count(*tables.values()), product.unit_premiums(tables)))
    rates, count = product.unit_premiums(final), _count(*final.values())
    if floor := settings.min_premium:
        steps.append(("min_premium", count, with_charges(rates, Tariff(min_premium=floor))))
    if settings.fee:
        steps.append(("fee", count, with_charges(rates, settings)))
    return costs | {SOLE if SOLE in final else TOTAL: _costs(product.rows.w, steps)}


def _count(*tables: pd.DataFrame) -> int:
    """The different rates of each term, and the base rate."""
    return sum(len(table[["factor", "rate"]].drop_duplicates()) for table in tables)


def _costs(w: Array, steps: list[tuple[str, int, Array]]) -> pd.DataFrame:
    """Premiums are compared at an equal total, so that a fee counts only by its flatness."""
    indicated = steps[0][2]
    total, covered = w @ indicated, indicated > 0
    of_flat_rate = distance(w, indicated, covered * total / (w @ covered))
    rows = []
    for rule, count, rates in steps:
        rates = rates * total / (w @ rates)
        lost = distance(w, indicated, rates) / of_flat_rate if of_flat_rate > 1e-12 * total else 0
        overpaid = w @ np.maximum(rates - indicated, 0) / total
        rows.append((rule, count, 1 - lost, _gini(w * covered, indicated, rates), overpaid))
    table = pd.DataFrame(rows, columns=["rule", "rates", "lift_kept", "gini", "cross_subsidy"])
    return table.assign(
        lift_lost=0.0 - table["lift_kept"].diff(), cross_subsidy_added=table["cross_subsidy"].diff()
    )


def distance(w: Array, indicated: Array, rates: Array) -> float:
    """The D of `selection`."""
    return float(
        2 * w @ (xlogy(indicated, indicated) - xlogy(indicated, rates) - indicated + rates)
    )


def _gini(w: Array, indicated: Array, rates: Array) -> float:
    """Of the indicated premiums, with the policies in the order of these rates."""
    rank = np.unique((rates / rates.max()).round(12), return_inverse=True)[1]
    x, y = (np.append(0, np.cumsum(np.bincount(rank, v))) for v in (w, w * indicated))
    return float(1 - np.diff(x) @ (y[1:] + y[:-1]) / (x[-1] * y[-1]))
