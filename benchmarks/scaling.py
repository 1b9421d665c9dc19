"""Whole commands, from CSV to report, as the portfolio grows."""

import sys
import tempfile
from pathlib import Path

import numpy as np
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
LEDGER_SPEC = (
    SPEC[SPEC.index("[frequency]") :]
    + """
[data]
file = "policies.csv"
policy = ["policy", "vehicle"]
start = "start"
end = "end"
[claims]
file = "ledger.csv"
cost = "paid"
id = "claim"
date = "loss_date"
negative = "offset"
amounts = "payments"
"""
)
DEVELOPED_SPEC = (
    LEDGER_SPEC.replace("[claims]", 'as_of = "2025-12-31"\n[claims]')
    + """reported = "report_date"
booked = "booking_date"
"""
)
LEDGER_LINES = 1_000_000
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
        measured(sys.executable, "-m", __name__, folder / "policies.csv", 10_000_000, 20, "ledger")
        case = f"10,000,000 policies, {LEDGER_LINES:,} ledger lines"
        for label, spec in ((case, LEDGER_SPEC), ("The same, developed", DEVELOPED_SPEC)):
            (folder / "spec.toml").write_text(spec)
            fit = measured(*COMMAND, "fit", folder / "spec.toml", "--out", folder / "out")
            rows.append((label, cost(fit), ""))
    return pd.DataFrame(rows, columns=["Case", "The command, or `fit`", "`score`"])


def cost(process: Process) -> str:
    return f"{process.seconds:.3g} s, {process.gib:.2f} GiB"


def as_extracts(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each policy has two vehicles and two periods. Further payments fill up the ledger."""
    rng, number = np.random.default_rng(0), np.arange(len(rows))
    days = np.rint(rows["exposure"].to_numpy() * 365).astype(int)
    start = np.datetime64("2023-01-01") + number // 4 % 365 + number % 2 * 365
    key = pd.DataFrame({"policy": "P" + pd.Series(number // 4).astype(str)})
    key["vehicle"] = number // 2 % 2 + 1
    policies = key.join(rows.drop(columns=["exposure", "claims", "cost"]))
    row = number.repeat(rows["claims"])  # of each claim
    loss_date = start[row] + rng.integers(days[row])
    cost = rows["cost"].to_numpy()[row] / rows["claims"].to_numpy()[row]
    further = rng.integers(len(row), size=LEDGER_LINES - len(row))
    claim = rng.permutation(np.append(np.arange(len(row)), further))  # of each line
    share = rng.uniform(0.2, 1, len(claim))
    paid = (cost / np.bincount(claim, share))[claim] * share
    ledger = key.iloc[row[claim]].assign(
        claim=claim, loss_date=loss_date[claim], paid=paid.round(2)
    )
    reported = (loss_date + rng.exponential(30, len(row)).clip(max=180).astype("m8[D]"))[claim]
    ledger["report_date"] = reported
    ledger["booking_date"] = reported + rng.exponential(45, len(claim)).clip(max=180).astype(
        "m8[D]"
    )
    return policies.assign(start=start, end=start + days), ledger


if __name__ == "__main__":
    path, size, regions = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    if sys.argv[4:]:
        simulated = bt.datasets.simulate(size, regions=regions, region_sd=0.2, frequency=0.085)
        written, payments = as_extracts(simulated.policies)
        payments.to_csv(path.with_name("ledger.csv"), index=False)
    else:
        written = bt.datasets.simulate(size, regions=regions, region_sd=0.2).policies.round(4)
    written.to_csv(path, index=False)
