"""The tail in PyMC: its model, its mode and its draws. `design.tail` has the loading's formula."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayes_tariff.bayes.chains import TARGETS, Plan, run_chains
from bayes_tariff.bayes.diagnostics import Diagnostics, diagnose
from bayes_tariff.bayes.evaluator import checked
from bayes_tariff.bayes.graphs import building, interpreted, substituted
from bayes_tariff.bayes.mode import highest
from bayes_tariff.bayes.ops import PYTENSOR
from bayes_tariff.classical.tail import ClassicalTail, best_scale
from bayes_tariff.families import pareto
from bayes_tariff.model import tail as design
from bayes_tariff.model.tail import LIGHTEST, LOADING, SCALE, SHAPE, SHARE, Tail
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.spec.tables import Sampling

_FREE = (SHAPE, SCALE, SHARE)
_INSIDE = 0.01  # the coordinates are centred at least this far inside the shape's bounds


def build_tail(tail: Tail) -> pm.Model:
    excesses = tail.excesses
    with building(), pm.Model(model=None) as model:
        shape = pm.TruncatedNormal(
            SHAPE, design.SHAPE_CENTRE, design.SHAPE_SD, lower=LIGHTEST, upper=tail.heaviest
        )
        scale = pm.LogNormal(SCALE, np.log(tail.cap), design.LOG_SCALE_SD)
        share = pm.Beta(SHARE, design.SHARE_PRIOR, design.SHARE_PRIOR)
        pm.Binomial("claims_above_cap", tail.claims, share, observed=len(excesses))
        pm.CustomDist(
            "excess",
            *(shape, scale, excesses.room),
            logp=_log_density,
            random=_draw,
            class_name="CensoredPareto",
            observed=excesses.y,
        )
        pm.Deterministic(LOADING, tail.loading(PYTENSOR, shape, scale, share))
    return model


def _log_density(y: Tensor, shape: Tensor, scale: Tensor, room: Tensor) -> Tensor:
    density = pareto.log_likelihood(PYTENSOR, y, pt.cast(y < room, "float64"), shape, scale)
    return pt.switch(scale + shape * y > 0, density, -np.inf)


def _draw(shape: Array, scale: Array, room: Array, *, rng: np.random.Generator, size: Any) -> Array:
    return np.minimum(
        pareto.inverse_survival(1 - rng.random(size or room.shape), shape, scale), room
    )


@dataclass(frozen=True)
class TailSample:
    parameters: dict[str, Array]  # chain after chain
    statistics: dict[str, Array]
    diagnostics: Diagnostics


class TailDensity:
    """The model's density in coordinates z, which are about 0 ± 1 and have no edge.

    A shape ξ < 0 ends the law at −σ/ξ, which must lie beyond the largest excess Y. So σ must be
    above a = max(−ξY, 0), and NUTS would diverge at that edge. In place of σ it moves s > 0, where

        exp(σ/b) = exp(s/b) + exp(a/b) − 1,      so      dσ/ds = exp((s − σ)/b).

    With b about one standard error, σ is s itself except near the edge. The coordinate is
    log(s (1 + ξ)), since the estimates of σ (1 + ξ) and of ξ are uncorrelated.
    """

    def __init__(self, classical: ClassicalTail) -> None:
        self.tail = tail = classical.tail
        self.model = model = build_tail(tail)
        largest, (location, sd, b) = tail.excesses.y.max(), _frame(classical)
        with building():
            self.point = pt.vector("z", shape=(3,))
            shape_logit, t, share_logit = (location[k] + sd[k] * self.point[k] for k in range(3))
            shape = LIGHTEST + (tail.heaviest - LIGHTEST) * pt.sigmoid(shape_logit)
            s, a = pt.exp(t) / (1 + shape), (abs(shape) - shape) * (largest / 2)
            gap = pt.log1p(pt.exp((a - s) / b) - pt.exp(-s / b))  # (σ − s) / b
            scale = s + b * gap
            self.log_jacobian = pt.log(s / scale) - gap  # of log σ in t
            self.free = [shape, scale, pt.sigmoid(share_logit)]
            unbounded = shape_logit, pt.log(scale), share_logit
            givens = {
                model.rvs_to_values[model[x]]: v for x, v in zip(_FREE, unbounded, strict=True)
            }
            terms = model.logp(model.free_RVs + model.observed_RVs, sum=False)
            terms = substituted([term.sum() for term in terms], givens)
            self.prior, self.likelihood = sum(terms[:3]), sum(terms[3:])

    def mode(self) -> dict[str, float]:
        """With flat priors, by PyTensor's own values and gradients."""
        with building():
            density = interpreted(
                self.point, [self.likelihood, pt.grad(self.likelihood, self.point)]
            )
            values = interpreted(self.point, self.free)
        return dict(zip(_FREE, map(float, values(highest(density, 3)) or ()), strict=True))

    def sample(self, settings: Sampling, seed: np.random.SeedSequence) -> TailSample:
        with building():
            total = self.prior + self.log_jacobian + self.likelihood
        evaluator, rng = checked(self.point, total, self.free), np.random.default_rng(seed)
        # A draw costs little here, so it may as well take the short steps that avoid a rerun.
        targets = (settings.target_accept,) if settings.target_accept else TARGETS[1:]
        for target in targets:
            plan = Plan(settings, target, np.inf, int(rng.integers(2**63)), target != targets[-1])
            if run := run_chains(evaluator, 3, plan, "sampling"):
                break
        assert run
        free = evaluator.outputs(run.points.reshape(-1, 3))
        parameters = dict(zip(_FREE, free, strict=True)) | {LOADING: self.tail.loadings(*free)}
        chains = {name: x.reshape(settings.chains, -1) for name, x in parameters.items()}
        return TailSample(parameters, run.statistics, diagnose(chains, run.statistics["diverging"]))


def _frame(classical: ClassicalTail) -> tuple[Array, Array, float]:
    """Rough locations and sds of the shape's logit, of t and of the share's logit; and b."""
    tail, excesses = classical.tail, classical.tail.excesses
    shape = float(np.clip(classical.fit.shape, LIGHTEST + _INSIDE, tail.heaviest - _INSIDE))
    scale, span = best_scale(excesses, shape), tail.heaviest - LIGHTEST
    place, count = (shape - LIGHTEST) / span, len(excesses)
    share = (count + 0.5) / (tail.claims + 1)
    a, b = max(-shape * excesses.y.max(), 0), scale / np.sqrt(count)
    s = scale + b * np.log1p(np.exp(-scale / b) - np.exp((a - scale) / b))
    # With k claims, ξ has the standard error (1 + ξ) / √k.
    sd = np.array([(1 + shape) / (span * place * (1 - place)), 1, (1 - share) ** -0.5])
    location = np.array([special.logit(place), np.log(s * (1 + shape)), special.logit(share)])
    return location, np.minimum(sd / np.sqrt(count), 1), b
