"""The off-balance factor, which brings a model's posterior mean total to the actual one.

A Poisson GLM brings in its claims exactly. A posterior need not: a wide posterior of log μ has a
high mean of μ, a gamma model balances ratios and not sums, and claims on rows with no exposure are
in no likelihood. So each model's mean is multiplied, in every draw, by

    actual total / posterior mean total.

Frequency is balanced to the claims. Severity then balances their product to the cost.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bayes_tariff.families.base import Link
from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import Draws, expected_totals, product
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.model.problem import Problem, rows_of
from bayes_tariff.model.terms import level_matrix, patterns
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio, take
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM, TWO_PARTS, KeyRatio

_MOST_STEPS = 100
_BALANCED = 1e-12
_WORTH_A_NOTE, _LARGE = 0.01, 0.1


def off_balances(
    problems: Mapping[str, Problem], draws: Mapping[str, Draws], among: Array | None = None
) -> dict[str, float]:
    """Each model's factor, for all the records or for those `among` which it was fitted.

    It is 1 where the user's own prior sets the level. Under a logit link it is for the odds.
    """
    factors = dict.fromkeys(problems, 1.0)
    balanced: list[Draws] = []
    for name, problem in problems.items():
        if not problem.settings.priors.base_rate:
            parts, ratio = [*balanced, draws[name]], PURE_PREMIUM if balanced else name
            factors[name] = off_balance(product(parts), problem.portfolio, ratio, among)
            balanced += [times(draws[name], factors[name])] if name == TWO_PARTS[0] else []
    return factors


def times(draws: Draws, factor: float) -> Draws:
    """With the base rate multiplied. The values that the likelihood saw are kept beside it."""
    if factor == 1:
        return draws
    intercept = draws.values[INTERCEPT] + np.log(factor)
    return replace(
        draws,
        values=draws.values | {INTERCEPT: intercept},
        parameters=draws.parameters | {"base_rate": np.exp(intercept[0])},
        fitted=draws.as_fitted.values,
    )


def notes(model: str, factor: float) -> list[Note]:
    if abs(factor - 1) < _WORTH_A_NOTE:
        return []
    message = f"{model}: the base rate is multiplied by {factor:.3f} to bring in the actual total."
    if is_large := abs(factor - 1) > _LARGE:
        message += (
            " Thin levels, a few large claims or a family that fits badly can do this. Pool or "
            "merge levels, cap claims, or choose another family."
        )
    return [Note(Kind.BALANCE, message, warning=is_large)]


def actual_total(portfolio: Portfolio, ratio: KeyRatio) -> float:
    """Of a key ratio's amount as in the files, on the rows with no weight too."""
    if ratio.amount == "cost" and portfolio.reported_cost is not None:
        return float(portfolio.reported_cost.sum())
    return float(np.sum(portfolio.measures.get(ratio.amount, 0.0)))


def off_balance(draws: Draws, portfolio: Portfolio, name: str, among: Array | None = None) -> float:
    """Of one key ratio."""
    rows, amounts = rows_of(portfolio, name), portfolio.measures[KEY_RATIOS[name].amount]
    if among is not None:
        rows, amounts = rows.take(among[rows.record]), amounts[among]
    columns, link = take(portfolio.columns, rows.record), draws.family.link
    cell, first = patterns(draws.terms, columns, len(rows))
    matrix, w = (
        level_matrix(draws.terms, take(columns, first), len(first)),
        np.bincount(cell, rows.w),
    )

    def total(shift: float) -> float:
        shifted = times(draws, float(np.exp(shift)))
        return float(expected_totals(shifted, matrix, w, [0 * first], 1).mean())

    return float(np.exp(balancing_shift(total, amounts.sum(), w.sum(), link)))


def balancing_shift(
    total: Callable[[float], float], actual: float, weight: float, link: Link
) -> float:
    """What to add to every η, for the `total` to be the actual. Under a log link it is one step."""
    shift = 0.0
    for _ in range(1 if link.multiplies else _MOST_STEPS):
        shift += (step := link.of_mean(actual / weight) - link.of_mean(total(shift) / weight))
        if abs(step) < _BALANCED:
            break
    return float(shift)
