"""Numbers that may be codes for "unknown", such as an age of 999 or a cost of 9999999."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.io.labels import spell
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import MATERIAL, amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.findings import AMOUNTS, Finding, doubtful
from bayes_tariff.portfolio.rows.inspection import Inspection, Use

_CODE = re.compile(r"9+[789]0?|88|([1-8])\1{2,}|9{2,}\.9+|255|32767|65535|1900")
_MAY_BE_REAL = re.compile(r"9[78]|9[789]0|([1-8])\1+")  # as far as a few rows can show
_PLACEHOLDER = re.compile(r"9{5,}(\.9+)?")  # which is no real value, however near the others
_NEGATIVE_CODE = re.compile(r"-(?:[1-9]|9+[789]|8{2,})")
_TOKENS = 0.01, 1, 9999, 9999.99  # costs that stand in for that of an open claim
_CODES = 3  # at each end of a column
_FAR, _FAR_FOR_A_CODE = 10, 0.5  # the gap to the other values, over their range
_ENOUGH_ROWS = 30  # to show that range
_OF_AN_END = doubtful(Kind.FAR_VALUE, "", "")


@dataclass(frozen=True)
class Ends:
    """The lowest and the highest few values of each column, each with its rows."""

    by_column: dict[tuple[str, Use], dict[float, Finding]]
    fitted: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, rows: Inspection) -> "Ends":
        def ends(x: Array, use: Use) -> dict[float, Finding]:
            x, by_value = np.where(rows.valid & np.isfinite(x), x, np.nan), {}
            if use in AMOUNTS and (lowest := np.fmin.reduce(x, initial=np.nan)) >= 0:
                by_value[float(lowest)] = rows.finding(_OF_AN_END, np.zeros(0, bool))
                x[x == lowest] = np.nan  # it only shows the range, and most rows may have it
            for value, at in _ends(x, [np.fmax] if by_value else [np.fmin, np.fmax]):
                # Levels matter only to a doubt that is small in all, and a small amount is none.
                by_level = (use not in AMOUNTS or value > 8) and float(at.mean()) < MATERIAL
                by_value[value] = rows.finding(_OF_AN_END, at, by_level=by_level)
            return by_value

        return cls(
            {
                column_and_use: ends(x, column_and_use[1])
                for column_and_use, x in rows.measured.items()
            },
            rows.fitted,
        )

    def followed_by(self, later: "Ends", lines: int) -> "Ends":
        both = {}
        for column, by_value in self.by_column.items():
            by_value = dict(by_value)
            for value, finding in later.by_column[column].items():
                finding = finding.shifted(lines)
                by_value[value] = by_value[value] + finding if value in by_value else finding
            both[column] = {value: by_value[value] for value, _ in _ends(np.array(list(by_value)))}
        return Ends(both, self.fitted)

    def spans(self, uses: Collection[Use]) -> dict[str, tuple[float, float]]:
        """The lowest and the highest value of each column that is taken for one of these."""
        return {
            column: (min(values), max(values))
            for (column, use), values in self.by_column.items()
            if values and use in uses
        }

    def findings(self, size: int) -> Iterator[Finding]:
        """`size` is the number of rows in the table."""
        for (column, use), by_value in self.by_column.items():
            far = _far({x: by_value[x].rows for x in sorted(by_value)}, use, size >= _ENOUGH_ROWS)
            lowest, highest = self.fitted.get(column, (1, 0))
            far = [value for value in far if not lowest <= value <= highest]
            others = [value for value in by_value if value not in far]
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
                check = doubtful(Kind.FAR_VALUE, what, remedy, at_stake, column=column)
                # Their share of Σ(x − x̄)², and so of a slope, if the others were spread evenly.
                ratio = (high - low) / (value - (low + high) / 2)
                of_slope = 1 / (1 + size / by_value[value].rows * ratio**2 / 12)
                effect = None if use in (*AMOUNTS, "bands") else of_slope
                yield replace(by_value[value], check=check, effect=effect)


def doubt_far_groups(rows: Inspection) -> None:
    """Values of another kind in one chunk: token costs, or years of birth among ages."""
    for (column, use), x in rows.measured.items():
        if use == "cost" and (token := np.isin(x, _TOKENS)).sum() > MATERIAL * (x > 0).sum():
            remedy = "If these are open claims, give them their expected cost."
            check = doubtful(Kind.FAR_VALUE, f'column "{column}" is a token', remedy, "claims")
            rows.flag(check, token & (np.median(x[x > 0]) > 100))
        if use in ("bands", "scale") and (far := _beyond_a_gap(x)).any():
            lowest, highest = rows.fitted.get(column, (np.inf, np.inf))
            codes = [value for value in np.unique(x[far]) if _is_code(value)]  # `Ends` has those
            is_round = x % 1000 == 0  # as a high limit or deductible is
            what = f'column "{column}" is far from its other values'
            remedy = "Give them in the unit of the others, or list them in the variable's missing."
            at_stake = ["exposure"] * (use == "bands")
            check = doubtful(Kind.FAR_VALUE, what, remedy, *at_stake, column=column)
            far &= ((x < lowest) | (x > highest)) & ~np.isin(x, codes) & ~is_round
            rows.flag(check, far, column)


def _beyond_a_gap(x: Array) -> Array:
    """Over 20 times the width of the middle values from them, if none lies from 2 to 20 times."""
    if len(np.unique(first := x[np.isfinite(x)][:20_000])) < 7:
        return np.zeros(len(x), bool)
    low, high = np.quantile(first, [0.2, 0.8])
    widths = np.abs(x - x.clip(low, high)) / (high - low or np.inf)
    return (widths > 20) & ~((widths > 2) & (widths <= 20)).any()


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(spell(abs(value))) or _PLACEHOLDER.fullmatch(spell(value)))


def _ends(
    values: Array, sides: Sequence[np.ufunc] = (np.fmin, np.fmax)
) -> Iterator[tuple[float, Array]]:
    """The lowest and the highest few, each with the mask of its rows. NaN is no value."""
    left = values.copy()
    for extreme in [*sides] * (_CODES + 2):
        if np.isnan(value := extreme.reduce(left, initial=np.nan)):
            return
        has_value = left == value
        left[has_value] = np.nan
        yield float(value), has_value


def _far(rows: dict[float, int], use: Use, is_long: bool) -> list[float]:
    """From the lowest and highest values in order. Codes may come in sets, as 998 and 999."""
    is_variable = use in ("bands", "scale", "log")

    def stand_apart(ends: list[float], others: list[float]) -> bool:
        """`others` run from the nearest to the farthest."""
        end, gap = ends[0], min(abs(x - others[0]) for x in ends)
        span, step = abs(others[-1] - others[0]), abs(others[:4][-1] - others[0]) / 3
        is_plain = is_long or (is_variable and not _MAY_BE_REAL.fullmatch(spell(end)))
        if all(map(_is_code, ends)) and gap > (_FAR_FOR_A_CODE if is_plain else _FAR) * span:
            return True
        if use == "cost":  # two claims never have such a cost by chance
            is_placeholder = bool(_PLACEHOLDER.fullmatch(spell(end))) or gap > 100 * span
            return is_long and rows[end] > 1 and is_placeholder
        # A pile of rows well beyond values that lie close, as at 99 or 0 beside ages 18 to 80.
        is_pile = is_long and rows[end] >= max(rows[others[0]], 5) and gap > span / 5
        if use == "claims":
            return is_pile and ends == [9] and gap > 2
        return is_pile and is_variable and len(others) > 5 and gap >= 10 * step and end < 2100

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
