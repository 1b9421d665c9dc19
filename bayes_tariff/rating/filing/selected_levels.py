"""selection.csv: selected against indicated, level by level."""

import numpy as np
import pandas as pd

from bayes_tariff.fitting.rates import rates_of
from bayes_tariff.fitting.tables import stacked
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.variables import run_label
from bayes_tariff.rating.filing.product import Filing
from bayes_tariff.rating.selection.groups import Layout
from bayes_tariff.rating.selection.regrouping import Grouped
from bayes_tariff.rating.selection.table import Table

_COLUMNS = [
    *("factor", "level", "group", "exposure", "rate", "indicated", "lower", "upper"),
    *("current", "change", "premium_over_indicated"),
]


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
        rank = rates[first].argsort(kind="stable").argsort()
        return [str(k + 1) for k in rank[group]]
    names = []
    for k in range(len(first)):
        own = levels[: layout.placed][group[: layout.placed] == k]
        names.append(
            run_label(layout.variable.settings, own[0], own[-1]) if len(own) else levels[-1]
        )
    return [names[k] for k in group]
