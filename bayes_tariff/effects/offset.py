"""offset(x): a known part of η, as in R. It is a slope that is 1, and is not estimated."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_tariff.effects.base import Block, Effect, Levels, Priors
from bayes_tariff.numerics.arrays import Array


class Offset(Effect):
    name = "offset"
    description = "none: an offset is known"
    function = ""
    is_offset = True

    def spelled(self, variables: Sequence[str]) -> str:
        return variables[0]  # a derived variable, whose name is offset(x) already

    def blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        return []

    def credibility(
        self,
        information: Array,
        values: Array,
        parameters: Mapping[str, Array],
        levels: Levels,
        priors: Priors,
    ) -> Array:
        return np.full(1, np.nan)
