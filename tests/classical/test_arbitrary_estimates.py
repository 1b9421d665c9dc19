"""An estimate that the data do not determine is left empty, and a note names the cause."""

import pandas as pd
import pytest

import bayes_tariff as bt
from tests.books import book
from tests.helpers import note, one_model

CELLS = ["A bus", "A van", "B car", "B van", "C taxi", "C van", "D bus", "D car", "D taxi", "A car"]


def test_an_empty_base_cell_is_named():
    zone, body = zip(*(cell.split() for cell in CELLS * 2), strict=True)
    rows = book()[:20].assign(zone=zone, body=body, claims=[1, 2, 1, 3] * 5)
    spec = one_model("frequency", "zone * body", {"zone": {"base": "D"}, "body": {"base": "van"}})
    found = bt.glm(spec, rows)
    assert 'no rows at "D:van"' in note(found, "empty_base_cell").message
    assert pd.isna(found.coefficients()["coefficient"][0])


def test_only_what_rests_on_an_empty_cell_is_left_empty():
    rows = book().query("not (zone == 'C' and fuel == 'diesel')")
    bases = {"zone": {"base": "A"}, "fuel": {"base": "diesel"}}
    found = bt.glm(one_model("frequency", "zone * fuel", bases), rows).coefficients()
    found = found.set_index("level")["relativity"]
    sums = rows.groupby(["zone", "fuel"]).sum()
    rate = sums["claims"] / sums["exposure"]
    assert found[["C", "C:petrol"]].isna().all()
    assert found["B"] == pytest.approx(rate["B", "diesel"] / rate["A", "diesel"])


@pytest.mark.parametrize("function", [bt.check, bt.glm])
@pytest.mark.parametrize(
    ("formula", "rows", "words"),
    [
        ("zone + area", book(area=lambda x: x["zone"] + "1"), "determined by"),
        ("zone", book().query("zone != 'C' or claims == 0"), "no claims"),
        ("zone", book(zone=["a", "A", "b"] * 8), '"A"'),
    ],
    ids=["aliased", "no claims", "spellings"],
)
def test_every_note_is_a_warning_in_python(function, formula, rows, words):
    with pytest.warns(bt.NoteWarning) as caught:
        found = function(one_model("frequency", formula), rows)
    assert [str(x.message) for x in caught] == list(map(str, found.notes))
    assert any(words in str(x.message) for x in caught)


@pytest.mark.slow
@pytest.mark.parametrize("interval", [0.5, 0.95])
def test_the_interval_of_a_tweedie_power_at_its_bound_holds_the_estimate(interval):
    rows = pd.concat([book(exposure=1.0, cost=lambda x: x["claims"] * 500.0)] * 2)
    rows.iloc[2, -1] += 1
    sampling = {"chains": 2, "draws": 100, "tune": 100, "interval": interval}
    spec = {"data": {"cost": "cost"}, "pure_premium": {"formula": "zone"}, "sampling": sampling}
    power = bt.fit(spec, rows).table("parameters").set_index("parameter").loc["power"]
    assert power["classical_lower"] <= power["classical"] <= power["classical_upper"] < 1.1
