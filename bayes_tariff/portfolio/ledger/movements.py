"""How each claim of a ledger came to be what it is: the changes in its count and in its cost.

A triangle must hold, at each age, what a fit would have taken from the ledger of that day. So where
cost is priced, a claim counts while its cost is above 0: from its first amount, until it closes at
nil. Otherwise it counts from its report.
"""

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.ledger.joining import DAYS, FITTED, UNSELECTED, Join, Matches
from bayes_tariff.portfolio.rows.filters import is_period
from bayes_tariff.spec.models import prices_cost
from bayes_tariff.spec.spec import Spec

CANCELLED = 1e-9  # what is left of a claim's payments, as a share, when they are reversed


def movements_of(lines: pd.DataFrame, claim: Array, spec: Spec) -> pd.DataFrame:
    """A row for each line: its `claim`, `peril`, `loss` day and own `day`, `claims` and `cost`.

    `claim` numbers each line's claim. In the result, a claim is named by one of its lines.
    """
    settings = spec.claims
    assert settings is not None
    first = lines.filter(["day", "reported", "booked"]).groupby(claim).transform("min")
    known = first.get("reported", first.get("booked")).fillna(first.get("booked", np.nan))
    day = known.to_numpy()
    by_amounts = bool(settings.booked) and prices_cost(spec)
    if by_amounts:
        day = np.fmax(day, lines["booked"].to_numpy())
    order = np.lexsort([day, claim])
    order = order[np.isfinite((day + first["day"].to_numpy())[order])]
    is_first = np.diff(claim[order], prepend=-1) != 0
    claim = order[is_first][is_first.cumsum() - 1]

    amounts = pd.Series(lines["cost"].to_numpy()[order])
    to_date = amounts if settings.amounts == "to_date" else amounts.groupby(claim).cumsum()
    if not by_amounts:
        to_date = to_date.groupby(claim).transform("last")
    has_cost = (to_date > CANCELLED * amounts.abs().groupby(claim).transform("sum")).to_numpy()
    counted = lines["number"].to_numpy()[order] * (has_cost | (not prices_cost(spec)))

    def changes(to_date: Array) -> Array:
        return np.where(is_first, to_date, np.diff(to_date, prepend=0))

    movements = {
        "claim": claim.astype(np.int32),
        "peril": lines["peril"].to_numpy()[order],
        "loss": first["day"].to_numpy()[order].astype(np.int32),
        "day": day[order].astype(np.int32),
        "claims": changes(counted).astype(np.float32),
    }
    return pd.DataFrame(
        movements | {"cost": changes(to_date.to_numpy() * has_cost)} if by_amounts else movements
    )


def of_portfolio(movements: pd.DataFrame, join: Join, matches: Matches, spec: Spec) -> pd.DataFrame:
    """Those of the policies that are fitted, from the first loss that a row holds.

    A filter on periods leaves the business the same, so the years that it leaves out count too.
    """
    is_same_business = all(is_period(*kept) for kept in spec.data.only.items())
    policies = matches.policies if is_same_business else matches.fitted_policies
    keep = np.isin(movements["policy"], policies)
    if join.dated:
        kinds = [FITTED, UNSELECTED] if is_same_business else [FITTED]
        held = join.places[matches.over_rows(kinds, len(join.places)) > 0] % DAYS
        keep &= movements["loss"].to_numpy() >= held.min(initial=DAYS)
    return movements if keep.all() else movements[keep]
