import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.io import frames
from tests.books import book
from tests.helpers import QUICK, column, doubt, draws, one_model, refusal, rich_portfolio, write

ROWS = rich_portfolio()[:300]
PRICES = ["premium", "expected", "lower", "upper"]


def prices(fit, rows, **options):
    return fit.score(rows, **options)[PRICES].to_numpy()


def test_a_policy_has_the_same_premium_whatever_else_is_in_the_table(rich_fit):
    before, whole = ROWS.copy(), rich_fit.score(ROWS)
    for part in (
        ROWS.sample(frac=1, random_state=0),
        ROWS[ROWS.columns[::-1]],
        ROWS[7:8],
        ROWS[ROWS["zone"] == "B"].astype({"zone": str}),
    ):
        assert prices(rich_fit, part) == pytest.approx(whole.loc[part.index, PRICES], rel=1e-12)
    assert ROWS.equals(before) and list(whole) == [*ROWS, *PRICES]


def test_half_the_exposure_is_half_the_premium_and_none_is_a_year(rich_fit):
    annual = prices(rich_fit, ROWS.drop(columns="exposure"))
    assert prices(rich_fit, ROWS.assign(exposure=0.5)) == pytest.approx(annual / 2)


def test_a_bad_row_that_is_let_through_keeps_its_place_and_is_said_to_get_no_premium(rich_fit):
    rows = ROWS[:3].assign(exposure=[1, -1, 1])
    with pytest.warns(bt.NoteWarning, match="get no premium"):
        found = prices(rich_fit, rows, read={"invalid_rows": "drop"})
    assert np.isnan(found[1]).all()
    assert found[[0, 2]] == pytest.approx(prices(rich_fit, rows.iloc[[0, 2]]))


def test_a_new_level_of_a_fixed_factor_is_an_error_unless_the_base_is_chosen(rich_fit):
    rows = ROWS.assign(zone="Z")
    message = refusal(rich_fit.score, rows)
    assert '"Z"' in message and "--new-levels base" in message
    with pytest.warns(bt.NoteWarning, match="base level"):
        found = prices(rich_fit, rows, new_levels="base")
    assert found == pytest.approx(prices(rich_fit, ROWS.assign(zone="A")))


def test_a_total_below_quotes_is_named_beside_the_new_level_that_it_seems_to_have(rich_fit):
    rows = ROWS.drop(columns="exposure").astype({"zone": str})
    rows = pd.concat([rows, rows[:1].assign(zone="Total")])
    assert doubt("totals_row", rich_fit.score, rows).rows == 1
    assert doubt("new_level", rich_fit.score, rows).rows == 1


@pytest.mark.parametrize("place", [0, 39])
def test_a_total_of_quotes_that_breaks_no_rule_is_a_doubt(rich_fit, place):
    rows = ROWS[:40].drop(columns="exposure")
    named = rows.assign(quote=["Total" if i == place else f"Q{i}" for i in range(40)])
    assert doubt("totals_row", rich_fit.score, named).rows == 1
    with pytest.warns(bt.NoteWarning, match="Accepted"):
        found = prices(rich_fit, named, read={"accept": ["totals_row"]})
    assert found == pytest.approx(prices(rich_fit, rows))


@pytest.mark.parametrize(("size", "places"), [(1, [0]), (40, [7]), (40, [0, 7, 39])])
def test_quotes_for_a_cover_called_total_are_priced(rich_fit, size, places):
    rows = ROWS[:size].drop(columns="exposure")
    named = rows.assign(cover=["Total" if i in places else "Partial" for i in range(size)])
    assert prices(rich_fit, named) == pytest.approx(prices(rich_fit, rows))


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["normal", "gamma"])
def test_a_new_level_of_a_random_effect_gets_the_marginal_premium(policies, effects):
    fit = bt.fit(one_model("frequency", "(1 | region)", random_effects=effects), policies)
    with pytest.warns(bt.NoteWarning, match="marginal premium"):
        known, new = prices(fit, pd.DataFrame({"region": ["R1", "Atlantis"]}))
    mean_effect = np.exp(draws(fit, "sd(region)") ** 2 / 2) if effects == "normal" else 1
    assert new[1] == pytest.approx((draws(fit, "base_rate") * mean_effect).mean())
    assert new[0] == pytest.approx(new[1], rel=0.01)
    spread = np.sqrt(np.mean(draws(fit, "sd(region)") ** 2) + np.log(draws(fit, "base_rate")).var())
    assert np.log(new[3] / new[2]) == pytest.approx(3.92 * spread, rel=0.1)
    assert new[3] / new[2] > known[3] / known[2]


