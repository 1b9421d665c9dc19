"""The doubt on a ledger whose latest claims are plainly too few or too small."""

import datetime
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount, doubt, plural
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.doubts.same_time import cohorts_of
from bayes_tariff.spec.models import develops_cost, is_developed, perils_of, prices_cost
from bayes_tariff.spec.spec import Spec

DEVELOP = (
    "Name the ledger's dates in claims.reported and claims.booked, with data.as_of; or give the "
    "reserving team's factors in development.factors."
)
_MONTHS, _MONTH = (1, 2, 3, 6, 12), 365.25 / 12
_PLAINLY_LESS = 0.7  # of what other times have
_PLAINLY_SMALLER = 0.75
_BEYOND_CHANCE = 4.0  # standard deviations
_ENOUGH = 20  # claims, by which to judge their size


def on_latest_claims(
    parts: list[pd.DataFrame], spec: Spec, claims: pd.DataFrame, is_dated: bool
) -> Iterator[Note]:
    """The last few months must lie plainly below all earlier time, and below a year before.

    With no year before, a season could do that, so they are judged only if as_of names them.
    Claims with no dates are taken to be spread over their rows' cover.
    """
    cohorts, as_of = cohorts_of(parts).query("exposure > 0"), spec.data.as_of
    perils = perils_of(spec).values()
    by_number = not any(map(is_developed, perils))
    by_size = is_dated and prices_cost(spec) and not any(map(develops_cost, perils))
    if not (len(cohorts) and len(claims) and (by_number or by_size)):
        return
    end = (as_of or datetime.date.today()).toordinal() + 1
    stop = cohorts["stop"].clip(upper=end)
    end = end if as_of else np.quantile(stop, 0.995, weights=cohorts["rows"], method="inverted_cdf")
    days, number = claims["day"].to_numpy(), claims["number"].to_numpy()

    def sums(first: float, last: float) -> Array:
        """Of exposure and claims."""
        term = (stop - cohorts["start"]).clip(lower=1)
        inside = (stop.clip(upper=last) - cohorts["start"].clip(lower=first)).clip(lower=0) / term
        count = (
            number @ ((days >= first) & (days < last)) if is_dated else inside @ cohorts["claims"]
        )
        return np.array([inside @ cohorts["exposure"], count])

    signs = []
    for months in _MONTHS:
        start = end - months * _MONTH
        now, usual = sums(start, end), [(0.0, start)]
        if sums(start - 365, end - 365)[0] > 0.1 * now[0]:
            usual.append((start - 365, end - 365))
        elif not as_of:
            continue
        then = np.array([sums(*time) for time in usual])
        if not (now[0] and then[0, 0] > now[0] / 2):
            continue
        latest = f"the last {plural(months, 'month')} of cover {'has' if months == 1 else 'have'}"
        expected = now[0] * (then[:, 1] / then[:, 0]).min()
        is_clear = 2 * (expected**0.5 - now[1] ** 0.5) > _BEYOND_CHANCE
        if by_number and is_clear and now[1] < _PLAINLY_LESS * expected:
            cause = f"{latest} {amount(now[1])} claims, where earlier times give {amount(expected)}"
            signs.append(((expected - now[1]) / number.sum(), cause))
        if by_size and (ratio := _size_ratio(claims, start, end)):
            cause = f"{latest} claims of about {ratio:.0%} of the size at earlier times"
            signs.append(((1 - ratio) * now[1] / number.sum(), cause))
    if signs:
        effect, cause = max(signs)
        yield doubt(Kind.DEVELOPMENT, f"the claims are unfinished: {cause}", DEVELOP, effect)


def _size_ratio(claims: pd.DataFrame, start: float, end: float) -> float:
    """Of the latest claims to the usual, by geometric means; 0 unless it is plainly below 1.

    The usual are those of the first half of the time before, or of that season's first year.
    """
    claims = claims[claims["cost"] > 0]
    logs, days = np.log(claims["cost"] / claims["number"]), claims["day"]
    logs -= logs.groupby(claims["peril"]).transform("mean")
    years = (start - days.min()) // 365
    usual = [
        (0, (days.min() + start) / 2),
        *[(start - 365 * years, end - 365 * years)] * int(years > 0),
    ]
    now, others = logs[days >= start], [logs[days.between(*time, "left")] for time in usual]
    then = min(others, key=lambda x: x.mean() if len(x) >= _ENOUGH else np.inf)
    if min(len(now), len(then)) < _ENOUGH:
        return 0.0
    gap, sd = now.mean() - then.mean(), logs.std() * np.sqrt(1 / len(now) + 1 / len(then))
    return float(np.exp(gap)) if gap < min(np.log(_PLAINLY_SMALLER), -_BEYOND_CHANCE * sd) else 0.0
