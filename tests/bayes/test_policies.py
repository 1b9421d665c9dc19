"""A policy's rows go together: in intervals, in comparisons, in searches and in monitoring."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_tariff as bt
from bayes_tariff.classical.overdispersion import widened_reference
from studies.portfolios import wisconsin
from tests.helpers import QUICK, column, draws, note, problem_of
from tests.zones import book, counts, with_claims

KEY = {"policy": "policy"}


def years(size=4000, seed=1, count=6):
    """Each policy has a row for each year, and its own lasting level of risk."""
    rows, rng = book(size, seed)
    rows = rows.assign(exposure=1.0, risk=rng.gamma(0.7, 1 / 0.7, size))
    rows = rows.merge(pd.DataFrame({"year": range(2019, 2019 + count)}), how="cross")
    return with_claims(rows, rng, rate=0.25 * rows["risk"]).drop(columns=["risk", "cost"])


def width(fit, level):
    row = fit.relativities().set_index("level").loc[level]
    return np.log(row["upper"] / row["lower"])


def ratio_by_policy(rows):
    expected = rows.groupby("zone")["claims"].transform("mean")
    return ((rows["claims"] - expected).groupby(rows["policy"]).sum() ** 2).sum() / expected.sum()


@pytest.mark.parametrize(
    "key", ["policy", ["policy", "year"], ["year", "policy"], ["day", "policy"]]
)
def test_the_overdispersion_is_that_of_the_policies_whatever_else_the_key_holds(key):
    rows = years(300)
    rows["day"] = pd.Timestamp("2010-01-01") + pd.to_timedelta(np.arange(len(rows)), "D")
    _, found = widened_reference(problem_of(counts(data={"policy": key}), rows))
    assert found.ratio == pytest.approx(ratio_by_policy(rows), rel=0.03)


@pytest.mark.slow
def test_a_sample_of_whole_policies_gives_the_ratio_of_all(monkeypatch):
    monkeypatch.setattr("tests.helpers.SAMPLE", 20_000)
    rows = years(30_000).sample(frac=1, random_state=0)
    problem = problem_of(counts(data=KEY), rows)
    assert problem.rows.count.max() > 10_000
    assert widened_reference(problem)[1].ratio == pytest.approx(ratio_by_policy(rows), rel=0.05)


@pytest.mark.slow
def test_yearly_rows_get_the_interval_of_one_row_for_each_policy_and_the_year_its_own():
    rows = years()
    summed = rows.groupby(["policy", "zone"], as_index=False)[["exposure", "claims"]].sum()
    keyed, unkeyed = (bt.fit(counts("zone + year", data), rows) for data in (KEY, {}))
    assert width(keyed, "B") == pytest.approx(width(bt.fit(counts(data=KEY), summed), "B"), rel=0.1)
    assert width(keyed, "B") > 1.4 * width(unkeyed, "B")
    assert width(keyed, "2022") == pytest.approx(width(unkeyed, "2022"), rel=0.1)
    assert keyed.passed and "were a policy's rows independent" in note(keyed, "widened").message


def test_a_key_that_does_not_repeat_changes_nothing():
    rows = years(2000, count=1)
    keyed, unkeyed = (bt.fit(counts(data=x, sampling=QUICK), rows) for x in (KEY, {}))
    assert keyed.relativities().equals(unkeyed.relativities())


@pytest.mark.slow
def test_a_few_huge_policies_widen_their_own_level_and_leave_the_others_their_data():
    rows, rng = years(1500), np.random.default_rng(0)
    fleets = pd.DataFrame({"policy": range(12), "zone": "F", "risk": rng.gamma(0.7, 1 / 0.7, 12)})
    fleets = fleets.merge(pd.DataFrame({"year": range(2019, 2025)}), how="cross")
    fleets = fleets.assign(exposure=200.0, claims=rng.poisson(50 * fleets.pop("risk")))
    both = pd.concat([rows, fleets.astype({"policy": str})])
    spec = counts(data=KEY | {"accept": ["far_value"]}, variables={"zone": {"base": "A"}})
    alone, fit = bt.fit(spec, rows), bt.fit(spec, both)
    by_fleet = fleets.groupby("policy")["claims"].sum()
    assert width(fit, "F") == pytest.approx(3.92 * by_fleet.sem() / by_fleet.mean(), rel=0.3)
    assert width(fit, "B") < width(fit, "F") / 2
    rates = [column(x.rates(), "rate")["B"] for x in (alone, fit)]
    assert rates[0] == pytest.approx(rates[1], rel=0.02)


@pytest.mark.slow
def test_credibility_shows_what_widening_does_on_the_wisconsin_fund():
    data = {"claims": "Freq", "policy": ["PolicyNum", "Year"]}
    model = {"formula": "log(BCcov) + Entity"}
    wide, plain = (
        bt.fit({"data": data, "frequency": model | {"widen": x}}, wisconsin())
        for x in (None, False)
    )
    z, full = (column(x.relativities(), "credibility")["Town"] for x in (wide, plain))
    widening = wide.summary()["models"]["frequency"]["widening"]
    assert full > 0.98 and z == pytest.approx(1 / (1 + widening * (1 / full - 1)), abs=0.06)
    assert z < 0.9 and '"Entity Town" from 0.99' in note(wide, "widened").message


@pytest.mark.slow
def test_loo_leaves_a_whole_policy_out():
    """Importance sampling by hand, which needs no smoothing where no policy has much say."""
    rows, spec = years(1000, count=3), counts(data=KEY)
    spec["frequency"]["widen"] = False
    found = bt.compare({"a": spec}, rows, folds=0).table("pointwise").sort_values("line")
    fit = bt.fit(spec, rows)
    rate = draws(fit, "base_rate")[:, None] * draws(fit, "relativity(zone)")
    rate = (
        rate[:, rows["zone"].map("ABC".index)] / fit.summary()["models"]["frequency"]["off_balance"]
    )
    density = stats.poisson.logpmf(rows["claims"].to_numpy(), rate)
    weights = -density.reshape(len(rate), -1, 3).sum(axis=2).repeat(3, axis=1)
    expected = special.logsumexp(weights + density, axis=0) - special.logsumexp(weights, axis=0)
    by_row = np.log(len(rate)) - special.logsumexp(-density, axis=0)
    np.testing.assert_allclose(found["elpd_loo"], expected, atol=0.003)
    assert np.abs(by_row - expected).max() > 0.02


@pytest.mark.slow
def test_a_term_that_only_singles_out_policies_loses_its_lead_in_a_comparison():
    rows = years(600)
    rows["street"] = "S" + (rows["policy"].str[1:].astype(int) // 3).astype(str)
    specs = {"street": counts("zone + (1 | street)"), "zone": counts("zone")}
    by_row = bt.compare(specs, rows, folds=3).table().set_index("spec")
    specs["zone"] = counts("zone", KEY)
    found = bt.compare(specs, rows, folds=3)
    by_policy = found.table().set_index("spec")
    assert "grouped by policy" in found.summary()["folds"]
    for score in ("elpd_loo", "elpd_kfold"):
        gains = [x[score]["street"] - x[score]["zone"] for x in (by_row, by_policy)]
        assert gains[1] < gains[0] / 10  # a wider predictive law still gains a little
    assert by_row["cv_deviance"].idxmin() == "street" != by_policy["cv_deviance"].idxmin()


@pytest.mark.slow
def test_suggest_keeps_the_rows_of_even_a_few_policies_together():
    rows = years(150)
    rows["street"] = "S" + (rows["policy"].str[1:].astype(int) // 3).astype(str)
    found = bt.suggest(counts("1", {"policy": ["policy", "year"]}), rows, columns=["street"])
    assert "whole" in found.summary()["split"] and found.spec.frequency.formula == "1"


@pytest.mark.slow
@pytest.mark.parametrize(("fitted_years", "key"), [(1, "policy"), (6, ["policy", "year"])])
def test_monitor_allows_for_the_years_of_new_policies(fitted_years, key):
    """A policy with the mean m has the variance m + m² / 0.7, and the fit adds its own error."""
    fit = bt.fit(counts(data={"policy": key}), years(40_000 // fitted_years, 2, fitted_years))
    new = years(2000, seed=3)
    row = fit.monitor(new).table().set_index("level").loc["B"]
    mean, policies = 6 * 0.25 * 1.5, (new["zone"] == "B").sum() / 6
    of_fit = np.log(draws(fit, "base_rate") * draws(fit, "relativity(zone)")[:, 1]).var()
    variance = policies * (mean + mean**2 / 0.7) + of_fit * row["expected"] ** 2
    assert row["upper"] - row["lower"] == pytest.approx(3.92 * np.sqrt(variance), rel=0.1)
    assert (fit.monitor(new).table()["flag"] == "").all()


@pytest.mark.slow
def test_monitor_flags_a_rise_in_all_of_a_levels_policies_and_not_in_one():
    fit, new = bt.fit(counts(data=KEY), years(seed=2)), years(2000, seed=3)
    in_zone = new["zone"] == "C"
    of_one = new["policy"] == new.loc[in_zone, "policy"].iloc[0]
    new.loc[of_one, "claims"] = 400
    assert (fit.monitor(new).table()["flag"] == "").all()
    new.loc[of_one, "claims"] = 0
    new.loc[in_zone, "claims"] += np.random.default_rng(4).poisson(0.2, in_zone.sum())
    assert fit.monitor(new).table().set_index("level").loc["C", "flag"] == "high"
