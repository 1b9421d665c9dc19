"""Claims ledgers. The expected values come from a join in pandas, or are counted by eye."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayes_tariff as bt
from bayes_tariff.io import frames
from tests.books import accepting, saved, with_data
from tests.helpers import QUICK, column, doubt, kinds, note, refusal, two_part
from tests.ledgers import LEDGER_SPEC, extracts, joined_by_pandas
from tests.portfolio.fits import rows_used


def items(result):
    return {row.item: (row.claims, row.cost) for row in result.reconciliation.itertuples()}


@pytest.mark.slow
@pytest.mark.parametrize("container", ["frames", ".csv", ".parquet", ".xlsx"])
def test_the_join_and_its_reconciliation_are_those_of_pandas(tmp_path, monkeypatch, container):
    monkeypatch.setattr(frames, "CHUNK_ROWS", 170)
    policies, lines = tables = extracts()
    claims = joined_by_pandas(policies, lines)
    if container != "frames":
        tables = [saved(x, tmp_path / f"{i}{container}") for i, x in enumerate(tables)]
    found = bt.check(LEDGER_SPEC | {"large_losses": {"cap": 3000}}, tables[0], claims=tables[1])

    def part(which):
        return -which.sum(), -claims["paid"][which].sum()

    placed, paid = claims["zone"].notna(), claims["paid"]
    fitted = claims[placed & (paid > 0)].assign(cost=paid.clip(upper=3000))
    expected = {
        "in the ledger": (len(lines), lines["paid"].sum()),
        "further lines of the same claims": (len(claims) - len(lines), 0),
        "claims with no cost": part(paid == 0),
        "claims without a policy": part(~claims["known"] & (paid != 0)),
        "claims outside every period of their policy": part(
            claims["known"] & ~placed & (paid != 0)
        ),
        "negative claims, as an offset": part(placed & (paid < 0)),
        "cost above the cap": (0, (fitted["cost"] - fitted["paid"]).sum()),
        "fitted": (len(fitted), fitted["cost"].sum()),
    }
    assert list(items(found)) == list(expected) and all(map(any, expected.values()))
    np.testing.assert_allclose(list(items(found).values()), list(expected.values()), atol=1e-6)
    assert column(found.levels, "claims").to_dict() == fitted.groupby("zone").size().to_dict()


@pytest.mark.slow
def test_recoveries_come_off_every_premium_and_the_report_reconciles(tmp_path):
    policies, lines = extracts()
    paid = joined_by_pandas(policies, lines).dropna(subset="zone")["paid"]
    fit = bt.fit(LEDGER_SPEC | {"sampling": QUICK}, policies, claims=lines)
    fit.save(tmp_path)
    scored = bt.load(tmp_path).score(policies)
    gross = bt.fit(
        LEDGER_SPEC | {"sampling": QUICK, "claims": LEDGER_SPEC["claims"] | {"negative": "error"}},
        policies,
        claims=lines,
    ).score(policies)
    for name in ("premium", "expected"):
        ratio = (scored[name] / gross[name]).to_numpy()
        assert ratio == pytest.approx(paid.sum() / paid[paid > 0].sum())
    assert scored["premium"].sum() == pytest.approx(paid.sum(), rel=0.02)
    table = pd.read_csv(tmp_path / "reconciliation.csv")
    assert table["cost"][:-1].sum() == pytest.approx(table["cost"].iloc[-1])
    assert f"{lines['paid'].sum():,.2f}" in (tmp_path / "report.html").read_text("utf-8")


def test_each_kind_of_stray_claim_is_an_error_with_its_remedy():
    policies, lines = extracts()
    policies = pd.concat([policies, policies[:40]])
    spec = with_data(LEDGER_SPEC, invalid_rows="error", accept=["repeated_keys"])
    spec["claims"] = spec["claims"] | {"negative": "error"}
    with pytest.raises(bt.InputError) as caught:
        bt.check(spec, policies, claims=lines)
    remedies = {
        "is negative": 'negative = "offset"',
        "not among": "written alike",
        "outside every period": "day of the loss",
        "several periods": "end each period",
    }
    assert len(caught.value.problems) == 4
    for cause, remedy in remedies.items():
        assert any(cause in text and remedy in text for text in caught.value.problems)


SPEC = two_part("1", data={"exposure": "w", "policy": "key"}, claims={"cost": "paid"})


def holders(keys, **columns):
    return pd.DataFrame({"key": keys, "w": 1.0} | columns)


def fitted(spec, policies, **ledger):
    return items(bt.check(spec, policies, claims=pd.DataFrame(ledger)))["fitted"]


def with_claims(spec, **keys):
    return spec | {"claims": {k: x for k, x in (spec["claims"] | keys).items() if x is not None}}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["99999", "1e+05"], [100000]),
        ([7.0, 8.0], ["8"]),
        (["0007", "0008"], [8]),
        ([7, 8], ["008"]),
        (["p7", "p8"], [" P8 "]),
        ([2**53, 2**53 + 1], [str(2**53 + 1)]),
        (["0150", "150"], ["150"]),
        (["1.1", "1.10"], ["1.10"]),
        ([b"a", b"b"], pd.Categorical(["b"])),
    ],
    ids=str,
)
def test_a_key_matches_across_files(ours, theirs):
    spec = SPEC | {"frequency": {"formula": "zone"}}
    ledger = pd.DataFrame({"key": theirs, "paid": 5})
    found = bt.check(spec, holders(ours, zone=["first", "second"]), claims=ledger)
    assert column(found.levels, "claims").to_dict() == {"first": 0, "second": 1}


def test_a_large_key_beside_nulls_keeps_its_last_digit():
    policies = pa.table({"key": [2**53, 2**53 + 1, None], "w": [1, 1, 1]})
    spec = with_data(SPEC, invalid_rows="drop")
    assert fitted(spec, policies, key=[2**53 + 1], paid=[5]) == (1, 5)


@pytest.mark.parametrize("keys", [["1.23457E+15", "1.23458E+15"], [2.0**60, 2.0**61]])
def test_a_key_that_has_lost_digits_is_refused(keys):
    spec = with_data(SPEC, invalid_rows="drop")
    assert "lost its last digits" in refusal(fitted, spec, holders(keys), key=keys, paid=5)


def test_the_parts_of_a_key_do_not_run_together():
    spec = with_data(SPEC, policy=["key", "car"])
    assert fitted(spec, holders([1, 11], car=[11, 1]), key=[11], car=[1], paid=[5]) == (1, 5)


@pytest.mark.parametrize("choice", ["error", "drop"])
def test_a_repeated_policy_is_named_as_that_and_nothing_else(choice):
    policies, ledger = holders([*"abbc"]), pd.DataFrame({"key": [*"ab"], "paid": 5})
    spec = with_data(SPEC, invalid_rows=choice)
    if choice == "error":
        said = refusal(bt.check, spec, policies, claims=ledger)
    else:
        found = bt.glm(spec, policies, claims=ledger)
        said = " ".join(map(str, found.notes))
        assert found.coefficients()["relativity"][0] == pytest.approx(1 / 2)  # b is not claim-free
    assert "repeated in the data, on 2 rows (2, 3)" in said and "not among" not in said


@pytest.mark.parametrize(("inclusive", "row"), [(False, "later"), (True, "earlier")])
def test_a_claim_on_the_last_day_follows_end_inclusive(inclusive, row):
    starts = ["2024-01-01", "2024-07-02" if inclusive else "2024-07-01"]
    policies = holders(
        ["a", "a"], s=starts, e=["2024-07-01", "2025-01-01"], row=["earlier", "later"]
    )
    spec = with_claims(with_data(SPEC, start="s", end="e", end_inclusive=inclusive), date="day")
    ledger = pd.DataFrame({"key": ["a"], "day": "2024-07-01 23:10", "paid": 5})
    found = bt.check(spec | {"frequency": {"formula": "row"}}, policies, claims=ledger).levels
    assert column(found, "claims")[row] == 1 and found["exposure"].tolist() == [1, 1]


@pytest.mark.parametrize("key", ["key", ["key", "year"]])
def test_a_claim_goes_on_the_row_of_its_year(key):
    spec = with_claims(with_data(SPEC, policy=key), date="day") | {"frequency": {"formula": "year"}}
    ledger = pd.DataFrame({"key": "a", "day": ["31/12/2023", "1/1/2024", "31/12/2024"]})
    ledger["paid"] = [5, 6, 7]
    found = bt.check(spec, holders(["a", "a"], year=[2024, 2023]), claims=ledger)
    assert column(found.levels, "claims").to_dict() == {"2023": 1, "2024": 2}
    assert "repeated_keys" not in kinds(found)


def test_claims_after_the_valuation_date_leave_with_their_exposure():
    spec = with_data(SPEC, exposure=None, start="s", end="e", as_of="2024-06-30")
    policies, days = holders(["a"], s="2024-01-01", e=None), ["2024-06-29", "2024-07-01"]
    assert fitted(with_claims(spec, date="day"), policies, key="a", day=days, paid=[5, 7]) == (1, 5)


def test_payments_are_summed_before_the_cap_and_a_reversed_one_is_no_claim():
    spec = with_claims(SPEC, id="id") | {"large_losses": {"cap": 100}}
    paid = [80, 70, -10, 0.1, 0.2, -0.3, 40]
    assert fitted(spec, holders(["a"]), key="a", id=[1, 1, 1, 2, 2, 2, 3], paid=paid) == (2, 140)


def test_one_id_on_two_policies_is_two_claims_with_a_note():
    ledger = pd.DataFrame({"key": [*"ab"], "id": 1, "paid": [4, 6]})
    found = bt.check(with_claims(SPEC, id="id"), holders([*"ab"]), claims=ledger)
    assert items(found)["fitted"] == (2, 10) and note(found, "claim_ids").rows == 2


def test_a_ledger_may_hold_counts():
    spec = with_claims(SPEC, cost=None, count=["fire", "theft"]) | {"severity": None}
    assert fitted(spec, holders([*"abc"]), key=[*"abz"], fire=[1, 0, 0], theft=[2, 1, 0])[0] == 4


def test_a_ledger_of_counts_gives_a_report_with_no_cost(tmp_path):
    spec = with_claims(SPEC, cost=None, count="n") | {"severity": None, "sampling": QUICK}
    ledger = pd.DataFrame({"key": [*"ab"], "n": [30, 12]})
    bt.fit(spec, holders([*"abc"]), claims=ledger).save(tmp_path)
    assert "From the ledger to what is fitted" in (tmp_path / "report.html").read_text("utf-8")


def test_a_ledger_s_own_total_is_no_claim():
    lines = {"key": [*"aabab", "Total"], "paid": [1, 20, 4, 3, 9, 37]}
    assert fitted(SPEC, holders([*"ab"]), **lines) == (5, 37)


def test_dropping_every_claim_says_what_they_were_dropped_for():
    spec = with_data(SPEC, invalid_rows="drop")
    assert "not among the rows" in refusal(fitted, spec, holders([*"ab"]), key=["z"], paid=5)


def test_claims_on_rows_that_are_not_fitted_are_reconciled():
    spec = with_data(SPEC, only={"kind": ["car"]}, invalid_rows="drop")
    policies = holders([*"abc"], kind=["car", "van", "car"]).assign(w=[1, 1, -1])
    ledger = pd.DataFrame({"key": [*"abca"], "paid": ["1", "2", "4", "ten"]})
    assert items(bt.check(spec, policies, claims=ledger)) == {
        "in the ledger": (4, 7),
        "lines that break a rule": (-1, 0),
        "claims on rows that break a rule": (-1, -4),
        "claims on rows outside data.only": (-1, -2),
        "fitted": (1, 1),
    }


DATED = with_claims(with_data(SPEC, start="s", end="e", as_of="2024-07-01"), date="day")


@pytest.mark.parametrize("exposure", [366 / 365.25, 1, 182 / 365.25], ids=["term", "1", "earned"])
def test_a_column_of_exposure_counts_up_to_the_valuation_date_too(exposure):
    policies = holders(["a"], s="2024-01-01", e="2025-01-01").assign(w=exposure, zone="A")
    ledger = pd.DataFrame({"key": "a", "day": ["2024-02-01", "2024-03-01"], "paid": [5, 7]})
    found = bt.check(DATED | {"frequency": {"formula": "zone"}}, policies, claims=ledger)
    assert found.levels["exposure"].sum() == pytest.approx(182 / 365.25)


def test_claims_with_no_dates_that_must_be_after_the_valuation_date_stop_the_run():
    policies = holders([*"ab"], s=["2024-01-01", "2024-08-01"], e="2025-01-01")
    spec = with_data(SPEC, exposure=None, start="s", end="e", as_of="2024-07-01")
    assert doubt("as_of", fitted, spec, policies, key=[*"ab"], paid=[5, 7]).lines == (2,)


def test_a_ledger_of_part_of_the_time_stops_the_run():
    policies, lines = extracts()
    assert "time_without_claims" not in kinds(bt.check(LEDGER_SPEC, policies, claims=lines))
    later = lines[lines["day"] >= "2022-07-20"]  # the second period starts on that day
    found = doubt("time_without_claims", bt.check, LEDGER_SPEC, policies, claims=later)
    days = (policies["end"] - policies["start"]).dt.days
    assert found.effect == pytest.approx(days[policies["start"] < "2022-07-20"].sum() / days.sum())


def test_dropping_payments_or_recoveries_is_not_said_to_change_frequency():
    ledger = pd.DataFrame({"key": "a", "id": [1, 1, 2, 3], "paid": [5, "?", 15, -10]})
    spec = with_claims(with_data(SPEC, invalid_rows="drop"), id="id")
    doubt("partial_claims", bt.check, spec, holders(["a"]), claims=ledger)
    spec = accepting(spec, "partial_claims")
    said = " ".join(x.message for x in bt.check(spec, holders(["a"]), claims=ledger).notes)
    assert "loses some of its payments" in said and "raise severity by 100.0%" in said
    assert "frequency by" not in said


def test_zeros_that_only_the_foot_of_a_sorted_file_has_are_ignored_too(monkeypatch):
    monkeypatch.setattr(frames, "CHUNK_ROWS", 2)
    assert fitted(SPEC, holders(["101", "100", "099"]), key=[100, 99], paid=[5, 7]) == (2, 12)


HOLDERS = pd.DataFrame({"key": ["P1", "P2", "P3"], "w": [1, 1, 2]})
CLAIMS = pd.DataFrame({"key": ["P1", "P1", "P3"], "paid": [100, 900, 200]})


def test_a_claims_file_gives_counts_and_caps_single_claims():
    found = bt.glm(SPEC | {"large_losses": {"cap": 600}}, HOLDERS, claims=CLAIMS)
    assert rows_used(found) == [3, 3]
    assert found.coefficients()["relativity"].tolist() == pytest.approx([3 / 4, 900 / 3])


def test_claims_with_no_policy_and_repeated_keys_are_reported():
    message = refusal(bt.check, SPEC, HOLDERS[:2], claims=CLAIMS)
    assert "not among" in message and '"p3"' in message.lower()
    assert "is repeated" in refusal(bt.check, SPEC, HOLDERS.iloc[[0, 0, 1, 2]], claims=CLAIMS)
    assert (
        doubt("repeated_keys", bt.check, SPEC, HOLDERS.iloc[[0, 1, 1, 2]], claims=CLAIMS).rows == 1
    )


def test_claims_leave_with_the_policies_that_are_not_selected():
    spec = SPEC | {"data": SPEC["data"] | {"only": {"w": [1]}}}
    found = bt.glm(spec, HOLDERS, claims=CLAIMS)
    assert rows_used(found) == [2, 2]
    left = note(found, "not_selected")
    assert (left.rows, left.exposure, left.claims, left.cost) == (1, 2, 1, 200)
    renewed = pd.concat([HOLDERS, HOLDERS[:1].assign(w=2)])  # so P1's claims could be on either row
    assert "is repeated" in refusal(bt.check, spec, renewed, claims=CLAIMS)
