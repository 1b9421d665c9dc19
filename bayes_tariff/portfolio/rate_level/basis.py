"""How one peril's costs are brought to ultimate, and to one price level."""

import datetime
from dataclasses import dataclass, field

from bayes_tariff.portfolio.rate_level.development import Pattern, Triangle
from bayes_tariff.portfolio.rate_level.inflation import PriceIndex


@dataclass(frozen=True)
class CostBasis:
    """A fit keeps its pattern and its index, so that new experience is put on the same level."""

    pattern: Pattern | None = None
    index: PriceIndex | None = None
    as_of: datetime.date | None = None
    peril: str = ""
    triangles: dict[str, Triangle] = field(default_factory=dict)  # if the ledger gave the pattern

    @property
    def changes_cost(self) -> bool:
        return bool(self.pattern or self.index)

    @property
    def fitted_triangles(self) -> dict[str, Triangle]:
        """Those that show some link, and so have a model."""
        return {measure: x for measure, x in self.triangles.items() if x.is_seen.any()}
