"""From the fit to SQL by the command line alone, on published portfolios."""

import pytest

import bayes_tariff as bt
from studies.models import path_of
from studies.rate_review import RULES, reviewed
from tests.helpers import write

FUND = """
[data]
dataset = "PropertyFundInsample"
policy = ["PolicyNum", "Year"]
premium = "Premium"
invalid_rows = "drop"
[claims]
dataset = "CLAIMLEVEL"
cost = "Claim"
[variables]
Deduct = { bands = [1000, 2500, 5000, 10_000, 25_000] }
[frequency]
formula = "log(BCcov) + Deduct + TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown"
[severity]
formula = "log(BCcov) + Deduct"
[large_losses]
cap = 100_000
"""
REVIEW = """
[tariff]
max_change = 0.15
round = 0.01
overall_change = 0.08
premium_change = [-0.10, 0.20]
[[tariff.overrides]]
factor = "TypeCounty"
levels = [1]
times = 0.97
reason = "Their losses come from a few storms"
"""


def assert_filed(scored, overall):
    change = scored["renewal_premium"].sum() / scored["current_premium"].sum() - 1
    assert change == pytest.approx(overall, abs=1e-4)
    assert scored["change"].agg(["min", "max"]).tolist() == pytest.approx([-0.1, 0.2])


@pytest.mark.slow
def test_the_wisconsin_fund(tmp_path):
    files = write(tmp_path / "fund.toml", FUND), write(tmp_path / "review.toml", REVIEW)
    policies = bt.datasets.load("PropertyFundInsample").query("Year == 2010")
    assert_filed(reviewed(*files, policies, tmp_path), 0.08)
    rates = bt.load(tmp_path / "filed").table("selection").query("factor == 'Deduct'")
    low, high = (rates[["current", "indicated"]].agg(x, axis=1) for x in ("min", "max"))
    assert rates["rate"].between(low - 0.005, high + 0.005).all()


@pytest.mark.long
def test_the_six_french_perils(tmp_path):
    policies = bt.datasets.load("fremotor1prem0304a").query("Year == 2004")
    assert_filed(reviewed(path_of("six_perils"), RULES, policies, tmp_path), 0.03)
