"""Is the data more spread than its family allows? Pearson's φ against the likelihood's."""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.notes import Note

_MATTERS = 1.2  # intervals are then a tenth too narrow


@dataclass(frozen=True)
class Spread:
    ratio: float
    chance: float  # the standard deviation of the ratio, if the family is right

    @property
    def excessive(self) -> bool:
        return self.ratio > max(_MATTERS, 1 + 2 * self.chance)


def spread_of(fit: Estimate) -> Spread:
    family, rows = fit.problem.family, fit.problem.rows
    if fit.residual_freedom < 1:
        return Spread(1.0, np.inf)
    phi, (mu, shape) = fit.phi[fit.problem.cells.of_row], fit.at_rows()
    # A squared Pearson residual has the variance 2 + (φ/w)(V″ + V′²/V).
    h = 1e-3 * family.link.slope(mu)
    low, middle, high = (family.variance(mu + k * h, shape) for k in (-1, 0, 1))
    kurtosis = (low - 2 * middle + high) / h**2 + ((high - low) / (2 * h)) ** 2 / middle
    variance = rows.count @ (2 + phi * rows.count / rows.w * kurtosis)
    ratio = (fit.pearson_squares() / phi).sum() / fit.residual_freedom
    return Spread(float(ratio), float(np.sqrt(max(variance, 0)) / fit.residual_freedom))


def spread_notes(name: str, family: str, spread: Spread, widen: bool) -> list[Note]:
    found = (
        f"{name}: Pearson's dispersion is {spread.ratio:.2f} times that of the {family} likelihood"
    )
    if widen and spread.ratio > 1:
        return [
            Note(
                "widened", f"{found}, so intervals are widened by {np.sqrt(spread.ratio) - 1:.0%}."
            )
        ]
    if widen:
        return [Note("widened", f"{found}, so intervals need no widening.")]
    if not spread.excessive:
        return []
    message = (
        f"{found}, so intervals may be {1 - spread.ratio**-0.5:.0%} too narrow. Set widen = true "
        f"under [{name}], or choose a family with a heavier tail."
    )
    return [Note("overdispersion", message, warning=True)]
