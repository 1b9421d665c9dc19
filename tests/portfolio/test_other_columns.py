"""Signs of a wrong price in a policy's other rows, or in columns that the spec does not name.

Each flaw is planted at a known size, and has a sound twin that must pass.
"""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.books import with_data
from tests.helpers import doubt, kinds, refusal, two_part
from tests.portfolio.test_doubts import (
    BY_DATES,
    LEDGER,
    LINES,
    ROWS,
    SPEC,
    simulated,
    snapshots,
    with_ledger,
    written,
)

KEYED, COST = with_data(SPEC, policy="policy"), LINES["cost"]
TERMS, CLAIMS = written("2021-01-01", "2023-01-01", 6000)
DATED = with_data(BY_DATES, claims=None, policy="policy") | {
    "claims": {"cost": "paid", "date": "day"}
}
FIFTH = ROWS.index % 5 == 0


def size(kind, function, *args, **kwargs):
    return pytest.approx(doubt(kind, function, *args, **kwargs).effect, rel=0.01)


def total(name, spec, rows, **ledger):
    return pytest.approx(bt.check(spec, rows, **ledger).levels[name].sum())


def test_a_join_by_the_key_puts_claims_on_each_part_of_a_term():
    first, second = (ROWS.assign(exposure=ROWS["exposure"] * x) for x in (0.4, 0.6))
    assert size("repeated_keys", bt.check, KEYED, pd.concat([first, second])) == 0.5
    sound = pd.concat([first, second.assign(claims=0, cost=0)])
    assert total("cost", KEYED, sound) == COST.sum()


def test_a_fixed_benefit_may_come_twice_to_one_policy():
    years = pd.concat(simulated(seed=x).assign(year=2020 + x) for x in (1, 2))
    years["cost"] = 500 * years["claims"] * np.where(years["zone"] == "A", 1, 2)
    assert total("cost", KEYED, years) == years["cost"].sum()


def test_a_version_that_was_not_closed_overlaps_the_next_but_another_vehicle_does_not():
    later = TERMS.assign(start=TERMS["start"] + pd.Timedelta(days=73), age=50)
    spec = with_data(BY_DATES, policy="policy")
    versions = pd.concat([TERMS.assign(version=1), later.assign(version=2)])
    assert size("repeated_keys", bt.check, spec, versions) == 0.8 / 1.8
    cancelled = TERMS.assign(end=TERMS["end"] - pd.Timedelta(days=73))
    assert size("repeated_keys", bt.check, spec, pd.concat([TERMS, cancelled])) == 0.8 / 1.8
    vehicles = versions.rename(columns={"version": "vehicle"})
    assert total("exposure", spec, vehicles) == 1.8 * len(TERMS) * 365 / 365.25


def test_valuations_of_the_exposure_to_date_are_not_added_but_months_are():
    earlier = ROWS.assign(as_at="2023-06-30", exposure=ROWS["exposure"] / 2, claims=0, cost=0)
    rows = pd.concat([earlier, ROWS.assign(as_at="2023-12-31")])
    assert size("repeated_keys", bt.check, KEYED, rows) == 1 / 3
    assert total("exposure", KEYED, rows.assign(exposure=1 / 12)) == len(rows) / 12
    assert total("rows", KEYED, rows.assign(as_at="2024-03-31")) == len(rows)


def test_each_part_of_a_term_may_not_have_the_exposure_of_all_of_it():
    change = TERMS["start"] + pd.Timedelta(days=146)
    parts = pd.concat([TERMS.assign(end=change), TERMS.assign(start=change)])
    spec = with_data(DATED, exposure="exposure")
    assert size("repeated_keys", bt.check, spec, parts.assign(exposure=1), claims=CLAIMS) == 0.5
    vehicles = TERMS.assign(exposure=3)
    assert total("exposure", spec, vehicles, claims=CLAIMS) == 3 * len(TERMS)
    for days in (28, 31):
        month = TERMS.assign(end=TERMS["start"] + pd.Timedelta(days=days), exposure=5 / 12)
        lines = CLAIMS[CLAIMS["day"] < month["end"][CLAIMS.index]]
        assert total("exposure", spec, month, claims=lines) == 5 / 12 * len(TERMS)


