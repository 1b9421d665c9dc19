"""What the rules allow each rate to be, and the errors when they allow nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, amount, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.rating.selection.marginal_totals import TOLERANCE, MarginalTotals
from bayes_tariff.spec.tables import Tariff

_FEW_CLAIMS = 25  # a level that expects no more is thin
_TOKEN = 1e-9  # the share of the exposure that an empty level counts for
_MOST_NAMED = 8  # overrides, in an error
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
    destination: Array | None = None  # the indicated rates, with any departures that it takes in
    overrides: tuple[Array, Array] | None = None  # their rates, and their numbers in the spec

    @property
    def overridden(self) -> Array:
        """The rate of each level that has an override, and otherwise NaN."""
        return self.overrides[0] if self.overrides else np.full(len(self.is_held), np.nan)

    def overrides_of(self, levels: Array | slice) -> list[str]:
        """As an error names them. If none is of these levels, any of the term's may be at fault."""
        if not self.overrides:
            return []
        numbers = self.overrides[1][levels if self.overrides[1][levels].any() else slice(None)]
        return [override_name(k) for k in np.unique(numbers[numbers > 0])[:_MOST_NAMED]]

    @property
    def at_base(self) -> Array:
        return np.append(self.term.at_base, False)[: len(self.is_held)]

    @property
    def is_base(self) -> Array:
        """Whether it is held at 1."""
        return self.is_held & self.at_base & np.isnan(self.overridden)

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
    exposure: Array | None = None  # of each level, if its groups are to keep `between`

    def of_groups(self, rated: RatedTerm, group: Array) -> tuple[Array, Array]:
        """The lowest and highest rate of each group.

        A group lies between the means of its levels, as far as their own bounds and order allow.
        """
        each = MarginalTotals(self.lower, self.lower, self.lower, self.upper).grouped(group)
        if self.exposure is None:
            return each.lower, each.upper
        ends = between(rated, group, self.exposure, self.round_to)
        low, high = (np.clip(x, each.lower, each.upper) for x in ends)
        if rated.sign:
            low, high = _in_order(low, high, rated.sign, group[: rated.ordered].max(initial=-1) + 1)
        return np.minimum(low, high), np.maximum(low, high)


def between(rated: RatedTerm, group: Array, exposure: Array, step: float) -> tuple[Array, Array]:
    """Under `max_change`, a rate goes only from today's towards the indicated one.

    Without that, a level would move the wrong way to make up for a limit on another factor. A group
    has the means of its levels by exposure. A level that today's tariff lacks is free.
    """
    assert rated.destination is not None
    is_known = np.isfinite(rated.current)
    means = [
        np.bincount(group, exposure * x) / np.bincount(group, exposure)
        for x in (np.where(is_known, rated.current, rated.destination), rated.destination)
    ]
    low, high = np.sort(np.round(np.array(means) / step) * step if step else means, axis=0)
    is_known = np.bincount(group, is_known) > 0
    return np.where(is_known, low, 0), np.where(is_known, high, np.inf)


def _in_order(lower: Array, upper: Array, sign: int, ordered: int) -> tuple[Array, Array]:
    """What the bounds of the other levels mean for each, where the rates go one way."""
    along, low, high = np.arange(ordered)[::sign], lower.copy(), upper.copy()
    low[along] = np.maximum.accumulate(lower[along])
    high[along[::-1]] = np.minimum.accumulate(upper[along[::-1]])
    return low, high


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
    term, size, overridden = rated.term, len(rated.indicated), rated.overridden
    if term.is_offset or term.name == LIMIT_LOADING:  # no rule moves what follows from the cover
        rates = np.where(np.isnan(overridden), rated.indicated, overridden)
        return Bounds(rates, rates, 0.0, ())
    lower, upper, round_to = (
        np.zeros(size),
        np.full(size, np.inf),
        step_of(term, settings, columns, w),
    )
    lower, upper, rules = np.fmax(lower, overridden), np.fmin(upper, overridden), list[str]()

    def narrow(rule: str | None, low: Array, high: Array) -> None:
        """NaN is no bound."""
        nonlocal lower, upper
        if rule:
            rules.append(rule)
        low, high = np.fmax(lower, low), np.fmin(upper, high)
        if len(levels := np.flatnonzero(low > high * (1 + TOLERANCE))):
            cause = _no_rate_left(rated, levels, lower, upper)
            raise conflict([*rated.overrides_of(levels), *rules], cause)
        lower, upper = low, high

    most, today = settings.max_change, np.where(rated.is_base, np.nan, rated.current)
    is_limited = most is not None and np.isfinite(today).any()
    if most is not None and is_limited:
        # A slope's relativity is that of the furthest value, or of one unit. The base rate takes
        # up a common slope's part at the mean, but nothing does for a slope by level.
        x = term.multiplier(columns, len(w))
        furthest = max(np.abs(x if term.factors else x - np.average(x, weights=w)).max(), 1.0)
        low, high = (today * max(1 + k * most, 0) ** (1 / furthest) for k in (-1, 1))
        narrow(f"tariff.max_change = {most:g}", low, high)
        if len(term.variables) == 1:  # it holds against an overridden base level too
            for base in overridden[rated.at_base & np.isfinite(overridden)]:
                narrow(None, *(np.where(rated.at_base, np.nan, base * x) for x in (low, high)))
    held = np.where(rated.is_held & (rated.is_base | ~rated.at_base), rated.indicated, np.nan)
    narrow(
        "the rates fixed by hand" if (rated.is_held & ~rated.at_base).any() else None, held, held
    )
    if round_to:
        low = np.maximum(np.ceil(lower / round_to * (1 - TOLERANCE)), 1) * round_to
        high = np.floor(upper / round_to * (1 + TOLERANCE)) * round_to
        rule = f"tariff.round = {settings.round:g}"
        narrow(rule, np.where(rated.is_base, 1, low), np.where(rated.is_base, 1, high))

    exposure = None
    if is_limited and rated.destination is not None:
        exposure = np.bincount(term.codes(columns, len(w)), w, size)[:size] + _TOKEN * w.sum()
        if not any(variable.source in settings.groups for variable in term.factors):
            ends, exposure = between(rated, np.arange(size), exposure, round_to), None
            narrow(None, *(np.clip(x, lower, upper) for x in ends))
    elif rated.leeway:  # out to the next multiples, so that it conflicts with no rule
        low, high = rated.leeway
        if round_to:
            low, high = np.floor(low / round_to) * round_to, np.ceil(high / round_to) * round_to
        narrow(None, low, high)
    if rated.sign:
        rule = f"{'increasing' if rated.sign > 0 else 'decreasing'}({term.name})"
        narrow(rule, *_in_order(lower, upper, rated.sign, rated.ordered))
    return Bounds(lower, upper, round_to, (*rated.overrides_of(slice(None)), *rules), exposure)


def step_of(term: Term, settings: Tariff, columns: Columns, w: Array) -> float:
    """A slope in a number of tens takes one more decimal, in one of hundreds two, and so on."""
    if not (settings.round and term.numerics):
        return settings.round or 0.0
    size = np.sqrt(np.average(term.multiplier(columns, len(w)) ** 2, weights=w))
    return settings.round / 10 ** int(np.log10(max(size * (1 + TOLERANCE), 1)))


def override_name(number: int) -> str:
    return f"tariff.overrides.{number}"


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
