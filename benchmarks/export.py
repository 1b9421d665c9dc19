"""`python -m benchmarks.export MODEL FILE COPIES` writes a case's rows as CSV."""

import sys

import numpy as np
import pandas as pd

from benchmarks.cases import portfolio

if __name__ == "__main__":
    rows, copies = portfolio(sys.argv[1]), int(sys.argv[3])
    rng, parts = np.random.default_rng(0), [rows]
    for _ in range(copies - 1):  # with these shuffled, a copy's policies are new cells
        shuffled = {x: rng.permutation(rows[x].to_numpy()) for x in ("VehPower", "Region")}
        parts.append(rows.assign(**shuffled))
    pd.concat(parts).to_csv(sys.argv[2], index=False)
