"""The large losses of a portfolio, as the tail's model sees them.

Of the n claims whose limit lets them pass the cap, each does so with the probability p, and then
has a generalised Pareto excess Y. Its *room* r is its limit less the cap. So

    loading = 1 + n p E min(Y, r) / the capped cost of all the claims,

with the expectation also over the rooms of the claims that did pass. Those are the right ones even
if large claims come mostly from policies with high limits. The rooms of all n claims together count
as one more, so that a limit which no large claim has met yet is not left out.

Where the excess has a table of its own, that table holds the observed mean excess, and

    loading = E min(Y, r) / the observed mean excess.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_tariff.families import pareto
from bayes_tariff.families.base import NUMPY, Maths
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, amount, plural
from bayes_tariff.numerics.arrays import Array, Tensor, blocks_of
from bayes_tariff.portfolio.portfolio import ClaimSizes, Portfolio
from bayes_tariff.spec.models import EXCESS
from bayes_tariff.spec.spec import Spec

LARGE_LOSSES = "large_losses"  # the model's name in every table
SHAPE, SCALE, SHARE, LOADING = "tail_shape", "tail_scale", "share_above_cap", "loading"

# The priors. Below a shape of −½, maximum likelihood is not regular (Smith 1985).
SHAPE_CENTRE, SHAPE_SD, LOG_SCALE_SD, SHARE_PRIOR = 0.25, 0.75, 2.0, 0.5
LIGHTEST, HEAVIEST = -0.5, 3.0
HEAVIEST_UNLIMITED = 0.95  # the mean grows without bound as the shape nears 1

FEWEST_CLAIMS, _FEW_CLAIMS = 5, 30
_MANY_LIMITS = 200


@dataclass(frozen=True)
class Excesses:
    """Over some threshold: one entry for each claim above it."""

    y: Array
    room: Array

    @classmethod
    def over(cls, threshold: float, sizes: ClaimSizes) -> "Excesses":
        above = sizes.size > threshold
        times = sizes.number[above].astype(int)
        return cls(*(np.repeat(x[above] - threshold, times) for x in (sizes.size, sizes.limit)))

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def exact(self) -> Array:
        """1 for each claim that is below its limit, and 0 for one that is censored."""
        return (self.y < self.room).astype(float)

    @property
    def censored(self) -> int:
        return round(len(self) - self.exact.sum())


@dataclass(frozen=True)
class Tail:
    cap: float
    sizes: ClaimSizes  # of all the claims, before capping
    excesses: Excesses
    limits: tuple[float, ...]  # those for which a factor is wanted
    largest: float | None
    excess_has_table: bool = False
    has_unlimited_policy: bool = False

    @cached_property
    def open_claims(self) -> ClaimSizes:
        """Those whose limit is above the cap."""
        return self.sizes.take(self.sizes.limit > self.cap)

    @property
    def claims(self) -> int:
        """n."""
        return round(self.open_claims.number.sum())

    @cached_property
    def capped_cost(self) -> float:
        return self.sizes.cost_under(self.cap)

    @property
    def observed_excess(self) -> float:
        """As a share of the capped cost."""
        return float(self.excesses.y.sum()) / self.capped_cost

    @property
    def observed_loading(self) -> float:
        return 1.0 if self.excess_has_table else 1 + self.observed_excess

    @cached_property
    def rooms(self) -> tuple[Array, Array]:
        """Each distinct room, and the chance that a large claim has it."""
        claims = self.open_claims
        limits = claims.limit
        if len(np.unique(limits)) > _MANY_LIMITS:  # as with sums insured: round each up a little
            steps = np.quantile(limits, np.linspace(0, 1, _MANY_LIMITS), method="higher")
            limits = steps[np.searchsorted(steps, limits)]
        rooms, place = np.unique(
            np.append(self.excesses.room, limits - self.cap), return_inverse=True
        )
        counts = np.bincount(
            place, np.append(np.ones(len(self.excesses)), claims.number / self.claims)
        )
        return rooms, counts / counts.sum()

    @property
    def unlimited(self) -> bool:
        return self.has_unlimited_policy or bool(np.isinf(self.open_claims.limit).any())

    @property
    def cut_below_cap(self) -> int:
        sizes = self.sizes
        return round(sizes.number[(sizes.size == sizes.limit) & (sizes.limit < self.cap)].sum())

    @property
    def heaviest(self) -> float:
        """The prior's upper bound on the shape."""
        return HEAVIEST_UNLIMITED if self.unlimited else HEAVIEST

    def loading(self, m: Maths, shape: Tensor, scale: Tensor, share: Tensor) -> Tensor:
        """Of single values; or of draws, with `shape` and `scale` as columns."""
        rooms, weights = self.rooms
        excess = (pareto.limited_mean(m, rooms, shape, scale) * weights).sum(axis=-1)
        if self.excess_has_table:
            return excess / self.excesses.y.mean()
        return 1 + self.claims * share * excess / self.capped_cost

    def loadings(self, shape: Array, scale: Array, share: Array) -> Array:
        blocks = blocks_of(len(share), len(self.rooms[0]))
        return np.concatenate(
            [self.loading(NUMPY, shape[k, None], scale[k, None], share[k]) for k in blocks]
        )

    def notes(self) -> list[Note]:
        large, warnings = self.sizes.take(self.sizes.size > self.cap), []
        y = self.excesses.y[self.excesses.exact > 0]
        if len(y) < _FEW_CLAIMS:
            warnings.append(
                f"the tail rests on only {len(y)} claims between the cap and their limit, so the "
                "prior has much say in the loading. Consider a lower cap."
            )
        if merged := round(large.number[large.number > 1].sum()):
            warnings.append(
                f"{merged:,} of the {len(self.excesses):,} claims above the cap share a row, so "
                "only their mean is known, and the tail will seem too light. Give single claims "
                "in a [claims] file."
            )
        if self.limits and (cut := self.cut_below_cap):
            warnings.append(
                f"{plural(cut, 'claim')} stopped at a limit below the cap. So the capped cost is "
                "less than it would be under the cap alone, and a limit factor that is put on "
                "these premiums gives too low a price. Rate on the limit, or lower the cap."
            )
        top = (large.size == large.size.max()) & (large.size < large.limit)
        if top.sum() >= 3:
            warnings.append(
                f"the {top.sum()} largest claims are all {large.size.max():,.10g}, and are not "
                "at a limit that was given. If they were cut there, give just that amount as "
                "largest, or in a column that limit names."
            )
        return [Note(Kind.TAIL, f"{LARGE_LOSSES}: {text}", warning=True) for text in warnings]


def tail_of(spec: Spec, portfolio: Portfolio) -> Tail | None:
    settings, sizes, cap = spec.large_losses, portfolio.sizes, portfolio.cap
    if not (settings and settings.tail and sizes and cap):
        return None
    tail = Tail(cap, sizes, Excesses.over(cap, sizes), settings.limits, settings.largest)
    is_unlimited = portfolio.limit is not None and np.isinf(portfolio.limit).any()
    tail = replace(
        tail,
        excess_has_table=portfolio.layer == EXCESS,
        has_unlimited_policy=bool(is_unlimited and not settings.largest),
    )
    if (count := round(tail.excesses.exact.sum())) < FEWEST_CLAIMS:
        raise InputError(
            f"large_losses.tail: the portfolio has {plural(count, 'claim')} above the cap of "
            f"{amount(tail.cap)} and below any limit, and a tail needs at least {FEWEST_CLAIMS}.\n"
            'Lower the cap, or remove "tail" to load by the observed excess.'
        )
    return tail
