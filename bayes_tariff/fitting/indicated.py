"""The indicated tariff: all that a fit has learned, and no policy rows.

It has no loading of [tariff] and no rule of selection, and it never changes. A filing is made from
it, in `rating`. A spec that lists no perils has one, whose name is empty.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_tariff.fitting import controls
from bayes_tariff.fitting.checks import Checks, ModelChecks, TailChecks
from bayes_tariff.fitting.exhibits.thin_ends import ThinEnd
from bayes_tariff.fitting.experience import LevelSums
from bayes_tariff.fitting.large_claims import LargeClaims
from bayes_tariff.fitting.limit_loading import with_limit_loadings
from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import Draws, product
from bayes_tariff.model.predictor import Values
from bayes_tariff.model.tail import LARGE_LOSSES, LOADING
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.plan import FileFacts
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.variables import LIMIT_LOADING, Variable
from bayes_tariff.spec.models import priced_of
from bayes_tariff.spec.spec import Spec


@dataclass(frozen=True)
class Rates:
    """A base rate, and each term's rates: of its levels, and then any of a new level."""

    base: float
    by_term: Mapping[str, Array]

    @classmethod
    def from_logs(cls, draws: Draws, logs: Array) -> "Rates":
        """`logs` are in the order of `level_matrix`."""
        starts = np.cumsum([1, *(term.size + 1 for term in draws.terms)])
        base, *parts, _ = np.split(np.exp(logs), starts)
        by_term = {
            term.name: rates if term.name in draws.new_level else rates[:-1]
            for term, rates in zip(draws.terms, parts, strict=True)
        }
        return cls(float(base[0]), by_term)

    def logs(self, terms: Sequence[Term]) -> Array:
        """In the order of `level_matrix`. A term with no rate for a new level gets 0 there."""
        padded = (np.append(self.by_term[term.name], 1.0)[: term.size + 1] for term in terms)
        return np.log(np.concatenate([[self.base], *padded]))

    def times(self, factor: float) -> "Rates":
        return replace(self, base=self.base * factor)


@dataclass(frozen=True)
class IndicatedPeril:
    """The fields that are functions, and the exhibits, are worked out on first use."""

    name: str
    spec: Spec  # as it would be if the peril stood alone
    variables: dict[str, Variable]

    draws: dict[str, Draws]  # by model
    tail: dict[str, Array]  # the draws of its parameters; empty if none was fitted
    control_shifts: Values  # that take the controls out; empty if there are none
    by_limit: Array | None  # the loading of each band of the limit, over the mean one
    rates: Callable[[], Rates]  # before any loading
    cap: float | None
    layer: str | None  # if it is a peril's capped cost, or its excess
    large_loss_loading: float
    recovery_loading: float
    basis: CostBasis  # the pattern with its errors, and the price index
    large_claims: LargeClaims | None

    totals: dict[str, float]  # of the portfolio: exposure, claims, cost and premium
    level_sums: Callable[[], dict[str, LevelSums]]  # and of each term's levels
    thin_ends: tuple[ThinEnd, ...]
    fingerprint: str

    checks: dict[str, ModelChecks]
    tail_checks: TailChecks | None
    development_checks: Checks | None
    statistics: dict[str, dict[str, Array]]  # of the sampler, by model
    notes: tuple[Note, ...]
    exhibits: Mapping[str, pd.DataFrame]

    @property
    def key_ratio(self) -> str:
        """The one that the tariff prices."""
        return priced_of(self.spec)

    @property
    def interval(self) -> float:
        return self.spec.sampling.interval

    @property
    def passed(self) -> bool:
        checks = (*self.checks.values(), *self.other_checks.values())
        return all(check.map_passed and check.diagnostics_passed for check in checks)

    @property
    def other_checks(self) -> dict[str, Checks]:
        """Those of any tail and any pattern of development."""
        checks = {LARGE_LOSSES: self.tail_checks, Kind.DEVELOPMENT.value: self.development_checks}
        return {name: x for name, x in checks.items() if x}

    @property
    def loading(self) -> Array:
        """For large losses: the tail's draws, or else the one that was observed."""
        return self.tail.get(LOADING, np.array([self.large_loss_loading]))

    @property
    def net_loading(self) -> Array:
        """From what the models expect to the expected cost: large losses, less recoveries.

        A loading that follows the limit has its draws among those of the tariff.
        """
        loading = self.loading if self.by_limit is None else self.loading.mean(keepdims=True)
        return loading * self.recovery_loading

    @cached_property
    def priced(self) -> Draws:
        return product(list(self.draws.values()))

    @cached_property
    def rated(self) -> Draws:
        """Those of the tariff, which has no controls."""
        rated = controls.rated(self.priced, self.control_shifts)
        if self.by_limit is None:
            return rated
        return with_limit_loadings(rated, self.variables[LIMIT_LOADING], self.by_limit)


@dataclass(frozen=True)
class Indicated:
    spec: Spec
    perils: dict[str, IndicatedPeril]
    source: str  # the name of the portfolio
    rows_read: int
    file_facts: FileFacts
    totals: dict[str, float]
    fingerprint: str
    seed: int
    versions: dict[str, str | None]
    notes: tuple[Note, ...]  # with those of every peril
    exhibits: Mapping[str, pd.DataFrame]  # of the perils' sum

    @property
    def key_ratio(self) -> str:
        return priced_of(self.spec)

    @property
    def interval(self) -> float:
        return self.spec.sampling.interval

    @property
    def passed(self) -> bool:
        return all(peril.passed for peril in self.perils.values())
