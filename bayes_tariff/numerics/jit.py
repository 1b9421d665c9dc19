"""Numba compilation through a disk cache that may be unwritable, damaged or out of date."""

import contextlib
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Reordering sums lets loops vectorise; infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile now for one signature, through the disk cache if that works."""

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba watches only the function's own file, though it compiles in whatever that imports.
        # It names the cache after the function, so the name carries a digest of all those files.
        function.__qualname__ = f"{function.__name__}_{_digest(function.__module__)}"
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except Exception:
            # A damaged file can raise anything. Recompiling empties the cache for next time.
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


def _digest(module: str) -> str:
    """Of a module's source, and of every module of its package that it imports, at any remove."""
    package = module.partition(".")[0]
    imports = re.compile(rf"^(?:from|import) ({package}[\w.]*)(?: import (\([^)]*|.*))?", re.M)
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and (file := getattr(sys.modules.get(name), "__file__", None)):
            sources[name] = Path(file).read_text("utf-8", "replace")
            for home, names in imports.findall(sources[name]):
                waiting += [home, *(f"{home}.{x}" for x in re.findall(r"\w+", names))]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:12]
