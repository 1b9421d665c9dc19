"""Each claim at its ultimate cost, and at one price level. That comes before any cap."""

import datetime
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, amount, plural
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.large_losses import AT_LIMIT
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.rate_level.development import ages
from bayes_tariff.portfolio.rate_level.history import History, Losses, history_of
from bayes_tariff.portfolio.rate_level.inflation import PriceIndex
from bayes_tariff.portfolio.rate_level.pattern_checks import check_pattern
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import priced_of, prices_cost
from bayes_tariff.spec.spec import Spec

_ROUNDS = 50


def with_history(
    portfolio: Portfolio,
    spec: Spec,
    records: pd.DataFrame,
    claims: pd.DataFrame | None,
    by_day: pd.DataFrame | None,
    is_fitted: bool,
) -> Portfolio:
    """`spec` is the peril's, and `claims` are its own in any ledger."""
    history = history_of(records, portfolio.peril, portfolio.place, by_day)
    if (losses := _losses(portfolio, spec, history, claims)) is None:
        return replace(portfolio, history=history)
    basis, reported, accepted = portfolio.basis, losses.reported, list[Note]()
    developed, indexed, limit = reported, reported, _limits(portfolio, spec, losses)
    if basis.pattern and basis.as_of:
        if not is_fitted:
            days = losses.start if history.by_day is None else history.by_day.index.to_numpy()
            accepted = check_pattern(basis, spec, ages(days, basis.as_of))
        growth = basis.pattern.growth(losses.start, losses.stop, basis.as_of)
        age = basis.pattern.place(losses.start, basis.as_of)
        developed = indexed = _up_to_limits(reported, reported * growth, limit, age)
    if basis.index:
        day = (losses.start + losses.stop - 1) / 2
        if not is_fitted:
            _check_reach(basis.index, day[reported > 0])
        indexed = _within(reported, developed * basis.index.factors(day), limit)
    losses = replace(losses, developed=developed, indexed=indexed)
    portfolio = replace(portfolio, history=replace(history, losses=losses))
    if basis.changes_cost and "cost" in portfolio.measures:
        cost, singles = np.bincount(losses.record, indexed, len(portfolio)), portfolio.singles
        portfolio = replace(
            portfolio,
            measures=portfolio.measures | {"cost": cost},
            singles=singles and replace(singles, cost=indexed),
        )
    return replace(portfolio, notes=(*portfolio.notes, *accepted, *_notes(portfolio, spec, losses)))


def _losses(
    portfolio: Portfolio, spec: Spec, history: History, claims: pd.DataFrame | None
) -> Losses | None:
    """As reported. None if nothing shows when they came."""
    measures, start, stop = portfolio.measures, history.start, history.stop
    if claims is None:
        record = np.flatnonzero(measures["claims"])
        number, cost = (measures.get(x, 0 * measures["claims"])[record] for x in ("claims", "cost"))
    else:
        singles = portfolio.singles
        record = singles.record if singles else pd.Index(portfolio.line).get_indexer(claims["row"])
        number, cost = claims["number"].to_numpy(), claims["cost"].to_numpy()
        if spec.claims and spec.claims.date:
            day = claims["day"].to_numpy()
            return Losses(record, day, day + 1, number, cost, cost, cost)
    if start is None or stop is None:
        return None
    return Losses(record, start[record], stop[record], number, cost, cost, cost)


def _limits(portfolio: Portfolio, spec: Spec, losses: Losses) -> Array | None:
    """The most that each can cost, if that is known of any."""
    largest = spec.large_losses.largest if spec.large_losses else None
    limit = None if portfolio.limit is None else portfolio.limit[losses.record]
    if portfolio.singles and portfolio.singles.limit is not None:
        limit = portfolio.singles.limit
    if limit is None:
        return largest * losses.number if largest else None
    return np.where(np.isfinite(limit), limit, largest or np.inf) * losses.number


def _within(reported: Array, cost: Array, limit: Array | None) -> Array:
    """No claim grows past its limit. One that is at it stays there, and one above it is refused."""
    if limit is None:
        return cost
    return np.where(reported >= limit * (1 - AT_LIMIT), reported, np.minimum(cost, limit))


def _up_to_limits(reported: Array, cost: Array, limit: Array | None, age: Array) -> Array:
    """The factors are of limited amounts. So what the limits cut off goes to others of that age."""
    if limit is None:
        return cost
    wanted = np.bincount(age, cost)
    for _ in range(_ROUNDS):
        within = np.bincount(age, _within(reported, cost, limit))
        scale = np.divide(wanted, within, np.ones(len(wanted)), where=within > 0).clip(0.5, 2)
        if (scale == 1).all():
            break
        cost = cost * scale[age]
    return _within(reported, cost, limit)


def _check_reach(index: PriceIndex, days: Array) -> None:
    if len(outside := days[~index.reaches(days)]):
        first, last, earliest, latest = (
            datetime.date.fromordinal(int(x))
            for x in (index.days[0], index.days[-1], outside.min(), outside.max())
        )
        cause = (
            f"it runs from {first} to {last}, and does not reach {plural(len(outside), 'claim')}, "
            f"from {earliest} to {latest}"
        )
        remedy = "Extend it to the days of all the losses."
        raise InputError(Note(Kind.INFLATION, cause, source="inflation.index", remedy=remedy))


def _notes(portfolio: Portfolio, spec: Spec, losses: Losses) -> Iterator[Note]:
    basis, (reported, developed, indexed) = portfolio.basis, losses.totals()
    if basis.pattern:
        said = [f"The claims are valued at {basis.as_of}, and developed to ultimate."]
        weight = KEY_RATIOS[priced_of(spec)].weight
        if portfolio.known is not None and (earned := portfolio.measures[weight].sum()):
            share = portfolio.known.sum() / earned
            said.append(f"The {weight} counts by the share that is reported, {share:.1%} in all.")
        if not basis.triangles:
            said.append("Each factor serves the losses between its own age and the one before.")
        if developed != reported and prices_cost(spec):
            said.append(f"Known claims go from {amount(reported)} to {amount(developed)}.")
        elif prices_cost(spec):
            said.append("Each reported claim is taken to have its final cost.")
        yield Note(Kind.DEVELOPMENT, " ".join(said))
    if basis.index and developed:
        to = datetime.date.fromordinal(basis.index.to)
        message = (
            f"The costs are indexed to {to}, which changes them by {indexed / developed - 1:+.1%}."
        )
        yield Note(Kind.INFLATION, message)
