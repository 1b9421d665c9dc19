"""Save fits with the features that came after 072733f, and the premiums that they give.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/record_fits.py tests/released/COMMIT

A release is recorded once, and its folder is never written again.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_tariff as bt

SAMPLING = {"draws": 20, "tune": 150, "chains": 2}
COLUMNS = {"exposure": "exposure", "claims": "claims", "cost": "cost"}
SPECS = {
    "perils_from_a_ledger": {
        "data": {"policy": "key", "start": "start", "end": "end", "as_of": "2024-10-31"}
        | {"annual_premium": "annual", "invalid_rows": "drop"},
        "claims": {"cost": "paid", "id": "claim", "date": "day", "peril": "peril"}
        | {"negative": "offset"},
        "frequency": {"formula": "zone + smooth(years)"},
        "severity": {"formula": "fuel"},
        "perils": {
            "damage": {"levels": ["damage"], "large_losses": {"cap": 2000, "tail": "pareto"}},
            "glass": {"levels": ["glass"], "covered": "has_glass"},
        },
        "tariff": {"groups": {"years": 3}, "round": 0.01} | {"min_premium": 300, "fee": 20},
    },
    "controls_and_offset": {
        "data": COLUMNS | {"only": {"year": [2021, 2022, 2023]}},
        "variables": {
            "year": {"numeric": True, "origin": 2025},
            "excess": {"numeric": True, "values": {"0": 1, "500": 0.9}},
        },
        "frequency": {"formula": "year + fuel + log(value) + offset(log(excess)) + (1 | region)"},
        "severity": {"formula": "smooth(years, by = fuel)"},
        "tariff": {"controls": ["year", "fuel"], "target_loss_ratio": 0.7},
    },
    # The release fitted this with warnings, or with none.
    "doubtful": {
        "data": COLUMNS,
        "variables": {"year": {"numeric": True, "origin": 2025}, "coded": {"bands": [2, 5]}},
        "frequency": {"formula": "claims ~ years + coded"},
        "severity": {"formula": "year"},
        "large_losses": {"cap": 2000},
        "tariff": {"controls": ["year"], "target_loss_ratio": 65, "loadings": {"expenses": 20}},
    },
}


def files():
    rows = bt.datasets.simulate(1500, seed=1, frequency=0.6, severity=900, regions=6).policies
    rng, size = np.random.default_rng(1), len(rows)
    start = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 365, size), "D")
    rows = rows.assign(
        key=[f"KEY-{k:04}" for k in range(size)],
        start=start,
        end=start + pd.to_timedelta((365 * rows["exposure"]).round(), "D"),
        year=rng.integers(2020, 2024, size),
        years=rng.integers(0, 7, size),
        coded=lambda x: x["years"].mask(x.index % 50 == 0, 999),
        value=rng.lognormal(2, 0.3, size).round(2),
        excess=rng.choice([0, 500], size),
        annual=np.where(rows["fuel"] == "diesel", 650.0, 550.0),
        has_glass=rng.random(size) < 0.7,
    )
    own = rows.loc[rows.index.repeat(rows["claims"])].reset_index(drop=True)
    ledger = own[["key"]].assign(
        claim=own.index,
        day=own["start"] + (own["end"] - own["start"]) * rng.random(len(own)),
        peril=np.where(own["has_glass"] & (rng.random(len(own)) < 0.5), "glass", "damage"),
        paid=rng.gamma(1.5, 700, len(own)).round(2),
    )
    ledger.loc[:3, "paid"] = 0, 0, -50, 100
    ledger.loc[3, "key"] = "KEY-9999"
    return rows, ledger


def record(folder):
    rows, ledger = files()
    folder.mkdir()
    rows[1:13].to_csv(folder / "policies.csv", index=False)
    for name, spec in SPECS.items():
        claims = ledger if "claims" in spec else None
        fit = bt.fit(spec | {"sampling": SAMPLING}, rows, claims=claims, seed=2)
        with tempfile.TemporaryDirectory() as work:
            fit.save(work)
            shutil.copy(Path(work, "fit.zip"), folder / f"{name}.zip")
        prices = fit.score(rows[1:13]).iloc[:, rows.shape[1] :]
        prices.to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
