"""The generalised Pareto tail, against SciPy and against known truth."""

import numpy as np
import openpyxl
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, optimize, stats

import bayes_tariff as bt
from bayes_tariff.bayes import evaluator
from bayes_tariff.families import pareto
from bayes_tariff.families.base import NUMPY
from tests.helpers import QUICK, column, doubt, draws, note, refusal, write

pytestmark = pytest.mark.slow

CAP, SHAPE, SCALE, SHARE, LIMITS = 10_000.0, 0.6, 8000.0, 0.1, (5000, 30_000, 100_000)
TAIL = {"cap": CAP, "tail": "pareto"}


def ground_up(rng, count, shape=SHAPE):
    large = CAP + stats.genpareto.rvs(shape, 0, SCALE, count, random_state=rng)
    return np.where(rng.random(count) < SHARE, large, CAP * rng.beta(1, 3, count))


def book(seed=0, policies=20_000):
    """Policies and their claims. A quarter of the claims have a limit below the cap."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"key": range(policies), "zone": rng.choice(["a", "b"], policies)})
    rows["limit"] = rng.choice(LIMITS, policies, p=[0.25, 0.35, 0.4])
    claims = rows.loc[rows.index.repeat(rng.poisson(0.4, policies)), ["key", "limit"]]
    cost = np.minimum(ground_up(rng, len(claims)), claims["limit"])
    return rows, claims.assign(cost=cost).reset_index(drop=True)


def of_book(**large_losses):
    return {
        "data": {"policy": "key"},
        "claims": {"cost": "cost", "limit": "limit"},
        "frequency": {"formula": "zone"},
        "severity": {"formula": "1"},
        "large_losses": TAIL | large_losses,
    }


def of_claims(data=None, **large_losses):
    return {
        "data": {"cost": "cost"} | (data or {}),
        "severity": {"formula": "1"},
        "large_losses": TAIL | large_losses,
    }


def unlimited(shape, count=4000, seed=0):
    return pd.DataFrame({"cost": ground_up(np.random.default_rng(seed), count, shape)})


def tail_of(fit, name="estimate"):
    return column(fit.parameters(), name, model="large_losses")


def total(fit):
    return fit.table("total").set_index("statistic")["value"]


def by_scipy(excess, censored=None):
    def precise(function, start, args, disp):
        return optimize.fmin(function, start, args, xtol=1e-9, ftol=1e-12, disp=disp)

    y = np.asarray(excess) / SCALE
    y = y if censored is None else stats.CensoredData.right_censored(y, censored)
    shape, _, scale = stats.genpareto.fit(y, 0.1, floc=0, optimizer=precise)
    return shape, scale * SCALE


def true_mean(limit):
    """Of a claim under a limit at or above the cap."""
    excess = integrate.quad(stats.genpareto(SHAPE, 0, SCALE).sf, 0, limit - CAP)[0]
    return (1 - SHARE) * CAP / 4 + SHARE * (CAP + excess)


@pytest.fixture(scope="module")
def limited():
    rows, claims = book()
    return bt.fit(of_book(limits=[2000, CAP, 50_000, 1e6]), rows, claims=claims)


@pytest.mark.parametrize("shape", [-0.3, 1e-4, 0.4, 0.5, 1 + 1e-5, 1.7])
@pytest.mark.parametrize("limit", [0.5, 30.0])
def test_the_formulas_meet_scipy(shape, limit):
    law, limit = stats.genpareto(shape, 0, 2.0), np.array(limit)
    end = min(limit, law.support()[1])
    mean, square = (integrate.quad(f, 0, end)[0] for f in (law.sf, lambda y: 2 * y * law.sf(y)))
    assert pareto.limited_mean(NUMPY, limit, shape, 2.0) == pytest.approx(mean)
    assert pareto.limited_square(limit, shape, 2.0) == pytest.approx(square)
    assert pareto.inverse_survival(0.01, shape, 2.0) == pytest.approx(law.isf(0.01))
    found = pareto.log_likelihood(NUMPY, 1.5, np.array([1, 0]), shape, 2.0)
    assert found == pytest.approx([law.logpdf(1.5), law.logsf(1.5)])
    if shape < 1:
        assert pareto.limited_mean(NUMPY, np.array(np.inf), shape, 2.0) == pytest.approx(law.mean())


@pytest.mark.parametrize("shape", [-0.25, 0.0, 0.4, 1.3])
def test_the_mode_meets_scipy(shape):
    rows = unlimited(shape)
    fit = bt.fit(of_claims(largest=1e12), rows)
    expected = by_scipy(rows["cost"][rows["cost"] > CAP] - CAP)
    mode = column(fit.validation(), "map", model="large_losses")
    assert fit.passed and fit.validation()["passed"].notna().all()
    assert mode["tail_shape"] == pytest.approx(expected[0], abs=1e-6)
    assert mode["log tail_scale"] == pytest.approx(np.log(expected[1]), abs=1e-6)
    assert tail_of(fit, "classical")[:2].tolist() == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_a_censored_fit_meets_scipy_and_recovers_its_truth(limited):
    large = book()[1].query("cost > @CAP")
    censored = large["cost"] == large["limit"]
    assert limited.passed and limited.summary()["large_losses"]["censored_claims"] == censored.sum()
    expected = by_scipy(large["cost"] - CAP, censored)
    assert tail_of(limited, "classical")[:2].tolist() == pytest.approx(expected, rel=1e-6)
    for name, truth in {"tail_shape": SHAPE, "tail_scale": SCALE, "share_above_cap": SHARE}.items():
        found = draws(limited, name, "large_losses")
        assert abs(found.mean() - truth) < 3 * found.std()
    assert by_scipy(large["cost"] - CAP)[0] < tail_of(limited, "lower")["tail_shape"]  # if ignored


def test_the_posterior_is_that_of_a_grid_even_where_the_law_has_an_end():
    rows = unlimited(-0.2, 300)
    y = rows["cost"][rows["cost"] > CAP].to_numpy() - CAP
    shape, scale = np.meshgrid(np.linspace(-0.5, 3, 700), np.geomspace(SCALE / 8, 5 * SCALE, 300))
    log = stats.genpareto.logpdf(y[:, None, None], shape, 0, scale).sum(axis=0)
    log += stats.norm.logpdf(shape, 0.25, 0.75) + stats.norm.logpdf(np.log(scale / CAP), 0, 2)
    weights, fit = np.exp(log - log.max()), bt.fit(of_claims(largest=1e9), rows)
    assert fit.passed
    for name, grid in (("tail_shape", shape), ("tail_scale", scale)):
        mean, found = np.average(grid, weights=weights), draws(fit, name, "large_losses")
        sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert found.mean() == pytest.approx(mean, abs=4 * sd / 400**0.5)
        assert found.std() == pytest.approx(sd, rel=4 / 800**0.5)


def test_limit_factors_cover_their_closed_forms(limited):
    table = limited.table("limit_factors").set_index("limit")
    assert table.loc[CAP].tolist() == [1, 1, 1]
    below = integrate.quad(lambda x: SHARE + (1 - SHARE) * (1 - x / CAP) ** 3, 0, 2000)[0]
    for limit, mean in {2000: below, 50_000: true_mean(50_000), 1e6: true_mean(1e6)}.items():
        factor, lower, upper = table.loc[limit]
        assert abs(factor - mean / true_mean(CAP)) < 0.75 * (upper - lower) < 0.4 * factor


def test_the_loading_reaches_the_base_rate_and_the_scored_intervals(limited):
    rows, claims = book()
    loading, scored = draws(limited, "loading", "large_losses"), limited.score(rows)
    assert limited.summary()["loadings"] == {"large losses": tail_of(limited)["loading"]}
    assert scored["premium"].sum() == pytest.approx(scored["expected"].sum())
    assert scored["premium"].sum() == pytest.approx(claims["cost"].sum(), rel=0.02)
    base = draws(limited, "base_rate") * loading
    expected = np.quantile(base, [0.025, 0.975])
    at_base = scored[scored["zone"] == rows["zone"].mode()[0]].iloc[0]
    assert at_base[["lower", "upper"]].tolist() == pytest.approx(expected)
    row = limited.parameters().set_index("parameter").loc["base_rate_with_large_losses"]
    assert row[["lower", "upper"]].tolist() == pytest.approx(expected)


def test_the_total_has_the_variance_and_the_quantiles_of_the_true_law(limited):
    """The truth's own spread is the process part. Both parts are about equal, and add."""
    found, rng = total(limited), np.random.default_rng(1)
    count, periods = len(book()[1]), []
    for claims in rng.poisson(count, 2000):
        limit = rng.choice(LIMITS, claims, p=[0.25, 0.35, 0.4])
        periods.append(np.minimum(ground_up(rng, claims), limit).sum())
    assert found["process_sd"] == pytest.approx(np.std(periods), rel=0.1)
    assert found["95%"] - found["5%"] == pytest.approx(3.29 * found["sd"], rel=0.04)
    assert found["actual"] == pytest.approx(book()[1]["cost"].sum())


