"""Doubts from the columns that the spec does not name, by their names and their first rows.

Such a column may show that the time on risk, or the cost, is not the one that the spec takes.
"""

import re
from collections.abc import Collection, Iterator
from datetime import date
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.io import dates, labels, numbers
from bayes_tariff.io.cells import blank, row_hashes
from bayes_tariff.io.table import Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import MATERIAL, Note, doubt
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.column_roles import holds_years, may_be_year_of_cover
from bayes_tariff.portfolio.doubts.unfinished import DEVELOP
from bayes_tariff.portfolio.ledger.to_date import unnamed_id
from bayes_tariff.portfolio.rows.names import meanings
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import (
    develops_cost,
    is_developed,
    perils_of,
    priced_of,
    prices_cost,
    weights_of,
)
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Data, column_key, listed

FULL_TERMS = {"days": (330, 366), "months": (12, 12), "weeks": (52, 53), "per cent": (100, 100)}
_PLAINLY, _ENDS = ("expo", "earned", "duration"), ("start", "end")
_YEARS = r"e[cv]?y|.*yrs|weight|earned|fraction"
_NO_PART_OF_COST = {"time", "premium", "reinsurance"}
_FEW_DELAYS = 20
_FEW_KINDS = 30  # of line, in a column that says what each is


def _others(table: Table, used: Collection[str]) -> dict[str, frozenset[str]]:
    """What the name of each other column suggests."""
    return {name: meanings(name) for name in table.others(used)}


def _starts_and_ends(said: dict[str, frozenset[str]]) -> Iterator[tuple[str, ...]]:
    """Each pair of columns that are named like the dates of cover."""
    return product(*([x for x in said if word in said[x]] for word in _ENDS))


def _first_numbers(table: Table, column: str) -> Array:
    cells = table.head[column]
    cells = cells if numbers.is_numeric(cells) else cells.astype(str)
    return numbers.to_numbers(cells, numbers.marks_shown(cells.iloc[:300])[0] or ".")


def _first_days(table: Table, *columns: str) -> list[Array]:
    cells = [table.head[x].astype(str) for x in columns]
    order = table.header.date_order or dates.order_shown(cells)[0]
    return [dates.to_days(texts, order, table.header.date_origin) for texts in cells]


def on_unnamed_exposure(spec: Spec, table: Table, used: Collection[str]) -> Iterator[Note]:
    """The file says for how long each row was on risk, and the spec does not take it from there."""
    if spec.data.start or "exposure" not in weights_of(spec):
        return
    others = _others(table, used)
    named = table.header.matches(spec.data.exposure) if spec.data.exposure else []
    given = _first_numbers(table, *named) if named else np.ones(len(table.head))
    candidates = [] if named else list(_likely_exposures(table, others))
    for start, end in _starts_and_ends(others):
        first, last = _first_days(table, start, end)
        years = (
            np.clip(today := date.today().toordinal(), first, last) - first
        ) / numbers.DAYS_IN_YEAR
        if named:  # it is in doubt only where it is more than can have been earned
            years = np.where(last > today, np.minimum(years, given), given)
        if (last >= first).mean() > 0.5 and not (last < first).any():
            candidates.append((f'"{start}" and "{end}" look like the dates of cover', years))
    remedy = "Name the time on risk in data.exposure, or in data.start and data.end with as_of."
    for cause, years in candidates[:1]:
        if gap := np.nansum(np.abs(years - given)):
            yield doubt(Kind.EXPOSURE_NOT_NAMED, cause, remedy, gap / np.nansum(given))


def _likely_exposures(table: Table, said: dict[str, frozenset[str]]) -> Iterator[tuple[str, Array]]:
    """Unless its name is plainly that, it must run up to a year in the unit that its name has."""
    for name, words in said.items():
        if words & {"exposure", "days", "months"} or re.fullmatch(_YEARS, column_key(name)):
            most = np.fmax.reduce(x := _first_numbers(table, name))
            is_term = any(a <= most <= b for unit, (a, b) in FULL_TERMS.items() if unit in words)
            if is_term or most <= 1.1 or (most > 0 and column_key(name).startswith(_PLAINLY)):
                yield f'"{name}" looks like the exposure', x


