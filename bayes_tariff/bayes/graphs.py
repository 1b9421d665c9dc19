"""Working with PyTensor's graphs."""

import contextlib
import gc
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
from pymc.logprob.utils import ParameterValueError
from pytensor import scalar as ps
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from bayes_tariff.numerics.arrays import Array, Tensor

pytensor.config.floatX = "float64"  # whatever PYTENSOR_FLAGS says: the MAP check needs the digits
_lock = threading.RLock()
# Uncompiled, PyTensor 2 takes these one number at a time unless they have just two operands.
_FOLDED = {ps.Add: np.add, ps.Mul: np.multiply}


@contextlib.contextmanager
def building() -> Iterator[None]:
    """PyTensor changes its global settings while it builds a graph, so threads take turns at it.

    It would also record where in our code each variable was made, and its many small objects would
    set off one garbage collection after another. Together those take half its time.
    """
    with _lock, pytensor.config.change_flags(traceback__limit=0):
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


def substituted(outputs: Sequence[Tensor], givens: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """What does not depend on the replaced variables stays the very same object."""
    return graph_replace(list(outputs), dict(givens), strict=False) if outputs else []


def fixed_value(variable: Tensor) -> Any:
    """Of a constant, or of the length of a named dimension. Otherwise None."""
    if isinstance(variable, SharedVariable):
        return variable.get_value()
    return variable.data if isinstance(variable, Constant) else None


def perform(node: Any, inputs: list[Any]) -> list[Any]:
    """Run one of PyTensor's operations, by its own Python code."""
    if isinstance(node.op, Elemwise) and (fold := _FOLDED.get(type(node.op.scalar_op))):
        dtype = node.outputs[0].dtype
        return [np.asarray(reduce(fold, (np.asarray(x, dtype) for x in inputs)))]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]


def interpreted(point: Tensor, outputs: Sequence[Tensor]) -> Callable[[Array], list[Array] | None]:
    """PyTensor's own evaluation, one operation after another, which needs no compiling.

    The function gives None where a distribution's parameters are not allowed.
    """
    nodes = list(toposort(outputs))
    last_use = {x: node for node in nodes for x in node.inputs} | dict.fromkeys(outputs)
    fixed = {x: fixed_value(x) for x in last_use if x.owner is None}

    def evaluate(at: Array) -> list[Array] | None:
        values = fixed | {point: at}
        try:
            with np.errstate(all="ignore"):
                for node in nodes:
                    results = perform(node, [values[x] for x in node.inputs])
                    values.update(zip(node.outputs, results, strict=True))
                    for x in node.inputs:
                        if last_use[x] is node:  # a portfolio's worth of memory, perhaps
                            values.pop(x, None)
        except ParameterValueError:
            return None
        return [values[x] for x in outputs]

    return evaluate
