"""A policy that the tariff knows nothing of gets no premium, and an ordinary new one does."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayes_tariff as bt
from tests.helpers import QUICK, doubt, invoke, kinds, note, refusal, write
from tests.office import quoted, workbook_of
from tests.rating.engines import ENGINES, assert_all_give

COUNTS = {"exposure": "exposure", "claims": "claims"}


def book(size=4000):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(
        {
            "zone": rng.choice(["A", "B"], size),
            "age": rng.integers(18, 81, size),
            "year": rng.integers(2023, 2025, size),
            "insured": rng.choice([10_000, 50_000, 250_000], size),
            "product": rng.choice(["car", "truck"], size),
            "fuel": rng.choice(["petrol", "diesel"], size),
            "town": rng.choice(["Lund", "Örebro", "Aston Martin", "0150"], size),
            "exposure": rng.uniform(0.2, 1, size).round(2),
        }
    )
    rate = 0.4 * np.exp(-0.02 * (rows["age"] - 45)) * np.sqrt(rows["insured"] / 50_000)
    return rows.assign(claims=rng.poisson(rate * rows["exposure"]))


ROWS = book()


def fit_of(formula, rows=ROWS, data=None, **tables):
    spec = {"data": COUNTS | (data or {}), "frequency": {"formula": formula}, "sampling": QUICK}
    return bt.fit(spec | tables, rows)


def are_priced(fit, **columns):
    quotes = pd.DataFrame(columns)
    return (
        fit.score(quotes, unpriced="empty", read={"accept": "far_value"})["premium"]
        .notna()
        .tolist()
    )


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("age", {"numeric": True}),
        ("log(age)", {}),
        ("smooth(age)", {}),
        ("age", {"bands": [25, 60]}),
    ],
)
def test_a_code_or_a_year_of_birth_is_no_age(formula, settings):
    fit = fit_of(formula, variables={"age": settings})
    assert are_priced(fit, age=[16, 40, 90, -1, 0, 999, 1985]) == [True] * 3 + [False] * 4
    error = doubt("outside_tariff", fit.score, pd.DataFrame({"age": [40, 999]}))
    assert (error.lines, error.examples) == ((2,), ("999",))


def test_the_reason_is_in_a_column_of_the_file(tmp_path):
    fit_of("zone + smooth(age)").save(tmp_path / "fit")
    quotes = write(tmp_path / "quotes.csv", "zone,age,exposure\nA,40,1\nA,999,1\nQ,40,1\nA,40,-1\n")
    command = ["score", tmp_path / "fit", quotes, "--out", tmp_path / "priced.csv"]
    assert invoke(*command).exit_code == 2 and not (tmp_path / "priced.csv").exists()
    assert invoke(*command, "--unpriced", "empty").exit_code == 0
    priced = pd.read_csv(tmp_path / "priced.csv")
    assert priced["premium"].notna().tolist() == priced["reason"].isna().tolist() == [1, 0, 0, 0]
    for reason, words in zip(priced["reason"][1:], ('"age"', '"zone"', "negative"), strict=True):
        assert words in reason


def test_dropping_invalid_rows_does_not_pass_over_an_unknown_policy():
    fit = fit_of("smooth(age)", data={"invalid_rows": "drop"})
    doubt("outside_tariff", fit.score, pd.DataFrame({"age": [40, 999]}))


def test_a_curve_on_a_few_values_prices_only_near_them():
    insured = [10_000, 10_500, 50_000, 250_000, 260_000, 30_000, 240_000, 1_000_000, 1_000]
    assert are_priced(fit_of("smooth(insured)"), insured=insured) == [True] * 5 + [False] * 4


def test_a_value_that_a_dense_scale_happens_to_lack_is_priced_however_steep_the_curve():
    rows = ROWS.assign(bonus=np.resize([*range(100, 123), *range(125, 150)], len(ROWS)))
    rows["claims"] *= np.where(rows["bonus"] > 123, 4, 1)
    fit = fit_of("smooth(bonus)", rows)
    premiums = fit.score(pd.DataFrame({"bonus": [122, 124, 125]}))["premium"]
    assert premiums[0] == premiums[1] < premiums[2] / 1.2


def test_next_years_are_priced_though_a_filter_chose_the_period():
    numeric = {"year": {"numeric": True, "origin": 2024}}
    fit = fit_of("year", data={"only": {"year": [2023, 2024]}}, variables=numeric)
    assert are_priced(fit, year=[2025, 2027, 202501, 25]) == [True, True, False, False]


def test_the_user_can_state_a_range_without_the_portfolio(tmp_path):
    fit_of("smooth(age)").save(tmp_path)
    fit = bt.load(tmp_path).select({"tariff": {"ranges": {"age": [20, 150], "exposure": [0, 10]}}})
    assert fit.rates().equals(bt.load(tmp_path).rates())
    assert are_priced(fit, age=[19, 20, 150, 151], exposure=10) == [False, True, True, False]
    assert are_priced(fit.select({"tariff": {"round": 0.1}}, ROWS), age=[19, 150]) == [False, True]
    assert 'Did you mean "age"' in refusal(fit.select, {"tariff": {"ranges": {"ages": [1, 2]}}})


def test_a_filter_holds_in_score_and_in_monitor_until_it_is_lifted():
    fit, trucks = (
        fit_of("zone", data={"only": {"product": ["car"]}}),
        ROWS.query("product == 'truck'"),
    )
    assert are_priced(fit, zone="A", product=["car", "Car", "truck", None]) == [1, 1, 0, 0]
    assert "no row to monitor" in refusal(fit.monitor, trucks)
    with pytest.warns(bt.NoteWarning, match="no such column"):
        assert fit.score(trucks[["zone"]])["premium"].notna().all()
    lifted = fit.select({"tariff": {"only": {}}})
    assert are_priced(lifted, zone="A", product=["truck"]) == [True]
    assert "filter_lifted" in kinds(lifted.monitor(trucks))


def test_a_filters_column_under_another_name_is_a_doubt():
    fit = fit_of("zone", data={"only": {"product": ["car"]}})
    trucks, cars = ROWS.query("product == 'truck'"), ROWS.query("product == 'car'")
    for rows, name in ((ROWS, "line"), (trucks, "prod"), (trucks, "Produkt")):
        renamed = rows.rename(columns={"product": name})
        for run in (fit.score, fit.monitor, partial(fit.select, {"tariff": {"round": 0.1}})):
            assert f'"{name}"' in doubt("filter_lifted", run, renamed).cause
    assert note(fit.monitor(renamed, read={"accept": "filter_lifted"}), "filter_lifted")
    for rows in (cars.rename(columns={"product": "prod"}), cars.drop(columns="product")):
        assert fit.score(rows)["premium"].equals(fit.score(cars)["premium"])


@pytest.mark.parametrize(
    ("offset", "fitted", "priced", "refused"),
    [
        ("offset(log(bonus))", [0.5, 1], [0.06, 0.3, 9], [0.04, 50, 999]),
        ("offset(bonus)", [-0.5, 0], [-2, 0.7, 2], [-3, 3, 20]),
    ],
)
def test_an_offset_in_another_unit_has_no_premium(offset, fitted, priced, refused):
    fit = fit_of(f"zone + {offset}", ROWS.assign(bonus=np.resize(fitted, len(ROWS))))
    quotes = pd.DataFrame({"zone": "A", "exposure": 1.0, "bonus": [fitted[1], *priced, *refused]})
    premiums = fit.score(quotes, unpriced="empty", read={"accept": "far_value"})["premium"]
    factors = np.array(priced) if "log" in offset else np.exp(priced)
    expected = premiums[0] * np.array([1, *factors, *[np.nan] * 3])
    np.testing.assert_allclose(premiums, expected)
    assert_all_give(expected, fit, quotes)


def test_exposure_in_another_unit_is_refused_either_way():
    fit = fit_of("zone")
    assert are_priced(fit, zone="A", exposure=[0.5, 2, 3, 12, 365]) == [1, 1, 0, 0, 0]
    months = pd.DataFrame({"zone": "A", "exposure": [3, 6, 12]})
    premiums = fit.score(months, read={"exposure_unit": "months"})["premium"]
    assert premiums.sum() == pytest.approx(1.75 * fit.score(months[["zone"]])["premium"][0])
    doubt("unit_slip", fit.monitor, ROWS.assign(exposure=12 * ROWS["exposure"]))
    assert len(
        fit.monitor(ROWS.groupby("zone")[["exposure", "claims"]].sum().reset_index()).table()
    )

    in_days = ROWS.assign(exposure=(365 * ROWS["exposure"]).round())
    fit = fit_of("zone", in_days, {"exposure_unit": "days"})
    for run, rows in ((fit.score, ROWS), (fit.score, months), (fit.monitor, ROWS)):
        doubt("unit_slip", run, rows)


@pytest.mark.slow
def test_another_spelling_is_the_level_or_has_no_premium_and_is_never_a_new_level():
    fit = fit_of("(1 | town)")
    rates = fit.rates().set_index("level")["rate"]
    towns = {
        "O\u0308REBRO": "Örebro",
        "aston\r\nmartin": "Aston Martin",
        "150": "0150",
        "150.000": "0150",
        "Malmö": "(new level)",
        **dict.fromkeys(["Lund.", "Orebro", "Oerebro", "Ã–rebro", "Aston–Martin", "+0150"]),
    }
    quotes = pd.DataFrame({"town": list(towns), "exposure": 1.0})
    expected = rates[""] * rates.reindex(towns.values()).to_numpy()
    np.testing.assert_allclose(fit.score(quotes, unpriced="empty")["premium"], expected)
    assert_all_give(expected, fit, quotes)
    doubt("outside_tariff", fit.monitor, ROWS.replace({"Lund": "Lund."}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "respelt", "new"),
    [
        (
            ["Malmo", "Goeteborg", "Lund", "Ystad"],
            ["Malmö", "Göteborg", "Ｌｕｎｄ", "#REF!"],
            'K\\i%l "[2]" @',
        ),
        (["4100", "2200", "275", "8000"], ["4.100", "8.000", "４１００", "#VALUE!"], "4101.0"),
    ],
)
def test_no_engine_takes_a_respelt_or_broken_label_for_a_new_level(tmp_path, levels, respelt, new):
    fit = fit_of("(1 | town)", ROWS.assign(town=np.resize(levels, len(ROWS))))
    rates = fit.rates().set_index("level")["rate"]
    marginal = rates[""] * rates["(new level)"]
    quotes = pd.DataFrame({"town": [*respelt, new], "exposure": 1.0})
    scored = fit.score(quotes, unpriced="empty")["premium"]
    assert np.isclose(scored, marginal, rtol=1e-9).tolist() == [False] * 4 + [True]
    rows = pa.Table.from_pandas(quotes)
    in_workbook = np.array(quoted(workbook_of(fit, tmp_path), quotes, tmp_path))
    for premiums in (*(engine(fit, rows) for engine in ENGINES.values()), in_workbook):
        assert premiums[-1] == pytest.approx(marginal)
        assert (np.isnan(premiums) | np.isclose(premiums, scored, rtol=1e-9)).all(), premiums
    assert fit.score(pd.DataFrame({"town": ["Umeå"]}))["premium"][0] == pytest.approx(marginal)


def test_a_number_that_may_be_thousands_is_not_guessed():
    fit = fit_of("kind", ROWS.assign(kind=np.where(ROWS["zone"] == "A", "8", "8000")))
    assert are_priced(fit, kind=["8.0", "8000.0", "8.000"]) == [True, True, False]


def test_a_32_bit_float_is_at_its_edge():
    rows = ROWS.assign(bonus=np.where(ROWS["age"] < 40, 1.4, 0.7))
    fit = fit_of("bonus", rows, variables={"bonus": {"bands": [1.4]}})
    premiums = fit.score(pd.DataFrame({"bonus": [1.4, float(np.float32(1.4)), 1.39999, 0.7]}))[
        "premium"
    ]
    assert premiums[0] == premiums[1] != premiums[2] == premiums[3]


TODAY = "factor,level,rate\nbase_rate,,1\nzone,A,1\nzone,B,1.5\n"


def share_that_moves(fit, today):
    """By over 10%, at an equal total: as the table has it, and from the premiums themselves."""
    change = fit.score(ROWS)["premium"] / today
    change *= today.sum() / fit.score(ROWS)["premium"].sum()
    table = fit.table("premium_changes").query("basis == 'at an equal total'")
    near = ["-10% to -5%", "-5% to +0%", "+0% to +5%", "+5% to +10%"]
    return table["policies"][~table["change"].isin(near)].sum(), (abs(change - 1) > 0.1).mean()


def test_todays_premium_has_the_factors_that_the_spec_drops(tmp_path):
    others = "fuel,petrol,1\nfuel,diesel,1.2\nage,<25,2\nage,>=25,1\n"
    current = {"file": write(tmp_path / "today.csv", TODAY + others)}
    today = ROWS["exposure"] * np.where(ROWS["zone"] == "B", 1.5, 1)
    today *= np.where(ROWS["fuel"] == "diesel", 1.2, 1) * np.where(ROWS["age"] < 25, 2, 1)
    shown, true = share_that_moves(fit_of("zone", current=current), today)
    assert shown == pytest.approx(true)

    fit = fit_of("zone")
    assert '"age", "fuel"' in doubt("current", fit.select, {"current": current}).cause
    assert share_that_moves(fit.select({"current": current}, ROWS), today)[0] == pytest.approx(true)
    doubt("current", fit_of, "zone", ROWS.drop(columns="fuel"), current=current)
    accepted = fit_of("zone", ROWS.drop(columns="fuel"), {"accept": ["current"]}, current=current)
    assert note(accepted, "current").accepted


@pytest.mark.slow
def test_so_it_has_from_a_saved_fit_with_other_bands_and_terms(tmp_path):
    bands = {"age": {"bands": [25, 50]}}
    (then := fit_of("age + fuel * zone + log(insured)", variables=bands)).save(tmp_path)
    bands = {"age": {"bands": [25, 50, 65], "base": "[25, 50)"}}
    fit = fit_of("age + zone", variables=bands, current={"file": tmp_path})
    shown, true = share_that_moves(fit, then.score(ROWS)["premium"])
    assert shown == pytest.approx(true)


def test_a_filing_leaves_the_indicated_tariff_as_it_was():
    fit = fit_of("zone + smooth(age)")
    rules = {"loadings": {"expenses": 0.25}, "groups": {"age": 3}, "round": 0.1}
    selected = fit.select({"tariff": rules})
    again = selected.select({"tariff": {"loadings": {}}})
    assert again._filing.indicated is fit._filing.indicated
    assert again.rates().equals(fit.rates()) and not selected.rates().equals(fit.rates())


@pytest.mark.parametrize(
    ("column", "kept", "other", "is_priced"),
    [
        ("deductible", "2000", "500", False),
        ("sum_insured", "200000", "100000", False),
        ("payment_period", "annual", "monthly", False),
        ("birth_year", "2001", "2002", False),
        ("UWY", "AY2023", "AY2024", True),
        ("Jahr", "23", "24", True),
        ("quarter_id", "Q1 2023", "Q2 2023", True),
        ("rok", "2023", "2024", True),
        ("policyyear", "2023", "2024", True),
        ("Zeichnungsjahr", "2023", "2024", True),
        ("skadeår", "2023", "2024", True),
        ("season", "1", "2", False),
        ("multiyear", "1", "0", False),
        ("scheme", "2010", "2020", False),
        ("car", "2010", "2020", False),
    ],
)
def test_only_a_filter_on_time_is_lifted(column, kept, other, is_priced):
    rows = ROWS[:600].assign(**{column: np.resize([kept, other], 600)})
    fit = fit_of("zone", rows, {"only": {column: [kept]}})
    assert are_priced(fit, zone="A", **{column: [kept, other]}) == [True, is_priced]


BANDS = 'age,<25,2\nage,"[25, 65)",1\nage,>=65,1.3\n'


@pytest.mark.parametrize(
    ("formula", "variables"),
    [
        ("zone + age", {"age": {"numeric": True}}),
        ("zone + smooth(age)", {}),
        ("zone + age", {"age": {"bands": [30, 50]}}),
        ("fuel + zone", {"zone": {"merge": {"AB": ["A", "B"]}}}),
    ],
)
def test_todays_premium_goes_by_todays_own_levels(tmp_path, formula, variables):
    current = {"file": write(tmp_path / "today.csv", TODAY + BANDS)}
    today = ROWS["exposure"] * np.where(ROWS["zone"] == "B", 1.5, 1)
    today *= np.select([ROWS["age"] < 25, ROWS["age"] < 65], [2, 1], 1.3)
    shown, true = share_that_moves(fit_of(formula, variables=variables, current=current), today)
    assert shown == pytest.approx(true)


@pytest.mark.slow
def test_todays_curve_counts_where_we_fit_a_slope_and_todays_filter_is_a_doubt(tmp_path):
    petrol = {"only": {"fuel": ["petrol"]}}
    fit_of("smooth(age)", data=petrol).save(tmp_path / "petrol")
    assert (
        '"fuel"'
        in doubt("current", fit_of, "smooth(age)", current={"file": tmp_path / "petrol"}).cause
    )
    (then := fit_of("smooth(age)")).save(tmp_path / "all")
    fit = fit_of("age", variables={"age": {"numeric": True}}, current={"file": tmp_path / "all"})
    shown, true = share_that_moves(fit, then.score(ROWS)["premium"])
    assert shown == pytest.approx(true)


def test_a_level_of_todays_table_in_another_spelling_is_a_doubt(tmp_path):
    today = write(tmp_path / "today.csv", TODAY.replace(",B,", ",Zone B,"))
    rows = {"zone": {"base": "A"}}
    assert (
        "Zone B" in doubt("current", fit_of, "zone", variables=rows, current={"file": today}).cause
    )


def test_todays_table_may_leave_out_only_its_base_level(tmp_path):
    def fit_with(rows, **data):
        today = write(tmp_path / "today.csv", f"factor,level,rate\nbase_rate,,1\n{rows}")
        variables = {"insured": {"base": "10000"}}
        return fit_of("insured", data=data, variables=variables, current={"file": today})

    fit = fit_with("insured,10000,0.5\ninsured,250000,2\n")
    today = ROWS["exposure"] * ROWS["insured"].map({10_000: 0.5, 50_000: 1, 250_000: 2})
    shown, true = share_that_moves(fit, today)
    assert shown == pytest.approx(true)
    for rows in ("insured,10000,1\ninsured,250000,2\n", "insured,10000,0.5\n"):
        assert '"50000"' in doubt("current", fit_with, rows).cause


def test_a_level_that_todays_table_lacks_pays_its_rate_for_a_new_level(tmp_path):
    rows = "base_rate,,1\ntown,Lund,0.8\ntown,Örebro,1\ntown,(new level),3\n"
    fit = fit_of(
        "(1 | town)", current={"file": write(tmp_path / "today.csv", f"factor,level,rate\n{rows}")}
    )
    today = ROWS["exposure"] * ROWS["town"].map({"Lund": 0.8, "Örebro": 1}).fillna(3)
    shown, true = share_that_moves(fit, today)
    assert shown == pytest.approx(true)


def test_a_new_range_alone_keeps_the_selected_rates():
    selected = fit_of("smooth(age)", tariff={"groups": {"age": 3}, "fee": 1})
    wider = selected.select({"tariff": {"ranges": {"age": [0, 150]}}})
    assert wider.rates().equals(selected.rates()) and wider.spec.tariff.fee == 1
    assert are_priced(wider, age=[150]) == [True]
