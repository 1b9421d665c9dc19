"""What the new tariff brings in, and how it differs from today's: in all, and in its rates."""

from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_tariff.fitting.tables import stacked
from bayes_tariff.kinds import Kind
from bayes_tariff.model.balance import actual_total
from bayes_tariff.model.problem import Rows
from bayes_tariff.notes import Note, amount, plural
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.rating.filing.current import Current
from bayes_tariff.rating.filing.product import PerilOnBook, Product
from bayes_tariff.rating.rate_table import Limits, limited

_CHANGES = np.array([-50, -30, -20, -10, -5, 0, 5, 10, 20, 30, 50, 100])  # per cent
_OTHER = 0.05  # a share of the premium that is more than fees and rounding


def by_level(current: Current, on_book: PerilOnBook, target: float | None) -> pd.DataFrame:
    """A level is underpriced if its expected loss ratio is above the target, or the portfolio's."""
    draws, loading, experience = (
        on_book.peril.rated,
        on_book.peril.net_loading,
        on_book.experience(),
    )
    rows, portfolio, tables = experience.rows, experience.portfolio, []
    net = portfolio.recovery_loading if rows.y.any() else np.nan  # a selection may read no claims
    loaded = rows.w * rows.y * portfolio.observed_loading * net
    reported = (
        0 * rows.w if portfolio.reported_cost is None else portfolio.reported_cost[rows.record]
    )
    known = current.premium  # that whose claims are reported
    if portfolio.history and portfolio.history.known is not None:
        known = known * portfolio.history.known[rows.record] / rows.w
    todays, expected = current.premium, experience
    if current.in_force is not None:
        todays, expected = todays * current.in_force, on_book.in_force
    if_in_money = 1.0 if current.in_money else np.nan
    highest_ratio = (
        target / loading if target and current.in_money else expected.total / todays.sum()
    )
    for term in (term for term in draws.terms if not term.is_offset):
        logs = draws.values[term.name]
        now = current.values.get(term.name, np.full(term.size, np.nan))
        indicated = on_book.indicated.by_term[term.name][: term.size]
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
            premium, of_known, today = (
                np.where(sums > 0, sums, np.nan)
                for sums in map(grouping.totals, (current.premium, known, todays))
            )
            ratio = expected.by_level[term.name] / today[:, None]
            table["p_underpriced"] = np.where(
                np.isnan(today), np.nan, (ratio > highest_ratio).mean(axis=1)
            )
            table["premium"] = premium * if_in_money
            table["loss_ratio"] = net * grouping.totals(reported) / table["premium"]
            table["loaded_loss_ratio"] = grouping.totals(loaded) / of_known * if_in_money
            table["expected_loss_ratio"] = loading.mean() * ratio.mean(axis=1) * if_in_money
        tables.append(table)
    columns = ["factor", "level", "current", "indicated", "change", "p_higher", "p_underpriced"]
    return stacked(
        tables, [*columns, "premium", "loss_ratio", "loaded_loss_ratio", "expected_loss_ratio"]
    )


def premium_changes(
    current: Current, new: Array, rows: Rows, sampled: Array, limits: Limits = None
) -> pd.DataFrame:
    """Shares of the policies and exposure by change in premium: as filed, and at an equal total.

    As filed, the changes are within any limits, and one at the upper limit is in the band below.
    """
    used = sampled[rows.record] & (current.premium > 0) & current.counted
    today = current.total(current.premium)
    names = [
        f"below {_CHANGES[0]:+d}%",
        *(f"{a:+d}% to {b:+d}%" for a, b in pairwise(_CHANGES)),
        f"{_CHANGES[-1]:+d}% or more",
    ]
    bases = {"at an equal total": new * today / current.total(new)}
    if current.in_money:
        bases["as filed"] = limited(new, current.premium, limits)
    tables = []
    for basis, premiums in bases.items():
        change = np.round(100 * (premiums[used] / current.premium[used] - 1), 9)
        if limits and limits[1] and basis == "as filed":
            change = np.minimum(change, 100 * limits[1] - 1e-6)
        band = np.searchsorted(_CHANGES, change, side="right")
        shares = {
            k: np.bincount(band, w, len(names)) / w.sum()
            for k, w in (("policies", rows.count[used]), ("exposure", rows.w[used]))
        }
        overall = current.total(premiums) / today - 1
        tables.append(pd.DataFrame({"basis": basis, "change": names, **shares, "overall": overall}))
    return pd.concat(tables, ignore_index=True)


def premiums_row(
    perils: list[PerilOnBook],
    portfolio: Portfolio,
    premiums: Array,
    current: Current | None,
) -> pd.DataFrame:
    """One row, for one peril or for several together."""
    pairs = [(x.experience().total, x.peril.net_loading) for x in perils]
    draws = np.sum([total * loading for total, loading in pairs], axis=0)
    lower, upper = interval(draws, perils[0].peril.interval)
    actual = (
        actual_total(x.portfolio, x.experience().key_ratio) * x.portfolio.recovery_loading
        for x in perils
    )
    row = {name: portfolio.measures[name].sum() for name in ("exposure", "claims")} | {
        "actual": sum(actual),
        "expected": sum(total.mean() * loading.mean() for total, loading in pairs),
        "lower": lower,
        "upper": upper,
        "premium": premiums.sum(),
        "current": np.nan,
        "change": np.nan,
    }
    if current and current.in_money:
        new, today = current.total(premiums), current.total(current.premium)
        row |= {"current": current.premium.sum(), "change": new / today - 1}
        if current.in_force is not None:
            row |= {"premium_in_force": new, "current_in_force": today}
    if not row["claims"]:  # none were read
        row |= {"claims": np.nan, "actual": np.nan}
    return pd.DataFrame([row])


def on_new_business(product: Product) -> list[Note]:
    today = product.today
    if not (today and (count := product.rows.count @ (today.counted & (today.premium == 0)))):
        return []
    message = (
        f"Today's premium is 0 on {plural(int(count), 'row')}. Those are new business, which has "
        "no limit, and is no part of the overall change or the impact."
    )
    return [Note(Kind.CURRENT, message, warning=True)]


def on_premium_of_other_covers(product: Product) -> list[Note]:
    """A warning if the whole premium of [data] is not the sum of those that the perils name."""
    whole = product.book.whole.measures
    of_perils = [peril.portfolio.measures for peril in product.perils.values()]
    parts = sum(x["premium"].sum() for x in of_perils if "premium" in x)
    if "premium" not in whole or not parts or whole["premium"].sum() <= (1 + _OTHER) * parts:
        return []
    message = (
        f"Today's whole premium is {amount(whole['premium'].sum())}, but the premiums that the "
        f"perils name add up to {amount(parts)}. If the rest pays for covers that the spec lacks, "
        "the overall change is too low: take the whole premium out of [data]."
    )
    return [Note(Kind.CURRENT, message, warning=all("premium" in x for x in of_perils))]
