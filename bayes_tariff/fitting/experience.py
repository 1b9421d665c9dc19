"""Actual against expected, over the portfolio that was fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.fitting.tables import stacked
from bayes_tariff.model.draws import Draws, expected_totals
from bayes_tariff.model.groupings import Grouping, groupings
from bayes_tariff.model.predictive import chance_band, row_moments
from bayes_tariff.model.problem import Rows, rows_of
from bayes_tariff.model.terms import level_matrix, patterns
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.portfolio.portfolio import Columns, Portfolio, take
from bayes_tariff.spec.key_ratios import KEY_RATIOS, KeyRatio


@dataclass(frozen=True)
class Experience:
    """The priced key ratio's rows, and what the posterior expects of them, before any loading."""

    portfolio: Portfolio
    key_ratio: KeyRatio
    rows: Rows
    columns: Columns
    groupings: Mapping[str, Grouping]
    total: Array  # in each draw
    by_level: dict[str, Array]  # levels by draws

    def measure(self, name: str) -> Array:
        """Of each row. Rows that are single claims share their policy's amount equally."""
        record = self.rows.record
        return self.portfolio.measures[name][record] / np.bincount(record)[record]


def experience_of(
    draws: Draws, portfolio: Portfolio, name: str, by: Mapping[str, Grouping] | None = None
) -> Experience:
    """By the draws' own terms, unless other groupings of the rows are given."""
    rows = rows_of(portfolio, name)
    columns = take(portfolio.columns, rows.record)
    by_factor = groupings(draws.terms, columns, rows.w) if by is None else by
    first, matrix, w = _cells(draws, columns, rows, *(x.codes for x in (by or {}).values()))
    starts = np.cumsum([1] + [len(grouping.labels) + 1 for grouping in by_factor.values()])
    groups = [start + x.codes[first] for start, x in zip(starts, by_factor.values(), strict=False)]
    totals = expected_totals(draws, matrix, w, [0 * first, *groups], starts[-1])
    total, *levels = np.split(totals, starts[:-1])
    levels = [x[:-1] for x in levels]
    by_level = dict(zip(by_factor, levels, strict=True))
    return Experience(portfolio, KEY_RATIOS[name], rows, columns, by_factor, total[0], by_level)


def total_of(draws: Draws, columns: Columns, rows: Rows) -> Array:
    """What the posterior expects of all the rows, in each draw."""
    first, matrix, w = _cells(draws, columns, rows)
    return expected_totals(draws, matrix, w, [0 * first], 1)[0]


def _cells(
    draws: Draws, columns: Columns, rows: Rows, *apart: Array
) -> tuple[Array, LevelMatrix, Array]:
    """Each cell's first row, its levels and its weight."""
    place, first = patterns(draws.terms, columns, len(rows), *apart)
    matrix = level_matrix(draws.terms, take(columns, first), len(first))
    return first, matrix, np.bincount(place, rows.w)


class LevelSums(NamedTuple):
    """The fitted portfolio in each level of a term, or in each range of a number."""

    exposure: Array
    claims: Array
    actual: Array
    expected: Array
    expected_claims: Array  # NaN unless frequency is one of two parts
    ends: Array  # of each range, less any origin; empty for a factor


def level_sums(experience: Experience, counts: Experience | None) -> dict[str, LevelSums]:
    """`counts` is the experience of frequency, where that is one of two parts."""
    exposure, claims, rows = *map(experience.measure, ("exposure", "claims")), experience.rows
    return {
        name: LevelSums(
            grouping.totals(exposure),
            grouping.totals(claims),
            grouping.totals(rows.w * rows.y),
            experience.by_level[name].mean(axis=1),
            counts.by_level[name].mean(axis=1) if counts else np.full(len(grouping.labels), np.nan),
            grouping.ends,
        )
        for name, grouping in experience.groupings.items()
    }


def one_way(
    experience: Experience, sums: Mapping[str, LevelSums], parts: Sequence[Draws], level: float
) -> pd.DataFrame:
    """Each level's own key ratios, and its actual amount against the expected.

    `parts` are the models' draws. `lower` and `upper` bound the expected amount; the band for
    chance is for the actual.
    """
    mean, variance = row_moments(parts, experience.columns, experience.rows)
    tables = []
    for name, grouping in experience.groupings.items():
        table = pd.DataFrame({"factor": name, "level": grouping.labels})
        table["exposure"], table["claims"] = sums[name].exposure, sums[name].claims
        if "cost" in experience.portfolio.measures:
            table["cost"] = grouping.totals(experience.measure("cost"))
        known = table["exposure"]  # that whose claims are reported
        if experience.key_ratio.weight == "exposure" and experience.portfolio.known is not None:
            known = grouping.totals(experience.rows.w)
        table["frequency"] = table["claims"] / known
        if "cost" in table:
            table["severity"], table["pure_premium"] = (
                table["cost"] / table["claims"],
                table["cost"] / known,
            )
        table["actual"], table["expected"] = sums[name].actual, sums[name].expected
        table["lower"], table["upper"] = interval(experience.by_level[name], level)
        table["actual_to_expected"] = table["actual"] / table["expected"]
        if len(parts) > 1:
            table["expected_claims"] = sums[name].expected_claims
        # The moments come from a few draws, so they are brought to the mean of all.
        expected, ratio = table["expected"].to_numpy(), experience.key_ratio
        scale = expected / np.where(expected > 0, grouping.totals(mean), 1)
        process = grouping.totals(variance) * (scale if ratio.is_count else scale**2)
        table["process_sd"] = np.sqrt(process)
        table["chance_lower"], table["chance_upper"] = chance_band(expected, process, level, ratio)
        tables.append(table.replace(np.inf, np.nan))
    return stacked(tables, list(tables[0]) if tables else ["factor", "level"])
