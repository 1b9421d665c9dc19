"""What a fit keeps of its large claims, so that those of new experience can be judged."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_tariff.fitting.controls import to_origin
from bayes_tariff.model.draws import Draws
from bayes_tariff.portfolio.large_losses import claim_sizes
from bayes_tariff.portfolio.portfolio import ClaimSizes, Portfolio

SEVERITY = "severity"
_SHARE, _FEWEST, _MOST = 0.02, 30, 0.1  # of the claims that are large, where there is no cap


class LargeClaims(NamedTuple):
    """Sums over the claims above a threshold."""

    threshold: float
    cost: float  # of all the claims, up to any cap
    number: float
    clustering: float  # Σ n² / Σ n over the rows: the variance of their number, over its mean
    excess: float
    excess_squared: float
    log: float  # of the size over the threshold
    log_squared: float

    @classmethod
    def above(cls, threshold: float, sizes: ClaimSizes, cap: float | None) -> "LargeClaims":
        large = sizes.take(sizes.size > threshold)
        by_row = np.bincount(np.unique(large.record, return_inverse=True)[1], large.number)
        excess, log = large.size - threshold, np.log(large.size / threshold)
        sums = (float(large.number @ x) for x in (excess, excess**2, log, log**2))
        number = float(by_row.sum())
        return cls(
            threshold,
            sizes.cost_under(cap or np.inf),
            number,
            float(by_row @ by_row / number) if number else 1.0,
            *sums,
        )


def large_claims_of(portfolio: Portfolio, models: Mapping[str, Draws]) -> LargeClaims | None:
    """Those above the cap, or with none the largest few.

    A trend in one model of the whole cost does not tell how their sizes move, so it leaves none.
    """
    sizes = sizes_without_trend(portfolio, models)
    if not len(sizes.size):
        return None
    if not (threshold := portfolio.cap):
        share = max(_SHARE, _FEWEST / sizes.number.sum())
        has_trend = any(term.is_held for draws in models.values() for term in draws.terms)
        if share > _MOST or (has_trend and SEVERITY not in models):
            return None
        size = np.quantile(sizes.size, 1 - share, weights=sizes.number, method="inverted_cdf")
        threshold = float(f"{size:.2g}")
    large = LargeClaims.above(threshold, sizes, portfolio.cap)
    return large if large.number else None


def sizes_without_trend(portfolio: Portfolio, models: Mapping[str, Draws]) -> ClaimSizes:
    """As they are, if there is a cap. Otherwise at the origin of any trend in severity."""
    if portfolio.sizes:
        return portfolio.sizes
    sizes = claim_sizes(portfolio)
    if SEVERITY not in models:
        return sizes
    return replace(sizes, size=sizes.size * to_origin(models[SEVERITY], portfolio, sizes.record))
