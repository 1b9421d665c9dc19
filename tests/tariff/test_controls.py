"""Controls are fitted and not charged for. Each expected price is a closed form."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import QUICK, column, note, refusal

# Men are 80% of those with a sports car, and 30% of the others.
CELLS = pd.DataFrame(
    {
        "car": ["plain", "plain", "sports", "sports"],
        "gender": ["F", "M", "F", "M"],
        "exposure": [420_000.0, 180_000, 80_000, 320_000],
    }
)
MEN = 0.5


def simulated(frequency, severity=None, cells=CELLS):
    rng = np.random.default_rng(0)
    rows = cells.loc[cells.index.repeat(50)].reset_index(names="cell")
    rows["exposure"] /= 50
    rows["claims"] = rng.poisson(rows["exposure"] * np.array(frequency)[rows["cell"]])
    size = np.array(severity or [1] * len(cells))[rows["cell"]]
    return rows.assign(cost=rng.gamma(4 * rows["claims"], size / 4))


def spec_of(formula, controls=("gender",), **tables):
    return {
        "data": {"exposure": "exposure", "claims": "claims", "cost": "cost"},
        "frequency": {"formula": formula},
        "tariff": {"controls": controls},
        "sampling": QUICK,
    } | tables


def discrimination_free(truth):
    """Lindholm, Richman, Tsanakas and Wüthrich (2022), balanced by one factor."""
    price = np.reshape(truth, (2, 2)) @ [1 - MEN, MEN]
    exposure = CELLS["exposure"].to_numpy()
    return price * (exposure @ truth) / (exposure.reshape(2, 2).sum(axis=1) @ price)


QUOTES = pd.DataFrame({"car": ["plain", "sports"]})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "frequency", "severity"),
    [
        ("car + gender", [0.1, 0.2, 0.15, 0.3], None),
        ("car * gender", [0.1, 0.12, 0.15, 0.4], None),
        ("(1 | car) + gender + (1 | car:gender)", [0.1, 0.12, 0.15, 0.4], None),
        ("car * gender", [0.1, 0.12, 0.15, 0.4], [100, 200, 130, 260]),
    ],
)
def test_premiums_are_the_discrimination_free_prices(formula, frequency, severity, tmp_path):
    rows = simulated(frequency, severity)
    tables = {"severity": {"formula": "car + gender"}} if severity else {}
    fit = bt.fit(spec_of(formula, **tables), rows)
    truth = np.multiply(frequency, severity or 1)
    scored = fit.score(QUOTES)
    # The thinnest cell has 12,000 claims, and so an error of 0.9%. A price averages two cells.
    for price in ("premium", "expected"):
        np.testing.assert_allclose(scored[price], discrimination_free(truth), rtol=0.01)
    actual = rows["cost" if severity else "claims"].sum()
    assert fit.score(rows)["premium"].sum() == pytest.approx(actual, rel=0.001)
    assert set(fit.rates()["factor"]) == {"base_rate", "car"}
    women, men = (fit.score(QUOTES.assign(gender=x)).drop(columns="gender") for x in "FM")
    assert women.equals(men)


@pytest.mark.slow
def test_the_report_says_how_much_a_factor_would_have_stood_in(tmp_path):
    fit = bt.fit(spec_of("car + gender"), simulated([0.1, 0.2, 0.15, 0.3]))
    # Without gender, a sports car would carry its share of men: (0.2 + 0.8 × 2) / (0.7 + 0.3 × 2).
    (row,) = fit.table("stand_ins").query("level == 'sports'").itertuples()
    assert 1 + row.change == pytest.approx(1.8 / 1.3, rel=0.01)
    assert row.if_omitted == pytest.approx(1.5 * 1.8 / 1.3, rel=0.01)
    assert row.typical_change == pytest.approx((1.8 / 1.3) ** np.sqrt(0.4 * 0.6) - 1, rel=0.03)
    fit.save(tmp_path)
    assert "would have stood in" in (tmp_path / "report.html").read_text()
    assert bt.load(tmp_path).score(QUOTES).equals(fit.score(QUOTES))


YEARS = pd.concat([CELLS.assign(year=2020 + k, exposure=CELLS["exposure"] / 400) for k in range(4)])
YEARS = YEARS.reset_index(drop=True)
RISING = np.tile([0.1, 0.2, 0.15, 0.3], 4) * 1.1 ** (YEARS["year"] - 2020)


@pytest.mark.parametrize("shift", [0, 2026], ids=["a calendar year", "an origin of 0"])
def test_a_trend_is_projected_to_its_origin_with_its_uncertainty(shift):
    rows = simulated(RISING, cells=YEARS)
    rows["year"] -= shift
    variables = {"year": {"numeric": True, "origin": 2026 - shift}}
    spec = spec_of("year + car + gender", ["year", "gender"], variables=variables)
    fit = bt.fit(bt.Spec(**spec).model_dump(), rows)
    scored, truth = fit.score(QUOTES), discrimination_free([0.1, 0.2, 0.15, 0.3]) * 1.1**6
    assert (scored["lower"] < truth).all() and (truth < scored["upper"]).all()
    # In the total, the variance of a Poisson line at x is (1 + (x − mean)² / var x) / claims.
    n, x = rows["claims"], rows["year"] + shift
    mean, variance = np.average(x, weights=n), np.cov(x, aweights=n, bias=True)
    sd = np.sqrt((1 + (2026 - mean) ** 2 / variance) / n.sum())
    base = fit.parameters().set_index("parameter").loc["base_rate_without_controls"]
    assert np.log(base["upper"] / base["lower"]) / 3.92 == pytest.approx(sd, rel=0.2)
    slope = column(fit.relativities(), "relativity", factor="year").iloc[0]
    projected = n @ slope ** (2026 - x)
    assert fit.score(rows)["premium"].sum() == pytest.approx(projected, rel=0.02)
    assert f"projected to {2026 - shift}" in str(fit)


def test_a_number_without_an_origin_is_averaged():
    rows = simulated(RISING, cells=YEARS)
    spec = spec_of("year + car", ["year"], variables={"year": {"numeric": True}})
    assert "An origin holds a control there" in refusal(
        bt.fit, spec, rows.assign(year=rows["year"] + 9000)
    )
    fit = bt.fit(bt.Spec(**spec).model_dump(), rows.assign(year=rows["year"] - 2000))
    assert fit.score(rows)["premium"].sum() == pytest.approx(rows["claims"].sum(), rel=0.005)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (spec_of("car + gender", ["gendr"]), 'no formula has "gendr"'),
        (spec_of("sex + gender", variables={"sex": {"column": "gender"}}), '"sex" would rate'),
        (spec_of("gender * (car + zone)"), "no product of rates"),
        (spec_of("gender * log(value)"), "no product of rates"),
        (spec_of("gender + (1 | gender:car)"), '"car", which has no term'),
    ],
)
def test_controls_that_leave_no_tariff_are_refused(spec, words):
    assert words in refusal(bt.Spec, **spec)


TREND = {"year": {"numeric": True, "origin": 2024}, "built": {"numeric": True}}


@pytest.mark.parametrize(
    ("formula", "control", "changes", "words"),
    [
        ("year + car", "year", {"year": 2022}, '"year" does not vary'),
        ("year + built", "year", {"built": lambda x: x.year - 3}, 'determined by "year"'),
        ("car + gender", "gender", {"gender": lambda x: x.car}, 'determined by "car"'),
    ],
)
def test_a_control_that_the_data_cannot_tell_apart_is_refused(formula, control, changes, words):
    rows = simulated(RISING, cells=YEARS).assign(**changes)
    assert words in refusal(bt.check, spec_of(formula, [control], variables=TREND), rows)


def test_a_pair_of_levels_that_the_mean_needs_and_the_data_lack_gets_a_warning():
    rows = simulated([0.1, 0.2, 0.15, 0.3])
    assert not bt.check(spec_of("car * gender"), rows).notes
    rows = rows.query("car == 'plain' or gender == 'M'")
    assert '"sports:F"' in note(bt.check(spec_of("car * gender"), rows), "controls").message
    assert not bt.check(spec_of("car + gender + (1 | car:gender)"), rows).notes


def test_a_trend_warns_if_it_is_far_capped_or_unsure():
    rows, spec = simulated(RISING, cells=YEARS), spec_of("year", ["year"], variables=TREND)
    assert not bt.check(spec, rows).notes
    far = spec | {"variables": {"year": {"numeric": True, "origin": 2042}}}
    assert "further from the data (2020 to 2023)" in note(bt.check(far, rows), "trend").message
    capped = spec | {"severity": {"formula": "year"}, "large_losses": {"cap": 1.5}}
    assert "Index each cost" in note(bt.check(capped, rows), "trend").message
    few = rows[(rows["year"] == 2023) | (rows.index == 0)].assign(exposure=1e-3, claims=0, cost=0)
    few.iloc[1:4, few.columns.get_loc("claims")] = 1
    assert "anything from" in note(bt.fit(spec, few), "trend").message
