"""exp, log and softplus: by NumPy, or for a full block of rows by draws, by compiled loops."""

from collections.abc import Callable

import numpy as np

from bayes_tariff.numerics.arrays import BLOCK_SIZE, Tensor, contiguous


def _is_small(x: Tensor) -> bool:
    return np.ndim(x) < 2 or x.size < BLOCK_SIZE // 2


def _either(name: str, by_numpy: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    def function(x: Tensor) -> Tensor:
        if _is_small(x):
            return by_numpy(x)
        from bayes_tariff.numerics import block_loops  # Numba is slow to import

        out = np.empty(x.shape)
        getattr(block_loops, name)(contiguous(x).ravel(), out.ravel())
        return out

    function.__name__ = function.__qualname__ = name  # so that it can be sent to a worker
    return function


exp = _either("exp", np.exp)
log = _either("log", np.log)
softplus = _either("softplus", lambda x: np.logaddexp(0, x))


def log_sum_exp(x: Tensor) -> Tensor:
    """log Σ exp(x) along each row."""
    return log_sums(x)[0]


def log_sums(x: Tensor) -> Tensor:
    """log Σ exp(x) and log Σ exp(−x) along each row, from one exp of each number.

    The second overflows if a row's numbers are some 700 apart.
    """
    top = np.nan_to_num(x.max(axis=1), posinf=0, neginf=0)
    with np.errstate(divide="ignore", over="ignore"):
        if _is_small(x):
            terms = np.exp(x - top[:, None])
            sums = np.array([terms.sum(axis=1), (1 / terms).sum(axis=1)])
        else:
            from bayes_tariff.numerics import block_loops

            block_loops.exp_sums(contiguous(x), top, sums := np.empty((2, len(x))))
        return np.log(sums) + np.array([top, -top])
