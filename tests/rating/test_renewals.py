"""The overall change, the limits for each customer, and the tables of who is affected."""

import numpy as np
import pandas as pd
import psycopg
import pyarrow as pa
import pytest
import sqlglot

import bayes_tariff as bt
from bayes_tariff.portfolio import records
from bayes_tariff.rating.export.sql_dialects import DIALECTS
from tests.helpers import COLUMNS, QUICK, column, doubt, one_model, refusal, texts_in, write
from tests.rating import engines
from tests.rating.reviews import (
    RENEWAL,
    ROWS,
    SPEC,
    assert_engines_agree,
    fitted,
    from_sql,
    override,
    rates,
    todays_table,
    under,
)

LIMITS = {"premium_change": [-0.1, 0.2]}
REVIEW = LIMITS | {"overall_change": 0.05}


def overall(scored):
    return scored["renewal_premium"].sum() / scored["current_premium"].sum() - 1


def test_limits_alone_change_no_rate_and_forgo_premium():
    fit = fitted("column")
    selected = under(fit, **LIMITS)
    assert selected.rates()["rate"].equals(fit.rates()["rate"])
    scored = selected.score(ROWS)
    assert scored["change"].agg(["min", "max"]).tolist() == pytest.approx([-0.1, 0.2])
    forgone = (scored["premium"] - scored["renewal_premium"]).sum()
    assert selected.table("premium_limits")["forgone"].sum() == pytest.approx(forgone)
    bands = selected.table("premium_changes").query("basis == 'as filed' and policies > 0")
    assert bands["change"].iloc[[0, -1]].tolist() == ["-10% to -5%", "+10% to +20%"]
    assert bands["overall"].iloc[0] == pytest.approx(overall(scored))
    assert f"{(scored['premium'] > scored['renewal_premium'] + 1e-6).sum():,} policies" in str(
        selected
    )


def test_an_overall_change_out_of_reach_names_what_stops_it():
    fit, base = fitted("column"), override("base_rate", rate=400)
    for overrides, rules, named in (
        ([], LIMITS | {"overall_change": 0.25}, ("premium_change = [-0.1, 0.2]", "+20.0%")),
        ([], LIMITS | {"overall_change": 0.2}, ("premium_change",)),
        ([], {"overall_change": -0.5, "min_premium": 400}, ("min_premium = 400", "no lower")),
        ([base], {"overall_change": 0.05}, ("overrides.1",)),
    ):
        text = refusal(under, fit, *overrides, **rules)
        assert all(x in text for x in ("overall_change", *named)), text
    assert "today's premium is not known" in refusal(under, fitted("plain"), **REVIEW)
    counts = one_model("frequency", "zone") | {"data": COLUMNS | {"premium": "annual"}}
    assert "no premiums" in refusal(bt.check, counts | {"tariff": REVIEW}, ROWS)


def test_a_table_without_its_base_rate_gives_no_premium_to_count_from(tmp_path):
    path = write(tmp_path / "x.csv", "factor,level,rate\nzone,A,1\nzone,B,2\n")
    given = {"current": {"file": path}}
    assert "in money" in refusal(fitted("plain").select, given | {"tariff": REVIEW})
    impact = fitted("plain").select(given).table("impact").query("factor == 'zone'")
    assert impact["current"].sum() == pytest.approx(impact["new"].sum())


def test_new_business_has_no_limit_and_an_unreadable_premium_no_price():
    selected = under(fitted("column"), **REVIEW)
    rows = ROWS[:5].assign(annual=["100", None, "0", "N/A", "100"], exposure=[1, 1, 1, 1, 0])
    scored = assert_engines_agree(selected, rows)
    assert scored["renewal_premium"].tolist() == [120, *scored["premium"][1:4], 0]
    assert scored["change"].isna().tolist() == [False, *[True] * 4]

    faulty = ROWS[:2].assign(annual=["call us", "-5"])
    assert "is no amount on 2 rows" in refusal(selected.score, faulty)
    assert np.isnan(from_sql(selected, faulty)[:, 1:]).all()
    unlimited = fitted("column").score(faulty)
    assert unlimited["premium"].notna().all() and unlimited[RENEWAL].isna().all(axis=None)

    with pytest.warns(bt.NoteWarning, match="priced as new business"):
        assert "change" not in selected.score(ROWS[:5].drop(columns="annual"))
    other = selected.score(ROWS[:5].assign(paid=50), read={"premium": "paid"})
    assert other["renewal_premium"].tolist() == [60] * 5


