"""Bayesian ratemaking for non-life insurance, on PyMC and ArviZ.

The names below are the public API. Each is imported on first use, because PyMC is slow to load.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayes_tariff.notes import InputError, Note, NoteWarning

if TYPE_CHECKING:
    from bayes_tariff import datasets
    from bayes_tariff.api.checking import Check, check
    from bayes_tariff.api.classical import Glm, glm
    from bayes_tariff.api.comparing import Comparison, compare
    from bayes_tariff.api.fitted import Fit
    from bayes_tariff.api.fitting import fit, load
    from bayes_tariff.api.monitoring import Monitoring
    from bayes_tariff.api.suggesting import Suggestion, suggest
    from bayes_tariff.bayes.tweedie import Tweedie
    from bayes_tariff.spec.spec import Spec

__version__ = "0.1.0"
__all__ = [
    "Check",
    "Comparison",
    "Fit",
    "Glm",
    "InputError",
    "Monitoring",
    "Note",
    "NoteWarning",
    "Spec",
    "Suggestion",
    "Tweedie",
    "check",
    "compare",
    "datasets",
    "fit",
    "glm",
    "load",
    "suggest",
]

_HOMES = {
    "api.checking": ("Check", "check"),
    "api.classical": ("Glm", "glm"),
    "api.comparing": ("Comparison", "compare"),
    "api.fitted": ("Fit",),
    "api.fitting": ("fit", "load"),
    "api.monitoring": ("Monitoring",),
    "api.suggesting": ("Suggestion", "suggest"),
    "bayes.tweedie": ("Tweedie",),
    "spec.spec": ("Spec",),
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module(f"{__name__}.datasets")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
