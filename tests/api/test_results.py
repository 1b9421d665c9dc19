import pytest

import bayes_tariff as bt
from tests.helpers import QUICK, one_model, refusal, two_part


def test_results_display_as_tables_in_a_notebook(plain_fit, policies):
    flat = one_model("frequency", "1") | {"sampling": QUICK}
    for result in (plain_fit, bt.glm(two_part(), policies), bt.check(two_part(), policies)):
        assert "<td>young</td>" in result._repr_html_()
    assert "<td>flat</td>" in bt.compare({"flat": flat}, policies, folds=0)._repr_html_()


def test_changing_a_table_changes_no_premium(plain_fit, policies):
    before, rates = plain_fit.score(policies[:5]), plain_fit.rates()
    rates["rate"] = 1.0
    assert plain_fit.score(policies[:5]).equals(before)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit, rows: fit.table("rate"), 'mean "rates"'),
        (lambda fit, rows: fit.model(), '"frequency", "severity"'),
        (lambda fit, rows: fit.score(rows, new_levels="first"), '"error" or "base"'),
        (lambda fit, rows: bt.fit(fit.spec, rows, seed=-1), "whole number"),
        (lambda fit, rows: bt.fit(fit.spec), "no data"),
        (lambda fit, rows: bt.fit(fit.spec, [1, 2]), "path, or a table"),
        (lambda fit, rows: bt.compare([fit.spec], rows, folds=1), "Give 2 to"),
    ],
)
def test_a_wrong_argument_names_the_choices(plain_fit, policies, call, words):
    assert words in refusal(call, plain_fit, policies)
