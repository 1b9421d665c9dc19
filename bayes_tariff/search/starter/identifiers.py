"""Which columns name a policy, and so can never be rated on."""

from collections.abc import Sequence

import numpy as np

from bayes_tariff.portfolio.rows.names import is_counter
from bayes_tariff.portfolio.rows.periods import are_years
from bayes_tariff.search.starter.columns import Column, distinct_rows
from bayes_tariff.search.starter.draft import Draft
from bayes_tariff.search.starter.exposure import Dates

_NEARLY = 0.98
_MANY = 20  # values; a key has more


def holds_years(column: Column) -> bool:
    years = column.given
    return bool(len(years) and column.distinct <= 30 and are_years(years).mean() > _NEARLY)


def leave_out_keys(draft: Draft, columns: Sequence[Column], dates: Dates | None) -> list[Column]:
    """A key is nearly unique, or repeats only with time. Gives those that are sure to be one."""
    rows, keys = len(columns[0].codes), []
    times = [x for x in columns if 1 < x.distinct <= 60 and (holds_years(x) or x.days is not None)]
    for column in columns:
        is_label = column.days is None and (column.x is None or column.is_whole)
        if not is_label or column.distinct < min(_MANY, rows) or column.empty.mean() > 0.1:
            continue
        if draft.has_role(column) or _is_amount(column):
            continue
        if column.distinct >= _NEARLY * rows and (rows > 100 or _may_be_key(column)):
            draft.leave_out([column], "it is a key, since nearly every row has its own")
            if not (_may_be_key(column) or column.says("key")):
                continue
        elif time := next((x for x in times if _repeats_with(column, x)), None):
            draft.leave_out([column], f'it is a key that repeats with "{time.name}"')
            draft.leave_out([time], "it is the period, and the next would be a new level")
        elif dates and _has_one_period_at_a_time(column, dates):
            draft.leave_out([column], "it is a key, whose periods follow one another")
        elif column.distinct > rows / 20 and (
            column.says("key")
            or (rows > 2000 and _may_be_key(column) and not column.says("place or model"))
        ):
            draft.leave_out([column], "it looks like a key")
            if not (column.says("policy") and _may_be_key(column)):
                continue
        else:
            continue
        keys.append(column)
    return keys


def name_the_key(draft: Draft, keys: Sequence[Column]) -> None:
    """One that is called a policy's, or else the one that repeats most. Row numbers are none."""
    usable = (x for x in keys if not (x.empty.any() or is_counter(x.name)))
    if key := min(usable, key=lambda x: (not x.says("policy"), x.distinct), default=None):
        draft.give("policy", key, "the key, so that a policy's rows count together")


def _is_amount(column: Column) -> bool:
    """A sum insured in whole units is as varied as a key, and a file may be sorted by it."""
    if not column.is_whole or column.is_padded or column.is_serial or column.says("key", "code"):
        return False
    is_skewed = (
        column.given.mean() > 1.5 * np.median(column.given)
        and column.given.max() > 10 * column.given.mean()
    )
    return column.says("terms of cover", "value of the risk") or bool(is_skewed)


def _repeats_with(column: Column, time: Column) -> bool:
    """Whether it repeats often, but hardly ever within one period, as chance would have it."""
    rows = len(column.codes)
    repeats, within = rows - len(column.texts), rows - distinct_rows([column.codes, time.codes])
    expected = repeats * (np.bincount(time.codes) ** 2).sum() / rows**2
    return bool(repeats > 0.02 * rows and within <= 0.1 * expected and expected > 3)


def _has_one_period_at_a_time(column: Column, dates: Dates) -> bool:
    order = np.lexsort([dates.first, column.codes])
    again = np.diff(column.codes[order]) == 0
    follows = dates.first[order][1:] >= dates.last[order][:-1]
    return again.sum() > 5 and follows[again].mean() > 0.95


def _may_be_key(column: Column) -> bool:
    """Whether it is text, or numbers that fill their range or run with the file."""
    x = column.given
    if not len(x) or column.is_padded or column.is_serial:
        return True
    return bool((np.diff(x) >= 0).mean() > _NEARLY)
