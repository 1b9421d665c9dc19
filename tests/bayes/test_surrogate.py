"""The default route, against NUTS on the exact density."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayes_tariff as bt
from bayes_tariff.bayes import correction, exact, sampling
from bayes_tariff.bayes.surrogate import groups
from bayes_tariff.families import FAMILIES
from tests.helpers import (
    assert_same_posterior,
    family_case,
    kinds,
    long_if,
    note,
    one_model,
    rich_portfolio,
)

VARIABLES = {"value": {"numeric": True}, "region": {"coordinates": ["long", "lat"]}}
SIZES = {"thin": 350, "rich": 5000}  # about 80 and 1,300 claims
EFFECTS = {
    "interaction": ("poisson", "zone * fuel + age * value", {}),
    "normal": ("poisson", "value + (1 | region) + (1 | years)", {}),
    "gamma": ("gamma", "value + (1 | region)", {"random_effects": "gamma"}),
    "smooth": ("poisson", "zone + value + smooth(years)", {}),
    "increasing": ("poisson", "zone + value + increasing(bonus)", {}),
    "decreasing": ("gamma", "zone + value + decreasing(bonus)", {}),
    "spatial": ("poisson", "value + spatial(region)", {}),
    "fixed by hand": ("poisson", "zone + value", {"fixed": {"zone": {"D": 1.3}}}),
    "dispersion": ("gamma", "zone + value", {"dispersion": "fuel + value"}),
    "additive": ("gamma", "zone + value", {"dispersion": "fuel", "dispersion_link": "identity"}),
    "tweedie dispersion": ("tweedie", "value + (1 | region)", {"dispersion": "fuel"}),
    "held power": ("tweedie", "zone + value", {"power": 1.6}),
    "widened": ("tweedie", "zone + value", {"widen": None}),
}
CASES = {family: (family, "zone + age + value", {}) for family in FAMILIES} | {
    f"{name} effect": case for name, case in EFFECTS.items()
}


def portfolio(size):
    rows = rich_portfolio(size)
    return rows.assign(long=rows["region"].cat.codes % 5, lat=rows["region"].cat.codes // 5)


def summary_of(fit):
    (summary,) = fit.summary()["models"].values()
    return summary


def assert_as_direct(fit, spec, rows):
    direct = bt.fit(spec | {"sampling": {"method": "direct"}}, rows, seed=1)
    assert summary_of(direct)["sampled"] == "direct"
    names = [variable.name for variable in fit.model().free_RVs]
    assert_same_posterior(fit.posterior()["posterior"], direct.posterior()["posterior"], names)


@pytest.fixture(autouse=True)
def grouped_however_few_the_cells(monkeypatch):
    """Otherwise a thin portfolio's surrogate would be all but exact, and prove little."""
    monkeypatch.setattr(groups, "FEW_CELLS", 0)


@pytest.mark.slow
@pytest.mark.parametrize("size", [long_if(size, size == "rich") for size in SIZES])
@pytest.mark.parametrize("case", [long_if(name, name not in FAMILIES) for name in CASES])
def test_the_default_route_and_direct_agree(case, size):
    family, formula, settings = CASES[case]
    rows = portfolio(SIZES[size])
    if "widen" in settings:
        rows.loc[rows.index[rows["cost"] > 0][::15], "cost"] *= 30  # more than the family allows
    spec, rows = family_case(family, formula, rows, VARIABLES, **{"widen": False} | settings)
    fit = bt.fit(spec, rows)
    found = summary_of(fit)
    assert found["evaluator"] == "tape" and found["widened"] == ("widen" in settings)
    if size == "rich":
        assert found["sampled"] == "surrogate" and not found["surrogates_rejected"]
        assert found["surrogate_groups"] < found["cells"] / 10
    assert_as_direct(fit, spec, rows)


@pytest.mark.slow
def test_so_they_do_for_a_prior_centred_on_an_earlier_tariff(tmp_path):
    (tmp_path / "old.csv").write_text("factor,level,relativity\nzone,A,1\nzone,B,2\nzone,C,1\n")
    priors = {"centre": str(tmp_path / "old.csv")}
    spec = one_model("frequency", "zone + value", VARIABLES, priors=priors)
    for rows in map(portfolio, SIZES.values()):
        assert_as_direct(bt.fit(spec, rows), spec, rows)


