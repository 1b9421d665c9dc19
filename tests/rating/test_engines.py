"""`score`, the workbook, the databases and the reader in the docs give the same premiums."""

import json
import sqlite3

import numpy as np
import pandas as pd
import pytest
import sqlglot

import bayes_tariff as bt
from bayes_tariff.effects import EFFECTS
from bayes_tariff.rating.export.json_export import as_json
from tests.helpers import COLUMNS, QUICK, ROOT, family_case, invoke, one_model, refusal, write
from tests.office import quoted, workbook_of
from tests.rating import books, engines
from tests.rating.engines import MANUAL, assert_all_give

pytestmark = pytest.mark.slow
FAR = {"accept": "far_value"}  # some quotes are far from the others, on purpose


@pytest.fixture(scope="module")
def indicated():
    return bt.fit(books.SPEC, books.policies())


@pytest.fixture(scope="module")
def selected(indicated):
    return indicated.select({"tariff": books.RULES})


@pytest.mark.parametrize("name", ["indicated", "selected"])
def test_every_kind_of_term_on_band_edges_and_awkward_labels(request, name):
    fit = request.getfixturevalue(name)
    kinds = {t.effect.name for peril in fit._result.perils.values() for t in peril.rated.terms}
    # The others differ from one of these only in their prior.
    assert set(EFFECTS) - kinds == {"anchored", "gamma", "decreasing"}
    rows = books.quotes(fit)
    premiums = fit.score(rows, read=FAR)["premium"]
    assert premiums.notna().all()
    assert_all_give(premiums, fit, rows)
    as_text = rows.map(lambda x: None if pd.isna(x) else str(x)).astype(object)
    assert_all_give(premiums, fit, as_text)


def test_the_workbook_gives_them_too(selected, tmp_path):
    rows = books.quotes(selected)[36:]
    scored = selected.score(rows, read=FAR)
    at_minimum = np.isclose(scored["premium"], 355 * rows["days"] / 365.25)
    assert 1 < at_minimum.sum() < len(rows) - 1
    rows = rows.rename(columns={"Gross Weight": "gross_weight", "days": "exposure"})
    found = quoted(workbook_of(selected, tmp_path), rows, tmp_path)
    assert found == pytest.approx(scored["premium"].tolist(), rel=1e-9)


def test_what_score_refuses_gets_null_and_never_a_default_rate(selected):
    first = books.quotes(selected)[:1].assign(glass="yes").astype(str)
    faults = {
        books.TRADE: ["O''Neil", "07", "O Neil", None, "50% of"],
        "fuel": ["gas"],
        "Gross Weight": ["heavy", "12-15", "1.2.3", "1e", "--5"],
        "bonus": [None, "x"],
        "power": ["0", "-4", None],
        "deductible": ["250", None],
        "known": ["51", None],
        "glass": ["perhaps", "-1"],
        "days": ["-1", None, "a year"],
    }
    rows = pd.concat([first.assign(**{k: x}) for k, own in faults.items() for x in own]).astype(
        object
    )
    for k in range(len(rows)):
        with pytest.raises(bt.InputError):
            selected.score(pd.concat([first, rows[k : k + 1]]))
    assert_all_give(np.full(len(rows), np.nan), selected, rows)
    # Only glass has the density, so a policy without that cover needs none.
    rows = first.assign(glass="no", density="?!")
    assert_all_give(selected.score(rows)["premium"], selected, rows)


def test_a_policy_with_no_cover_pays_no_fee():
    rows = books.policies().assign(n_tpl=lambda x: x["n_glass"], cost_tpl=lambda x: x["cost_glass"])
    perils = {
        x: {"claims": f"n_{x}", "cost": f"cost_{x}", "covered": "glass"} for x in ("tpl", "glass")
    }
    spec = {"data": books.SPEC["data"], "pure_premium": {"formula": "fuel", "power": 1.5}}
    fit = bt.fit(spec | {"perils": perils, "tariff": {"fee": 25}, "sampling": QUICK}, rows)
    scored = fit.score(rows := rows[:12])
    by_tables = scored["premium_tpl"] + scored["premium_glass"]
    expected = (by_tables + 25 * rows["days"] / 365.25) * rows["glass"].isin(["yes", "1"])
    assert (expected == 0).any() and expected.any()
    assert_all_give(expected, fit, rows)


@pytest.mark.parametrize("family", ["gamma", "binomial"])
def test_rates_that_are_not_for_exposure(policies, family):
    fit = bt.fit(*family_case(family, "zone + age", policies))
    fit, rows = fit.select({"tariff": {"groups": {"zone": 2}}}), policies[["zone", "age"]][:50]
    assert_all_give(fit.score(rows)["premium"], fit, rows)


