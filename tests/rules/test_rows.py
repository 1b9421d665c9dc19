import datetime

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.portfolio import records
from bayes_tariff.reading import frames
from tests.helpers import COLUMNS, QUICK, column, note, one_model, refusal, two_part, write

GOOD = "zone,exposure,claims,cost\na,1,1,100\na,2,2.0,500\nb,1,1,200\nb,3,0,0\n"
SPEC = two_part("zone")


@pytest.fixture
def plus(tmp_path):
    return lambda line: write(tmp_path / "p.csv", GOOD + line + "\n")


def used(result):
    return [model["rows_used"] for model in result.summary()["models"].values()]


def amounts(found):
    return found.rows, found.exposure, found.claims, found.cost


def test_no_exposure_and_no_claim_is_left_out_with_a_note(plus):
    found = bt.glm(SPEC, plus("a,0,0,0"))
    assert used(found) == [4, 3] and amounts(note(found, "no_exposure")) == (1, 0, 0, 0)


def test_a_claim_with_no_exposure_counts_in_severity_alone(plus):
    path = plus("a,0,1,900")
    found = bt.glm(SPEC, path)
    assert used(found) == [4, 4]
    assert amounts(note(found, "claims_without_exposure")) == (1, 0, 1, 900)
    assert used(bt.glm(one_model("pure_premium", "1", power=1.5), path)) == [4]


def test_claims_with_no_cost_count_in_neither_model_so_the_product_balances(plus):
    found = bt.glm(two_part("1"), plus("a,1,3,0"))
    assert amounts(note(found, "claims_without_cost")) == (1, 1, 3, 0)
    assert found.coefficients()["relativity"].tolist() == pytest.approx([4 / 8, 800 / 4])


BAD = ["a,1,0,50", "a,1,0.5,50"] + [
    line.format(cell)
    for line in ("a,{},1,50", "a,1,{},50", "a,1,1,{}")
    for cell in ("-1", "", "inf", "NaN", "ten", "(3)", "1.2.3")
]


@pytest.mark.parametrize("line", BAD)
def test_a_bad_row_is_an_error_or_by_choice_a_note(plus, line):
    message = refusal(bt.check, SPEC, plus(line))
    assert all(x in message for x in ("p.csv", 'column "', "1 line (6)", 'invalid_rows = "drop"'))
    found = bt.glm(SPEC | {"data": COLUMNS | {"invalid_rows": "drop"}}, plus(line))
    assert used(found) == [4, 3] and note(found, "invalid_rows").rows == 1


def test_every_problem_is_listed_at_once_with_true_line_numbers(plus):
    with pytest.raises(bt.InputError) as caught:
        bt.check(SPEC, plus('\n"two\nlines",1,0,0\na,-1,0,0\nb,1,x,0\nb,1,0,7'))
    lines = sorted(problem.split("line (")[1].split(")")[0] for problem in caught.value.problems)
    assert lines == ["10", "11", "9"]


def test_no_claims_at_all_is_an_error(policies):
    assert "no claims" in refusal(bt.check, SPEC, policies.assign(claims=0, cost=0))


def test_one_huge_claim_fits_with_a_note_on_capping(policies):
    rows = policies.copy()
    rows.loc[rows.index[rows["claims"] == 1][0], "cost"] = 2e6
    fit = bt.fit(one_model("severity", "zone"), rows)
    assert fit.passed and "[large_losses]" in note(fit, "large_claim").message


def test_rows_set_aside_warn_a_script_that_never_reads_the_notes(plus):
    with pytest.warns(bt.NoteWarning, match="no exposure"):
        bt.glm(SPEC, plus("a,0,0,0"))


