"""increasing(x) and decreasing(x): sums of positive steps, so monotone in every draw.

With the gap from each position to the next as a share of the whole range,

    value_k = ± Σ_{j<k} gap_j × step_j,   less its mean,      step_j ~ Exponential(mean = rise).
"""

import numpy as np

from bayes_tariff.effects.base import Block, Declared, Levels, Priors
from bayes_tariff.effects.ordered import Ordered


class Increasing(Ordered):
    name = "increasing"
    sign = 1
    description = (
        "exponential steps in proportion to the spacing; their expected total is half-normal "
        "with scale {effect_sd:g}"
    )

    def curve_blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        assert levels.positions is not None
        if levels.size < 2:
            return []
        spacing = np.diff(levels.positions) / np.ptp(levels.positions)
        basis = self.sign * np.tri(levels.size, levels.size - 1, -1) * spacing
        basis -= basis.mean(axis=0)
        name = f"steps({levels.name})"
        return [Block(name, levels.size - 1, basis, free=levels.contrasts(), positive=True)]

    def declare_curve(self, levels: Levels, blocks: list[Block], priors: Priors) -> Declared:
        import pymc as pm

        rise = pm.HalfNormal(f"rise({levels.name})", priors.effect_sd)
        steps = pm.Exponential(blocks[0].name, scale=rise, shape=blocks[0].size)
        return Declared(blocks[0].values(steps), [rise])

    def hyperparameters(self, levels: Levels, variances: list[float]) -> dict[str, float]:
        # An exponential step has a mean square of twice its squared mean.
        return {f"rise({levels.name})": float(np.sqrt(variances[0] / 2))}


class Decreasing(Increasing):
    name = "decreasing"
    sign = -1