def spoil(monkeypatch, shift, times):
    """Move the first surrogates' peaks by so many standard errors, along the intercept."""
    right, made = sampling.surrogate_at, []

    def spoiled(reference, *rest):
        made.append(surrogate := right(reference, *rest))
        step = np.zeros(len(surrogate.beta))
        step[0] = shift * reference.mode.data_information.dense[0, 0] ** -0.5 * (len(made) <= times)
        return replace(surrogate, beta=surrogate.beta + step)

    monkeypatch.setattr(sampling, "surrogate_at", spoiled)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift", "times", "sampled", "rejected"),
    [(0.45, 2, "surrogate", 0), (2, 1, "surrogate", 1), (2, 2, "direct", 2)],
    ids=["corrected", "refined", "abandoned"],
)
def test_a_spoiled_surrogate_is_noticed_and_the_posterior_is_still_right(
    monkeypatch, policies, shift, times, sampled, rejected
):
    """Under a flat prior on its logarithm, a single frequency is gamma."""
    spoil(monkeypatch, shift, times)
    fit = bt.fit(one_model("frequency", "1", priors={"base_rate_sd": 1000}), policies)
    found, rate = summary_of(fit), fit.posterior()["posterior"]["base_rate"].to_numpy()
    assert (found["sampled"], found["surrogates_rejected"]) == (sampled, rejected)
    assert ("sampling" in kinds(fit)) == bool(rejected)
    if not rejected:  # normal log-weights with sd s have the effective share exp(−s²)
        assert found["correction_effective_share"] == pytest.approx(np.exp(-(shift**2)), abs=0.03)
    law = stats.gamma(policies["claims"].sum(), scale=1 / policies["exposure"].sum())
    truth = law.rvs((4, 20_000), random_state=0)
    assert abs(rate.mean() - law.mean()) < 4 * law.std() / np.sqrt(found["min_ess_bulk"])
    assert rate.std() == pytest.approx(truth.std(), rel=0.08)


@pytest.mark.slow
def test_a_surrogate_without_its_skew_is_noticed_on_thin_levels(monkeypatch):
    right = sampling.surrogate_at

    def quadratic(*arguments):
        found = right(*arguments)
        return replace(found, curvature=replace(found.curvature, kappa=0.0))

    rows, spec = portfolio(150), one_model("frequency", "region + value", VARIABLES)
    assert not summary_of(bt.fit(spec, rows))["surrogates_rejected"]
    monkeypatch.setattr(sampling, "surrogate_at", quadratic)
    fit = bt.fit(spec, rows)
    assert "too rough" in note(fit, "sampling").message
    assert_as_direct(fit, spec, rows)


def test_a_fast_likelihood_that_is_not_the_models_is_never_used(monkeypatch, policies):
    right = exact.Kernel.__call__
    monkeypatch.setattr(exact.Kernel, "__call__", lambda self, draws: right(self, draws) * 1.001)
    fit = bt.fit(one_model("frequency", "zone"), policies)
    assert summary_of(fit)["sampled"] == "direct" and "a bug" in note(fit, "sampling").message


@pytest.mark.long
def test_the_work_for_a_gradient_does_not_grow_with_the_policies(monkeypatch):
    work, run = [], sampling.run_chains

    def counting(evaluator, **rest):
        work.append(sum(array.size for array in evaluator._density.memory()))
        return run(evaluator, **rest)

    monkeypatch.setattr(sampling, "run_chains", counting)
    spec = one_model("pure_premium", "zone + value + (1 | region)", VARIABLES)
    for size in (3000, 60_000):
        bt.fit(spec | {"sampling": {"draws": 100, "chains": 2}}, portfolio(size))
    assert work[-1] < 1.2 * work[0]


def test_resampling_keeps_each_draw_in_proportion_to_its_weight_and_in_its_chain():
    rng = np.random.default_rng(0)
    w = rng.exponential(size=(3, 200)) * (rng.random((3, 200)) > 0.1)
    with np.errstate(divide="ignore"):
        kept = correction.resample(np.log(w), rng)
    times = np.bincount(kept, minlength=w.size).reshape(w.shape)
    assert (np.abs(times - w / w.mean(axis=1, keepdims=True)) < 1).all()
    assert (
        (times.sum(axis=1) == 200).all() and (np.diff(kept) >= 0).all() and not times[w == 0].any()
    )


def test_weights_with_a_heavy_tail_are_not_good_enough():
    heavy = stats.genpareto(0.9).rvs((4, 5000), random_state=0)
    found = correction.judge(np.log(heavy))
    assert found.pareto_k == pytest.approx(0.9, abs=0.2) and not found.is_good(0.0)