def test_dropping_cancellations_is_said_to_lower_the_frequency():
    back = ROWS.assign(exposure=-ROWS["exposure"] / 5, claims=0, cost=0)
    assert "lower frequency by 20.0%" in refusal(bt.check, SPEC, pd.concat([ROWS, back]))


def test_a_peril_whose_claims_start_late_needs_its_cover_to_start_late_too():
    lines = CLAIMS.assign(kind=np.resize(["tpl", "glass"], len(CLAIMS)))
    has_glass = TERMS["start"] >= "2022-01-01"
    lines = lines[(lines["kind"] == "tpl") | lines["policy"].isin(TERMS["policy"][has_glass])]
    spec = DATED | {"claims": DATED["claims"] | {"peril": "kind"}}
    perils = {name: {"levels": [name]} for name in ("tpl", "glass")}
    found = doubt("time_without_claims", bt.check, spec | {"perils": perils}, TERMS, claims=lines)
    assert found.subject == "glass" and "2021-01-0" in found.cause
    perils["glass"]["covered"] = "extra"
    checked = bt.check(spec | {"perils": perils}, TERMS.assign(extra=has_glass), claims=lines)
    assert checked.levels["claims"].sum() == len(lines)


def test_storms_are_no_gaps_in_their_peril():
    days = pd.to_datetime(["2021-11-03", "2022-02-18", "2023-01-20"])
    hit = [TERMS[(TERMS["start"] < x) & (x < TERMS["end"])][:200].assign(day=x) for x in days]
    storms = pd.concat(hit)[["policy", "day"]].assign(paid=np.arange(600) + 100.5, kind="storm")
    lines = pd.concat([CLAIMS.assign(kind="fire"), storms])
    spec = DATED | {"claims": DATED["claims"] | {"peril": "kind"}}
    spec |= {"perils": {name: {"levels": [name]} for name in ("fire", "storm")}}
    assert total("claims", spec, TERMS, claims=lines) == len(lines)


@pytest.mark.parametrize("last", ["2021-01-02", "2023-01-01"], ids=["one year", "three years"])
def test_nor_is_the_quiet_season_of_hail(last):
    rows, lines = written("2021-01-01", last, 6000)
    is_hail = lines["day"].dt.month.between(5, 9) & (np.arange(len(lines)) % 2 == 0)
    lines["kind"] = np.where(is_hail, "hail", "fire")
    spec = DATED | {"claims": DATED["claims"] | {"peril": "kind"}}
    spec |= {"perils": {name: {"levels": [name]} for name in ("fire", "hail")}}
    assert total("claims", spec, rows, claims=lines) == len(lines)


def test_a_valuation_date_that_is_ten_days_after_the_ledger_ends():
    spec, lines = with_data(DATED, as_of="2022-01-10"), CLAIMS.query("day < '2022-01-01'")
    assert (
        "to 2022-01-10" in doubt("time_without_claims", bt.check, spec, TERMS, claims=lines).cause
    )


@pytest.mark.parametrize("lost", [range(1000), range(2000, 3000)], ids=["first", "middle"])
def test_a_ledger_that_passes_over_a_run_of_the_policies(lost):
    found = doubt("policies_without_claims", with_ledger, LINES[~LINES.index.isin(lost)])
    assert found.effect == pytest.approx(1000 / 4000, abs=0.01)


def test_a_product_that_is_not_rated_on_may_not_lack_its_claims_or_be_in_cents():
    rows = ROWS.assign(product=np.where(FIFTH, "Van", "Car"))
    lost = rows.assign(claims=ROWS["claims"] * ~FIFTH, cost=ROWS["cost"] * ~FIFTH)
    share = ROWS["exposure"][FIFTH].sum() / ROWS["exposure"].sum()
    assert size("policies_without_claims", bt.check, SPEC, lost) == share
    doubt("unit_slip", bt.check, SPEC, rows.assign(cost=ROWS["cost"] * np.where(FIFTH, 100, 1)))
    settled = rows.assign(status=np.where(ROWS["claims"] > 0, "Closed", "None"))
    assert not bt.check(SPEC, settled).notes


