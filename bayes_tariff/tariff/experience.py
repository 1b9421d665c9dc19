"""Actual against expected, over the portfolio that was fitted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.groupings import Grouping, groupings
from bayes_tariff.design.problem import Rows, rows_of
from bayes_tariff.design.terms import level_matrix, patterns
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, blocks_of, indicator, interval
from bayes_tariff.portfolio.portfolio import Columns, Portfolio, take
from bayes_tariff.tariff.relativities import stacked

_UNBALANCED = 0.05
_BALANCE_BUDGET = 20_000_000  # cells times draws


@dataclass(frozen=True)
class Experience:
    """The priced key ratio's rows, and what the posterior expects of them, before any loading."""

    portfolio: Portfolio
    rows: Rows
    columns: Columns
    groupings: Mapping[str, Grouping]
    total: Array  # in each draw
    by_level: dict[str, Array]  # levels by draws

    def measure(self, name: str) -> Array:
        """Of each row. Rows that are single claims share their policy's amount equally."""
        record = self.rows.record
        return self.portfolio.measures[name][record] / np.bincount(record)[record]


def experience_of(draws: Draws, portfolio: Portfolio, name: str) -> Experience:
    rows = rows_of(portfolio, name)
    columns = take(portfolio.columns, rows.record)
    found = groupings(draws.terms, columns, rows.w)
    place, first = patterns(draws.terms, columns, len(rows))
    matrix, w = (
        level_matrix(draws.terms, take(columns, first), len(first)),
        np.bincount(place, rows.w),
    )
    parts = [
        indicator(grouping.codes[first], len(grouping.labels), w) for grouping in found.values()
    ]
    sums = sparse.hstack([indicator(np.zeros(len(w), int), 1, w), *parts], format="csr").T
    totals = np.empty((sums.shape[0], len(draws)))
    for block in blocks_of(len(draws), len(first), 8 * BLOCK_SIZE):
        totals[:, block] = sums @ draws.family.link.mean(matrix @ draws.stacked[:, block])
    total, *levels = np.split(totals, np.cumsum([1] + [len(g.labels) for g in found.values()])[:-1])
    return Experience(
        portfolio, rows, columns, found, total[0], dict(zip(found, levels, strict=True))
    )


def balance_notes(draws: Draws, portfolio: Portfolio, name: str, cells: int) -> list[Note]:
    """A warning if the tariff would not have paid for the portfolio, or would have overcharged."""
    some = draws.take(slice(None, None, 1 + cells * len(draws) // _BALANCE_BUDGET))
    found = experience_of(some, portfolio, name)
    gap = found.total.mean() / (found.rows.w @ found.rows.y) - 1
    message = (
        f"The posterior mean total, to which the rates balance, is {gap:+.0%} from the actual "
        "total. Thin levels, a few large claims or a family that fits badly can do this. Pool or "
        "merge levels, cap claims, or choose another family."
    )
    return [Note("balance", message, warning=True)] if abs(gap) > _UNBALANCED else []


def one_way(experience: Experience, level: float) -> pd.DataFrame:
    """Each level's own key ratios, and its actual amount against the expected."""
    tables, rows, known = [], experience.rows, experience.portfolio.measures
    for name, grouping in experience.groupings.items():
        measures = {
            key: grouping.totals(experience.measure(key))
            for key in ("exposure", "claims", "cost")
            if key in known
        }
        table = pd.DataFrame({"factor": name, "level": grouping.labels}).assign(**measures)
        table["frequency"] = table["claims"] / table["exposure"]
        if "cost" in table:
            table["severity"], table["pure_premium"] = (
                table["cost"] / table["claims"],
                table["cost"] / table["exposure"],
            )
        table["actual"], table["expected"] = (
            grouping.totals(rows.w * rows.y),
            experience.by_level[name].mean(axis=1),
        )
        table["lower"], table["upper"] = interval(experience.by_level[name], level)
        table["actual_to_expected"] = table["actual"] / table["expected"]
        tables.append(table.replace(np.inf, np.nan))
    return stacked(tables, list(tables[0]) if tables else ["factor", "level"])
