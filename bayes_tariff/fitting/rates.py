"""The rate table: a base rate times one factor for each level."""

import math

import numpy as np
import pandas as pd

from bayes_tariff.fitting.result import RECOVERIES
from bayes_tariff.io.labels import NEW_LEVEL
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.tariff_table import BASE_RATE
from bayes_tariff.spec.models import SOLE
from bayes_tariff.spec.tables import Tariff


def loadings_of(settings: Tariff, large_losses: float, recoveries: float) -> dict[str, float]:
    """Each factor from the amount that the models expect to the base rate."""
    found = {"large losses": large_losses, RECOVERIES: recoveries}
    found = {name: factor for name, factor in found.items() if factor != 1}
    found |= {f"loading for {name}": 1 + share for name, share in settings.loadings.items()}
    if target := settings.target_loss_ratio:
        found[f"target loss ratio of {target:.1%}"] = 1 / target
    return found


def rate_table(draws: Draws, logs: Array, loadings: dict[str, float]) -> pd.DataFrame:
    """`logs` are in the order of `level_matrix`."""
    rates = iter(np.exp(logs))
    rows = [(BASE_RATE, "", next(rates) * math.prod(loadings.values()))]
    for term in draws.terms:
        own = [(term.name, label, next(rates)) for label in (*term.labels, NEW_LEVEL)]
        rows += own if term.name in draws.new_level else own[:-1]
    return pd.DataFrame(rows, columns=["factor", "level", "rate"])


def log_rates(table: pd.DataFrame, draws: Draws) -> Array:
    """In the order of `level_matrix`. A term with no rate for a new level gets 0 there."""
    gaps, end = [], 1
    for term in draws.terms:
        end += term.size
        if term.name in draws.new_level:
            end += 1
        else:
            gaps.append(end)
    return np.insert(np.log(table["rate"].to_numpy()), gaps, 0.0)


def rates_of(table: pd.DataFrame, term: Term) -> Array:
    """Those of its levels, and then any for a new level."""
    return table["rate"].to_numpy()[1:][table["factor"].to_numpy()[1:] == term.name]


def charges_on(peril: str, settings: Tariff) -> Tariff:
    """The minimum and the fee are the policy's, so a peril has them only if it is the sole one."""
    return settings if peril == SOLE else Tariff()


def with_charges(rates: Array, settings: Tariff) -> Array:
    """A policy's premium for one unit, from what its tables give. With no cover it pays nothing."""
    charged = np.maximum(rates, settings.min_premium or 0.0) + (settings.fee or 0.0)
    return np.where(rates > 0, charged, rates)
