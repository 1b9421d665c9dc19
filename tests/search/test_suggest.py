"""What `suggest` finds on portfolios with a known truth, and what it leaves alone."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import xlogy

import bayes_tariff as bt
from bayes_tariff.spec.loading import as_spec
from tests.helpers import column, invoke, note, one_model, refusal, two_part, write
from tests.planted import FLAT, age_curve, noise, planted, terms
from tests.products import ledger_of, ledger_spec, product

START = """
[data]
exposure = "exposure"
claims = "claims"
cost = "cost"
[frequency]
formula = "1"
[severity]
formula = "1"
[sampling]
draws = 250
tune = 200
chains = 2
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With a key, and with columns that tell of the claims under harmless names."""
    home, rows = tmp_path_factory.mktemp("search"), planted()
    rows = rows.assign(
        number=np.arange(len(rows)) + 10_000,
        status=np.where(rows["claims"] > 0, "B", "A"),
        ratio=rows["cost"] / rows["exposure"],
    )
    rows.to_csv(home / "book.csv", index=False)
    start = write(home / "start.toml", START)
    done = invoke("suggest", start, "--data", home / "book.csv", "--out", home / "found")
    assert done.exit_code == 0, done.output
    return home / "found"


def test_the_planted_terms_are_found_and_no_others(folder):
    spec = as_spec(folder / "spec.toml")
    assert terms(spec.frequency) == {"smooth(age)", "zone", "fuel", "(1 | zone:fuel)"}
    assert terms(spec.severity) == {"smooth(value)"}


@pytest.mark.slow
def test_the_written_spec_fits_and_recovers_the_truth(folder):
    fit = bt.fit(folder / "spec.toml")
    curve, lower, upper = (
        np.log(column(fit.relativities(), name, model="frequency", factor="age"))
        for name in ("relativity", "lower", "upper")
    )
    truth = age_curve(curve.index.astype(int)) - age_curve(int((upper - lower).idxmin()))
    sd = (upper - lower) / (2 * 1.96)
    assert (np.abs(curve - truth) <= 3 * sd).all() and np.ptp(truth) > 10 * sd.max()
    cells = pd.read_csv(folder / "interactions.csv").set_index(["level", "second_level"])
    assert cells["relativity"].idxmax() == ("B", "diesel")


def test_the_files_say_what_was_done(folder):
    text, steps = (folder / "spec.toml").read_text("utf-8"), pd.read_csv(folder / "steps.csv")
    assert tomllib.loads(text)["data"]["file"] == "../book.csv"
    assert re.findall(r'# "(\w+)" is left out', text) == ["number", "status", "ratio"]
    taken, misses = steps[steps["step"].notna()], steps[steps["step"].isna()]
    assert (taken["gain"] > 0).all() and (taken["evidence"] >= taken["evidence_needed"]).all()
    assert ((misses["gain"] <= 0) | (misses["evidence"] < misses["evidence_needed"])).all()
    assert len(misses) and (steps["se_gain"] > 0).all()
    importance = pd.read_csv(folder / "importance.csv").query("model == 'frequency'")
    assert importance["factor"].tolist()[0] == "age" and len(importance) == 3
    report = (folder / "report.html").read_text("utf-8")
    assert report.count("<img") == 5  # two paths, two of importance, and the interaction


@pytest.fixture(scope="module")
def years():
    rows = planted(12_000)[["age", "zone", "fuel", "exposure", "claims"]]
    return rows.assign(year=2020 + np.arange(len(rows)) % 4)


def test_the_test_rows_decide_nothing(years):
    last = years["year"] == 2023
    other = years.assign(claims=np.where(last, years["claims"][::-1], years["claims"]))
    found, blind = (bt.suggest(FLAT, rows, time="year", max_terms=2) for rows in (years, other))
    assert found.spec == blind.spec and len(terms(found.spec.frequency)) == 2
    assert_frame_equal(found.table(), blind.table(), check_exact=True)
    assert blind.table("gains")["gain"][0] < 0 < found.table("gains")["gain"][0]
    assert any("predicts the test rows better" in x.message for x in blind.notes if x.warning)
    assert found.table("gains")["ended_by"].tolist() == ["limit on terms"]
    assert any("limit on terms" in x.message for x in found.notes)


def test_the_gains_are_those_of_the_later_periods(years):
    """A factor of two well filled levels is hardly shrunk, so its fit is each level's own ratio."""
    rows = years.assign(old=years["age"] > 68)
    found = bt.suggest(FLAT, rows, columns=["old"], time="year")

    def gain(year):
        learn, test = rows[rows["year"] < year], rows[rows["year"] == year]
        sums = learn.groupby("old")[["claims", "exposure"]].sum()
        own = test["old"].map(sums["claims"] / sums["exposure"])
        flat = learn["claims"].sum() / learn["exposure"].sum()
        falls = 2 * (xlogy(test["claims"], own / flat) - test["exposure"] * (own - flat))
        return [falls.sum(), falls.std() * np.sqrt(len(falls))]

    assert found.table().loc[0, ["gain", "se_gain"]].tolist() == pytest.approx(gain(2022), rel=0.03)
    assert found.table("gains").loc[0, ["gain", "se_gain"]].tolist() == pytest.approx(
        gain(2023), rel=0.03
    )


