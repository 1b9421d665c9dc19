"""The draws, against closed forms and known truth."""

import arviz
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayes_tariff as bt
from bayes_tariff.bayes import sampling
from bayes_tariff.bayes.diagnostics import diagnose
from bayes_tariff.bayes.posterior import fit_posterior
from bayes_tariff.classical.estimate import Estimate, reference
from bayes_tariff.families import FAMILIES
from bayes_tariff.spec.tables import Sampling
from tests.helpers import (
    QUICK,
    column,
    draws,
    long_if,
    one_model,
    problem_of,
    two_part,
)

SMALL = bt.datasets.simulate(400, seed=2, frequency=0.3).policies  # so that the prior counts
MODELS = [("frequency", "zone * fuel + age"), ("severity", "zone + age"), ("pure_premium", "zone")]
CHANGES = {
    "seed": st.integers(0, 100),
    "base": st.sampled_from("ABCD"),
    "currency": st.floats(1e-4, 1e6),
    "unit": st.floats(1e-2, 400),
}


def changed(seed, currency, unit):
    rows = SMALL.sample(frac=1, random_state=seed)
    return rows.assign(cost=rows["cost"] * currency, exposure=rows["exposure"] * unit)


def premiums_at_the_mode(spec, rows):
    problem = problem_of(spec, rows)
    means = np.exp(reference(problem).mode.eta)[problem.cells.of_row] * problem.rows.w
    return pd.Series(means, rows.index[problem.rows.record]).sort_index().to_numpy()


@pytest.mark.slow
@settings(max_examples=15)
@given(model=st.sampled_from(MODELS), **CHANGES)
def test_order_base_currency_and_unit_change_no_premium_at_the_mode(
    model, seed, base, currency, unit
):
    power = {"power": 1.5} if model[0] == "pure_premium" else {}
    before = premiums_at_the_mode(one_model(*model, **power), SMALL)
    spec = one_model(*model, {"zone": {"base": base}}, **power)
    after = premiums_at_the_mode(spec, changed(seed, currency, unit))
    assert after == pytest.approx(before * (1 if model[0] == "frequency" else currency), rel=1e-9)


@pytest.fixture(scope="module")
def small_prices():
    return bt.fit(two_part(), SMALL).score(SMALL)


@pytest.mark.slow
@settings(max_examples=3)
@given(**CHANGES)
def test_nor_do_they_in_the_draws(small_prices, seed, base, currency, unit):
    rows = changed(seed, currency, unit)
    fit = bt.fit(two_part(variables={"zone": {"base": base}}), rows, seed=seed + 1)
    sd = np.log(small_prices["upper"] / small_prices["lower"]) / 3.92
    gap = np.log(fit.score(rows)["premium"] / currency / small_prices["premium"])
    assert (gap.abs() < 4 * sd * np.sqrt(2 / 2000)).all()  # two fits, each worth 2,000 draws


