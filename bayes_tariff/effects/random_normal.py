"""Random effects that are normal on the link scale."""

from collections.abc import Mapping, Sequence

from bayes_tariff.effects.base import Block, Effect, Levels, Priors, buhlmann
from bayes_tariff.numerics.arrays import Array


class RandomNormal(Effect):
    name = "normal"
    pooled = True
    function = ""
    is_random_intercept = True
    may_be_searched = True
    description = "normal about 0; its sd is half-normal with scale {group_sd:g}"

    def spelled(self, variables: Sequence[str]) -> str:
        return f"(1 | {':'.join(variables)})"

    def blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        return [Block(f"effect({levels.name})", levels.size)]

    def credibility(
        self,
        information: Array,
        values: Array,
        parameters: Mapping[str, Array],
        levels: Levels,
        priors: Priors,
    ) -> Array:
        return buhlmann(information, parameters[levels.sd_name] * levels.typical_size)
