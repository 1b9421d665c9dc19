"""The overrides against the evidence: overrides.csv, and the doubts and notes on them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.fitting.tables import stacked
from bayes_tariff.kinds import Kind
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, Note, amount, doubt, quoted
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.rating.filing.override_levels import Placed, by_term, levels_of
from bayes_tariff.rating.filing.product import PerilOnBook, Product
from bayes_tariff.rating.selection.bounds import (
    override_name,
)

_COLUMNS = [
    *("override", "factor", "level", "rate", "without", "indicated", "lower", "upper"),
    *("within_interval", "exposure", "cost", "reason"),
]
_FAR, _BEYOND_ANY = 20, 30  # a factor, and the log of one


def overrides_table(
    on_book: PerilOnBook, placed: Sequence[Placed], without: Rates, filed: Rates, counted: Array
) -> pd.DataFrame:
    """Of one peril, with a row for each level of each override. `counted` has the rows' weights."""
    tables = []
    for of_term in by_term(placed).values():
        levels = _levels(on_book, of_term[0].term, without, filed, counted)
        rows = [(x.number, x.factor, k, x.override.reason) for x in of_term for k in x.levels]
        named = pd.DataFrame(rows, columns=["override", "factor", "place", "reason"])
        tables.append(named.drop_duplicates("place").join(levels, on="place"))
    return stacked(tables, _COLUMNS).sort_values("override", kind="stable", ignore_index=True)


def _levels(
    on_book: PerilOnBook, term: Term | None, without: Rates, filed: Rates, counted: Array
) -> pd.DataFrame:
    """A level's cost is what its policies would pay more at the rate without the override.

    All else is as filed. A slope is turned about the mean of its number.
    """
    draws, eta, tables = (
        on_book.peril.rated,
        on_book.eta(filed),
        (filed, without, on_book.indicated),
    )
    if term:
        rate, before, indicated = (x.by_term[term.name] for x in tables)
        logs = np.vstack([draws.values[term.name], *draws.new_level.get(term.name, ())[:1]])
        codes = term.codes(on_book.columns, len(eta))
        power = term.multiplier(on_book.columns, len(eta))
        if not term.factors and counted.any():
            power = power - np.average(power, weights=counted)
    else:
        rate, before, indicated = (np.array([x.base]) for x in tables)
        logs = draws.values[INTERCEPT] + np.log(on_book.loading)
        codes, power = np.zeros(len(eta), int), np.ones(len(eta))
    lower, upper = np.exp(interval(logs, on_book.peril.interval))
    mean = draws.family.link.mean
    cost = counted * (mean(eta + np.log(before / rate)[codes] * power) - mean(eta))
    return pd.DataFrame(
        {
            "level": levels_of(term),
            "rate": rate,
            "without": before,
            "indicated": indicated,
            "lower": lower,
            "upper": upper,
            "within_interval": (lower <= rate) & (rate <= upper),
            "exposure": np.bincount(codes, on_book.exposure * (counted > 0), len(rate)),
            "cost": np.bincount(codes, cost, len(rate)),
        }
    )


def on_far_overrides(placed: Sequence[Placed], product: Product) -> Iterator[Note]:
    """Such as 125 for 1.25, or `times` on a slope, whose rate is for one unit of its number."""
    for number, override, peril, term, levels in placed:
        if not term or term.name == LIMIT_LOADING:
            continue
        on_book = product.perils[peril]
        indicated = np.log(on_book.indicated.by_term[term.name][levels])
        logs = np.log(override.rate) if override.rate else indicated + np.log(override.times or 1)
        gap, what = np.abs(logs - indicated).max(), f'moves a rate of "{term.name}"'
        if term.numerics:
            width = np.ptp(term.multiplier(on_book.columns, len(on_book.rows)))
            gap = width * (np.abs(logs) - np.abs(indicated)).max()
            what = f'is for one unit of "{term.name}", and so widens its range of premiums'
        if gap > _BEYOND_ANY:
            raise InputError(f"{override_name(number)} {what} beyond any price. Correct it.")
        if gap > np.log(_FAR):
            cause = f"{override_name(number)} {what} by a factor of {amount(np.exp(gap))}"
            yield doubt(Kind.UNIT_SLIP, cause, "Check it against the indicated rate in rates.csv.")


def on_perils_left_out(placed: Sequence[Placed], perils: Sequence[str]) -> Iterator[Note]:
    of_factors: dict[str, set[str]] = {}
    for x in (x for x in placed if x.override.peril is None):
        of_factors.setdefault(x.factor, set()).add(x.peril)
    for factor, having in of_factors.items():
        if lacking := [peril for peril in perils if peril not in having]:
            message = f'The overrides of "{factor}" leave {quoted(lacking, 12)} as they are'
            yield Note(Kind.SELECTION, f"{message}, since those have no such rates.")