def test_a_loss_ratio_on_dated_cover_with_truth_values_as_levels(policies):
    rng = np.random.default_rng(0)
    start = pd.Timestamp("1999-12-01") + pd.to_timedelta(rng.integers(0, 1600, len(policies)), "D")
    rows = policies.assign(
        start=start, end=start + pd.to_timedelta(policies["exposure"] * 365 // 1, "D")
    )
    rows = rows.assign(paid=500.0, diesel=rows["fuel"] == "diesel", young=rows["age"] == "young")
    data = {"start": "start", "end": "end", "end_inclusive": True, "annual_premium": "paid"}
    spec = one_model("loss_ratio", "diesel + young", {"young": {"numeric": True}}, power=1.5)
    fit = bt.fit(spec | {"data": data | {"cost": "cost"}, "sampling": QUICK}, rows)
    rows = rows[["start", "end", "paid", "diesel", "young"]][:300]
    assert_all_give(fit.score(rows)["premium"], fit, rows)
    unknown = rows[:1].assign(start="1970-01-01", end="2028-01-01")
    assert_all_give([np.nan], fit, unknown)
    ends = ["9999-12-31", None, "2023-02-29", "2023-04-31", "1990-01-01", "soon"]
    rows = rows[:6].assign(start="2022-06-01", end=ends)
    assert_all_give(np.full(6, np.nan), fit, rows, but=["PostgreSQL"])  # which stops at these


def test_decimals_with_more_zeros_and_labels_with_other_spaces(selected):
    rows = books.quotes(selected)
    whole = rows[["Gross Weight", "region", "deductible"]].round()
    rows = rows.assign(**whole)
    padded = rows.assign(**whole.map(lambda x: None if pd.isna(x) else f"{x:.3f}"))
    spaces = np.resize(["\t", "\u00a0", "  ", "     "], len(rows))
    padded["make"] = [x.replace(" ", s) + s for x, s in zip(rows["make"], spaces, strict=True)]
    assert_all_give(selected.score(rows, read=FAR)["premium"], selected, padded)


def test_levels_that_differ_only_in_case_or_in_a_last_zero():
    rows = pd.DataFrame(
        {"code": ["a", "A", "1.1", "1.10"], "exposure": 100, "claims": [5, 9, 14, 30]}
    )
    spec = one_model("frequency", "code") | {"sampling": QUICK}
    fit = bt.fit(spec | {"data": COLUMNS | {"case_sensitive": True}}, rows.assign(cost=1))
    premiums = fit.score(rows)["premium"]
    assert premiums.nunique() == 4
    assert_all_give(premiums, fit, rows)


@pytest.mark.parametrize("first", ["1.50", "1.10"])
def test_a_code_with_a_last_zero_is_found_in_a_column_of_numbers(first):
    rows = pd.DataFrame({"code": [first, "1.100", "2"], "exposure": 100, "claims": [5, 14, 30]})
    fit = bt.fit(one_model("frequency", "code") | {"sampling": QUICK}, rows.assign(cost=1))
    numbers = rows.astype({"code": float})
    premiums = fit.score(rows)["premium"].to_numpy()[[0, int(first != "1.10"), 2]]  # 1.1 is 1.10
    assert fit.score(numbers)["premium"].tolist() == premiums.tolist()
    assert_all_give(premiums, fit, numbers)


def test_the_manual_has_every_key_of_the_json(selected):
    plan = json.loads(as_json(selected._filing.rate_table))
    parts = [plan, *plan["weight"], *plan["perils"]]
    for peril in plan["perils"]:
        parts += [*peril["variables"].values(), *peril["terms"], peril["terms"][0]["rates"][0]]
    assert [key for part in parts for key in part if f"`{key}`" not in MANUAL] == []


def test_a_released_fit_is_exported_with_no_portfolio_and_gives_the_premiums_that_it_gave(tmp_path):
    folder = ROOT / "tests/tariff/format_1"
    same = write(tmp_path / "same.toml", "[tariff]")
    assert bt.load(folder).select(same).rates().equals(bt.load(folder).rates())
    assert invoke("export", folder, "--out", tmp_path / "out").exit_code == 0
    then = pd.read_csv(folder / "scored.csv")
    rows = then.drop(columns=["premium", "expected", "lower", "upper"])
    assert_all_give(then["premium"], bt.load(tmp_path / "out"), rows)


def test_the_command_writes_a_dialect_and_refuses_an_unknown_one(tmp_path):
    fit, out = bt.load(folder := ROOT / "tests/tariff/format_7"), tmp_path / "out"
    assert invoke("export", folder, "--dialect", "postgres", "--out", out).exit_code == 0
    assert (out / "rates.sql").read_text("utf-8") == engines.query_of(fit, "postgres")
    assert 'Did you mean "postgres"' in refusal(fit.save, tmp_path / "not", dialect="postgresql")
    assert not (tmp_path / "not").exists()


def test_a_run_of_equal_rates_is_one_row(selected):
    tables = sqlglot.parse_one(engines.query_of(selected), "duckdb").find_all(sqlglot.exp.CTE)
    rows = {table.alias: len(list(table.find_all(sqlglot.exp.Tuple))) for table in tables}
    assert rows["tpl_bonus_rates"] <= books.RULES["groups"]["bonus"]
    assert rows["glass_density_rates"] <= books.RULES["groups"]["density"]


def test_sqlite_takes_more_terms_than_it_can_join_and_indexes_a_long_table():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({f"x{k}": rng.choice(["a", "b"], 3000) for k in range(70)})
    formula = " + ".join([*rows, "(1 | town)"])
    rows = rows.assign(
        town=[f"t{k % 600}" for k in rows.index], exposure=1, claims=rng.poisson(1, 3000), cost=0
    )
    spec = {"data": {"exposure": "exposure", "claims": "claims"}, "frequency": {"formula": formula}}
    fit = bt.fit(spec | {"sampling": QUICK | {"draws": 20}}, rows)
    assert_all_give(fit.score(rows[:20])["premium"], fit, rows[:20])
    rows.to_sql("policies", database := sqlite3.connect(":memory:"))
    plan = database.execute(f"EXPLAIN QUERY PLAN {engines.query_of(fit)}").fetchall()
    indexed = {step.split()[1] for *_, step in plan if "INDEX" in step}
    assert {"town_spellings", "town_look_alikes", "town_rates"} <= indexed


def test_sqlite_works_out_each_step_once_for_a_policy(selected):
    """So a policy takes no more instructions than the query has characters."""
    books.policies(500).to_sql("policies", database := sqlite3.connect(":memory:"))
    query, thousands = engines.query_of(selected), []
    database.set_progress_handler(lambda: thousands.append(1), 1000)
    database.execute(query).fetchall()
    assert 1000 * len(thousands) / 500 < len(query)
