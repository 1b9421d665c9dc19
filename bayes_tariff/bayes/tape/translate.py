"""From a PyTensor graph to a tape. An unknown operation is an error, never a guess."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor import scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, elemwise, subtensor
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from scipy import sparse

from bayes_tariff.bayes.graphs import fixed_value, perform
from bayes_tariff.bayes.ops import LogWright
from bayes_tariff.bayes.tape import machine
from bayes_tariff.bayes.tape.program import Form, Program
from bayes_tariff.numerics.arrays import Array, Tensor, contiguous, indicator

# Operations that are one instruction.
INSTRUCTIONS = {
    ps.Exp: machine.EXP,
    ps.Log: machine.LOG,
    ps.Log1p: machine.LOG1P,
    ps.Sqrt: machine.SQRT,
    ps.Reciprocal: machine.RECIPROCAL,
    ps.Softplus: machine.SOFTPLUS,
    ps.Sigmoid: machine.SIGMOID,
    ps.GammaLn: machine.GAMMALN,
    ps.Abs: machine.ABS,
    ps.GT: machine.GREATER,
    ps.GE: machine.GREATER_OR_EQUAL,
    ps.EQ: machine.EQUAL,
}
_MIRRORED = {ps.LT: machine.GREATER, ps.LE: machine.GREATER_OR_EQUAL}
# These only move entries about, so running them on positions shows where each entry goes.
_REARRANGING = (
    *(elemwise.DimShuffle, Reshape, SpecifyShape, basic.Alloc),
    *(subtensor.Subtensor, subtensor.AdvancedSubtensor),
)
_UNCHANGED = (basic.TensorFromScalar, basic.ScalarFromTensor, ps.Identity, ViewOp)


@dataclass(frozen=True)
class Tape:
    program: tuple[Array, ...]
    slots: int
    shapes: list[tuple[int, ...]]

    def memory(self) -> tuple[Array, ...]:
        """For the machine. Each thread needs its own."""
        return *self.program, np.ones(self.slots), np.zeros(2 * self.slots)

    def with_gradient(self, point: Array) -> tuple[float, Array]:
        """Of a tape with one scalar output."""
        memory, slope = self.memory(), np.empty(len(point))
        machine.forward(memory, contiguous(point))
        return machine.backward(memory, slope), slope

    def evaluate(self, points: Array) -> list[Array]:
        """Each output at each point."""
        sizes = [math.prod(shape) for shape in self.shapes]
        results = np.empty((len(points), sum(sizes)))
        machine.at_each(machine.forward, self.memory(), contiguous(points), results)
        parts = np.split(results, np.cumsum(sizes)[:-1], axis=1)
        return [x.reshape(len(x), *shape) for x, shape in zip(parts, self.shapes, strict=True)]


def translate(point: Tensor, *lists: Sequence[Tensor]) -> list[Tape]:
    """A tape for each list of outputs, as functions of the vector `point`.

    Each tape begins with those before it, so what they share is translated once.
    """
    size = point.type.shape[0]
    program, tapes = Program(size), []
    translator = _Translator(program)
    translator.known[point] = program.at(1 + np.arange(size), (size,))
    for outputs in lists:
        for node in toposort(outputs, blockers=list(translator.known)):
            translator.known.update(zip(node.outputs, translator.results(node), strict=False))
        forms = [translator.form(translator.value(output)) for output in outputs]
        whole = program.joined(forms)
        program.store(Form(whole.matrix, (whole.size,)), afresh=True)
        tapes.append(Tape(program.arrays(), program.slots, [form.shape for form in forms]))
    return tapes


class _Translator:
    """Each variable becomes a `Form`, or its plain value if it does not depend on the point.

    A truth value is 1 or 0.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.known: dict[Tensor, Any] = {}
        self.methods: dict[type, Callable[..., Any]] = {
            ps.Add: self._add,
            ps.Neg: self._negative,
            ps.Sub: self._subtract,
            ps.Mul: self._multiply,
            ps.Sqr: partial(self._power, power=2),
            ps.Sign: self._sign,
            ps.TrueDiv: self._divide,
            ps.Pow: self._power,
            ps.Second: self._fill,
            ps.Switch: self._switch,
            Sum: self._sum,
            Dot: self._dot,
            subtensor.AdvancedIncSubtensor: self._add_at,
        }
        self.logic: dict[type, Callable[..., Any]] = {  # for truth values only
            ps.AND: lambda op, x, y: self._times(x, y),
            ps.OR: lambda op, x, y: self._not(self._times(self._not(x), self._not(y))),
            ps.Invert: lambda op, x: self._not(x),
            All: lambda op, x: self._apply(machine.EQUAL, self._sum(op, self._not(x)), 0.0),
        }

    def value(self, variable: Tensor) -> Any:
        if (fixed := fixed_value(variable)) is not None or isinstance(variable, Constant):
            return fixed
        if variable not in self.known:
            raise NotImplementedError(f"The tape has no value for {variable}.")
        return self.known[variable]

    def form(self, value: Any) -> Form:
        return value if isinstance(value, Form) else self.program.constant(np.asarray(value))

    def results(self, node: Any) -> list[Any]:
        inputs = [self.value(variable) for variable in node.inputs]
        if not any(isinstance(value, Form) for value in inputs):
            return perform(node, inputs)
        return [self._result(node, inputs)]

    def _result(self, node: Any, inputs: list[Any]) -> Any:
        op = getattr(node.op, "core_op", node.op)
        kind = type(op.scalar_op if isinstance(op, elemwise.Elemwise) else op)
        computes = kind in INSTRUCTIONS | self.methods and kind not in (ps.Switch, ps.Second)
        if computes and node.outputs[0].dtype in ("float16", "float32"):
            raise NotImplementedError(f"The tape cannot round {node.op} to single precision.")
        on_truths = all(variable.dtype == "bool" for variable in node.inputs if _is_array(variable))
        if kind in INSTRUCTIONS:
            return self._apply(INSTRUCTIONS[kind], *inputs)
        if kind in _MIRRORED:
            return self._apply(_MIRRORED[kind], *reversed(inputs))
        if kind is ps.IsNan:
            return self._not(self._apply(machine.EQUAL, inputs[0], inputs[0]))
        if kind is ps.IsInf:
            return self._apply(machine.EQUAL, self._apply(machine.ABS, inputs[0]), np.inf)
        if kind in self.logic and on_truths:
            return self.logic[kind](op, *inputs)
        if kind in self.methods and node.outputs[0].dtype != "bool":
            return self.methods[kind](op, *inputs)
        if kind is LogWright:
            return self._apply(machine.WRIGHT, *inputs)
        if kind in _UNCHANGED or (kind is ps.Cast and _loses_nothing(node)):
            return inputs[0]
        if kind in (Shape, Shape_i):
            return perform(node, [np.empty(inputs[0].shape)])[0]
        if kind in _REARRANGING and not any(isinstance(index, Form) for index in inputs[1:]):
            return self.program.taken(
                inputs[0], _rearranged(node, [_positions(inputs[0]), *inputs[1:]])
            )
        if kind in (basic.Join, basic.MakeVector):
            return self._join(node, inputs)
        if isinstance(op, CheckAndRaise) and all(x.dtype == "bool" for x in node.inputs[1:]):
            # Where PyTensor would raise, the tape adds log 0. PyMC's samplers get −∞ there too.
            checks = (self._apply(machine.LOG, x) for x in inputs[1:] if not _always_true(x))
            return self._add(op, inputs[0], *checks)
        raise NotImplementedError(f"The tape does not know the operation {node.op}.")

    def _apply(self, code: int, *operands: Any) -> Form:
        return self.program.apply(code, *map(self.form, operands))

    def _join(self, node: Any, inputs: list[Any]) -> Form:
        if isinstance(node.op, basic.MakeVector):
            return Form(self.program.joined(list(map(self.form, inputs))).matrix, (len(inputs),))
        forms, start = [], 0
        for i, variable in enumerate(node.inputs):
            if variable.ndim:  # else it is the axis
                forms.append(self.form(inputs[i]))
                inputs[i], start = start + _positions(forms[-1]), start + forms[-1].size
        return self.program.taken(self.program.joined(forms), _rearranged(node, inputs))

    def _add(self, op: Any, *terms: Any) -> Form:
        return reduce(self.program.added, map(self.form, terms))

    def _negative(self, op: Any, x: Any) -> Any:
        return self._times(x, -1.0)

    def _subtract(self, op: Any, x: Any, y: Any) -> Form:
        return self._add(op, x, self._negative(op, y))

    def _multiply(self, op: Any, *factors: Any) -> Any:
        return reduce(self._times, factors)

    def _not(self, x: Any) -> Any:
        return self._subtract(None, 1.0, x) if isinstance(x, Form) else 1.0 - x

    def _times(self, x: Any, y: Any) -> Any:
        if isinstance(x, Form) and isinstance(y, Form):
            return self.program.apply(machine.MULTIPLY, x, y)
        form, scale = (x, y) if isinstance(x, Form) else (y, x)
        if not isinstance(form, Form):
            return np.asarray(x, float) * y
        both = np.broadcast_shapes(form.shape, np.shape(scale))
        return self.program.broadcast(form, both, np.asarray(scale))

    def _sign(self, op: Any, x: Form) -> Form:
        above, below = self._apply(machine.GREATER, x, 0.0), self._apply(machine.GREATER, 0.0, x)
        return self._subtract(op, above, below)

    def _divide(self, op: Any, x: Any, y: Any) -> Any:
        if isinstance(y, Form):
            return self._times(x, self._apply(machine.RECIPROCAL, y))
        return self._times(x, 1 / np.asarray(y, float))

    def _power(self, op: Any, x: Any, power: Any) -> Any:
        if isinstance(power, Form) or np.size(power) != 1 or power != 2:
            raise NotImplementedError("The tape knows no power but the square.")
        return self._times(x, x)

    def _fill(self, op: Any, like: Any, x: Any) -> Any:
        both = np.broadcast_shapes(like.shape, x.shape)
        return self.program.broadcast(x, both) if isinstance(x, Form) else np.broadcast_to(x, both)

    def _switch(self, op: Any, test: Any, first: Any, second: Any) -> Any:
        if not isinstance(test, Form) and np.size(test) == 1:
            taken, other = (first, second) if test else (second, first)
            return self._fill(op, other, taken)
        is_false = self._apply(machine.EQUAL, test, 0.0)
        branches = (
            self._apply(machine.MASK, test, first),
            self._apply(machine.MASK, is_false, second),
        )
        return self._add(op, *branches)

    def _sum(self, op: Any, x: Form) -> Form:
        axes = range(len(x.shape)) if op.axis is None else op.axis
        kept = [1 if axis in axes else n for axis, n in enumerate(x.shape)]
        target = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), x.shape)
        left = tuple(n for axis, n in enumerate(x.shape) if axis not in axes)
        return self._scatter(x, target.ravel(), left)

    def _add_at(self, op: Any, start: Any, x: Any, *indices: Any) -> Form:
        is_plain = len(start.shape) == len(indices) == 1 and not isinstance(indices[0], Form)
        if (
            op.set_instead_of_inc
            or op.ignore_duplicates
            or not is_plain
            or indices[0].dtype == bool
        ):
            raise NotImplementedError("The tape can only add to given entries of a vector.")
        amounts = self.program.broadcast(self.form(x), indices[0].shape)
        target = indices[0].ravel() % start.shape[0]
        return self._add(op, start, self._scatter(amounts, target, start.shape))

    def _dot(self, op: Any, x: Any, y: Any) -> Form:
        vector, matrix = (x, y.T) if isinstance(x, Form) and not isinstance(y, Form) else (y, x)
        if isinstance(matrix, Form) or vector.size != matrix.shape[-1]:
            raise NotImplementedError("The tape can only multiply a vector by a constant matrix.")
        product = self.program.product(matrix.reshape(-1, vector.size), vector)
        return Form(product.matrix, x.shape[:-1] + y.shape[-1:][: len(y.shape) - 1])

    def _scatter(self, x: Form, target: Array, size: tuple[int, ...]) -> Form:
        operator = sparse.csr_array(indicator(target, math.prod(size)).T)
        return self.program.linear(operator, x, size)


def _is_array(variable: Tensor) -> bool:
    return hasattr(variable.type, "dtype")


def _always_true(condition: Any) -> bool:
    return not isinstance(condition, Form) and bool(np.all(condition))


def _loses_nothing(cast: Any) -> bool:
    return np.can_cast(cast.inputs[0].dtype, cast.outputs[0].dtype, "safe")


def _positions(form: Form) -> Array:
    return np.arange(form.size, dtype=float).reshape(form.shape)


def _rearranged(node: Any, inputs: list[Any]) -> Array:
    if node.outputs[0].dtype != "float64":  # PyTensor would store the positions in that type
        node = node.op.make_node(*(x.astype("float64") for x in node.inputs[:1]), *node.inputs[1:])
        if node.outputs[0].dtype != "float64":
            raise NotImplementedError(f"The tape cannot follow {node.op}.")
    return np.asarray(perform(node, inputs)[0]).astype(np.int64)
