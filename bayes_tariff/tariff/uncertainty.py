"""Predictive simulation: the portfolio's total, and checks of the counts and claim sizes."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.predictive import Single, predictive, terms_in
from bayes_tariff.design.problem import Problem
from bayes_tariff.design.terms import patterns
from bayes_tariff.numerics import cores
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, blocks_of, interval
from bayes_tariff.portfolio.portfolio import take
from bayes_tariff.portfolio.records import policy_weight
from bayes_tariff.tariff.experience import Experience

QUANTILES = (0.005, 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975, 0.995)
_BUDGET = 40_000_000  # random numbers that one exhibit may draw
_CHECK_DRAWS, _VARIANCE_DRAWS = 200, 100


def total_amount(
    parts: Sequence[Draws], experience: Experience, rng: np.random.Generator
) -> pd.DataFrame:
    """Another period with the same policies. Process variance is that left once all is known.

    With too many cells to simulate each, or more variance than the family can draw, a draw's
    total is gamma. It has that draw's exact mean,
    and the process variance of the nearest of a hundred draws, which differ little in it.
    """
    portfolio, rows, mean = experience.portfolio, experience.rows, experience.total
    columns, each = take(portfolio.columns, rows.record), policy_weight(rows.w, rows.count)
    apart = [each] if parts[0].family.shape_is_per_policy else []
    place, first = patterns(terms_in(parts), columns, len(rows), *apart)
    columns, each, w = take(columns, first), each[first], np.bincount(place, rows.w)[:, None]
    size = len(parts[0])
    exact = len(first) * size <= _BUDGET and all(part.widening == 1 for part in parts)
    step = 1 if exact else max(size // _VARIANCE_DRAWS, 1)
    kept = [part.take(slice(None, None, step)) for part in parts]

    def of_block(block: slice, own: np.random.Generator) -> Array:
        law = predictive(kept, take(columns, block), each[block])
        variance = law.moments(w[block])[1].sum(axis=0)
        return np.array([variance, law.draw(own, w[block]).sum(axis=0) if exact else 0 * variance])

    variance, total = _summed(of_block, len(first), len(kept[0]), rng, "the portfolio's total")
    if not exact:
        near = variance[np.arange(size) // step]
        total = rng.gamma(mean**2 / near, near / mean, (10, size)).ravel()
    spreads = {
        "sd": variance.mean() + mean.var(),
        "process_sd": variance.mean(),
        "parameter_sd": mean.var(),
    }
    found = {"actual": rows.w @ rows.y, "mean": mean.mean()} | {
        k: np.sqrt(v) for k, v in spreads.items()
    }
    found |= {
        f"{100 * q:g}%": x for q, x in zip(QUANTILES, np.quantile(total, QUANTILES), strict=True)
    }
    return pd.DataFrame(
        {
            "statistic": list(found),
            "value": np.array(list(found.values())) * portfolio.large_loss_loading,
        }
    )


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

    def of_block(block: slice, own: np.random.Generator) -> Array:
        law = Single.of(kept, take(columns, block), rows.w[block])
        drawn = law.draw(own, rows.w[block, None]) / per[block, None]
        at_most = [np.count_nonzero(drawn <= edge, axis=0) for edge in edges]
        return np.diff(at_most, axis=0, prepend=0.0, append=len(drawn))

    replicas = _summed(of_block, len(rows), len(kept), rng, f"{problem.name}: predictive checks")
    lower, upper = interval(replicas, level)
    observed = np.bincount(np.searchsorted(edges, seen), minlength=len(names))
    table = {
        "model": problem.name,
        "range": names,
        "observed": observed,
        "expected": replicas.mean(axis=1),
    }
    return pd.DataFrame(table | {"lower": lower, "upper": upper})


def _summed(
    of_block: Callable[[slice, np.random.Generator], Array],
    rows: int,
    draws: int,
    rng: np.random.Generator,
    stage: str,
) -> Array:
    """Over blocks of rows, each with random numbers of its own."""
    blocks = list(blocks_of(rows, draws, 2 * BLOCK_SIZE))
    tasks = zip(blocks, rng.spawn(len(blocks)), strict=True)
    return np.sum(cores.each(lambda task: of_block(*task), tasks, stage), axis=0)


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
