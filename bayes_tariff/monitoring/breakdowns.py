"""The ways to break new experience down, beside what the fitted portfolio had in each level."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_tariff.fitting.indicated import IndicatedPeril
from bayes_tariff.io.labels import MISSING, NEW_LEVEL
from bayes_tariff.model.groupings import Grouping, range_labels, ranges
from bayes_tariff.model.terms import Term, missing_factor
from bayes_tariff.numerics.arrays import Array, equal_runs
from bayes_tariff.portfolio.bands import run_label
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.rating.selection.groups import Layout

TOTAL, IN_RANGES = "total", " in ranges"
_MOST_SINGLY, _RANGES = 20, 10  # an ordered factor with more levels is also pooled into ranges
_SUMS = ["exposure", "claims", "actual", "expected", "expected_claims"]


@dataclass(frozen=True)
class Breakdown:
    grouping: Grouping  # of the portfolio's records
    fitted: pd.DataFrame  # the fitted portfolio's sums in each level; NaN where they are not known
    in_order: bool = False
    finer: str | None = None  # the breakdown whose levels it pools


def breakdowns_of(
    peril: IndicatedPeril, terms: list[Term], portfolio: Portfolio
) -> dict[str, Breakdown]:
    """`terms` are the fit's, with any new level."""
    sums = peril.level_sums()
    by_factor = {name: pd.DataFrame({x: getattr(sums[name], x) for x in _SUMS}) for name in sums}
    first = next(iter(by_factor.values()), pd.DataFrame(columns=_SUMS, dtype=float))
    whole = first.sum(min_count=1).to_frame().T
    breakdowns = {TOTAL: Breakdown(Grouping([""], np.zeros(len(portfolio), int)), whole)}
    for term in (term for term in terms if term.name in by_factor):
        name = term.name if term.name != TOTAL else f"{TOTAL} (factor)"
        fitted = by_factor[term.name]
        if term.numerics:
            breakdowns[name] = _of_number(term, terms, portfolio, fitted, sums[term.name].ends)
            continue
        codes = term.codes(portfolio.columns, len(portfolio))
        has_new = (codes == term.size).any()
        grouping = Grouping([*term.labels, NEW_LEVEL] if has_new else term.labels, codes)
        fitted_sums = fitted.reindex(range(len(grouping.labels)))
        layout = Layout(peril.variables[term.variables[0].name], {})
        breakdowns[name] = Breakdown(
            grouping, fitted_sums, in_order=len(term.variables) == 1 and layout.in_order
        )
        if (
            breakdowns[name].in_order
            and layout.placed > _MOST_SINGLY
            and fitted_sums["exposure"].any()
        ):
            breakdowns[name + IN_RANGES] = _in_ranges(name, breakdowns[name], layout)
    return breakdowns


def _of_number(
    term: Term, terms: list[Term], portfolio: Portfolio, fitted: pd.DataFrame, ends: Array
) -> Breakdown:
    """In the fit's own ranges, whose first and last are open. A trend has moved past them."""
    (variable,), factor = term.variables, missing_factor(terms, term.name)
    given = portfolio.columns[factor.name] == 0 if factor else np.ones(len(portfolio), bool)
    x = variable.as_in_column(portfolio.columns[term.name])
    if term.is_held or not len(ends):
        grouping = ranges(x, portfolio.count, given)
        grouping = Grouping([label.replace(",", "") for label in grouping.labels], grouping.codes)
        return Breakdown(grouping, pd.DataFrame(np.nan, grouping.labels, _SUMS), in_order=True)
    ends = ends + (0.0 if variable.logged else variable.settings.origin)
    codes = np.searchsorted((ends[:-1, 1] + ends[1:, 0]) / 2, x)
    labels = [*range_labels(ends), MISSING]
    fitted_sums = fitted.reindex(range(len(labels)))
    return Breakdown(
        Grouping(labels, np.where(given, codes, len(ends))), fitted_sums, in_order=True
    )


def _in_ranges(name: str, breakdown: Breakdown, layout: Layout) -> Breakdown:
    """About tenths of the fitted exposure, as a change may be spread too thin to show singly."""
    labels = breakdown.grouping.labels
    run = equal_runs(breakdown.fitted["exposure"].to_numpy()[: layout.placed], _RANGES)
    members = [np.flatnonzero(run == k) for k in range(run.max() + 1)]
    names = [run_label(layout.variable.settings, labels[k[0]], labels[k[-1]]) for k in members]
    run = np.append(run, len(names) + np.arange(len(labels) - layout.placed))
    grouping = Grouping(names + labels[layout.placed :], run[breakdown.grouping.codes])
    return Breakdown(
        grouping, breakdown.fitted.groupby(run).sum(min_count=1), in_order=True, finer=name
    )
