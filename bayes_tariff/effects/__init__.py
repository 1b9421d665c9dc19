"""One file for each kind of term."""

from pkgutil import resolve_name

from bayes_tariff.effects.base import Effect

_CLASSES = [
    "fixed:Fixed",
    "fixed:Anchored",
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

# To make terms with: those that a formula's own signs stand for, and those that a search proposes.
# To tell one kind of term from another, read the attributes of `Effect`.
FIXED, OFFSET, SLOPE = EFFECTS["fixed"], EFFECTS["offset"], EFFECTS["slope"]
SMOOTH, CURVES, SURFACE = EFFECTS["smooth"], EFFECTS["curves"], EFFECTS["surface"]
