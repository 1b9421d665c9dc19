"""A doubt that could move a price stops the run. Its remedy gives the value that was simulated."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.books import accepting, saved, with_data
from tests.helpers import QUICK, doubt, kinds, note, one_model, refusal, two_part

SPEC, COUNTS = two_part("zone"), one_model("frequency", "zone")
BY_DATES = with_data(COUNTS, exposure=None, cost=None, start="start", end="end")
TODAY = pd.Timestamp.today().normalize()


def simulated(size=4000, rate=0.3, seed=0, **columns):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {"policy": [f"P{i}" for i in range(size)], "zone": rng.choice([*"AB"], size)}
    )
    rows = rows.assign(age=rng.integers(18, 80, size), exposure=rng.uniform(0.1, 1, size).round(3))
    rows = rows.assign(**columns)
    claims = rng.poisson(rate * rows["exposure"])
    return rows.assign(claims=claims, cost=rng.gamma(2 * claims, 500).round(2))


def written(first, last, size=12_000):
    """Annual policies, and all the claims of their whole terms, at a frequency of 0.3."""
    rng, first = np.random.default_rng(1), pd.Timestamp(first)
    start = first + pd.to_timedelta(rng.integers(0, (pd.Timestamp(last) - first).days, size), "D")
    rows = simulated(size, exposure=1.0, start=start, end=start + pd.Timedelta(days=365))
    lines = rows.loc[rows.index.repeat(rows["claims"]), ["policy", "start"]]
    lines["day"] = lines.pop("start") + pd.to_timedelta(rng.integers(0, 365, len(lines)), "D")
    return rows.drop(columns=["exposure", "cost"]), lines.assign(paid=rng.gamma(2, 500, len(lines)))


def known_by(day, rows, lines):
    counts = lines.loc[lines["day"] < day, "policy"].value_counts()
    return rows.assign(claims=rows["policy"].map(counts).fillna(0))


def frequency(spec, rows, **ledger):
    sums = bt.check(spec, rows, **ledger).levels.query("factor == 'zone'").sum()
    return sums["claims"] / sums["exposure"]


ROWS = simulated()
TRUTH = pytest.approx(0.3, rel=0.1)  # over three standard errors, with a thousand claims or more


def coded(rows):
    return ROWS.assign(age=ROWS["age"].mask(ROWS.index < rows, 999))


BANDED = one_model("frequency", "age", {"age": {"bands": [30, 50]}})


def test_a_doubt_gives_its_cause_lines_size_and_remedy():
    found = doubt("far_value", bt.check, BANDED, coded(200))
    assert found.effect == pytest.approx(ROWS["exposure"][:200].sum() / ROWS["exposure"].sum())
    said = refusal(bt.check, BANDED, coded(200))
    parts = "is 999", "200 rows (1, 2, 3", f"{found.effect:.1%}", "missing = [999]"
    assert all(x in said for x in (*parts, 'accept = ["far_value"]'))


def test_a_doubt_that_moves_no_level_by_a_hundredth_is_a_note():
    found = note(bt.check(BANDED, coded(2)), "far_value")
    assert not found.warning and found.effect < 0.01


def test_a_doubt_that_is_small_in_all_but_not_in_one_level_stops_the_run():
    found, rows = doubt("far_value", bt.check, BANDED, coded(30)), coded(30)
    in_top_band = rows["exposure"][:30].sum() / rows.query("age >= 50")["exposure"].sum()
    assert found.effect == pytest.approx(in_top_band) and ">=50" in found.effect_on


def test_only_the_kind_that_is_named_is_accepted():
    doubt("far_value", bt.check, accepting(BANDED, "totals_row"), coded(200))
    assert 'mean "far_value"' in refusal(bt.check, accepting(BANDED, "far_values"), ROWS)
    assert "invalid_rows" in refusal(bt.check, accepting(BANDED, "invalid_rows"), ROWS)


@pytest.mark.slow
def test_the_report_lists_what_was_accepted(tmp_path):
    bt.fit(accepting(BANDED, "far_value") | {"sampling": QUICK}, coded(200)).save(tmp_path)
    assert note(bt.load(tmp_path), "far_value").accepted
    assert "Accepted by accept = [" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "text", ["Subtotal colectomy", "Grand Total Fitness Ltd", "Total", "Summe"]
)
def test_a_word_in_a_cell_never_removes_a_row(text):
    lines = ROWS.query("claims > 0")[["policy", "cost"]].assign(remark="Consultation")
    lines.loc[lines.index[::70], "remark"] = text
    spec = two_part(
        "zone", data={"policy": "policy", "exposure": "exposure"}, claims={"cost": "cost"}
    )
    found = bt.check(spec, ROWS[["policy", "zone", "exposure"]], claims=lines)
    assert found.levels["cost"].sum() == pytest.approx(ROWS["cost"].sum())


@pytest.mark.parametrize("label", ["Total 2024", None, "Portfolio"])
@pytest.mark.parametrize("place", [0, 4000])
def test_a_total_that_is_out_of_date_stops_the_run(label, place):
    sums = (ROWS[["exposure", "claims", "cost"]].sum() * [1.2, 1.2, 1.6]).round()
    rows = pd.concat([ROWS[:place], pd.DataFrame([{"policy": label, **sums}]), ROWS[place:]])
    assert doubt("totals_row", bt.check, SPEC, rows).lines == (place + 1,)


@pytest.mark.slow
def test_quotes_are_never_filled_down(tmp_path):
    rows = simulated(conviction=np.resize([None, None, "speeding", "drink"], 4000))
    fit = bt.fit(one_model("frequency", "conviction") | {"sampling": QUICK}, rows)
    quotes = pd.DataFrame(
        {"conviction": ["drink", None, None, "speeding", None, None], "zone": "A"}
    )
    path = saved(quotes, tmp_path / "quotes.csv")
    doubt("pivot_table", fit.score, path)
    found = fit.score(path, read={"accept": "pivot_table"})["premium"]
    assert found.tolist() == fit.score(quotes.iloc[:, ::-1])["premium"].tolist()


def test_a_row_for_each_claim_repeats_the_exposure():
    rows = ROWS.loc[ROWS.index.repeat(ROWS["claims"].clip(lower=1))]
    rows = rows.assign(claims=rows["claims"].clip(upper=1), cost=rows["cost"] / rows["claims"])
    found = doubt("repeated_keys", bt.check, with_data(SPEC, policy="policy"), rows)
    assert found.exposure == pytest.approx(rows["exposure"].sum() - ROWS["exposure"].sum())


def test_the_years_of_a_policy_are_no_repeats():
    rows = pd.concat([simulated(500, seed=k, exposure=1.0, zone="A", cover=k) for k in range(3)])
    assert "repeated_keys" not in kinds(bt.check(with_data(SPEC, policy="policy"), rows))


@pytest.mark.parametrize(
    "day", [TODAY, pd.Timestamp("2023-06-30")], ids=["in force", "old extract"]
)
def test_cover_that_ran_on_after_the_extract_needs_the_valuation_date(day):
    rows = known_by(day, *written(day - pd.Timedelta(days=550), day))
    doubt("as_of", bt.check, BY_DATES, rows)
    assert frequency(with_data(BY_DATES, as_of=day.date()), rows) == TRUTH


@pytest.mark.parametrize("last", ["2024-12-31", "2025-04-01"])
def test_claims_of_whole_terms_do_not_go_with_exposure_up_to_as_of(last):
    rows, _ = written("2023-01-01", last)
    doubt("as_of", bt.check, with_data(BY_DATES, as_of="2024-12-31"), rows)
    assert frequency(BY_DATES, rows) == TRUTH


def test_a_ledger_that_ends_early_needs_the_valuation_date():
    rows, lines = written("2021-01-01", "2024-01-01")
    spec = with_data(BY_DATES, claims=None, policy="policy") | {
        "claims": {"cost": "paid", "date": "day"}
    }
    lines = lines[lines["day"] < "2023-07-01"]
    doubt("time_without_claims", bt.check, spec, rows, claims=lines)
    assert frequency(with_data(spec, as_of="2023-07-01"), rows, claims=lines) == TRUTH


def test_a_year_whose_claims_are_not_in_the_file_stops_the_run():
    rows = simulated(9000, year=np.resize([2022, 2023, 2024], 9000))
    rows.loc[rows["year"] == 2024, ["claims", "cost"]] = 0
    assert "2024" in doubt("time_without_claims", bt.check, SPEC, rows).cause
    assert frequency(with_data(SPEC, only={"year": [2022, 2023]}), rows) == TRUTH


def test_a_ledger_of_three_years_does_not_go_with_one_year_of_exposure():
    rows, lines = written("2021-01-01", "2021-01-02", 4000)
    lines = pd.concat([lines, lines.assign(day=lines["day"] + pd.Timedelta(days=800), paid=7.5)])
    spec = with_data(COUNTS, claims=None, cost=None, policy="policy") | {
        "claims": {"cost": "paid", "date": "day"}
    }
    rows = rows[["policy", "zone"]].assign(exposure=1.0)
    doubt("claims_without_time", bt.check, spec, rows, claims=lines)


def test_short_cover_needs_the_spec_to_say_if_its_last_day_counts():
    days, start = np.resize(np.arange(1, 8), 4000), pd.Timestamp("2024-03-01")
    rows = simulated(rate=30, exposure=days / 365.25, start=start)
    rows = rows.assign(end=start + pd.to_timedelta(days - 1, "D")).drop(columns="exposure")
    doubt("end_inclusive", bt.check, BY_DATES, rows)
    found = frequency(with_data(BY_DATES, end_inclusive=True), rows)
    assert found == pytest.approx(rows["claims"].sum() / days.sum() * 365.25)


def test_an_empty_cost_among_zeros_is_an_open_claim_and_no_zero():
    is_open = (ROWS["claims"] > 0) & (ROWS.index % 5 == 0)
    spec = with_data(one_model("pure_premium", "zone"), claims=None)
    found = doubt("empty_as_zero", bt.check, spec, ROWS.assign(cost=ROWS["cost"].mask(is_open)))
    assert found.rows == is_open.sum()


@pytest.mark.parametrize("spec", [SPEC, with_data(one_model("pure_premium", "zone"), claims=None)])
def test_an_inner_join_has_lost_the_claim_free_policies(spec):
    doubt("only_rows_with_claims", bt.check, spec, ROWS.query("claims > 0"))
    assert not bt.check(one_model("severity", "zone"), ROWS.query("claims > 0")).notes


def test_a_level_with_more_zeros_where_most_rows_have_a_cost_is_no_sign_of_anything():
    is_free = (ROWS["zone"] == "B") & (ROWS.index % 7 == 0)
    rows = ROWS[["zone"]].assign(cost=(100 + ROWS["age"]) * ~is_free)
    spec = {"data": {"cost": "cost"}, "pure_premium": {"formula": "zone"}}
    assert bt.check(spec, rows).levels["cost"].sum() == rows["cost"].sum()


def test_so_it_has_if_only_one_level_lacks_them():
    rows = simulated(zone=np.resize([*"ABC"], 4000)).query("claims > 0 or zone != 'B'")
    found = doubt("only_rows_with_claims", bt.check, SPEC, rows)
    assert '"B"' in found.cause


@pytest.mark.parametrize("otherwise", [None, "unknown", "no"])
def test_a_variable_that_only_a_claim_fills_is_no_rating_factor(otherwise):
    filled = np.resize(["yes", "maybe"], 4000)
    rows = ROWS.assign(garage=np.where(ROWS["claims"] > 0, filled, otherwise))
    doubt("known_only_after_a_claim", bt.check, two_part("garage"), rows)


@pytest.mark.parametrize("code", [9_999_999, 999_999.99, 99_999])
def test_a_placeholder_is_no_cost(code):
    rows = ROWS.copy()
    rows.loc[rows.index[rows["claims"] == 1][:2], "cost"] = code
    assert doubt("far_value", bt.check, SPEC, rows).cost == 2 * code
    rows.loc[rows["cost"] == code, "cost"] = [1_234_567.8, 85_000]  # real large claims
    assert "far_value" not in kinds(bt.check(SPEC, rows))


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        ROWS.rename(columns={"exposure": "Risikojahre (Dauer)"}),
        written("2022-01-01", "2023-01-01", 500)[0].assign(
            end=lambda x: x["start"] + pd.Timedelta(days=200)
        ),
    ],
    ids=["exposure", "German", "dates"],
)
def test_an_exposure_that_the_spec_does_not_name_stops_the_run(rows):
    doubt("exposure_not_named", bt.check, with_data(COUNTS, exposure=None, cost=None), rows)


def test_an_offset_that_is_the_exposure_cannot_carry_a_yearly_fee():
    spec = with_data(two_part("zone"), exposure=None) | {"frequency": {"formula": "offset(log(w))"}}
    rows = ROWS.rename(columns={"exposure": "w"})
    rate = bt.glm(spec, rows).coefficients()["relativity"][0]
    assert rate == pytest.approx(ROWS["claims"].sum() / ROWS["exposure"].sum())
    doubt("offset", bt.check, spec | {"tariff": {"fee": 40}}, rows)


@pytest.mark.parametrize("written_as", ["%Y%m", "%Y%m%d"])
def test_a_date_written_as_a_number_is_no_scale_of_time(written_as):
    months = pd.date_range("2022-01-01", periods=36, freq="MS").strftime(written_as).astype(int)
    spec = one_model("frequency", "month", {"month": {"numeric": True}})
    doubt("coded_dates", bt.check, spec, simulated(month=np.resize(months, 4000)))


@pytest.mark.parametrize(
    ("tariff", "in_a_year"),
    [
        ({"target_loss_ratio": 65}, 1),
        ({"loadings": {"expenses": 20}}, 1),
        ({"loadings": {"expenses": 1.2}}, 1),
        ({"fee": 25}, 365),
        ({"min_premium": 100}, 12),
    ],
)
def test_a_slip_of_units_stops_the_run(tariff, in_a_year):
    rows = ROWS.assign(exposure=np.ceil(ROWS["exposure"] * in_a_year))
    doubt("unit_slip", bt.check, SPEC | {"tariff": tariff}, rows)


def test_a_slip_of_units_stops_a_selection_too(plain_fit):
    doubt("unit_slip", plain_fit.select, {"tariff": {"target_loss_ratio": 65}})


def test_a_trend_in_capped_cost_misses_the_growth_of_the_excess():
    year = np.repeat(np.arange(2019, 2025), 1500)
    size = np.tile(np.random.default_rng(1).lognormal(7, 1.3, 1500), 6) * 1.08 ** (year - 2019)
    spec = {"data": {"cost": "cost"}, "variables": {"year": {"numeric": True, "origin": 2027}}}
    spec |= {"severity": {"formula": "year"}, "tariff": {"controls": ["year"]}}
    spec["large_losses"] = {"cap": 7500}
    rows = pd.DataFrame({"year": year, "cost": size})
    capped = bt.glm(accepting(spec, "trend"), rows).coefficients()["relativity"][0]
    shortfall = size[:1500].mean() * 1.08**8 / (capped * size.sum() / np.minimum(size, 7500).sum())
    assert doubt("trend", bt.check, spec, rows).effect == pytest.approx(shortfall - 1, rel=0.3)


@pytest.mark.parametrize(
    "spec",
    [
        with_data(SPEC, only={"zone": ["A", "Bee"]}),
        one_model("frequency", "zone + blank"),
        one_model("frequency", "age", {"agee": {"bands": [30, 50]}}),
        one_model("frequency", "kind", {"kind": {"merge": {"light": ["moped", "scoter"]}}}),
    ],
    ids=["only", "empty", "variables", "merge"],
)
def test_a_part_of_the_spec_that_is_unused_stops_the_run(spec):
    rows = ROWS.assign(kind=np.resize(["moped", "scooter", "car"], 4000), blank=None)
    doubt("unused", bt.check, spec, rows)


@pytest.mark.slow
def test_new_experience_is_under_the_same_rule():
    rows, lines = written("2022-01-01", "2023-06-30")
    fit = bt.fit(BY_DATES | {"sampling": QUICK}, rows)
    doubt("only_rows_with_claims", fit.monitor, rows.query("claims > 0"))
    doubt("as_of", fit.monitor, new := known_by("2023-06-30", rows, lines))
    assert not fit.monitor(new, read={"as_of": "2023-06-30"}).summary()["flags"]


def changed(column, value, every=25):
    return ROWS.assign(**{column: ROWS[column].mask(ROWS.index % every == 0, value)})


@pytest.mark.parametrize(
    ("kind", "rows"),
    [
        ("far_value", changed("age", 125)),
        ("far_value", changed("age", 1)),
        ("far_value", changed("age", 2024 - ROWS["age"])),
        ("far_value", changed("claims", 9 * ROWS["claims"].clip(upper=1), 10)),
        ("far_value", changed("cost", ROWS["claims"].clip(upper=1), 4)),
        ("far_value", changed("cost", 1e7 * ROWS["claims"].clip(upper=1), 200)),
        ("unit_slip", changed("exposure", (365 * ROWS["exposure"]).round(), 400)),
        ("unit_slip", changed("exposure", 12 * ROWS["exposure"], 5)),
        ("unit_slip", ROWS.assign(exposure=pd.to_timedelta(ROWS["exposure"], "D"))),
        ("unit_slip", ROWS.assign(age=pd.to_timedelta(ROWS["age"], "D"))),
        ("unused_column", ROWS.assign(currency=np.resize(["SEK", "EUR"], 4000))),
        ("repeated_keys", pd.concat([ROWS, ROWS.query("claims > 0")])),
        ("policies_without_claims", simulated(rate=0.6 * (ROWS["age"] >= 30))),
    ],
    ids=[
        "125",
        "1",
        "years of birth",
        "9 claims",
        "token cost",
        "round cost",
        "days",
        "months",
        "divided twice",
        "lead time",
        "currencies",
        "no key named",
        "a level's claims lost",
    ],
)
def test_values_of_another_kind_among_the_right_ones_stop_the_run(kind, rows):
    doubt(kind, bt.check, BANDED, rows)


def test_a_high_limit_is_no_code():
    rows = simulated(limit=np.resize([1e5, 2e5, 3e5, 4e5, 5e5, 6e5, 8e5, 1e6, 5e7], 4000))
    assert not bt.check(
        one_model("frequency", "limit", {"limit": {"bands": [3e5, 1e6]}}), rows
    ).notes


LEDGER = {"data": {"policy": "policy", "exposure": "exposure"}, "claims": {"cost": "cost"}}
LINES = ROWS.query("claims > 0")[["policy", "cost"]].assign(claim_no=lambda x: x.index)


def with_ledger(lines, **keys):
    spec = SPEC | LEDGER | {"claims": LEDGER["claims"] | keys}
    return bt.check(spec, ROWS[["policy", "zone", "exposure"]], claims=lines)


def snapshots(shares, **columns):
    days = pd.date_range("2025-03-31", periods=len(shares), freq="QE")
    return pd.concat(
        LINES.assign(cost=LINES["cost"] * x, valued=day, **columns)
        for x, day in zip(shares, days, strict=True)
    )


def test_a_ledger_that_is_cut_short_or_lacks_its_reserves_stops_the_run():
    assert doubt("policies_without_claims", with_ledger, LINES[:400]).effect == pytest.approx(
        1 - (LINES.index[399] + 1) / 4000
    )
    lines = LINES.rename(columns={"cost": "paid"}).assign(reserve=LINES["cost"] / 4)
    assert doubt("unused_column", with_ledger, lines, cost="paid").effect == pytest.approx(0.25)


@pytest.mark.parametrize("keys", [{"id": "claim_no"}, {}], ids=["id", "no id"])
@pytest.mark.parametrize("shares", [[0.2, 0.5, 1], [1, 1]])
def test_amounts_to_date_are_seen_in_any_order_and_with_no_id_named(shares, keys):
    doubt("amounts_to_date", with_ledger, snapshots(shares)[::-1], **keys)


@pytest.mark.parametrize("name", ["cost", "document_amount", "total_paid", "incurred_movement"])
@pytest.mark.parametrize("shares", [[0.5, 0.3, 0.2], [1, -1, 1]])
def test_ordinary_payments_are_summed(shares, name):
    lines = snapshots(shares).drop(columns="valued").rename(columns={"cost": name})
    fitted = with_ledger(lines, cost=name, id="claim_no").reconciliation.iloc[-1]
    assert fitted[["claims", "cost"]].tolist() == pytest.approx([len(LINES), LINES["cost"].sum()])


def test_fixed_benefits_that_add_up_by_chance_are_no_totals():
    is_total = np.arange(len(LINES)) % 9 == 8
    lines = LINES.assign(
        cost=np.where(is_total, 5000, 1000),
        benefit=np.where(is_total, "Total disability", "Partial"),
    )
    assert with_ledger(lines).reconciliation["cost"].iloc[-1] == lines["cost"].sum()


def test_months_with_no_claim_are_a_gap_unless_they_are_a_season():
    rows, lines = written("2021-01-01", "2024-01-01")
    spec = with_data(BY_DATES, claims=None, policy="policy") | {
        "claims": {"cost": "paid", "date": "day"}
    }
    summer = lines["day"].dt.month.between(5, 9)
    assert bt.check(spec, rows, claims=lines[summer]).levels["claims"].sum() == summer.sum()
    lost = summer & (lines["day"].dt.year == 2022)
    assert "2022-0" in doubt("time_without_claims", bt.check, spec, rows, claims=lines[~lost]).cause


def test_the_policy_key_does_not_get_into_the_results_as_a_level():
    doubt("key_as_level", bt.check, with_data(two_part("(1 | policy)"), policy="policy"), ROWS)


@pytest.mark.slow
def test_what_was_accepted_of_one_column_is_not_accepted_of_another_in_new_files():
    fit = bt.fit(accepting(BANDED, "far_value") | {"sampling": QUICK}, coded(200))
    assert fit.score(coded(200))["premium"].notna().all()
    doubt("far_value", fit.monitor, changed("cost", 9_999_999 * ROWS["claims"].clip(upper=1), 200))


@pytest.mark.slow
def test_the_decimal_comma_of_a_fit_is_not_applied_to_a_file_of_commas(tmp_path):
    fit = bt.fit(with_data(COUNTS, decimal=",") | {"sampling": QUICK}, ROWS)
    (path := tmp_path / "quotes.csv").write_text("zone,exposure\nA,1.000\n")
    assert fit.score(path)["premium"][0] == pytest.approx(
        fit.score(ROWS[["zone"]].query("zone == 'A'"))["premium"].iloc[0]
    )


def test_select_refuses_another_cost_for_the_same_portfolio(plain_fit):
    assert "data.cost" in refusal(plain_fit.select, with_data(two_part(), cost="ultimate"))


@pytest.mark.parametrize("choice", ["error", "drop"])
def test_a_column_that_only_looks_like_a_key_may_be_empty(choice):
    rows = ROWS.assign(broker_ref=ROWS["policy"].mask(ROWS.index % 4 == 0))
    assert bt.check(with_data(SPEC, invalid_rows=choice), rows).levels["rows"].sum() == len(rows)


@pytest.mark.slow
def test_a_selection_still_lists_a_slip_that_was_accepted_of_the_rows():
    spec = accepting(COUNTS, "unit_slip") | {"sampling": QUICK}
    fit = bt.fit(spec, changed("exposure", 12 * ROWS["exposure"], 5))
    assert note(fit.select({"tariff": {"round": 0.01}}), "unit_slip") == note(fit, "unit_slip")
