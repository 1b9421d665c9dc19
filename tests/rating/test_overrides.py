"""Rates that are set by judgement, in the rules or in a spreadsheet."""

import subprocess
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import (
    COLUMNS,
    QUICK,
    column,
    doubt,
    invoke,
    need_program,
    one_model,
    refusal,
    write,
)
from tests.office import quoted
from tests.rating.reviews import ROWS, SPEC, fitted, override, rates, todays_table, under

WRITTEN = 0, 3  # so few draws may fail the diagnostics
SHORT = {"groups": {"age": 4, "zone": 3}, "round": 0.01, "min_premium": 350, "fee": 20}


def changed(after, before):
    """The relativities that differ, as factor and level."""
    rows = after.rates()[~np.isclose(after.rates()["rate"], before.rates()["rate"], 1e-12, 0)]
    return {(x.factor, x.level) for x in rows.itertuples() if x.factor != "base_rate"}


def test_an_override_sets_its_levels_and_only_the_base_rate_makes_up_for_it():
    fit = fitted("column")
    selected = under(
        fit,
        override("age", from_=17, to=19, rate=2.5),
        override("zone", levels=["a", "E"], times=1.1),
        override("make", levels=["q", "(new level)"], rate=1.3),
        override("power", rate=1.001),
    )
    assert rates(selected, "age")[:2].tolist() == [2.5, 2.5]
    assert rates(selected, "zone")["A"] == 1.1
    assert rates(selected, "zone")["E"] == pytest.approx(1.1 * rates(fit, "zone")["E"])
    assert len(changed(selected, fit)) == 7
    assert selected.rates()["indicated"].equals(fit.rates()["rate"])
    before, after = fit.score(ROWS), selected.score(ROWS)
    assert after["expected"].equals(before["expected"])
    assert after["premium"].sum() == pytest.approx(before["premium"].sum(), rel=1e-12)
    quotes = selected.score(ROWS[:2].assign(**ROWS.iloc[0].drop("make"), make=["q", "unheard of"]))
    assert quotes["premium"].nunique() == 1


def test_each_override_stands_against_its_interval_with_its_cost():
    fit, why = fitted("column"), "Held <b>for</b> new drivers"
    selected = under(fit, override("zone", why, levels=["E", "D"], rate=1.1))
    table = selected.table("overrides").set_index("level")
    posterior = fit.relativities().query("model == 'pure_premium'")
    for end in ("lower", "upper"):
        assert table[end].tolist() == pytest.approx(
            column(posterior, end, factor="zone")[3:].tolist()
        )
    assert table["within_interval"].tolist() == [True, False] and set(table["reason"]) == {why}
    paid = selected.score(ROWS).groupby("zone")["premium"].sum()[3:]
    assert table["cost"].tolist() == pytest.approx(
        (paid * (rates(fit, "zone")[3:] / 1.1 - 1)).tolist()
    )


def test_an_override_is_for_one_peril_or_for_all_that_have_the_level():
    fit = fitted("perils")
    selected = under(
        fit, override("age", to=20, rate=2), override("zone", levels=["C"], rate=3, peril="Glass")
    )
    table = selected.table("overrides")
    assert table[["peril", "level"]].agg(" ".join, axis=1).tolist() == [
        *("tpl 18", "tpl 19", "tpl 20", "glass 20", "glass C")
    ]
    assert len(changed(selected, fit)) == 4


def test_a_split_group_takes_a_spare_rate_or_else_the_variable_is_grouped_again():
    fit, one_age = fitted("column"), override("age", levels=[33], rate=0.5)
    plain, tight = under(fit, groups={"age": 3}), under(fit, one_age, groups={"age": 3})
    assert rates(tight, "age").nunique() == 3 and rates(tight, "age")["33"] == 0.5
    assert {factor for factor, _ in changed(tight, plain)} == {"age"}
    assert any(x.warning and "moved too" in x.message for x in tight.notes)
    spare = under(fit, one_age, groups={"age": "auto"})
    assert changed(spare, under(fit, groups={"age": "auto"})) == {("age", "33")}


def test_a_monotone_term_keeps_its_order():
    fit = fitted("column")
    selected = under(fit, override("bonus", levels=[2], rate=1.3))
    assert rates(selected, "bonus")[1:].tolist() == rates(fit, "bonus")[1:].clip(1.3).tolist()


