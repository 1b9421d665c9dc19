"""From today's tariff to the new one: current.csv and premium_changes.csv."""

from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_tariff.fitting.experience import Experience
from bayes_tariff.fitting.rates import rates_of
from bayes_tariff.fitting.result import Peril
from bayes_tariff.fitting.tables import stacked
from bayes_tariff.model.problem import Rows
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.rating.filing.current import Current

_CHANGES = np.array([-50, -30, -20, -10, -5, 0, 5, 10, 20, 30, 50, 100])  # per cent


def by_level(current: Current, peril: Peril, experience: Experience) -> pd.DataFrame:
    """A level is underpriced if its expected loss ratio is above the target, or the portfolio's."""
    draws, loading, target = peril.rated, peril.net_loading, peril.spec.tariff.target_loss_ratio
    rows, portfolio, tables = experience.rows, experience.portfolio, []
    observed = portfolio.observed_loading * portfolio.recovery_loading
    observed *= 1 if rows.y.any() else np.nan  # a selection may have read no claims
    if_in_money = 1.0 if current.in_money else np.nan
    highest_ratio = (
        target / loading
        if target and current.in_money
        else experience.total / current.premium.sum()
    )
    for term in (term for term in draws.terms if not term.is_offset):
        logs = draws.values[term.name]
        now = current.values.get(term.name, np.full(term.size, np.nan))
        indicated = rates_of(peril.tables["rates"], term)[: term.size]
        if term.factors and term.name in draws.new_level and len(term.variables) == 1:
            base = term.factors[0].base  # ours has no base level, so anchor theirs on it
            now = now - now[base] + np.log(indicated[base])
        table = pd.DataFrame(
            {
                "factor": term.name,
                "level": term.labels,
                "current": np.exp(now),
                "indicated": indicated,
            }
        )
        table["change"] = table["indicated"] / table["current"] - 1
        table["p_higher"] = np.where(
            np.isnan(now) | (np.ptp(logs, axis=1) == 0), np.nan, (logs > now[:, None]).mean(axis=1)
        )
        if not term.numerics:
            grouping = experience.groupings[term.name]
            premium = grouping.totals(current.premium)
            premium[premium == 0] = np.nan
            ratio = experience.by_level[term.name] / premium[:, None]
            table["p_underpriced"] = np.where(
                np.isnan(premium), np.nan, (ratio > highest_ratio).mean(axis=1)
            )
            table["premium"] = premium * if_in_money
            table["loss_ratio"] = (
                observed * grouping.totals(rows.w * rows.y) / premium * if_in_money
            )
            table["expected_loss_ratio"] = loading.mean() * ratio.mean(axis=1) * if_in_money
        tables.append(table)
    columns = ["factor", "level", "current", "indicated", "change", "p_higher", "p_underpriced"]
    return stacked(tables, [*columns, "premium", "loss_ratio", "expected_loss_ratio"])


def premium_changes(current: Current, new: Array, rows: Rows, sampled: Array) -> pd.DataFrame:
    """Shares of the policies and exposure by change in premium: as filed, and at an equal total."""
    used = sampled[rows.record] & (current.premium > 0)
    names = [
        f"below {_CHANGES[0]:+d}%",
        *(f"{a:+d}% to {b:+d}%" for a, b in pairwise(_CHANGES)),
        f"{_CHANGES[-1]:+d}% or more",
    ]
    bases = {"at an equal total": current.premium.sum() / new.sum()} | (
        {"as filed": 1.0} if current.in_money else {}
    )
    tables = []
    for basis, scale in bases.items():
        band = np.searchsorted(
            _CHANGES,
            np.round(100 * (scale * new[used] / current.premium[used] - 1), 9),
            side="right",
        )
        shares = {
            k: np.bincount(band, w, len(names)) / w.sum()
            for k, w in (("policies", rows.count[used]), ("exposure", rows.w[used]))
        }
        tables.append(
            pd.DataFrame(
                {
                    "basis": basis,
                    "change": names,
                    **shares,
                    "overall": scale * new.sum() / current.premium.sum() - 1,
                }
            )
        )
    return pd.concat(tables, ignore_index=True)
