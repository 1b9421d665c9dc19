"""All that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import math
from typing import Any

import arviz
import xarray

from bayes_tariff.numerics.arrays import Array

ARVIZ_1 = int(arviz.__version__.split(".")[0]) >= 1


def container(
    groups: dict[str, dict[str, Array]], coords: dict[str, Any], dims: dict[str, list[str]]
) -> Any:
    """An InferenceData before ArviZ 1, and a DataTree since."""
    if ARVIZ_1:
        return arviz.from_dict(groups, coords=coords, dims=dims)
    return arviz.from_dict(**groups, coords=coords, dims=dims)


def elpd_data(
    elpd: Array, pareto_k: Array, line: Array, parameters: float, draws: int, highest_k: float
) -> Any:
    """What `arviz.loo` gives with `pointwise=True`. Each point is labelled by its line."""
    elpd_i, k = (xarray.DataArray(x, {"line": line}, "line") for x in (elpd, pareto_k))
    total, se = float(elpd.sum()), math.sqrt(len(elpd) * elpd.var())
    shared = {
        "n_samples": draws,
        "n_data_points": len(elpd),
        "warning": bool((pareto_k > highest_k).any()),
        "pareto_k": k.rename("pareto_k"),
        "scale": "log",
        "good_k": highest_k,
    }
    if not ARVIZ_1:  # a Series, which prints its first three entries by position
        first = {"elpd_loo": total, "se": se, "p_loo": parameters}
        entries = first | shared | {"loo_i": elpd_i.rename("loo_i")}
        return arviz.ELPDData(data=list(entries.values()), index=list(entries))
    fields = shared | {"elpd": total, "se": se, "p": parameters, "elpd_i": elpd_i.rename("elpd_i")}
    if hasattr(arviz, "ELPDDataLOO"):  # the first releases of ArviZ 1 have one class for all kinds
        return arviz.ELPDDataLOO(**fields)
    return arviz.ELPDData(kind="loo", **fields)
