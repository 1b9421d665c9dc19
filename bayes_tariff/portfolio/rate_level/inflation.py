"""Prices over time, by which each claim is brought from the day of its loss to one day.

    indexed cost = cost × index(to) / index(day of the loss).

The index grows evenly, by compound interest, between its dates. A rate carries it on from its last
date, and is the whole index if there is no other.
"""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.io.numbers import DAYS_IN_YEAR
from bayes_tariff.numerics.arrays import Array


@dataclass(frozen=True)
class PriceIndex:
    days: Array
    logs: Array  # of the index on those days
    slopes: tuple[float, float]  # of the log, for a day, before the first and after the last
    reach: tuple[float, float]  # the first and last day that it may be used for
    to: int

    @classmethod
    def of_rate(cls, rate: float, to: int) -> "PriceIndex":
        slope = float(np.log1p(rate)) / DAYS_IN_YEAR
        return cls(np.array([to]), np.zeros(1), (slope, slope), (-np.inf, np.inf), to)

    @classmethod
    def of_table(cls, days: Array, index: Array, rate: float | None, to: int) -> "PriceIndex":
        """A figure stands for its own period, so it reaches half a step, or a month, beyond.

        It goes on there as in its first or last year.
        """
        logs, ends = np.log(index), days[[0, -1]]
        inner = np.clip(ends + DAYS_IN_YEAR * np.array([1, -1]), *ends)
        before, after = (logs[[0, -1]] - np.interp(inner, days, logs)) / (ends - inner)
        margins = np.maximum(np.diff(days)[[0, -1]] / 2 + 1, 31)
        first, last = ends[0] - margins[0], ends[1] + margins[1]
        if rate is not None:
            after, last = np.log1p(rate) / DAYS_IN_YEAR, np.inf
        return cls(days, logs, (float(before), float(after)), (float(first), float(last)), to)

    def reaches(self, days: Array) -> Array:
        return (days >= self.reach[0]) & (days <= self.reach[1])

    def factors(self, days: Array) -> Array:
        return np.exp(self._log(np.array(self.to)) - self._log(days))

    def _log(self, days: Array) -> Array:
        before, after = np.minimum(days - self.days[0], 0), np.maximum(days - self.days[-1], 0)
        return (
            np.interp(days, self.days, self.logs) + self.slopes[0] * before + self.slopes[1] * after
        )
