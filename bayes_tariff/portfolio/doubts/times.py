"""Whether the portfolio shows when each row was on risk, as far as the rate level needs that."""

import datetime
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from bayes_tariff.io import dates
from bayes_tariff.io.table import Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import MATERIAL, InputError, Note, about, doubt
from bayes_tariff.portfolio.doubts.unnamed_columns import unnamed_times
from bayes_tariff.portfolio.ledger.reconciliation import Ledger
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.rate_level.development import first_days
from bayes_tariff.portfolio.rate_level.rate_changes import in_force
from bayes_tariff.portfolio.records import RENEWAL, START, of_peril
from bayes_tariff.portfolio.reduction import RowReader
from bayes_tariff.spec.models import (
    has_premium,
    is_developed,
    perils_of,
    priced_of,
    prices_cost,
    weights_of,
)
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import role_of, variables_of

_NAME_THE_TIME = "Under [data], name the dates of cover in start and end, or its year in year."
_UNEVEN = 0.03  # of the price. The reserving team's factors have their book's own growth in them
_FEW = 0.1  # of the exposure, for a last year of cover
_MANY = 0.4  # of the rows, if so many start on New Year's Day


def check_times(reader: RowReader) -> None:
    """A year that the spec does not name may yet be borne out by the dates of the claims."""
    claims = reader.spec.claims
    if not (
        reader.spec.data.start or reader.spec.data.year or (reader.year and claims and claims.date)
    ):
        _refuse_if_time_is_needed(reader)


def _check_calendar_year(reader: RowReader, records: pd.DataFrame, claims: pd.DataFrame) -> None:
    """By underwriting year, about half of the claims would lie in the year after their row's."""
    row, day = pd.Index(records["line"]).get_indexer(claims["row"]), claims["day"].to_numpy()
    start = records[START].to_numpy()[row]
    if np.sum((day < start) | (day > start + 365)) > MATERIAL * len(day):
        _refuse_if_time_is_needed(reader)


def _refuse_if_time_is_needed(reader: RowReader) -> None:
    """Claims with their own dates can be developed and indexed without. Exposure cannot."""
    spec, perils = reader.spec, perils_of(reader.spec).values()
    is_dated = bool(spec.claims and spec.claims.date)
    bases = reader.bases.values()
    needs = {
        Kind.DEVELOPMENT: (any(x.pattern for x in bases) or any(map(is_developed, perils)))
        and (weights_of(spec) != {"claims"} or not is_dated),
        Kind.INFLATION: any(x.index for x in bases) and not is_dated,
        Kind.ON_LEVEL: bool(reader.rate_histories),
    }
    remedy = _NAME_THE_TIME
    if year := reader.unnamed.year:
        remedy = (
            f'If "{year}" is the calendar year in which each row was earned, set year = "{year}" '
            "under [data]. For underwriting years, name the dates of cover in start and end."
        )
    for kind in (kind for kind in needs if needs[kind]):
        what = "the rate changes need" if kind == Kind.ON_LEVEL else f"{kind} needs"
        cause = f"nothing shows when each row was on risk, which {what}"
        raise InputError(Note(kind, cause, source=reader.header.name, remedy=remedy))


def on_times(
    reader: RowReader,
    table: Table,
    records: pd.DataFrame,
    by_day: pd.DataFrame | None,
    ledger: Ledger | None,
) -> Iterator[Note]:
    spec = reader.spec
    if START in records and reader.year and not spec.data.year:
        yield from _on_unnamed_year(reader, reader.year, records, ledger)
    if by_day is not None:
        for name, basis in reader.bases.items():
            yield from about(name, _on_long_steps(basis, by_day[of_peril("exposure", name)], spec))
    parts = (spec, *perils_of(spec).values())
    if not any(map(has_premium, parts)):
        return
    if reader.rate_histories:
        yield from _on_renewals(reader, records)
    elif reader.plan.fitted or not prices_cost(spec) or weights_of(spec) == {"claims"}:
        return
    elif START not in records:
        for name in islice(unnamed_times(table), 1):
            cause = f'"{name}" has several years, whose premiums would be taken for today\'s'
            yield doubt(Kind.ON_LEVEL, cause, _NAME_THE_TIME, effect_on="the indicated change")
    elif priced_of(spec) == "loss_ratio":
        has_trend = any(role_of(spec, name) == "held" for name in variables_of(spec))
        if not has_trend and (change := _change_in_premiums(records)):
            cause = (
                f"the mean premium has changed by {change:+.1%}, and the loss ratio of the earlier "
                "years would be taken for today's"
            )
            remedy = "Give current.rate_changes, or fit the year as a trend."
            yield doubt(Kind.ON_LEVEL, cause, remedy, change)