@pytest.mark.slow
def test_every_engine_limits_the_sum_of_the_perils(monkeypatch):
    selected, rows = under(fitted("perils"), fee=15, **REVIEW), ROWS[:60]
    scored = assert_engines_agree(selected, rows.assign(premium=1, change=2))
    for name, dialect in DIALECTS.items():
        assert sqlglot.parse_one(engines.query_of(selected, name), dialect.generator)
    for engine, name in (("SQLite", "sqlite"), ("DuckDB", "duckdb")):
        np.testing.assert_allclose(from_sql(selected, rows, engine, name)[:, 3], scored["change"])

    def renewal(cursor: psycopg.Cursor, rows):
        assert [x[0] for x in cursor.description] == [*rows.column_names, "premium", *RENEWAL]
        return [row[-2] for row in cursor.fetchall()]

    monkeypatch.setattr(engines, "last_column", renewal)
    priced = engines.in_postgres(selected, pa.Table.from_pandas(rows))
    np.testing.assert_allclose(priced, scored["renewal_premium"])


@pytest.mark.slow
def test_todays_factors_give_todays_premium_in_every_engine_after_saving(tmp_path):
    given = {"tariff": REVIEW, "current": {"file": todays_table(tmp_path / "today.csv")}}
    fitted("plain").select(given, ROWS).save(tmp_path / "filed")
    (tmp_path / "today.csv").unlink()
    filed, rows = bt.load(tmp_path / "filed"), ROWS.drop(columns="annual")
    assert overall(filed.score(rows)) == pytest.approx(0.05)
    scored = assert_engines_agree(filed, rows[:50])
    np.testing.assert_allclose(scored["current_premium"], scored["table"] * scored["exposure"])
    unknown = rows[:1].assign(**{"Old Class": "z"})
    assert "today's tariff has no rate" in refusal(filed.score, unknown)
    assert np.isnan(from_sql(filed, unknown)[0, 1:]).all()
    assert "KEY-" not in texts_in(tmp_path / "filed")

    # A year on, the limited policies pay what no table shows.
    next_year = {"tariff": REVIEW, "current": {"file": tmp_path / "filed"}}
    assert "premium_change" in doubt("current", filed.select, next_year, ROWS).message


@pytest.mark.slow
def test_last_years_fit_gives_todays_premium_with_its_own_origin_and_charges(tmp_path):
    variables = {"power": {"numeric": True, "origin": 50}, "age": {"bands": [21, 26]}}
    model = {"formula": "age * `Old Class` + power + (1 | make)"}
    tariff = {"min_premium": 500, "fee": 25}
    last = bt.fit(SPEC | {"variables": variables, "frequency": model, "tariff": tariff}, ROWS)
    last.save(tmp_path / "last")
    given = {"tariff": REVIEW, "current": {"file": tmp_path / "last"}}
    fitted("plain").select(given, ROWS).save(tmp_path / "filed")
    rows = pd.concat([ROWS[:50], ROWS[:1].assign(make="unheard of")], ignore_index=True)
    scored = assert_engines_agree(bt.load(tmp_path / "filed"), rows)
    np.testing.assert_allclose(scored["current_premium"], last.score(rows)["premium"])


@pytest.mark.slow
def test_a_loss_ratio_is_filed_against_the_premium_that_it_is_of():
    spec = one_model("loss_ratio", "zone") | {"data": COLUMNS | {"annual_premium": "annual"}}
    fit = bt.fit(spec | {"tariff": REVIEW, "sampling": QUICK}, ROWS)
    assert overall(fit.score(ROWS)) == pytest.approx(0.05)
    assert_engines_agree(fit, ROWS[:20])


@pytest.mark.slow
def test_with_several_years_the_change_is_of_the_policies_in_force():
    rows = ROWS.assign(year=2024 + ROWS.index % 2)
    rows["annual"] *= 1.2 ** (rows["year"] - 2024)
    data = COLUMNS | {"annual_premium": "annual", "year": "year"}
    fit = bt.fit(SPEC | {"data": data, "tariff": REVIEW}, rows)
    assert overall(fit.score(rows[rows["year"] == 2025])) == pytest.approx(0.05)
    assert fit.table("impact").query("factor == 'zone'")["policies"].sum() == len(rows) / 2


