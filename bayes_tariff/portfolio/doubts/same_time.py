"""Doubts on whether the claims and the exposure are of the same time."""

import datetime
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_tariff.io.numbers import DAYS_IN_YEAR
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, about, amount, doubt
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.ledger.reconciliation import Ledger
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.records import of_peril
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Data

_MISSED = 20  # claims to be expected in a time with none, which is then no chance
_FEW = 0.2  # of the claims that a year should have, which is no good year but a gap
_SUMS = "rows", "exposure", "claims"
_REMEDY = "If the claims of that time are missing, set as_of or only under [data]."


def cohorts_of(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The chunks' cohorts added up, each with its mean start and stop."""
    cohorts = pd.concat(parts).groupby("weeks").sum()
    cohorts[["start", "stop"]] = cohorts[["start", "stop"]].div(cohorts["rows"], axis=0)
    return cohorts


def on_cohorts(
    parts: list[pd.DataFrame],
    spec: Spec,
    days: Array | None,
    perils: Array | None,
    bases: Mapping[str, CostBasis],
) -> Iterator[Note]:
    """`days` and `perils` are those of the claims, if they have dates of their own.

    One peril's claims may come in storms or seasons. So the doubt on a peril is only whether its
    claims start late or stop early, and a day with claims counts once.
    """
    data, cohorts = spec.data, cohorts_of(parts)
    if patterns := [basis.pattern for basis in bases.values() if basis.pattern]:
        # The time whose claims are mostly not yet known can show no gap.
        assert data.as_of
        last = min(pattern.half_known_before(data.as_of) for pattern in patterns)
        data = data.model_copy(update={"as_of": datetime.date.fromordinal(last)})
        if days is None or perils is None:
            cohorts = cohorts[(cohorts["start"] + cohorts["stop"]) / 2 < last]
        else:
            cohorts, perils, days = (
                cohorts[cohorts["start"] < last],
                perils[days < last],
                days[days < last],
            )
    if not (cohorts["claims"].any() and cohorts["exposure"].any()):
        return
    if days is not None:
        note = _on_gaps(cohorts, data, np.sort(days))
    else:
        note = _on_valuation_date(cohorts, data) if data.start and not patterns else None
    if note := note or _on_years(cohorts):
        yield note
        return
    for number, peril in enumerate(spec.perils):
        peril_cohorts = cohorts.assign(**{x: cohorts[of_peril(x, peril)] for x in _SUMS}).query(
            "rows > 0"
        )
        if peril_cohorts["claims"].any():
            if days is None:
                note = _on_years(peril_cohorts, one_peril=True)
            else:
                note = _on_gaps(
                    peril_cohorts, data, np.unique(days[perils == number]), one_peril=True
                )
            yield from about(peril, filter(None, [note]))


def _on_years(cohorts: pd.DataFrame, one_peril: bool = False) -> Note | None:
    year = [datetime.date.fromordinal(int(day)).year for day in cohorts["start"]]
    years = cohorts.groupby(np.array(year))[["exposure", "claims"]].sum().query("exposure > 0")
    frequency = (years["claims"] / years["exposure"])[years["claims"] >= _MISSED]
    expected = years["exposure"] * frequency.quantile(0.5, "lower")  # which no storm year raises
    is_silent = years["claims"].cumsum() == 0 if one_peril else years["claims"] < _FEW * expected
    if not len(silent := years[(expected >= _MISSED) & is_silent]):
        return None
    cause = (
        f"cover from {', '.join(map(str, silent.index))} has {amount(silent['claims'].sum())} "
        f"claims, where the other years would give {amount(expected[silent.index].sum())}"
    )
    share = silent["exposure"].sum() / years["exposure"].sum()
    return doubt(Kind.TIME_WITHOUT_CLAIMS, cause, _REMEDY, share)


def _on_gaps(
    cohorts: pd.DataFrame, data: Data, days: Array, one_peril: bool = False
) -> Note | None:
    """A time with no claim is a season if it has few claims in the year before or after too."""
    start, exposure = cohorts["start"], cohorts["exposure"]
    stop = cohorts["stop"].clip(upper=data.as_of.toordinal() if data.as_of else np.inf)
    term = (stop - start).clip(lower=1)

    def exposure_in(first: float, last: float) -> float:
        """At the least: cover for a part of its term may have lain in the rest of that."""
        rest = term - (stop.clip(upper=last) - start.clip(lower=first)).clip(lower=0)
        a_day = np.maximum(exposure / term, cohorts["rows"] / DAYS_IN_YEAR)
        return float((exposure - rest * a_day).clip(lower=0).sum())

    def frequency(first: float, last: float) -> float:
        """In the year beside it that has most exposure then, or failing that at all times."""
        times = [(first + k, last + k) for k in (-365, 365) if last - first < 330]
        there, time = max(((exposure_in(*x), x) for x in times), default=(0, (0, 0)))
        if there <= 0.1 * exposure_in(first, last):
            if one_peril and times:  # no other year shows whether that is its quiet season
                return 0.0
            return len(days) / max(exposure.sum() - exposure_in(first, last), 1e-9)
        return float(np.ptp(np.searchsorted(days, time))) / there

    edges = np.unique([start.min() - 1, *np.unique(days), stop.max()])
    lengths = np.diff(edges)
    longest = [k for k in np.argsort(lengths)[-4:] if lengths[k] > 4 + 3 * np.median(lengths)]
    longest = [k for k in longest if not one_peril or k in (0, len(lengths) - 1)]
    gaps = [(edges[k] + 1, edges[k + 1]) for k in sorted(longest)]
    if not (gaps := [x for x in gaps if frequency(*x) * exposure_in(*x) >= _MISSED]):
        return None
    times = (" to ".join(str(datetime.date.fromordinal(int(x))) for x in gap) for gap in gaps)
    share = sum(exposure_in(*gap) for gap in gaps) / exposure.sum()
    cause = f"there is no claim from {' and '.join(times)}, which has {share:.0%} of the exposure"
    return doubt(Kind.TIME_WITHOUT_CLAIMS, cause, _REMEDY, share)


def _on_valuation_date(cohorts: pd.DataFrame, data: Data) -> Note | None:
    """Claims with no dates still show up to which day they are known.

    The cover that started last has little time up to the day of an extract, and much up to its end.
    So its share of the claims tells the two apart.
    """
    by_start = cohorts.sort_values("start")
    latest = by_start["start"][by_start["rows"].cumsum() >= 0.995 * by_start["rows"].sum()].iloc[0]
    counted_to = data.as_of.toordinal() if data.as_of else np.inf
    recent = cohorts[cohorts["start"].between(min(latest, counted_to) - 730, counted_to)]

    def days_to(day: float, among: pd.DataFrame) -> Array:
        return (
            among["rows"] * (among["stop"].clip(upper=day) - among["start"]).clip(lower=0)
        ).to_numpy()

    claims, counted = recent["claims"].to_numpy(), days_to(counted_to, recent)
    for day in (counted_to + 365, counted_to + 90) if data.as_of else (latest, latest + 90):
        other = days_to(day, recent)
        differ = (other > 2 * counted) | (counted > 2 * other)
        if not (differ.any() and other.any() and counted.any()):
            continue
        here, there = (
            claims.sum() * days_on_risk[differ].sum() / days_on_risk.sum()
            for days_on_risk in (counted, other)
        )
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
            return doubt(Kind.AS_OF, cause, remedy, ratio - 1)
    return None


def on_undated_cover(ledger: Ledger, records: pd.DataFrame) -> Iterator[Note]:
    """If the claims have dates, and cover more time than the policies do."""
    claims = ledger.claims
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
