"""Premiums at today's rates, from the history of rate changes (Werner and Modlin 2016, chapter 5).

A change applies to the policies that start or renew on its date or later. With L(d) the product of
1 + change over all changes up to the day d,

    premium at today's rates = premium × L(today) / the L at which it was written.

Where a row does not show when it was written, the *parallelogram method* takes annual policies to
be written evenly. The premium that is earned on a day then has the mean L of the year before it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_tariff.io.dates import EARLIEST, LATEST, first_days
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.records import RENEWAL

_TERM = 365  # days
_LONG = 400  # days, beyond which a row's cover has been renewed within it
_STRAY = 0.005  # the share of the exposure that may lie after the latest renewals
_QUARTERS = np.add.outer(first_days(np.arange(1901, 2051)), [0, 90, 181, 273]).ravel()


@dataclass(frozen=True)
class RateHistory:
    days: Array
    changes: Array
    is_even: bool  # whether policies renew evenly, and not on the first day of each row
    is_stated: bool  # whether the spec says which

    def at(self, days: Array) -> Array:
        """L, as a share of today's."""
        levels = np.append(1, np.cumprod(1 + self.changes))
        return levels[np.searchsorted(self.days, days, "right")] / levels[-1]

    def parallelogram(self, start: Array, stop: Array) -> Array:
        """The mean L of what is earned from each start up to its stop."""
        written = self.at(np.arange(EARLIEST - _TERM + 1, LATEST + _TERM))
        area = np.append(0, np.cumsum(np.convolve(written, np.ones(_TERM) / _TERM, "valid")))
        first, last = ((x - EARLIEST).astype(int) for x in (start, stop))
        return (area[last] - area[first]) / (stop - start)

    def factors(self, start: Array, stop: Array) -> Array:
        """To today's rates. A row of several years is renewed on each anniversary."""
        if self.is_even:
            return 1 / self.parallelogram(start, stop)
        level, days = self.at(start), stop - start
        if (is_long := days > _LONG).any():
            first, last = start[is_long], stop[is_long]
            renewals = (np.rint(first + 365.25 * k) for k in range(int(days.max() // 365) + 1))
            earned = sum(self.at(x) * np.clip(last - x, 0, 365.25) for x in renewals)
            level[is_long] = earned / days[is_long]
        return 1 / level


def renewal_quarters(start: Array, stop: Array) -> Array:
    """The quarter in which each row's premium was set. A long row's is in its last year."""
    day = np.where(stop - start > _LONG, stop - _TERM / 2, start)
    return np.searchsorted(_QUARTERS, day, "right").astype(np.int16)


def in_force(records: pd.DataFrame) -> Array | None:
    """The records that started or were renewed in the last four quarters. None if that is all."""
    quarter, exposure = records[RENEWAL].to_numpy(), records["exposure"].to_numpy()
    latest = np.searchsorted(np.bincount(quarter, exposure).cumsum(), (1 - _STRAY) * exposure.sum())
    keep = quarter > latest - 4
    return keep if exposure @ ~keep > _STRAY * exposure.sum() else None
