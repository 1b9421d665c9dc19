"""Fits with today's premium, for the tests of overrides, the overall change and limits."""

import json
import sqlite3
from functools import cache

import duckdb
import numpy as np
import pandas as pd

import bayes_tariff as bt
from bayes_tariff.rating.export.json_export import as_json
from tests.helpers import COLUMNS, QUICK, column
from tests.rating.engines import READER, query_of

RENEWAL = ["current_premium", "renewal_premium", "change"]
TODAY = {
    "zone": dict(zip("ABCDE", [1, 1.3, 0.9, 1.1, 1.6], strict=True)),
    "bonus": {k: 1.03 ** (k - 1) for k in range(1, 7)},
    "Old Class": {"x": 1, "y": 1.25},
}


def portfolio(size=5000, seed=0):
    """`annual` is today's premium. It is `table`, which `todays_table` gives, but for discounts."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "key": [f"KEY-{k}" for k in range(size)],
            "age": rng.integers(18, 34, size),
            "bonus": rng.integers(1, 7, size),
            "zone": rng.choice(list("ABCDE"), size, p=[0.4, 0.2, 0.2, 0.1, 0.1]),
            "make": rng.choice(list("pqrstu"), size),
            "Old Class": rng.choice(list("xy"), size),
            "power": rng.integers(40, 150, size),
            "exposure": rng.uniform(0.3, 1, size).round(3),
            "has_glass": rng.random(size) < 0.6,
        }
    )
    rows["has_glass"] &= rows["age"] > 19
    rate = 0.3 * (1 + np.exp((18 - rows["age"]) / 4)) * 1.08 ** rows["bonus"]
    rate *= rows["zone"].map(dict(zip("ABCDE", [1, 1.5, 0.7, 1.05, 2], strict=True)))
    glass = 0.5 * rows["has_glass"] * (1 + (rows["age"] > 27)) * (1 + (rows["zone"] == "C"))
    for name, mean, size_of_claim in (("", rate, 1000), ("_glass", glass, 300)):
        rows[f"claims{name}"] = claims = rng.poisson(mean * rows["exposure"])
        rows[f"cost{name}"] = rng.gamma(2 * claims, size_of_claim / 2)
    factors = [rows[name].map(rates) for name, rates in TODAY.items()]
    rows["table"] = 400 * np.prod(factors, axis=0) * np.where(rows["age"] < 22, 1.4, 1)
    rows["annual"] = (rows["table"] * rng.lognormal(0, 0.15, size)).round(2)
    rows["glass_paid"] = np.where(rows["has_glass"], 220 * rows["exposure"], 0).round(2)
    return rows


ROWS = portfolio()
SPEC = {
    "data": COLUMNS | {"policy": "key"},
    "variables": {"power": {"numeric": True, "origin": 90}, "bonus": {"base": 1}},
    "frequency": {"formula": "smooth(age) + increasing(bonus) + zone + (1 | make) + power"},
    "severity": {"formula": "1"},
    "sampling": QUICK,
}


@cache
def fitted(name):
    """Today's premium is in a column, or in one for each peril, or is still to be named."""
    if name == "perils":
        perils = {
            "tpl": {"claims": "claims", "cost": "cost", "annual_premium": "annual"},
            "glass": {"claims": "claims_glass", "cost": "cost_glass", "premium": "glass_paid"}
            | {"covered": "has_glass", "frequency": {"formula": "smooth(age) + zone"}},
        }
        return bt.fit(SPEC | {"data": {"exposure": "exposure"}, "perils": perils}, ROWS)
    data = SPEC["data"] | ({"annual_premium": "annual"} if name == "column" else {})
    return bt.fit(SPEC | {"data": data}, ROWS)


def todays_table(path):
    """With a factor that the fits lack, and its own bands of age."""
    rows = [("base_rate", "", 400), ("age", "<22", 1.4), ("age", ">=22", 1)]
    rows += [(name, level, x) for name, rates in TODAY.items() for level, x in rates.items()]
    pd.DataFrame(rows, columns=["factor", "level", "rate"]).to_csv(path, index=False)
    return path


def override(factor, reason="Judgement", **keys):
    return {"factor": factor, "reason": reason} | {k.strip("_"): x for k, x in keys.items()}


def under(fit, *overrides, **rules):
    return fit.select({"tariff": rules | {"overrides": list(overrides)}})


def rates(fit, factor, name="rate", **where):
    return column(fit.rates(), name, factor=factor, **where)


def from_sql(fit, rows, engine="SQLite", dialect=None):
    """The last four columns, which are the premium and those of the renewal."""
    if engine == "SQLite":
        rows.to_sql("policies", database := sqlite3.connect(":memory:"), index=False)
    else:
        database = duckdb.connect(config={"autoinstall_known_extensions": False})
        database.register("frame", rows)
        database.execute("CREATE TABLE policies AS SELECT * FROM frame")
    cursor = database.execute(query_of(fit, dialect))
    assert [x[0] for x in cursor.description][-4:] == ["premium", *RENEWAL]
    return np.array([row[-4:] for row in cursor.fetchall()], float)


def from_json(fit, rows):
    plan = json.loads(as_json(fit._filing.rate_table))
    records = rows.astype(object).where(rows.notna(), None).to_dict("records")
    return np.array([READER["renewal_premium"](plan, row) for row in records])


def assert_engines_agree(fit, rows, **options):
    scored = fit.score(rows, **options)
    for engine in ("SQLite", "DuckDB"):
        priced = from_sql(fit, rows, engine)
        np.testing.assert_allclose(priced, scored[["premium", *RENEWAL]], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(from_json(fit, rows), scored["renewal_premium"], rtol=1e-9)
    return scored
