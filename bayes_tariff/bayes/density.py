"""What the chains run on: the model's priors, with its likelihood or with a surrogate for that."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from bayes_tariff.bayes.coordinates import Coordinates
from bayes_tariff.bayes.evaluator import ByPyTensor, ByTape, Evaluator, TapeIsWrong
from bayes_tariff.bayes.exact import Kernel
from bayes_tariff.bayes.graphs import building, interpreted, substituted
from bayes_tariff.bayes.model import Built
from bayes_tariff.bayes.reported import Outputs, reported_outputs, tariff_draws
from bayes_tariff.bayes.surrogate import Surrogate
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import each, together
from bayes_tariff.numerics.rate_totals import DRAWS_AT_A_TIME

Result = TypeVar("Result")

_TOLERANCE = 1e-4  # in a difference of log-likelihoods, besides rounding


class Density:
    def __init__(
        self,
        built: Built,
        reference: Estimate,
        coordinates: Coordinates,
        surrogate: Surrogate | None,
    ) -> None:
        self.built, self.reference, self.surrogate = built, reference, surrogate
        self.size = coordinates.point.type.shape[0]
        with building():
            priors = dict(built.log_densities)
            log_likelihood = priors.pop(built.problem.name)
            reported = reported_outputs(built)
            prior, likelihood, *outputs = substituted(
                [sum(priors.values()), log_likelihood, *reported.values()], coordinates.givens
            )
            named = dict(zip(reported, outputs, strict=True))
            if surrogate:
                self._by_pymc = interpreted(coordinates.point, [likelihood])
                likelihood = surrogate.log_likelihood(
                    coordinates.coefficients, coordinates.ancillary
                )
                named["likelihood", "surrogate"] = likelihood
                named["surrogate arguments", "beta"] = coordinates.coefficients
                named["surrogate arguments", "x"] = coordinates.ancillary
            else:
                del named["likelihood", "normaliser"]
            total = prior + coordinates.log_jacobian + likelihood
        self._keys, self._graph = list(named), (coordinates.point, total, list(named.values()))
        self._checked: Evaluator | None = None

    @property
    def evaluator(self) -> Evaluator:
        assert self._checked, "`run` comes first"
        return self._checked

    def run(self, chains: Callable[[Evaluator], Result]) -> Result:
        """The first run takes the tape while another thread checks it; a failure redoes it."""
        if self._checked is None:
            try:
                tape = ByTape(*self._graph)
                _, result = together(tape.check, lambda: chains(tape))
                self._checked = tape
                return result
            except TapeIsWrong:
                self._checked = ByPyTensor(*self._graph)
        return chains(self._checked)

    def outputs(self, points: Array) -> Outputs:
        """With a surrogate, they include the exact log-likelihood."""
        points = points.reshape(-1, self.size)
        kernel = self._kernel if self.surrogate else None

        def of_block(start: int) -> Outputs:
            with np.errstate(all="ignore"):
                arrays = self.evaluator.outputs(points[start : start + DRAWS_AT_A_TIME])
                outputs = Outputs(dict(zip(self._keys, arrays, strict=True)))
                if kernel:
                    draws = tariff_draws(self.built, self.reference, outputs, 1)
                    exact = kernel(draws) + outputs.of("likelihood")["normaliser"]
                    outputs.arrays["likelihood", "exact"] = np.where(
                        np.isnan(exact), -np.inf, exact
                    )
            return outputs

        stage = "the exact likelihood of each draw" if kernel else None
        starts = range(0, len(points), DRAWS_AT_A_TIME)
        return Outputs.joined(each(of_block, starts, stage, self.evaluator.threads))

    def is_the_models(self, points: Array, exact: Array) -> bool:
        """Whether `outputs` gave the PyMC model's own log-likelihood, at its highest and lowest."""
        points, allowed = points.reshape(-1, self.size), np.flatnonzero(np.isfinite(exact))
        checked = allowed[[exact[allowed].argmin(), exact[allowed].argmax()]]
        by_pymc = [x[0] if (x := self._by_pymc(points[draw])) else np.nan for draw in checked]
        return np.allclose(np.array(by_pymc), exact[checked], rtol=1e-10, atol=_TOLERANCE)

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self.reference)
