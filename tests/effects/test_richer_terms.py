"""Offsets, logs, knots, departures, curves by level, surfaces and slopes, on simulated truth."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import QUICK, column, doubt, note, refusal

SIZE = 20_000
SLOPES = np.array([0.3, -0.2, 0.1, -0.35, 0.0, 0.2, -0.1, 0.05])
JUMPS = np.random.default_rng(1).normal(0, 0.25, 30)


def portfolio(size=SIZE):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"density": rng.lognormal(5, 1.5, size), "x": rng.normal(0.5, 1, size)})
    for name, count in {"age": 30, "power": 12, "a": 8, "b": 4}.items():
        rows[name] = rng.integers(0, count, size)
    return rows.assign(exposure=rng.uniform(2, 6, size), scale=rng.choice([0.7, 1, 1.3], size))


ROWS = portfolio()
# Each formula with its true η.
TRUTHS = {
    "log(density) + offset(log(scale))": lambda r: 0.2 * np.log(r.density / 150) + np.log(r.scale),
    "smooth(density)": lambda r: 0.4 * np.sin(np.log(r.density) / 1.5),
    "smooth(age) + (1 | age)": lambda r: r.age / 40 + JUMPS[r.age],
    "smooth(age, by = b)": lambda r: np.exp(-r.age / 8) * (0.8 * r.b - 1),
    "smooth(age, power)": lambda r: np.cos(r.age / 6) * (r.power - 5) / 10,
    "a + b + (1 | a:b)": lambda r: JUMPS[(4 * r.a + r.b) % 30],
    "x + (0 + x | a)": lambda r: (0.1 + SLOPES[r.a]) * r.x,
}


def spec_of(formula, **tables):
    data = {"exposure": "exposure", "claims": "claims"}
    return {"data": data, "frequency": {"formula": formula}, "sampling": QUICK} | tables


def with_claims(eta, rows=ROWS):
    mean = 0.1 * np.exp(eta(rows)) * rows["exposure"]
    return rows.assign(claims=np.random.default_rng(2).poisson(mean), truth=mean)


@pytest.mark.slow
@pytest.mark.parametrize("formula", TRUTHS)
def test_the_truth_is_recovered_and_the_mode_meets_irls(formula):
    rows = with_claims(TRUTHS[formula])
    fit = bt.fit(spec_of(formula), rows)
    assert fit.validation()["passed"].dropna().all() and fit.validation()["passed"].any()
    scored = fit.score(rows[:2000])
    error = np.log(scored["premium"] / scored["truth"])
    sd = np.log(scored["upper"] / scored["lower"]) / 3.92
    # Errors are of the size that the intervals claim, and small beside the effect.
    assert np.sqrt(np.mean((error / sd) ** 2)) < 2
    assert error.std() < 0.3 * np.log(scored["truth"] / scored["exposure"]).std()


def test_a_curve_on_any_number_of_values_is_filed_as_a_short_table():
    rows = with_claims(TRUTHS["smooth(density)"], portfolio(60_000))
    rows.loc[:500, "density"] = np.nan
    fit = bt.fit(spec_of("smooth(density)", variables={"density": {"base": 100}}), rows)
    rates = column(fit.rates(), "rate", factor="density")
    assert 40 < len(rates) <= 101 and rates.index[-1] == "(missing)"
    knots = [float(label[1:].split(", ")[0]) for label in rates.index[1:-2]]
    assert rates.iloc[np.searchsorted(knots, 100, side="right")] == 1
    quotes = pd.DataFrame(
        {"density": [knots[5], 0.9999 * knots[5], 1.1 * rows["density"].max(), np.nan]}
    )
    with pytest.warns(bt.NoteWarning, match="outside the fitted range on 1 row"):
        premiums = fit.score(quotes)["premium"] / fit.rates()["rate"][0]
    assert premiums.tolist() == pytest.approx(rates.iloc[[6, 5, -2, -1]].tolist())


def test_a_curve_with_knots_is_compared_with_a_current_table_of_other_steps(tmp_path):
    table = pd.DataFrame({"factor": "density", "level": ["<50", ">=50"], "relativity": [1, 2]})
    table.to_csv(tmp_path / "now.csv")
    spec = spec_of("smooth(density)", current={"file": tmp_path / "now.csv"})
    spec["variables"] = {"density": {"base": 5}}
    now = bt.fit(spec, with_claims(lambda r: 0 * r.x)[:3000]).table("current")["current"]
    assert now.iloc[[0, -1]].tolist() == pytest.approx([1, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "size", "factor", "rates"),
    [
        ("smooth(density)", 150, "density", {1, 2}),
        ("smooth(density, power)", 3000, "density:power", set(range(1, 13))),
    ],
)
def test_any_curve_reads_a_table_of_other_bands_as_steps(formula, size, factor, rates, tmp_path):
    table = [("density", "<50", 1), ("density", ">=50", 2)]
    table += [("density:power", f"<50:{k}", 1) for k in range(12)]
    table += [("density:power", f">=50:{k}", 1 + k) for k in range(12)]
    pd.DataFrame(table, columns=["factor", "level", "relativity"]).to_csv(tmp_path / "now.csv")
    spec = spec_of(formula, current={"file": tmp_path / "now.csv"})
    spec["variables"] = {"density": {"base": ROWS["density"][:150].min()}}
    fit = bt.fit(spec, with_claims(lambda r: 0 * r.x)[:size])
    assert set(column(fit.table("current"), "current", factor=factor).round(9)) == rates


def priced_by(deductibles, origin):
    variables = {
        "b": {"numeric": True, "values": dict(zip("0123", deductibles, strict=True))},
        "x": {"numeric": True, "origin": origin},
    }
    spec = spec_of("x + offset(log(b))", variables=variables, severity={"formula": "1"})
    return spec | {"data": spec["data"] | {"cost": "cost"}}


@pytest.mark.slow
def test_a_saved_fit_as_the_current_tariff_keeps_its_own_scale_and_origin(tmp_path):
    rows = with_claims(lambda r: 0.3 * r.x)[:2000]
    rows = rows.assign(cost=rows["claims"] * rows["density"], x=rows["x"].mask(rows["a"] == 0))
    old = bt.fit(priced_by([1, 0.95, 0.9, 0.85], 0), rows)
    old.save(tmp_path)
    current = {"current": {"file": tmp_path}}
    new = bt.fit(priced_by([1, 0.7, 0.5, 0.4], 2) | current, rows)
    before, after = (fit.score(rows)["premium"] for fit in (old, new))
    changes = new.table("premium_changes").query("basis == 'as filed'").set_index("change")
    assert changes["overall"].iloc[0] == pytest.approx(after.sum() / before.sum() - 1)
    share = (after / before).between(0.7, 0.8).mean()
    assert changes["policies"]["-30% to -20%"] == pytest.approx(share) and share > 0.2
    assert "offset(log(b))" not in set(new.table("current")["factor"])
    assert "do not tell which" in refusal(bt.check, priced_by([1, 1, 0.5, 0.4], 0) | current, rows)


def test_an_offset_that_may_be_the_exposure_is_noted_and_one_in_both_parts_stops_the_run():
    spec = spec_of("offset(log(exposure))", data={"claims": "claims"})
    assert "data.exposure" in note(bt.check(spec, FEW), "offset").message
    spec, rows = priced_by([1, 0.9, 0.8, 0.7], 0), FEW.assign(cost=FEW["claims"] * FEW["density"])
    assert not bt.check(spec, rows).notes
    twice = spec | {"severity": {"formula": "offset(log(b))"}}
    assert "its factor twice" in doubt("offset", bt.check, twice, rows).message


def test_a_surface_is_filed_against_the_base_levels():
    bases = {"age": {"base": 3}, "power": {"base": 5}}
    rows = with_claims(TRUTHS["smooth(age, power)"])
    found = bt.glm(spec_of("smooth(age, power)", variables=bases), rows)
    own = column(found.coefficients(), "relativity", factor="age:power")
    assert own[["3:0", "20:5"]].tolist() == [1, 1] and abs(np.log(own["20:0"])) > 0.5
    assert not [x for x in found.notes if x.warning]


def test_a_new_value_takes_the_curve_and_not_its_neighbours_departure():
    rows = with_claims(TRUTHS["smooth(age) + (1 | age)"]).query("age != 11")
    fit = bt.fit(spec_of("smooth(age) + (1 | age)"), rows)
    rate = fit.rates().set_index(["factor", "level"])["rate"]
    expected = rate["base_rate", ""] * rate["age", "10"] * rate["(1 | age)", "(new level)"]
    assert fit.score(pd.DataFrame({"age": [11]}))["premium"][0] == pytest.approx(expected)


@pytest.mark.slow
def test_random_slopes_do_not_depend_on_the_unit_and_may_be_many_or_missing():
    rows = with_claims(TRUTHS["x + (0 + x | a)"])[:6000]
    rows = rows.assign(a=rows["a"] + 8 * rows["age"], x=rows["x"].mask(rows["power"] == 0))
    fits = [bt.fit(spec_of("x + (0 + x | a)"), rows.assign(x=rows["x"] * k)) for k in (1, 1000)]
    assert all(fit.validation()["passed"].dropna().all() for fit in fits)
    sds = [column(fit.parameters(), "classical")["sd(x:a)"] for fit in fits]
    assert sds[0] == pytest.approx(1000 * sds[1]) == pytest.approx(SLOPES.std(), rel=0.3)
    assert fits[0].score(rows)["premium"].notna().all()


def test_an_offset_is_a_term_of_the_rate_table_and_may_come_from_a_scale():
    rows = with_claims(lambda r: np.log(r.scale))[:3000]
    rows["deductible"] = rows["scale"].map({0.7: "high", 1: "usual", 1.3: "none"})
    scale = {"numeric": True, "values": {"high": 0.7, "usual": 1, "none": 1.3}}
    fit = bt.fit(spec_of("offset(log(deductible))", variables={"deductible": scale}), rows)
    assert fit.rates()["factor"].tolist() == ["base_rate", "offset(log(deductible))"]
    premiums = fit.score(pd.DataFrame({"deductible": ["high", "usual", "none"]}))["premium"]
    base = rows["claims"].sum() / (rows["exposure"] @ rows["scale"])
    assert premiums.tolist() == pytest.approx(base * np.array([0.7, 1, 1.3]), rel=0.005)


def test_knots_get_a_note_and_can_be_declined():
    assert "filed in" in note(bt.check(spec_of("smooth(density)"), FEW), "knots").message
    assert len(bt.check(spec_of("smooth(density)", variables={"density": {}}), FEW).levels) == 500


FEW = with_claims(lambda r: 0 * r.x)[:500]


@pytest.mark.parametrize(
    ("formula", "changes", "words"),
    [
        ("log(age)", {}, 'column "age" is zero or negative'),
        ("offset(log(age))", {}, "offset(log(age)) needs numbers above 0"),
        ("offset(scale)", {"scale": FEW["scale"].mask(FEW.index == 3)}, "must be known"),
        ("offset(density)", {}, "A factor is offset(log(density))"),
        ("offset(log(days))", {"days": (FEW["exposure"] * 365).round()}, "count twice"),
        (
            "smooth(density)",
            {"density": FEW["density"].astype(object).mask(FEW.index == 3, "big")},
            '"big"',
        ),
        ("offset(log(both))", {"both": FEW["exposure"] * FEW["scale"]}, "count twice"),
        ("log(exposure)", {}, "1 less than R's"),
        ("smooth(age, by = b)", {"b": 1}, '"b" has one value only'),
    ],
)
def test_values_that_a_term_cannot_take_are_refused(formula, changes, words):
    assert words in refusal(bt.check, spec_of(formula), FEW.assign(**changes))


def test_a_formula_from_r_hears_that_numbers_are_levels_here():
    assert '"age"' in doubt("numbers_as_levels", bt.check, spec_of("claims ~ age"), FEW).message
    assert not bt.check(spec_of("claims ~ b", variables={"b": {}}), FEW).notes
    spec = spec_of("claims ~ density + log(density)", variables={"density": {"missing": [0]}})
    slopes = bt.glm(spec, FEW).coefficients()
    assert slopes["factor"].tolist() == ["base_rate", "density", "log(density)"]
