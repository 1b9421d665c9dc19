"""The portfolio's counts and claim sizes, against replicas drawn from the posterior."""

import numpy as np
import pandas as pd

from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictive import Single, summed
from bayes_tariff.model.problem import Problem
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.portfolio import take

_CHECK_DRAWS = 200


def predictive_check(
    problem: Problem, draws: Draws, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    """How many rows fall in each range, as seen and in replicas of the portfolio."""
    portfolio, rows, family = problem.portfolio, problem.rows, problem.family
    if family.has_zeros:
        rows = rows.take(portfolio.sampled[rows.record])
    columns = take(portfolio.columns, rows.record)
    # Counts are checked as they are, sizes as the mean of a row's claims.
    per = np.ones(len(rows)) if family.has_zeros else rows.w
    seen = np.rint(rows.w * rows.y) if family.discrete else rows.w * rows.y / per
    edges, names = _count_ranges(seen) if family.discrete else _size_ranges(seen, family.has_zeros)
    kept = draws.take(slice(None, None, max(len(draws) // _CHECK_DRAWS, 1)))

    def of_block(block: slice, block_rng: np.random.Generator) -> Array:
        law = Single.of(kept, take(columns, block), rows.w[block])
        drawn = law.draw(block_rng, rows.w[block, None]) / per[block, None]
        at_most = [np.count_nonzero(drawn <= edge, axis=0) for edge in edges]
        return np.diff(at_most, axis=0, prepend=0.0, append=len(drawn))

    replicas = summed(of_block, len(rows), len(kept), rng, f"{problem.name}: predictive checks")
    lower, upper = interval(replicas, level)
    observed = np.bincount(np.searchsorted(edges, seen), minlength=len(names))
    table = {
        "model": problem.name,
        "range": names,
        "observed": observed,
        "expected": replicas.mean(axis=1),
    }
    return pd.DataFrame(table | {"lower": lower, "upper": upper})


def _count_ranges(seen: Array) -> tuple[Array, list[str]]:
    top = int(seen.max())
    edges = (
        np.arange(top + 1)
        if top < 8
        else np.unique(np.append(0, np.rint(np.geomspace(1, top, 7)))).astype(int)
    )
    starts = np.append(0, edges + 1)
    return edges, [
        f"{a}" if a == b else f"{a}–{b}" for a, b in zip(starts, edges, strict=False)
    ] + [f"{starts[-1]}+"]


def _size_ranges(seen: Array, zeros: bool) -> tuple[Array, list[str]]:
    paid = seen[seen > 0] if seen.any() else np.ones(1)
    low, high = np.quantile(paid, [0.02, 0.995])
    cuts = np.geomspace(low, high, 9 if len(paid) > 100 else 6)
    edges = np.unique([0.0] * zeros + [float(f"{x:.2g}") for x in cuts])
    return edges, [f"≤ {x:,.6g}" if x else "0" for x in edges] + [f"> {edges[-1]:,.6g}"]
