"""Searches on data and starting specs that could mislead them."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.search.bands import _edges
from tests.helpers import note, one_model, refusal, write
from tests.planted import FLAT, noise, planted, terms

MEASURES = ["exposure", "claims"]


def said(found):
    return " ".join(note.message for note in found.notes if note.kind == "search")


@pytest.fixture(scope="module")
def rows():
    return planted(6000)


def test_a_slope_stays_a_slope_when_the_term_that_made_it_one_goes(rows):
    claims = np.random.default_rng(0).poisson(rows["exposure"] * np.exp(rows["age"] / 30 - 3))
    rows = rows.assign(claims=claims, cost=claims)
    found = bt.suggest(
        one_model("frequency", "age + (0 + age | zone)"), rows, columns=["age", "zone"]
    )
    assert found.spec.frequency.formula == "age" and found.spec.variables["age"].numeric


def test_a_spatial_term_stays(rows):
    place = rows["make"].str[1:].astype(int)
    rows = rows[["age", "make", *MEASURES, "cost"]].assign(x=place % 7 + 0.5, y=place // 7 + 0.5)
    spec = one_model("frequency", "spatial(make)", {"make": {"coordinates": ["x", "y"]}})
    assert terms(bt.suggest(spec, rows).spec.frequency) == {"spatial(make)", "smooth(age)"}


def test_the_rows_of_a_policy_do_not_confirm_one_another():
    """Policies differ much, for years on end, but no column says how."""
    policies, rng = noise(1500, 0), np.random.default_rng(0)
    policies = policies.assign(policy=policies.index + 10_000, risk=rng.gamma(0.5, 2, 1500))
    rows = pd.concat([policies.assign(year=year) for year in range(2018, 2024)], ignore_index=True)
    rows = rows.assign(claims=rng.poisson(0.4 * rows.pop("risk"))).drop(columns="cost")
    found = bt.suggest(FLAT, rows)
    assert found.spec.frequency.formula == "1" and '"policy" is a key that repeats' in said(found)


def test_another_count_of_claims_is_left_out_and_a_suspect_gain_is_a_warning(rows):
    rng = np.random.default_rng(0)
    rows = rows[MEASURES].assign(
        glass=rng.poisson(0.2 * rows["exposure"] + 0.2 * rows["claims"]),
        grade=rng.integers(1, 4, len(rows)) + 2 * rows["claims"],
    )
    found = bt.suggest(FLAT, rows)
    assert found.summary()["left_out"] == {"glass": "it may count claims too"}
    assert "which a rating factor hardly ever does" in said(found)


def test_large_effects_in_a_small_table_do_not_pass_for_overdispersion():
    cells = pd.DataFrame(itertools.product("ABCDE", "xy", "pq", "uv"), columns=list("abcd"))
    eta = sum(0.5 * cells[name].astype("category").cat.codes for name in cells)
    cells = cells.assign(
        exposure=1000.0, claims=np.random.default_rng(0).poisson(100 * np.exp(eta))
    )
    found = bt.suggest(FLAT, cells)
    assert set("abcd") <= terms(found.spec.frequency)
    assert "only 25 rows chose" in said(found) and "Too few have claims to tell" in str(found)


@pytest.mark.slow
def test_a_few_claims_and_many_columns_do_not_make_noise_look_certain():
    for seed in range(3):
        assert bt.suggest(one_model("severity", "1"), noise(400, seed)).spec.severity.formula == "1"


def test_a_word_among_numbers_is_named_and_the_column_serves_as_levels(rows):
    rows = rows[MEASURES].assign(age=rows["age"].astype(str).where(rows["age"] < 79, "79+"))
    found = bt.suggest(FLAT, rows)
    assert found.spec.frequency.formula == "(1 | age)"
    assert '"smooth(age)" could not be tried' in said(found) and '("79+")' in said(found)


def test_how_a_new_variable_is_read_is_said(rows):
    rows = rows[["age", *MEASURES]].assign(age=rows["age"].where(rows.index > 4))
    assert note(bt.suggest(FLAT, rows), "missing_level").rows == 5


def test_no_finer_factor_undoes_a_relativity_that_is_fixed_by_hand(rows):
    spec = one_model("frequency", "zone", fixed={"zone": dict.fromkeys("ABCD", 1)})
    rows = rows.assign(district=rows["zone"] + rows["fuel"])
    rows.loc[:2, "district"] = "Bdiesel"  # stray rows
    found = bt.suggest(spec, rows, columns=["district"])
    assert found.spec.frequency.formula == "zone" and 'overlaps with "zone"' in said(found)


def test_no_number_of_each_zone_undoes_a_relativity_that_is_fixed_by_hand(rows):
    fixed = {"zone": dict.fromkeys("ABCD", 1)}
    spec = one_model("frequency", "zone", {"density": {"numeric": True}}, fixed=fixed)
    rows = rows.assign(density=rows["zone"].map({"A": 0.5, "B": 1.5, "C": 4.0, "D": 9.5}))
    found = bt.suggest(spec, rows, columns=["density"])
    assert found.spec.frequency.formula == "zone" and 'overlaps with "zone"' in said(found)


def test_no_coarser_factor_breaks_a_monotone_term(rows):
    rows = rows.assign(senior=rows["age"] >= 65)
    found = bt.suggest(one_model("frequency", "decreasing(age)"), rows, columns=["senior", "zone"])
    assert '"senior" overlaps with "age"' in said(found) and '"zone" overlaps' not in said(found)
    assert "senior" not in found.spec.frequency.formula and "as a free curve" in said(found)


def test_stand_ins_are_seen_in_a_panel_with_few_policies_to_a_district():
    policies = noise(1000, 0).assign(policy=np.arange(1000) + 10_000).drop(columns="cost")
    policies["region"] = policies["zone"] + (policies.index % 60).astype(str)
    rows = pd.concat([policies.assign(year=year) for year in range(2019, 2023)], ignore_index=True)
    rows["quarter"] = rows["year"].astype(str) + "Q" + (rows["doors"] - 1).astype(str)
    start = FLAT | {"frequency": {"formula": "zone + year"}}
    start["tariff"] = {"controls": ["zone", "year"]}
    found = bt.suggest(start, rows, columns=["region", "quarter", "make"], group="policy")
    assert re.findall(r'"(\w+)" overlaps with', said(found)) == ["region", "quarter"]
    found = bt.suggest(FLAT, rows[["year", "quarter", "zone", *MEASURES]], time="quarter")
    assert '"year" (it follows "quarter")' in note(found, "left_out").message


def test_what_a_policy_keeps_for_years_is_no_stand_in_for_its_sum_insured():
    policies = noise(600, 0).assign(policy=np.arange(600) + 10_000).drop(columns="cost")
    rows = pd.concat([policies.assign(year=year) for year in range(2010, 2022)], ignore_index=True)
    start = FLAT | {"frequency": {"formula": "offset(log(value))"}}
    found = bt.suggest(start, rows.eval("dear = value > 9"), columns=["zone", "make", "dear"])
    assert re.findall(r'"(\w+)" overlaps with', said(found)) == ["dear"]


@pytest.mark.parametrize("start", ["age", "1"])
def test_the_curve_that_a_slope_lacks_is_no_interaction(rows, start):
    spec = one_model("frequency", start, {"age": {"numeric": True}})
    found = bt.suggest(spec, rows, columns=["age", "doors", "make"])
    assert terms(found.spec.frequency) == {start, "(1 | age_10_bands)"} - {"1"}


def test_a_step_that_a_curve_rounds_off_is_no_interaction():
    rows = noise(12_000, 0).assign(power=np.random.default_rng(1).uniform(0, 100, 12_000))
    (_, edge, _) = _edges(rows["power"].to_numpy(), rows["exposure"].to_numpy(), 4)
    frequency = np.where(rows["power"] < edge, 0.1, 2)
    rows = rows.assign(claims=np.random.default_rng(2).poisson(frequency * rows["exposure"]))
    found = bt.suggest(FLAT, rows, columns=["power", "doors", "fuel", "zone"])
    assert found.spec.frequency.formula == "smooth(power)"


def test_a_fine_postcode_and_a_sum_insured_are_no_keys():
    rng, size = np.random.default_rng(0), 8000
    place, insured = rng.integers(0, 600, size), np.sort(rng.lognormal(12, 0.6, size).round())
    frequency = 0.4 * rng.lognormal(0, 0.6, 600)[place] * (insured / np.exp(12)) ** 0.5
    rows = pd.DataFrame({"postcode": [f"P{x}" for x in place], "sum_insured": insured})
    rows = rows.assign(exposure=1.0, claims=rng.poisson(frequency))
    found = bt.suggest(FLAT, rows.assign(booking=np.arange(size) ** 2))
    assert terms(found.spec.frequency) == {"(1 | postcode)", "smooth(sum_insured)"}
    assert "is a key" in found.summary()["left_out"]["booking"]
    start = FLAT | {"frequency": {"formula": "(1 | x1)"}}  # its name tells nothing
    found = bt.suggest(start, rows.rename(columns={"postcode": "x1"}), columns="x1")
    assert found.spec.frequency.formula == "(1 | x1)" and "at random" in found.summary()["split"]


def test_a_class_of_claim_size_is_suspect(rows):
    claims = rows[rows["claims"] == 1].eval("grade = cost > cost.median()")
    assert "hardly ever" in said(bt.suggest(one_model("severity", "1"), claims, columns="grade"))


def test_a_year_is_rated_on_only_with_a_warning_and_never_if_time_follows_it(rows):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(rows)) % 1800, "D")
    claims = np.random.default_rng(0).poisson(0.2 * rows["exposure"] * 1.3 ** (start.year - 2020))
    rows = rows[MEASURES].assign(claims=claims, start=start, year=start.year)
    assert '"year" holds years' in said(bt.suggest(FLAT, rows))
    assert (
        bt.suggest(FLAT, rows, time="start").summary()["left_out"]["year"] == 'it follows "start"'
    )


def test_a_spec_that_check_would_refuse_says_so(rows, tmp_path):
    current = write(tmp_path / "now.csv", "factor,level,relativity\ndoors,2,1\ndoors,3,1\n")
    rows = rows.assign(doors=rows["doors"] // 2 + 1)
    spec = one_model("frequency", "doors") | {"current": {"file": current}}
    assert "Settle this before fit" in said(bt.suggest(spec, rows, columns=["doors"]))


def test_a_second_search_knows_the_bands_of_the_first_and_keeps_edits_safe(rows, tmp_path):
    bands = {"age_4_bands": {"column": "age", "bands": [27, 49, 72]}}
    spec = one_model("frequency", "smooth(age) + doors + (1 | age_4_bands:doors)", bands)
    found = bt.suggest(spec, rows, columns=["age", "doors"])
    assert found.spec.frequency.formula == "smooth(age)" and not found.spec.variables
    found.save(tmp_path)
    found.save(tmp_path)
    write(tmp_path / "spec.toml", (tmp_path / "spec.toml").read_text("utf-8") + "# mine\n")
    (tmp_path / "steps.csv").touch()
    assert "has been edited" in refusal(found.save, tmp_path)
