"""premiums.csv: what each peril, and their sum, is expected to cost and is charged."""

import numpy as np
import pandas as pd

from bayes_tariff.fitting.rates import with_charges
from bayes_tariff.kinds import Kind
from bayes_tariff.model.balance import actual_total
from bayes_tariff.notes import Note, amount
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.rating.filing.product import Filing, Product
from bayes_tariff.spec.key_ratios import KEY_RATIOS

_OTHER = 0.05  # a share of the premium that is more than fees and rounding


def premiums_row(
    filings: list[Filing], portfolio: Portfolio, premiums: Array, charged: Array | None
) -> pd.DataFrame:
    """One row, for one peril or for several together."""
    pairs = [(x.experience().total, x.peril.net_loading) for x in filings]
    draws = np.sum([total * loading for total, loading in pairs], axis=0)
    lower, upper = interval(draws, filings[0].peril.summary["interval"])
    actual = (
        actual_total(x.portfolio, x.experience().key_ratio)
        * x.portfolio.observed_loading
        * x.portfolio.recovery_loading
        for x in filings
    )
    row = {name: portfolio.measures[name].sum() for name in ("exposure", "claims")} | {
        "actual": sum(actual),
        "expected": sum(total.mean() * loading.mean() for total, loading in pairs),
        "lower": lower,
        "upper": upper,
        "premium": premiums.sum(),
        "current": np.nan if charged is None else charged.sum(),
    }
    if not row["claims"]:  # none were read
        row |= {"claims": np.nan, "actual": np.nan}
    return pd.DataFrame([row | {"change": row["premium"] / row["current"] - 1}])


def on_premium_of_other_covers(product: Product) -> list[Note]:
    """A warning if the whole premium of [data] is not the sum of those that the perils name."""
    whole = product.book.whole.measures
    own = [filing.portfolio.measures for filing in product.filings.values()]
    parts = sum(x["premium"].sum() for x in own if "premium" in x)
    if "premium" not in whole or not parts or whole["premium"].sum() <= (1 + _OTHER) * parts:
        return []
    message = (
        f"Today's whole premium is {amount(whole['premium'].sum())}, but the premiums that the "
        f"perils name add up to {amount(parts)}. If the rest pays for covers that the spec lacks, "
        "the overall change is too low: take the whole premium out of [data]."
    )
    return [Note(Kind.CURRENT, message, warning=all("premium" in x for x in own))]


def current_premiums(product: Product) -> Array | None:
    """Today's premium of each row: as [data] gives it, or else if every peril has its own."""
    measures, rows = product.book.whole.measures, product.rows
    if any(
        KEY_RATIOS[x.peril.summary["priced"]].amount != "cost" for x in product.filings.values()
    ):
        return None
    if "premium" in measures:
        return measures["premium"][rows.record] if measures["premium"].any() else None
    today = {name: x.current for name, x in product.filings.items() if x.current}
    if len(today) < len(product.filings) or not all(x.in_money for x in today.values()):
        return None
    total = product.added({name: x.premium for name, x in today.items()})
    return rows.w * with_charges(total / rows.w, next(iter(today.values())).charges)
