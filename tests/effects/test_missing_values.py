"""The rows where an ordered or numeric variable is missing have a level of their own."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import QUICK, column, one_model, refusal, rich_portfolio

ROWS = rich_portfolio(6000)
GAPS = ROWS.index % 5 == 0
ROWS = ROWS.assign(x=ROWS["bonus"].mask(GAPS))
ROWS.loc[GAPS, "claims"] *= 3  # far off any curve, and against a decreasing one
NUMERIC = {"x": {"numeric": True}}


def annual(fit, rows):
    return fit.score(rows.drop(columns="exposure"))["premium"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["x", "smooth(x)", "decreasing(x)"])
def test_the_missing_rows_get_their_own_frequency_and_leave_the_others_alone(formula, tmp_path):
    spec = one_model("frequency", formula, NUMERIC if formula == "x" else {}, widen=False)
    fit = bt.fit(spec, ROWS)
    assert fit.passed and fit.validation()["passed"].all()
    for own in (ROWS[GAPS], ROWS[~GAPS]):
        expected = annual(fit, own) @ own["exposure"]
        assert expected == pytest.approx(own["claims"].sum(), rel=0.01)
    given = annual(fit, ROWS[~GAPS])
    assert given.max() / given.min() < 1.3  # the truth is flat, and the missing level is at 3
    fit.save(tmp_path)
    assert np.array_equal(annual(bt.load(tmp_path), ROWS), annual(fit, ROWS))
    assert "(missing)" in (tmp_path / "rates.csv").read_text()


def test_a_slope_is_that_of_the_rows_that_have_a_value():
    spec = one_model("frequency", "fuel * x", NUMERIC)
    found, expected = (
        bt.glm(spec, rows).coefficients().set_index(["factor", "level"])
        for rows in (ROWS, ROWS[~GAPS])
    )
    names = ["coefficient", "se"]
    np.testing.assert_allclose(found.loc[expected.index, names], expected[names], atol=1e-7)
    own = ROWS[GAPS & (ROWS["fuel"] == "petrol")]
    rate = found["relativity"].iloc[0] * found.loc[("missing(x)", "(missing)"), "relativity"]
    assert rate == pytest.approx(own["claims"].sum() / own["exposure"].sum())


def test_a_fit_that_saw_no_missing_value_prices_none():
    gap = pd.DataFrame({"x": [2, None]})
    for spec in (one_model("frequency", "x", NUMERIC), one_model("frequency", "smooth(x)")):
        fit = bt.fit(spec | {"sampling": QUICK}, ROWS[~GAPS])
        assert "1 row (2)" in refusal(fit.score, gap)


def test_the_missing_level_comes_last_in_any_order():
    rows = ROWS.assign(x=ROWS["x"].map(dict(enumerate("edcba", 1))))
    spec = one_model("frequency", "increasing(x)", {"x": {"order": list("edcba")}})
    assert list(column(bt.check(spec, rows).levels, "rows").index) == [*"edcba", "(missing)"]