@pytest.mark.parametrize("other", ["Cancelled", None])
def test_a_filter_may_not_go_by_what_a_claim_changes(other):
    spec, lost = with_data(SPEC, only={"status": ["Active"]}), FIFTH & (ROWS["claims"] > 0)
    rows = ROWS.assign(status=np.where(lost, other, "Active"))
    share = ROWS["claims"][lost].sum() / ROWS["claims"][~lost].sum()
    assert size("known_only_after_a_claim", bt.check, spec, rows) == share
    assert total("rows", spec, ROWS.assign(status=np.where(FIFTH, other, "Active"))) == 3200


@pytest.mark.parametrize(
    "column", ["case_estimate", "RBNS", "OSLR", "os", "recovered", "incurred", "Rückstellung"]
)
def test_what_has_been_paid_is_not_the_whole_cost(column):
    lines = LINES.rename(columns={"cost": "paid"})
    lines[column] = COST * (1.25 if column == "incurred" else 0.25)
    assert size("unused_column", with_ledger, lines, cost="paid") == 0.25


def test_columns_that_only_sound_like_other_costs_are_passed():
    rows = ROWS.rename(columns={"cost": "paid"}).assign(
        initial_reserve=ROWS["cost"],
        incurred=ROWS["cost"],
        incurred_year=2024 * (ROWS["claims"] > 0),
        reinsurance_recovery=ROWS["cost"] / 3,
        recoveries=ROWS["cost"] / 10,
        gross=ROWS["cost"] * 1.1,
        Provision=50.0,  # German for commission
        currency=np.resize(["EUR", "eur", "€"], len(ROWS)),
    )
    assert total("cost", with_data(SPEC, cost="paid"), rows) == COST.sum()


def test_reserves_count_most_where_most_claims_are_unpaid():
    is_paid = np.arange(len(LINES)) % 3 == 0
    lines = LINES.assign(paid=COST * is_paid, first_party_reserve=COST * ~is_paid)
    share = COST[~is_paid].sum() / COST[is_paid].sum()
    assert size("unused_column", with_ledger, lines, cost="paid") == share


def test_currencies_with_like_names_are_not_one():
    names = np.resize(["Swedish krona", "Danish krone"], len(ROWS))
    doubt("unused_column", bt.check, SPEC, ROWS.assign(currency=names))


@pytest.mark.parametrize("cell", [b"\xff\xfe", ["a", "b"]], ids=["bytes", "list"])
def test_no_guess_looks_at_bytes_or_lists(cell):
    odd = ("status", "cancelled", "source_id", "claim_ref")
    rows = pd.concat([ROWS.assign(year=2023), ROWS.assign(year=2023, age=0, claims=0, cost=0)])
    rows = rows.assign(**{name: [cell] * len(rows) for name in odd})
    assert total("rows", KEYED, rows) == len(rows)
    lines = LINES.assign(**{name: [cell] * len(LINES) for name in odd})
    assert with_ledger(lines).levels["claims"].sum() == len(LINES)


@pytest.mark.parametrize("kind", ["Outstanding", "Vehicle recovery"])
def test_what_is_outstanding_is_a_part_of_the_cost_and_so_is_towing(kind):
    lines = pd.concat([LINES.assign(type="Paid"), LINES.assign(type=kind, cost=COST / 4)])
    fitted = with_ledger(lines, id="claim_no").levels["cost"].sum()
    assert fitted == pytest.approx(1.25 * COST.sum())


@pytest.mark.parametrize("kind", ["Recovery", "Reserve"])
def test_lines_that_are_no_payments_may_not_only_add_to_the_cost(kind):
    more = LINES.assign(type=kind, cost=COST / 4)
    lines, keys = pd.concat([LINES.assign(type="Payment"), more]), {"id": "claim_no"}
    assert size("unused_column", with_ledger, lines, **keys) == 0.25
    netted = pd.concat([LINES.assign(type="Payment"), more.assign(cost=-COST / 4)])
    assert with_ledger(netted, **keys).levels["cost"].sum() == pytest.approx(0.75 * COST.sum())


