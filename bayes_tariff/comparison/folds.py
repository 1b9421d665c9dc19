"""Dealing policies into folds."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.table import Chunk
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array, equal_runs
from bayes_tariff.portfolio.portfolio import Portfolio

MOST_FOLDS = 200
_MANY_GROUPS = 200  # with fewer, the spread between groups is too uncertain to go by


@dataclass(frozen=True)
class Folds:
    of_record: Array
    description: str
    forward: bool = False  # each fold is predicted from earlier ones, so the first is never scored
    last: int = 0  # at the least, since some of the records may miss the last fold
    unit: Array | None = None  # of each record, if only whole groups are independent

    @property
    def scored(self) -> range:
        return range(int(self.forward), max(int(self.of_record.max()), self.last) + 1)

    def on(self, records: Array | slice) -> "Folds":
        unit = None if self.unit is None else self.unit[records]
        return replace(self, of_record=self.of_record[records], last=self.scored[-1], unit=unit)

    def training(self, fold: int) -> Array:
        return self.of_record < fold if self.forward else self.of_record != fold


def stratified(portfolio: Portfolio, count: int, rng: np.random.Generator) -> Folds:
    """Deal in order of claims, so that each fold gets its share of them."""
    _enough(len(portfolio), count, "policies")
    order = np.lexsort([rng.random(len(portfolio)), portfolio.measures["claims"]])
    fold = np.empty(len(portfolio), int)
    fold[order] = np.arange(len(portfolio)) % count
    return Folds(fold, f"{count} folds, stratified on claims")


def grouped(
    portfolio: Portfolio, column: str | None, count: int, rng: np.random.Generator
) -> Folds:
    """With no column, by policy."""
    group = groups_of(portfolio, column)
    claims = np.bincount(group, portfolio.measures["claims"])
    _enough(len(claims), count, f'values of "{column}"' if column else "policies")
    fold = np.empty(len(claims), int)
    fold[np.lexsort([rng.random(len(claims)), -claims])] = np.arange(len(claims)) % count
    by = f'"{column}"' if column else "policy"
    return Folds(fold[group], f"{count} folds, grouped by {by}", unit=as_units(group))


def as_units(group: Array) -> Array | None:
    """The groups, if they are enough to take a standard error from."""
    return group if group.max() + 1 >= _MANY_GROUPS else None


def given(portfolio: Portfolio, column: str) -> Folds:
    fold = groups_of(portfolio, column)
    if not 2 <= (count := fold.max() + 1) <= MOST_FOLDS:
        raise InputError(
            f'"{column}" has {count:,} values, but folds need 2 to {MOST_FOLDS}. To keep its '
            "values together, group by it."
        )
    return Folds(fold, f'{count} folds, as "{column}" gives them')


def forward(portfolio: Portfolio, column: str, count: int) -> Folds:
    """Cut time into `count` + 1 spans of about equal size, or one for each period if fewer."""
    header = portfolio.header
    chunk = Chunk(pd.DataFrame({column: portfolio.extras[column]}), portfolio.line)
    cells = labels.to_labels(chunk.frame[column])
    time = np.array([period_of(label) for label in cells.categories])[cells.codes]
    if np.isnan(time).any() or time.min() >= 1e6:
        (time,) = header.days(chunk, [column])
    if np.isnan(time).any():
        raise InputError(
            f'{header.name}: column "{column}" is neither a number nor a date on '
            f"{header.where(portfolio.line[np.isnan(time)])}. Correct them."
        )
    _, period, size = np.unique(time, return_inverse=True, return_counts=True)
    if len(size) > count + 1:
        period = equal_runs(size, count + 1)[period]
    _enough(int(period.max()) + 1, 2, f'periods in "{column}"')
    return Folds(period, f'{period.max()} folds, forward in "{column}"', forward=True)


def period_of(label: str) -> float:
    """A month or a quarter, with its year first or last; or else a plain number."""
    parts = re.fullmatch(r"((?:19|20)\d\d)(?:[-/]|[- ]?[qm])(\d\d?)", label.casefold())
    if parts:
        return int(parts[1]) + int(parts[2]) / 100
    parts = re.fullmatch(r"q?(\d\d?)[-/. ]((?:19|20)\d\d)", label.casefold())
    return int(parts[2]) + int(parts[1]) / 100 if parts else labels.value_of(label)


def groups_of(portfolio: Portfolio, column: str | None) -> Array:
    """With no column, each policy is a group."""
    if not column:
        return np.arange(len(portfolio)) if portfolio.policy is None else portfolio.policy
    cells = labels.to_labels(pd.Series(portfolio.extras[column]))
    keys = [labels.key(label) for label in cells.categories]
    return np.unique(keys, return_inverse=True)[1][cells.codes]


def _enough(available: int, count: int, what: str) -> None:
    if available < count:
        raise InputError(
            f"There are {available} {what}, too few for {count} folds. Ask for fewer folds."
        )
