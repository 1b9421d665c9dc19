"""A ledger as a report or a query leaves it gives the claims of the plain one, or says why not."""

import contextlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayes_tariff as bt
from bayes_tariff.io import dates, frames
from tests.books import with_data
from tests.helpers import doubt, refusal, two_part

SPEC = two_part(
    "1",
    data={"policy": "policy", "start": "start", "end": "end", "as_of": "2025-06-30"},
    claims={"cost": "paid", "id": "claim", "date": "day"},
)
POLICIES = pd.DataFrame({"policy": range(500), "start": "2024-01-01", "end": "2025-01-01"})


def payments(claims=200):
    rng = np.random.default_rng(0)
    claim = np.repeat(np.arange(claims), rng.choice([1, 2, 3], claims, p=[0.6, 0.3, 0.1]))
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(claim * 7 % 366, "D")
    return pd.DataFrame(
        {"policy": 2 * claim, "claim": [f"C{i:03}" for i in claim], "day": day.astype(str)}
    ).assign(kind="Payment", paid=rng.gamma(2, 700, len(claim)).round(2))


PLAIN = payments()
BY_CLAIM = PLAIN.groupby(["policy", "claim", "day"], as_index=False)["paid"]
TOTALS = BY_CLAIM.sum().assign(kind="Total")
OF_SEVERAL = TOTALS[BY_CLAIM.size()["size"] > 1]


def checked(lines):
    return bt.check(SPEC, POLICIES, claims=lines)


def fitted(lines):
    return checked(lines).reconciliation.iloc[-1][["claims", "cost"]].tolist()


def in_order(*parts):
    return pd.concat(parts).sort_values("policy", kind="stable")


def stale(totals, share):
    return totals.assign(paid=totals["paid"] + 1000 * (np.arange(len(totals)) % 10 < 10 * share))


