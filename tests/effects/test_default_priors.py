"""A curve holds its level where the data stop, and a weak prior gives way to strong data."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import note
from tests.zones import book, costs, counts, premiums, with_claims

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("curve", ["smooth", "decreasing"])
@pytest.mark.parametrize("end", [1, -1])
def test_a_curve_holds_its_level_through_scattered_values_at_either_end(curve, end):
    """Frequency falls by 12% a year up to 15 and is then flat. 0.3% of the cars are classics."""
    rows, rng = book(20000, seed=3)
    is_classic, size = rng.random(len(rows)) < 0.003, len(rows)
    age = np.where(is_classic, rng.integers(16, 71, size), rng.integers(0, 16, size))
    rows = with_claims(rows.assign(x=end * age), rng, 0.15 * np.exp(-0.12 * np.minimum(age, 15)))
    curve = "increasing" if (curve, end) == ("decreasing", -1) else curve
    fit = bt.fit(counts(f"zone + {curve}(x)"), rows)
    oldest = premiums(fit, zone=["A"], x=end * age.max())
    assert oldest == pytest.approx(0.15 * np.exp(-1.8), rel=0.3)


def test_the_level_of_a_thin_end_is_unsure_and_a_note_says_where_it_starts():
    rows, rng = book(20000)
    rows["x"] = np.append(rng.integers(0, 16, len(rows) - 3), [30, 45, 60])
    fit = bt.fit(counts("smooth(x)"), with_claims(rows, rng))
    edge, end = fit.score(pd.DataFrame({"x": [15, 60]})).itertuples()
    assert np.log(end.upper / end.lower) == pytest.approx(3.92 * 0.5, rel=0.2)  # the prior's
    assert edge.upper / edge.lower < 1.5 and "above 15" in note(fit, "level_end").message


def test_a_large_make_does_not_pay_for_the_prior_of_many_thin_ones():
    rows, rng = book(10000)
    rows["make"] = np.where(rng.random(len(rows)) < 0.6, 0, rng.integers(1, 190, len(rows)))
    rows = with_claims(rows, rng, rate=0.1)
    rows["cost"] = rows["claims"] * rng.lognormal(7, 1, len(rows)).round(2)
    fit = bt.fit(costs("zone + make", "make", variables={"make": {}}), rows)
    own = fit.score(rows[rows["make"] == 0])
    assert fit.passed and own["premium"].sum() == pytest.approx(own["cost"].sum(), rel=0.05)
    assert "narrowed to sd" in fit.table("priors").query("model == 'severity'")["prior"].iloc[1]


def test_small_factors_of_a_few_claim_sizes_share_one_scale():
    """Size depends on the cover alone. Each other level has an information of about 10.

    That keeps 0.9 of its noise under the user's own prior of 0.99, and 0.6 under one of 0.4.
    """
    rows, rng = book(700)
    rows = with_claims(rows.assign(**{x: rng.integers(0, 6, len(rows)) for x in "uvw"}), rng)
    rows["cover"] = rng.integers(0, 2, len(rows))
    size = 1000 * 4.0 ** rows["cover"]
    rows["cost"] = rng.gamma(rows["claims"] / 2 + 1e-12, 2 * size).round(2) + rows["claims"]
    noise = []
    for priors in ({"effect_sd": 0.99}, {}):
        spec = costs("zone", "cover + u + v + w", variables={x: {} for x in "uvw"})
        spec["severity"]["priors"] = priors
        fit = bt.fit(spec, rows)
        table = fit.relativities().query("model == 'severity'").set_index("factor")
        noise.append(np.log(table["relativity"].drop("cover")).groupby("factor").std().mean())
    assert fit.passed and noise[1] < 0.75 * noise[0]
    cover = table.loc["cover"]
    np.testing.assert_allclose(cover["relativity"], cover["classical"], rtol=0.1)


def health():
    """Hospital stays by age: many in infancy, a bump at 30, and a steep rise with old age."""
    rows, rng = book(10000, 0)
    x = rows["age"] = rng.integers(0, 91, len(rows))
    eta = 3.5 * np.exp(-x / 2.5) + 1.3 * np.exp(-(((x - 30) / 5) ** 2)) + 3.5 * (x / 90) ** 3
    return rows.assign(claims=rng.poisson(rows["exposure"] * 0.01 * np.exp(eta)))


def test_a_sharp_peak_is_that_of_reml():
    """gam(claims ~ s(age, k = 40) + offset(log(exposure)), poisson, method = "REML") in R."""
    fit = bt.fit(counts("smooth(age)"), health())
    assert fit.passed and premiums(fit, age=[0]) == pytest.approx(0.2765, rel=0.05)
    assert "scale 0.5" not in fit.table("priors")["prior"][1]


def test_a_prior_that_the_user_has_tightened_holds():
    spec = counts("smooth(age)")
    spec["frequency"]["priors"] = {"group_sd": 0.2}
    fit = bt.fit(spec, health())
    assert premiums(fit, age=[0]) < 0.2 and "scale 0.2" in fit.table("priors")["prior"][1]


def test_a_monotone_curve_follows_a_sharp_peak():
    rows, rng = book(10000, 0)
    rows["age"] = rng.integers(0, 60, len(rows))
    rows["claims"] = rng.poisson(rows["exposure"] * 0.02 * np.exp(3 * np.exp(-rows["age"] / 2.5)))
    fit, infants = bt.fit(counts("decreasing(age)"), rows), rows[rows["age"] == 0]
    own = infants["claims"].sum() / infants["exposure"].sum()
    rates = premiums(fit, age=range(60))
    assert fit.passed and rates[0] == pytest.approx(own, rel=0.1) and (np.diff(rates) <= 0).all()


@pytest.mark.parametrize("levels", [2, 8])
def test_a_level_at_thirty_times_the_rest_pays_for_its_own_claims(levels):
    rows, rng = book()
    rows = rows.assign(kind=rng.integers(1, levels, len(rows)), exposure=1.0)
    rows["claims"] = rng.poisson(1 / 30, len(rows))
    rows.loc[:7, ["kind", "claims"]] = 0, 1
    fit = bt.fit(counts("kind"), rows)
    assert fit.passed and premiums(fit, kind=[0]) == pytest.approx(1, rel=0.1)
    assert "widened to sd" in fit.table("priors")["prior"][1]


def test_one_huge_claim_does_not_loosen_the_prior_of_its_level():
    rows = with_claims(*book()).query("claims == 1").reset_index()
    rows.loc[0, ["zone", "cost"]] = "D", 100_000
    fit = bt.fit({"data": {"cost": "cost"}, "severity": {"formula": "zone"}}, rows)
    assert "widened" not in fit.table("priors")["prior"][1]
