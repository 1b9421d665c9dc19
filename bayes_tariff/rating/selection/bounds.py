"""What the rules allow each rate to be, and the errors when they allow nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, amount, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.rating.selection.marginal_totals import TOLERANCE
from bayes_tariff.spec.tables import Tariff

_FEW_CLAIMS = 25  # a level that expects no more is thin
_NEAR = 1.25  # the factor by which any rate may leave the indicated one


@dataclass(frozen=True)
class RatedTerm:
    """One term of the table. Its arrays have an entry for each level, then any for a new one."""

    term: Term
    indicated: Array
    is_held: Array  # at its indicated rate: a base level, an offset, or a rate fixed by hand
    current: Array  # NaN where the current tariff has none
    sign: int  # 1 if the rates must not fall, and -1 if they must not rise
    leeway: tuple[Array, Array] | None = None  # from `leeway_of`

    @property
    def is_base(self) -> Array:
        return self.is_held & np.append(self.term.at_base, False)[: len(self.is_held)]

    @property
    def ordered(self) -> int:
        """How many of its first levels are in an order."""
        positions = self.term.variables[0].positions
        return 0 if positions is None else int(np.isfinite(positions).sum())


@dataclass(frozen=True)
class Bounds:
    lower: Array
    upper: Array
    round_to: float  # rates are its multiples; 0 if they are not rounded
    rules: tuple[str, ...]  # those that bound it, as an error names them


def leeway_of(indicated: Array, intervals: Array, claims: Array) -> tuple[Array, Array]:
    """How far a thin level's rate may go, to make up for the rules on other factors.

    The two cars of a rare model may both be old. Once age is grouped, marginal totals would move
    that model's rate by all that they lost, and so misprice every new car of it. So the rate stays
    within its interval, or near the indicated one. The arrays may lack the entry for a new level.
    """
    lower, upper = np.zeros(len(indicated)), np.full(len(indicated), np.inf)
    thin = np.flatnonzero(claims <= _FEW_CLAIMS)
    lower[thin] = np.minimum(intervals[0][thin], indicated[thin] / _NEAR)
    upper[thin] = np.maximum(intervals[1][thin], indicated[thin] * _NEAR)
    return lower, upper


def bounds_of(rated: RatedTerm, settings: Tariff, columns: Columns, w: Array) -> Bounds:
    term, size = rated.term, len(rated.indicated)
    if term.is_offset or term.name == LIMIT_LOADING:  # no rule moves what follows from the cover
        return Bounds(rated.indicated, rated.indicated, 0.0, ())
    lower, upper, round_to = np.zeros(size), np.full(size, np.inf), settings.round or 0.0
    x, rules = term.multiplier(columns, len(w)), list[str]()

    def narrow(rule: str | None, low: Array, high: Array) -> None:
        nonlocal lower, upper
        if rule:
            rules.append(rule)
        low, high = np.maximum(lower, low), np.minimum(upper, high)
        if len(levels := np.flatnonzero(low > high * (1 + TOLERANCE))):
            raise conflict(rules, _no_rate_left(rated, levels, lower, upper))
        lower, upper = low, high

    is_limited = np.isfinite(rated.current) & ~rated.is_base
    if (most := settings.max_change) is not None and is_limited.any():
        # A slope's relativity is that of the furthest value, or of one unit. The base rate takes
        # up a common slope's part at the mean, but nothing does for a slope by level.
        furthest = max(np.abs(x if term.factors else x - np.average(x, weights=w)).max(), 1.0)
        low, high = (rated.current * max(1 + k * most, 0) ** (1 / furthest) for k in (-1, 1))
        rule = f"tariff.max_change = {most:g}"
        narrow(rule, np.where(is_limited, low, 0), np.where(is_limited, high, np.inf))
    # A limit of change takes the place of the leeway.
    leeway = None if most is not None and is_limited.any() else rated.leeway
    if rated.is_held.any():
        held = np.where(rated.is_held, rated.indicated, np.nan)
        by_hand = "the rates fixed by hand" if (rated.is_held & ~rated.is_base).any() else None
        narrow(by_hand, np.nan_to_num(held), np.nan_to_num(held, nan=np.inf))
    if round_to:
        # A slope in a number of tens takes one more decimal, in one of hundreds two, and so on.
        size_of_x = np.sqrt(np.average(x**2, weights=w))
        round_to /= 10 ** int(np.log10(max(size_of_x * (1 + TOLERANCE), 1)))
        low = np.maximum(np.ceil(lower / round_to * (1 - TOLERANCE)), 1) * round_to
        high = np.floor(upper / round_to * (1 + TOLERANCE)) * round_to
        rule = f"tariff.round = {settings.round:g}"
        narrow(rule, np.where(rated.is_base, 1, low), np.where(rated.is_base, 1, high))
    if leeway:  # out to the next multiples, so that it conflicts with no rule
        low, high = leeway
        if round_to:
            low, high = np.floor(low / round_to) * round_to, np.ceil(high / round_to) * round_to
        narrow(None, low, high)
    if rated.sign:
        along = np.arange(rated.ordered)[:: rated.sign]
        low, high = lower.copy(), upper.copy()
        low[along] = np.maximum.accumulate(lower[along])
        high[along[::-1]] = np.minimum.accumulate(upper[along[::-1]])
        narrow(f"{'increasing' if rated.sign > 0 else 'decreasing'}({term.name})", low, high)
    return Bounds(lower, upper, round_to, tuple(rules))


def conflict(rules: Sequence[str], cause: str) -> InputError:
    *others, last = dict.fromkeys(rules)
    if not others:
        return InputError(f"{last} cannot hold: {cause}\nLoosen it.")
    named, both = f"{', '.join(others)} and {last}", "both" if len(others) == 1 else "all"
    return InputError(f"{named} cannot {both} hold: {cause}\nLoosen one of them.")


def _no_rate_left(rated: RatedTerm, levels: Array, lower: Array, upper: Array) -> str:
    term, first = rated.term, levels[0]
    labels = [(*term.labels, "a new level")[k] for k in levels]
    which = f'"{term.name}" {quoted(labels)}' if term.factors else f'"{term.name}"'
    ends = dict.fromkeys(amount(x[first]) for x in (lower, upper))
    return (
        f"they leave no rate for {which}. Without the last of them, "
        f"{'the first' if len(levels) > 1 else 'it'} would be {' to '.join(ends)}."
    )
