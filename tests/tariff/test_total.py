"""The predictive distribution of the portfolio's total cost."""

import numpy as np
import pytest
from scipy import stats

import bayes_tariff as bt
from bayes_tariff.fitting.exhibits import total as of_total
from tests.helpers import two_part

LIGHT = {"draws": 200, "tune": 100, "chains": 2}


def total(fit):
    return fit.table("total").set_index("statistic")["value"]


def next_periods(simulation, rng, count):
    """The true law of the same policies' total. The simulator's claims are exponential."""
    rows, truth = simulation.policies, simulation.truth.set_index(["model", "level"])["relativity"]
    cells = rows.groupby(["zone", "age", "fuel"], observed=True)["exposure"].sum()
    rate, size = (
        np.array([truth[model][list(levels)].prod() for levels in cells.index])
        for model in ("frequency", "severity")
    )
    claims = rng.poisson(0.1 * rate * cells.to_numpy(), (count, len(cells)))
    return rng.gamma(claims, 2000 * size).sum(axis=1)


@pytest.mark.long
def test_quantiles_are_calibrated_on_simulated_portfolios():
    rng, below = np.random.default_rng(0), []
    for seed in range(60):
        simulation = bt.datasets.simulate(3000, seed=seed)
        fit = bt.fit(two_part("zone + age + fuel", sampling=LIGHT), simulation.policies, seed=seed)
        quantiles = total(fit)[["5%", "25%", "50%", "75%", "95%"]].to_numpy()
        below.append((next_periods(simulation, rng, 1000)[:, None] < quantiles).mean(axis=0))
    gaps = np.array(below) - [0.05, 0.25, 0.5, 0.75, 0.95]
    assert (np.abs(gaps.mean(axis=0)) < 3 * stats.sem(gaps)).all()
    inside = gaps[:, -1] - gaps[:, 0]  # process variance alone would cover 76%, not 90%
    assert abs(inside.mean()) < 3 * stats.sem(inside) < 0.07


def test_process_and_parameter_variance_meet_their_closed_forms(policies):
    """With one cell, both are about n E[size²], for n claims."""
    fit = bt.fit(two_part("1"), policies)
    claims, cost, found = policies["claims"].sum(), policies["cost"].sum(), total(fit)
    phi = fit.parameters().set_index("parameter")["classical"]["dispersion"]
    assert found["process_sd"] == pytest.approx(cost * np.sqrt((1 + phi) / claims), rel=0.01)
    assert found["parameter_sd"] == pytest.approx(found["process_sd"], rel=0.06)
    assert found["sd"] == pytest.approx(np.hypot(found["process_sd"], found["parameter_sd"]))


@pytest.mark.slow
def test_the_shortcut_for_many_cells_gives_the_simulated_quantiles(monkeypatch, policies):
    exact = total(bt.fit(two_part(), policies))
    monkeypatch.setattr(of_total, "_BUDGET", 0)
    quick = total(bt.fit(two_part(), policies))
    assert quick["5%":"95%"].tolist() == pytest.approx(
        exact["5%":"95%"].tolist(), abs=0.15 * exact["sd"]
    )
