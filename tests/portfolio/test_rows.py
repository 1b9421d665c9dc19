import pytest

import bayes_tariff as bt
from tests.books import accepting
from tests.helpers import COLUMNS, doubt, note, one_model, refusal, two_part, write
from tests.portfolio.fits import rows_used

GOOD = "zone,exposure,claims,cost\na,1,1,100\na,2,2.0,500\nb,1,1,200\nb,3,0,0\n"
SPEC = two_part("zone")


@pytest.fixture
def plus(tmp_path):
    return lambda line: write(tmp_path / "p.csv", GOOD + line + "\n")


def amounts(found):
    return found.rows, found.exposure, found.claims, found.cost


def test_no_exposure_and_no_claim_is_left_out_with_a_note(plus):
    found = bt.glm(SPEC, plus("a,0,0,0"))
    assert rows_used(found) == [4, 3] and amounts(note(found, "no_exposure")) == (1, 0, 0, 0)


def test_a_claim_with_no_exposure_counts_in_severity_alone_once_it_is_accepted(plus):
    path, kind = plus("a,0,1,900"), "claims_without_exposure"
    assert doubt(kind, bt.glm, SPEC, path).effect == 1 / 5
    found = bt.glm(accepting(SPEC, kind), path)
    assert rows_used(found) == [4, 4]
    assert amounts(note(found, "claims_without_exposure")) == (1, 0, 1, 900)
    assert rows_used(bt.glm(accepting(one_model("pure_premium", "1", power=1.5), kind), path)) == [
        4
    ]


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
    assert rows_used(found) == [4, 3] and note(found, "invalid_rows").rows == 1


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
