"""The rates bring in the actual total, and each level pays its expected cost."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from studies.portfolios import PORTFOLIOS, factors_of, roles_of
from tests.helpers import draws, long_if, rich_portfolio
from tests.zones import book, costs, counts, premiums, with_claims

pytestmark = pytest.mark.slow


def lognormal_costs(rows, rng, sd):
    return rows.assign(cost=(rows["claims"] * rng.lognormal(7, sd, len(rows))).round(2))


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian"])
def test_thin_levels_bring_in_the_actual_cost_and_claims(family):
    rows, rng = book(3000)
    weights = 1 / np.arange(1, 61)
    rows["make"] = rng.choice([f"M{i}" for i in range(60)], len(rows), p=weights / weights.sum())
    rows = lognormal_costs(with_claims(rows, rng, rate=0.08), rng, 1.1)
    spec = costs("zone + make", "make")
    spec["severity"]["family"] = family
    fit = bt.fit(spec, rows)
    scored, one_way = fit.score(rows), fit.table("one_way").query("factor == 'zone'")
    assert scored[["premium", "expected"]].sum().tolist() == pytest.approx([rows["cost"].sum()] * 2)
    assert one_way["expected_claims"].sum() == pytest.approx(rows["claims"].sum())


@pytest.mark.parametrize("weight", ["exposure", "premium"])
def test_the_rates_pay_for_claims_on_rows_with_no_weight(weight):
    rows, rng = book()
    rows = with_claims(rows, rng).assign(earned=lambda x: 600 * x["exposure"])
    rows.loc[(rows["claims"] > 0) & (rng.random(len(rows)) < 0.08), ["exposure", "earned"]] = 0
    spec = {"data": {"premium": "earned", "cost": "cost"}, "loss_ratio": {"formula": "zone"}}
    spec = costs() if weight == "exposure" else spec
    spec["data"]["accept"] = [f"claims_without_{weight}"]
    fit = bt.fit(spec, rows)
    assert fit.score(rows)["premium"].sum() == pytest.approx(rows["cost"].sum())
    assert fit.table("total")["value"][:2].tolist() == pytest.approx([rows["cost"].sum()] * 2)


def test_the_users_own_prior_on_the_level_is_not_balanced_away():
    rows = with_claims(*book(500))
    spec = counts("1")
    spec["frequency"]["priors"] = {"base_rate": 0.5, "base_rate_sd": 0.001}
    assert premiums(bt.fit(spec, rows), exposure=[1.0]) == pytest.approx(0.5, rel=0.001)


def test_the_odds_of_a_large_claim_are_balanced_too():
    rows = with_claims(*book(3000)).query("claims == 1")
    model = {"formula": "zone + (1 | age)", "threshold": 4000}
    fit = bt.fit({"data": {"claims": "claims", "cost": "cost"}, "large_claims": model}, rows)
    assert fit.score(rows)["premium"].sum() == pytest.approx((rows["cost"] > 4000).sum())


def test_a_sparse_top_band_is_filed_at_its_expected_cost():
    rows, rng = book()
    rows["value"] = np.exp(rng.normal(10, 0.6, len(rows))).round(-2)
    rows = lognormal_costs(with_claims(rows, rng, rate=0.08), rng, 1.2)
    bands = {"value": {"bands": [10000, 20000, 40000, 80000, 150000]}}
    fit = bt.fit(costs("zone + value", "value", variables=bands), rows)
    top = fit.score(pd.DataFrame({"zone": ["A"], "value": 200000})).iloc[0]
    mean = (draws(fit, "base_rate") * draws(fit, "relativity(value)")[:, -1]).mean()
    assert top["premium"] == pytest.approx(mean, rel=0.01) and top["premium"] > 0.7 * 180
    assert top["lower"] < top["premium"] < top["upper"]


@pytest.mark.parametrize("factors", [["zone", "fuel"], ["region"], ["age"], ["years"], ["bonus"]])
def test_the_policies_of_each_level_together_pay_their_expected_cost(rich_fit, factors):
    scored = rich_fit.score(rich_portfolio()).groupby(factors, observed=True)
    sums = scored[["premium", "expected"]].sum()
    if "zone" in factors:  # C and D are one level
        sums = sums.rename({"C": "D"}).groupby(factors, observed=True).sum()
    np.testing.assert_allclose(sums["premium"] / 1.2, sums["expected"], rtol=2e-4)


def test_a_pair_of_levels_with_no_policy_and_a_new_level_pay_their_expected_cost():
    rows, rng = book(1500)
    rows["use"] = np.where(rows["zone"] == "C", "own", rng.choice(["own", "hire"], len(rows)))
    fit = bt.fit(costs("zone * use + (1 | age)", "zone"), with_claims(rows, rng))
    quotes = itertools.product("ABC", ["own", "hire"], [30, 99])
    with pytest.warns(bt.NoteWarning):
        scored = fit.score(pd.DataFrame(quotes, columns=["zone", "use", "age"]))
    np.testing.assert_allclose(scored["premium"], scored["expected"], rtol=0.02)


@pytest.mark.parametrize("men_in_c", [0, 3])
def test_a_control_with_an_empty_or_thin_cell_leaves_the_zone_paying_for_its_claims(men_in_c):
    rows, rng = book(12000)
    rows["gender"] = np.where(rows["zone"] == "C", "F", rng.choice(["F", "M"], len(rows)))
    rows.loc[rows.index[rows["zone"] == "C"][:men_in_c], "gender"] = "M"
    rows = with_claims(rows, rng)
    fit = bt.fit(counts("zone * gender", tariff={"controls": ["gender"]}), rows)
    own = rows[rows["zone"] == "C"]
    assert fit.score(own)["premium"].sum() == pytest.approx(own["claims"].sum(), rel=0.05)


def test_a_numeric_control_with_a_narrow_range_in_one_zone_leaves_it_paying_for_its_claims():
    rows, rng = book(12000, seed=4)
    rows["age"] = np.where(rows["zone"] == "C", rng.integers(18, 23, len(rows)), rows["age"])
    rows = with_claims(rows, rng)
    spec = counts("zone * age", variables={"age": {"numeric": True}}, tariff={"controls": ["age"]})
    own = bt.fit(spec, rows).score(rows[rows["zone"] == "C"])
    assert own["premium"].sum() == pytest.approx(own["claims"].sum(), rel=0.1)


@pytest.mark.parametrize(
    "name", [long_if(x, x not in ("Wisconsin", "dataCar")) for x in PORTFOLIOS]
)
def test_every_public_portfolio_is_balanced(name):
    rows = PORTFOLIOS[name]()
    models = ["frequency", "severity"] if "cost" in rows else ["frequency"]
    model = {"formula": " + ".join(factors_of(rows))}
    fit = bt.fit({"data": roles_of(rows)} | dict.fromkeys(models, model), rows)
    actual = rows["cost" if "cost" in rows else "claims"].sum()
    assert fit.score(rows)["premium"].sum() == pytest.approx(actual, rel=1e-6)
