"""An insurer's two extracts, with every fault that a join can meet, and their join in pandas."""

import numpy as np
import pandas as pd

from tests.helpers import two_part

LEDGER_SPEC = two_part(
    "zone",
    data={"policy": ["policy", "car"], "start": "start", "end": "end", "invalid_rows": "drop"},
    claims={"cost": "paid", "id": "claim", "date": "day", "negative": "offset"},
)


def extracts(seed=0, cars=400, claims=700):
    """Each car has three periods, with gaps between some, and each claim up to three payments."""
    rng, first = np.random.default_rng(seed), pd.Timestamp("2022-01-01")
    car, period = np.divmod(np.arange(3 * cars), 3)
    start = first + pd.to_timedelta(200 * period, "D")
    policies = pd.DataFrame({"policy": [f"{i // 2:05}" for i in car], "car": car % 2 + 1}).assign(
        start=start,
        end=start + pd.to_timedelta(rng.choice([200, 200, 150], len(car)), "D"),
        zone=rng.choice([*"ABC"], len(car)),
    )
    car = rng.integers(0, cars + 20, claims)
    lines = pd.DataFrame({"policy": [f"{i // 2:05}" for i in car], "car": car % 2 + 1}).assign(
        claim=[f"C{i}" for i in range(claims)],
        day=first + pd.to_timedelta(rng.integers(0, 61, claims) * 10, "D"),  # some on an edge
    )
    lines = lines.loc[lines.index.repeat(rng.integers(1, 4, claims))]
    signs = rng.choice([1, -0.25, 0], len(lines), p=[0.85, 0.1, 0.05])
    lines["paid"] = signs * rng.gamma(1, 1200, len(lines)).round()
    return [x.sample(frac=1, random_state=seed, ignore_index=True) for x in (policies, lines)]


def joined_by_pandas(policies, lines):
    """A row for each claim: `zone` is that of its period, and `known` says if it has a policy."""
    claims = lines.groupby(["claim", "policy", "car", "day"], as_index=False)["paid"].sum()
    pairs = claims.merge(policies, on=["policy", "car"])
    held = pairs.query("start <= day < end")[["claim", "zone"]]
    return claims.merge(held, how="left").assign(known=lambda x: x["claim"].isin(pairs["claim"]))