def test_with_severity_alone_the_total_is_that_of_the_same_number_of_claims():
    rows = unlimited(0.0)
    found = total(bt.fit(of_claims(), rows))
    assert found["process_sd"] == pytest.approx(len(rows) ** 0.5 * rows["cost"].std(), rel=0.05)
    assert found["95%"] - found["5%"] == pytest.approx(3.29 * found["sd"], rel=0.04)


def test_a_limit_that_no_large_claim_has_met_still_counts():
    rows = unlimited(1.4).clip(upper=1e6).assign(limit=1e6)
    rows.loc[rows["cost"].nsmallest(400).index, "limit"] = np.nan
    assert "no finite mean" in refusal(bt.check, of_claims({"limit": "limit"}), rows)
    low, high = (bt.glm(of_claims({"limit": "limit"}, largest=x), rows) for x in (1e6, 1e12))
    law = stats.genpareto(tail_of(low)["tail_shape"], 0, tail_of(low)["tail_scale"])
    layer = integrate.quad(lambda x: np.exp(x) * law.sf(np.exp(x) - CAP), *np.log([1e6, 1e12]))[0]
    large, capped = (rows["cost"] > CAP).sum(), rows["cost"].clip(upper=CAP).sum()
    expected = large * 0.1 / (large + 1) * layer / capped  # a tenth of one claim among them
    assert tail_of(high)["loading"] - tail_of(low)["loading"] == pytest.approx(expected)


