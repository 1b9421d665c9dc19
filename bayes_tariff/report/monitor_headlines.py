"""A monitoring run in a few plain sentences."""

import numpy as np
import pandas as pd

from bayes_tariff.monitoring.breakdowns import IN_RANGES, TOTAL
from bayes_tariff.monitoring.large_claims import LARGE_COST, LARGE_NUMBER
from bayes_tariff.monitoring.review import Review
from bayes_tariff.notes import amount, plural, some
from bayes_tariff.spec.key_ratios import KEY_RATIOS

TITLES = {name: ratio.title for name, ratio in KEY_RATIOS.items()}
TITLES |= {LARGE_NUMBER: "Number of large claims", LARGE_COST: "Cost of large claims"}
_MIX_MATTERS = 0.02  # a share of the exposure


def headlines(review: Review) -> list[str]:
    totals, flagged, shifts, new = [], [], [], set()
    for peril, tables in review.perils.items():
        whose, table = f"{peril}, " * bool(peril), tables.monitor
        for row in table[table["factor"] == TOTAL].itertuples():
            if not peril or row.flag or row.model == review.fit.key_ratio:
                totals.append(_total(whose, row, review.thresholds.get(peril, 0)))
            if pd.notna(getattr(row, "loss_ratio", None)):
                totals.append(_loss_ratio(whose, row, review.is_developed))
        for row in table[(table["factor"] != TOTAL) & (table["flag"] != "")].itertuples():
            model = KEY_RATIOS[row.model].title.lower()
            flagged.append(f"{whose}{row.factor} {row.level} ({model} {row.flag})")
        shifts.append(_beyond_chance(tables.mix, review))
        new |= set(tables.new_levels[["factor", "level"]].itertuples(index=False))
    if review.whole is not None:
        totals.append(_loss_ratio("In all, ", review.whole.iloc[0], review.is_developed))
    mix = pd.concat(shifts).groupby("factor")["moved"].max().nlargest(3)
    mix = [f"{factor} ({share:.0%})" for factor, share in mix[mix >= _MIX_MATTERS].items()]
    return [
        f"{plural(review.rows_read, 'row')} were read"
        + f", and {review.rows_used:,} of them used" * (review.rows_used < review.rows_read)
        + ".",
        *totals,
        f"Flagged, beyond a shift that all levels share: {some(flagged, 8)}."
        if flagged
        else "No level is flagged, beyond a shift that all levels share.",
        *[f"The most exposure has moved between the levels of {some(mix)}."] * bool(mix),
        *[f"The file has {plural(len(new), 'level')} that the fit has not seen."] * bool(new),
    ]


def _beyond_chance(mix: pd.DataFrame, review: Review) -> pd.DataFrame:
    """The single factors that have moved over twice as much as two samples of one mix would."""
    p, sizes = (
        mix["fitted_share"].astype(float),
        (review.rows_used, review.fit.rows_read),
    )
    sampling_shift = np.sqrt(p * (1 - p) * sum(1 / n for n in sizes) / (2 * np.pi))
    table = moved(mix[~mix["factor"].astype(str).str.contains(":")])
    return table[
        table["moved"] > 2 * table["factor"].map(sampling_shift.groupby(mix["factor"]).sum())
    ]


def _loss_ratio(whose: str, row: pd.Series, is_developed: bool) -> str:
    return (
        f"{whose}{'the' if whose else 'The'} loss ratio{' so far' * is_developed} is "
        f"{row.loss_ratio:.0%}, with any large claims, on a premium of {amount(row.premium)}. The "
        f"fit expects {row.expected_loss_ratio:.0%}."
    )


def _total(whose: str, row: pd.Series, threshold: float) -> str:
    title, above = TITLES[row.model], f"above {amount(threshold)}"
    names = {"claims": "claims", "large": "large claims", "cost": "in cost"}
    units = {x: names[ratio.amount] for x, ratio in KEY_RATIOS.items()}
    what = (units | {LARGE_NUMBER: above, LARGE_COST: f"in cost {above}"})[row.model]
    verdict, gap = f" It is flagged as {row.flag}." * bool(row.flag), row.actual / row.expected - 1
    if not (row.flag or row.lower <= row.actual <= row.upper):
        verdict = " That is outside the interval, but is not clear enough for a flag."
    return (
        f"{whose}{title.lower() if whose else title}: {amount(row.actual)} {what}, "
        f"which is {abs(gap):.1%} {'above' if gap > 0 else 'below'} the expected "
        f"{amount(row.expected)} ({amount(row.lower)} to {amount(row.upper)}).{verdict}"
    )


def moved(mix: pd.DataFrame) -> pd.DataFrame:
    """For each factor, the share of the exposure that would have to move to restore the mix."""
    rows = []
    pooled = [x.removesuffix(IN_RANGES) for x in mix["factor"].unique() if x.endswith(IN_RANGES)]
    for factor, levels in mix[~mix["factor"].isin(pooled)].groupby("factor", sort=False):
        largest = levels.iloc[levels["shift"].abs().argmax()]
        rows.append(
            (factor, levels["shift"].abs().sum() / 2, *largest[["level", "fitted_share", "share"]])
        )
    table = pd.DataFrame(rows, columns=["factor", "moved", "level", "fitted_share", "share"])
    return table.astype({"moved": float}).sort_values("moved", ascending=False, kind="stable")
