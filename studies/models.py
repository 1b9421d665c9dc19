"""The specs in models/, with the data as each paper prepared it."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_tariff as bt
from bayes_tariff.spec.loading import as_spec

MODELS = Path(__file__).parent.parent / "models"
MISTAKE = "motorcycle_total_cost"


def path_of(name: str) -> Path:
    (path,) = MODELS.glob(f"*/{name}.toml")
    return path


def inputs(name: str) -> tuple[bt.Spec, pd.DataFrame | None]:
    spec = as_spec(path_of("motorcycle" if name == MISTAKE else name))
    if spec.data.dataset is None:
        return spec, None
    rows = bt.datasets.load(spec.data.dataset)
    if name == "glmm_unweighted":
        rows["mean_cost"] = (rows["Payment"] / rows["Claims"]).fillna(0)
    if name.startswith("claimants"):
        rows["claimant"] = (rows["skadkost"] > 0) & (rows["duration"] > 0)
    if name == "moped_marginal_totals":  # from the printed pure premiums, with their rounding
        rows["cost"] = rows["pure_premium"] * rows["exposure"]
    if name == MISTAKE:  # so that cost over claims is a cell's total cost
        rows["fordald"] = np.array([0, 2, 5])[np.digitize(rows["fordald"], [2, 5])]
        rows["bonuskl"] = np.array([1, 3, 5])[np.digitize(rows["bonuskl"], [3, 5])]
        rows = rows.groupby(["zon", "mcklass", "fordald", "bonuskl"], as_index=False)[
            ["duration", "antskad", "skadkost"]
        ].sum()
        rows["skadkost"] *= rows["antskad"]
    return spec, rows


@cache
def fitted(name: str) -> bt.Fit:
    return bt.fit(*inputs(name))


def compared(*names: str, folds: int = 10) -> bt.Comparison:
    return bt.compare([path_of(name) for name in names], folds=folds)


def parameter(name: str, which: str) -> pd.Series:
    return fitted(name).parameters().query("parameter == @which").iloc[-1]


def levels(name: str, factor: str) -> pd.DataFrame:
    """The relativities of the key ratio that is priced."""
    table = fitted(name).relativities()
    priced = table["model"] == fitted(name).summary()["priced"]
    return table[priced & (table["factor"] == factor)].set_index("level")


def with_interval(row: pd.Series, centre: str = "estimate", digits: int = 3) -> str:
    return "{} ({} to {})".format(
        *(f"{row[key]:,.{digits}f}" for key in (centre, "lower", "upper"))
    )
