"""The spec behind each fit in tests/reference/r_fits.json, which records the R calls."""

import json
from pathlib import Path

import pandas as pd

import bayes_tariff as bt

R_FITS = json.loads((Path(__file__).parent.parent / "tests/reference/r_fits.json").read_text())

MOPED = {"dataset": "moped", "exposure": "exposure", "claims": "claims", "cost": "cost"}
MOTORINS = {"dataset": "motorins", "exposure": "Insured", "claims": "Claims", "cost": "Payment"}
MOTORCYCLE = {
    "dataset": "dataOhlsson",
    "exposure": "duration",
    "claims": "antskad",
    "cost": "skadkost",
}
CAR = {"dataset": "dataCar", "exposure": "exposure", "claims": "numclaims", "cost": "claimcst0"}
CAR_COST = {"dataset": "dataCar", "cost": "claimcst0"}
AUTOCLAIM = {"dataset": "AutoClaim", "cost": "CLM_AMT5", "only": {"IN_YY": ["true"]}}
BELGIUM = {"dataset": "beMTPL97", "exposure": "expo", "claims": "nclaims"}

NUMERIC = {"numeric": True}
FIRST = {name: {"base": "1"} for name in ("Kilometres", "Zone", "Bonus", "Make")}
BANDS = {
    "vehicle_age": {"column": "fordald", "bands": [2, 5], "labels": ["1", "2", "3"]},
    "bonus": {"column": "bonuskl", "bands": [3, 5], "labels": ["1", "2", "3"]},
}
CAR_FIRST = {
    "agecat": {"base": 1},
    "area": {"base": "A"},
    "veh_age": {"base": 1},
    "gender": {"base": "F"},
}
CAR_NUMERIC = dict.fromkeys(("veh_value", "veh_age", "agecat"), NUMERIC) | {
    "gender": NUMERIC | {"values": {"F": 0, "M": 1}}
}
AUTO_FIRST = {
    "CAR_USE": {"base": "Commercial"},
    "MARRIED": {"base": "No"},
    "AREA": {"base": "Rural"},
    "MVR_PTS": NUMERIC,
}
BELGIUM_FIRST = {
    "coverage": {"base": "TPL"},
    "fuel": {"base": "diesel"},
    "bm": NUMERIC,
    "ageph": NUMERIC,
}

MOPED_TERMS = "vehicle_class + vehicle_age + zone"
MOTORINS_TERMS = "Kilometres + Zone + Bonus + Make"
ZONE_RANDOM = "Kilometres + Bonus + Make + (1 | Zone)"
MOTORCYCLE_TERMS = "zon + mcklass + vehicle_age + bonus"
CAR_TERMS = "agecat + area + gender"
AUTO_TERMS = "CAR_USE + MARRIED + AREA + MVR_PTS"
BODY = " + (1 | veh_body)"
GAMMA = {"random_effects": "gamma"}
SPREAD = {"dispersion": "veh_age"}

CASES = {
    "moped_frequency": (MOPED, {}, "frequency", MOPED_TERMS, {}),
    "moped_severity": (MOPED, {}, "severity", MOPED_TERMS, {}),
    "motorins_frequency": (MOTORINS, FIRST, "frequency", MOTORINS_TERMS, {}),
    "motorins_severity": (MOTORINS, FIRST, "severity", MOTORINS_TERMS, {}),
    "motorcycle_frequency": (MOTORCYCLE, BANDS, "frequency", MOTORCYCLE_TERMS, {}),
    "motorcycle_severity": (MOTORCYCLE, BANDS, "severity", MOTORCYCLE_TERMS, {}),
    "moped_marginal_totals": (
        MOPED,
        {},
        "pure_premium",
        MOPED_TERMS,
        {"family": "quasi_poisson", "classical": "marginal_totals"},
    ),
    "motorcycle_tweedie_p1.5": (
        MOTORCYCLE,
        BANDS,
        "pure_premium",
        MOTORCYCLE_TERMS,
        {"power": 1.5},
    ),
    "motorcycle_tweedie_ml": (MOTORCYCLE, BANDS, "pure_premium", MOTORCYCLE_TERMS, {}),
    "car_negative_binomial": (
        CAR,
        CAR_FIRST,
        "frequency",
        CAR_TERMS + " + veh_age",
        {"family": "negative_binomial"},
    ),
    "car_inverse_gaussian": (CAR, CAR_FIRST, "severity", CAR_TERMS, {"family": "inverse_gaussian"}),
    "car_large_claim_share": (CAR, CAR_FIRST, "large_claims", CAR_TERMS, {"threshold": 5000}),
    "autoclaim_tweedie_ml": (AUTOCLAIM, AUTO_FIRST, "pure_premium", AUTO_TERMS, {}),
    "autoclaim_tweedie_normal": (
        AUTOCLAIM,
        AUTO_FIRST,
        "pure_premium",
        AUTO_TERMS + " + (1 | CAR_TYPE)",
        {},
    ),
    "motorins_pql": (
        {"dataset": "motorins", "cost": "mean_cost"},
        FIRST,
        "severity",
        ZONE_RANDOM,
        {"classical": "pql"},
    ),
    "motorins_gamma_gamma": (MOTORINS, FIRST, "severity", ZONE_RANDOM, GAMMA),
    "motorins_gamma_normal": (MOTORINS, FIRST, "severity", ZONE_RANDOM, {}),
    "car_1": (
        CAR_COST,
        CAR_NUMERIC,
        "severity",
        "veh_value + veh_age + gender + agecat" + BODY,
        GAMMA,
    ),
    "car_2": (
        CAR_COST,
        CAR_NUMERIC,
        "severity",
        "veh_value + veh_age + gender * agecat" + BODY,
        GAMMA,
    ),
    "car_1.1": (CAR_COST, CAR_NUMERIC, "severity", "veh_age + gender + agecat" + BODY, GAMMA),
    "car_3": (CAR_COST, CAR_NUMERIC, "severity", "veh_value + gender + agecat" + BODY, SPREAD),
    "car_3.1": (CAR_COST, CAR_NUMERIC, "severity", "gender + agecat" + BODY, SPREAD),
    "belgium_frequency_postcode": (
        BELGIUM,
        BELGIUM_FIRST,
        "frequency",
        "coverage + fuel + bm + ageph + (1 | postcode)",
        {},
    ),
}


CORE = list(CASES)[:6]
HGLM = ["motorins_pql", "motorins_gamma_gamma", "car_1", "car_2", "car_1.1", "car_3", "car_3.1"]


def case(name: str) -> tuple[bt.Spec, pd.DataFrame]:
    """The spec, and the data as R saw it."""
    data, variables, model, formula, settings = CASES[name]
    frame = bt.datasets.load(data["dataset"])
    if name == "moped_marginal_totals":
        frame["cost"] = frame["pure_premium"] * frame["exposure"]
    if name == "motorins_pql":
        frame["mean_cost"] = (frame["Payment"] / frame["Claims"]).fillna(0)
    if data is AUTOCLAIM:
        frame["CLM_AMT5"] = frame["CLM_AMT5"] / 1000
    return bt.Spec(
        data=data, variables=variables, **{model: {"formula": formula, **settings}}
    ), frame


def in_r_names(table: pd.DataFrame, column: str) -> dict[str, float]:
    """A column of `coefficients()`, by the names that R gives."""
    names = (table["factor"] + table["level"]).replace("base_rate", "(Intercept)")
    return dict(zip(names, table[column], strict=True))
