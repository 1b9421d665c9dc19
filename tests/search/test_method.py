"""The search's arithmetic, against quadrature and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import bayes_tariff as bt
from bayes_tariff.comparison import scores
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.search.assessment import interaction_of
from bayes_tariff.search.screening import Residuals, screened_gain
from bayes_tariff.search.split import TEST, TRAINING, VALIDATION, split_of
from bayes_tariff.search.trial import first_trial, refit
from tests.helpers import one_model, problem_of
from tests.planted import FLAT, noise


def log_marginal(claims, exposure, sd):
    """Of Poisson counts by level, with normal effects and a flat prior on the log base rate."""
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    base = np.log(claims.sum() / exposure.sum()) + np.linspace(-0.4, 0.4, 161)
    eta = base[:, None, None] + sd * z
    levels = claims[:, None] * eta - exposure[:, None] * np.exp(eta)
    return special.logsumexp(special.logsumexp(levels, 2, weights / weights.sum()).sum(axis=1))


def test_the_evidence_the_screen_and_the_support_meet_quadrature():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(500, 1500, 30)
    claims = rng.poisson(0.1 * exposure * rng.lognormal(0, 0.1, 30))
    rows = pd.DataFrame({"level": np.arange(30), "exposure": exposure, "claims": claims})
    best = optimize.minimize_scalar(
        lambda sd: -log_marginal(claims, exposure, sd), bounds=(0.01, 0.5), method="bounded"
    )
    exact = -best.fun - log_marginal(claims, exposure, 0.0)
    assert exact > 3

    flat, random = (
        problem_of(FLAT | {"frequency": {"formula": x}}, rows) for x in ("1", "(1|level)")
    )
    start = first_trial(flat)
    trial = refit(random, start, 1.0)
    assert trial.evidence - start.evidence == pytest.approx(exact, abs=0.05)
    # These two also take the log-likelihood to be quadratic.
    screened = screened_gain(Residuals.of(start), random.mean.terms[0], {"level": np.arange(30)})
    assert [screened, trial.support("level")] == pytest.approx([exact, exact], rel=0.1)


@pytest.mark.parametrize("correlation", [0, 0.95, 0.999])
def test_an_interaction_is_shown_beyond_its_factors_however_they_go_together(correlation):
    """As a driver's age and the age of the licence do. The residuals are those of dense WLS."""
    rng = np.random.default_rng(0)
    pairs = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 50_000)
    age, licence = (pd.qcut(x, 10, labels=False) for x in pairs.T)
    claims = rng.poisson(np.exp(0.3 * (age - licence)))
    rows = pd.DataFrame({"age": age, "licence": licence, "exposure": 1.0, "claims": claims})
    problem = problem_of(FLAT | {"frequency": {"formula": "(1 | age:licence)"}}, rows)
    trial, (term,) = refit(problem, first_trial(problem), 1.0), problem.mean.terms
    cells = interaction_of(trial, term)

    i, j = term.combinations.T
    weight = rows.groupby(["age", "licence"]).size().to_numpy()
    design, logs = np.hstack([np.eye(10)[i], np.eye(10)[j]]), trial.fit.values[term.name]
    root = np.sqrt(weight)
    alone = design @ np.linalg.lstsq(root[:, None] * design, root * logs)[0]
    assert cells.weight[i, j].tolist() == weight.tolist() and np.ptp(alone) > 0.3
    assert np.log(cells.relativity[i, j]) == pytest.approx(logs - alone, abs=1e-8)


def test_one_very_large_claim_does_not_keep_a_trial_from_settling():
    """Else a move that changes nothing would show evidence."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.geometric(0.12, 3000), "exposure": 1.0, "claims": 1})
    rows["cost"] = rng.gamma(1, 1000, 3000)
    for size in (30e3, 100e3, 300e3):
        rows.loc[rows["age"].idxmax(), "cost"] = size
        problem = problem_of(one_model("severity", "smooth(age)"), rows)
        trial = refit(problem, first_trial(problem), 2.5)
        assert refit(problem, trial, 2.5).evidence == pytest.approx(trial.evidence, abs=0.2)


def test_an_interaction_gets_no_credit_in_the_screen_for_one_of_its_factors():
    rows = pd.DataFrame({"a": np.repeat([0, 1, 2], 2), "b": [0, 1] * 3, "exposure": 1000.0})
    rows = rows.assign(claims=[100, 100, 200, 200, 400, 400], cost=1.0)
    problem = problem_of(one_model("frequency", "(1 | a) + (1 | a:b)"), rows)
    residuals = Residuals.of(first_trial(problem_of(one_model("frequency", "1"), rows)))
    alone, pair = (
        screened_gain(residuals, x, problem.portfolio.columns) for x in problem.mean.terms
    )
    assert alone > 100 and pair <= 0


@pytest.mark.parametrize("large", [False, True])
def test_totals_by_group_are_a_product_of_matrices(large):
    rng = np.random.default_rng(0)
    levels = np.column_stack([rng.integers(0, 3, 50), rng.integers(3, 7, 50)]).astype(np.uint32)
    x, weight, group = rng.normal(size=(50, 1)), rng.random(50), rng.integers(0, 5, 50)
    matrix = LevelMatrix(levels, np.array([-1, 0]), x, np.array([0, 3, 7]), large)
    dense = np.eye(7)[levels[:, 0]] + np.eye(7)[levels[:, 1]] * x
    expected = (np.eye(5)[group].T * weight) @ dense
    assert matrix.totals_by_group(weight, group, 5) == pytest.approx(expected)


def test_an_error_counts_each_unit_once():
    values = np.random.default_rng(0).normal(size=100)
    total, error = scores.total(np.repeat(values, 4), np.repeat(np.arange(100) * 3, 4))
    assert (total, error) == pytest.approx((4 * values.sum(), 4 * 10 * values.std()))


def roles(rows, group=None, time=None):
    whole = load_book(
        ReadingPlan(bt.Spec(**FLAT), extras=(group or time,) if group or time else ()), rows
    ).whole
    return pd.Series(split_of(whole, group, time, 0).role)


def test_the_sets_of_rows_follow_the_claims_a_group_or_time():
    rows = noise(1600, 0)
    assert roles(rows).value_counts().to_dict() == {TRAINING: 1000, VALIDATION: 400, TEST: 200}
    assert abs((rows["claims"] > 0)[roles(rows) == TEST].sum() - (rows["claims"] > 0).sum() / 8) < 1
    assert (roles(rows, group="make").groupby(rows["make"]).nunique() == 1).all()
    by_period = roles(rows, time="doors").groupby(rows["doors"]).unique().map(list)
    assert by_period.tolist() == [[TRAINING], [TRAINING], [VALIDATION], [TEST]]
    two = roles(rows.assign(year=rows["doors"] // 4), time="year")
    assert ((two == TRAINING) == (rows["doors"] < 4)).all() and two.nunique() == 3
