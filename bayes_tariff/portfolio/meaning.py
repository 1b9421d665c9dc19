"""Doubts on a spec that says what nobody means, or that has a part which is not used."""

import difflib
from collections.abc import Collection, Iterator
from itertools import product

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount, doubt, nearest, settled
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.reading import dates, labels, numbers
from bayes_tariff.reading.table import Table
from bayes_tariff.rules.names import meanings
from bayes_tariff.spec.models import perils_of, weights_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import column_key
from bayes_tariff.spec.terms import source_of, variables_of

_FULL_TERMS = {"days": (330, 366), "months": (12, 12), "weeks": (52, 53), "per cent": (100, 100)}


def on_unnamed_exposure(spec: Spec, table: Table, used: Collection[str]) -> Iterator[Note]:
    """Each row counts as 1, though the file says for how long it was on risk."""
    if spec.data.exposure or spec.data.start or "exposure" not in weights_of(spec):
        return
    named = {x: meanings(x) for x in table.header.columns if x not in used}
    years = {}
    for name in (x for x, own in named.items() if own & {"exposure", "days", "months"}):
        cells = table.head[name].astype(str).unique()
        x = np.array(
            [np.fmax(numbers.number(cell, "."), numbers.number(cell, ",")) for cell in cells]
        )
        x = x[np.isfinite(x)]
        is_plain = column_key(name).startswith(("expo", "earned", "duration"))
        if len(x) and (
            is_plain or x.max() <= 1.1 or ("days" in named[name] and 364 < x.max() < 367)
        ):
            years[f'"{name}" looks like the exposure'] = x
    ends = [[x for x, own in named.items() if word in own] for word in ("start", "end")]
    for start, end in product(*ends):
        cells = [table.head[x].iloc[:1000].astype(str) for x in (start, end)]
        first, last = (dates.to_days(own, dates.order_shown(cells)[0]) for own in cells)
        if np.isfinite(term := last - first).mean() > 0.5 and np.nanmin(term) >= 0:
            years[f'"{start}" and "{end}" look like the dates of cover'] = term / 365.25
    for cause, x in years.items():
        remedy = (
            "Each row would count as 1. Name it in data.exposure, or in data.start and data.end."
        )
        effect = np.nanmean(np.abs(x - 1))
        yield doubt(Kind.EXPOSURE_NOT_NAMED, cause, remedy, effect, source=table.header.name)
        return


def on_unused(spec: Spec, table: Table, kept: Collection[tuple[str, str]]) -> Iterator[Note]:
    """`kept` has each column and value of `only` that some row has."""
    for name, value in ((x, value) for x, own in spec.data.only.items() for value in own):
        if (name, value) not in kept and np.isnan(labels.value_of(value)):
            cause = f'data.only.{name} lists "{value}", which no row has'
            yield doubt(Kind.UNUSED, cause, "Correct its spelling, or take it out.")
    rated = {source_of(spec, name) for name in variables_of(spec)}
    undeclared = {column_key(name) for name in rated - spec.variables.keys()}
    for name, own in spec.variables.items():
        is_column = own.column or table.header.matches(name)
        meant = difflib.get_close_matches(
            column_key(name), undeclared, cutoff=1 if is_column else 0.6
        )
        if name not in rated and meant:
            yield doubt(Kind.UNUSED, f"variables.{name} is in no formula", nearest(name, rated))
    perils = perils_of(spec).values()
    has_limits = any(own.data.limit for own in perils) or (spec.claims and spec.claims.limit)
    if has_limits and not any(own.large_losses and own.large_losses.tail for own in perils):
        remedy = 'They serve only tail = "pareto" under [large_losses]. Set that, or remove limit.'
        yield doubt(Kind.UNUSED, "The limits are not used", remedy)


def on_units(spec: Spec, book: Book) -> list[Note]:
    """Shares that are written as percentages, and yearly amounts beside exposure in days."""
    tariff, data, notes = spec.tariff, spec.data, []
    shares = {f"loadings.{name}": (share, 1) for name, share in tariff.loadings.items()}
    shares |= {key: (getattr(tariff, key) or 0, 2) for key in ("target_loss_ratio", "max_change")}
    for key, (share, most) in shares.items():
        if share > most:
            cause = f"tariff.{key} is {share:g}, which means {share:,.0%}"
            remedy = f"For {share:g}%, write {share / 100:g}. A loading of 20% is 0.2, and not 1.2."
            notes.append(doubt(Kind.UNIT_SLIP, cause, remedy))
    whole, perils = book.whole, perils_of(spec).values()
    yearly = [f"tariff.{key}" for key in ("fee", "min_premium") if getattr(tariff, key)]
    yearly += ["annual_premium"] * any(own.data.annual_premium for own in (spec, *perils))
    single = whole.measures["exposure"][whole.count == 1]  # a merged record's is only a mean
    if yearly and data.exposure and not data.exposure_unit and len(single):
        full, are_policies = np.quantile(single, 0.97), whole.measures["claims"].mean() < 3
        for unit, (low, high) in _FULL_TERMS.items():
            if are_policies and low <= round(full) <= high and np.mean(single > high + 1) < 0.01:
                cause = (
                    f'"{data.exposure}" runs up to {amount(full)}, as if in {unit}, and '
                    f"{' and '.join(yearly)} would be for one unit of it"
                )
                remedy = "Set exposure_unit under [data], or give the exposure in years."
                notes.append(doubt(Kind.UNIT_SLIP, cause, remedy, source=whole.header.name))
    return settled(notes, data.accept)
