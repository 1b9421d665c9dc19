"""The checks that every family goes through. A new one needs a case here and in plain.py."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_tariff as bt
from bayes_tariff.families import FAMILIES
from tests.helpers import QUICK, column
from tests.plain import LOG_DENSITY

CASES = {  # μ, φ and the shape
    "poisson": (0.8, 1.0, None),
    "quasi_poisson": (0.8, 2.0, None),
    "negative_binomial": (0.8, 1.0, 1.5),
    "binomial": (0.3, 1.0, None),
    "gamma": (3.0, 0.7, None),
    "inverse_gaussian": (3.0, 0.2, None),
    "normal": (30.0, 9.0, None),
    "tweedie": (3.0, 2.5, 1.4),
}
COLUMNS = {
    "frequency": {"exposure": "w", "claims": "amount"},
    "severity": {"claims": "w", "cost": "amount"},
    "pure_premium": {"exposure": "w", "cost": "amount"},
    "large_claims": {"claims": "w", "large_claims": "amount"},
}
every_family = pytest.mark.parametrize("name", FAMILIES)
with_density = pytest.mark.parametrize("name", [n for n, f in FAMILIES.items() if f.has_density])


def drawn(name, w, mu=None, seed=0):
    family, (usual, phi, shape) = FAMILIES[name], CASES[name]
    mu = np.full(len(w), usual) if mu is None else mu
    return family.draw(np.random.default_rng(seed), mu, w, phi, family.shape_at(shape, w))


def log_density(name, y, w, eta):
    family, (_, phi, shape) = FAMILIES[name], CASES[name]
    return family.log_density(y, w, eta + 0 * y, phi, family.shape_at(shape, w))


@cache
def fitted(name, formula="zone + x", effects="normal"):
    family, rng = FAMILIES[name], np.random.default_rng(1)
    rows = pd.DataFrame(
        {k: rng.integers(1, n, 900) for k, n in {"w": 4, "zone": 4, "x": 3, "region": 13}.items()}
    )
    eta = 0.1 * rows["zone"] - 0.1 * rows["x"] + rng.normal(0, 0.2, 13)[rows["region"]]
    mu = family.link.mean(family.link.of_mean(CASES[name][0]) + eta.to_numpy())
    amount = rows["w"] * drawn(name, rows["w"].to_numpy(float), mu)
    rows["amount"] = amount.round() if "frequency" in family.key_ratios else amount.round(9)
    model = family.key_ratios[0]
    spec = {
        "data": COLUMNS[model],
        "variables": {"x": {"numeric": True}, "zone": {"base": "1"}},
        model: {"formula": formula, "family": name, "random_effects": effects, "widen": False},
        "sampling": QUICK,
    }
    return bt.fit(spec, rows), rows


@with_density
def test_the_density_meets_scipy(name):
    (mu, phi, shape), w = CASES[name], np.tile([1.0, 2.0, 7.0], 40)
    y = drawn(name, w)
    ours = log_density(name, y, w, FAMILIES[name].link.of_mean(mu))
    assert ours == pytest.approx(LOG_DENSITY[name](y, w, mu, phi, shape), rel=1e-10)


@every_family
def test_the_density_and_the_deviance_have_the_slope_of_the_variance_function(name):
    family, (mu, phi, shape), w = FAMILIES[name], CASES[name], np.full(50, 2.0)
    y, shape, eta = drawn(name, w), family.shape_at(shape, w), family.link.of_mean(mu)
    score = w * (y - mu) * family.link.slope(mu) / (phi * family.variance(mu, shape))
    up, down = (log_density(name, y, w, eta + h) for h in (1e-6, -1e-6))
    assert (up - down) / 2e-6 == pytest.approx(score, rel=1e-6, abs=1e-6)
    up, down = (family.deviance(y, family.link.mean(eta + h), shape) for h in (1e-6, -1e-6))
    assert -w / (2 * phi) * (up - down) / 2e-6 == pytest.approx(score, rel=1e-6, abs=1e-6)


@every_family
def test_draws_have_the_stated_mean_and_variance(name):
    family, (mu, phi, shape) = FAMILIES[name], CASES[name]
    y = drawn(name, np.full(200_000, 2.0))
    variance = phi * family.variance(mu, family.shape_at(shape, 2.0)) / 2
    assert abs(y.mean() - mu) < 4 * stats.sem(y)
    assert abs(y.var() - variance) < 4 * stats.sem((y - mu) ** 2)


@with_density
def test_draws_follow_the_density(name):
    family, y = FAMILIES[name], drawn(name, np.full(20_000, 2.0))
    grid = np.arange(2 * y.max() + 1) / 2 if family.discrete else np.linspace(0, y.max(), 50_001)
    grid = grid if family.has_zeros else grid[1:]
    mass = np.exp(log_density(name, grid, 2 + 0 * grid, family.link.of_mean(CASES[name][0])))
    if not family.discrete:
        mass[grid > 0] *= grid[2] - grid[1]
    seen = np.searchsorted(np.sort(y), grid, side="right") / len(y)
    assert np.abs(seen - mass.cumsum()).max() < stats.kstwo.isf(0.001, len(y))


@with_density
def test_the_model_on_cells_is_the_likelihood_of_the_policies(name):
    (fit, rows), rng = fitted(name), np.random.default_rng(2)
    model, family = fit.model(), FAMILIES[name]
    assert len(model.coords["cell"]) < 20
    names = ["base_rate", "relativity(zone)", "relativity(x)", "dispersion"]
    names = [n for n in (*names, family.shape and family.shape.name) if n in model.named_vars]
    outputs = [model.observedlogp, *model.replace_rvs_by_values([model[n] for n in names])]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    w = rows["w"].to_numpy(float)
    start = model.initial_point()
    for _ in range(3):
        point = {name: np.asarray(rng.normal(value, 0.3)) for name, value in start.items()}
        on_cells, base, zone, slope, *rest = evaluate(point)
        mu = family.link.mean(np.log(base * zone[rows["zone"] - 1] * slope ** rows["x"].to_numpy()))
        phi = rest[0] if family.has_dispersion else 1.0
        y, shape = rows["amount"].to_numpy() / w, rest[-1] if family.shape else None
        assert on_cells == pytest.approx(LOG_DENSITY[name](y, w, mu, phi, shape).sum(), rel=1e-10)


@every_family
def test_the_mode_meets_irls(name):
    table = fitted(name)[0].validation()
    assert table["passed"].notna().all() and table["difference"].abs().max() < 1e-6


@pytest.mark.slow
@every_family
@pytest.mark.parametrize("effects", ["normal", "gamma"])
def test_random_effects_work_and_their_mode_meets_hierarchical_irls(name, effects):
    fit, _ = fitted(name, "zone + x + (1 | region)", effects)
    table = fit.validation()
    assert table["passed"].notna().sum() == 16 and table["difference"].abs().max() < 1e-6
    assert 0.05 < column(fit.parameters(), "estimate")["sd(region)"] < 0.5  # the truth is 0.2
