"""A GLM term whose prior is centred on an earlier tariff, with a stated strength."""

from dataclasses import replace

from bayes_tariff.effects.base import Block, Levels, Scales
from bayes_tariff.effects.fixed import Fixed


class Anchored(Fixed):
    """The earlier relativities are the term's offset, and the effects are departures from it."""

    name = "anchored"
    description = "normal with sd {centre_sd:g} about the earlier tariff"

    def sd(self, priors: Scales) -> float:
        return priors.centre_sd

    def blocks(self, levels: Levels, priors: Scales) -> list[Block]:
        # This prior is meant to count, so the classical fit keeps it as a penalty.
        return [replace(block, free=None) for block in super().blocks(levels, priors)]
