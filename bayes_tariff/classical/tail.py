"""The generalised Pareto tail by maximum likelihood, with censoring (Davison and Smith 1990).

With z = y/σ, and δ = 1 for an exact excess and 0 for a censored one, the two scores are

    σ ∂ℓ/∂σ = Σ (1 + δξ) z / (1 + ξz) − Σ δ,
      ∂ℓ/∂ξ = Σ log(1 + ξz) / ξ² − Σ (δ + 1/ξ) z / (1 + ξz).

The first falls as σ rises, so each ξ has one best σ. The second is solved along that profile.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_tariff.families import pareto
from bayes_tariff.families.base import NUMPY
from bayes_tariff.model.tail import HEAVIEST, LIGHTEST, LOADING, SCALE, SHAPE, SHARE, Excesses, Tail
from bayes_tariff.notes import InputError, amount

_GRID = np.linspace(LIGHTEST, HEAVIEST, 17)  # it misses 0, where the formulas divide by 0
_NO_MEAN = 0.05  # a shape of 1 or more must be rejected at this level


@dataclass(frozen=True)
class ParetoFit:
    excesses: Excesses
    shape: float

    @property
    def scale(self) -> float:
        return best_scale(self.excesses, self.shape)

    @property
    def at_bound(self) -> bool:
        return self.shape in (LIGHTEST, HEAVIEST)

    def signed_root(self, shape: float) -> float:
        """Of the likelihood-ratio statistic for this shape. At the truth it is standard normal."""
        fall = _profile(self.excesses, self.shape) - _profile(self.excesses, shape)
        return float(np.sign(shape - self.shape) * np.sqrt(2 * max(fall, 0)))

    def shape_interval(self, level: float) -> tuple[float, float]:
        """By the profile likelihood, within the bounds."""
        from scipy.optimize import brentq

        def end(bound: float) -> float:
            def beyond(shape: float) -> float:
                return abs(self.signed_root(shape)) - special.ndtri((1 + level) / 2)

            return brentq(beyond, self.shape, bound, xtol=1e-5) if beyond(bound) > 0 else bound

        return end(LIGHTEST), end(HEAVIEST)

    def chance_of_no_mean(self) -> float:
        """The one-sided p-value of a shape of 1."""
        return float(special.ndtr(-self.signed_root(1.0)))


def fit_pareto(excesses: Excesses) -> ParetoFit:
    from scipy.optimize import brentq

    def score(shape: float) -> float:
        z = excesses.y / best_scale(excesses, shape)
        scores = np.log1p(shape * z) / shape**2 - (excesses.exact + 1 / shape) * z / (1 + shape * z)
        return float(scores.sum())

    best = int(np.argmax([_profile(excesses, shape) for shape in _GRID]))
    beside = best + (1 if score(_GRID[best]) > 0 else -1)
    if not 0 <= beside < len(_GRID) or score(_GRID[best]) * score(_GRID[beside]) > 0:
        return ParetoFit(excesses, float(_GRID[best]))
    return ParetoFit(excesses, brentq(score, _GRID[best], _GRID[beside], xtol=1e-12))


def best_scale(excesses: Excesses, shape: float) -> float:
    from scipy.optimize import brentq

    y, exact = excesses.y, excesses.exact
    least = max(-shape * y.max(), 0.0)  # below it, the largest claim would be impossible

    def score(log_gap: float) -> float:
        return float(
            (1 + exact * shape) @ (y / (least + np.exp(log_gap) + shape * y)) - exact.sum()
        )

    lowest = np.log(least if least else y.min()) - 25
    return least + float(np.exp(brentq(score, lowest, np.log(y.sum()) + 2, xtol=1e-13)))


def _profile(excesses: Excesses, shape: float) -> float:
    scale = best_scale(excesses, shape)
    return float(pareto.log_likelihood(NUMPY, excesses.y, excesses.exact, shape, scale).sum())


@dataclass(frozen=True)
class ClassicalTail:
    tail: Tail
    fit: ParetoFit

    def parameters(self) -> dict[str, float]:
        tail, shape, scale = self.tail, self.fit.shape, self.fit.scale
        share = len(tail.excesses) / tail.claims
        loading = float(tail.loading(NUMPY, shape, scale, share))
        return {SHAPE: shape, SCALE: scale, SHARE: share, LOADING: loading}


def fit_classical_tail(tail: Tail) -> ClassicalTail:
    """It refuses a tail that may have no mean."""
    fit = fit_pareto(tail.excesses)
    if tail.unlimited and fit.chance_of_no_mean() > _NO_MEAN:
        lower, upper = fit.shape_interval(0.95)
        raise InputError(
            f"large_losses.largest: missing. The tail {'has' if lower >= 1 else 'may have'} no "
            f"finite mean, and so gives no price. The {len(tail.excesses):,} claims above "
            f"{amount(tail.cap)} have the shape {fit.shape:.2f} ({lower:.2f} to {upper:.2f}), and "
            "from 1 up the mean is infinite.\n"
            "Set largest under [large_losses] to the largest possible claim, or give every claim "
            "a limit."
        )
    return ClassicalTail(tail, fit)
