"""Models of a key ratio. Truth and data come from the documented priors, by NumPy alone."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_tariff.api.fitting import prepare
from bayes_tariff.bayes.posterior import fit_posterior
from bayes_tariff.spec.loading import as_spec

ROWS, REGIONS, MAKES, AGES = 300, 150, 12, 10
PRIORS = {"base_rate": 2.0, "base_rate_sd": 0.4, "effect_sd": 0.3, "group_sd": 0.3}
PRIORS |= {"dispersion": 1.5, "dispersion_sd": 0.3}
COLUMNS = {
    "frequency": {"exposure": "w", "claims": "amount"},
    "severity": {"claims": "w", "cost": "amount"},
    "pure_premium": {"exposure": "w", "cost": "amount"},
}
# Twenty regions in a honeycomb, so that each is the neighbour of those at the distance 1.
POINTS = np.array([(k % 5 + k // 5 % 2 / 2, k // 5 * np.sqrt(3) / 2) for k in range(20)])

Truth = dict[str, float]
# A term's value at each level, what it adds to the base rate, and its own parameters.
Drawn = tuple[np.ndarray, float, Truth]


def half_normal(rng: np.random.Generator, key: str, priors: dict = PRIORS) -> float:
    return abs(rng.normal(0, priors[key]))


def with_covariance(rng: np.random.Generator, covariance: np.ndarray) -> np.ndarray:
    """A long walk's pseudo-inverse is semidefinite only to rounding."""
    return rng.multivariate_normal(np.zeros(len(covariance)), covariance, method="eigh", tol=1e-4)


def normal(rng: np.random.Generator, name: str, size: int, priors: dict = PRIORS) -> Drawn:
    sd = half_normal(rng, "group_sd", priors)
    return rng.normal(0, sd, size), 0.0, {f"sd({name})": sd}


def gamma(rng: np.random.Generator, name: str, size: int, priors: dict = PRIORS) -> Drawn:
    sd = half_normal(rng, "group_sd", priors)
    return np.log(rng.gamma(sd**-2, sd**2, size)), 0.0, {f"sd({name})": sd}


def smooth(rng: np.random.Generator, name: str, size: int, priors: dict = PRIORS) -> Drawn:
    x, second = np.arange(size), np.diff(np.eye(size), 2, axis=0)
    covariance, sd = np.linalg.pinv(second.T @ second, 1e-10), half_normal(rng, "group_sd", priors)
    values = sd * with_covariance(rng, covariance / np.diag(covariance).mean())
    values += rng.normal(0, priors["effect_sd"]) * (x - x.mean()) / x.std()
    return values - values[0], values[0], {f"sd({name})": sd}


def increasing(rng: np.random.Generator, name: str, size: int, priors: dict = PRIORS) -> Drawn:
    rise = half_normal(rng, "effect_sd", priors)
    values = np.append(0, np.cumsum(rng.exponential(rise / (size - 1), size - 1)))
    return values, -values.mean(), {f"rise({name})": rise}


def spatial(rng: np.random.Generator, name: str, size: int, priors: dict = PRIORS) -> Drawn:
    near = np.isclose(np.linalg.norm(POINTS[:, None] - POINTS, axis=2), 1)
    covariance = np.linalg.pinv(np.diag(near.sum(axis=1)) - near, 1e-10)
    shared = with_covariance(rng, covariance / np.exp(np.log(np.diag(covariance)).mean()))
    sd, share = half_normal(rng, "group_sd", priors), rng.random()
    values = sd * (np.sqrt(share) * shared + np.sqrt(1 - share) * rng.normal(size=size))
    return values, 0.0, {f"sd({name})": sd, f"spatial_share({name})": share}


