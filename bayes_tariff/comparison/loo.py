"""PSIS-LOO on policies (Vehtari, Gelman and Gabry 2017), a block of rows at a time.

A policy with several rows is left out whole, and each of its rows is then scored.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from bayes_tariff.bayes.diagnostics import relative_efficiency
from bayes_tariff.bayes.importance import highest_k, smoothed
from bayes_tariff.comparison.target import Target
from bayes_tariff.model.draws import Draws
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, group_rows
from bayes_tariff.numerics.blockwise import log_sum_exp, log_sums

_MOST_ROWS = 2000  # that are left out together, so that their draws fit in memory
_FLAT = 0.15  # log ratios within this range are bounded, and smoothing would change nothing


@dataclass(frozen=True)
class Loo:
    """For each row. `pareto_k` is infinite where it is undefined, as for a tied or short tail.

    It is NaN only where the ratios were too even to need smoothing, which is safe.
    """

    elpd: Array
    fitted: Array  # the log predictive density with the row left in
    pareto_k: Array
    constant: Array  # the log-likelihood is the same in every draw
    draws: int

    @property
    def highest_k(self) -> float:
        return highest_k(self.draws)

    @property
    def parameters(self) -> float:
        """Their effective number, p_loo."""
        return float((self.fitted - self.elpd).sum())

    @property
    def unreliable(self) -> Array:
        return self.pareto_k > self.highest_k


def loo(target: Target, parts: Sequence[Draws], block_size: int = 2 * BLOCK_SIZE) -> Loo:
    efficiency = relative_efficiency(parts)
    if (policy := target.portfolio.repeated_policy) is not None:
        return _by_policy(target, parts, policy[target.rows.record], efficiency, block_size)
    place, distinct = target.distinct(parts)
    elpd, fitted, k, span = np.full((4, len(distinct.rows)), np.nan)

    def leave_out(block: slice, likelihood: Array, density: Array) -> None:
        """elpd = log Σ weight × density, with weights in proportion to 1 / likelihood."""
        log_draws = np.log(density.shape[1])
        log_sum, log_total = log_sums(likelihood)  # the second, of the weights, serves even rows
        fitted[block] = (log_sum if density is likelihood else log_sum_exp(density)) - log_draws
        elpd[block] = log_draws - log_total  # where the density is the likelihood
        span[block] = np.ptp(likelihood, axis=1)
        uneven = span[block] > _FLAT
        redo = uneven if density is likelihood else uneven | (density[:, 0] != likelihood[:, 0])
        if redo.any():
            weights = -likelihood[redo] - log_total[redo, None]
            if uneven.any():
                weights[uneven[redo]], k[block][uneven] = smoothed(-likelihood[uneven], efficiency)
            elpd[block][redo] = log_sum_exp(weights + density[redo])

    distinct.each_block(leave_out, parts, block_size, f"LOO of {target.name}")
    k[~np.isfinite(span + elpd)] = np.inf
    return Loo(elpd[place], fitted[place], k[place], (span == 0)[place], len(parts[0]))


def _by_policy(
    target: Target, parts: Sequence[Draws], policy: Array, efficiency: float, block_size: int
) -> Loo:
    """The weights are in proportion to 1 / the likelihood of all the policy's rows."""
    place, kept, starts = _distinct_policies(target.distinct(parts)[0], policy)
    elpd, fitted, k, span = np.full((4, len(kept)), np.nan)

    def leave_out(block: slice, likelihood: Array, density: Array) -> None:
        firsts = starts[slice(*np.searchsorted(starts, [block.start, block.stop]))] - block.start
        ratios, rows = -np.add.reduceat(likelihood, firsts), np.diff(firsts, append=len(density))
        weights, policy_k = ratios - log_sum_exp(ratios)[:, None], np.full(len(firsts), np.nan)
        if (uneven := (policy_span := np.ptp(ratios, axis=1)) > _FLAT).any():
            weights[uneven], policy_k[uneven] = smoothed(ratios[uneven], efficiency)
        k[block], span[block] = np.repeat(policy_k, rows), np.repeat(policy_span, rows)
        fitted[block] = log_sum_exp(density) - np.log(density.shape[1])
        elpd[block] = log_sum_exp(np.repeat(weights, rows, axis=0) + density)

    target.on(kept).each_block(leave_out, parts, block_size, f"LOO of {target.name}", starts)
    k[~np.isfinite(span + elpd)] = np.inf
    return Loo(elpd[place], fitted[place], k[place], (span == 0)[place], len(parts[0]))


def _distinct_policies(kind: Array, policy: Array) -> tuple[Array, Array, Array]:
    """One policy stands for all whose rows are of the same kinds.

    Gives each row's place among the rows that are kept, those rows, and where each policy starts.
    """
    piece = pd.Series(policy).groupby(policy).cumcount().to_numpy() // _MOST_ROWS
    policy, first = group_rows([policy, piece], len(policy))
    signature = np.zeros(len(first), np.uint64)
    np.add.at(signature, policy, pd.util.hash_array(kind + 1))
    _, leaders, alike = np.unique(signature, return_index=True, return_inverse=True)
    kept = np.flatnonzero(np.isin(policy, leaders))
    kept = kept[np.argsort(policy[kept], kind="stable")]
    same, first = group_rows([alike[policy], kind], len(policy))
    place = np.empty(len(first), int)
    place[same[kept]] = np.arange(len(kept))
    return place[same], kept, np.flatnonzero(np.diff(policy[kept], prepend=-1))


def stacking_weights(elpd: Array) -> Array:
    """The mixture of models (columns) with the best leave-one-out density (Yao et al. 2018).

    With p the densities of the n rows, the weights w ≥ 0 minimise n (Σ w − 1) − Σ_rows log(p · w).
    At that optimum they add up to 1, so they need no constraint.
    """
    density, (n, models) = np.exp(elpd - elpd.max(axis=1, keepdims=True)), elpd.shape

    def cost(weights: Array) -> tuple[float, Array]:
        mixture = np.maximum(density @ weights, 1e-300)
        value = n * (weights.sum() - 1) - np.log(mixture).sum()
        gradient = n - (1 / mixture) @ density
        return value / np.sqrt(n), gradient / np.sqrt(n)

    start, options = np.full(models, 1 / models), {"ftol": 1e-15, "gtol": 1e-10}
    best = minimize(cost, start, jac=True, bounds=[(1e-12, None)] * models, options=options).x
    return best / best.sum()
