"""Whether the portfolio shows when each row was on risk, as far as the rate level needs that."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_tariff.io import dates
from bayes_tariff.io.table import Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, doubt
from bayes_tariff.portfolio.column_roles import holds_years, may_be_year_of_cover
from bayes_tariff.portfolio.rate_level.rate_changes import in_force
from bayes_tariff.portfolio.records import RENEWAL, START
from bayes_tariff.portfolio.reduction import RowReader
from bayes_tariff.spec.models import (
    has_premium,
    perils_of,
    priced_of,
    prices_cost,
    uses_time,
    weights_of,
)
from bayes_tariff.spec.terms import role_of, variables_of

_NAME_THE_TIME = "Under [data], name the dates of cover in start and end, or its year in year."
_MANY = 0.4  # of the rows, if so many start on New Year's Day


def check_times(reader: RowReader) -> None:
    """Claims with their own dates can be developed and indexed without. Exposure cannot."""
    spec, bases = reader.spec, reader.bases.values()
    if spec.data.start or reader.year:
        return
    is_dated = bool(spec.claims and spec.claims.date)
    needs = {
        Kind.DEVELOPMENT: any(x.pattern for x in bases)
        and (weights_of(spec) != {"claims"} or not is_dated),
        Kind.INFLATION: any(x.index for x in bases) and not is_dated,
        Kind.ON_LEVEL: bool(reader.rate_histories),
    }
    for kind in (kind for kind in needs if needs[kind]):
        what = "the rate changes need" if kind == Kind.ON_LEVEL else f"{kind} needs"
        cause = f"nothing shows when each row was on risk, which {what}"
        raise InputError(Note(kind, cause, source=reader.header.name, remedy=_NAME_THE_TIME))


def on_times(reader: RowReader, table: Table, records: pd.DataFrame) -> Iterator[Note]:
    spec = reader.spec
    if reader.year and uses_time(spec) and not spec.data.year:
        yield Note(Kind.FILE, f'"{reader.year}" is taken as the calendar year of cover')
    parts = (spec, *perils_of(spec).values())
    if not any(map(has_premium, parts)):
        return
    if reader.rate_histories:
        yield from _on_renewals(reader, records)
    elif reader.plan.fitted or not prices_cost(spec) or weights_of(spec) == {"claims"}:
        return
    elif START not in records:
        for name in filter(may_be_year_of_cover, table.header.columns):
            if holds_years(table, name) and table.head[name].astype(str).nunique() > 1:
                cause = f'"{name}" has several years, whose premiums would be taken for today\'s'
                remedy = "If it is the year of cover, name it as year under [data]."
                yield doubt(Kind.ON_LEVEL, cause, remedy, effect_on="the indicated change")
                return
    elif priced_of(spec) == "loss_ratio":
        has_trend = any(role_of(spec, name) == "held" for name in variables_of(spec))
        earned, quarter = records["premium"].to_numpy(), records[RENEWAL].to_numpy()
        if not has_trend and in_force(quarter, earned) is not None:
            cause = (
                "the loss ratio is of premiums from several years, and would be taken for today's"
            )
            remedy = "Give current.rate_changes, or fit the year as a trend."
            yield doubt(Kind.ON_LEVEL, cause, remedy)


def _on_renewals(reader: RowReader, records: pd.DataFrame) -> Iterator[Note]:
    """A row from New Year's Day may be a renewal, or the rest of a policy from the year before."""
    if reader.year or all(x.is_stated for x in reader.rate_histories.values()):
        return
    start, count = records[START].to_numpy(), records["count"].to_numpy()
    is_new_year = np.isin(start, dates.first_days(np.arange(1902, 2050)))
    if count @ is_new_year > _MANY * count.sum():
        start = np.unique(start[is_new_year])
        gaps = (
            np.mean(x.parallelogram(start, start + 365) / x.at(start) - 1)
            for x in reader.rate_histories.values()
        )
        cause = "many rows start on 1 January, as if policies were cut at each new year"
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
