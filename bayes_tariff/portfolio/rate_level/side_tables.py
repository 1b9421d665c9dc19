"""Reading the small tables of the rate level: development factors, prices and rate changes.

Each reader adds the doubts that the spec accepts to `accepted`, so that the report lists them.
"""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.opening import open_table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, doubt, gathering, stop_on_doubts
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rate_level.development import CLAIMS, COST, OLDEST, Pattern
from bayes_tariff.portfolio.rate_level.inflation import PriceIndex
from bayes_tariff.portfolio.rate_level.rate_changes import RateHistory
from bayes_tariff.portfolio.rows.findings import RowCheck, invalid, judge
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.passes import small_table
from bayes_tariff.portfolio.rows.periods import DATE_REMEDY, are_unknown
from bayes_tariff.portfolio.tariff_table import rows_for
from bayes_tariff.spec.models import (
    TOTAL,
    has_premium,
    models_of,
    perils_of,
    prices_cost,
    renews_evenly,
)
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Layout

_PERIOD = re.compile(r"\d{4}(-\d\d?|-Q\d)?|[A-Z]{3,9}[ -]\d{4}", re.I)  # as 2026-Q1 or Jan 2026
_YEAR_FIRST = r"^((?:19|20)\d\d)[ M/-]?(Q\d|\d\d?)$"  # as 2026M01, and then as 01/2026
_YEAR_LAST = r"^(Q\d|\d\d?)[ /-]((?:19|20)\d\d)$"
_LARGEST_CHANGE = 0.5  # of the rates at once, or of prices in a year, unless it is accepted


def read_factors(spec: Spec, peril: str, accepted: list[Note]) -> Pattern:
    """`spec` is the peril's. With no column of claims, all the development is in their size."""
    assert spec.development and spec.development.factors
    needed = [COST] if prices_cost(spec) else []
    needed += [CLAIMS] if "frequency" in models_of(spec) and not needed else []
    rows, columns = _rows(
        spec,
        spec.development.factors,
        "development",
        peril,
        accepted,
        ["months", *needed],
        [CLAIMS, COST],
    )
    remedy = "An age is a whole number of months, and the losses of the last month have the age 1."
    months = rows.number(column := columns.pop("months"), remedy)
    rows.flag(
        invalid(column, "is no age", remedy), (months < 1) | (months >= OLDEST) | (months % 1 > 0)
    )
    shares = {x: 1 / _positive(rows, columns[x], "A factor") for x in columns}
    order = _in_order(rows, column, months)
    shares = {x: np.append(share[order], 1) for x, share in shares.items()}
    for measure, share in shares.items():
        if share[0] > 1.5 or share[-2] < 0.2:
            cause = f'"{columns[measure]}" runs from {1 / share[0]:.4g} to {1 / share[-2]:.4g}'
            remedy = "Give factors to ultimate, such as 1.25 where 80% is known."
            accepted += _unit_slip(spec, cause, remedy, source=rows.header.name)
    claims = shares.get(CLAIMS, np.ones(len(order) + 1))
    return Pattern(months[order].astype(int), {CLAIMS: claims, COST: shares.get(COST, claims)})


def read_index(spec: Spec, peril: str, accepted: list[Note]) -> PriceIndex:
    """`spec` is the peril's. A year, quarter or month stands for its middle."""
    settings = spec.inflation
    assert settings is not None
    to = settings.to.toordinal()
    if settings.rate is not None and abs(settings.rate) > _LARGEST_CHANGE:
        cause = f"inflation.rate is {settings.rate:g}, which means {settings.rate:+.0%} a year"
        accepted += _unit_slip(spec, cause, "Write 0.04 for 4%.")
    if not settings.index:
        return PriceIndex.of_rate(settings.rate or 0.0, to)
    rows, columns = _rows(spec, settings.index, "inflation", peril, accepted, ["date", "index"])
    days, values = _days(rows, columns["date"], 0.5), _positive(rows, columns["index"], "An index")
    order, name = _in_order(rows, columns["date"], days), rows.header.name
    if len(order) < 2:
        raise InputError(
            f"{name} has only one date. Give the index at two or more.", kind=Kind.INFLATION
        )
    days, values = days[order], values[order]
    steps = np.abs(np.diff(np.log(values))) / np.maximum(np.diff(days) / 365, 1)
    if steps.max() > np.log1p(_LARGEST_CHANGE):
        first, second = values[steps.argmax() :][:2]
        cause = f'"{columns["index"]}" leaps from {first:g} to {second:g}'
        remedy = "Give the level of prices, on one base throughout, and not their changes."
        accepted += _unit_slip(spec, cause, remedy, source=name)
    index = PriceIndex.of_table(days, values, settings.rate, to)
    if not index.reaches(np.array(to)):
        first, last = (datetime.date.fromordinal(int(x)) for x in days[[0, -1]])
        cause = f"it runs from {first} to {last}, and does not reach inflation.to, {settings.to}"
        remedy = "Extend it, or set rate under [inflation] to carry it on from its last date."
        raise InputError(Note(Kind.INFLATION, cause, source=name, remedy=remedy))
    return index


