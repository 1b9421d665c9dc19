"""One file for each distribution. The first that serves a key ratio is its default."""

from bayes_tariff.families import (
    binomial,
    gamma,
    inverse_gaussian,
    negative_binomial,
    normal,
    poisson,
    quasi_poisson,
    tweedie,
)
from bayes_tariff.families.base import Family

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        poisson.Poisson(),
        gamma.Gamma(),
        tweedie.Tweedie(),
        binomial.Binomial(),
        negative_binomial.NegativeBinomial(),
        quasi_poisson.QuasiPoisson(),
        inverse_gaussian.InverseGaussian(),
        normal.Normal(),
    )
}
