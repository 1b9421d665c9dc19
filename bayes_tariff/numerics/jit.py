"""Compilation through Numba's disk cache, which may be unwritable, damaged or out of date."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Reordering sums lets loops vectorise; infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
# Numba sees a change only to a function's own file, though it compiles in all that the function
# calls. What compiled code shares between files is therefore kept in this folder, with the options
# above, and the time of the folder's last change goes into the name that Numba files it under.
_LAST_CHANGE = max(file.stat().st_mtime_ns for file in Path(__file__).parent.glob("*.py"))


def compiled(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile now for one signature, through the disk cache if that works."""

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ = f"{function.__name__}_{_LAST_CHANGE}"
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except Exception:
            # No folder can be written to, or a file is damaged, which can raise anything.
            # Recompiling empties the cache for next time.
            with contextlib.suppress(Exception):
                numba.njit(cache=True, **_OPTIONS)(function).recompile()
            return numba.njit(signature, **_OPTIONS)(function)

    return decorate


# For a function that only compiled code calls.
inlined = numba.njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
# The same, where the order of the sums carries the last digits.
inlined_in_order = numba.njit(
    **_OPTIONS | {"fastmath": {"contract"}},
    forceinline=True,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)
