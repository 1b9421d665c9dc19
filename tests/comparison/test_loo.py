import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_tariff as bt
from bayes_tariff.bayes.compat import arviz, container
from bayes_tariff.bayes.diagnostics import relative_efficiency
from bayes_tariff.bayes.posterior import fit_posterior
from bayes_tariff.comparison.loo import loo, stacking_weights
from bayes_tariff.comparison.target import Target, targets_of
from bayes_tariff.model.problem import make_problems
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.spec.tables import Sampling
from tests.helpers import QUICK, draws, kinds, one_model, two_part
from tests.plain import LOG_DENSITY, tweedie_log_density

ROWS = bt.datasets.simulate(500, seed=5, frequency=0.3, region_sd=0.3).policies


def target_and_parts(fit):
    analysis = fit._analyses[""]
    parts = [x.posterior.sample.draws for x in analysis.models.values()]
    return targets_of(analysis.spec, analysis.portfolio)[-1], parts


def by_arviz(log_likelihood, efficiency):
    shaped = log_likelihood.reshape(4, -1, log_likelihood.shape[1])
    groups = {"posterior": {"x": shaped[..., 0]}, "log_likelihood": {"y": shaped}}
    found = arviz.loo(container(groups, {}, {}), pointwise=True, reff=efficiency)
    return (found.elpd_i if hasattr(found, "elpd_i") else found.loo_i).to_numpy()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("frequency", "poisson"),
        ("frequency", "negative_binomial"),
        ("severity", "gamma"),
        ("pure_premium", "tweedie"),
    ],
)
def test_pointwise_elpd_is_that_of_arviz_on_the_full_matrix_at_any_block_size(
    monkeypatch, name, family
):
    """ArviZ's versions differ in how they round the tail's length, and in a tie at its edge. So the
    length is a whole number here, 3 √(3600 / 0.25), and repeated draws are nudged apart.
    """
    monkeypatch.setattr("bayes_tariff.comparison.loo.relative_efficiency", lambda parts: 0.25)
    rows = ROWS if name != "severity" else ROWS[ROWS["claims"] > 0]
    fit = bt.fit(
        one_model(name, "zone + (1 | region)", family=family) | {"sampling": {"draws": 900}}, rows
    )
    mu = draws(fit, "base_rate")[:, None] / fit.summary()["models"][name]["off_balance"]
    for factor in ("zone", "region"):
        mu = mu * draws(fit, f"relativity({factor})")[:, rows[factor].cat.codes]
    w = rows["claims" if name == "severity" else "exposure"].to_numpy(float)
    y = rows["claims" if name == "frequency" else "cost"].to_numpy() / w
    known = set(fit.parameters()["parameter"])
    phi, theta, power = (
        draws(fit, key)[:, None] if key in known else None
        for key in ("dispersion", "theta", "power")
    )
    if family == "tweedie":
        matrix = tweedie_log_density(y, mu, phi / w, power, most=30)
    else:
        matrix = LOG_DENSITY[family](y, w, mu, phi, theta)
    if name != "frequency":
        matrix -= np.log(w) * (y > 0)  # from the key ratio to the cost
    target, parts = target_and_parts(fit)
    expected = by_arviz(matrix + 1e-13 * np.arange(len(matrix))[:, None], 0.25)
    for block_size in (1, 30_000, 10**9):
        assert loo(target, parts, block_size).elpd == pytest.approx(expected, abs=1e-4)


def test_the_relative_efficiency_is_the_mean_ess_of_the_parameters_for_each_draw():
    fit = bt.fit(one_model("frequency", "1"), ROWS)
    rate = np.log(draws(fit, "base_rate")).reshape(4, -1)
    expected = float(arviz.ess(rate, method="mean")) / rate.size
    assert relative_efficiency(fit._analyses[""].parts) == pytest.approx(expected)


def test_loo_meets_exact_leave_one_out_on_a_conjugate_case():
    """Under a prior that is flat in log λ, a count's predictive law is negative binomial."""
    rows = ROWS[:150]
    spec = one_model("frequency", "1", priors={"base_rate_sd": 1000})
    found = bt.compare({"flat": spec}, rows, folds=0).table("pointwise")["elpd_loo"]
    n, w = rows["claims"], rows["exposure"]
    exact = stats.nbinom.logpmf(n, n.sum() - n, 1 - w / w.sum())
    # One draw of a row's log-likelihood has about this sd, and there are 1,000 effective draws.
    error = (np.abs(n - w * n.sum() / w.sum()) + 0.1) / np.sqrt(n.sum() * 1000)
    assert (np.abs(found - exact) < 4 * error).all()
    in_sample = stats.nbinom.logpmf(n, n.sum(), w.sum() / (w.sum() + w))
    assert abs(found.sum() - exact.sum()) < 0.2 * (in_sample.sum() - exact.sum())


def test_loo_of_a_widened_fit_leaves_out_only_the_weight_that_a_row_had():
    rows = ROWS.assign(claims=4 * ROWS["claims"])
    n, w = rows["claims"], rows["exposure"]
    mu = w * n.sum() / w.sum()
    share = (mu * (1 - w / w.sum())).sum() / (
        (n - mu) ** 2
    ).sum()  # of its weight that each row keeps
    spec = one_model("frequency", "1", priors={"base_rate_sd": 1000})
    found = bt.compare({"wide": spec}, rows, folds=0).table()["elpd_loo"][0]

    def predictive(claims, exposure):
        return stats.nbinom.logpmf(n, share * claims, 1 / (1 + w / (share * exposure))).sum()

    exact, in_sample = predictive(n.sum() - n, w.sum() - w), predictive(n.sum(), w.sum())
    assert abs(found - exact) < 0.2 * (in_sample - exact)


