"""The plan by which a portfolio is read. A fit keeps its plan, so that new data are read alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec.spec import Spec

Fitted = Mapping[str, Mapping[str, Variable]]  # by peril: a fit's variables, to read against
Filters = dict[str, tuple[str, ...]]  # the values that each column may have


@dataclass(frozen=True)
class FileFacts:
    """What reading the fitted file has shown of its columns, by their names in the spec."""

    names: dict[str, str] = field(default_factory=dict)  # in the file, where they differ
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)  # of those with numbers


class TodaysFactors(Protocol):
    """Factors of the tariff in force that the spec lacks, or bands otherwise."""

    @property
    def columns(self) -> list[str]: ...

    def logs(self, rows: Inspection) -> Array:
        """Each row's log relativity by them all. It is infinite where that is not known."""


@dataclass(frozen=True)
class ReadingPlan:
    spec: Spec
    sample: int | None = None  # how many claim-free policies to keep apart; None is all
    extras: tuple[str, ...] = ()  # more columns to keep
    spare: Sequence[Variable] = ()  # for formulas still to come; they are read, and not coded
    today: Mapping[str, TodaysFactors] = field(default_factory=dict)  # by peril

    # After a fit. The levels are then the fit's, a new one is -1, and there need be no claim.
    fitted: Fitted = field(default_factory=dict)
    caps: Mapping[str, float | None] = field(default_factory=dict)  # by peril
    bases: Mapping[str, CostBasis] = field(default_factory=dict)  # by peril
    priced_only: Filters = field(default_factory=dict)  # the filters that the tariff keeps
    most_exposure: float | None = None  # of a row that the tariff prices, in years
    file_facts: FileFacts = field(default_factory=FileFacts)
    accepted: frozenset[tuple[str, str]] = frozenset()  # each kind of doubt, with its column
