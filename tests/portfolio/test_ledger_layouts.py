"""A ledger as a report or a query leaves it gives the claims of the plain one, or says why not."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayes_tariff as bt
from bayes_tariff.reading import dates, frames
from tests.books import with_data
from tests.helpers import kinds, note, refusal, two_part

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
    "a total under several payments only": in_order(PLAIN, OF_SEVERAL),
    "or above them": in_order(OF_SEVERAL, PLAIN),
    "or called by its claim": in_order(
        PLAIN, OF_SEVERAL.assign(claim=OF_SEVERAL["claim"] + " Total", kind=None)
    ),
    "some totals out of date": in_order(PLAIN, stale(TOTALS, 0.1)),
    "all totals at the end": pd.concat([PLAIN, TOTALS]),
    "and a grand total": pd.concat(
        [PLAIN, TOTALS, pd.DataFrame({"claim": ["Grand total"], "paid": PLAIN["paid"].sum()})]
    ),
    "shuffled": pd.concat([PLAIN, TOTALS]).sample(frac=1, random_state=0),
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
    "written", ["%Y-%m-%d-%H.%M.%S.%f", "%d-%b-%y %I.%M.%S %p", "%d.%m.%Y %H:%M"]
)
def test_thousands_of_different_times_keep_their_days(written):
    times = pd.Series(pd.date_range("2024-01-01", periods=6000, freq="37min"))
    days = dates.to_days(times.dt.strftime(written).astype("string"), "dmy")
    assert days.tolist() == [time.toordinal() for time in times]


def test_a_total_of_nothing_is_a_total_too():
    reversed_claim = pd.concat([PLAIN, PLAIN[:1].assign(paid=-BY_CLAIM.sum()["paid"][0])])
    totals = reversed_claim.groupby(["policy", "claim"], as_index=False)["paid"].sum().round(2)
    lines = in_order(reversed_claim, totals.assign(claim=totals["claim"] + " Total"))
    assert fitted(lines) == pytest.approx([199, reversed_claim["paid"].sum()])


def test_a_word_whose_rows_add_up_only_often_is_kept_with_a_warning():
    found = note(checked(in_order(PLAIN, stale(OF_SEVERAL, 0.5))), "totals_row")
    assert found.warning and found.rows == len(OF_SEVERAL) and '"Total"' in found.message


@pytest.mark.parametrize("amount", ["cumsum", "sum"])
def test_a_cost_to_date_on_each_line_gets_a_warning(amount):
    lines = PLAIN.assign(paid=PLAIN.groupby("claim")["paid"].transform(amount))
    assert note(checked(lines), "amounts_to_date").warning
    assert "amounts_to_date" not in kinds(checked(PLAIN))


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


def test_dates_that_count_from_another_day_than_excels_get_a_warning():
    as_in_sas = POLICIES.assign(start=23376, end=23742, claims=1)
    spec = {"data": SPEC["data"] | {"claims": "claims"}, "frequency": {"formula": "1"}}
    assert "SAS" in note(bt.check(spec, as_in_sas), "as_of").message


@pytest.mark.slow
@pytest.mark.parametrize("arrow", [False, True])
@pytest.mark.parametrize(
    ("zone", "moved"),
    [("Europe/London", True), ("Asia/Kolkata", True), ("America/Lima", False), ("UTC", False)],
)
def test_midnights_that_utc_has_moved_to_the_day_before_get_a_warning(zone, moved, arrow):
    days = pd.to_datetime(PLAIN["day"].clip(lower="2024-01-02")).dt.tz_localize(zone)
    for own, expected in ((days, False), (days.dt.tz_convert("UTC"), moved)):
        lines = PLAIN.assign(day=own)
        assert ("time_zone" in kinds(checked(pa.table(lines) if arrow else lines))) == expected


@pytest.mark.parametrize("dtype", ["timedelta64[s]", "duration[us][pyarrow]", object])
def test_a_length_of_time_needs_no_unit_and_takes_none(dtype):
    policies = POLICIES.assign(days=pd.Timedelta(days=100), zone="A").astype({"days": dtype})
    spec = with_data(SPEC, start=None, end=None, as_of=None, exposure="days", exposure_unit="days")
    spec |= {"frequency": {"formula": "zone"}, "claims": {"cost": "paid"}}
    levels = bt.check(spec, policies, claims=PLAIN).levels
    assert levels["exposure"].tolist() == pytest.approx([500 * 100 / 365.25])
