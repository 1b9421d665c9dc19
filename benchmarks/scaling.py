"""Whole commands, from CSV to report, as the portfolio grows."""

import sys
import tempfile
from pathlib import Path

import pandas as pd

import bayes_tariff as bt
from benchmarks.timing import Process, measured

COMMAND = (sys.executable, "-m", "bayes_tariff")
SPEC = """
[data]
file = "policies.csv"
exposure = "exposure"
claims = "claims"
cost = "cost"
[frequency]
formula = "zone + age + fuel + (1 | region)"
[severity]
formula = "zone + age + fuel"
"""
SIZES = [(100_000, 20), (1_000_000, 20), (10_000_000, 20), (1_000_000, 500), (1_000_000, 5000)]


def whole_commands() -> pd.DataFrame:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measured(*COMMAND, "demo", "--out", folder / "out")  # fills the compile cache
        rows.append(("`--help`", cost(measured(*COMMAND, "--help")), ""))
        rows.append(("`demo`", cost(measured(*COMMAND, "demo", "--out", folder / "out")), ""))
        for policies, regions in SIZES:
            # A child starts out with its parent's peak memory, so the parent must stay small.
            measured(sys.executable, "-m", __name__, folder / "policies.csv", policies, regions)
            (folder / "spec.toml").write_text(SPEC)
            fit = measured(*COMMAND, "fit", folder / "spec.toml", "--out", folder / "out")
            scoring = folder / "out", folder / "policies.csv", "--out", folder / "scored.parquet"
            score = measured(*COMMAND, "score", *scoring)
            rows.append((f"{policies:,} policies, {regions:,} regions", cost(fit), cost(score)))
            print(rows[-1], flush=True)
    return pd.DataFrame(rows, columns=["Case", "The command, or `fit`", "`score`"])


def cost(process: Process) -> str:
    return f"{process.seconds:.3g} s, {process.gib:.2f} GiB"


if __name__ == "__main__":
    path, policies, regions = sys.argv[1], *map(int, sys.argv[2:])
    simulation = bt.datasets.simulate(policies, regions=regions, region_sd=0.2)
    simulation.policies.round(4).to_csv(path, index=False)