def on_shorter_cover(data: Data, table: Table, used: Collection[str]) -> Iterator[Note]:
    """The spec takes the term as it was written, and another column says how much of it ran."""
    find = table.header.matches
    is_written = not data.start and "written" in meanings(data.exposure or "")
    for name, said in _others(table, used).items():
        if data.exposure and is_written and {"earned", "exposure"} <= said:
            taken, ran = (_first_numbers(table, x) for x in (*find(data.exposure), name))
            remedy = "Name it in data.exposure."
        elif data.start and data.end and not data.exposure and "cancelled" in said:
            start, end, stop = _first_days(table, *find(data.start), *find(data.end), name)
            end = np.minimum(end, (data.as_of or date.today()).toordinal())
            taken = np.maximum(end - start, 0)
            ran = np.where(stop >= start, np.minimum(stop + 1 - start, taken), taken)
            remedy = f'If cover stops on that day, write it in "{data.end}".'
        else:
            continue
        if (more := np.nansum(taken - ran)) > 0:
            cause = f'"{name}" shows less time on risk than the spec takes'
            yield doubt(Kind.UNUSED_COLUMN, cause, remedy, more / np.nansum(taken), column=name)


def on_other_costs(cost: str | None, table: Table, used: Collection[str]) -> Iterator[Note]:
    """The cost is the whole of each row's claims, with reserves and less recoveries."""
    if not (cost_columns := table.header.matches(cost or "")):
        return
    others = _others(table, used)
    for name in (x for x in others if "currency" in others[x]):
        texts = {labels.key(x) for x in table.head[name][~blank(table.head[name])].unique()}
        if len({x if len(x) > 3 else min(numbers.currencies_in(x), default=x) for x in texts}) > 1:
            cause, remedy = f'"{name}" has several currencies', "Convert the amounts to one."
            yield doubt(Kind.UNUSED_COLUMN, cause, remedy, column=name)
    if meanings(cost_columns[0]) & {"paid", "incurred"} != {"paid"}:
        return
    paid = _first_amounts(table, cost_columns[0])
    for name, said in others.items():
        if said.isdisjoint(("reserve", "recovery", "ultimate")) or said & _NO_PART_OF_COST:
            continue
        other = _first_amounts(table, name)
        if table.header.section == "data" and ((other != 0) & (paid == 0)).mean() > 0.5:
            continue  # the claim-free policies have it too
        gross = (_first_amounts(table, x) for x in others if others[x] & {"gross", "cost"})
        is_net = (np.allclose(x, paid + np.abs(other), atol=0.011) for x in gross)
        if "recovery" in said and ("net" in meanings(cost_columns[0]) or any(is_net)):
            continue
        left = abs(other.sum()) if said & {"reserve", "recovery"} else (other - paid).sum()
        if left > 0:
            cause = f'"{name}" has amounts that are not in the cost, "{cost}"'
            remedy = "Give a column with each row's whole cost, with reserves and less recoveries."
            yield doubt(Kind.UNUSED_COLUMN, cause, remedy, _share(left, paid.sum()), column=name)


