"""Which columns may be rated on, and the term for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import tomlkit

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.search.starter import evidence
from bayes_tariff.search.starter.columns import Column
from bayes_tariff.search.starter.draft import Draft, Setting
from bayes_tariff.spec import limits
from bayes_tariff.spec.formula import quoted_name

_MOST_FIXED_LEVELS = 15


@dataclass(frozen=True)
class Factor:
    term: str
    remark: str  # under [variables]


def leave_out_premiums(draft: Draft, columns: Sequence[Column]) -> None:
    """A premium is made from the rating factors, so it would take the place of them all."""
    named = [x for x in columns if x.says("premium") and x.x is not None]
    named = [x for x in named if x.distinct > min(_MOST_FIXED_LEVELS, len(x.codes) / 5)]
    sums = evidence.sums_among(columns)
    for total, parts in sums.items():
        if total in named:
            named += parts
    if priced := [x for x in named if x.amounts.all()]:
        best = max(priced, key=lambda x: x.amounts.sum())
        reason = "charged today, as earned; or annual_premium, if it is for a whole year"
        draft.data.append(Setting("premium", best.name, reason, active=False))
    draft.leave_out(named, "it is a premium")


def leave_out_outcomes(draft: Draft, columns: Sequence[Column], others: Sequence[Column]) -> None:
    """What is known only after a claim, and what depends on the exposure."""
    outcomes = [x > 0 for x in (draft.counts, draft.cost) if x is not None]
    outcomes += [other.amounts > 0 for other in others]
    amounts = [x for x in (draft.counts, draft.cost, draft.exposure) if x is not None]
    for column in draft.free(columns):
        if reason := _outcome(column, outcomes, amounts) or _of_exposure(column, draft.exposure):
            draft.leave_out([column], reason)
        elif draft.cost is not None and evidence.marks_limits(column, draft.cost, columns):
            draft.leave_out([column], "it marks the claims that reached a limit")
    for total, parts in evidence.sums_among(columns).items():
        if total in draft.taken:
            continue
        with_parts = [total, *parts]
        if not any(x.says("measure") for x in with_parts) and total.distinct > _MOST_FIXED_LEVELS:
            draft.leave_out(
                with_parts, f'it may be a premium, since "{total.name}" is a sum of others'
            )
        draft.leave_out([total], "it is the sum of other columns")


def choose_factors(draft: Draft, columns: Sequence[Column]) -> list[Factor]:
    for column in draft.free(columns):
        if reason := unusable(column):
            draft.leave_out([column], reason)
    codes = [x for x in draft.free(columns) if is_code(x, columns)]
    for code in codes:
        _leave_out_coordinates(draft, code, draft.free(columns))
    _leave_out_repeats(draft, columns)
    free = draft.free(columns)
    scales = [
        x for x in free if x not in codes and x.x is not None and x.distinct > _MOST_FIXED_LEVELS
    ]
    if unnamed := [x for x in scales if not x.says("measure") and np.median(x.given) >= 100]:
        draft.doubt(
            "These are rated on as values. Take out any that is a premium, or is known only "
            "afterwards; write a code, such as a postcode, as (1 | NAME).",
            unnamed,
        )
    return [_smooth(x) if x in scales else _levels(x) for x in free]


def _outcome(column: Column, outcomes: Sequence[Array], amounts: Sequence[Array]) -> str | None:
    if any(evidence.gives_away(column, claimed) for claimed in outcomes):
        return "it is known only after a claim"
    if any(evidence.is_quotient(column.amounts, *pair) for pair in permutations(amounts, 2)):
        return "it is a key ratio"
    is_amount = column.x is not None and column.says("cost")
    is_amount = is_amount and not column.says("measure", "terms of cover")
    is_amount = is_amount and column.distinct > _MOST_FIXED_LEVELS
    is_of_claims = column.says("claim") and not column.says("earlier")
    if is_amount or is_of_claims or column.says("after a claim"):
        return "by its name, it tells of the claims or their cost"
    return None


def _of_exposure(column: Column, exposure: Array | None) -> str | None:
    if exposure is None or column.days is not None:
        return None
    if evidence.follows(column, exposure):
        return "it is a function of the exposure"
    many = column.distinct > min(_MOST_FIXED_LEVELS, len(exposure) / 2)
    if many and evidence.log_correlation(column.amounts, exposure) > 0.6:
        return "it grows with the exposure, as an earned amount does"
    if column.says("exposure") and not column.is_whole:
        return "by its name, it is an exposure"
    return None


def unusable(column: Column) -> str | None:
    rows = len(column.codes)
    if column.distinct + column.empty.any() < 2:
        return "it has one value"
    if column.days is not None:
        return "it holds dates. An age at the start of cover could be rated on"
    if "`" in column.name:
        return "no formula can name it"
    is_label = column.x is None or column.is_padded
    if column.distinct > max(rows / 2, 3) and (is_label or rows < 100):
        return "most rows have their own value"
    if is_label and column.distinct > limits.OTHER_POOLED_LEVELS:
        return "it has too many levels"
    return None


def _leave_out_repeats(draft: Draft, columns: Sequence[Column]) -> None:
    """A fixed factor that another determines could get no rates of its own."""
    free = draft.free(columns)
    for column in reversed(free):
        for other in draft.free(free):
            spans_it = len(other.texts) == len(column.texts) or other.distinct <= _MOST_FIXED_LEVELS
            if other is not column and spans_it and other.determines(column):
                draft.leave_out([column], f'"{other.name}" determines it')
                break


def is_code(column: Column, columns: Sequence[Column]) -> bool:
    """Whether its numbers are names, such as postcodes, with no meaning in their order."""
    if not column.is_whole or column.distinct <= _MOST_FIXED_LEVELS:
        return False
    if column.is_padded or (column.says("code") and not column.says("measure")):
        return True
    digits = np.floor(np.log10(np.maximum(column.given, 1)))
    places = [
        x for x in _fractions_of(column, columns) if not evidence.keeps_order(x, column.amounts)
    ]
    return not np.ptp(digits) and len(places) > 1 and column.distinct < len(column.codes) / 2


def _fractions_of(code: Column, columns: Sequence[Column]) -> list[Column]:
    """The numbers that it determines and that are not whole, as a postcode's coordinates are."""
    return [x for x in columns if x.x is not None and not x.is_whole and code.determines(x)]


def _leave_out_coordinates(draft: Draft, code: Column, free: Sequence[Column]) -> None:
    coordinates = _fractions_of(code, free)
    reason = f'"{code.name}" determines it'
    if len(coordinates) == 2:
        in_order = sorted(coordinates, key=lambda x: x.says("latitude"))
        names = tomlkit.item([x.name for x in in_order]).as_string()
        reason += f". For spatial({quoted_name(code.name)}), give that coordinates = {names}"
    draft.leave_out(coordinates, reason)


def _levels(column: Column) -> Factor:
    name, said = quoted_name(column.name), f'"{column.name}" has {column.distinct:,} levels'
    if column.distinct <= _MOST_FIXED_LEVELS:
        return Factor(name, f"{said}, each with a rate of its own")
    return Factor(f"(1 | {name})", f"{said}, so they are weighted by credibility")


def _smooth(column: Column) -> Factor:
    remark = f'"{column.name}" gets a curve over its {column.distinct:,} values'
    return Factor(f"smooth({quoted_name(column.name)})", remark)