def test_a_step_that_the_validation_rows_contradict_is_not_taken(years):
    rng, early = np.random.default_rng(0), years["year"] < 2022
    flag = rng.random(len(years)) < 0.5
    claims = rng.poisson(0.2 * years["exposure"] * np.where(flag, np.where(early, 2, 1.25), 1))
    found = bt.suggest(FLAT, years.assign(flag=flag, claims=claims), columns="flag", time="year")
    assert found.table()["result"].tolist() == ["not confirmed"]
    assert found.spec.frequency.formula == "1"


def test_a_start_is_mended_but_what_the_user_settled_stays():
    spec = one_model("frequency", "age + make + doors + increasing(value) + fuel")
    spec["tariff"] = {"controls": ["fuel"], "fixed": {"doors": {"2": 1.1}}}
    spec["variables"] = {"doors": {"base": "3"}, "value": {"bands": [5, 8, 12]}}
    found = bt.suggest(spec, planted(10_000))
    expected = {"smooth(age)", "zone", "doors", "increasing(value)", "fuel"}
    assert terms(found.spec.frequency) == expected and found.spec.tariff == as_spec(spec).tariff


@pytest.mark.slow
def test_departures_credibility_and_an_interaction_with_no_margins_are_found():
    rows, rng = noise(12_000, 1), np.random.default_rng(1)
    by_make = dict(zip(sorted(set(rows["make"])), rng.normal(0, 0.4, 40), strict=False))
    eta = (rows["age"] - 50) / 40 + 0.6 * (rows["age"] % 5 == 0) + rows["make"].map(by_make)
    eta += 0.6 * ((rows["fuel"] == "diesel") == (rows["value"] > np.exp(2)))
    rows = rows.assign(claims=rng.poisson(0.2 * rows["exposure"] * np.exp(eta)))
    found = bt.suggest(FLAT, rows, columns=["age", "make", "fuel", "value"]).spec
    assert {"smooth(age)", "(1 | age)", "(1 | make)"} < terms(found.frequency)
    assert any("fuel" in term and "value" in term for term in terms(found.frequency))
    assert bt.check(found, rows).rows_read == len(rows)


@pytest.mark.slow
def test_each_peril_of_a_ledger_gets_its_own_formula(tmp_path):
    rows, spec = product(8000), ledger_spec() | {"frequency": {"formula": "1"}}
    rows = rows.rename(columns={"zone": 'the "zone"'})
    rows.to_csv(policies := tmp_path / "policies.csv", index=False)
    ledger_of(rows).to_csv(claims := tmp_path / "claims.csv", index=False)
    (found := bt.suggest(spec, policies, claims=claims)).save(tmp_path / "found")
    saved = as_spec(tmp_path / "found" / "spec.toml")
    assert saved.perils == found.spec.perils and bt.check(tmp_path / "found" / "spec.toml")
    for peril in saved.perils.values():
        assert (peril.frequency.formula, peril.severity.formula) == ('`the "zone"`', "1")
    gains = found.table("gains")
    assert gains["peril"].tolist() == ["total", *["tpl"] * 3, *["glass"] * 3]
    assert gains["gain"][0] > 0