def read_rate_histories(spec: Spec, accepted: list[Note]) -> dict[str, RateHistory]:
    """For each column of premiums that has one: by peril, and under "" for the whole policy's."""
    histories, errors = {}, list[Note]()
    for name, part in ({"": spec} | perils_of(spec)).items():
        if has_premium(part) and part.current and part.current.rate_changes:
            with gathering(errors, name):
                histories[name] = _rate_history(part, name or TOTAL * bool(spec.perils), accepted)
    if errors:
        raise InputError(*errors)
    return histories


def _rate_history(spec: Spec, peril: str, accepted: list[Note]) -> RateHistory:
    assert spec.current and spec.current.rate_changes
    rows, columns = _rows(
        spec, spec.current.rate_changes, "current", peril, accepted, ["date", "change"]
    )
    remedy = "Write 0.05 for a rise of 5%, and -0.05 for a fall."
    days, changes = _days(rows, columns["date"], 0), rows.number(columns["change"], remedy)
    rows.flag(invalid(columns["change"], "is a fall of 100% or more", remedy), changes <= -1)
    order, renewals = _in_order(rows, columns["date"], days), spec.current.renewals
    if (largest := changes[np.abs(changes).argmax()]) > _LARGEST_CHANGE:
        cause = f'"{columns["change"]}" has {largest:g}, which means {largest:+.0%}'
        accepted += _unit_slip(spec, cause, remedy, source=rows.header.name)
    return RateHistory(days[order], changes[order], renews_evenly(spec), bool(renewals))


def _rows(
    spec: Spec,
    file: str,
    section: str,
    peril: str,
    accepted: list[Note],
    needed: Sequence[str],
    optional: Sequence[str] = (),
) -> tuple[Inspection, dict[str, str]]:
    """The peril's rows, if the table has a column `peril`; and its own name for each column."""
    layout: Layout = getattr(spec, section)
    if getattr(layout, "file", None):  # today's tariff, whose sheet and columns are its own
        layout = layout.model_copy(update=dict.fromkeys(("header_row", "sheet", "widths", "names")))
    table = open_table(file, layout, section, [*needed, *optional])
    columns = table.header.find([*needed, *filter(table.header.matches, optional)])
    numbers = [column for name, column in columns.items() if name != "date"]
    chunk, on_file = small_table(table, numbers, spec.data.accept)
    chunk, _ = rows_for(table.header, chunk, "peril", peril)
    accepted += on_file
    if not len(chunk.lines):
        raise InputError(f"{table.header.name} has no rows. Fill it in.", kind=Kind.FILE)
    return Inspection(table.header.primed(table.head, numbers), chunk), columns


def _days(rows: Inspection, column: str, part: float) -> Array:
    """Of dates; or of years, quarters and months, at this `part` of their length."""
    days = np.full(len(rows.valid), np.nan)
    for place, text in enumerate(map(labels.spell, rows.cells(column))):
        text = re.sub(_YEAR_LAST, r"\2-\1", re.sub(_YEAR_FIRST, r"\1-\2", text))
        if _PERIOD.fullmatch(text):
            with contextlib.suppress(ValueError):
                first, after = ((pd.Period(text) + k).start_time.toordinal() for k in (0, 1))
                days[place] = np.floor(first + part * (after - first))
    if (is_day := np.isnan(days)).any():
        (days[is_day],) = rows.header.days(rows.chunk.take(is_day), [column])
    rows.flag_unread(column, np.isnan(days) | are_unknown(days), "a date", DATE_REMEDY)
    return days


def _positive(rows: Inspection, column: str, what: str) -> Array:
    values = rows.number(column, remedy := f"{what} must be above 0.")
    rows.flag(invalid(column, "is not positive", remedy), values <= 0)
    return np.where(values > 0, values, np.nan)


def _in_order(rows: Inspection, column: str, values: Array) -> Array:
    """The order of the rows by this column, once they have passed every check."""
    check = RowCheck(Kind.INVALID_ROWS, f'column "{column}" is repeated', "List each once.")
    rows.flag(check, pd.Series(values).duplicated().to_numpy() & np.isfinite(values))
    if errors := judge(rows.findings(), rows.header, drop=None)[0]:
        raise InputError(*errors)
    return np.argsort(values)


def _unit_slip(spec: Spec, cause: str, remedy: str, source: str = "") -> list[Note]:
    return stop_on_doubts([doubt(Kind.UNIT_SLIP, cause, remedy, source=source)], spec.data.accept)
