"""The additive fit of two factors, against values whose parts are known."""

import numpy as np
import pytest

from bayes_tariff.numerics.least_squares import additive_fit

RNG, ROWS = np.random.default_rng(0), 20_000
MANY = RNG.integers(0, 1000, ROWS)
SECOND = {
    "crossed": RNG.integers(0, 50, ROWS),
    "nested": MANY // 10,
    "the same": MANY,
    "a chain of neighbours": MANY + RNG.integers(0, 2, ROWS),
    "with unused levels": 3 * RNG.integers(0, 50, ROWS),
    "one level": 0 * MANY,
}


@pytest.mark.parametrize("second", SECOND.values(), ids=SECOND)
def test_a_sum_of_two_effects_is_kept_and_what_is_left_has_no_mean_in_any_level(second):
    rng = np.random.default_rng(1)
    w, additive = rng.lognormal(0, 2, ROWS), np.sin(MANY / 300) + np.cos(second / 200)
    assert additive_fit(additive, w, MANY, second) == pytest.approx(additive, abs=1e-8)
    y = rng.normal(size=ROWS)
    left = y - additive_fit(y, w, MANY, second)
    for levels in (MANY, second):
        assert np.bincount(levels, w * left) == pytest.approx(0, abs=1e-7)
