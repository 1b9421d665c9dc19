"""The pattern of development in PyMC: its model, its mode and its draws.

For each measure, the losses that have passed the age j had the amounts C(i, j) then, and
C(i, j + 1) a step later. With f(j) the link ratio,

    log f(j) ~ Normal(0, 3),      log Σᵢ C(i, j + 1) ~ Normal(log Σᵢ f(j) C(i, j), Σ).

That is Mack's model for the mean, whose estimate is the chain ladder. The covariance Σ between the
ages comes from the single claims. With L its Cholesky factor, `Triangle.covariance_root`, the model
observes L⁻¹ times the logs, whose errors are independent.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_tariff.bayes.chains import HALF_TURN, TARGETS, Plan, run_chains
from bayes_tariff.bayes.diagnostics import Diagnostics, diagnose
from bayes_tariff.bayes.evaluator import checked
from bayes_tariff.bayes.graphs import building, interpreted, substituted
from bayes_tariff.bayes.mode import highest
from bayes_tariff.numerics.arrays import Array, spans_of
from bayes_tariff.portfolio.rate_level.development import Triangle
from bayes_tariff.spec.tables import Sampling

LOG_LINK_SD = 3.0


def build_development(triangles: dict[str, Triangle]) -> pm.Model:
    """`triangles` are by measure, and each shows some link."""
    with building(), pm.Model(model=None) as model:
        for measure, triangle in triangles.items():
            ages = np.flatnonzero(triangle.is_seen)
            model.add_coord(dims := f"{measure}_months", triangle.step * (1 + ages))
            before, after = (
                np.array([triangle.cells[age + 1 :, age + later].sum() for age in ages])
                for later in (0, 1)
            )
            whiten = np.linalg.inv(triangle.covariance_root)
            log_link = pm.Normal(f"log_link_{measure}", 0, LOG_LINK_SD, dims=dims)
            expected = pt.dot(whiten, log_link + np.log(before))
            pm.Normal(measure, expected, 1, observed=whiten @ np.log(after), dims=dims)
    return model


@dataclass(frozen=True)
class DevelopmentSample:
    log_factors: dict[str, Array]  # to the oldest age, as ages by draws
    statistics: dict[str, Array]
    diagnostics: Diagnostics


class DevelopmentDensity:
    """The model's density in coordinates z, which are standard errors from the chain ladder."""

    def __init__(self, triangles: dict[str, Triangle]) -> None:
        self.triangles, model = triangles, build_development(triangles)
        spans = spans_of({x: int(triangle.is_seen.sum()) for x, triangle in triangles.items()})
        self.size = max(span.stop for span in spans.values())
        with building():
            self.point = pt.vector("z", shape=(self.size,))
            self.log_links = [
                np.log(x.links[x.is_seen]) + pt.dot(x.covariance_root, self.point[spans[measure]])
                for measure, x in triangles.items()
            ]
            values = (model.rvs_to_values[x] for x in model.free_RVs)
            givens = dict(zip(values, self.log_links, strict=True))
            terms = model.logp(model.free_RVs + model.observed_RVs, sum=False)
            terms = substituted([term.sum() for term in terms], givens)
            self.prior, self.likelihood = sum(terms[: len(spans)]), sum(terms[len(spans) :])

    def mode(self) -> dict[str, Array]:
        """Of the log factors, with flat priors, by PyTensor's own values and gradients."""
        with building():
            slope = pt.grad(self.likelihood, self.point)
            density = interpreted(self.point, [self.likelihood, slope])
            values = interpreted(self.point, self.log_links)
        return self._log_factors(values(highest(density, self.size)) or [])

    def sample(self, settings: Sampling, seed: np.random.SeedSequence) -> DevelopmentSample:
        with building():
            total = self.prior + self.likelihood
        evaluator = checked(self.point, total, self.log_links)
        target, rng = settings.target_accept or TARGETS[0], np.random.default_rng(seed)
        plan = Plan(settings, target, HALF_TURN, int(rng.integers(2**63)), give_up=False)
        run = run_chains(evaluator, self.size, plan, "sampling")
        assert run
        logs = self._log_factors(
            [x.T for x in evaluator.outputs(run.points.reshape(-1, self.size))]
        )
        chains = {
            f"{measure} at {x.step * (age + 1)} months": logs[measure][age].reshape(
                settings.chains, -1
            )
            for measure, x in self.triangles.items()
            for age in np.flatnonzero(x.is_seen)
        }
        return DevelopmentSample(
            logs, run.statistics, diagnose(chains, run.statistics["diverging"])
        )

    def _log_factors(self, log_links: list[Array]) -> dict[str, Array]:
        """A link that is not seen adds nothing."""
        logs = {}
        for (measure, triangle), seen in zip(self.triangles.items(), log_links, strict=True):
            links = np.zeros((triangle.size, *seen.shape[1:]))
            links[np.flatnonzero(triangle.is_seen)] = seen
            logs[measure] = links[::-1].cumsum(axis=0)[::-1]
        return logs
