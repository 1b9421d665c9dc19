"""The arithmetic of the flags, on levels that are made by hand."""

import numpy as np
import pytest
from scipy import stats

from bayes_tariff.monitoring import flags
from bayes_tariff.monitoring.expectation import Levels
from studies.alarms import years


def poisson(expected, actual=None):
    """Counts whose means are known exactly."""
    mean = np.array(expected, float)
    actual = mean if actual is None else np.array(actual, float)
    draws = np.tile(mean[:, None], 2)
    return Levels(actual, actual, draws, mean, actual, 0 * mean, 1.0, True, True)


def test_the_levels_chances_add_up_and_grow_with_size_until_500_claims():
    factors = {"total": [9000], "fuel": [8990, 10], "zone": [5, 95, 400, 500, 8000]}
    found = flags.false_alarm_rates_of_levels({x: poisson(own) for x, own in factors.items()}, 0.05)
    assert found["total"] == 0 and found["fuel"][0] == found["fuel"][1] > 0.05 / 20
    assert found["fuel"][0] + found["zone"].sum() == pytest.approx(0.05)
    assert np.sign(np.diff(found["zone"])).tolist() == [1, 1, 1, 0]


def test_with_known_means_false_flags_come_at_about_the_chance_that_is_given():
    rng, mean = np.random.default_rng(0), np.array([200, 400, 600, 900, 2000, 4000])
    chances = flags.false_alarm_rates_of_levels({"zone": poisson(mean)}, 0.2)["zone"]
    no_misfit = flags.Misfit(0 * chances, 0 * chances)
    runs = [poisson(mean, rng.poisson(mean)) for _ in range(1000)]
    flagged = [flags.flags_of_levels(run, no_misfit, chances).any() for run in runs]
    assert 0.12 < np.mean(flagged) < 0.2 + 0.025  # Bonferroni's bound, and two standard errors


def test_among_levels_that_misfit_one_that_seemed_to_fit_is_not_flagged_for_its_misfit():
    """It had 11 claims for 7 then, and has 25 now. The exact test of two rates sees no more."""
    mean = np.array([6000, 7, *[50] * 10])
    then = np.array([1, 1.6, *[0.5, 1.6] * 5])
    now = poisson(mean, mean * np.array([1, 3.6, *then[2:]]))
    found = flags.flags_of_levels(now, flags.Misfit.of(then, 1 / mean), np.full(12, 0.01))
    assert stats.binomtest(25, 11 + 25).pvalue > 0.02 and not found.any()


@pytest.mark.parametrize(
    ("actual", "expected"),
    [
        ([3000, 140, 5], [0, 1, 0]),
        ([3000, 65, 5], [0, -1, 0]),
        ([4000, 100, 5], [1, 0, 0]),
    ],
)
def test_where_two_levels_hold_nearly_all_the_flag_goes_to_the_one_that_moved(actual, expected):
    levels = poisson([3000, 100, 5], actual)
    chances = flags.false_alarm_rates_of_levels({"use": levels}, 0.06)["use"]
    no_misfit = flags.Misfit(0 * chances, 0 * chances)
    assert flags.flags_of_levels(levels, no_misfit, chances).tolist() == expected


def test_the_simulated_years_have_one_truth():
    cell = ["zone", "fuel", "age", "region"]
    first, second = years.two_years(np.random.default_rng(0))
    rates = [
        x.assign(rate=x["mean"] / x["exposure"]).groupby(cell)["rate"] for x in (first, second)
    ]
    assert (rates[0].mean() / rates[1].mean()).dropna().to_numpy() == pytest.approx(1)
    assert second.query("zone == 'F'")["mean"].sum() == pytest.approx(years.CLAIMS)
