"""Three sets of policies: training picks a step, validation confirms it, and the test measures."""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.comparison import folds
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio

TRAINING, VALIDATION, TEST = range(3)
_EIGHTHS = np.array(
    [TRAINING, TRAINING, VALIDATION, TRAINING, TEST, TRAINING, VALIDATION, TRAINING]
)


@dataclass(frozen=True)
class Split:
    """For each record, its set, and the unit that it belongs to. Units are independent."""

    role: Array
    unit: Array
    description: str

    def on(self, records: Array | slice) -> "Split":
        return Split(self.role[records], self.unit[records], self.description)


def split_of(portfolio: Portfolio, group: str | None, time: str | None, seed: int) -> Split:
    """By default each policy is a group. With a time, the groups are only the units."""
    rng, each_record = np.random.default_rng(seed), np.arange(len(portfolio))
    groups = folds.groups_of(portfolio, group)
    unit = folds.groups_of(portfolio, None) if folds.as_units(groups) is None else groups
    if time:
        return Split(_forward(portfolio, time, rng), unit, f'in order of "{time}"')
    if (count := int(groups.max()) + 1) < len(_EIGHTHS):
        what, remedy = (
            (f'values of "{group}"', "Group by a finer column.") if group else ("policies", "")
        )
        raise InputError(
            f"There are {count} {what}, too few to choose, confirm and test on. That takes "
            f"{len(_EIGHTHS)}. {remedy or 'Write the formula by hand, and fit it.'}"
        )
    if count == len(portfolio) and not group:
        dealt = folds.stratified(portfolio, len(_EIGHTHS), rng)
        return Split(_EIGHTHS[dealt.of_record], each_record, "at random, stratified on claims")
    dealt = folds.grouped(portfolio, group, len(_EIGHTHS), rng)
    by = f'whole values of "{group}"' if group else "whole policies"
    return Split(_EIGHTHS[dealt.of_record], unit, f"by {by}")


def _forward(portfolio: Portfolio, column: str, rng: np.random.Generator) -> Array:
    """The last span of time tests, and a quarter of the spans before it confirm.

    With only two periods, the second is shared at random between confirming and testing.
    """
    span = folds.forward(portfolio, column, len(_EIGHTHS) - 1).of_record
    last = int(span.max())
    if last == 1:
        later = np.where(folds.stratified(portfolio, 3, rng).of_record, VALIDATION, TEST)
        return np.where(span == 0, TRAINING, later)
    first_to_confirm = last - max((last + 1) // 4, 1)
    return np.select([span == last, span >= first_to_confirm], [TEST, VALIDATION], TRAINING)
