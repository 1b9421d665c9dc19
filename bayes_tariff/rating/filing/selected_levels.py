"""selection.csv: selected against indicated, level by level."""

import numpy as np
import pandas as pd

from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.fitting.tables import stacked
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.bands import run_label
from bayes_tariff.rating.filing.product import PerilOnBook
from bayes_tariff.rating.selection.groups import Layout
from bayes_tariff.rating.selection.regrouping import Grouped
from bayes_tariff.rating.selection.table import TrialTable

_COLUMNS = [
    *("factor", "level", "group", "exposure", "rate", "indicated", "lower", "upper"),
    *("current", "change", "premium_over_indicated"),
]


def grouped_rates(
    rates: Rates, table: TrialTable, grouped: list[Grouped]
) -> dict[tuple[str, str], tuple[float, str]]:
    """By factor and level: the selected rate, and the name of any group."""
    return {
        (name, level): pair
        for name, groups in _groups(rates, table, grouped).items()
        for level, pair in zip(
            table.cells.rated[name].term.labels,
            zip(rates.by_term[name].tolist(), groups, strict=False),
            strict=True,
        )
    }


def _groups(rates: Rates, table: TrialTable, grouped: list[Grouped]) -> dict[str, list[str]]:
    names = {name: [""] * rated.term.size for name, rated in table.cells.rated.items()}
    for x in (x for x in grouped if x.name in names):
        names[x.name] = _group_names(x.layout, table.groups[x.name], rates.by_term[x.name])
    return names


def by_level(
    on_book: PerilOnBook, rates: Rates, table: TrialTable, grouped: list[Grouped]
) -> pd.DataFrame:
    peril, rows, groups = on_book.peril, on_book.rows, _groups(rates, table, grouped)
    exposure = on_book.portfolio.measures["exposure"]
    selected, indicated = (rows.w * on_book.unit_premiums(x) for x in (rates, on_book.indicated))
    tables = []
    for name, rated in table.cells.rated.items():
        if (term := rated.term).is_offset:
            continue
        level_rates, size = rates.by_term[name][: term.size], term.size
        lower, upper = np.exp(interval(peril.rated.values[name], peril.interval))
        columns = {"factor": name, "level": term.labels, "group": groups[name], "rate": level_rates}
        columns |= {"indicated": rated.indicated[:size], "lower": lower, "upper": upper}
        columns |= {
            "current": rated.current[:size],
            "change": level_rates / rated.current[:size] - 1,
        }
        if term.factors:
            of_record = term.codes(on_book.portfolio.columns, len(exposure))
            columns["exposure"] = np.bincount(of_record, exposure, size)[:size]
            new, old = (np.bincount(of_record[rows.record], x, size) for x in (selected, indicated))
            columns["premium_over_indicated"] = (new / np.where(old > 0, old, np.nan))[:size]
        tables.append(pd.DataFrame(columns))
    return stacked(tables, _COLUMNS)


def _group_names(layout: Layout, group: Array, rates: Array) -> list[str]:
    """A run is named by its ends. Other groups are numbered, from the cheapest."""
    levels, first = np.array(layout.variable.levels, object), np.unique(group, return_index=True)[1]
    if not layout.in_order:
        rank = rates[first].argsort(kind="stable").argsort()
        return [str(k + 1) for k in rank[group]]
    names = []
    for k in range(len(first)):
        members = levels[: layout.placed][group[: layout.placed] == k]
        names.append(
            run_label(layout.variable.settings, members[0], members[-1])
            if len(members)
            else levels[-1]
        )
    return [names[k] for k in group]