def _on_unnamed_year(
    reader: RowReader, column: str, records: pd.DataFrame, ledger: Ledger | None
) -> Iterator[Note]:
    yield Note(Kind.FILE, f'"{column}" is taken as the year of cover')
    if reader.join and reader.join.year:  # each claim has found its row by the year of its date
        return
    if ledger and reader.spec.claims and reader.spec.claims.date:
        _check_calendar_year(reader, records, ledger.claims)
    if RENEWAL in records:
        yield from _on_latest_year(column, records)


def _on_latest_year(column: str, records: pd.DataFrame) -> Iterator[Note]:
    """The last year has today's premiums, be it of writing or of earning. A car's year does not."""
    now, exposure = in_force(records), records["exposure"].to_numpy()
    if now is not None and (share := exposure @ now / exposure.sum()) < _FEW:
        cause = (
            f'the last "{column}" has only {share:.0%} of the exposure, so it may not be the year '
            "of cover, and its premiums would be taken for today's"
        )
        remedy = f"{_NAME_THE_TIME} If it is another kind of year, rename the column."
        yield doubt(Kind.ON_LEVEL, cause, remedy, effect_on="the indicated change")


def _change_in_premiums(records: pd.DataFrame) -> float:
    """For a unit of exposure, from the earlier policies to those in force, if beyond chance."""
    premium, exposure, count = (records[x].to_numpy() for x in ("premium", "exposure", "count"))
    if (now := in_force(records)) is None:
        return 0.0
    rates, variance = [], 0.0
    for part in (now, ~now):
        rates.append(rate := premium @ part / (exposure @ part))
        variance += part @ ((premium - rate * exposure) ** 2 / count) / (exposure @ part) ** 2
    is_clear = abs(rates[0] - rates[1]) > 3 * np.sqrt(variance) and rates[1] > 0
    return float(rates[0] / rates[1] - 1) if is_clear else 0.0


def _on_renewals(reader: RowReader, records: pd.DataFrame) -> Iterator[Note]:
    """A calendar year's row may be a renewal, or the rest of a policy from the year before."""
    if all(x.is_stated for x in reader.rate_histories.values()):
        return
    start, count = records[START].to_numpy(), records["count"].to_numpy()
    is_new_year = np.isin(start, dates.first_days(np.arange(1902, 2050)))
    if count @ is_new_year > _MANY * count.sum():
        start = np.unique(start[is_new_year])
        gaps = (
            np.mean(x.parallelogram(start, start + 365) / x.at(start) - 1)
            for x in reader.rate_histories.values()
        )
        cause = "many rows start on 1 January, and nothing shows whether the policies renew then"
        remedy = (
            'Under [current], set renewals = "at_start" if each row is written on its first '
            'day, or "even" if the policies renew all through the year.'
        )
        yield doubt(
            Kind.ON_LEVEL,
            cause,
            remedy,
            float(np.abs(list(gaps)).max()),
            effect_on="today's premium",
        )


def _on_long_steps(basis: CostBasis, exposure: pd.Series, spec: Spec) -> Iterator[Note]:
    """A factor for the last year or quarter is a mean over it, and holds for no part of it alone.

    If the unknown share falls evenly with age, to 0 at the end of that time, a day at the part a of
    it has 1 − 2a times the mean more than the mean.
    """
    if not (basis.pattern and basis.as_of) or (months := basis.pattern.months[0]) == 1:
        return
    step = np.diff(basis.pattern.months[:2], prepend=0).min()  # as 12, of the ages 15 and 27
    after, first = first_days(basis.as_of, np.array([months - step, months]))
    part = (after - 0.5 - exposure.index.to_numpy()) / (after - first)
    young = exposure.to_numpy() * (part > 0) * (part < 1) / max(exposure.sum(), 1e-300)
    unknown = abs(1 - min(shares[0] for shares in basis.pattern.shares.values()))
    serves = f"one factor serves the last {step} months"
    remedy = (
        "Give factors at the ages that the years have on as_of, such as 6, 18 and 30, or by month."
    )
    new_year = dates.first_days(np.array(datetime.date.fromordinal(after - 1).year))
    if abs(effect := unknown * young @ (1 - 2 * part)) > _UNEVEN:
        yield doubt(Kind.DEVELOPMENT, f"{serves}, but the cover is uneven in them", remedy, effect)
    elif spec.tariff.controls and first < new_year and young[exposure.index >= new_year].any():
        cause = f"{serves}, which lie in two calendar years, so that a trend would be too low"
        yield doubt(Kind.DEVELOPMENT, cause, remedy, unknown * young.sum())
