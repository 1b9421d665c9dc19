"""Smooth, monotone and spatial terms on simulated truth, against plain fixed levels."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.bayes.posterior import fit_posterior
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.spec.tables import Sampling
from tests.helpers import QUICK, draws, note, one_model, problem_of, write

AGES = np.array([*range(18, 40), *range(40, 85, 4)])  # unevenly spaced
GRID = np.indices((7, 7)).reshape(2, -1).T
PLACED = {"x": {"coordinates": ["east", "north"]}}


def smooth_truth(rng):
    dip = rng.uniform(0.5, 1.2) * np.exp(-(AGES - 18) / rng.uniform(6, 12))
    return AGES, dip + rng.uniform(0, 0.5) * ((AGES - 50) / 30) ** 2


def rising_truth(rng):
    return np.arange(20), np.cumsum(rng.exponential(0.05, 20))


def spatial_truth(rng):
    """An intrinsic autoregression over touching squares, plus a little noise."""
    touching = np.abs(GRID[:, None] - GRID).max(axis=2) == 1
    covariance = np.linalg.pinv(np.diag(touching.sum(axis=1)) - touching, hermitian=True)
    field = rng.multivariate_normal(np.zeros(49), covariance / np.diag(covariance).mean())
    return np.arange(49), 0.25 * field + rng.normal(0, 0.1, 49)


TRUTHS = {
    "smooth": smooth_truth,
    "increasing": rising_truth,
    "decreasing": lambda rng: (np.arange(20), -rising_truth(rng)[1]),
    "spatial": spatial_truth,
}


def cells(x, effect, rng):
    exposure = rng.uniform(30, 300, len(x))
    rows = pd.DataFrame({"x": x, "exposure": exposure, "cost": 0})
    rows[["east", "north"]] = GRID[: len(x)]
    return rows.assign(claims=rng.poisson(exposure * 0.1 * np.exp(effect)))


def log_rates(formula, rows, seed):
    problem = problem_of(one_model("frequency", formula, PLACED), rows)
    found = fit_posterior(problem, Sampling(**QUICK), np.random.SeedSequence(seed)).sample.draws
    return found.values[INTERCEPT] + found.values["x"]


@pytest.mark.long
@pytest.mark.parametrize("effect", TRUTHS)
def test_the_truth_is_recovered_with_calibrated_intervals_and_less_error(effect):
    covered, errors = [], []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        x, truth = TRUTHS[effect](rng)
        rows, truth = cells(x, truth, rng), truth + np.log(0.1)
        ours, plain = (log_rates(formula, rows, seed) for formula in (f"{effect}(x)", "x"))
        lower, upper = np.quantile(ours, [0.05, 0.95], axis=1)
        covered.append(((lower < truth) & (truth < upper)).mean())
        errors.append([((found.mean(axis=1) - truth) ** 2).mean() for found in (ours, plain)])
        if "creasing" in effect:
            assert (np.diff(ours, axis=0) * np.sign(truth[-1] - truth[0]) >= 0).all()
    assert np.mean(covered) == pytest.approx(0.9, abs=3 * np.std(covered, ddof=1) / np.sqrt(15))
    assert np.mean(errors, axis=0)[0] < 0.7 * np.mean(errors, axis=0)[1]


def test_a_smooth_term_follows_the_spacing_and_not_the_rank():
    x = np.array([0, 1, 2, 3, 10, 11, 30])
    rows = pd.DataFrame({"x": x, "exposure": 1000.0, "cost": 0, "east": 0, "north": 0})
    rows["claims"] = np.rint(100 * np.exp(0.05 * x))
    rows.loc[4, ["exposure", "claims"]] = 0.001, 0
    found = log_rates("smooth(x)", rows, 0).mean(axis=1)
    assert found == pytest.approx(np.log(0.1) + 0.05 * x, abs=0.02)


@pytest.mark.slow
def test_an_empty_region_borrows_from_its_neighbours_and_an_island_works(tmp_path):
    pairs = "".join(f"{i},{i + 1}\n" for i in range(29))
    path = write(tmp_path / "pairs.csv", f"from,to\n{pairs}island,\n")
    rows = pd.DataFrame({"x": [*map(str, range(30)), "island"], "exposure": 5000.0, "cost": 0})
    rows["claims"] = np.rint(500 * np.exp(np.append(np.linspace(-1, 1, 30), 0.3)))
    fit = bt.fit(one_model("frequency", "spatial(x)", {"x": {"neighbours": path}}), rows.drop(26))
    rate = (draws(fit, "base_rate")[:, None] * draws(fit, "relativity(x)")).mean(axis=0)
    assert rate[[26, 30]] == pytest.approx(rows["claims"][[26, 30]].to_numpy() / 5000, rel=0.06)
    assert fit.passed and '"island"' in note(fit, "islands").message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("frequency", {"family": "negative_binomial"}),
        ("frequency", {"family": "quasi_poisson"}),
        ("severity", {"family": "gamma"}),
        ("severity", {"family": "inverse_gaussian"}),
        ("severity", {"family": "normal"}),
        ("pure_premium", {"family": "tweedie"}),
        ("large_claims", {"threshold": 2500}),
    ],
)
def test_the_effects_work_for_every_family(policies, model, settings):
    code = policies["region"].cat.codes
    rows = policies.assign(x=code, east=code % 5, north=code // 5, exposure=1.0)
    rows = rows.assign(a=np.arange(len(rows)) % 7, b=rows["zone"].cat.codes)[:2000]
    spec = one_model(model, "smooth(a) + increasing(b) + spatial(x)", PLACED, **settings)
    fit = bt.fit(spec | {"sampling": QUICK}, rows)
    assert fit.summary()["models"][model]["map_passed"]
    assert (np.diff(draws(fit, "relativity(b)")) >= 0).all()
    totals = fit.table("total").set_index("statistic")["value"]
    assert totals["mean"] == pytest.approx(totals["actual"], abs=2 * totals["parameter_sd"])
