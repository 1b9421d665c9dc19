"""One file for each kind of term."""

from bayes_tariff.effects import (
    anchored,
    fixed,
    monotone,
    random_gamma,
    random_normal,
    smooth,
    spatial,
)
from bayes_tariff.effects.base import Effect

EFFECTS: dict[str, Effect] = {
    effect.name: effect
    for effect in (
        fixed.Fixed(),
        anchored.Anchored(),
        random_normal.RandomNormal(),
        random_gamma.RandomGamma(),
        smooth.Smooth(),
        monotone.Monotone("increasing", 1),
        monotone.Monotone("decreasing", -1),
        spatial.Spatial(),
    )
}
