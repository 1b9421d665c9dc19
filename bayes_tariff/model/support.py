"""How far the data support a part of a model: an end of a curve, or a cell of an interaction.

It is a rule of limited fluctuation (Mowbray 1914). A part that has n claims, or that would have
2n at the portfolio's mean rate, gets the *support*

    min(1, n / N)²,

where the standard N is 10 claims, or a twentieth of all if that is fewer.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array

_STANDARD, _STANDARD_SHARE = 10, 0.05
_FAR_BEYOND = 0.5  # stretches
_LEAST = 1e-3  # so that no two levels of a curve are in one place


@dataclass(frozen=True)
class Gaps:
    """The length that each gap loses, at the lower end and at the upper."""

    below: Array
    above: Array
    stretch: float

    def closed(self, positions: Array) -> Array:
        shortened = np.cumsum([0, *(self.below + self.above)])
        return positions - np.pad(shortened, (0, len(positions) - len(shortened)))

    @property
    def beyond(self) -> Array:
        """How far each level lies beyond the data, in stretches: negative at the lower end."""
        return (np.cumsum([0, *(self.below + self.above)]) - self.below.sum()) / self.stretch


def support(claims: Array, share: Array, total: float) -> Array:
    """`share` is each part's of the weight, and `total` is the portfolio's claims."""
    n = np.maximum(claims, share * total / 2)
    return np.clip(n / min(_STANDARD, _STANDARD_SHARE * total), np.sqrt(_LEAST), 1) ** 2


def unsupported_gaps(positions: Array, claims: Array, weight: Array) -> Gaps:
    """How much of each gap between a curve's levels lies where the data stop.

    A gap keeps the support of the best stretch beyond it, on its thinner side. A stretch is as long
    as the variable's mean absolute deviation. So the curve holds its level through scattered
    values, where it would have run on at its last slope.
    """
    size = int(np.isfinite(positions).sum())  # a missing level has no place, and comes last
    x, claims, weight = positions[:size], claims[:size], weight[:size]
    if not claims.any() or np.count_nonzero(weight) < 2:
        return Gaps(np.zeros(size - 1), np.zeros(size - 1), 1.0)
    share = weight / weight.sum()
    length = float(share @ np.abs(x - share @ x))
    above = _support_above(x, claims, share, length)
    below = _support_above(-x[::-1], claims[::-1], share[::-1], length)[::-1]
    lost = np.diff(x) * (1 - np.minimum(above, below))
    return Gaps(lost * (below < above), lost * (below >= above), length)


def level_end_notes(model: str, terms: list[Term], gaps: Mapping[str, Gaps]) -> Iterator[Note]:
    for term in (term for term in terms if term.effect.ordered):
        beyond = gaps[term.name].beyond
        inside = np.flatnonzero(np.abs(beyond) <= np.abs(beyond).min() + _FAR_BEYOND / 4)
        ends = [f"below {term.labels[inside[0]]}"] * bool(beyond[0] < -_FAR_BEYOND)
        ends += [f"above {term.labels[inside[-1]]}"] * bool(beyond[-1] > _FAR_BEYOND)
        if ends:
            message = (
                f'{model}: the curve of "{term.name}" keeps near its last level '
                f"{' and '.join(ends)}, where the claims are too few to show a slope. If you know "
                "that the slope goes on, fit a numeric term."
            )
            yield Note(Kind.LEVEL_END, message)


def _support_above(x: Array, claims: Array, share: Array, length: float) -> Array:
    """For each gap, that of the best stretch which starts at a level above it."""
    ends = np.searchsorted(x, x + length, side="right")
    totals = (np.cumsum([0, *amounts]) for amounts in (claims, share))
    in_stretch, its_share = (total[ends] - total[:-1] for total in totals)
    return np.maximum.accumulate(support(in_stretch, its_share, claims.sum())[::-1])[::-1][1:]