def exposure_between(start, end, **settings):
    spec = {"data": {"start": "s", "end": "e", "claims": "n"} | settings}
    rows = pd.DataFrame({"zone": ["a"], "s": [start], "e": [end], "n": [1]})
    return bt.check(spec | {"frequency": {"formula": "zone"}}, rows).levels["exposure"][0] * 365.25


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("2024-02-01", "2024-03-13"),
        ("2024-02-01T00:00:00Z", "2024-03-13 00:00"),
        ("01/02/2024", "13/03/2024"),
        ("2/1/2024", "3/13/2024"),
        ("1.2.2024", "13.3.2024"),
        ("01FEB2024", "13MAR2024"),
        ("Feb 1, 2024", "March 13th, 2024"),
        ("1 février 2024", "13 März 2024"),
        (20240201, 20240313),
        (45323, 45364),
        (datetime.date(2024, 2, 1), pd.Timestamp("2024-03-13")),
    ],
)
def test_exposure_comes_from_dates_in_the_usual_spellings(start, end):
    assert exposure_between(start, end) == pytest.approx(41)


def test_an_ambiguous_day_and_month_is_an_error_until_the_spec_settles_it():
    dates = "01/02/2024", "01/03/2024"
    assert "date_order" in refusal(exposure_between, *dates)
    assert exposure_between(*dates, date_order="dmy") == pytest.approx(29)
    assert exposure_between(*dates, date_order="mdy", end_inclusive=True) == pytest.approx(2)


def test_impossible_dates_are_errors():
    assert "not a date" in refusal(exposure_between, "2024-02-30", "2024-03-01")
    assert "is before" in refusal(exposure_between, "2024-03-02", "2024-03-01")


JOINED = two_part("1", data={"exposure": "w", "policy": "key"}, claims={"cost": "paid"})
HOLDERS = pd.DataFrame({"key": ["P1", "P2", "P3"], "w": [1, 1, 2]})
CLAIMS = pd.DataFrame({"key": ["P1", "P1", "P3"], "paid": [100, 900, 200]})


def test_a_claims_file_gives_counts_and_caps_single_claims():
    found = bt.glm(JOINED | {"large_losses": {"cap": 600}}, HOLDERS, claims=CLAIMS)
    assert used(found) == [3, 3]
    assert found.coefficients()["relativity"].tolist() == pytest.approx([3 / 4, 900 / 3])


def test_claims_with_no_policy_and_repeated_keys_are_reported():
    message = refusal(bt.check, JOINED, HOLDERS[:2], claims=CLAIMS)
    assert "not among" in message and '"p3"' in message.lower()
    assert "is repeated" in refusal(bt.check, JOINED, HOLDERS.iloc[[0, 0, 1, 2]], claims=CLAIMS)
    assert note(bt.check(JOINED, HOLDERS.iloc[[0, 1, 1, 2]], claims=CLAIMS), "repeated_keys")


@pytest.mark.parametrize(
    "spec",
    [
        two_part(),
        one_model("pure_premium", "zone"),
        one_model("frequency", "age", family="negative_binomial"),
    ],
)
def test_merging_claim_free_policies_while_streaming_changes_no_estimate(monkeypatch, spec):
    rows = bt.datasets.simulate(8000, frequency=0.2, region_sd=0.7).policies
    rows["exposure"] = np.ceil(rows["exposure"] * 4) / 4
    rows = rows.astype({"zone": str, "age": str}).sort_values(["zone", "age"])  # levels come late
    whole = bt.fit(spec | {"sampling": QUICK}, rows)
    monkeypatch.setattr(records, "SAMPLE", 500)
    monkeypatch.setattr(frames, "CHUNK_ROWS", 700)
    fit = bt.fit(spec | {"sampling": QUICK}, rows)
    assert len(fit._analyses[""].portfolio) < 2500 and used(fit) == used(whole)
    for name in ("coefficient", "se"):
        assert column(fit.table("coefficients"), name).to_numpy() == pytest.approx(
            column(whole.table("coefficients"), name).to_numpy(), abs=1e-7
        )


def test_claims_leave_with_the_policies_that_are_not_selected():
    spec = JOINED | {"data": JOINED["data"] | {"only": {"w": [1]}}}
    found = bt.glm(spec, HOLDERS, claims=CLAIMS)
    assert used(found) == [2, 2] and amounts(note(found, "not_selected")) == (1, 2, 1, 200)
    renewed = pd.concat([HOLDERS, HOLDERS[:1].assign(w=2)])  # so P1's claims could be on either row
    assert "is repeated" in refusal(bt.check, spec, renewed, claims=CLAIMS)