LAYOUTS = {
    "a total that is a loss": PLAIN.assign(kind=np.where(PLAIN.index % 3, "Partial", "Total")),
    "a left join": POLICIES[["policy"]].merge(PLAIN, how="left"),
    "with nulls": POLICIES[["policy"]]
    .merge(PLAIN.astype({"paid": str}), how="left")
    .fillna("NULL"),
    "an accounting zero": pd.concat([PLAIN, PLAIN[:1].assign(paid=" $ -  ")]),
    "times of db2": PLAIN.assign(day=PLAIN["day"] + "-23.59.00.000000"),
    "times of oracle": PLAIN.assign(
        day=pd.to_datetime(PLAIN["day"]).dt.strftime("%d-%b-%y 11.59.00.000000 PM")
    ),
    "an unknown date on a later line": PLAIN.assign(
        day=PLAIN["day"].mask(PLAIN["claim"].duplicated(), "1900-01-01")
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("rows", [100, 10_000])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_claims(monkeypatch, layout, rows):
    monkeypatch.setattr(frames, "CHUNK_ROWS", rows)
    assert fitted(LAYOUTS[layout]) == pytest.approx([200, PLAIN["paid"].sum()])


@pytest.mark.parametrize(
    "written", ["%Y-%m-%d-%H.%M.%S.%f", "%d-%b-%y %I.%M.%S %p", "%d.%m.%Y %H:%M", "%d%b%y:%H:%M:%S"]
)
def test_thousands_of_different_times_keep_their_days(written):
    times = pd.Series(pd.date_range("2024-09-01", periods=6000, freq="37min"))
    days = dates.to_days(times.dt.strftime(written).astype("string"), "dmy")
    assert days.tolist() == [time.toordinal() for time in times]


def test_a_total_of_nothing_is_a_total_too():
    reversed_claim = pd.concat([PLAIN, PLAIN[:1].assign(paid=-BY_CLAIM.sum()["paid"][0])])
    totals = reversed_claim.groupby(["policy", "claim"], as_index=False)["paid"].sum().round(2)
    lines = in_order(reversed_claim, totals.assign(claim=totals["claim"] + " Total"))
    assert fitted(lines) == pytest.approx([199, reversed_claim["paid"].sum()])


PROVED = {
    "a total under several payments only": in_order(PLAIN, OF_SEVERAL),
    "or called by its claim": in_order(
        PLAIN, OF_SEVERAL.assign(claim=OF_SEVERAL["claim"] + " Total", kind=None)
    ),
    "all totals at the end": pd.concat([PLAIN, TOTALS]),
}


@pytest.mark.parametrize("layout", PROVED)
def test_totals_of_claims_go_if_they_add_up_within_a_chunk_and_never_count(monkeypatch, layout):
    assert fitted(PROVED[layout]) == pytest.approx([200, PLAIN["paid"].sum()])
    monkeypatch.setattr(frames, "CHUNK_ROWS", 100)
    doubt("totals_row", checked, PROVED[layout])


NOT_PROVED = {
    "above several payments only": in_order(OF_SEVERAL, PLAIN),
    "a few out of date": in_order(PLAIN, stale(TOTALS, 0.1)),
    "a few of several out of date": in_order(PLAIN, stale(OF_SEVERAL, 0.1)),
    "and called by their claim": in_order(
        PLAIN, stale(OF_SEVERAL, 0.1).assign(claim=OF_SEVERAL["claim"] + " Total")
    ),
    "half out of date": in_order(PLAIN, stale(OF_SEVERAL, 0.5)),
    "with no word for it": in_order(PLAIN, OF_SEVERAL.assign(kind="Payment")),
}


@pytest.mark.parametrize("layout", NOT_PROVED)
def test_totals_of_claims_that_are_not_all_proved_stop_the_run(layout):
    doubt("totals_row", checked, NOT_PROVED[layout])


@pytest.mark.parametrize("amount", ["cumsum", "sum"])
def test_a_cost_to_date_on_each_line_stops_the_run_until_the_spec_says_what_it_is(amount):
    lines = PLAIN.assign(paid=PLAIN.groupby("claim")["paid"].transform(amount), line=PLAIN.index)
    excess = lines["paid"].sum() - PLAIN["paid"].sum()
    assert doubt("amounts_to_date", checked, lines).cost == pytest.approx(excess)
    for amounts, cost in (("to_date", PLAIN["paid"].sum()), ("payments", lines["paid"].sum())):
        spec = SPEC | {"claims": SPEC["claims"] | {"amounts": amounts}}
        found = bt.check(spec, POLICIES, claims=lines).reconciliation.iloc[-1]
        assert found[["claims", "cost"]].tolist() == pytest.approx([200, cost])


@pytest.mark.parametrize("has_dates", [True, False])
def test_amounts_to_date_with_the_latest_first_stop_the_run(has_dates):
    by_claim = PLAIN.groupby("claim")
    lines = PLAIN.assign(paid=by_claim["paid"].cumsum())
    if has_dates:
        lines["valued"] = pd.Timestamp("2025-01-31") + pd.to_timedelta(by_claim.cumcount(), "D")
    spec = SPEC | {"claims": SPEC["claims"] | {"amounts": "to_date"}}
    assert "latest" in doubt("amounts_to_date", bt.check, spec, POLICIES, claims=lines[::-1]).cause


@pytest.mark.parametrize(
    ("column", "code", "words"),
    [
        ("day", "9999-12-31", '"unknown"'),
        ("day", "2099-12-31", '"unknown"'),
        ("claim", "NULL", '"claim" has no value'),
        ("claim", "#N/A", '"claim" has no value'),
        ("paid", None, '"paid" is empty'),
    ],
)
def test_a_code_for_unknown_is_no_date_id_or_cost(column, code, words):
    lines = PLAIN.assign(**{column: PLAIN[column].mask(PLAIN["policy"] < 20, code)})
    assert words in refusal(checked, lines)


@pytest.mark.parametrize("origin", ["1960-01-01", "1970-01-01"])
def test_dates_that_count_from_another_day_than_excels_need_their_origin(origin):
    first = (pd.Timestamp("2024-01-01") - pd.Timestamp(origin)).days
    rows = POLICIES.assign(start=first, end=first + 366, claims=POLICIES.index % 2, zone="A")
    spec = {"data": {"start": "start", "end": "end", "claims": "claims", "as_of": "2024-12-01"}}
    spec["frequency"] = {"formula": "zone"}
    assert "date_origin" in refusal(bt.check, spec, rows)
    found = bt.check(with_data(spec, date_origin=origin), rows).levels
    assert found["exposure"].sum() == pytest.approx(500 * 335 / 365.25)


@pytest.mark.slow
@pytest.mark.parametrize("arrow", [False, True])
@pytest.mark.parametrize(
    ("zone", "moved"),
    [("Europe/London", True), ("Asia/Kolkata", True), ("America/Lima", False), ("UTC", False)],
)
def test_midnights_that_utc_has_moved_to_the_day_before_stop_the_run(zone, moved, arrow):
    days = pd.to_datetime(PLAIN["day"].clip(lower="2024-01-02")).dt.tz_localize(zone)
    for own, expected in ((days, False), (days.dt.tz_convert("UTC"), moved)):
        lines = PLAIN.assign(day=own)
        with pytest.raises(bt.InputError, match="UTC") if expected else contextlib.nullcontext():
            assert fitted(pa.table(lines) if arrow else lines)[0] == 200


@pytest.mark.parametrize("dtype", ["timedelta64[s]", "duration[us][pyarrow]", object])
def test_a_length_of_time_needs_no_unit_and_takes_none(dtype):
    policies = POLICIES.assign(days=pd.Timedelta(days=100), zone="A").astype({"days": dtype})
    spec = with_data(SPEC, start=None, end=None, as_of=None, exposure="days", exposure_unit="days")
    spec |= {"frequency": {"formula": "zone"}, "claims": {"cost": "paid"}}
    levels = bt.check(spec, policies, claims=PLAIN).levels
    assert levels["exposure"].tolist() == pytest.approx([500 * 100 / 365.25])


def assert_all_policies_count(fit):
    frequency = fit.coefficients()["relativity"].iloc[0]
    assert frequency == pytest.approx(200 / (500 * 366 / 365.25))


def test_a_total_of_policies_with_no_amount_to_prove_it_is_named_as_the_cause():
    policies = pd.concat([POLICIES.astype(str), pd.DataFrame({"policy": ["Total"]})])
    assert doubt("totals_row", bt.check, SPEC, policies, claims=PLAIN).rows == 1
    assert_all_policies_count(bt.glm(with_data(SPEC, invalid_rows="drop"), policies, claims=PLAIN))


def test_a_total_of_policies_with_neither_dates_nor_amounts_is_a_doubt():
    spec = SPEC | {"data": {"policy": "policy"}, "claims": {"cost": "paid", "id": "claim"}}
    policies = pd.DataFrame({"policy": [*map(str, range(500)), "Total"]})
    assert doubt("totals_row", bt.check, spec, policies, claims=PLAIN).rows == 1


def test_a_sound_policy_that_says_total_is_no_fault():
    policies = POLICIES.astype(str).replace({"policy": {"499": "Total"}})
    assert_all_policies_count(bt.glm(SPEC, policies, claims=PLAIN))
