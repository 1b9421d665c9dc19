import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayes_tariff as bt
from bayes_tariff.families import FAMILIES
from tests.helpers import ROOT, column, one_model
from tests.plain import tweedie_log_density

TABLE = pd.read_csv(ROOT / "tests/reference/tweedie_log_density.csv")
Y, MU, PHI, P, EXPECTED = TABLE[["y", "mu", "phi", "p", "log_density"]].to_numpy().T


def test_the_density_meets_the_sixty_digit_table():
    found = FAMILIES["tweedie"].log_density(Y, np.ones(72), np.log(MU), PHI, P)
    assert found == pytest.approx(EXPECTED, rel=1e-8, abs=0)


def test_the_pymc_distribution_meets_it_too():
    found = pm.logp(bt.Tweedie.dist(MU, PHI, P), Y).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(EXPECTED, rel=1e-8, abs=0)


@pytest.mark.slow
def test_its_gradient_in_mean_dispersion_and_power_is_that_of_the_mixture():
    y, at, x = np.array([0, 0.2, 3.0, 40.0]), np.array([2.5, 1.7, 1.45]), pt.dvector()
    total = pm.logp(bt.Tweedie.dist(x[0], x[1], x[2]), y).sum()
    expected = [
        (tweedie_log_density(y, *(at + h)) - tweedie_log_density(y, *(at - h))).sum() / 2e-6
        for h in 1e-6 * np.eye(3)
    ]
    assert pytensor.function([x], pt.grad(total, x))(at) == pytest.approx(expected, rel=1e-6)


def test_it_draws_with_the_right_mean_and_share_of_zeros():
    y = pm.draw(bt.Tweedie.dist(2.0, 3.0, 1.5, size=100_000), random_seed=0, mode="FAST_COMPILE")
    assert y.mean() == pytest.approx(2, abs=4 * np.sqrt(3 * 2**1.5 / len(y)))
    assert (y == 0).mean() == pytest.approx(np.exp(-(2**0.5) / 1.5), abs=4 * 0.5 / len(y) ** 0.5)


def test_splitting_a_claim_free_policy_changes_nothing(policies):
    free = policies[policies["claims"] == 0]
    halves = free.assign(exposure=free["exposure"] / 2)
    split = pd.concat([policies.drop(free.index), halves, halves])
    whole, parts = (bt.glm(one_model("pure_premium", "zone"), x) for x in (policies, split))
    assert column(parts.parameters(), "estimate").to_numpy() == pytest.approx(
        column(whole.parameters(), "estimate").to_numpy(), rel=1e-6
    )


def test_a_loss_ratio_is_cost_over_premium(policies):
    policies = policies.assign(
        premium=policies["exposure"] * (500.0 + 9 * policies["age"].cat.codes)
    )
    spec = {"data": {"cost": "cost", "premium": "premium"}, "loss_ratio": {"formula": "zone"}}
    table = bt.glm(spec, policies).coefficients()
    totals = policies.groupby("zone", observed=True)[["cost", "premium"]].sum()
    found = table["relativity"][0] * column(table, "relativity", factor="zone")
    assert found.to_numpy() == pytest.approx((totals["cost"] / totals["premium"]).to_numpy())
