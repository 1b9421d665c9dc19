"""A portfolio, clean and coded."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.io.table import Header
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.plan import FileFacts, TodaysFactors
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.rate_level.history import History
from bayes_tariff.portfolio.variables import Variable

Columns = dict[str, Array]  # for each variable: level codes, or numbers


@dataclass(frozen=True)
class SingleClaims:
    """Those of a ledger, one by one. `line` and `header` say where each is in it."""

    record: Array
    cost: Array
    line: Array
    header: Header
    limit: Array | None = None


@dataclass(frozen=True)
class ClaimSizes:
    """The claims with a cost. Without a claims file, a row's `number` claims count as equal."""

    record: Array
    size: Array
    number: Array
    limit: Array  # infinite where there is none

    def take(self, keep: Array) -> "ClaimSizes":
        return ClaimSizes(*(array[keep] for array in vars(self).values()))

    def cost_under(self, limit: float) -> float:
        return float(self.number @ np.minimum(self.size, limit))


@dataclass(frozen=True)
class Portfolio:
    """Every array has one entry for each record, and a record stands for `count` policies."""

    header: Header
    rows_read: int
    variables: dict[str, Variable]
    columns: Columns
    measures: dict[str, Array]  # exposure and claims; cost, premium and large where known
    count: Array
    line: Array
    sampled: Array  # a random sample of single policies; all of them, unless there are very many
    notes: tuple[Note, ...] = ()
    policy: Array | None = None  # a number for each, if the spec names the key; −1 if merged
    premium_spread: Array | None = None  # of the whole book, as `records` gives it
    singles: SingleClaims | None = None
    extras: dict[str, Array] = field(default_factory=dict)
    spare: dict[str, Any] = field(default_factory=dict)  # variables as read: labels or numbers
    cap: float | None = None
    observed_loading: float = 1.0  # the cost before capping, over that after
    limit: Array | None = None  # of each of a record's claims
    sizes: ClaimSizes | None = None  # before capping, if there is a cap
    unclassified: Array | None = None  # records whose number of large claims is unknown
    recovery_loading: float = 1.0  # the cost net of negative claims, over that without them
    reconciliation: pd.DataFrame | None = None  # with a ledger
    basis: CostBasis = field(default_factory=CostBasis)  # how its costs were developed and indexed
    known: Array | None = None  # the part of its exposure or premium whose claims are reported
    reported_cost: Array | None = None  # as in the files: not developed, indexed or capped
    history: History | None = None  # if the rate level depends on time
    peril: str = ""
    layer: str | None = None  # if it is a peril's capped cost, or its excess
    place: Array | slice = field(default_factory=lambda: slice(None))  # among the book's records

    def __len__(self) -> int:
        return len(self.count)

    @property
    def repeated_policy(self) -> Array | None:
        """`policy`, if some policy has several records."""
        if self.policy is None or np.bincount(self.policy + 1)[1:].max(initial=0) < 2:
            return None
        return self.policy

    @property
    def totals(self) -> dict[str, float]:
        return {name: float(values.sum()) for name, values in self.measures.items()}

    def weight(self, name: str) -> Array:
        """What a key ratio's amount is set against. Only claims that are known are in it."""
        return self.measures[name] if self.known is None or name == "claims" else self.known

    @property
    def as_charged(self) -> Array:
        """Its premiums, before any rate changes brought them to today's rates."""
        charged = self.history.charged if self.history else None
        return self.measures["premium"] if charged is None else charged

    def share_below_cap(self) -> Array:
        """Of each record's cost."""
        if not (self.sizes and self.cap):
            return np.ones(len(self))
        whole = np.bincount(self.sizes.record, self.sizes.size * self.sizes.number, len(self))
        return np.divide(self.measures["cost"], whole, np.ones(len(self)), where=whole > 0)

    def earned(self) -> "Portfolio":
        """With its whole exposure and premium as the weights. Prices are for that."""
        return self if self.known is None else replace(self, known=None)

    def in_force(self) -> "Portfolio":
        """As earned, with no weight on the policies that have been renewed or have lapsed."""
        if not self.history or (keep := self.history.in_force) is None:
            return self.earned()
        measures = {name: values * keep for name, values in self.measures.items()}
        return replace(self, measures=measures, known=None)

    def fingerprint(self) -> str:
        """A digest of the records that were fitted."""
        digest = hashlib.sha256()
        known = () if self.known is None else (self.known,)
        for array in (*self.columns.values(), *self.measures.values(), self.count, *known):
            digest.update(np.asarray(array, "<f8").tobytes())
        return digest.hexdigest()


@dataclass(frozen=True)
class Book:
    """All that was read. Each peril's portfolio has the records with its cover, and its claims.

    `whole` has all the records and no variables, with the perils' claims and capped costs added
    up, and the notes that concern them all.
    """

    whole: Portfolio
    perils: dict[str, Portfolio]
    file_facts: FileFacts = field(default_factory=FileFacts)
    # By peril: more factors of today's tariff, with the log relativity of each of all the records
    today: Mapping[str, tuple[TodaysFactors, Array]] = field(default_factory=dict)
    # Each peril of the spec, before any is split into its capped cost and its excess
    unsplit: Mapping[str, Portfolio] = field(default_factory=dict)
    has_whole_premium: bool = False  # in a column of its own, and not as the sum of the perils'

    def earned(self) -> "Book":
        perils = {name: portfolio.earned() for name, portfolio in self.perils.items()}
        return replace(self, whole=self.whole.earned(), perils=perils)

    def records_of(self, peril: str) -> Array:
        """Where each of the peril's records is among all."""
        return np.arange(len(self.whole))[self.perils[peril].place]

    def fingerprint(self) -> str:
        first, *others = (portfolio.fingerprint() for portfolio in self.perils.values())
        return hashlib.sha256("".join([first, *others]).encode()).hexdigest() if others else first

    @property
    def notes(self) -> list[Note]:
        """Those that are about no one peril."""
        return list(self.whole.notes)


def take(columns: Columns, rows: Array | slice) -> Columns:
    return {name: values[rows] for name, values in columns.items()}
