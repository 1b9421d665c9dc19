"""Do the data vary more than their family allows? Pearson's φ against the likelihood's.

    ratio = Σ w (y − μ)² / (φ V(μ)) / residual degrees of freedom

is about 1 if the family is right (McCullagh and Nelder 1989, section 4.5).
"""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.notes import Note

_MATTERS = 1.2  # intervals are then a tenth too narrow


@dataclass(frozen=True)
class Overdispersion:
    ratio: float
    sd: float  # of the ratio, if the family is right

    @property
    def excessive(self) -> bool:
        return self.ratio > max(_MATTERS, 1 + 2 * self.sd)


def overdispersion_of(fit: Estimate) -> Overdispersion:
    family, rows = fit.problem.family, fit.problem.rows
    if fit.residual_freedom < 1:
        return Overdispersion(1.0, np.inf)
    phi, (mu, shape) = fit.phi[fit.problem.cells.of_row], fit.at_rows()
    # A squared Pearson residual has the variance 2 + (φ/w)(V″ + V′²/V).
    h = 1e-3 * family.link.slope(mu)
    low, middle, high = (family.variance(mu + k * h, shape) for k in (-1, 0, 1))
    kurtosis = (low - 2 * middle + high) / h**2 + ((high - low) / (2 * h)) ** 2 / middle
    variance = rows.count @ (2 + phi * rows.count / rows.w * kurtosis)
    ratio = (fit.pearson_squares() / phi).sum() / fit.residual_freedom
    return Overdispersion(float(ratio), float(np.sqrt(max(variance, 0)) / fit.residual_freedom))


def overdispersion_notes(name: str, family: str, excess: Overdispersion, widen: bool) -> list[Note]:
    found = (
        f"{name}: Pearson's dispersion is {excess.ratio:.2f} times that of the {family} likelihood"
    )
    if widen and excess.ratio > 1:
        return [
            Note(
                "widened", f"{found}, so intervals are widened by {np.sqrt(excess.ratio) - 1:.0%}."
            )
        ]
    if widen:
        return [Note("widened", f"{found}, so intervals need no widening.")]
    if not excess.excessive:
        return []
    message = (
        f"{found}, so intervals may be {1 - excess.ratio**-0.5:.0%} too narrow. Set widen = true "
        f"under [{name}], or choose a family with a heavier tail."
    )
    return [Note("overdispersion", message, warning=True)]
