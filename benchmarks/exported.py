"""The exported SQL in DuckDB against `score`, on a tariff with very many levels."""

import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

import duckdb
import numpy as np
import pandas as pd

import bayes_tariff as bt

LEVELS, POLICIES, REPEATS = 20_000, 100_000, 3
SPEC = {
    "data": {"exposure": "exposure", "claims": "claims"},
    "frequency": {"formula": "zone + smooth(age) + (1 | postcode)"},
}


def sql_against_score() -> pd.DataFrame:
    """Both go from a DataFrame to one with premiums. DuckDB parses the query anew in each turn."""
    warnings.simplefilter("ignore", bt.NoteWarning)
    policies = _policies()
    fit = bt.fit(SPEC, policies)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(folder)
        query = Path(folder, "rates.sql").read_text("utf-8")

    def in_duckdb(rows: pd.DataFrame) -> pd.DataFrame:
        with duckdb.connect() as database:
            database.register("policies", rows)
            return database.execute(query).df()

    table = []
    for title, rows in ((f"{POLICIES:,} policies", policies), ("One quote", policies[:1])):
        seconds, premiums = {in_duckdb: [], fit.score: []}, []
        for _ in range(REPEATS + 1):
            for price, runs in seconds.items():
                start = time.perf_counter()
                premiums.append(price(rows)["premium"])
                runs.append(time.perf_counter() - start)
        np.testing.assert_allclose(*premiums[:2], rtol=1e-12)
        of_sql, of_score = (median(runs[1:]) for runs in seconds.values())
        table.append(
            (title, f"**{of_sql / of_score:.2f}**", f"{of_sql:.3g} s", f"{of_score:.3g} s")
        )
        print(table[-1], flush=True)
    return pd.DataFrame(
        table, columns=["Case", "DuckDB's time over `score`'s", "DuckDB", "`score`"]
    )


def _policies() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    postcode, age = np.arange(POLICIES) % LEVELS, rng.integers(18, 81, POLICIES)
    zone, exposure = rng.integers(0, 5, POLICIES), rng.uniform(0.2, 1, POLICIES)
    rate = 0.2 * np.exp(0.1 * zone - 0.01 * (age - 45) + rng.normal(0, 0.3, LEVELS)[postcode])
    return pd.DataFrame(
        {
            "postcode": [f"AB{k // 10} {k % 10}" for k in postcode],
            "age": age,
            "zone": np.array(list("ABCDE"))[zone],
            "exposure": exposure,
            "claims": rng.poisson(rate * exposure),
        }
    )