@pytest.mark.slow
def test_a_premium_that_is_only_earned_so_far_is_not_set_against_a_whole_term():
    start = pd.Timestamp("2025-01-01") + pd.to_timedelta(ROWS.index % 360, "D")
    rows = ROWS.assign(start=start, end=start + pd.Timedelta(days=365)).drop(columns="exposure")
    share = (pd.Timestamp("2026-01-01") - start).days / 365.25
    claims = np.random.default_rng(0).poisson(0.5 * share)
    rows = rows.assign(earned=rows["annual"] * share, claims=claims, cost=1000 * claims)
    data = {"start": "start", "end": "end", "as_of": "2025-12-31", "premium": "earned"}
    spec = one_model("pure_premium", "zone") | {"data": data | {"cost": "cost"}}
    fit = bt.fit(spec | {"tariff": REVIEW, "sampling": QUICK}, rows)
    assert "only what is earned" in refusal(fit.score, rows)
    assert overall(fit.score(rows, read={"as_of": "2025-12-31"})) == pytest.approx(0.05)


@pytest.mark.slow
def test_policies_that_the_fit_has_merged_still_count_one_by_one(monkeypatch):
    monkeypatch.setattr(records, "SAMPLE", 200)
    spec = one_model("pure_premium", "zone") | {"data": COLUMNS | {"annual_premium": "annual"}}
    rows = ROWS.assign(exposure=1.0)
    fit = bt.fit(spec | {"sampling": QUICK}, rows)
    assert len(fit._memory.book.whole) < 0.6 * len(rows)
    for result in (
        fit,
        under(fit, **REVIEW),
        bt.fit(spec | {"tariff": REVIEW, "sampling": QUICK}, rows),
    ):
        scored, impact = result.score(rows), result.table("impact")
        expected = scored.groupby("zone").agg(
            new=("renewal_premium", "sum"), lowest=("change", "min"), highest=("change", "max")
        )
        np.testing.assert_allclose(impact[list(expected)], expected, rtol=1e-9)
        assert result is fit or overall(scored) == pytest.approx(0.05)


def test_the_kinds_that_move_most_are_named_with_the_factors_that_move_them(tmp_path):
    fit = fitted("plain")
    table = fit.rates()
    table["rate"] *= table["level"].map({"E": 0.5, "18": 1.6, "19": 1.6}).fillna(1)
    table.to_csv(tmp_path / "today.csv", index=False)
    selected = fit.select({"current": {"file": tmp_path / "today.csv"}}, ROWS)
    movers, scored = selected.table("movers").set_index("kind"), selected.score(ROWS)
    assert movers["moved_by"].iloc[0].startswith("zone +") and "zone E" in movers.index[0]
    assert movers["moved_by"].iloc[-1].startswith("age -") and "age 18 to 19" in movers.index[-1]
    for kind, row in movers.iterrows():
        rows = scored
        for name, levels in (condition.split(" ", 1) for condition in kind.split("; ")):
            first, last = (levels.split(" to ") * 2)[:2]
            rows = rows[rows[name].between(*pd.Series([first, last]).astype(rows[name].dtype))]
        assert (len(rows), overall(rows)) == pytest.approx((row["policies"], row["change"]))


def test_under_max_change_no_rate_moves_away_from_its_indicated_one(tmp_path):
    """The young are nearly all in zone B, which would make up for the limit on their rate."""
    cells = pd.DataFrame({"zone": list("AABB"), "age": ["old", "young"] * 2})
    cells["exposure"] = [90_000, 2000, 10_000, 30_000]
    cells["claims"] = cells["exposure"] * 0.1 * np.array([1, 0.4, 0.98, 0.4 * 0.98])
    spec = one_model("frequency", "zone + age") | {"data": {x: x for x in ("exposure", "claims")}}
    path = write(
        tmp_path / "x.csv", "factor,level,rate\nzone,A,1\nzone,B,0.874\nage,old,1\nage,young,1\n"
    )
    rules = {"tariff": {"max_change": 0.15}, "current": {"file": path}, "sampling": QUICK}
    fit = bt.fit(spec | rules, cells.round())
    assert rates(fit, "zone")["B"] == pytest.approx(0.874)
    assert rates(fit, "age")["young"] == pytest.approx(0.85)


