"""Doubts on whether a ledger's dates give a triangle: one valuation after another, all alike.

The chain ladder takes whatever is booked in a month for ordinary development. So it is misled by
amounts that come in bulk, and by a history that starts late or stops early.
"""

import datetime
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, doubt
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rate_level.development import CLAIMS, COST, ages, first_days
from bayes_tariff.spec.spec import Spec

_OR_FACTORS = "Or give the reserving team's factors in development.factors."
_OLD = 3  # months. A storm brings many movements too, but on claims that are younger
_BULK, _MANY = 3.0, 20  # times the movements of the months around, and at least so many more


def on_movements(movements: pd.DataFrame, spec: Spec, step: int) -> Iterator[Note]:
    """Of one peril, whose triangle goes in steps of so many months."""
    as_of = spec.data.as_of
    assert as_of
    amount = movements[COST if COST in movements else CLAIMS].to_numpy(float)
    movements, amount = movements[amount != 0], amount[amount != 0]
    if len(amount) < _MANY or amount.sum() <= 0:
        return
    # Both in months before the valuation date, from 0.
    loss, booked = (ages(movements[x].to_numpy(), as_of) - 1 for x in ("loss", "day"))

    def day(months: int) -> datetime.date:
        return datetime.date.fromordinal(int(first_days(as_of, months)) - 1)

    def month(before: int) -> str:
        return f"the month to {day(before)}"

    is_earlier = ~movements["claim"].duplicated().to_numpy() & (
        loss >= booked.max() + max(step, _OLD)
    )
    at_once = is_earlier & (booked == booked.max())
    valuations = np.bincount(booked // step)
    if step > 1 and len(gaps := np.flatnonzero((valuations == 0) & (valuations.mean() > _MANY))):
        cause = (
            f"the valuations are not regular: the {step} months to {day(gaps[0] * step)} have none"
        )
        yield doubt(Kind.DEVELOPMENT, cause, f"Set as_of to the last regular one. {_OR_FACTORS}")
    elif at_once.sum() >= max(_MANY, is_earlier.sum() / 2):
        cause = (
            f"the ledger's history starts in {month(booked.max())}, with claims that are far older"
        )
        remedy = f"Bring the earlier valuations, or fit only the years since then. {_OR_FACTORS}"
        yield doubt(Kind.DEVELOPMENT, cause, remedy, amount[at_once].sum() / amount.sum())
    elif len(bulk := _in_bulk(booked[loss - booked >= _OLD], step)):
        cause = f"old claims move in bulk in {month(bulk[0])}, unlike in other months"
        remedy = (
            "Reserves need their whole history: leave out any that are known for one day alone. "
            f"With regular valuations, set as_of to the last of those. {_OR_FACTORS}"
        )
        yield doubt(
            Kind.DEVELOPMENT, cause, remedy, amount[np.isin(booked, bulk)].sum() / amount.sum()
        )
    last, *before = np.bincount(booked, minlength=3)[:3]
    if step == 1 and _MANY + 4 * last <= min(before):
        cause = f"hardly anything is booked in {month(0)}, so the ledger seems to end before as_of"
        yield doubt(Kind.AS_OF, cause, "Set as_of to the day up to which the claims are known.")


def _in_bulk(booked: Array, step: int) -> Array:
    """The months with far more movements than those around them, but for regular valuations."""
    counts = np.bincount(booked, minlength=1)
    usual = pd.Series(counts).rolling(7, center=True, min_periods=1).median().to_numpy()
    months = np.flatnonzero(counts > _BULK * usual + _MANY)
    return (
        months
        if step == 1
        else months[months % step != np.bincount(booked % step, minlength=1).argmax()]
    )


def on_single_lines(movements: pd.DataFrame) -> Iterator[Note]:
    """Of a ledger of amounts to date."""
    if len(movements) >= _MANY and movements["claim"].duplicated().mean() < 0.02:
        cause = (
            "nearly every claim has one line, so the ledger does not show how its cost developed"
        )
        yield doubt(Kind.DEVELOPMENT, cause, f"Bring a line for each valuation. {_OR_FACTORS}")
