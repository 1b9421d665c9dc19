"""The compiled loops, against NumPy on dense arrays."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from bayes_tariff.numerics import blockwise
from bayes_tariff.numerics.arrays import BLOCK_SIZE, interval
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.numerics.rate_totals import RateTotals

RNG = np.random.default_rng(0)
ROWS, SIZES = 6000, (1, 2, 3, 40, 1, 1, 4, 7, 60, 30, 50, 45, 900)


@pytest.fixture(params=["small", "large", "nested and sorted"])
def matrices(request):
    """With a year far from its origin, a number with many values, and a slope for each level."""
    starts = np.cumsum([0, *SIZES])
    levels = np.column_stack(
        [a + RNG.integers(n, size=ROWS) for a, n in zip(starts, SIZES, strict=False)]
    )
    if request.param == "nested and sorted":  # as cells are, with terms that others determine
        for inner, outer in ((1, 3), (7, 8), (9, 12)):
            levels[:, inner] = starts[inner] + levels[:, outer] % SIZES[inner]
        levels = levels[np.lexsort([levels[:, 3], levels[:, 2]])]
    numbers = np.column_stack([RNG.integers(2000, 2010, ROWS), *RNG.normal(3, 1, (2, ROWS))])
    entries, numeric = np.ones(levels.shape), np.full(len(SIZES), -1)
    entries[:, 4:7], numeric[4:7] = numbers, range(3)
    dense = np.zeros((ROWS, starts[-1]))
    np.put_along_axis(dense, levels, entries, axis=1)
    return LevelMatrix(
        levels.astype(np.uint32), numeric, numbers, starts, request.param != "small"
    ), dense


@pytest.mark.slow
def test_products_of_the_level_matrix(matrices):
    matrix, dense = matrices
    table, w = RNG.normal(size=(matrix.size, 300)), RNG.random(ROWS)
    w.flags.writeable = table.flags.writeable = False  # as pandas hands them over
    np.testing.assert_allclose(matrix @ table, dense @ table, atol=1e-9)
    np.testing.assert_allclose(matrix @ table[:, 0], dense @ table[:, 0], atol=1e-9)
    np.testing.assert_allclose(matrix.totals(w), w @ dense, rtol=1e-11)
    lead, square = matrix.starts[-2], table @ table.T
    found = matrix.cross_totals(w, len(SIZES) - 1)
    np.testing.assert_allclose(found, ((dense.T * w) @ dense)[:lead], rtol=1e-11)
    square[lead:, lead:] = 0
    found = matrix.quadratic(square[:lead], len(SIZES) - 1)
    np.testing.assert_allclose(found, ((dense @ square) * dense).sum(axis=1), rtol=1e-11)


def test_totals_of_rates_even_where_one_rate_alone_would_overflow(matrices):
    matrix, dense = matrices
    table, w = RNG.normal(0, 0.1, (matrix.size, 70)), RNG.random(ROWS) * (RNG.random(ROWS) > 0.2)
    table[matrix.starts[4]], table[0] = 0.5, -1000
    groups, power = RNG.integers(0, 5, (ROWS, 2)).astype(np.uint32), RNG.uniform(-2, 2, 70)
    amounts = w[:, None] * np.exp(power * (dense @ table))
    expected = [(groups == k).sum(axis=1) @ amounts for k in range(5)]
    np.testing.assert_allclose(RateTotals(matrix)(table, w, groups, 5, power), expected, rtol=1e-10)
    by_row = RateTotals(replace(matrix)).by_row(table)
    np.testing.assert_allclose(by_row, np.exp(dense @ table).sum(axis=1), rtol=1e-10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(blockwise.exp, np.exp), (blockwise.log, np.log), (blockwise.softplus, special.softplus)],
)
def test_exp_and_log_are_right_to_the_last_places_over_their_whole_range(ours, theirs):
    x = RNG.choice([-1, 1], BLOCK_SIZE) * 10 ** RNG.uniform(-323, 308, BLOCK_SIZE)
    x[::2] = RNG.uniform(-750, 750, BLOCK_SIZE // 2)
    x[::5] = RNG.uniform(0, 2, BLOCK_SIZE // 5)
    x[:7] = np.nan, np.inf, -np.inf, 0.0, 1.0, 709.7, 709.8
    np.testing.assert_allclose(ours(x[None])[0], theirs(x), rtol=1e-15, atol=1e-306)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("rows", [6, BLOCK_SIZE // 100])
def test_log_sum_exp_is_scipys_in_small_blocks_and_large(rows):
    x = np.random.default_rng(1).normal(0, 1000, (rows, 101))
    x[0], x[1, 5], x[2, 5], x[3, 5], x[4] = -np.inf, -np.inf, np.inf, np.nan, x[4] / 1e6
    np.testing.assert_allclose(blockwise.log_sum_exp(x), special.logsumexp(x, axis=1), rtol=1e-14)
    near = x[4:] / 20 - 5000
    expected = [special.logsumexp(sign * near, axis=1) for sign in (1, -1)]
    np.testing.assert_allclose(blockwise.log_sums(near), expected, rtol=1e-14)


@pytest.mark.parametrize("shape", [(1,), (2,), (41,), (7, 4000)])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_an_interval_is_numpys_pair_of_quantiles(shape, level):
    draws = RNG.normal(size=shape).round(2)
    expected = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=-1)
    np.testing.assert_allclose(interval(draws, level), expected, atol=1e-12)
