"""One file for each kind of term."""

from pkgutil import resolve_name

from bayes_tariff.effects.base import Effect

_CLASSES = [
    "fixed:Fixed",
    "anchored:Anchored",
    "random_normal:RandomNormal",
    "random_gamma:RandomGamma",
    "smooth:Smooth",
    "monotone:Increasing",
    "monotone:Decreasing",
    "spatial:Spatial",
    "offset:Offset",
    "random_slope:RandomSlope",
    "curves:Curves",
    "curves:Surface",
]
EFFECTS: dict[str, Effect] = {
    effect.name: effect for effect in (resolve_name(f"{__name__}.{path}")() for path in _CLASSES)
}
