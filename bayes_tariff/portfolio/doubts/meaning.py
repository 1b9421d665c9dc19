"""Doubts on a spec that says what nobody means, or that has a part which is not used."""

import difflib
import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.table import Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount, doubt, nearest, stop_on_doubts
from bayes_tariff.portfolio.doubts.unnamed_columns import FULL_TERMS
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.portfolio.records import measures_of
from bayes_tariff.portfolio.rows.names import meanings
from bayes_tariff.portfolio.rows.periods import are_years
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import models_of, perils_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import column_key, listed
from bayes_tariff.spec.terms import role_of, source_of, terms_of, variables_of


def on_unused(spec: Spec, table: Table, kept: Collection[tuple[str, str]]) -> Iterator[Note]:
    """`kept` has each column and value of `only` that some row has."""
    for name, value in ((x, value) for x, values in spec.data.only.items() for value in values):
        near = (abs(labels.value_of(x) - labels.value_of(value)) for of, x in kept if of == name)
        if (name, value) not in kept and not any(gap <= 3 for gap in near):  # as next year is
            cause = f'data.only.{name} lists "{value}", which no row has'
            yield doubt(Kind.UNUSED, cause, "Correct its spelling, or take it out.")
    rated = {source_of(spec, name) for name in variables_of(spec)}
    undeclared = {column_key(name) for name in rated - spec.variables.keys()}
    for name, variable in spec.variables.items():
        is_column = variable.column or table.header.matches(name)
        meant = difflib.get_close_matches(
            column_key(name), undeclared, cutoff=1 if is_column else 0.6
        )
        if name not in rated and meant:
            yield doubt(Kind.UNUSED, f"variables.{name} is in no formula", nearest(name, rated))
    key = [y for x in listed(spec.data.policy)[:1] for y in table.header.matches(x)]
    for name, variable in variables_of(spec).items():
        for column in table.header.matches(variable.column or name):
            if column in key or (
                not (variable.bands or variable.numeric) and _is_key(table, column)
            ):
                remedy = "The results would hold every key. Rate on a code that stands for it."
                yield doubt(Kind.KEY_AS_LEVEL, f'the key "{column}" is in a formula', remedy)
    perils = perils_of(spec).values()
    caps = [peril.large_losses for peril in perils if peril.large_losses]
    if any(peril.data.limit for peril in perils) and not caps:
        remedy = "They serve only the loading under [large_losses]. Set a cap, or remove limit."
        yield doubt(Kind.UNUSED, "The limits are not used", remedy)
    if spec.claims and spec.claims.limit and not any(peril.tail for peril in caps):
        remedy = 'In a ledger they serve only tail = "pareto". Set that, or name them under [data].'
        yield doubt(Kind.UNUSED, "The limits are not used", remedy)


def _is_key(table: Table, column: str) -> bool:
    """By its name, and its many values. The id of a group has several rows for each."""
    said, rows = meanings(column), len(table.head)
    if said & {"key", "place or model", "measure", "start", "end"} != {"key"}:
        return False
    most = 100 + rows * (0.05 if "policy" in said else 0.9)
    return table.head[column].astype(str).nunique() > most


def on_average_cost(spec: Spec, records: pd.DataFrame) -> Iterator[Note]:
    """A row's cost is that of all its claims."""
    for peril, peril_spec in perils_of(spec).items():
        if (column := peril_spec.data.cost) and "average" in meanings(column):
            claims, cost = (measures_of(records, peril)[x] for x in ("claims", "cost"))
            if more := cost @ np.maximum(claims - 1, 0):
                cause = f'"{column}" is taken as the total cost, but is named as an average'
                remedy = "If it is one, multiply it by the number of claims."
                yield doubt(Kind.UNIT_SLIP, cause, remedy, more / cost.sum())