@pytest.mark.slow
def test_the_two_part_loo_of_cost_meets_brute_force_refits():
    rows, spec = ROWS[:120], bt.Spec(**two_part("1"))
    found = loo(*target_and_parts(bt.fit(spec, rows)))
    problems = make_problems(spec, load_book(ReadingPlan(spec), rows).perils[""])
    tried = [*np.argsort(-rows["cost"].to_numpy())[:8], *np.flatnonzero(rows["cost"] == 0)[:2]]
    for row in tried:
        counts, sizes = (
            fit_posterior(
                problem.on(problem.rows.record != row), Sampling(), np.random.SeedSequence(i)
            ).sample.draws.parameters
            for i, problem in enumerate(problems.values())
        )
        rate, size, alpha = counts["base_rate"], sizes["base_rate"], 1 / sizes["dispersion"]
        p, w = (alpha + 2) / (alpha + 1), rows["exposure"][row]
        phi = (w * rate) ** (1 - p) * size ** (2 - p) / (2 - p)
        logs = tweedie_log_density(rows["cost"][row], w * rate * size, phi, p)
        exact = special.logsumexp(logs) - np.log(len(logs))
        assert found.elpd[row] == pytest.approx(exact, abs=4 * logs.std() * np.sqrt(2 / 1000))
    assert found.fitted[tried[0]] - found.elpd[tried[0]] > 0.1  # so leaving out did matter


@pytest.mark.slow
def test_a_claims_file_gives_the_loo_of_the_same_claims_on_the_policy_rows():
    rows = ROWS[ROWS["claims"] < 2].reset_index(names="key")
    joined = two_part(
        "age", data={"exposure": "exposure", "policy": "key"}, claims={"cost": "cost"}
    )
    apart = bt.fit(joined, rows, claims=rows[rows["claims"] == 1][::-1])
    target, _ = target_and_parts(bt.fit(two_part("age") | {"sampling": QUICK}, rows))
    with_ledger, parts = target_and_parts(apart)
    assert loo(with_ledger, parts).elpd == pytest.approx(loo(target, parts).elpd)


def test_stacking_recovers_the_weights_of_a_mixture():
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(20_000) < 0.3, -3, 3))
    elpd = stats.norm.logpdf(y[:, None], [-3, 3, 20])
    assert stacking_weights(elpd) == pytest.approx([0.3, 0.7, 0], abs=0.01)


def test_influential_rows_are_flagged_by_line_and_k_fold_is_offered():
    rows = pd.DataFrame(
        {"zone": [*"aaaaaaab"], "exposure": 1, "claims": [9] * 7 + [300], "cost": 1}
    )
    found = bt.compare({"zone": one_model("frequency", "zone")}, rows, folds=0)
    assert found.table("high_pareto_k")["line"].tolist() == [8]
    assert "Run k-fold" in " ".join(map(str, found.notes))


def made_up(monkeypatch, draws, **rows):
    """The comparison of a portfolio whose rows have these log-likelihoods."""
    matrix = np.array(list(rows.values()))
    monkeypatch.setattr(
        Target, "each_block", lambda self, function, *_: function(slice(None), matrix, matrix)
    )
    monkeypatch.setattr(Target, "distinct", lambda self, _: (np.arange(len(rows)), self))
    monkeypatch.setattr("bayes_tariff.comparison.loo.relative_efficiency", lambda parts: 1.0)
    spec = one_model("frequency", "1") | {"sampling": {"chains": 2, "draws": draws // 2}}
    policies = pd.DataFrame({"exposure": 1, "claims": range(len(rows)), "cost": 0})
    found = bt.compare({"made up": spec}, policies, folds=0)
    flagged = [list(rows)[line - 1] for line in found.table("high_pareto_k")["line"]]
    assert found.table()["high_pareto_k"][0] == len(flagged)
    assert ("pareto_k" in kinds(found)) == bool(flagged)
    return flagged


def with_k(k, draws):
    """Ratios at the quantiles of a Pareto law with this tail index."""
    return k * np.log((np.arange(draws) + 0.5) / draws)


def test_a_row_whose_k_is_undefined_is_flagged(monkeypatch):
    rng = np.random.default_rng(0)
    flagged = made_up(
        monkeypatch,
        1000,
        light=with_k(0.2, 1000),
        even=0.01 * rng.random(1000),
        heavy=with_k(1.2, 1000),
        tied=np.repeat([0.0, -3.0], 500),
        spike=np.append(np.zeros(999), -8.0),
    )
    assert flagged == ["heavy", "tied", "spike"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("odd", [np.nan, -np.inf])
def test_so_is_a_row_whose_likelihood_is_not_finite(monkeypatch, odd):
    broken = np.append(with_k(0.2, 999), odd)
    assert made_up(monkeypatch, 1000, light=with_k(0.2, 1000), broken=broken) == ["broken"]


@pytest.mark.parametrize(("draws", "flagged"), [(200, ["middling"]), (4000, [])])
def test_fewer_draws_lower_the_threshold(monkeypatch, draws, flagged):
    """1 − 1/log₁₀ S is 0.57 for 200 draws."""
    rows = {"light": with_k(0.2, draws), "middling": with_k(0.65, draws)}
    assert made_up(monkeypatch, draws, **rows) == flagged


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_constant_log_likelihood_is_flagged_and_does_not_crash():
    rows = ROWS.assign(exposure=ROWS["exposure"] * 1000)
    rows.loc[ROWS["claims"].idxmin(), "exposure"] = 5e-324  # its expected count underflows to 0
    found = bt.compare({"flat": one_model("frequency", "1")}, rows, folds=0)
    assert "constant on 1 row" in " ".join(map(str, found.notes))
    assert np.isfinite(found.table()["elpd_loo"]).all()
