"""From a PyTensor graph to a tape. An unknown operation is an error, never a guess."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from scipy import sparse

from bayes_tariff.bayes.tape import machine
from bayes_tariff.bayes.tape.program import Form, Program
from bayes_tariff.numerics.arrays import Array, Tensor, indicator

_FUNCTIONS = {
    "Exp": machine.EXP,
    "Log": machine.LOG,
    "Sqrt": machine.SQRT,
    "Reciprocal": machine.RECIPROCAL,
    "Softplus": machine.SOFTPLUS,
    "Sigmoid": machine.SIGMOID,
    "GammaLn": machine.GAMMALN,
}
# These only move entries about, so running them on positions shows where each entry goes.
_MOVES = {"DimShuffle", "Reshape", "Alloc", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_JOINS = {"Join", "MakeVector"}
_CHECKS = {"CheckParameterValue", "CheckAndRaise", "Assert", "SpecifyShape", "ViewOp"}
_SAME = {"TensorFromScalar", "ScalarFromTensor", "Cast", "Identity"}


@dataclass(frozen=True)
class Tape:
    program: tuple[Array, ...]
    slots: int
    inputs: int
    shapes: list[tuple[int, ...]]

    def with_gradient(self) -> Callable[[Array], tuple[float, Array]]:
        """The one scalar output and its gradient. Each thread needs its own."""
        slots, adjoints, run, program = (
            np.ones(self.slots),
            np.zeros(self.slots),
            machine.gradient,
            self.program,
        )

        def function(point: Array) -> tuple[float, Array]:
            slope = np.empty(self.inputs)
            return run(*program, slots, adjoints, point, slope), slope

        return function

    def evaluate(self, points: Array) -> list[Array]:
        """Each output at each point."""
        _, first, size = self.program[0][-1, :3]
        results = np.empty((len(points), size))
        machine.evaluate(
            *self.program, np.ones(self.slots), np.array(points, order="C"), first, results
        )
        parts = np.split(
            results, np.cumsum([int(np.prod(shape)) for shape in self.shapes])[:-1], axis=1
        )
        return [
            part.reshape(len(points), *shape)
            for part, shape in zip(parts, self.shapes, strict=True)
        ]


def translate(outputs: Sequence[Tensor], point: Tensor, givens: Mapping[Tensor, Tensor]) -> Tape:
    """A tape for `outputs` as functions of the vector `point`, with `givens` for other inputs."""
    size = point.type.shape[0]
    program = Program(size)
    translator = _Translator(program, givens)
    translator.known[point] = program.at(1 + np.arange(size), (size,))
    forms = [translator.form(translator.value(output)) for output in outputs]
    whole = program.joined(forms)
    program.store(Form(whole.matrix, (whole.size,)), afresh=True)
    return Tape(program.arrays(), program.slots, size, [form.shape for form in forms])


class _Translator:
    """Each variable becomes a `Form`, or its plain value if it does not depend on the point."""

    def __init__(self, program: Program, givens: Mapping[Tensor, Tensor]) -> None:
        self.program, self.givens = program, givens
        self.known: dict[Tensor, Any] = {}

    def value(self, variable: Tensor) -> Any:
        if variable not in self.known:
            if variable in self.givens:
                self.known[variable] = self.value(self.givens[variable])
            elif isinstance(variable, Constant):
                self.known[variable] = variable.data
            elif hasattr(variable, "get_value"):  # the length of a named dimension
                self.known[variable] = variable.get_value()
            elif variable.owner is None:
                raise NotImplementedError(f"The tape has no value for {variable}.")
            else:
                self.known[variable] = self._output(variable.owner, variable.index)
        return self.known[variable]

    def form(self, value: Any) -> Form:
        return value if isinstance(value, Form) else self.program.constant(np.asarray(value))

    def _output(self, node: Any, index: int) -> Any:
        op = getattr(node.op, "core_op", node.op)
        name = type(
            getattr(op, "scalar_op", None) if type(op).__name__ == "Elemwise" else op
        ).__name__
        if name in _CHECKS:
            return self.value(node.inputs[0])
        if name == "Switch" and (branch := _guarded(node)) is not None:
            return self.value(branch)
        if (
            name == "Switch"
            and not isinstance(test := self.value(node.inputs[0]), Form)
            and np.size(test) == 1
        ):
            return self.value(node.inputs[1 if np.all(test) else 2])
        inputs = [self.value(variable) for variable in node.inputs]
        if not any(isinstance(value, Form) for value in inputs):
            return _perform(node, inputs)[index]
        if name in _SAME:
            return inputs[0]
        if name in ("Shape", "Shape_i"):
            return _perform(node, [np.empty(inputs[0].shape)])[0]
        if name in _MOVES:
            return self.program.taken(inputs[0], _moved(node, [_positions(inputs[0]), *inputs[1:]]))
        if name in _JOINS:
            return self._join(node, inputs)
        if name in _FUNCTIONS:
            return self.program.apply(_FUNCTIONS[name], inputs[0])
        if index == 0 and (method := getattr(self, f"_on_{name}", None)):
            return method(op, *inputs)
        raise NotImplementedError(f"The tape does not know the operation {node.op}.")

    def _join(self, node: Any, inputs: list[Any]) -> Form:
        forms, start = [], 0
        for i, variable in enumerate(node.inputs):
            if variable.ndim or type(node.op).__name__ == "MakeVector":  # else it is the axis
                forms.append(self.form(inputs[i]))
                inputs[i], start = start + _positions(forms[-1]), start + forms[-1].size
        return self.program.taken(self.program.joined(forms), _moved(node, inputs))

    def _on_Add(self, op: Any, *terms: Any) -> Form:
        return reduce(self.program.added, map(self.form, terms))

    def _on_Neg(self, op: Any, x: Any) -> Any:
        return self._times(x, -1.0)

    def _on_Sub(self, op: Any, x: Any, y: Any) -> Form:
        return self._on_Add(op, x, self._times(y, -1.0))

    def _on_Mul(self, op: Any, *factors: Any) -> Any:
        return reduce(self._times, factors)

    def _on_TrueDiv(self, op: Any, x: Any, y: Any) -> Any:
        inverse = (
            self.program.apply(machine.RECIPROCAL, y)
            if isinstance(y, Form)
            else 1 / np.asarray(y, float)
        )
        return self._times(x, inverse)

    def _on_Sqr(self, op: Any, x: Form) -> Any:
        return self._times(x, x)

    def _on_Pow(self, op: Any, x: Any, power: Any) -> Any:
        if isinstance(power, Form) or not np.all(power == 2):
            raise NotImplementedError(
                "The tape knows squares only. Write other powers with exp and log."
            )
        return self._times(x, x)

    def _on_Log1p(self, op: Any, x: Form) -> Form:
        return self.program.apply(machine.LOG, self._on_Add(op, x, 1.0))

    def _on_Second(self, op: Any, like: Any, x: Any) -> Any:
        shape = np.broadcast_shapes(like.shape, x.shape)
        return self.program.spread(x, shape) if isinstance(x, Form) else np.broadcast_to(x, shape)

    def _on_LogWright(self, op: Any, log_z: Any, alpha: Any) -> Form:
        return self.program.apply(machine.WRIGHT, self.form(log_z), self.form(alpha))

    def _on_Sum(self, op: Any, x: Form) -> Form:
        axes = range(len(x.shape)) if op.axis is None else op.axis
        kept = [1 if axis in axes else n for axis, n in enumerate(x.shape)]
        target = np.broadcast_to(np.arange(np.prod(kept, dtype=int)).reshape(kept), x.shape)
        shape = tuple(n for axis, n in enumerate(x.shape) if axis not in axes)
        return self._scatter(x, target.ravel(), shape)

    def _on_AdvancedIncSubtensor(self, op: Any, start: Any, x: Form, index: Array) -> Form:
        if op.set_instead_of_inc or len(start.shape) != 1:
            raise NotImplementedError("The tape can only add to the entries of a vector.")
        return self._on_Add(
            op, start, self._scatter(self.program.spread(x, index.shape), index, start.shape)
        )

    _on_AdvancedIncSubtensor1 = _on_AdvancedIncSubtensor

    def _on_Dot(self, op: Any, x: Any, y: Any) -> Form:
        vector, matrix = (x, y.T) if isinstance(x, Form) and not isinstance(y, Form) else (y, x)
        if isinstance(matrix, Form) or vector.size != matrix.shape[-1]:
            raise NotImplementedError("The tape can only multiply a vector by a constant matrix.")
        product = self.program.product(matrix.reshape(-1, vector.size), vector)
        return Form(product.matrix, x.shape[:-1] + y.shape[-1:][: len(y.shape) - 1])

    def _times(self, x: Any, y: Any) -> Any:
        if isinstance(x, Form) and isinstance(y, Form):
            return self.program.apply(machine.MULTIPLY, x, y)
        form, scale = (x, y) if isinstance(x, Form) else (y, x)
        if not isinstance(form, Form):
            return np.asarray(x, float) * y
        return self.program.spread(
            form, np.broadcast_shapes(form.shape, np.shape(scale)), np.asarray(scale)
        )

    def _scatter(self, x: Form, target: Array, shape: tuple[int, ...]) -> Form:
        operator = sparse.csr_array(indicator(target, int(np.prod(shape))).T)
        return self.program.linear(operator, x, shape)


def _guarded(node: Any) -> Tensor | None:
    """Of a switch that gives −∞ outside a distribution's support: its other branch.

    Transforms keep every variable inside its support, so that branch is always taken.
    """
    _, first, second = node.inputs
    return second if _is_impossible(first) else first if _is_impossible(second) else None


def _is_impossible(variable: Tensor) -> bool:
    if isinstance(variable, Constant):
        return bool(np.all(variable.data == -np.inf))
    node = variable.owner
    if node is None:
        return False
    if type(getattr(node.op, "scalar_op", None)).__name__ == "Switch":
        constants = all(isinstance(_bare(x), Constant) for x in node.inputs[1:])
        return constants and _guarded(node) is not None
    return _bare(variable) is not variable and _is_impossible(_bare(variable))


def _bare(variable: Tensor) -> Tensor:
    moved = variable.owner is not None and type(variable.owner.op).__name__ == "DimShuffle"
    return _bare(variable.owner.inputs[0]) if moved else variable


def _positions(form: Form) -> Array:
    return np.arange(form.size, dtype=float).reshape(form.shape)


def _moved(node: Any, inputs: list[Any]) -> Array:
    return np.asarray(_perform(node, inputs)[0]).astype(np.int64)


def _perform(node: Any, inputs: list[Any]) -> list[Any]:
    """Run one operation in Python."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]
