"""Three portfolios with their rating columns as published, beside `exposure` and `claims`."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import bayes_tariff as bt

FLAT = {"data": {"exposure": "exposure", "claims": "claims"}, "frequency": {"formula": "1"}}


def french() -> pd.DataFrame:
    """As is usual: claims from the claims file, exposure cut at 1, and at most five claims."""
    rows, claims = bt.datasets.load("freMTPL2freq"), bt.datasets.load("freMTPL2sev")
    counts = rows["IDpol"].map(claims.groupby("IDpol").size()).fillna(0)
    columns = "Area VehPower VehAge DrivAge BonusMalus VehBrand VehGas Density Region"
    table = _table(rows, columns, rows["Exposure"].clip(upper=1), counts)
    return table[table["claims"] <= 5].reset_index(drop=True)


def belgian() -> pd.DataFrame:
    rows = bt.datasets.load("beMTPL97")
    columns = "coverage ageph sex bm power agec fuel use fleet postcode long lat"
    return _table(rows, columns, rows["expo"], rows["nclaims"])


def australian() -> pd.DataFrame:
    rows = bt.datasets.load("dataCar")
    columns = "veh_value veh_body veh_age gender area agecat"
    return _table(rows, columns, rows["exposure"], rows["numclaims"])


RAW: dict[str, Callable[[], pd.DataFrame]] = {
    "freMTPL2": french,
    "beMTPL97": belgian,
    "dataCar": australian,
}


def rating_columns(rows: pd.DataFrame) -> list[str]:
    return [name for name in rows if name not in ("exposure", "claims")]


def split(rows: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A random 90% to learn from, and the rest."""
    is_test = np.random.default_rng(seed).permutation(len(rows)) < len(rows) // 10
    return rows[~is_test].reset_index(drop=True), rows[is_test].reset_index(drop=True)


def _table(
    rows: pd.DataFrame, columns: str, exposure: pd.Series, claims: pd.Series
) -> pd.DataFrame:
    table = rows[columns.split()]
    words = table.select_dtypes(exclude="number").astype(str).astype("category")
    return table.assign(**words, exposure=exposure.astype(float), claims=claims.astype(int))