def test_a_pure_premium_is_searched():
    found = bt.suggest(one_model("pure_premium", "1"), planted(6000), columns=["age", "doors"])
    assert found.spec.pure_premium.formula == "smooth(age)"


def test_out_of_time_it_gives_the_spec_so_far(years):
    found = bt.suggest(
        one_model("frequency", "zone") | {"data": FLAT["data"]}, years, max_seconds=1e-9
    )
    assert found.spec.frequency.formula == "zone"
    assert "limit on time" in note(found, "search").message


def test_a_limit_on_terms_holds_out_of_time_and_a_weak_start_makes_way(years):
    start, options = FLAT | {"frequency": {"formula": "zone + fuel"}}, {"max_terms": 1}
    assert len(terms(bt.suggest(start, years, max_seconds=1e-9, **options).spec.frequency)) == 1
    found = bt.suggest(FLAT | {"frequency": {"formula": "zone"}}, years, **options)
    assert found.spec.frequency.formula == "smooth(age)"


def test_a_column_that_is_asked_for_is_tried_whatever_it_looks_like():
    rng, rows = np.random.default_rng(0), noise(3000, 0)
    rows["number"] = rng.permutation(3000) + 1000  # as a key would be
    rows["claims"] = rng.poisson(rows["exposure"] * (rows["number"] / 4000) ** 2)
    found = bt.suggest(FLAT, rows.drop(columns="cost"), columns=["number", "fuel"])
    assert "number" in found.spec.frequency.formula
    assert "an outcome in the spec" in refusal(bt.suggest, FLAT, rows, columns=["claims"])


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"columns": ["claims"]}, "cannot be rated on"),
        ({"columns": ["zome"]}, 'Did you mean "zone"?'),
        ({"columns": []}, "Name one or more"),
        ({"group": "make", "time": "age"}, "Name only one"),
        ({"group": "fuel"}, 'There are 2 values of "fuel"'),
        ({"max_seconds": 0}, "above 0"),
        ({"max_terms": -1}, "whole number"),
        ({}, "rows with claims would choose"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(settings, said):
    assert said in refusal(bt.suggest, FLAT, noise(60, 0), **settings)


def test_the_starting_spec_is_never_overwritten(folder):
    done = invoke("suggest", folder / "spec.toml", "--out", folder)
    assert done.exit_code == 2 and "would be lost" in done.output


@pytest.mark.long
@pytest.mark.parametrize("name", ["frequency", "severity", "pure_premium", "both"])
def test_noise_adds_nothing_in_nine_runs_of_ten(name):
    spec = two_part("1") if name == "both" else one_model(name, "1")
    runs = [bt.suggest(spec, noise(10_000, seed), seed=seed).table() for seed in range(50)]
    clean = sum(steps["step"].isna().all() for steps in runs)
    print(f"{name}: {clean} of {len(runs)}")
    assert clean >= 45


@pytest.mark.long
def test_the_planted_curve_and_interaction_are_found_in_nine_runs_of_ten():
    runs = [bt.suggest(FLAT, planted(seed=seed), seed=seed).spec for seed in range(1, 21)]
    found = sum({"smooth(age)", "(1 | zone:fuel)"} <= terms(spec.frequency) for spec in runs)
    print(f"planted: {found} of {len(runs)}")
    assert found >= 18


@pytest.mark.slow
def test_names_that_toml_must_escape_are_written_so_that_they_read_back(tmp_path):
    age, value = 'the """age""" \\ år', 'insurer\'s "value"'
    rows = planted(4000).rename(columns={"age": age, "value": value})
    rows["old\x1bkey"] = range(len(rows))
    variables = {value: {"bands": [5.0, 7.5]}}
    start = FLAT | {"frequency": {"formula": f"`{value}`"}, "variables": variables}
    start["tariff"] = {"controls": [value]}
    bt.suggest(start, rows, columns=[age]).save(tmp_path)
    text = (tmp_path / "spec.toml").read_text("utf-8")
    written = tomllib.loads(text)
    assert written["variables"] == variables and "[5, 7.5]" in text
    assert written["frequency"]["formula"] == f"    `{value}`\n  + smooth(`{age}`)\n"
