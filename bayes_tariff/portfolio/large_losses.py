"""Large claims: capping them, checking their limits, counting them, and pointing them out."""

from dataclasses import replace

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import ClaimSizes, Portfolio, take
from bayes_tariff.portfolio.rows.findings import note_on
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import priced_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import LargeLosses

_OUTLIER = 300  # times the median claim
AT_LIMIT = 1e-9  # a claim this close to its limit is at it


def with_large_losses(portfolio: Portfolio, spec: Spec) -> Portfolio:
    settings = spec.large_losses
    if "cost" not in portfolio.measures or not portfolio.measures["cost"].any():
        return portfolio
    sizes = claim_sizes(portfolio)
    if spec.large_claims and "large" not in portfolio.measures:
        return _counted(portfolio, sizes, spec.large_claims.threshold or 0.0)
    if KEY_RATIOS[priced_of(spec)].amount != "cost":
        return portfolio
    if settings:
        if settings.tail or portfolio.limit is not None:
            sizes = _within_limits(portfolio, sizes, settings.largest)
        return _capped(portfolio, sizes, settings)
    return _noting_outlier(portfolio, sizes)


def _noting_outlier(portfolio: Portfolio, sizes: ClaimSizes) -> Portfolio:
    size = sizes.size
    if size.max() < _OUTLIER * np.median(size):
        return portfolio
    at = sizes.record[[size.argmax()]]
    message = (
        f"The largest claim, {amount(size.max())} on {portfolio.header.unit} "
        f"{portfolio.line[at[0]]}, is {amount(size.max() / np.median(size))} times the median and "
        "will sway the relativities. Consider capping: set cap or quantile under [large_losses]."
    )
    return _noted(portfolio, note_on(Kind.LARGE_CLAIM, message, 1, take(portfolio.measures, at)))


def claim_sizes(portfolio: Portfolio) -> ClaimSizes:
    limit = np.full(len(portfolio), np.inf) if portfolio.limit is None else portfolio.limit
    if singles := portfolio.singles:
        limit = limit[singles.record] if singles.limit is None else singles.limit
        sizes = ClaimSizes(singles.record, singles.cost, np.ones(len(limit)), limit)
        return sizes.take(singles.cost > 0)
    record = np.flatnonzero(portfolio.measures["cost"])
    number = portfolio.measures["claims"][record]
    return ClaimSizes(record, portfolio.measures["cost"][record] / number, number, limit[record])


def _within_limits(portfolio: Portfolio, sizes: ClaimSizes, largest: float | None) -> ClaimSizes:
    """With `largest` where there is no limit, and with a claim at its limit exactly equal to it."""
    has_limit, singles = np.isfinite(sizes.limit), portfolio.singles
    limit = np.where(has_limit, sizes.limit, largest or np.inf)
    at_limit = np.isclose(sizes.size, limit, rtol=AT_LIMIT, atol=0)
    above = (sizes.size > limit) & ~at_limit
    header = singles.header if singles else portfolio.header
    lines = singles.line[singles.cost > 0] if singles else portfolio.line[sizes.record]

    def problem(rows: Array, what: str, remedy: str) -> str:
        return (
            f"{header.name}: a claim is above {what} on {header.where(lines[rows])}, such as "
            f"{amount(sizes.size[rows][0])} against {amount(limit[rows][0])}.\n{remedy}"
        )

    problems = []
    if (rows := above & has_limit).any():
        remedy = "Correct the cost or the limit. Leave the limit empty where there is none."
        problems.append(problem(rows, "its limit", remedy))
    if (rows := above & ~has_limit).any():
        remedy = "Raise it to the largest possible claim."
        problems.append(problem(rows, "large_losses.largest", remedy))
    if problems:
        raise InputError(*problems)
    return replace(sizes, limit=np.where(at_limit, sizes.size, limit))


def _capped(portfolio: Portfolio, sizes: ClaimSizes, settings: LargeLosses) -> Portfolio:
    measures, singles, number = portfolio.measures, portfolio.singles, sizes.number
    cap = settings.cap or float(
        np.quantile(sizes.size, settings.quantile or 1, weights=number, method="inverted_cdf")
    )
    excess = np.bincount(sizes.record, np.maximum(sizes.size - cap, 0) * number, len(portfolio))
    cost = measures["cost"] - excess
    loading = float(measures["cost"].sum() / cost.sum())
    message = f"Claims are capped at {amount(cap)}. The excess, {amount(excess.sum())}, "
    if settings.formula is not None:
        message += "is priced in a table of its own."
    elif settings.tail:
        message += "is left to the tail."
    else:
        whose = " for this peril" * bool(portfolio.peril)
        on = "on every premium" if portfolio.limit is None else "in all, shared out by the limits"
        message += f"comes back as a loading of {loading - 1:.2%} {on}{whose}."
    if not singles and (number > 1).any():
        message += " Where a row has several claims, it is their mean that is capped."
    return replace(
        _noted(portfolio, _note_on_records(Kind.CAPPED, message, portfolio, excess > 0)),
        measures=measures | {"cost": cost},
        singles=replace(singles, cost=np.minimum(singles.cost, cap)) if singles else None,
        cap=cap,
        observed_loading=loading,
        sizes=sizes,
    )


def _counted(portfolio: Portfolio, sizes: ClaimSizes, threshold: float) -> Portfolio:
    is_large = (sizes.size > threshold) & (sizes.number == 1)
    large = np.bincount(sizes.record, is_large, len(portfolio))
    several = (portfolio.measures["claims"] > 1) & (portfolio.singles is None)
    if several.any():
        message = (
            "Rows with several claims do not show which were large, and are left out. A [claims] "
            "file or data.large_claims would let them count."
        )
        note = _note_on_records(Kind.SEVERAL_CLAIMS, message, portfolio, several)
        portfolio = _noted(portfolio, note)
    return replace(portfolio, measures=portfolio.measures | {"large": large}, unclassified=several)


def _noted(portfolio: Portfolio, note: Note) -> Portfolio:
    return replace(portfolio, notes=(*portfolio.notes, note))


def _note_on_records(kind: Kind, message: str, portfolio: Portfolio, which: Array) -> Note:
    """Each has a claim, so it is one row."""
    return note_on(kind, message, int(which.sum()), take(portfolio.measures, which))