def on_units(spec: Spec, book: Book) -> list[Note]:
    """Shares that are written as percentages, and yearly amounts beside exposure in days."""
    tariff, data, notes = spec.tariff, spec.data, []
    shares = {f"loadings.{name}": (share, 1.0) for name, share in tariff.loadings.items()}
    shares |= {key: (getattr(tariff, key) or 0, 2) for key in ("target_loss_ratio", "max_change")}
    shares["overall_change"] = tariff.overall_change or 0, 0.99
    shares["premium_change"] = max(tariff.premium_change or [0]), 2
    for key, (share, most) in shares.items():
        if share > most or (key == "target_loss_ratio" and 0 < share < 0.05):
            cause = f"tariff.{key} is {share:g}, which means {100 * share:g}%"
            remedy = "Write 0.65 for a target of 65%, and 0.2 for a loading or a rise of 20%."
            notes.append(doubt(Kind.UNIT_SLIP, cause, remedy))
    whole, perils = book.whole, perils_of(spec).values()
    notes += dict.fromkeys(note for peril in perils for note in _on_inflation(peril))
    yearly = [f"tariff.{key}" for key in ("fee", "min_premium") if getattr(tariff, key)]
    yearly += ["annual_premium"] * any(part.data.annual_premium for part in (spec, *perils))
    single = whole.measures["exposure"][whole.count == 1]  # a merged record's is only a mean
    if not (data.exposure and len(single)) or whole.measures["claims"].mean() >= 3:
        return stop_on_doubts(notes, data.accept)
    full, remedy = np.quantile(single, 0.97), "Give the exposure in years, or set exposure_unit."
    units = [
        x for x, (a, b) in FULL_TERMS.items() if a <= round(full) <= b and single.max() < 3 * b
    ]
    if units and yearly and not data.exposure_unit:
        cause = (
            f'"{data.exposure}" runs up to {amount(full)}, as if in {units[0]}, and '
            f"{' and '.join(yearly)} would be for one unit of it"
        )
        notes.append(doubt(Kind.UNIT_SLIP, cause, remedy, source=whole.header.name))
    if (full < 0.003 and np.ptp(single) > 0) or (data.exposure_unit and 27 < full < 31):
        cause = f'in years, "{data.exposure}" runs up to {amount(full)}, so its unit seems wrong'
        remedy = "Check exposure_unit. A length of time that was divided by 365 keeps its unit."
        notes.append(doubt(Kind.UNIT_SLIP, cause, remedy, source=whole.header.name))
    return stop_on_doubts(notes, data.accept)


def _on_inflation(spec: Spec) -> Iterator[Note]:
    """A trend that is fitted to indexed costs finds only what the index leaves, so it adds no more.

    One that is set by hand would, and so would a loading.
    """
    if not spec.inflation:
        return
    twice, to = "would come on top of [inflation]", spec.inflation.to
    for name in (x for x in spec.tariff.loadings if re.search("(?i)inflat|trend|index", x)):
        yield doubt(Kind.TREND, f"tariff.loadings.{name} {twice}", "Keep one of them.")
    for ratio, model in models_of(spec).items():
        for name in dict.fromkeys(x for term in terms_of(spec, ratio) for x in term.variables):
            if KEY_RATIOS[ratio].is_count or role_of(spec, name) != "held":
                continue
            origin = variables_of(spec)[name].origin
            is_year = are_years(np.floor(origin))
            is_time = is_year or "period" in meanings(name) or re.search("(?i)time|trend", name)
            pinned = (spec.tariff.fixed | model.fixed).get(name, 1)
            if is_time and isinstance(pinned, float) and pinned > 1:
                cause = f'the trend in "{name}" is fixed at {pinned:g}, and {twice}'
                yield doubt(Kind.TREND, cause, "Keep one of them, or let the trend be fitted.")
            if is_year and not origin - 0.5 <= to.year + (to.month - 1) / 12 <= origin + 1.5:
                cause = f'the costs are indexed to {to}, but "{name}" is projected to {origin:g}'
                yield doubt(Kind.TREND, cause, "Give both the time of the new rates' mean loss.")
