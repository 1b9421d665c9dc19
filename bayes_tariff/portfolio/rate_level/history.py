"""When a portfolio was on risk, and when its claims came."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rate_level.rate_changes import in_force
from bayes_tariff.portfolio.records import CHARGED, KNOWN, RENEWAL, START, STOP, of_peril


@dataclass(frozen=True)
class Losses:
    """A ledger's claims, or each row's. With no date of their own, they take their row's time."""

    record: Array
    start: Array
    stop: Array
    number: Array
    reported: Array  # their cost
    developed: Array  # to ultimate
    indexed: Array  # and then to one price level

    @classmethod
    def none(cls) -> "Losses":
        return cls(np.zeros(0, int), *np.zeros((6, 0)))

    def totals(self) -> tuple[float, float, float]:
        return float(self.reported.sum()), float(self.developed.sum()), float(self.indexed.sum())


@dataclass(frozen=True)
class History:
    """Its arrays have an entry for each record. If the rows show no time, it has only losses."""

    losses: Losses
    start: Array | None = None  # of a merged record, the mean
    stop: Array | None = None
    by_day: pd.DataFrame | None = None  # the exposure that each day earned, and any premium
    known: Array | None = None  # as in `Portfolio`, which sets it aside to be priced
    charged: Array | None = None  # the premium before rate changes brought it to today's
    in_force: Array | None = None  # None if all the records are
    is_level: bool = False  # whether rate changes have brought all its premiums to today's rates


def history_of(
    records: pd.DataFrame,
    peril: str,
    place: Array | slice,
    by_day: pd.DataFrame | None,
) -> History:
    """With no losses yet. `place` has the peril's records, and the peril "" is also the whole."""
    if by_day is None:
        return History(Losses.none())

    def column(name: str) -> Array | None:
        return records[name].to_numpy()[place] if name in records else None

    keep = in_force(records) if RENEWAL in records else None
    names = {of_peril(x, peril): x for x in ("exposure", "premium", CHARGED)}
    return History(
        Losses.none(),
        column(START),
        column(STOP),
        by_day.filter(list(names)).rename(columns=names),
        column(of_peril(KNOWN, peril)),
        column(of_peril(CHARGED, peril)),
        None if keep is None else keep[place],
        of_peril(CHARGED, peril) in records,
    )


def spread(start: Array, stop: Array, amounts: dict[str, Array]) -> pd.DataFrame:
    """Each amount evenly over the days from its start up to its stop, and added up by day."""
    if not len(start):
        return pd.DataFrame(columns=list(amounts), index=pd.Index([], int), dtype=float)
    origin = int(start.min())
    first = (start - origin).astype(np.int64)
    last = np.maximum((stop - origin).astype(np.int64), first + 1)
    size = int(last.max()) + 1

    def running(a_day: Array | None) -> Array:
        return (np.bincount(first, a_day, size) - np.bincount(last, a_day, size)).cumsum()[:-1]

    sums = {name: running(x / (last - first)) for name, x in amounts.items()}
    return pd.DataFrame(sums, origin + np.arange(size - 1))[running(None) > 0]
