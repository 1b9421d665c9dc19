from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec import tables
from tests.books import assert_reads_as, book, saved, workbook
from tests.helpers import COLUMNS, QUICK, column, kinds, note, one_model, refusal, two_part, write

SPEC = one_model("frequency", "zone")


def with_zones(zones):
    return pd.DataFrame({"zone": zones, "exposure": 1.0, "claims": 1, "cost": 5.0})


def counts(data, spec=SPEC):
    return column(bt.check(spec, data).levels, "rows").to_dict()


def from_text(tmp_path, cells):
    lines = "".join(f"{cell},1,1,5\n" for cell in cells)
    return write(tmp_path / "p.csv", "zone,exposure,claims,cost\n" + lines)


def test_a_coded_zone_is_one_level_in_every_format(tmp_path):
    mixed = with_zones([2, 2.0, "2", "2.0", 10])
    mixed.to_excel(tmp_path / "p.xlsx", index=False)
    with_zones([2.0] * 4 + [10.0]).to_parquet(tmp_path / "p.parquet")
    from_text(tmp_path, mixed["zone"])
    for data in (mixed, *tmp_path.iterdir()):
        assert list(counts(data).items()) == [("2", 4), ("10", 1)]


def test_leading_zeros_and_words_for_nothing_are_ordinary_levels(tmp_path):
    names = ["0150", "150", "NA", "None", "null", "nan"]
    assert counts(from_text(tmp_path, names)) == dict.fromkeys(names, 1)


@pytest.mark.parametrize("empty", ["", " ", None, np.nan, pd.NA])
def test_an_empty_cell_is_its_own_level_with_a_note(empty):
    rows = with_zones(["a", empty, "a"])
    assert counts(rows) == {"a": 2, "(missing)": 1}
    assert note(bt.check(SPEC, rows), "missing_level").rows == 1


def test_case_and_spaces_make_no_new_level_unless_case_matters():
    rows = with_zones(["Diesel", "diesel", "Diesel "])
    assert counts(rows) == {"Diesel": 3} and "spellings" in kinds(bt.check(SPEC, rows))
    exact = SPEC | {"data": COLUMNS | {"case_sensitive": True}}
    assert counts(rows, exact) == {"Diesel": 2, "diesel": 1}


def test_a_stray_full_stop_makes_a_level_with_a_note():
    found = bt.check(SPEC, with_zones(["Lund", "Lund.", "St. Olof", "Co."]))
    assert len(found.levels) == 4 and 'has "Lund." both' in note(found, "spellings").message


def test_hundreds_of_undeclared_numbers_are_an_error_with_the_choices():
    message = refusal(counts, with_zones(np.arange(300) / 7))
    assert all(word in message for word in ("bands", "numeric", "(1 | zone)"))


def test_bands_are_closed_on_the_left_and_levels_merge():
    rows = with_zones([1, 2, 4.99, 5])
    banded = one_model("frequency", "zone", {"zone": {"bands": [2, 5]}})
    assert counts(rows, banded) == {"<2": 1, "[2, 5)": 2, ">=5": 1}
    merged = one_model("frequency", "zone", {"zone": {"merge": {"low": [1, "2"]}}})
    assert counts(rows, merged) == {"low": 2, "4.99": 1, "5": 1}


@pytest.mark.parametrize(("variables", "base"), [({}, "b"), ({"zone": {"base": "a"}}, "a")])
def test_the_base_has_most_exposure_unless_chosen(variables, base):
    rows = with_zones(["a", "a", "b"]).assign(exposure=[1, 1, 3])
    table = bt.glm(one_model("frequency", "zone", variables), rows).coefficients()
    assert column(table, "relativity")[base] == 1


@pytest.mark.slow
def test_a_level_with_no_claims_has_a_posterior_and_no_classical_estimate(policies):
    rows = policies[(policies["zone"] != "D") | (policies["claims"] == 0)]
    fit = bt.fit(two_part(), rows)
    table = fit.relativities().query("level == 'D'").set_index("model")
    assert fit.passed and note(fit, "no_claims").claims == 0
    assert table["classical"].isna().all() and (table["lower"] > 0).all()
    assert table.loc["frequency", "upper"] < 0.3
    width = np.log(table.loc["severity", "upper"] / table.loc["severity", "lower"]) / 3.92
    assert width == pytest.approx(np.sqrt(4 / 3), rel=0.1)  # the prior's, given three other levels


