"""Tables of large losses: the tail's parameters, limit factors, and aids to choosing the cap."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_tariff.classical.tail import fit_pareto
from bayes_tariff.families import pareto
from bayes_tariff.families.base import NUMPY
from bayes_tariff.model import tail as design
from bayes_tariff.model.tail import LARGE_LOSSES, LOADING, SCALE, SHAPE, SHARE, Excesses
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.portfolio import ClaimSizes

if TYPE_CHECKING:
    from bayes_tariff.fitting.tail import TailFit

REPORTED = (SHAPE, SCALE, LOADING)
_THRESHOLDS, _FEWEST_ABOVE, _MOST_ABOVE = 20, 10, 5000
_QUANTILES = 200


def parameters(fit: "TailFit", level: float) -> list[dict[str, object]]:
    """Medians; but the loading's is its mean, since that is what the base rate holds."""
    classical, rows = fit.classical.parameters(), []
    for name in REPORTED:
        draws = fit.sample.parameters[name]
        lower, upper = interval(draws, level)
        estimate = draws.mean() if name == LOADING else np.median(draws)
        row = {"model": LARGE_LOSSES, "parameter": name, "estimate": estimate}
        rows.append(row | {"lower": lower, "upper": upper, "classical": classical[name]})
    lower, upper = fit.classical.fit.shape_interval(level)
    rows[0] |= {"classical_lower": lower, "classical_upper": upper}
    return rows


def limit_factors(fit: "TailFit", level: float) -> pd.DataFrame:
    """The expected cost of a claim under each limit, over that under the cap:

        1 + p E min(Y, limit − cap) / E min(claim, cap).

    Only claims whose own limit is above the cap count, as the others hide what they would cost.
    """
    tail, draws, rows = fit.classical.tail, fit.sample.parameters, []
    claims = tail.open_claims
    under_cap = claims.cost_under(tail.cap) / tail.claims
    largest = max(tail.largest, claims.limit.max()) if tail.largest else np.inf
    for limit in sorted(set(tail.limits)):
        if limit <= tail.cap:
            rows.append((limit, *_below_the_cap(claims, limit, tail.cap, level)))
            continue
        room = np.array(min(limit, largest) - tail.cap)
        excess = pareto.limited_mean(NUMPY, room, draws[SHAPE], draws[SCALE])
        factor = 1 + draws[SHARE] * excess / under_cap
        rows.append((limit, factor.mean(), *interval(factor, level)))
    return pd.DataFrame(rows, columns=["limit", "factor", "lower", "upper"])


def _below_the_cap(claims: ClaimSizes, limit: float, cap: float, level: float) -> Array:
    """There the claims x give the factor themselves, as a ratio of two sums:

        r = Σ min(x, limit) / Σ min(x, cap),
        se = √Σ (min(x, limit) − r min(x, cap))² / Σ min(x, cap).

    Gives r, and the ends of its normal interval.
    """
    factor = claims.cost_under(limit) / claims.cost_under(cap)
    residuals = np.minimum(claims.size, limit) - factor * np.minimum(claims.size, cap)
    error = np.sqrt(claims.number @ residuals**2) / claims.cost_under(cap)
    return np.clip(factor + ndtri((1 + level) / 2) * error * np.array([0, -1, 1]), 0, 1)


def shows_single_claims(sizes: ClaimSizes) -> bool:
    """Tariff cells give only mean claims, which say nothing of a threshold."""
    return bool(np.mean(sizes.number == 1) >= 0.5)


def thresholds(sizes: ClaimSizes, cap: float, level: float) -> pd.DataFrame:
    """The mean excess and the classical shape over a range of thresholds, the cap among them.

    Above a threshold from which the tail holds, the first is linear and the second is constant.
    """
    order = np.argsort(-sizes.size)
    above = np.cumsum(sizes.number[order])
    most = max(min(above[-1] / 2, _MOST_ABOVE), _FEWEST_ABOVE)
    places = np.searchsorted(above, np.geomspace(_FEWEST_ABOVE, most, _THRESHOLDS), side="right")
    rows = []
    for threshold in np.unique([cap, *sizes.size[order][places[places < len(order)]]]):
        excesses = Excesses.over(threshold, sizes)
        if excesses.exact.sum() >= design.FEWEST_CLAIMS:
            mean, fit = excesses.y.mean(), fit_pareto(excesses)
            # The interval is normal on the log scale, where the error is sd / (mean √n).
            times = np.exp(ndtri((1 + level) / 2) * excesses.y.std() / mean / len(excesses) ** 0.5)
            mean_excess = mean, mean / times, mean * times
            rows.append(
                (threshold, len(excesses), *mean_excess, fit.shape, *fit.shape_interval(level))
            )
    ends = [f"{name}{end}" for name in ("mean_excess", "shape") for end in ("", "_lower", "_upper")]
    return pd.DataFrame(rows, columns=["threshold", "claims", *ends])


def tail_quantiles(fit: "TailFit", level: float, rng: np.random.Generator) -> pd.DataFrame:
    """Claims above the cap, beside where the tail puts a claim of their rank.

    `share_above` is the Kaplan-Meier estimate with n + 1 for n, so that without censoring the
    j-th largest claim has j / (n + 1). The interval is that of the claim in a new sample.
    """
    tail, draws = fit.classical.tail, fit.sample.parameters
    order = np.lexsort([-tail.excesses.exact, tail.excesses.y])
    y, exact = tail.excesses.y[order], tail.excesses.exact[order]
    at_risk = np.arange(len(y), 0, -1)
    share = np.cumprod(1 - exact / (at_risk + 1))
    seen = np.flatnonzero(exact)
    shown = seen[np.unique(len(seen) - np.geomspace(1, len(seen), _QUANTILES).round().astype(int))]
    shown = seen if len(seen) <= _QUANTILES else shown
    share, rank = share[shown, None], at_risk[shown, None]
    # The share above the j-th largest of n is beta(j, n + 1 − j).
    drawn = rng.beta(rank, rank * (1 / share - 1), (len(shown), len(draws[SHAPE])))
    lower, upper = interval(pareto.inverse_survival(drawn, draws[SHAPE], draws[SCALE]), level)
    fitted = np.median(pareto.inverse_survival(share, draws[SHAPE], draws[SCALE]), axis=1)
    sizes = {"observed": y[shown], "fitted": fitted, "lower": lower, "upper": upper}
    return pd.DataFrame({"share_above": share[:, 0]} | {k: tail.cap + x for k, x in sizes.items()})