@dataclass(frozen=True)
class Model:
    key_ratio: str
    formula: str = "zone"
    terms: dict[str, tuple[Callable[..., Drawn], int]] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)
    rows: int = ROWS
    variables: dict[str, dict] = field(default_factory=dict)
    priors: dict[str, float] = field(default_factory=PRIORS.copy)

    def simulate(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Truth]:
        rows, eta, base, truth = self.predictor(rng)
        w, amount, own = self._amounts(rng, np.exp(base + eta))
        return rows.assign(w=w, amount=amount), {"base_rate": np.exp(base)} | truth | own

    def predictor(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, float, Truth]:
        """The rows, their η against the base levels, the log base rate, and the truth."""
        rows = pd.DataFrame({"zone": np.repeat([0, 1, 2], [self.rows - 110, 100, 10])})
        effects = rng.normal(0, self.priors["effect_sd"], 3)
        base = rng.normal(np.log(PRIORS["base_rate"]), PRIORS["base_rate_sd"])
        base += effects[0] - effects.mean()
        eta, truth = effects[rows["zone"]] - effects[0], {"zone 2": effects[2] - effects[0]}
        for name, (draw, size) in self.terms.items():
            rows[name] = rng.permutation(self.rows) % size
            values, at_base, own = draw(rng, name, size, self.priors)
            eta, base = eta + values[rows[name]], base + at_base
            truth |= own | {f"{name} {size // 2}": values[size // 2]}
            if draw is spatial:
                rows[["x", "y"]] = POINTS[rows[name]]
        return rows, eta, base, truth

    def _amounts(
        self, rng: np.random.Generator, mu: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Truth]:
        phi = rng.lognormal(np.log(PRIORS["dispersion"]), PRIORS["dispersion_sd"])
        if self.key_ratio == "severity":
            w = rng.integers(1, 4, len(mu))
            return w, rng.gamma(w / phi, mu * phi), {"dispersion": phi}
        w = rng.uniform(0.05, 1, len(mu))
        if self.key_ratio == "pure_premium":
            p = rng.uniform(1.01, 1.99)
            claims = rng.poisson(w * mu ** (2 - p) / (phi * (2 - p)))
            cost = rng.gamma(claims * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))
            return w, cost, {"power": p, "dispersion": phi}
        if self.settings.get("family") == "negative_binomial":
            theta = 10 ** rng.uniform(-2, 4)
            return w, rng.poisson(w * mu * rng.gamma(theta, 1 / theta, len(mu))), {"theta": theta}
        return w, rng.poisson(w * mu), {}

    def fit(self, rows: pd.DataFrame, seed: np.random.SeedSequence) -> tuple[dict, object, bool]:
        """The draws by name, the diagnostics, and whether the exact density was sampled."""
        variables = {"zone": {"base": 0}} | {
            name: {"coordinates": ["x", "y"]} if draw is spatial else {"base": 0}
            for name, (draw, _) in self.terms.items()
        }
        spec = {
            "data": COLUMNS[self.key_ratio],
            "variables": variables | self.variables,
            self.key_ratio: {"formula": self.formula, "priors": self.priors} | self.settings,
            "sampling": {"draws": 250},
        }
        prepared = prepare(as_spec(spec), rows, None, None)[1][""]
        problem = prepared.problems[self.key_ratio]
        sample = fit_posterior(problem, prepared.spec.sampling, seed).sample
        levels = {
            f"{term.name} {label}": x
            for term in sample.draws.terms
            for label, x in zip(term.labels, sample.draws.values[term.name], strict=True)
        }
        return sample.draws.parameters | levels, sample.diagnostics, sample.route.groups is None


_ONE = "zone + (1 | region)"
_TWO = "zone + (1 | region) + (1 | make)", {"region": (normal, REGIONS), "make": (normal, MAKES)}
MODELS = {
    "Poisson": Model("frequency"),
    "negative binomial": Model("frequency", settings={"family": "negative_binomial"}),
    "gamma": Model("severity"),
    "Tweedie": Model("pure_premium"),
    "gamma-gamma": Model("severity", _ONE, {"region": (gamma, 8)}, {"random_effects": "gamma"}),
    "normal effects": Model("severity", _ONE, {"region": (normal, 8)}),
    "smooth": Model("frequency", "zone + smooth(age)", {"age": (smooth, AGES)}),
    "monotone": Model("frequency", "zone + increasing(age)", {"age": (increasing, AGES)}),
    "spatial": Model("frequency", "zone + spatial(region)", {"region": (spatial, len(POINTS))}),
    # These have enough cells for the surrogate to merge them, and too many levels to be small.
    "150 regions": Model("frequency", *_TWO, rows=3 * ROWS),
    "grouped Tweedie": Model("pure_premium", *_TWO, rows=3 * ROWS),
}
_DEFAULT_SCALES = PRIORS | {"effect_sd": 1.0, "group_sd": 0.5}
_LONG = Model("frequency", "zone + increasing(age)", {"age": (increasing, 3 * AGES)})
SUFFIX = ", default scales"
AT_DEFAULT_SCALES = {
    name + SUFFIX: replace(model, priors=_DEFAULT_SCALES)
    for name, model in (MODELS | {"long monotone": _LONG}).items()
    if name in ("Poisson", "gamma", "normal effects", "smooth", "monotone", "long monotone")
}