def test_a_term_that_others_determine_is_named_and_the_rest_is_checked(policies):
    rows = policies.assign(urban=policies["zone"].isin(["A", "B"]), country="SE")
    fit = bt.fit(one_model("frequency", "zone + urban + age + country"), rows)
    said = " ".join(map(str, fit.notes))
    assert all(f'"{name}"' in said for name in ("urban", "zone", "country"))
    assert fit.passed and column(fit.validation(), "passed")["age[young]"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "types",
    [
        {},
        {"insured": "float32", "exposure": "float32", "claims": "int16"},
        {"insured": "Float64", "claims": "Int64", "zone": "string"},
        {"insured": "double[pyarrow]", "claims": "int64[pyarrow]", "zone": "string[pyarrow]"},
    ],
)
def test_huge_numbers_and_any_column_type_give_the_answer_of_clean_input(policies, types):
    size = 2.0 ** np.random.default_rng(0).integers(13, 34, len(policies))  # exact in float32
    rows = policies.assign(exposure=np.ceil(policies["exposure"] * 8) / 8)
    spec = one_model("frequency", "zone + insured", {"insured": {"numeric": True}})
    clean = bt.glm(spec, rows.assign(insured=size / 1e10)).coefficients()["coefficient"]
    fit = bt.fit(spec | {"sampling": QUICK}, rows.assign(insured=size).astype(types))
    found = fit.table("coefficients")["coefficient"] * [1, 1, 1, 1, 1, 1e10]
    assert found.to_numpy() == pytest.approx(clean.to_numpy(), abs=1e-9)
    assert fit.validation()["passed"].all()


def formatted(path, rows, letter, number_format):
    sheet = workbook(rows)
    for cell in sheet.active[letter][1:]:
        cell.number_format = number_format
    return saved(sheet, path)


@pytest.mark.parametrize(
    ("number_format", "shown"), [("0000_ ", "0150"), ("0###", "0150"), ('00" kW"', "150")]
)
def test_a_format_gives_a_level_its_zeros_but_no_unit(tmp_path, number_format, shown):
    path = formatted(tmp_path / "p.xlsx", with_zones([150, 2134]), "A", number_format)
    assert counts(path) == {shown: 1, "2134": 1}


def test_an_amount_is_its_number_whatever_its_format(tmp_path):
    assert_reads_as(formatted(tmp_path / "p.xlsx", book(), "E", r"0\ 000"), book())


def test_a_cell_that_holds_a_fitted_level_is_priced_at_it_whatever_it_shows(tmp_path):
    rows = book(zone=[150, 275, 1200] * 8)
    fit = bt.fit(SPEC | {"sampling": QUICK}, rows)
    found = fit.score(formatted(tmp_path / "p.xlsx", rows, "A", "0000"))
    assert found["premium"].tolist() == fit.score(rows)["premium"].tolist()


def test_levels_that_an_early_format_kept_apart_stay_apart():
    variable = Variable("sum", tables.Variable(), levels=("100000", "1e+05"))
    assert variable.find(["1e+05", "100000"]).tolist() == [1, 0]


def test_the_files_of_a_folder_may_spell_a_name_differently_but_not_lack_the_claims(tmp_path):
    saved(book()[:12], tmp_path / "0.parquet")
    saved(book()[12:].rename(columns=str.title), tmp_path / "1.parquet")
    assert_reads_as(tmp_path, book())
    saved(book()[12:].drop(columns="claims"), tmp_path / "1.parquet")
    assert "lack this column" in refusal(bt.check, SPEC, tmp_path)


@pytest.mark.parametrize(
    ("first", "second", "level"), [(Decimal("0.35"), 0.35, "0.35"), (True, 1, "1")]
)
def test_one_value_in_two_types_of_a_folder_is_one_level(tmp_path, first, second, level):
    for i, value in enumerate([first, second]):
        saved(with_zones([value]), tmp_path / f"{i}.parquet")
    assert counts(tmp_path) == {level: 2}
