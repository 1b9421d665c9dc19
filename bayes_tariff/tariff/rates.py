"""The rate table: a base rate times one factor for each level."""

import math

import numpy as np
import pandas as pd

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.terms import level_matrix
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.tariff_table import BASE_RATE
from bayes_tariff.reading.labels import NEW_LEVEL
from bayes_tariff.spec.tables import Tariff
from bayes_tariff.tariff.experience import Experience
from bayes_tariff.tariff.result import RECOVERIES


def loadings_of(settings: Tariff, large_losses: float, recoveries: float) -> dict[str, float]:
    """Each factor from the amount that the models expect to the base rate."""
    found = {"large losses": large_losses, RECOVERIES: recoveries}
    found = {name: factor for name, factor in found.items() if factor != 1}
    found |= {f"loading for {name}": 1 + share for name, share in settings.loadings.items()}
    if target := settings.target_loss_ratio:
        found[f"target loss ratio of {target:.1%}"] = 1 / target
    return found


def rate_table(draws: Draws, experience: Experience, loadings: dict[str, float]) -> pd.DataFrame:
    """Before loadings, its total over the portfolio is the posterior mean total."""
    rows = [(BASE_RATE, "", 1.0)]
    for term in draws.terms:
        rates = np.exp(draws.log_relativities(term))
        rows += [(term.name, label, rate) for label, rate in zip(term.labels, rates, strict=True)]
        if term.name in draws.new_level:
            rows.append((term.name, NEW_LEVEL, np.exp(draws.new_level[term.name][1]).mean()))
    table = pd.DataFrame(rows, columns=["factor", "level", "rate"])
    w, link = experience.rows.w, draws.family.link
    eta = _eta(table, draws, experience)
    base = draws.stacked[0].mean()
    for _ in range(100):  # one step is exact under a log link
        base += (
            step := link.of_mean(experience.total.mean() / w.sum())
            - link.of_mean(w @ link.mean(eta + base) / w.sum())
        )
        if abs(step) < 1e-13:
            break
    table.loc[0, "rate"] = np.exp(base) * math.prod(loadings.values())
    return table


def log_rates(table: pd.DataFrame, draws: Draws) -> Array:
    """The table's rates in the order of `level_matrix`."""
    logs, ends, end = np.log(table["rate"].to_numpy()), [], 1
    for term in draws.terms:
        end += term.size + (term.name in draws.new_level)
        if term.name not in draws.new_level:
            ends.append(end)
    return np.insert(logs, ends, 0.0)


def premiums(table: pd.DataFrame, draws: Draws, experience: Experience) -> Array:
    """Of each row that was fitted."""
    return experience.rows.w * draws.family.link.mean(_eta(table, draws, experience))


def _eta(table: pd.DataFrame, draws: Draws, experience: Experience) -> Array:
    matrix = level_matrix(draws.terms, experience.columns, len(experience.rows))
    return matrix @ log_rates(table, draws)
