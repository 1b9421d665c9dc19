"""exp, log and softplus: by NumPy, or for a full block of rows by draws, by compiled loops."""

from collections.abc import Callable

import numpy as np

from bayes_tariff.numerics.arrays import BLOCK_SIZE, Tensor, plain


def _either(name: str, by_numpy: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    def function(x: Tensor) -> Tensor:
        if np.ndim(x) < 2 or x.size < BLOCK_SIZE // 2:
            return by_numpy(x)
        from bayes_tariff.numerics import block_loops  # Numba is slow to import

        out = np.empty(x.shape)
        getattr(block_loops, name)(plain(x).ravel(), out.ravel())
        return out

    function.__name__ = function.__qualname__ = name  # so that it can be sent to a worker
    return function


exp = _either("exp", np.exp)
log = _either("log", np.log)
softplus = _either("softplus", lambda x: np.logaddexp(0, x))


def log_sum_exp(x: Tensor) -> Tensor:
    """Along each row."""
    top = np.nan_to_num(x.max(axis=1, keepdims=True), posinf=0, neginf=0)
    with np.errstate(divide="ignore"):
        return top[:, 0] + np.log(exp(x - top).sum(axis=1))
