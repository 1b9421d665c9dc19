"""Numba compilation that survives an unwritable or damaged cache."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba

# Reordering sums lets loops vectorise; infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile now for one signature, through the disk cache if that works."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except Exception:
            # A damaged file can raise anything. Recompiling empties the cache for next time.
            with contextlib.suppress(Exception):
                numba.njit(cache=True, **_OPTIONS)(function).recompile()
            return numba.njit(signature, **_OPTIONS)(function)

    return decorate


inlined = numba.njit(**_OPTIONS)
