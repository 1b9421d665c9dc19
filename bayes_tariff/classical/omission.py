"""What the other terms would have been, had some been left out."""

from collections.abc import Collection
from dataclasses import replace

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.irls import irls, neutral_start
from bayes_tariff.classical.system import System
from bayes_tariff.design.predictor import Values

_TOLERANCE = 1e-5


def values_without(fit: Estimate, terms: Collection[str]) -> Values:
    """Of a reference fit, in tariff form. φ, the shape and the variances stay as they are."""
    mean, cells = fit.problem.mean, fit.problem.cells
    mean = replace(mean, offsets={x: own for x, own in mean.offsets.items() if x not in terms})
    system = System(mean, [x for x in fit.system.parts if x.term not in terms], fit.problem.design)
    response = replace(fit.response(), offset=mean.offset(cells.columns, len(cells)))
    start = neutral_start(system, fit.problem.intercept_centre)
    return mean.with_offsets(
        system.values(irls(system, response, fit.variances, start, _TOLERANCE).beta)
    )
