"""One file for each distribution. The first that serves a key ratio is its default."""

from pkgutil import resolve_name

from bayes_tariff.families.base import Family

_CLASSES = [
    "poisson:Poisson",
    "gamma:Gamma",
    "tweedie:Tweedie",
    "binomial:Binomial",
    "negative_binomial:NegativeBinomial",
    "quasi_poisson:QuasiPoisson",
    "inverse_gaussian:InverseGaussian",
    "normal:Normal",
]
FAMILIES: dict[str, Family] = {
    family.name: family for family in (resolve_name(f"{__name__}.{path}")() for path in _CLASSES)
}
