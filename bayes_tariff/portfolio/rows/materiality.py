"""What some rows are worth to the price: left out, or in doubt.

If rows with claims n, exposure w and cost c leave, and rows with N, W and C stay, then

    frequency is multiplied by (N / W) / ((N + n) / (W + w)) = (1 + w / W) / (1 + n / N),
    severity  is multiplied by (C / N) / ((C + c) / (N + n)) = (1 + n / N) / (1 + c / C).

Rows that fail a check may have cells that cannot be read, so each ratio takes those that can.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_tariff.notes import MATERIAL
from bayes_tariff.numerics.arrays import Array

Levels = Mapping[str, pd.Categorical]  # of some rows, in each variable that has a rate by level

# Claims to be expected of policies that have none. Even a risk of a tenth of the average would then
# have some, with the chance 1 − exp(−6) = 99.75%.
MISSED = 60
_THIN = 10
_UNKNOWN = -9, -99, -999, -9999  # any other negative exposure takes back a part of another row's


@dataclass(frozen=True)
class Stake:
    """What some rows would add to the key ratios."""

    claims: float = 0.0
    exposure: float = 0.0  # of the rows whose count is known
    unknown_exposures: float = 0.0  # how many of those have none that can be used
    costed_claims: float = 0.0  # those whose cost is known
    cost: float = 0.0

    @classmethod
    def of(cls, amounts: Mapping[str, Array], rows: int) -> "Stake":
        none = np.zeros(rows)
        exposure, claims, cost = (amounts.get(x, none) for x in ("exposure", "claims", "cost"))
        counted = np.isfinite(claims) & (claims >= 0)
        exposed = np.isfinite(exposure) & ~np.isin(exposure, _UNKNOWN)
        costed = counted & np.isfinite(cost)
        return cls(
            claims=claims[counted].sum(),
            exposure=exposure[counted & exposed].sum(),
            unknown_exposures=int((counted & ~exposed).sum()),
            costed_claims=claims[costed].sum(),
            cost=cost[costed].sum(),
        )

    def __add__(self, other: "Stake") -> "Stake":
        return Stake(**{name: x + getattr(other, name) for name, x in vars(self).items()})


def rows_by_level(levels: Levels) -> Counter[tuple[str, str]]:
    counts: Counter[tuple[str, str]] = Counter()
    for name, cells in levels.items():
        codes, rows = np.unique(cells.codes, return_counts=True)
        counts.update(
            {(name, x): n for x, n in zip(cells.categories.array[codes], rows, strict=True)}
        )
    return counts


@dataclass(frozen=True)
class Kept:
    """The totals of the rows that stay."""

    rows: float
    rows_with_claims: float
    exposure: float
    claims: float
    cost: float
    of_levels: Callable[[str, str], pd.Series]  # gives a variable's sums of one amount

    def largest_share(
        self, name: str, in_doubt: float, rows: int, by_level: Counter[tuple[str, str]]
    ) -> tuple[float, str]:
        """Of an amount: in all, or else in the level where it is largest, and then which that is.

        A thin level leans on the prior, so each counts as having at least `_THIN` claims.
        """
        if not (total := getattr(self, name)):
            return 0.0, ""
        shares = [(abs(in_doubt) / total, "")]
        for variable in {variable for variable, _ in by_level} if shares[0][0] <= MATERIAL else ():
            rows_in_doubt = pd.Series({x: n for (of, x), n in by_level.items() if of == variable})
            least = total * min(_THIN / max(self.claims, 1), 1)
            sums = np.maximum(
                self.of_levels(variable, name).reindex(rows_in_doubt.index).fillna(0), least
            )
            rows_in_doubt = abs(in_doubt) * rows_in_doubt / rows / sums
            shares.append(
                (float(rows_in_doubt.max()), f' of "{variable}" {rows_in_doubt.idxmax()}')
            )
        return max(shares)

    def change(self, stake: Stake) -> str:
        """As in "lower frequency by 14.0%", or empty if nothing changes by over 1%.

        An exposure that is unknown counts as that of the mean row.
        """
        if not (self.exposure and self.claims):
            return ""
        exposure = stake.exposure + stake.unknown_exposures * self.exposure / self.rows
        ratios = {"frequency": (1 + exposure / self.exposure) / (1 + stake.claims / self.claims)}
        if self.cost and self.cost + stake.cost > 0:
            more_claims, more_cost = stake.costed_claims / self.claims, stake.cost / self.cost
            ratios["severity"] = (1 + more_claims) / (1 + more_cost)
        return " and ".join(
            f"{'raise' if ratio > 1 else 'lower'} {name} by {abs(ratio - 1):.1%}"
            for name, ratio in ratios.items()
            if abs(ratio - 1) > MATERIAL
        )
