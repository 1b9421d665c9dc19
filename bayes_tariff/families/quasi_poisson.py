"""The quasi-likelihood with variance φμ/w, whose equations are those of marginal totals."""

from bayes_tariff.families.base import Maths
from bayes_tariff.families.poisson import Poisson
from bayes_tariff.numerics.arrays import Tensor


class QuasiPoisson(Poisson):
    name = "quasi_poisson"
    key_ratios = ("frequency", "pure_premium", "loss_ratio")
    has_dispersion = True
    has_density = False
    discrete = False

    def normaliser(self, m: Maths, y: Tensor, w: Tensor, log_phi: Tensor, shape: Tensor) -> Tensor:
        return 0 * y
