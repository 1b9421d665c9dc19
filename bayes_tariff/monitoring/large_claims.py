"""The large claims of new experience, which the models of capped cost leave out.

Of the fit's n large claims, the new experience should have n times its share of the expected
capped cost. That number is negative binomial, for chance and for the error in n, with the
clustering in one row that both periods show. Their size is judged by the mean of their logs,
which is Hill's estimate of the tail's index. So one huge claim raises no flag, and many do.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_tariff.fitting.indicated import IndicatedPeril
from bayes_tariff.fitting.large_claims import LargeClaims, sizes_without_trend
from bayes_tariff.model.predictive import amount_interval
from bayes_tariff.monitoring.breakdowns import TOTAL
from bayes_tariff.portfolio.portfolio import Portfolio

LARGE_NUMBER, LARGE_COST = "number_of_large_claims", "cost_above_threshold"
_OF_NUMBER = 0.75  # its share of the chance of a false flag
_FEWEST = 5  # large claims in each period, by which to judge their size


def large_claim_rows(
    peril: IndicatedPeril,
    portfolio: Portfolio,
    mean: float,
    of_trend: float,
    false_alarm_rate: float,
) -> pd.DataFrame:
    """Two rows of monitor.csv. `mean` is the expected number.

    `of_trend` is the variance of the log of all claim sizes. That of the number is α² times it, in
    a tail with the index α.
    """
    then = peril.large_claims
    assert then
    now = LargeClaims.above(then.threshold, sizes_without_trend(portfolio, peril.draws), peril.cap)
    clustering = np.average([then.clustering, now.clustering], weights=[then.number, now.number])
    error = clustering / then.number + of_trend * (then.number / then.log) ** 2  # of log(mean)
    variance, odds = clustering * mean + error * mean**2, error * mean / clustering
    tail = stats.beta.cdf(odds / (1 + odds), max(now.number / clustering, 1e-9), 1 / error)
    is_many = tail < _OF_NUMBER * false_alarm_rate

    size, square = then.excess / then.number, then.excess_squared / then.number
    of_size = (square - size**2) * (mean + mean**2 / then.number)
    is_larger = _chance_of_larger(then, now) < (1 - _OF_NUMBER) * false_alarm_rate

    def rows() -> Iterator[dict[str, Any]]:
        for model, actual, (expected, of_amount), flag in (
            (LARGE_NUMBER, now.number, (mean, variance), is_many),
            (LARGE_COST, now.excess, (mean * size, variance * size**2 + of_size), is_larger),
        ):
            lower, upper = amount_interval(
                np.array([expected]), np.array([of_amount]), peril.interval, model == LARGE_NUMBER
            )[:, 0]
            yield {
                "model": model,
                "factor": TOTAL,
                "level": "",
                "exposure": portfolio.measures["exposure"].sum(),
                "actual": actual,
                "expected": expected,
                "lower": lower,
                "upper": upper,
                "flag": "high" * bool(flag),
            }

    return pd.DataFrame(rows())


def _chance_of_larger(then: LargeClaims, now: LargeClaims) -> float:
    """The logs of Pareto claims are exponential, so the ratio of their means follows an F law.

    Where they vary more than that, the degrees of freedom are fewer.
    """
    if min(then.number, now.number) < _FEWEST:
        return 1.0
    means = [x.log / x.number for x in (now, then)]
    spread = max(1, *(x.log_squared * x.number / x.log**2 - 1 for x in (now, then)))
    freedom = (2 * x.number / x.clustering / spread for x in (now, then))
    return float(stats.f.sf(means[0] / means[1], *freedom))
