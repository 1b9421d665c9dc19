"""Large claims: capping them, counting them, and pointing them out."""

from dataclasses import replace

import numpy as np

from bayes_tariff.notes import Note, amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.findings import note_on
from bayes_tariff.portfolio.portfolio import Portfolio, take
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.spec import Spec, priced_of

_OUTLIER = 300  # times the median claim


def with_large_losses(portfolio: Portfolio, spec: Spec) -> Portfolio:
    if "cost" not in portfolio.measures or not portfolio.measures["cost"].any():
        return portfolio
    if spec.large_claims and "large" not in portfolio.measures:
        return _counted(portfolio, spec.large_claims.threshold or 0.0)
    if KEY_RATIOS[priced_of(spec)].amount != "cost":
        return portfolio
    record, size, number = _claim_sizes(portfolio)
    if spec.large_losses:
        cap = spec.large_losses.cap or float(
            np.quantile(
                size, spec.large_losses.quantile or 1, weights=number, method="inverted_cdf"
            )
        )
        return _capped(portfolio, cap)
    if size.max() < _OUTLIER * np.median(size):
        return portfolio
    at = record[[size.argmax()]]
    message = (
        f"The largest claim, {amount(size.max())} on {portfolio.header.unit} "
        f"{portfolio.line[at[0]]}, is {amount(size.max() / np.median(size))} times the median and "
        "will sway the relativities. Consider capping: set cap or quantile under [large_losses]."
    )
    return _noted(portfolio, note_on("large_claim", message, 1, take(portfolio.measures, at)))


def _claim_sizes(portfolio: Portfolio) -> tuple[Array, Array, Array]:
    """Record, size and number of claims. Without a claims file, a row's claims count as equal."""
    if singles := portfolio.singles:
        paid = singles.cost > 0
        return singles.record[paid], singles.cost[paid], np.ones(paid.sum())
    record = np.flatnonzero(portfolio.measures["cost"])
    number = portfolio.measures["claims"][record]
    return record, portfolio.measures["cost"][record] / number, number


def _capped(portfolio: Portfolio, cap: float) -> Portfolio:
    measures, singles = portfolio.measures, portfolio.singles
    record, size, number = _claim_sizes(portfolio)
    excess = np.bincount(record, np.maximum(size - cap, 0) * number, len(portfolio))
    cost = measures["cost"] - excess
    loading = float(measures["cost"].sum() / cost.sum())
    message = (
        f"Claims are capped at {amount(cap)}. The excess, {amount(excess.sum())}, comes back as a "
        f"loading of {loading - 1:.2%} on every premium."
    )
    if not singles and (number > 1).any():
        message += " Where a row has several claims, it is their mean that is capped."
    return replace(
        _noted(
            portfolio,
            note_on("capped", message, int((excess > 0).sum()), take(measures, excess > 0)),
        ),
        measures=measures | {"cost": cost},
        singles=replace(singles, cost=np.minimum(singles.cost, cap)) if singles else None,
        cap=cap,
        large_loss_loading=loading,
    )


def _counted(portfolio: Portfolio, threshold: float) -> Portfolio:
    record, size, number = _claim_sizes(portfolio)
    large = np.bincount(record, (size > threshold) & (number == 1), len(portfolio))
    several = (portfolio.measures["claims"] > 1) & (portfolio.singles is None)
    if several.any():
        message = (
            "Rows with several claims do not show which were large, and are left out. A [claims] "
            "file or data.large_claims would let them count."
        )
        portfolio = _noted(
            portfolio,
            note_on(
                "several_claims", message, int(several.sum()), take(portfolio.measures, several)
            ),
        )
    return replace(portfolio, measures=portfolio.measures | {"large": large}, unclassified=several)


def _noted(portfolio: Portfolio, note: Note) -> Portfolio:
    return replace(portfolio, notes=(*portfolio.notes, note))
