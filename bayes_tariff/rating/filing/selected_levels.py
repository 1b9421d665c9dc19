"""selection.csv: selected against indicated, level by level."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.fitting.tables import stacked
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.bands import run_label
from bayes_tariff.rating.filing.product import PerilOnBook
from bayes_tariff.rating.selection.bounds import RatedTerm
from bayes_tariff.rating.selection.groups import Layout

_COLUMNS = [
    *("factor", "level", "group", "exposure", "rate", "indicated", "lower", "upper"),
    *("current", "change", "premium_over_indicated"),
]


def group_names(
    groups: Mapping[Layout, Array], rates: Mapping[str, Rates]
) -> dict[str, dict[str, list[str]]]:
    """By peril and variable: the name of each level's group. Perils that share it name it alike."""
    names: dict[str, dict[str, list[str]]] = {peril: {} for peril in rates}
    for layout, group in groups.items():
        name, logs = layout.variable.name, np.zeros(len(group))
        for peril, place in layout.places.items():
            if name in rates[peril].by_term:
                logs[place] += np.log(rates[peril].by_term[name][: len(place)])
        of_levels = _group_names(layout, group, logs)
        for peril, place in layout.places.items():
            names[peril][name] = [of_levels[k] for k in place]
    return names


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


def grouped_rates(
    terms: list[Term], rates: Rates, groups: Mapping[str, list[str]]
) -> dict[tuple[str, str], tuple[float, str]]:
    """By factor and level: the selected rate, and the name of any group."""
    return {
        (term.name, level): (rate, groups[term.name][k] if term.name in groups else "")
        for term in terms
        for k, (level, rate) in enumerate(
            zip(term.labels, rates.by_term[term.name].tolist(), strict=False)
        )
    }


def by_level(
    on_book: PerilOnBook,
    of_terms: Mapping[str, RatedTerm],
    rates: Rates,
    groups: Mapping[str, list[str]],
) -> pd.DataFrame:
    peril, rows, exposure = on_book.peril, on_book.rows, on_book.portfolio.measures["exposure"]
    selected, indicated = rows.w * on_book.unit_premiums(rates), rows.w * on_book.indicated_premiums
    tables = []
    for name, rated in of_terms.items():
        if (term := rated.term).is_offset:
            continue
        level_rates, size = rates.by_term[name][: term.size], term.size
        lower, upper = np.exp(interval(peril.rated.values[name], peril.interval))
        columns: dict[str, object] = {
            "factor": name,
            "level": term.labels,
            "group": groups.get(name, ""),
        }
        columns |= {
            "rate": level_rates,
            "indicated": rated.indicated[:size],
            "lower": lower,
            "upper": upper,
        }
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