def test_sums_insured_that_all_differ_give_the_loading_of_their_own_limits():
    rows = unlimited(SHAPE).assign(limit=np.random.default_rng(1).uniform(2e4, 2e5, 4000))
    rows["cost"] = rows.min(axis=1)
    found = tail_of(bt.glm(of_claims({"limit": "limit"}), rows))
    law = stats.genpareto(found["tail_shape"], 0, found["tail_scale"])
    excess = sum(
        integrate.fixed_quad(law.sf, 0, x - CAP, n=40)[0] for x in rows["limit"][rows["cost"] > CAP]
    )
    assert found["loading"] == pytest.approx(
        1 + excess / rows["cost"].clip(upper=CAP).sum(), rel=1e-3
    )


def test_a_shape_at_its_bound_and_limits_below_the_cap_get_warnings(limited):
    assert "limit below the cap" in " ".join(x.message for x in limited.notes if x.warning)
    fit = bt.fit(of_claims() | {"sampling": QUICK}, unlimited(-0.9, 1000))
    assert "runs to its bound" in " ".join(x.message for x in fit.notes if x.warning)


def test_the_upper_quantiles_of_the_total_hold_large_claims():
    rows = unlimited(0.9, 1500)
    with_tail = total(bt.fit(of_claims(largest=1e8), rows))
    observed = total(bt.fit(of_claims(tail=None), rows))
    assert with_tail["99.5%"] > 2 * observed["99.5%"]
    assert with_tail["99.5%"] - with_tail["50%"] > 5 * (with_tail["50%"] - with_tail["0.5%"])


def test_a_light_tail_needs_no_largest_and_all_its_figures_are_finite(tmp_path):
    fit = bt.fit(of_claims(limits=[1e9]), unlimited(0.3))
    assert fit.passed and np.isfinite(total(fit)).all()
    loading = 1 + SHARE * SCALE / 0.7 / true_mean(CAP)
    assert abs(tail_of(fit)["loading"] - loading) < 3 * draws(fit, "loading", "large_losses").std()
    assert fit.table("limit_factors")["factor"][0] == pytest.approx(
        tail_of(fit)["loading"], rel=1e-3
    )


def test_the_aids_to_choosing_the_cap(limited):
    claims, table = book()[1], limited.table("thresholds").set_index("threshold")
    for threshold in table.index[[0, -1]]:
        large = claims[claims["cost"] > threshold]
        assert table["mean_excess"][threshold] == pytest.approx(large["cost"].mean() - threshold)
    assert table["shape"][CAP] == pytest.approx(tail_of(limited, "classical")["tail_shape"])
    points = limited.table("tail_quantiles")
    large = claims[claims["cost"] > CAP]
    sizes = stats.CensoredData.right_censored(large["cost"], large["cost"] == large["limit"])
    kaplan_meier = stats.ecdf(sizes).sf.evaluate(points["observed"])
    assert points["share_above"].to_numpy() == pytest.approx(kaplan_meier, abs=0.003)
    assert points["observed"].between(points["lower"], points["upper"]).mean() > 0.9


def test_a_saved_tail_opens_whole_and_the_report_and_workbook_show_it(limited, tmp_path):
    limited.save(tmp_path)
    loaded, rows = bt.load(tmp_path), book()[0][:50]
    assert loaded.score(rows).equals(limited.score(rows)) and str(loaded) == str(limited)
    assert np.array_equal(*(draws(x, "tail_shape", "large_losses") for x in (loaded, limited)))
    assert list(pd.read_csv(tmp_path / "limit_factors.csv")) == [
        "limit",
        "factor",
        "lower",
        "upper",
    ]
    report = (tmp_path / "report.html").read_text("utf-8")
    assert all(x in report for x in ("mean excess", "leave the band", "Increased limit factors"))
    assert "Limit factors" in openpyxl.load_workbook(tmp_path / "tariff.xlsx").sheetnames


