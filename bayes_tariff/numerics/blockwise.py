"""exp, log and softplus: by NumPy, or for a full block of rows by draws, by compiled loops."""

from collections.abc import Callable

import numpy as np

from bayes_tariff.numerics.arrays import BLOCK_SIZE, Tensor, plain


def _is_small(x: Tensor) -> bool:
    return np.ndim(x) < 2 or x.size < BLOCK_SIZE // 2


def _either(name: str, by_numpy: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    def function(x: Tensor) -> Tensor:
        if _is_small(x):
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


def log_sum_exp(x: Tensor, sign: int = 1) -> Tensor:
    """log Σ exp(sign × x) along each row, for a sign of ±1."""
    top = np.nan_to_num(x.max(axis=1) if sign > 0 else -x.min(axis=1), posinf=0, neginf=0)
    if _is_small(x):
        with np.errstate(divide="ignore"):
            return top + np.log(np.exp(sign * x - top[:, None]).sum(axis=1))
    from bayes_tariff.numerics import block_loops

    out = np.empty(len(x))
    block_loops.log_sum_exp(plain(x), sign, top, out)
    return out
