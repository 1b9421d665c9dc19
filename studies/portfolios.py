"""Every public portfolio with policy rows, with the plain factors that an actuary would try first.

Each table has the columns `exposure`, `claims` and, where it is known, `cost`. No claim is capped.
Where a policy has several rows, it also has the key `policy` and `period`.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

import bayes_tariff as bt

MEASURES = ("exposure", "claims", "cost")
KEY = ["policy", "period"]


def _table(
    rows: pd.DataFrame, measures: list, plain: list[str], key: str | None = None, **bands: list
) -> pd.DataFrame:
    factors = {name: rows[name] for name in plain}
    factors |= {name: np.digitize(rows[name].astype(float), cuts) for name, cuts in bands.items()}
    table = pd.DataFrame(factors).astype(str).astype("category")
    table = table.assign(**dict(zip(MEASURES, measures, strict=False)))
    if key:
        table[KEY] = np.column_stack([pd.factorize(rows[key])[0], rows["Year"].astype(int)])
    return table[table["exposure"] > 0].reset_index(drop=True)


def factors_of(table: pd.DataFrame) -> list[str]:
    return [column for column in table if column not in (*MEASURES, *KEY)]


def roles_of(table: pd.DataFrame) -> dict[str, object]:
    """Its [data]."""
    return {x: x for x in MEASURES if x in table} | ({"policy": KEY} if KEY[0] in table else {})


def first_half(table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """The rows of a random half of the policies."""
    first = rng.random(len(table)) < 0.5
    return first[table[KEY[0]]] if KEY[0] in table else first


def _motorcycles() -> pd.DataFrame:
    rows = bt.datasets.load("dataOhlsson")
    measures = [rows["duration"], rows["antskad"], rows["skadkost"]]
    bands = {"fordald": [2, 5], "bonuskl": [3, 5], "agarald": [25, 35, 45, 55]}
    return _table(rows, measures, ["zon", "mcklass", "kon"], **bands)


def _australian() -> pd.DataFrame:
    rows = bt.datasets.load("dataCar")
    measures = [rows["exposure"], rows["numclaims"], rows["claimcst0"]]
    return _table(rows, measures, ["veh_body", "veh_age", "gender", "area", "agecat"])


def _american() -> pd.DataFrame:
    """Five years' claims."""
    rows = bt.datasets.load("AutoClaim")
    plain = ["CAR_USE", "CAR_TYPE", "REVOLKED", "MARRIED", "JOBCLASS", "AREA"]
    measures = [5.0, rows["CLM_FREQ5"], rows["CLM_AMT5"]]
    return _table(rows, measures, plain, AGE=[25, 35, 45, 55, 65], MVR_PTS=[1, 3, 6, 10])


def _belgian() -> pd.DataFrame:
    rows = bt.datasets.load("beMTPL97")
    bands = {
        "ageph": [22, 26, 30, 40, 50, 60, 70, 80],
        "bm": [1, 2, 4, 7, 10, 15, 19],
        "power": [40, 60, 80, 110, 150],
        "postcode": list(range(2000, 10_000, 1000)),
    }
    measures = [rows["expo"], rows["nclaims"], rows["amount"]]
    return _table(rows, measures, ["coverage", "fuel", "use", "fleet"], **bands)


def _french() -> pd.DataFrame:
    """With counts and costs from the claims file, and exposure cut at 1."""
    rows, claims = bt.datasets.load("freMTPL2freq"), bt.datasets.load("freMTPL2sev")
    paid = claims.groupby("IDpol")["ClaimAmount"].agg(["size", "sum"])
    paid = paid.reindex(rows["IDpol"], fill_value=0).set_index(rows.index)
    bands = {
        "DrivAge": [21, 26, 31, 41, 51, 71],
        "VehAge": [1, 11],
        "BonusMalus": [51, 60, 80, 100, 125],
        "VehPower": [5, 6, 7, 8, 9],
    }
    measures = [rows["Exposure"].clip(upper=1), paid["size"], paid["sum"]]
    return _table(rows, measures, ["Area", "VehBrand", "VehGas", "Region"], **bands)


def _french_perils() -> pd.DataFrame:
    """All perils together. A claim counts if it has a payment, and a policy in its year."""
    rows = bt.datasets.load("fremotor1prem0304a").drop_duplicates(["IDpol", "Year"])
    claims = bt.datasets.load("fremotor1sev0304a")
    claims = claims[claims["Payment"] > 0]
    keys = [claims["IDpol"].astype(str), claims["OccurDate"].dt.year]
    paid = claims["Payment"].astype(float).groupby(keys).agg(["size", "sum"])
    own = pd.MultiIndex.from_arrays([rows["IDpol"].astype(str), rows["Year"].astype(int)])
    paid = paid.reindex(own, fill_value=0).set_index(rows.index)
    plain = ["DrivGender", "VehClass", "VehGas", "VehUsage", "Garage", "Area"]
    bands = {"DrivAge": [25, 35, 45, 55, 65], "VehAge": [3, 7, 12], "BonusMalus": [51, 70, 100]}
    return _table(rows, [1.0, paid["size"], paid["sum"]], plain, "IDpol", **bands)


def _french_years() -> pd.DataFrame:
    """It has no costs."""
    rows = bt.datasets.load("fremotor2freq9907b")
    return _table(rows, [rows["Expo"], rows["NbClaim"]], ["Usage", "VehType", "VehPower"], "IDpol")


def _wisconsin() -> pd.DataFrame:
    rows = wisconsin()
    bands = {"Deduct": [1000, 2500, 5000, 10_000, 25_000], "BCcov": [1e6, 5e6, 2e7, 5e7, 1.5e8]}
    plain = ["Entity", "Alarm", "Fire5", "Year"]
    return _table(rows, [1.0, rows["Freq"], rows["y"]], plain, "PolicyNum", **bands)


def wisconsin() -> pd.DataFrame:
    """With the type of entity and the credit for alarms each in one column."""
    rows = bt.datasets.load("PropertyFundInsample")
    entity, alarm = (rows.filter(regex=f"^{prefix}").idxmax(axis=1) for prefix in ("Type", "AC"))
    return rows.assign(Entity=entity.str.removeprefix("Type"), Alarm=alarm)


PORTFOLIOS: dict[str, Callable[[], pd.DataFrame]] = {
    "dataOhlsson": cache(_motorcycles),
    "dataCar": cache(_australian),
    "AutoClaim": cache(_american),
    "beMTPL97": cache(_belgian),
    "freMTPL2": cache(_french),
    "fremotor1": cache(_french_perils),
    "fremotor2": cache(_french_years),
    "Wisconsin": cache(_wisconsin),
}
