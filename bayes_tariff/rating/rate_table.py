"""The rate table: all that it takes to price a policy, and to know which policies it can price.

    premium = weight × (max(Σ rates of the perils covered, minimum) + fee),
    a peril's rate = its base rate × Π rate of the policy's level ^ (product of the term's numbers).

`score`, `monitor` and every export take their rates and their limits from here.
"""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.tables import Tariff


@dataclass(frozen=True)
class Charges:
    """They are the policy's, whatever its perils, and are for one unit of weight."""

    min_premium: float = 0.0
    fee: float = 0.0

    @classmethod
    def of(cls, settings: Tariff) -> "Charges":
        return cls(settings.min_premium or 0.0, settings.fee or 0.0)

    def on(self, rates: Array) -> Array:
        """The premium for one unit, from what the tables give. A policy with no cover pays 0."""
        return np.where(rates > 0, np.maximum(rates, self.min_premium) + self.fee, rates)


@dataclass(frozen=True)
class PerilTable:
    name: str
    terms: list[Term]
    rates: Rates  # with all the loadings
    variables: dict[str, Variable]  # of the terms, each with the range that is priced
    cover: str | None  # the column that says which policies have it


@dataclass(frozen=True)
class RateTable:
    source: str  # the portfolio that was fitted
    key_ratio: str
    link: str  # under "logit", a peril's product is the odds
    perils: list[PerilTable]
    charges: Charges
    reading: ReadingPlan  # with the filters, and the scale of exposure

    @property
    def weight(self) -> str:
        """The measure that multiplies the rate: "exposure", "premium" or "claims"."""
        return KEY_RATIOS[self.key_ratio].weight

    def column(self, name: str) -> str:
        """As the fitted file spelled it."""
        return self.reading.file_facts.names.get(name, name)
