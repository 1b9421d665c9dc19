"""Numbers that may be codes for "unknown", such as an age of 999 or a cost of 9999999."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.labels import spell
from bayes_tariff.rules.findings import AMOUNTS, Finding, doubtful
from bayes_tariff.rules.inspection import Inspection, Use

_CODE = re.compile(r"9+[789]0?|88|([1-8])\1{2,}|9{2,}\.9+|255|32767|65535|1900")
_MAY_BE_REAL = re.compile(r"9[78]|9[789]0|([1-8])\1+")  # as far as a few rows can show
_PLACEHOLDER = re.compile(r"9{5,}(\.9+)?")  # which is no real value, however near the others
_NEGATIVE_CODE = re.compile(r"-(?:[1-9]|9+[789]|8{2,})")
_CODES = 3  # at each end of a column
_FAR, _FAR_FOR_A_CODE = 10, 0.5  # the gap to the other values, over their range
_ENOUGH_ROWS = 30  # to show that range
_OF_AN_END = doubtful(Kind.FAR_VALUE, "", "")


@dataclass(frozen=True)
class Ends:
    """The lowest and the highest few values of each column, each with its rows."""

    found: dict[tuple[str, Use], dict[float, Finding]]
    fitted: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, rows: Inspection) -> "Ends":
        def ends(x: Array, use: Use) -> dict[float, Finding]:
            x, found = np.where(rows.valid & np.isfinite(x), x, np.nan), {}
            if use in AMOUNTS and (lowest := np.fmin.reduce(x, initial=np.nan)) >= 0:
                found[float(lowest)] = rows.finding(_OF_AN_END, np.zeros(0, bool))
                x[x == lowest] = np.nan  # it only shows the range, and most rows may have it
            for value, at in _ends(x, [np.fmax] if found else [np.fmin, np.fmax]):
                # Only a value that few rows have can be a lesser doubt, whose levels then matter.
                found[value] = rows.finding(_OF_AN_END, at, by_level=at.mean() < 0.01)
            return found

        return cls({own: ends(x, own[1]) for own, x in rows.measured.items()}, rows.fitted)

    def followed_by(self, later: "Ends", lines: int) -> "Ends":
        both = {}
        for column, own in self.found.items():
            own = dict(own)
            for value, finding in later.found[column].items():
                finding = finding.shifted(lines)
                own[value] = own[value] + finding if value in own else finding
            both[column] = {value: own[value] for value, _ in _ends(np.array(list(own)))}
        return Ends(both, self.fitted)

    def findings(self, size: int) -> Iterator[Finding]:
        """`size` is the number of rows in the table."""
        for (column, use), own in self.found.items():
            far = _far({x: own[x].rows for x in sorted(own)}, use, size >= _ENOUGH_ROWS)
            lowest, highest = self.fitted.get(column, (1, 0))
            far = [value for value in far if not lowest <= value <= highest]
            others = [value for value in own if value not in far]
            for value in far:
                low, high = min(others), max(others)
                what = (
                    f'column "{column}" is {spell(value)}, far from its other values '
                    f"({amount(low)} to {amount(high)}),"
                )
                remedy = 'It would be taken as a number. If it stands for "unknown", '
                if use in (*AMOUNTS, "premium"):
                    remedy += f"give those rows their expected {use}."
                else:
                    remedy += f"give the variable missing = [{spell(value)}] under [variables]."
                at_stake = use if use in AMOUNTS else "exposure"
                rule = doubtful(Kind.FAR_VALUE, what, remedy, at_stake, column=column)
                # Their share of Σ(x − x̄)², and so of a slope, if the others were spread evenly.
                pull = own[value].rows * (value - (low + high) / 2) ** 2
                effect = pull / (pull + size * (high - low) ** 2 / 12)
                is_bounded = use in (*AMOUNTS, "bands")
                yield replace(own[value], rule=rule, effect=None if is_bounded else effect)


def _ends(
    values: Array, sides: Sequence[np.ufunc] = (np.fmin, np.fmax)
) -> Iterator[tuple[float, Array]]:
    """The lowest and the highest few, each with the mask of its rows. NaN is no value."""
    left = values.copy()
    for extreme in [*sides] * (_CODES + 2):
        if np.isnan(value := extreme.reduce(left, initial=np.nan)):
            return
        found = left == value
        left[found] = np.nan
        yield float(value), found


def _far(rows: dict[float, int], use: Use, is_long: bool) -> list[float]:
    """From the lowest and highest values in order. Codes may come in sets, as 998 and 999."""
    is_variable = use in ("bands", "scale", "log")

    def stand_apart(ends: list[float], others: list[float]) -> bool:
        """`others` run from the nearest to the farthest."""
        gap, span = min(abs(x - others[0]) for x in ends), abs(others[-1] - others[0])
        # A pile of rows well beyond values that lie close, as at 99 or 0 beside ages 18 to 80.
        is_pile = (
            gap >= 10 * abs(others[min(3, len(others) - 1)] - others[0]) / 3 and gap > span / 5
        )
        is_pile &= is_variable and rows[ends[0]] >= max(rows[others[0]], 5)
        if all(_PLACEHOLDER.fullmatch(spell(x)) for x in ends):
            return gap > _FAR_FOR_A_CODE * span or (use == "cost" and rows[ends[0]] > 1)
        if all(_CODE.fullmatch(spell(abs(x))) for x in ends):
            is_plain = is_long or (is_variable and not _MAY_BE_REAL.fullmatch(spell(ends[0])))
            return gap > (_FAR_FOR_A_CODE if is_plain else _FAR) * span or is_pile
        has_long_tail = use in ("log", "claims", "cost", "premium")
        is_far = gap > _FAR * span and all(x.is_integer() for x in ends) and not has_long_tail
        shows_range = len(others) > 5 if is_variable else is_long and len(others) > 2
        return shows_range and (is_far or (is_pile and ends == [0]))

    far = _negative_codes(list(rows)) if is_variable else []
    rest = list(rows)[len(far) :]
    for count in range(min(_CODES, len(rest) - 2), 0, -1):
        if stand_apart(rest[-count:], rest[-count - 1 :: -1]):
            far, rest = far + rest[-count:], rest[:-count]
            break
    if is_variable and len(rest) > 2 and stand_apart(rest[:1], rest[1:]):
        far.append(rest[0])
    return far


def _negative_codes(values: list[float]) -> list[float]:
    """Such as -1 and -9, if they are a column's only negative values, and no part of a scale."""
    negative, others = [x for x in values if x < 0], [x for x in values if x >= 0]
    are_few = len(negative) <= min(_CODES, len(values) - 2)
    is_scale = negative in ([-3, -2, -1], [-2, -1]) and others[:1] == [0]
    is_scale |= are_few and bool(negative) and others[-1] <= -3 * negative[0] <= 9
    are_codes = all(_NEGATIVE_CODE.fullmatch(spell(x)) for x in negative)
    return negative if are_few and are_codes and not is_scale else []