@pytest.mark.parametrize(
    ("overrides", "rules", "named"),
    [
        ([override("zone", levels=["F"], rate=1)], {}, ('overrides.1: "zone" has no level "F"',)),
        ([override("zoen", levels=["A"], rate=1)], {}, ('Did you mean "zone"',)),
        ([override("zone", levels=["A"], rate=1, peril="x")], {}, ('no peril "x"',)),
        ([override("age", from_=40, to=50, rate=1)], {}, ("no level from 40 to 50",)),
        ([override("age", from_=25, to=20, rate=1)], {}, ("no level from 25 to 20",)),
        ([override("zone", from_="A", to="C", rate=1)], {}, ("no order",)),
        ([override("zone", rate=1)], {}, ("which levels",)),
        ([override("power", levels=[90], rate=1)], {}, ("no levels",)),
        ([override("zone", levels=["A"])], {}, ('overrides.1: give either "rate"',)),
        ([override("zone", " ", levels=["A"], rate=1)], {}, ('"reason" is empty',)),
        ([override("age", form=18, rate=1)], {}, ("overrides.1.form", 'Did you mean "from"')),
        (
            [override("age", to=22, rate=2), override("age", levels=[22], rate=2.1)],
            {},
            ("overrides.1 and tariff.overrides.2 disagree", "22"),
        ),
        ([override("zone", levels=["B"], rate=1.23)], {"round": 0.05}, ("overrides.1", "round")),
        ([override("zone", levels=["B"], rate=3)], {"max_change": 0.1}, ("overrides.1", "max_ch")),
        ([override("bonus", levels=[3], rate=0.8)], {}, ("overrides.1", "increasing(bonus)")),
        (
            [override("zone", levels=[x], rate=k) for k, x in enumerate("BC", 2)],
            {"groups": {"zone": 2}},
            ("groups.zone = 2", "overrides.1", "overrides.2"),
        ),
        ([], {"premium_change": [0.1, 0.2]}, ("premium_change", "[-0.10, 0.20]")),
        ([], {"premium_change": 0.2}, ("premium_change", "[-0.10, 0.20]")),
        ([], {"premium_change": [-0.1, 20]}, ("2000%",)),
        ([], {"overall_change": 5}, ("500%",)),
        ([], {"own_groups": ["zone"]}, ("not under groups",)),
    ],
)
def test_what_cannot_be_is_refused_by_select_and_before_any_sampling(overrides, rules, named):
    spec = SPEC | {"data": COLUMNS | {"annual_premium": "annual"}}
    for text in (
        refusal(under, fitted("column"), *overrides, **rules),
        refusal(bt.check, spec | {"tariff": rules | {"overrides": overrides}}, ROWS),
    ):
        assert all(x in text for x in named), text


@pytest.mark.slow
def test_a_run_takes_whole_bands_and_a_merged_level_has_no_rate_of_its_own():
    variables = {"age": {"bands": [21, 25, 30]}, "zone": {"merge": {"CD": ["C", "D"]}}}
    spec = one_model("frequency", "age * zone + bonus", variables) | {"sampling": QUICK}
    fit = bt.fit(spec | {"tariff": {"controls": ["bonus"]}}, ROWS)

    def levels(factor="age", **keys):
        return under(fit, override(factor, rate=2, **keys)).table("overrides")["level"].tolist()

    assert levels(from_=18, to=24) == levels(to="[21, 25)") == ["<21", "[21, 25)"]
    assert levels(from_=25) == levels(from_=25, to=99) == ["[25, 30)", ">=30"]
    assert levels("age:zone", levels=[">=30:e"]) == [">=30:E"]
    for keys in ({"from_": 19}, {"to": 25}, {"from_": 22, "to": 24}, {"to": 31}):
        assert "cuts the band" in refusal(levels, **keys)
    assert 'merged into "CD"' in refusal(levels, "zone", levels=["C"])
    assert "is a control" in refusal(levels, "bonus", levels=[1])


@pytest.mark.slow
def test_overrides_reach_monitor_and_next_years_current_tariff(tmp_path):
    selected = under(fitted("plain"), override("zone", levels=["A", "E"], rate=1.25), fee=10)
    selected.save(tmp_path)
    paid = selected.score(ROWS).groupby("zone")["premium"].sum()
    watched = bt.load(tmp_path).monitor(ROWS).table().query("model == 'pure_premium'")
    assert column(watched, "premium", factor="zone").tolist() == pytest.approx(paid.tolist())
    next_year = fitted("plain").select({"current": {"file": tmp_path}}, ROWS)
    assert column(next_year.table("current"), "current", factor="zone")["E"] == pytest.approx(1)
    today = next_year.score(ROWS).groupby("zone")["current_premium"].sum()
    assert today.tolist() == pytest.approx(paid.tolist())


