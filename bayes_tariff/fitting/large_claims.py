"""What a fit keeps of its large claims, so that those of new experience can be judged."""

from typing import NamedTuple

import numpy as np

from bayes_tariff.fitting.exhibits.large_losses import shows_single_claims
from bayes_tariff.model.draws import Draws
from bayes_tariff.portfolio.large_losses import claim_sizes
from bayes_tariff.portfolio.portfolio import ClaimSizes, Portfolio

_SHARE, _FEWEST, _MOST = 0.02, 30, 0.1  # of the claims that are large, where there is no cap


class LargeClaims(NamedTuple):
    """Sums over the claims above a threshold."""

    threshold: float
    number: float
    clustering: float  # Σ n² / Σ n over the rows: the variance of their number, over its mean
    excess: float
    excess_squared: float
    log: float  # of the size over the threshold
    log_squared: float

    @classmethod
    def above(cls, threshold: float, sizes: ClaimSizes) -> "LargeClaims":
        large = sizes.take(sizes.size > threshold)
        by_row = np.bincount(np.unique(large.record, return_inverse=True)[1], large.number)
        excess, log = large.size - threshold, np.log(large.size / threshold)
        sums = (float(large.number @ x) for x in (excess, excess**2, log, log**2))
        number = float(by_row.sum())
        return cls(threshold, number, float(by_row @ by_row / number) if number else 1.0, *sums)


def large_claims_of(portfolio: Portfolio, priced: Draws) -> LargeClaims | None:
    """Those above the cap. With none, the largest few, unless their sizes may have a trend."""
    sizes = portfolio.sizes or claim_sizes(portfolio)
    if not (len(sizes.size) and shows_single_claims(sizes)):
        return None
    if not (threshold := portfolio.cap):
        share = max(_SHARE, _FEWEST / sizes.number.sum())
        if share > _MOST or any(term.is_held for term in priced.terms):
            return None
        size = np.quantile(sizes.size, 1 - share, weights=sizes.number, method="inverted_cdf")
        threshold = float(f"{size:.2g}")
    large = LargeClaims.above(threshold, sizes)
    return large if large.number else None