def test_the_perils_share_their_groups_unless_told_otherwise():
    fit = fitted("perils")
    shared, own = under(fit, groups={"age": 3}), under(fit, groups={"age": 3}, own_groups=["age"])
    for selected, is_alike in ((shared, True), (own, False)):
        names = [
            column(selected.table("selection"), "group", factor="age", peril=x)
            for x in ("tpl", "glass")
        ]
        assert names[0][names[1].index].equals(names[1]) == is_alike


def test_a_file_that_changes_is_read_again(tmp_path):
    ROWS.to_csv(path := tmp_path / "book.csv", index=False)
    fit, rules = fitted("column"), {"tariff": {"overall_change": 0}}
    first = fit.select(rules, path)
    ROWS.assign(annual=2 * ROWS["annual"]).to_csv(path, index=False)
    second = fit.select(rules, path)
    assert second.rates()["rate"][0] == pytest.approx(2 * first.rates()["rate"][0])
    assert fit.select(rules).rates()["rate"][0] == pytest.approx(first.rates()["rate"][0])


def test_rows_with_no_premium_today_are_no_part_of_the_change():
    rows = ROWS.assign(annual=ROWS["annual"] * (ROWS.index % 10 > 0))
    selected = fitted("column").select({"tariff": REVIEW}, rows)
    renewing = selected.score(rows).query("annual > 0")
    assert overall(renewing) == pytest.approx(0.05)
    new = selected.table("impact").query("factor == 'zone'")["new"]
    assert new.tolist() == pytest.approx(renewing.groupby("zone")["renewal_premium"].sum().tolist())


@pytest.mark.slow
def test_limits_count_from_what_was_charged_and_the_change_from_todays_rates(tmp_path):
    rows = ROWS.assign(year=2024 + ROWS.index % 2)
    data = COLUMNS | {"annual_premium": "annual", "year": "year"}
    changes = write(tmp_path / "changes.csv", "date,change\n2026-01-01,0.04\n")
    current = {"rate_changes": changes, "renewals": "at_start"}
    fit = bt.fit(SPEC | {"data": data, "current": current, "tariff": REVIEW}, rows)
    scored = fit.score(rows)
    in_force = scored[scored["year"] == 2025]
    kept = in_force["renewal_premium"].sum() / in_force["premium"].sum()
    assert kept * scored["premium"].sum() / scored["current_premium"].sum() == pytest.approx(
        1.05 * 1.04
    )
    impact = fit.table("impact").query("factor == 'zone'")
    assert impact["new"].sum() / impact["current"].sum() - 1 == pytest.approx(overall(in_force))
    assert f"in force pay changes by {overall(in_force):+.1%}" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "column"])
def test_a_filing_keeps_its_portfolio_and_its_column_of_premiums(name, tmp_path):
    rows = ROWS[:2000].assign(now=1.25 * ROWS["annual"] * ROWS["exposure"])
    rows.to_csv(path := tmp_path / "in_force.csv", index=False)
    rules = {"tariff": REVIEW, "data": {"premium": "now"}}
    (filed := fitted(name).select(rules, path)).save(tmp_path / "filed")
    loaded = bt.load(tmp_path / "filed")
    in_memory = fitted(name).select(rules, rows)
    for again in (filed.select(), loaded.select(tmp_path / "filed/rules.toml"), in_memory.select()):
        pd.testing.assert_frame_equal(again.rates(), filed.rates())
    scored = assert_engines_agree(loaded, rows[:30])
    assert scored["current_premium"].equals(scored["now"])
    in_memory.save(tmp_path / "lost")
    assert "Give the portfolio again" in refusal(bt.load(tmp_path / "lost").select)


@pytest.mark.spark
def test_spark_applies_the_limits(tmp_path):
    selected, rows = under(fitted("perils"), **REVIEW), ROWS[:60]
    priced = engines.in_spark(selected, pa.Table.from_pandas(rows), tmp_path, column=-2)
    np.testing.assert_allclose(priced, selected.score(rows)["renewal_premium"])