def _first_amounts(table: Table, column: str) -> Array:
    return np.nan_to_num(_first_numbers(table, column))


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def on_kinds_of_line(spec: Spec, table: Table, used: Collection[str]) -> Iterator[Note]:
    """A ledger may say that a line is a reserve or a recovery, or that its claim is still open.

    A reserve belongs in the sum if it is what is outstanding, or if its releases are there too.
    """
    if not (settings := spec.claims) or not settings.cost or settings.count:
        return
    cost = _first_amounts(table, *table.header.matches(settings.cost))
    ids = [x for name in listed(settings.id) for x in table.header.matches(name)]
    claim = row_hashes(table.head[ids]) if ids else np.arange(len(cost))
    is_last = ~pd.Series(claim).duplicated(keep="last").to_numpy()
    is_nil = pd.Series(np.abs(cost)).groupby(claim).transform("sum").to_numpy() == 0
    doubted = {None: {"reserve", "recovery"}, "payments": {"recovery"}}.get(settings.amounts, set())
    for name in table.others(used):
        codes, texts = pd.factorize(table.head[name].astype(str))
        for code, text in enumerate(texts if len(texts) <= _FEW_KINDS else ()):
            has_text, kind = codes == code, meanings(text if len(text.split()) == 1 else "")
            fields: dict[str, Any] = {"column": name, "examples": (text,)}
            if "open" in kind and (empty := (has_text & is_last & is_nil).sum()):
                cause = f'claims that "{name}" shows as open have no cost'
                remedy = "They would not count. Give open claims their expected cost."
                share = _share(empty, (is_last & ~is_nil).sum())
                yield doubt(Kind.UNUSED_COLUMN, cause, remedy, share, **fields)
            if kind.isdisjoint(doubted) or "outstanding" in kind or cost[has_text].min() < 0:
                continue
            if cost[has_text].any() and np.isin(claim[has_text], claim[~has_text]).mean() > 0.5:
                cause = f'reserves or recoveries, by "{name}", only ever add to the cost'
                remedy = (
                    "Make recoveries negative. If each reserve is just what is still unpaid, set "
                    'amounts = "payments" under [claims]. Otherwise delete those lines.'
                )
                share = _share(cost[has_text].sum(), cost[~has_text].sum())
                yield doubt(Kind.UNUSED_COLUMN, cause, remedy, share, **fields)


def on_unnamed_id(spec: Spec, table: Table, policy: list[str]) -> Iterator[Note]:
    """Payments that count as claims still give the right total cost, unless they are capped."""
    settings, perils = spec.claims, perils_of(spec).values()
    counts_them = KEY_RATIOS[priced_of(spec)].amount != "cost"
    if not settings or settings.id or settings.count:
        return
    if (counts_them or any(peril.large_losses for peril in perils)) and (
        name := unnamed_id(table, settings)
    ):
        named = table.head[~blank(table.head[name])]
        columns = [
            x
            for key_name in (*policy, *listed(settings.peril))
            for x in table.header.matches(key_name)
        ]
        if share := pd.Series(row_hashes(named[[*columns, name]])).duplicated().mean():
            cause = f'"{name}" is the same on several lines, and each would count as a claim'
            yield doubt(Kind.UNUSED_COLUMN, cause, "Name it as id under [claims].", share)


def on_unnamed_delays(spec: Spec, table: Table, used: Collection[str]) -> Iterator[Note]:
    """A column of later dates shows how long claims take, and the latest have not had that long.

    Of losses over T days, whose last had g days until the ledger ended, a delay D leaves about the
    share E (D − g)⁺ / T unknown.
    """
    settings, is_done = spec.claims, develops_cost if prices_cost(spec) else is_developed
    if not (settings and settings.date) or any(map(is_done, perils_of(spec).values())):
        return
    for name, said in _others(table, used).items():
        if "delayed" not in said or said & {"count", "key"}:
            continue
        loss, later = _first_days(
            table, *table.header.matches(settings.reported or settings.date), name
        )
        is_dated = (later >= loss) & (loss > dates.EARLIEST) & (later < dates.LATEST)
        if is_dated.sum() < max(_FEW_DELAYS, 0.8 * len(loss)):
            continue
        loss, later = loss[is_dated], later[is_dated]
        had = max(later.max(), (spec.data.as_of or date.min).toordinal()) - loss.max()
        share = np.maximum(later - loss - had, 0).mean() / max(np.ptp(loss), 30)
        if share > MATERIAL:
            cause = f'the claims are unfinished: "{name}" shows delays that the latest have not had'
            yield doubt(Kind.DEVELOPMENT, cause, DEVELOP, share, column=name)
            return


def unnamed_times(table: Table) -> Iterator[str]:
    """The columns that may show several years of cover: as a year, or as a start with its end."""
    others = _others(table, ())
    for name in filter(may_be_year_of_cover, others):
        if holds_years(table, name) and table.head[name].astype(str).nunique() > 1:
            yield name
    for start, end in _starts_and_ends(others):
        first, last = _first_days(table, start, end)
        is_term = (last >= first) & (last - first < 400)
        if is_term.mean() > 0.5 and np.ptp(first[is_term]) > 400:
            yield start
