"""Numbers that may be codes for "unknown", such as an age of 999 or -1."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.notes import amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.labels import spell
from bayes_tariff.rules.findings import UNNAMED, Finding, Rule
from bayes_tariff.rules.inspection import Inspection

_CODE = re.compile(r"9+[789]0?|88|([1-8])\1{2,}|9{2,}\.9+|255|32767|65535|1900")
_NEGATIVE_CODE = re.compile(r"-(?:[1-9]|9+[789]|8{2,})")
_CODES = 3  # at each end of a column
_FAR, _FAR_FOR_A_CODE = 10, 0.5  # the gap to the other values, over their range


@dataclass(frozen=True)
class Ends:
    """The lowest and the highest few values of each column, each with its rows."""

    found: dict[str, dict[float, Finding]]

    @classmethod
    def of(cls, rows: Inspection) -> "Ends":
        return cls(
            {
                column: {
                    value: rows.finding(UNNAMED, own)
                    for value, own in _ends(np.where(rows.valid & np.isfinite(x), x, np.nan))
                }
                for column, x in rows.measured.items()
            }
        )

    def followed_by(self, later: "Ends", lines: int) -> "Ends":
        both = {}
        for column, own in self.found.items():
            own = dict(own)
            for value, finding in later.found[column].items():
                finding = finding.shifted(lines)
                own[value] = own[value] + finding if value in own else finding
            both[column] = {value: own[value] for value, _ in _ends(np.array(list(own)))}
        return Ends(both)

    def findings(self) -> Iterator[Finding]:
        for column, own in self.found.items():
            far = _far(sorted(own))
            others = [value for value in own if value not in far]
            for value in far:
                rule = Rule(
                    "far_value",
                    f'column "{column}" is {spell(value)}, far from its other values '
                    f"({amount(min(others))} to {amount(max(others))}),",
                    'It is taken as a number. If it stands for "unknown", empty those cells; for a '
                    f"rating variable, missing = [{spell(value)}] under [variables] does that.",
                    error=False,
                    warning=True,
                )
                yield replace(own[value], rule=rule)


def _ends(values: Array) -> Iterator[tuple[float, Array]]:
    """The lowest and the highest few, each with the mask of its rows. NaN is no value."""
    left = values.copy()
    for extreme in [np.fmin, np.fmax] * (_CODES + 2):
        if np.isnan(value := extreme.reduce(left, initial=np.nan)):
            return
        found = left == value
        left[found] = np.nan
        yield float(value), found


def _far(values: list[float]) -> list[float]:
    """From the lowest and highest values in order. Codes may come in sets, as 998 and 999."""
    far = _negative_codes(values)
    rest = values[len(far) :]
    for count in range(min(_CODES, len(rest) - 2), 0, -1):
        if _stand_apart(rest[-count:], rest[:-count]):
            far, rest = far + rest[-count:], rest[:-count]
            break
    if len(rest) > 2 and _stand_apart(rest[:1], rest[1:]):
        far.append(rest[0])
    return far


def _negative_codes(values: list[float]) -> list[float]:
    """Such as -1 and -9, if they are a column's only negative values, and no part of a scale."""
    negative = [x for x in values if x < 0]
    are_few = len(negative) <= min(_CODES, len(values) - 2) and negative != [-3, -2, -1]
    are_codes = all(_NEGATIVE_CODE.fullmatch(spell(x)) for x in negative)
    return negative if are_few and are_codes else []


def _stand_apart(ends: list[float], others: list[float]) -> bool:
    gap, span = max(ends[0] - others[-1], others[0] - ends[-1]), others[-1] - others[0]
    if all(_CODE.fullmatch(spell(abs(x))) for x in ends):
        return gap > _FAR_FOR_A_CODE * span
    return gap > _FAR * span and len(others) > 2 and all(x.is_integer() for x in ends)