def test_an_open_claim_with_no_cost_is_no_nil_claim():
    is_nil = np.isin(np.arange(len(LINES)), range(0, 500, 5))
    lines = LINES.assign(cost=COST * ~is_nil, status=np.where(is_nil, "Open", "Closed"))
    assert size("unused_column", with_ledger, lines) == 100 / (len(LINES) - 100)
    assert with_ledger(lines.assign(status="Closed")).levels["claims"].sum() == len(LINES) - 100


def test_payments_may_not_be_capped_as_claims():
    spec = SPEC | LEDGER | {"claims": {"cost": "cost", "amounts": "payments"}}
    spec, rows = spec | {"large_losses": {"cap": 2000}}, ROWS[["policy", "zone", "exposure"]]
    assert size("unused_column", bt.check, spec, rows, claims=snapshots([0.7, 0.3])) == 0.5


def test_a_cost_that_is_called_claim_is_no_claims_id():
    lines = pd.concat([LINES, LINES.assign(cost=COST[::-1].to_numpy()), LINES[::10]])
    lines = lines[["policy", "cost"]].rename(columns={"cost": "Claim"})
    assert with_ledger(lines, cost="Claim").levels["claims"].sum() == len(lines)


def test_amounts_to_date_may_not_come_by_head_of_damage():
    share = np.random.default_rng(1).uniform(0.1, 0.9, len(LINES))
    heads = pd.concat(snapshots([0.6 * x, x]) for x in (share, 1 - share)).sort_values("valued")
    found = doubt("amounts_to_date", with_ledger, heads, id="claim_no", amounts="to_date")
    assert "several amounts" in found.cause and found.effect == pytest.approx(1, abs=0.15)


def test_a_cost_of_9999_on_many_claims_is_a_token():
    lines = LINES.assign(cost=np.where(np.arange(len(LINES)) < 50, 9999, 4 * COST))
    assert size("far_value", with_ledger, lines) == 50 / len(LINES)


def test_a_bad_risk_with_its_exposure_in_months():
    rows = simulated(exposure=1.0, rate=np.where(FIFTH, 0.8, 0.2))
    doubt("unit_slip", bt.check, SPEC, rows.assign(exposure=np.where(FIFTH, 12, 1)))
    fleets = simulated(exposure=np.where(FIFTH, 12, 1))
    assert total("exposure", SPEC, fleets) == fleets["exposure"].sum()


def test_an_average_is_no_total_cost():
    rows = ROWS.assign(avg_cost=ROWS["cost"] / ROWS["claims"].clip(lower=1))
    more = COST.sum() / rows["avg_cost"].sum() - 1
    assert size("unit_slip", bt.check, with_data(SPEC, cost="avg_cost"), rows) == more


def test_the_term_as_written_is_not_the_time_on_risk():
    rows = ROWS.assign(written_exposure=1.0, earned_exposure=0.8).drop(columns="exposure")
    spec = with_data(SPEC, exposure="written_exposure")
    assert size("unused_column", bt.check, spec, rows) == 0.2
    stops = (TERMS["start"] + pd.Timedelta(days=72)).where(TERMS.index % 4 == 0)
    assert size("unused_column", bt.check, BY_DATES, TERMS.assign(cancel_date=stops)) == 0.2
    ended = TERMS.assign(cancel_date=stops, end=stops.fillna(TERMS["end"]))
    assert "unused_column" not in kinds(bt.check(BY_DATES, ended))


def test_the_key_does_not_get_into_the_results_under_another_name():
    rows = ROWS.assign(policy_ref=ROWS["policy"] + "/01", broker_id=ROWS.index // 3)
    doubt("key_as_level", bt.check, two_part("(1 | policy_ref)"), rows)
    assert total("rows", two_part("(1 | broker_id)"), rows) == len(rows)
