"""Evaluating a log-density: by the tape if that agrees with PyTensor, and otherwise by PyTensor."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_pymc

from bayes_tariff.bayes import nuts
from bayes_tariff.bayes.graphs import building, interpreted
from bayes_tariff.bayes.tape import machine, translate
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.numerics.jit import compiled

_CHECKED_AT = (1.0, 0.3)  # standard deviations of the random points
_TOLERANCE = 1e-7  # of an array's largest entry, or of 1; rounding stays far below this

_compiled_transitions = compiled(
    f"void(FunctionType({machine.FORWARD}), FunctionType({machine.BACKWARD}), {machine.MEMORY}, "
    f"{nuts.OTHER_ARGUMENTS})"
)(nuts.transitions)


class Evaluator(Protocol):
    """Of a log-density, and of other outputs, as functions of one vector."""

    name: str
    threads: int | None  # that may use it at once; None for any number

    def transitions(self) -> Callable[..., None]:
        """`nuts.transitions` on the log-density, with its first three arguments given."""

    def outputs(self, points: Array) -> list[Array]:
        """With the points down the first axis."""


class TapeIsWrong(Exception):
    """It does not know an operation, or it disagrees with PyTensor."""


def _agree(by_tape: list[Any], expected: list[Array] | None) -> bool:
    if expected is None or not np.isfinite(expected[0]):  # outside the support
        return not np.isfinite(by_tape[0])
    return all(
        np.shape(ours) == np.shape(theirs)
        and np.abs(ours - theirs).max(initial=0) <= _TOLERANCE * np.abs(theirs).max(initial=1)
        for ours, theirs in zip(by_tape, expected, strict=True)
    )


class ByTape:
    name = "tape"
    threads: int | None = None

    def __init__(self, point: Tensor, density: Tensor, outputs: Sequence[Tensor]) -> None:
        self._graph = point, density, outputs
        try:
            with building():
                self._density, self._outputs = translate(point, [density], outputs)
        except NotImplementedError as error:
            raise TapeIsWrong from error

    def check(self) -> None:
        """Against PyTensor's own value, gradient and outputs."""
        (point, density, outputs), rng = self._graph, np.random.default_rng(0)
        with building():
            by_pytensor = interpreted(point, [density, pt.grad(density, point), *outputs])
        for sd in _CHECKED_AT:
            z = rng.normal(0, sd, point.type.shape)
            # Outside the support only the verdicts can be compared, so go on until inside it.
            for _ in range(30):
                value, slope = self._density.with_gradient(z)
                if not _agree(
                    [value, slope, *(x[0] for x in self.outputs(z[None]))], by_pytensor(z)
                ):
                    raise TapeIsWrong
                if np.isfinite(value):
                    break
                z = z / 2

    def transitions(self) -> Callable[..., None]:
        memory = self._density.memory()
        return lambda *rest: _compiled_transitions(machine.forward, machine.backward, memory, *rest)

    def outputs(self, points: Array) -> list[Array]:
        return self._outputs.evaluate(points)


class ByPyTensor:
    name = "pytensor"
    threads: int | None = 1

    def __init__(self, point: Tensor, density: Tensor, outputs: Sequence[Tensor]) -> None:
        with building():
            self._density, self._outputs = (
                compile_pymc([point], graph, on_unused_input="ignore")
                for graph in ([density, pt.grad(density, point)], list(outputs))
            )

    def transitions(self) -> Callable[..., None]:
        def forward(memory: list[Array], point: Array) -> None:
            memory[:] = self._density(point)

        def backward(memory: list[Array], slope: Array) -> float:
            slope[:] = memory[1]
            return float(memory[0])

        return lambda *rest: nuts.transitions(forward, backward, [], *rest)

    def outputs(self, points: Array) -> list[Array]:
        return [np.array(x) for x in zip(*map(self._outputs, points), strict=True)]


def checked(point: Tensor, density: Tensor, outputs: Sequence[Tensor]) -> Evaluator:
    """For a graph so small that the chains may as well wait for the check."""
    try:
        tape = ByTape(point, density, outputs)
        tape.check()
    except TapeIsWrong:
        return ByPyTensor(point, density, outputs)
    return tape