def saved_by_office(path, folder, ending):
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    office = [need_program("soffice", "libreoffice"), profile, "--headless", "--convert-to", ending]
    subprocess.run([*office, "--outdir", folder / "office", path], check=True, capture_output=True)
    return folder / "office" / f"{path.stem}.{ending}"


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["xlsx", "ods"])
@pytest.mark.parametrize(("name", "rules"), [("perils", SHORT), ("column", {})])
def test_a_workbook_from_libreoffice_comes_back_as_just_its_edits(name, rules, ending, tmp_path):
    (filed := under(fitted(name), **rules)).save(tmp_path / "filed")
    book = openpyxl.load_workbook(tmp_path / "filed/tariff.xlsx")
    heads, *rows = book["Rates"].iter_rows()
    rows = [dict(zip((x.value for x in heads), row, strict=True)) for row in rows]
    ages, makes = ([x for x in rows if x["factor"].value == factor] for factor in ("age", "make"))
    ages[0]["rate"].value, ages[0]["reason"].value = 2.75, "Held for new drivers"
    makes[2]["rate"].value = 1.11
    book.save(tmp_path / "edited.xlsx")

    edited = saved_by_office(tmp_path / "edited.xlsx", tmp_path, ending)
    again = bt.load(tmp_path / "filed").select(data=ROWS, rates=edited)
    first, *_, last = ages[0]["level"].value.split(" to ") * 2
    run = {("age", str(age)) for age in range(int(first), int(last) + 1)}
    assert changed(again, filed) == run | {("make", "r")}
    assert [(x.factor, x.rate, x.reason) for x in again.spec.tariff.overrides] == [
        ("age", 2.75, "Held for new drivers"),
        ("make", 1.11, f"Edited in edited.{ending}"),
    ]
    assert again.spec.tariff.model_copy(update={"overrides": ()}) == filed.spec.tariff


@pytest.mark.slow
def test_the_workbook_has_a_row_for_each_group_and_its_quote_applies_the_limits(tmp_path):
    selected = under(fitted("column"), premium_change=[-0.1, 0.2], **SHORT)
    selected.save(tmp_path / "filed")
    path = tmp_path / "filed/tariff.xlsx"
    sheet = pd.read_excel(path, "Rates", dtype={"level": str}, engine="openpyxl")
    assert sheet["factor"].value_counts()[["age", "zone"]].tolist() == [4, 3]
    assert sheet[-2:].set_index("factor")["rate"].to_dict() == {"min_premium": 350, "fee": 20}
    page = (tmp_path / "filed/report.html").read_text("utf-8")
    assert all(f">{x}<" in page for x in sheet["level"].dropna())
    scored = selected.score(ROWS[:12])
    assert scored["change"].round(9).isin([-0.1, 0.2]).any()
    assert quoted(path, scored, tmp_path) == pytest.approx(scored["change"].tolist())
    assert "short table" in refusal(selected.select, {"current": {"file": path, "sheet": "Rates"}})


def edited_table(fit, path, options=(), **edits):
    table = fit.rates()
    for level, rate in edits.items():
        table.loc[table["level"] == level, "rate"] = rate
    table.to_csv(path, index=False, **dict(options))
    return path


@pytest.mark.parametrize(
    "options",
    [{}, {"float_format": "%.4f"}, {"float_format": "%.10g"}, {"sep": ";", "decimal": ","}],
)
def test_the_digits_that_a_spreadsheet_drops_are_no_edit(options, tmp_path):
    fit = fitted("column")
    near = round(rates(fit, "zone")["B"], 2)
    selected = fit.select(rates=edited_table(fit, tmp_path / "x.csv", options, B=near))
    assert changed(selected, fit) == {("zone", "B")} and len(selected.spec.tariff.overrides) == 1


def test_an_edit_takes_the_place_of_an_earlier_override_whichever_table_it_is_of(tmp_path):
    fit, rules = fitted("column"), {"round": 0.05}
    rules["overrides"] = [override("zone", "Earlier", levels=["B", "C"], times=0.9)]
    filed = fit.select({"tariff": rules})
    path = edited_table(filed, tmp_path / "x.csv", C=0.8)
    for again in (filed.select(rates=path), fit.select({"tariff": rules}, rates=path)):
        assert changed(again, filed) == {("zone", "C")}
        assert again.table("overrides")["reason"].tolist() == ["Earlier", "Edited in x.csv"]


def test_a_table_that_is_not_just_edited_is_refused(tmp_path):
    filed = under(fitted("column"), round=0.01)
    table = filed.rates()
    for edited, said in (
        (table[table["level"] != "C"], 'no row for "zone" "C"'),
        (table.replace({"level": {"C": "Z"}}), '"zone" has no level "Z"'),
        (table.replace({"factor": {"zone": "area"}}), 'no factor "area"'),
        (table.assign(indicated=table["indicated"] * 1.1), 'Edit only the column "rate"'),
        (table.assign(rate=table["rate"].mask(table["level"] == "C")), "is empty"),
        (table.assign(rate=table["rate"].mask(table["level"] == "C", 0)), "is not positive"),
        (
            pd.concat([table, table[-2:-1].assign(rate=2), table[-2:-1].assign(rate=3)]),
            "another rate",
        ),
        (table.assign(rate=table["rate"].mask(table["level"] == "C", 0.777)), "1 is x.csv, line"),
    ):
        edited.to_csv(tmp_path / "x.csv", index=False)
        assert said in refusal(filed.select, rates=tmp_path / "x.csv")