def test_the_pymc_model_has_scipys_density_and_draws_replicas_within_the_limits(limited):
    model, large = limited.model("large_losses"), book()[1].query("cost > @CAP")
    y, room = ((large[name] - CAP).to_numpy() for name in ("cost", "limit"))
    density = pm.logp(model["excess"], y)
    for shape in (0.5, -0.3):
        law, at = stats.genpareto(shape, 0, SCALE), {"tail_shape": shape, "tail_scale": SCALE}
        found = density.eval({model[k]: x for k, x in at.items()}, mode="FAST_COMPILE")
        assert found == pytest.approx(np.where(y < room, law.logpdf(y), law.logsf(y)))
    givens = {model["tail_shape"]: SHAPE, model["tail_scale"]: SCALE}
    replica = model["excess"].eval(givens, mode="FAST_COMPILE")
    assert (replica <= room).all() and 0 < (replica == room).mean() < 0.3


def test_the_limit_may_be_on_the_policy_and_the_unit_of_money_does_not_matter(limited):
    rows, claims = book()
    spec = of_book(cap=CAP / 1e6) | {"data": {"policy": "key", "limit": "limit"}}
    found = bt.glm(
        spec | {"claims": {"cost": "cost"}},
        rows.assign(limit=rows["limit"] / 1e6),
        claims=claims.assign(cost=claims["cost"] / 1e6),
    )
    expected = tail_of(limited, "classical") / [1, 1e6, 1]
    assert tail_of(found).tolist() == pytest.approx(expected.tolist())


@pytest.mark.long
def test_pytensor_samples_the_tail_if_the_tape_cannot(monkeypatch):
    spec, rows = of_claims(largest=1e9) | {"sampling": QUICK}, unlimited(0.4, 1000)
    used = []
    monkeypatch.setattr(
        evaluator.ByPyTensor,
        "outputs",
        lambda self, points, own=evaluator.ByPyTensor.outputs: used.append(1) or own(self, points),
    )
    by_tape = draws(bt.fit(spec, rows), "tail_shape", "large_losses")
    assert not used
    monkeypatch.setattr(evaluator, "_agree", lambda *_: False)
    found = draws(bt.fit(spec, rows), "tail_shape", "large_losses")
    assert used and found.mean() == pytest.approx(by_tape.mean(), abs=0.4 * by_tape.std())


@pytest.mark.parametrize(
    ("shape", "count", "words"), [(1.4, 4000, "has no finite mean"), (0.9, 500, "may have no")]
)
def test_a_tail_with_no_finite_mean_needs_largest(shape, count, words):
    for function in (bt.check, bt.fit):
        message = refusal(function, of_claims(), unlimited(shape, count))
        assert words in message and "Set largest" in message
    assert bt.check(of_claims(largest=1e12), unlimited(shape, count)).rows_read == count


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"cap": 1e9}, "0 claims above the cap"),
        ({"largest": 20_000}, "above large_losses.largest"),
        ({"largest": 500}, 'above "cap"'),
        ({"tail": None, "limits": [1e6]}, 'Add tail = "pareto"'),
        ({"tail": "lognormal"}, "pareto"),
        ({"limits": [-1]}, "limits"),
    ],
)
def test_a_tail_that_cannot_be_fitted_says_why(settings, words):
    assert words in refusal(bt.check, of_claims(**settings), unlimited(0.3))


@pytest.mark.parametrize(
    ("cell", "words"),
    [("100", "above its limit on 1 line (3)"), ("-99", "empty where"), ("lots", "not a number")],
)
def test_a_wrong_limit_is_named_by_line(tmp_path, cell, words):
    lines = [f"{cost:.0f},{cell * (k == 1)}" for k, cost in enumerate(unlimited(0.3)["cost"] + 101)]
    path = write(tmp_path / "claims.csv", "\n".join(["cost,limit", *lines]))
    assert words in refusal(bt.check, of_claims({"limit": "limit"}), path)


def test_a_limit_in_the_wrong_file_or_with_no_tail_is_pointed_out():
    rows, claims = book(policies=2000)
    assert "[data]" in refusal(bt.check, of_book(), rows, claims=claims.drop(columns="limit"))
    assert "not used" in doubt("unused", bt.check, of_book(tail=None), rows, claims=claims).message


def test_an_undeclared_limit_and_merged_claims_get_warnings():
    rows = unlimited(0.3).clip(upper=40_000)
    assert "are all 40,000" in note(bt.check(of_claims(), rows), "tail").message
    rows = unlimited(0.3).assign(claims=2)
    assert (
        "share a row"
        in note(bt.check(of_claims({"claims": "claims"}, largest=1e9), rows), "tail").message
    )
