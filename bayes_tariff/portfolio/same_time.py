"""Doubts on whether the claims and the exposure are of the same time."""

import datetime
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount, doubt
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.joining import Join, Matches
from bayes_tariff.reading.numbers import DAYS_IN_YEAR
from bayes_tariff.rules.ledger import Ledger
from bayes_tariff.spec.tables import Data

_MISSED = 20  # claims to be expected in a time with none, which is then no chance
_FEW = 0.2  # of the claims that a year should have, which is no good year but a gap


def on_cohorts(
    parts: list[pd.DataFrame], data: Data, are_dated: bool, source: str
) -> Iterator[Note]:
    """`are_dated` says whether the claims have dates of their own."""
    cohorts = pd.concat(parts).groupby("weeks").sum()
    cohorts[["start", "stop"]] = cohorts[["start", "stop"]].div(cohorts["rows"], axis=0)
    if not (cohorts["claims"].any() and cohorts["exposure"].any()):
        return
    if data.start and not are_dated and (note := _on_valuation_date(cohorts, data, source)):
        yield note
        return
    year = [datetime.date.fromordinal(int(day)).year for day in cohorts["start"]]
    years = cohorts.groupby(np.array(year))[["exposure", "claims"]].sum()
    others = years.sum() - years
    expected = years["exposure"] * others["claims"] / others["exposure"]
    if len(silent := years[(expected >= _MISSED) & (years["claims"] < _FEW * expected)]):
        cause = (
            f"cover from {', '.join(map(str, silent.index))} has {amount(silent['claims'].sum())} "
            f"claims, where the other years would give {amount(expected[silent.index].sum())}"
        )
        remedy = "If the claims of that time are missing, set as_of or only under [data]."
        share = silent["exposure"].sum() / years["exposure"].sum()
        yield doubt(Kind.TIME_WITHOUT_CLAIMS, cause, remedy, share, source=source)


def _on_valuation_date(cohorts: pd.DataFrame, data: Data, source: str) -> Note | None:
    """Claims with no dates still show up to which day they are known.

    The cover that started last has little time up to the day of an extract, and much up to its end.
    So its share of the claims tells the two apart.
    """
    by_start = cohorts.sort_values("start")
    latest = by_start["start"][by_start["rows"].cumsum() >= 0.995 * by_start["rows"].sum()].iloc[0]
    counted_to = data.as_of.toordinal() if data.as_of else np.inf
    recent = cohorts[cohorts["start"].between(min(latest, counted_to) - 730, counted_to)]

    def days_to(day: float, own: pd.DataFrame) -> Array:
        return (own["rows"] * (own["stop"].clip(upper=day) - own["start"]).clip(lower=0)).to_numpy()

    claims, counted = recent["claims"].to_numpy(), days_to(counted_to, recent)
    for day in (counted_to + 365, counted_to + 90) if data.as_of else (latest, latest + 90):
        other = days_to(day, recent)
        differ = (other > 2 * counted) | (counted > 2 * other)
        if not (differ.any() and other.any() and counted.any()):
            continue
        here, there = (claims.sum() * own[differ].sum() / own.sum() for own in (counted, other))
        actual = claims[differ].sum()
        is_nearer = abs(np.sqrt(actual) - np.sqrt(there)) < abs(np.sqrt(actual) - np.sqrt(here))
        if is_nearer and abs(np.sqrt(actual) - np.sqrt(here)) > 2.5:  # five standard deviations
            cause = (
                f"the cover that started last has {amount(actual)} claims, where its exposure "
                f"would give {amount(here)}. So the claims seem to be known up to about "
                f"{datetime.date.fromordinal(int(day))}, and not up to {data.as_of or 'its end'}"
            )
            remedy = "Set as_of under [data] to the day up to which the claims are known."
            ratio = days_to(day, cohorts).sum() / days_to(counted_to, cohorts).sum()
            return doubt(Kind.AS_OF, cause, remedy, ratio - 1, source=source)
    return None


def on_ledger(
    ledger: Ledger, join: Join, matches: Matches, records: pd.DataFrame
) -> Iterator[Note]:
    """If it covers less time than the policies do, or more."""
    source, claims = ledger.header.name, ledger.claims
    outside, exposure = matches.exposure_outside, records["exposure"].sum()
    # By chance, n claims fall within a share s of the time with a probability of about sⁿ.
    inside = max(1 - outside / exposure, 0.01) if outside else 1
    if -np.log(inside) * (claims["number"].sum() - 2) >= _MISSED:
        spans = (" to ".join(str(datetime.date.fromordinal(x)) for x in own) for own in join.spans)
        cause = (
            f"the claims run from {' and '.join(spans)}, and {outside / exposure:.0%} of the "
            "exposure lies outside that time"
        )
        remedy = "If the ledger does not cover it, set as_of or only under [data]."
        yield doubt(Kind.TIME_WITHOUT_CLAIMS, cause, remedy, outside / exposure, source=source)
    if join.dated or not claims["day"].any():
        return
    days = claims.groupby("row")["day"].agg(["min", "max", "size"]).query("size > 1")
    years = records.set_index("line")["exposure"].reindex(days.index).clip(lower=1)
    too_long = days["max"] - days["min"] > 1.1 * DAYS_IN_YEAR * years
    if too_long.sum() >= max(5, 0.2 * len(days)):
        cause = "a policy's claims lie further apart than its exposure is long"
        remedy = (
            "The ledger may cover more years than the portfolio. Give start and end under [data], "
            "or keep only the claims of the time that the exposure covers."
        )
        lines = claims["line"][claims["row"].isin(days.index[too_long])].to_numpy()
        yield doubt(Kind.CLAIMS_WITHOUT_TIME, cause, remedy, **ledger.header.place(lines))