@pytest.mark.slow
def test_an_edit_in_the_fits_own_folder_is_never_ignored(tmp_path):
    (fit := fitted("column")).save(folder := tmp_path / "fit")
    ROWS.to_csv(book := tmp_path / "book.csv", index=False)
    edited_table(fit, folder / "rates.csv", {"float_format": "%.12g"})
    assert len(bt.load(folder).score(ROWS)) == len(ROWS)
    edited_table(fit, folder / "rates.csv", C=0.5)
    for words in (["score", book], ["monitor", book], ["export"], ["select", "--data", book]):
        done = invoke(words[0], folder, *words[1:], "--out", tmp_path / "out.csv")
        assert done.exit_code == 2 and "--rates" in done.output
    done = invoke(
        "select", folder, "--rates", folder / "rates.csv", "--data", book, "--out", tmp_path / "new"
    )
    assert done.exit_code in WRITTEN and rates(bt.load(tmp_path / "new"), "zone")["C"] == 0.5
    assert bt.load(folder / "fit.zip").score(ROWS)["premium"].equals(fit.score(ROWS)["premium"])


@pytest.mark.slow
def test_the_saved_result_repeats_itself_without_the_files_that_made_it(tmp_path):
    ROWS.to_csv(book := tmp_path / "book.csv", index=False)
    fitted("plain").save(tmp_path / "fit")
    given = [
        todays_table(tmp_path / "today.csv"),
        write(
            tmp_path / "review.toml",
            "[current]\nfile = 'today.csv'\n[tariff]\ngroups = { age = 4 }\nmax_change = 0.6\n"
            "overall_change = 0.05\npremium_change = [-0.1, 0.2]\n[[tariff.overrides]]\n"
            "factor = 'bonus'\nfrom = 5\ntimes = 1.02\nreason = '''It's \"so\"\n=1+1'''\n",
        ),
        edited_table(fitted("plain"), tmp_path / "edited.csv", C=0.8),
    ]

    def select(folder, rules, out, *more):
        done = invoke(
            "select", tmp_path / folder, rules, "--data", book, "--out", tmp_path / out, *more
        )
        assert done.exit_code in WRITTEN, done.output
        names = (
            "rates.csv",
            "rates.sql",
            "rates.json",
            "overrides.csv",
            "impact.csv",
            "rules.toml",
        )
        return {name: (tmp_path / out / name).read_bytes() for name in names}

    first = select("fit", given[1], "first", "--rates", given[2])
    assert len(tomllib.loads(first["rules.toml"].decode())["tariff"]["overrides"]) == 2
    assert select("fit", tmp_path / "first/rules.toml", "second") == first
    for path in given:
        path.unlink()
    assert select("first", tmp_path / "first/rules.toml", "third") == first


def test_a_level_with_a_row_of_its_own_leaves_its_group(tmp_path):
    filed = under(fitted("column"), groups={"age": "auto"}, round=0.01)
    table = filed._result.short_rates()
    row = table.query("factor == 'age'")["levels in the row"].idxmax()
    first, last = table["level"][row].split(" to ")
    own = table.loc[[row]].assign(level=last)
    table.loc[row, "rate"] = 0.77
    pd.concat([table, own]).to_csv(tmp_path / "x.csv", index=False)
    edited = changed(filed.select(rates=tmp_path / "x.csv"), filed)
    assert edited == {("age", str(age)) for age in range(int(first), int(last))}


def test_a_slip_of_the_unit_stops_the_run():
    fit = fitted("column")
    assert (
        "widens its range" in doubt("unit_slip", under, fit, override("power", times=1.1)).message
    )
    assert (
        "factor of"
        in doubt("unit_slip", under, fit, override("zone", levels=["B"], rate=125)).message
    )
    assert "beyond any price" in refusal(under, fit, override("power", rate=1e10))
    assert "Name one as the peril" in refusal(
        under, fitted("perils"), override("base_rate", rate=9)
    )


def test_the_minimum_and_the_fee_are_edited_in_the_short_table(tmp_path):
    filed, path = under(fitted("column"), **SHORT), tmp_path / "x.csv"
    table = filed._result.short_rates()
    table[:-1].to_csv(path, index=False)
    assert "no row for fee" in refusal(filed.select, rates=path)
    table.loc[table.index[-2:], "rate"] = [0, 35]
    table.to_csv(path, index=False)
    settings = filed.select(rates=path).spec.tariff
    assert (settings.min_premium, settings.fee, settings.overrides) == (None, 35, ())
