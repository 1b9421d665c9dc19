"""The functions that family formulas call, in PyTensor."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit

from bayes_tariff.families.base import Maths
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.numerics.special import log_wright, wright_series


class LogWright(Op):
    """The Tweedie series and its two derivatives, for vectors of equal length."""

    __props__ = ()

    def make_node(self, log_z: Tensor, alpha: Tensor) -> Apply:
        return Apply(self, [log_z, alpha], [pt.dvector() for _ in range(3)])

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Any]]) -> None:
        for cell, result in zip(storage, log_wright(*inputs), strict=True):
            cell[0] = result

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], changes: list[Tensor]
    ) -> list[Tensor]:
        if not all(isinstance(change.type, DisconnectedType) for change in changes[1:]):
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        return [changes[0] * outputs[1], changes[0] * outputs[2]]

    L_op = pullback  # its name before PyTensor 3


@numba_funcify.register(LogWright)
def _in_numba(op: LogWright, **_: Any) -> Any:
    @numba_njit
    def run(log_z: Array, alpha: Array) -> tuple[Array, Array, Array]:
        value, d_z, d_alpha = np.empty(len(log_z)), np.empty(len(log_z)), np.empty(len(log_z))
        wright_series(log_z.copy(), alpha.copy(), value, d_z, d_alpha)
        return value, d_z, d_alpha

    return run


def _log_wright(log_z: Tensor, alpha: Tensor) -> Tensor:
    """`log_z` depends on α, so it has the full shape already."""
    log_z, alpha = (pt.cast(x, "float64") for x in (log_z, alpha))
    flat = log_z.ravel(), pt.alloc(alpha, *log_z.shape).ravel()
    return LogWright()(*flat)[0].reshape(log_z.shape, ndim=log_z.ndim)


def _double(function: Any) -> Any:
    # PyTensor stores a Python number as float32 where that is exact, and then computes in it.
    return lambda x: function(pt.as_tensor(x, dtype="float64") if np.isscalar(x) else x)


def _softplus(x: Tensor) -> Tensor:
    # Uncompiled, PyTensor's own takes one number at a time. It compiles this to the same thing.
    return pt.log1p(pt.exp(x))


PYTENSOR = Maths(
    _double(pt.exp), _double(pt.log), _double(_softplus), _double(pt.gammaln), _log_wright
)
