"""All that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

from typing import Any

import arviz

from bayes_tariff.numerics.arrays import Array

ARVIZ_1 = int(arviz.__version__.split(".")[0]) >= 1


def container(
    groups: dict[str, dict[str, Array]], coords: dict[str, Any], dims: dict[str, list[str]]
) -> Any:
    """An InferenceData before ArviZ 1, and a DataTree since."""
    if ARVIZ_1:
        return arviz.from_dict(groups, coords=coords, dims=dims)
    return arviz.from_dict(**groups, coords=coords, dims=dims)
