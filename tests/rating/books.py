"""A product with every kind of term, and labels that a careless export would break."""

import numpy as np
import pandas as pd

from tests.helpers import QUICK

TRADES = ["O'Neil", 'the "best"', "a;b", "x'); DROP TABLE policies;--", "Été", "50%_*?", "007", "7"]
EDGES = [1000, 1500.1]


def policies(size=3000, seed=0):
    rng = np.random.default_rng(seed)
    region = rng.integers(0, 12, size)
    rows = pd.DataFrame(
        {
            "Trade; 'a' \"b\"": rng.choice(TRADES, size),
            "zone": rng.choice(["A", "B", "C", "D", None], size),
            "fuel": rng.choice(["diesel", "petrol"], size),
            "Gross Weight": np.where(rng.random(size) < 0.1, 9999, rng.integers(600, 2400, size)),
            "age": np.where(rng.random(size) < 0.05, np.nan, 2 * rng.integers(9, 20, size)),
            "bonus": rng.integers(1, 6, size),
            "density": rng.lognormal(4, 1, size).round(1),
            "value": np.where(rng.random(size) < 0.1, np.nan, rng.lognormal(2, 0.4, size)),
            "power": rng.integers(40, 150, size),
            "deductible": rng.choice([0, 500], size),
            "known": rng.normal(0, 0.1, size),
            "make": rng.choice([f"make {k}" for k in range(9)], size),
            "region": region + 1,
            "east": region % 4,
            "north": region // 4,
            "year": rng.integers(2022, 2025, size),
            "glass": rng.choice(["yes", "no", "1", "0"], size),
            "days": rng.integers(100, 366, size),
        }
    )
    for peril, mean in (("tpl", 0.4), ("glass", 0.4 * rows["glass"].isin(["yes", "1"]))):
        risk = 1.1 ** rows["bonus"] * (1 + rows["east"] / 5) * (1 + (rows["fuel"] == "diesel") / 3)
        rows[f"n_{peril}"] = claims = rng.poisson(mean * risk * rows["days"] / 365)
        rows[f"cost_{peril}"] = rng.gamma(2 * claims, 200)
    return rows


TRADE = "Trade; 'a' \"b\""
SPEC = {
    "data": {"exposure": "days", "exposure_unit": "days"},
    "variables": {
        "trade": {"column": TRADE},
        "zone": {"merge": {"C or D": ["C", "D"]}},
        "gross_weight": {"bands": EDGES, "missing": [9999]},
        "value": {"numeric": True, "origin": 5},
        "power": {"numeric": True, "origin": 80},
        "deductible": {"numeric": True, "values": {"0": 1, "500": 0.9}},
        "region": {"coordinates": ["east", "north"]},
        "year": {"numeric": True, "origin": 2026},
    },
    "perils": {
        "tpl": {
            "claims": "n_tpl",
            "cost": "cost_tpl",
            "frequency": {
                "formula": "year + trade + zone * fuel + gross_weight + increasing(bonus) "
                "+ smooth(age, by = fuel) + (1 | age) + spatial(region) + offset(log(deductible))"
            },
            "severity": {"formula": "fuel * value + log(power) + offset(known)"},
        },
        "glass": {
            "claims": "n_glass",
            "cost": "cost_glass",
            "covered": "glass",
            "frequency": {"formula": "smooth(density, bonus) + (1 | make) + (1 | make:trade)"},
            "severity": {"formula": "power + (0 + power | make)"},
        },
    },
    "tariff": {"controls": ["year"], "loadings": {"expenses": 0.2}},
    "sampling": QUICK | {"draws": 20},
}
RULES = {
    "groups": {"age": 3, "bonus": 3, "region": 3, "trade": 4, "density": 5},
    "round": 0.01,
    "min_premium": 330,
    "fee": 25,
}


def quotes(fit, just_below=lambda x: x * (1 - 1e-6)):
    """Ordinary policies, and then one for each awkward value."""
    rows = policies(40, seed=1).drop(columns=["year", "east", "north"])
    rows = rows.drop(columns=rows.filter(regex="^(n|cost)_"))
    knot = fit._result.perils["glass"].variables["density"].settings.bands[3]
    awkward = {
        "Gross Weight": [*EDGES, *map(just_below, EDGES), 9999, np.nan, 500, 5000],
        "density": [knot, just_below(knot), 0.5, 1.1 * policies()["density"].max()],
        "age": [17, 18, 19, 20.5, 38, 41, np.nan],
        "bonus": [0, 2.1, 6],
        TRADE: [*TRADES, " o'neil ", "ÉTÉ"],
        "zone": ["c", "C or D", None],
        "make": ["never seen", "MAKE 3"],
        "region": [99],
        "value": [np.nan, 1],
        "days": [0],
    }
    first = rows[:1].assign(glass="yes")
    return pd.concat(
        [rows, *(first.assign(**{name: x}) for name, values in awkward.items() for x in values)],
        ignore_index=True,
    )
