"""The pattern by which claims become known, and the chain ladder that finds it.

Ages are in months, counted back from the valuation date: a loss in the last month is 1 month old.
With C(i, j) the amount that the losses of period i had reached at the age j, the chain ladder's
link ratio is

    f(j) = Σᵢ C(i, j + 1) / Σᵢ C(i, j),

over the periods that have reached j + 1 (Mack 1993). The factor to ultimate is F(j) = Π f(k), for
k ≥ j, times any tail. Its inverse is the *share* that is known at that age.
"""

import datetime
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec.key_ratios import KEY_RATIOS

CLAIMS, COST = "claims", "cost"
OLDEST = 1800  # months
_MOST_AGES = 240  # of a triangle. A longer one goes by quarters or years
_STEPS = (12, 6, 3)  # months, from one review of the reserves to the next
_MOSTLY = 0.8
_OLDEST_CLAIMS = 0.02  # the share whose age is the triangle's oldest, so that one claim's is not


def first_days(as_of: datetime.date, months: Array | int) -> Array:
    """For each age, the first day of the losses that are no older."""
    after = np.datetime64(as_of + datetime.timedelta(1))
    month = after.astype("datetime64[M]") - np.asarray(months).astype("timedelta64[M]")
    day = month.astype("datetime64[D]") + (after - after.astype("datetime64[M]"))
    last = (month + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")
    return (np.minimum(day, last) - after).astype(int) + as_of.toordinal() + 1


def ages(days: Array, as_of: datetime.date) -> Array:
    """In months, from 1."""
    return 1 + np.searchsorted(-first_days(as_of, np.arange(1, OLDEST)), -days)


@dataclass(frozen=True)
class Pattern:
    """A share holds from just above one of the `months` up to the next. The last is for any older.

    `errors` has the posterior's draws of log F less their mean, as ages by draws. Factors that are
    given have none.
    """

    months: Array
    shares: dict[str, Array]  # of the claims and of their whole cost
    errors: dict[str, Array] = field(default_factory=dict)

    def place(self, days: Array, as_of: datetime.date) -> Array:
        """Of each day among the shares."""
        return np.searchsorted(-first_days(as_of, self.months), -days)

    def known(self, measure: str, start: Array, stop: Array, as_of: datetime.date) -> Array:
        """The mean share over the days from each start up to its stop."""
        edges = first_days(as_of, np.array([0, *self.months, OLDEST]))[::-1]
        area = np.append(0, np.cumsum(np.diff(edges) * self.shares[measure][::-1]))
        return (np.interp(stop, edges, area) - np.interp(start, edges, area)) / (stop - start)

    def growth(self, start: Array, stop: Array, as_of: datetime.date) -> Array:
        """Of the cost of a claim that is known: the factor of the cost, over that of the claims.

        The claims that are not yet known are allowed for by weighting the exposure.
        """
        claims, cost = (self.known(x, start, stop, as_of) for x in (CLAIMS, COST))
        return np.divide(claims, cost, np.ones(len(cost)), where=(cost > 0) & (claims > 0))

    def errors_of(self, key_ratio: str) -> Array:
        """Of the factor that brings it to ultimate: its amount's, over that of any claims below."""
        ratio = KEY_RATIOS[key_ratio]
        errors = self.errors[CLAIMS if ratio.is_count else COST]
        return errors - self.errors[CLAIMS] if ratio.weight == "claims" else errors

    def half_known_before(self, as_of: datetime.date) -> int:
        """The day before which half of the claims are known, or half of those that ever are."""
        shares = self.shares[CLAIMS]
        age = np.append(0, self.months)[np.argmax(shares >= min(shares.max(), 1) / 2)]
        return int(first_days(as_of, age))


@dataclass(frozen=True)
class Triangle:
    """Of one measure, as each claim's movements. Ages are in steps of some months, from 0."""

    step: int
    size: int  # the number of ages
    claim: Array
    reached: Array  # the claim's age now
    age: Array  # and at the movement
    amount: Array

    @cached_property
    def cells(self) -> Array:
        """C(i, j), where the period i has reached the age i. It stays level after that."""
        place = self.reached.astype(np.int64) * self.size + self.age
        return np.bincount(place, self.amount, self.size**2).reshape(self.size, -1).cumsum(axis=1)

    @cached_property
    def sums(self) -> tuple[Array, Array]:
        """Σᵢ C(i, j) and Σᵢ C(i, j + 1)."""
        before, after = (
            np.tril(x, -1).sum(axis=0) for x in (self.cells[:, :-1], self.cells[:, 1:])
        )
        return before, after

    @cached_property
    def is_seen(self) -> Array:
        """The links that have amounts at both ends."""
        return np.minimum(*self.sums) > 1e-9 * np.abs(self.cells).max(initial=0)

    @cached_property
    def links(self) -> Array:
        """Before the first that is seen, nothing is known. A later one that is not seen is 1."""
        (before, after), is_seen = self.sums, self.is_seen
        links = np.divide(after, before, np.ones(len(after)), where=is_seen)
        links[: is_seen.argmax() if is_seen.any() else 0] = np.inf
        return links

    @property
    def factors(self) -> Array:
        """To the oldest age."""
        return np.append(self.links, 1)[::-1].cumprod()[::-1]

    def late_rise(self) -> tuple[int, float]:
        """The age in months at which the last quarter of the ages starts, and the rise over it.

        That is infinite if the triangle does not show it.
        """
        reached = self.reached[np.unique(self.claim, return_index=True)[1]]
        oldest = 1 + np.quantile(reached, 1 - _OLDEST_CLAIMS, method="higher")
        age = int(min(0.75 * oldest, oldest - 1))
        if age < 1 or not self.is_seen[age - 1 :].any():
            return self.step * max(age, 1), np.inf
        return self.step * age, float(self.factors[age - 1] - 1)

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        """Σ u uᵀ over the claims; and by period, Σ u times the claim's amount now.

        A link solves Σ u(j) = 0, where a claim has u(j) = c(j + 1) − f(j) c(j) at each age that it
        has passed. Here each u is over its link's later sum, which makes it an error in log f.
        """
        size, links, to_date = self.size, np.where(self.is_seen, self.links, 1), np.tri(self.size)
        residuals = to_date[1:] - links[:, None] * to_date[:-1]  # from a claim's movements to its u
        squares, with_amount = np.zeros((size - 1, size - 1)), np.zeros((size, size - 1))
        for period, at in pd.Series(self.reached).groupby(self.reached).indices.items():
            claim = pd.factorize(self.claim[at])[0]
            moved = sparse.csr_array((self.amount[at], (claim, self.age[at])), (len(at), size))
            passed = residuals[:period, : period + 1]
            products = passed @ (moved.T @ moved).toarray()[: period + 1, : period + 1]
            squares[:period, :period] += products @ passed.T
            with_amount[period, :period] = products.sum(axis=1)
        seen, after = self.is_seen, self.sums[1][self.is_seen]
        return squares[np.ix_(seen, seen)] / np.outer(after, after), with_amount[:, seen] / after

    @cached_property
    def covariance_root(self) -> Array:
        """The Cholesky factor of the covariance of the log link ratios that are seen.

        If claims are independent, that is Σ u uᵀ (White 1980). One more typical movement is shared
        among the links by their sums, so that none is certain for lack of any.
        """
        after, typical = self.sums[1][self.is_seen], np.mean(np.square(self.amount, dtype=float))
        return np.linalg.cholesky(self._products[0] + np.diag(typical / (after * after.sum())))

    def level_error(self, claims: "Triangle") -> "LevelError":
        """Of the sum of the known claims' amounts, each developed as in `Pattern.growth`."""
        is_known = np.isfinite(self.factors) & np.isfinite(claims.factors)
        growth = np.divide(self.factors, claims.factors, np.ones(self.size), where=is_known)
        developed = self.cells[:, -1] * growth
        if not (self.is_seen.any() and (total := developed.sum()) > 0):
            return LevelError(np.zeros(self.size), 0.0, 0.0)
        to_come = developed.cumsum()[:-1][self.is_seen] / total  # the share that each link is for
        variance = float(np.sum((to_come @ self.covariance_root) ** 2))
        covariance = float(growth @ self._products[1] @ to_come / total)
        return LevelError(developed / total, variance, covariance)


class LevelError(NamedTuple):
    """What the links add to the error in the log of the rate level."""

    weights: Array  # of the log factor at each age
    variance: float
    covariance: float  # with the error in the known claims' own sum


def triangles_of(movements: pd.DataFrame, as_of: datetime.date) -> dict[str, Triangle]:
    """Of one peril: of its claims, and of their cost if that has dates."""
    movements = movements[movements["loss"] <= as_of.toordinal()]
    loss, booked = (ages(movements[x].to_numpy(), as_of) - 1 for x in ("loss", "day"))
    is_later = movements["claim"].duplicated().to_numpy()
    step = max(_step(booked, loss), _step(booked[is_later], loss))
    while loss.max(initial=0) // step >= _MOST_AGES:
        step = min(x for x in _STEPS if x > step)
    reached = (loss // step).astype(np.int16)
    age = np.maximum(reached - booked // step, 0).astype(np.int16)
    size, triangles = int(reached.max(initial=0)) + 1, {}
    for measure in movements.columns.intersection([CLAIMS, COST]):
        amount = movements[measure].to_numpy()
        parts = movements["claim"].to_numpy(), reached, age, amount
        triangles[measure] = Triangle(step, size, *(x[amount != 0] for x in parts))
    return triangles


def _step(booked: Array, loss: Array) -> int:
    """Months, unless amounts are mostly booked once a quarter or a year, as valuations are.

    Monthly ages would then take the claims to be as far behind as they are between two valuations.
    """
    for step in _STEPS:
        is_shown = len(booked) and loss.max() >= step and np.ptp(booked) >= step
        if is_shown and np.bincount(booked % step).max() >= _MOSTLY * len(booked):
            return step
    return 1


def chain_ladder(triangles: dict[str, Triangle]) -> Pattern:
    """With no tail. Where only the claims have dates, each keeps the cost that it has."""
    claims = triangles[CLAIMS]
    shares = {x: np.append(1 / triangles.get(x, claims).factors, 1) for x in (CLAIMS, COST)}
    return Pattern(claims.step * np.arange(1, claims.size + 1), shares)