@pytest.mark.parametrize(("value", "takes", "words"), [(13, 11, "outside"), (4.5, 4, "between")])
def test_an_unfitted_value_of_an_ordered_variable_is_priced_and_reported(
    rich_fit, value, takes, words
):
    with pytest.warns(bt.NoteWarning, match=words):
        found = prices(rich_fit, ROWS.assign(years=value))
    assert found == pytest.approx(prices(rich_fit, ROWS.assign(years=takes)))


@pytest.mark.slow
def test_a_number_beyond_the_fitted_range_is_reported_even_on_a_single_quote(tmp_path):
    rows = book(power=np.arange(100, 340, 10))
    spec = one_model("frequency", "power", {"power": {"numeric": True, "origin": 200}})
    bt.fit(spec, rows, seed=1).save(tmp_path / "fit")
    fit = bt.load(tmp_path / "fit")
    with warnings.catch_warnings():
        warnings.simplefilter("error", bt.NoteWarning)
        fit.score(rows)
    for power, words in ((99, "is outside"), (331, "is outside"), (440, "is outside")):
        with pytest.warns(bt.NoteWarning, match=words):
            fit.score(rows[:1].assign(power=power))
    doubt("outside_tariff", fit.score, rows[:1].assign(power=500))
    assert fit.score(rows[:4].assign(power=[100, 101, 102, 222]))["premium"].notna().all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_file_is_scored_in_blocks(rich_fit, tmp_path, monkeypatch, name):
    expected = prices(rich_fit, ROWS)
    monkeypatch.setattr(frames, "CHUNK_ROWS", 70)
    ROWS.to_csv(tmp_path / "in.csv", sep=";", decimal=",", index=False)
    ROWS.to_parquet(tmp_path / "in.parquet", row_group_size=70)
    for data in (ROWS, tmp_path / "in.csv", tmp_path / "in.parquet"):
        rich_fit.score_to(tmp_path / name, data)
        found = (pd.read_csv if "csv" in name else pd.read_parquet)(tmp_path / name)
        assert found[PRICES].to_numpy() == pytest.approx(expected, rel=1e-12)


def test_a_bad_row_stops_scoring_and_leaves_the_earlier_file(rich_fit, tmp_path):
    rich_fit.score_to(out := tmp_path / "out.csv", ROWS)
    earlier, files = out.read_bytes(), sorted(tmp_path.iterdir())
    assert "negative" in refusal(rich_fit.score_to, out, ROWS.assign(exposure=-1))
    assert out.read_bytes() == earlier and sorted(tmp_path.iterdir()) == files


def test_a_column_called_premium_is_kept(rich_fit):
    assert (rich_fit.score(ROWS.assign(premium=7))["premium_input"] == 7).all()


@pytest.mark.slow
def test_leading_zeros_survive_into_every_output(tmp_path):
    path = write(tmp_path / "p.csv", "code,exposure,claims,cost\n0150,900,90,1\n150,800,160,1\n")
    fit = bt.fit(one_model("frequency", "code") | {"sampling": QUICK}, path)
    fit.save(tmp_path)
    fit.score_to(tmp_path / "scored.csv", path)
    for name in ("rates.csv", "relativities.csv", "scored.csv", "report.html"):
        assert "0150" in (tmp_path / name).read_text("utf-8")
    assert column(bt.load(tmp_path).rates(), "rate")["150"] == pytest.approx(2, rel=0.05)
    assert (
        "0150"
        in pd.read_excel(tmp_path / "tariff.xlsx", "Rates", dtype=str, engine="calamine")[
            "level"
        ].tolist()
    )


def test_scoring_a_workbook_keeps_its_whole_numbers_whole(rich_fit, tmp_path):
    ROWS.to_excel(tmp_path / "in.xlsx", index=False)
    rich_fit.score_to(tmp_path / "out.csv", tmp_path / "in.xlsx")
    found = pd.read_csv(tmp_path / "out.csv")
    assert found["weight"].equals(ROWS["weight"])
    assert found[PRICES].to_numpy() == pytest.approx(prices(rich_fit, ROWS))