@pytest.mark.slow
def test_the_same_seed_gives_the_same_draws_and_another_does_not():
    spec = two_part("age + (1 | region)", sampling=QUICK)
    first, again, other = (draws(bt.fit(spec, SMALL, seed=s), "base_rate") for s in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_poisson_gamma_means_are_the_credibility_estimates(policies):
    """Given the base rate and the variance λ, E u = (claims + 1/λ) / (expected + 1/λ)."""
    fit = bt.fit(one_model("frequency", "(1 | region)", random_effects="gamma"), policies)
    totals = policies.groupby("region", observed=True)[["claims", "exposure"]].sum().to_numpy()
    base, alpha = draws(fit, "base_rate")[:, None], draws(fit, "sd(region)")[:, None] ** -2
    closed = (totals[:, 0] + alpha) / (totals[:, 1] * base + alpha)
    for gap in (draws(fit, "relativity(region)") - closed).T:
        assert abs(gap.mean()) < 4 * gap.std() / np.sqrt(
            arviz.ess(gap.reshape(4, -1), method="mean")
        )
    credibility = (totals[:, 1] * base / (totals[:, 1] * base + alpha)).mean(axis=0)
    assert fit.relativities()["credibility"].to_numpy() == pytest.approx(credibility, abs=0.01)


def test_so_they_are_with_the_other_parameters_held_fixed(policies, monkeypatch):

    def at_a_point(name, scale):  # the prior of the group sd
        return pm.Uniform(name, 0.2499, 0.2501)

    monkeypatch.setattr(pm, "HalfNormal", at_a_point)
    monkeypatch.setattr(Estimate, "hyperparameters", lambda fit: {"sd(region)": 0.25})
    priors = {"base_rate": 0.3, "base_rate_sd": 1e-4}
    spec = one_model("frequency", "(1 | region)", random_effects="gamma", priors=priors)
    found = fit_posterior(problem_of(spec, policies), Sampling(), np.random.SeedSequence(0))
    totals = policies.groupby("region", observed=True)[["claims", "exposure"]].sum().to_numpy()
    exact = stats.gamma(totals[:, 0] + 16, scale=1 / (0.3 * totals[:, 1] + 16))
    u = np.exp(found.sample.draws.values["region"])
    error = exact.std() / np.sqrt([arviz.ess(x.reshape(4, -1), method="mean") for x in u])
    assert (np.abs(u.mean(axis=1) - exact.mean()) < 4 * error).all()
    assert u.std(axis=1) == pytest.approx(exact.std(), rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian", long_if("tweedie", True)])
def test_a_dispersion_formula_recovers_its_truth(family, link):

    rng = np.random.default_rng(0)
    kind = rng.choice(["a", "b"], 3000, p=[0.6, 0.4])
    cost = FAMILIES[family].draw(rng, np.full(3000, 2.0), 1.0, np.where(kind == "a", 0.5, 1.5), 1.5)
    name = FAMILIES[family].key_ratios[0]
    model = {"formula": "1", "family": family, "dispersion": "kind", "dispersion_link": link}
    fit = bt.fit(
        {"data": {"cost": "cost"}, name: model}, pd.DataFrame({"kind": kind, "cost": cost})
    )
    assert fit.passed
    truth = {"dispersion": 0.5, "dispersion(kind=b)": 3.0 if link == "log" else 1.0}
    for key, value in truth.items():
        assert abs(draws(fit, key).mean() - value) < 4 * draws(fit, key).std()
        assert column(fit.parameters(), "classical")[key] == pytest.approx(value, rel=0.15)


@pytest.mark.slow
def test_crossed_and_nested_effects_with_thousands_of_levels_recover_their_sds():
    rng = np.random.default_rng(0)
    town, make = rng.integers(0, 2000, 20_000), rng.integers(0, 30, 20_000)
    eta = rng.normal(0, 0.3, 2000)[town] + rng.normal(0, 0.4, 40)[town // 50]
    rows = pd.DataFrame({"county": town // 50, "town": town % 50, "make": make, "exposure": 2.0})
    rows["claims"] = rng.poisson(2 * np.exp(eta + rng.normal(0, 0.2, 30)[make]))
    spec = one_model("frequency", "(1 | county / town) + (1 | make)") | {"sampling": QUICK}
    fit = bt.fit(spec, rows.assign(cost=rows["claims"]))
    assert fit.summary()["models"]["frequency"]["map_passed"]
    for name, truth in {"county": 0.4, "county:town": 0.3, "make": 0.2}.items():
        found = draws(fit, f"sd({name})")
        assert abs(found.mean() - truth) < 3 * found.std()


@pytest.mark.slow
def test_chains_that_have_not_mixed_are_run_again_and_every_other_draw_is_kept(monkeypatch):
    spec = one_model("frequency", "zone")
    once = draws(bt.fit(spec, SMALL), "intercept").reshape(4, -1)
    monkeypatch.setattr("bayes_tariff.bayes.diagnostics.MAX_RHAT", 0.9)
    fit = bt.fit(spec, SMALL)
    twice = draws(fit, "intercept").reshape(4, -1)
    assert np.array_equal(twice[:, :500], once[:, ::2]) and not np.isin(twice[:, 500:], once).any()
    assert not fit.passed


@pytest.mark.slow
def test_a_second_run_that_diverges_is_made_again_with_shorter_steps(monkeypatch):
    run_chains, plans = sampling.run_chains, []

    def diverging_once(*arguments, plan, **keywords):
        plans.append(plan)
        gives_up = len(plans) == 2 and plan.give_up
        return None if gives_up else run_chains(*arguments, plan=plan, **keywords)

    monkeypatch.setattr(sampling, "run_chains", diverging_once)
    monkeypatch.setattr("bayes_tariff.bayes.diagnostics.MAX_RHAT", 0.9)
    bt.fit(one_model("frequency", "zone"), SMALL)
    assert [plan.target for plan in plans] == [0.85, 0.85, 0.95]


def test_chains_that_stick_in_a_tail_fail_the_diagnostics():
    """Each chain takes all its lowest draws in one run."""
    chains = np.random.default_rng(0).normal(size=(4, 4000))
    for chain in chains:
        order = np.argsort(chain > np.quantile(chain, 0.05), kind="stable")
        chain[:] = np.concatenate(
            [chain[order][200:2100], np.sort(chain)[:200][::-1], chain[order][2100:]]
        )
    found = diagnose({"x": chains}, np.zeros(chains.shape, bool))
    assert found.min_ess_tail < 400 and not found.mixed
    assert any("x in the tails" in said.message for said in found.notes("frequency"))
