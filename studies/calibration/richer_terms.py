"""Terms of two variables, and curves with knots. Truth comes from the priors, by NumPy alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from studies.calibration import terms
from studies.calibration.terms import AGES, Model, Truth, half_normal, with_covariance

VALUES, REGIONS = 6, 8

# Each takes the rows, to which it may add columns. It gives each row's share of η, what it adds to
# the base rate, and its own parameters.
Drawn = tuple[np.ndarray, float, Truth]


def _dealt(rng: np.random.Generator, rows: pd.DataFrame, size: int) -> np.ndarray:
    return rng.permutation(len(rows)) % size


def _line_and_walk(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Their covariances over evenly spaced values, each with a mean variance of 1."""
    x, second = np.arange(size), np.diff(np.eye(size), 2, axis=0)
    x, walk = (x - x.mean()) / x.std(), np.linalg.pinv(second.T @ second, 1e-10)
    return np.outer(x, x), walk / np.diag(walk).mean()


def _departures(
    rng: np.random.Generator, name: str, trend: np.ndarray, bends: np.ndarray
) -> tuple[np.ndarray, Truth]:
    sd, share = half_normal(rng, "group_sd"), rng.random()
    values = sd * with_covariance(rng, share * trend + (1 - share) * bends)
    return values, {f"sd({name})": sd, f"trend_share({name})": share}


def slopes(rng: np.random.Generator, rows: pd.DataFrame) -> Drawn:
    rows["region"], rows["x"] = _dealt(rng, rows, REGIONS), rng.normal(30, 40, len(rows))
    sd = half_normal(rng, "group_sd") / np.sqrt(np.mean(rows["x"] ** 2))
    values = rng.normal(0, sd, REGIONS)
    return values[rows["region"]] * rows["x"], 0.0, {"sd(x:region)": sd, "x:region 4": values[4]}


def interaction(rng: np.random.Generator, rows: pd.DataFrame) -> Drawn:
    pair = _dealt(rng, rows, 20)
    rows["region"], rows["make"] = divmod(pair, 4)
    values, _, truth = terms.normal(rng, "region:make", 20)
    return values[pair], 0.0, truth | {"region:make 2:1": values[9]}


def own_values(rng: np.random.Generator, rows: pd.DataFrame) -> Drawn:
    values, _, truth = terms.normal(rng, "(1 | age)", AGES)
    return values[rows["age"]], 0.0, truth | {"(1 | age) 5": values[5]}


def curves(rng: np.random.Generator, rows: pd.DataFrame) -> Drawn:
    line, walk = (np.kron(own, np.eye(3)) for own in _line_and_walk(AGES))
    values, truth = _departures(rng, "age:zone", line, walk)
    values = values.reshape(AGES, 3)
    shown = {"age:zone 8:1": values[8, 1], "age:zone 8:2": values[8, 2]}
    return values[rows["age"], rows["zone"]], 0.0, truth | shown


def surface(rng: np.random.Generator, rows: pd.DataFrame) -> Drawn:
    (line, walk), (other_line, other_walk) = _line_and_walk(AGES), _line_and_walk(VALUES)
    trend = np.kron(line, other_line)
    bends = (np.kron(line + walk, other_line + other_walk) - trend) / 3
    values, truth = _departures(rng, "age:value", trend, bends)
    values = values.reshape(AGES, VALUES)
    at_base, values = values[0, 0], values - values[0, 0]
    truth |= {"age 5": values[5, 0], "value 3": values[0, 3]}  # these add to the curves' own
    truth["age:value 8:1"] = values[8, 1] - values[8, 0] - values[0, 1]
    return values[rows["age"], rows["value"]], at_base, truth


def knots(rng: np.random.Generator, rows: pd.DataFrame) -> Drawn:
    """300 evenly spaced values, which the knots cut into threes."""
    rows["x"] = rng.permutation(len(rows))
    values, at_base, truth = terms.smooth(rng, "x", 100)
    return values[rows["x"] // 3], at_base, truth | {"x [150, 153)": values[50]}


@dataclass(frozen=True)
class Richer(Model):
    more: Callable[[np.random.Generator, pd.DataFrame], Drawn] = slopes

    def predictor(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, float, Truth]:
        rows, eta, base, truth = super().predictor(rng)
        own, at_base, more = self.more(rng, rows)
        truth |= {name: truth.get(name, 0.0) + value for name, value in more.items()}
        return rows, eta + np.asarray(own), base + at_base, truth


_AGE = {"age": (terms.smooth, AGES)}
MODELS = {
    "random slopes": Richer("severity", "zone + (0 + x | region)", more=slopes),
    "random interaction": Richer("frequency", "zone + (1 | region:make)", more=interaction),
    "curve and departures": Richer(
        "frequency", "zone + smooth(age) + (1 | age)", _AGE, more=own_values
    ),
    "curves by level": Richer("frequency", "zone + smooth(age, by = zone)", _AGE, more=curves),
    "surface": Richer(
        "frequency",
        "zone + smooth(age, value)",
        _AGE | {"value": (terms.smooth, VALUES)},
        more=surface,
    ),
    "knots": Richer("severity", "zone + smooth(x)", more=knots, variables={"x": {"base": 0}}),
}
