"""A table that is laid out for the eye gives the fit of the plain table that it shows."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.io import frames
from tests.books import (
    AMOUNTS,
    BOOK_SPEC,
    accepting,
    assert_reads_as,
    book,
    saved,
    with_data,
    workbook,
)
from tests.helpers import doubt, kinds, refusal, write

PLAIN = book().sort_values(["zone", "fuel"], ignore_index=True)


def sums(rows, **labels):
    return pd.DataFrame([labels | rows[AMOUNTS].sum().to_dict()])


def by_zone(around):
    return [part for zone, rows in PLAIN.groupby("zone") for part in around(zone, rows)]


def nested(zone, rows):
    for fuel, own in rows.groupby("fuel"):
        yield from (own, sums(own, zone=zone, fuel=f"{fuel} total"))
    yield sums(rows, zone=f"{zone} total")


def remark(text):
    return pd.DataFrame({"zone": [text]})


TOTAL = sums(PLAIN, zone="Total")
LAYOUTS = {
    "total after each zone": by_zone(lambda _, x: [x, sums(x, zone="Total")]),
    "subtotal after each zone": by_zone(lambda _, x: [x, sums(x, zone="Subtotal")]),
    "subtotal before each zone": by_zone(lambda z, x: [sums(x, zone=z, fuel="All"), x]),
    "subtotals in swedish": by_zone(lambda z, x: [x, sums(x, zone=f"Summa {z}")]),
    "subtotals with no label": by_zone(lambda _, x: [x, sums(x)]),
    "rollup": [*by_zone(lambda z, x: [x, sums(x, zone=z)]), sums(PLAIN)],
    "nested": [*by_zone(nested), sums(PLAIN, zone="Grand Total")],
    "totals by each factor, at the end": [
        PLAIN,
        *by_zone(lambda z, x: [sums(x, zone=z)]),
        *(sums(x, fuel=fuel) for fuel, x in PLAIN.groupby("fuel")),
    ],
    "rollup with nulls": by_zone(lambda z, x: [x, sums(x, zone=z, fuel="NULL")]),
    "overall first": [sums(PLAIN, zone="Overall"), PLAIN],
    "total first": [TOTAL, PLAIN],
    "total in the second column": [PLAIN, sums(PLAIN, fuel="TOTAL:")],
    "rounded total": [PLAIN, TOTAL.round()],
    "total of one column": [PLAIN, TOTAL[["zone", "cost"]]],
    "total above a footnote": [PLAIN, TOTAL, remark("Figures are provisional")],
    "footnotes": [PLAIN, remark("* Before reinsurance"), remark("(24 rows affected)")],
}


@pytest.mark.slow
@pytest.mark.parametrize("container", [".csv", ".xlsx", "chunks"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_totals_and_remarks_are_no_policies(tmp_path, monkeypatch, layout, container):
    monkeypatch.setattr(frames, "CHUNK_ROWS", 5)
    table = pd.concat(LAYOUTS[layout])[list(PLAIN)]
    data = table if container == "chunks" else saved(table, tmp_path / f"p{container}")
    assert_reads_as(data, PLAIN)
    notes = [x for x in bt.check(BOOK_SPEC, data).notes if x.kind in ("totals_row", "layout_row")]
    assert sum(found.rows for found in notes) == len(table) - 24


def test_levels_called_total_or_all_are_policies():
    plain = book(zone=np.repeat(["Total", "Total loss", "All"], 8))
    assert_reads_as(plain, plain)
    assert "totals_row" not in kinds(bt.check(BOOK_SPEC, plain))


NOT_SUMS = {
    "too large": [PLAIN[:9], TOTAL.assign(fuel="diesel", exposure=900), PLAIN[9:]],
    "stale subtotals": by_zone(
        lambda z, x: [x, sums(pd.concat([x, x[:1].assign(exposure=0.3)]), zone=f"{z} Total")]
    ),
    "stale, with no label": [PLAIN[1:], sums(PLAIN)],
    "of one policy's two rows": [PLAIN[:9], sums(PLAIN[7:9], zone="Total", fuel="x"), PLAIN[9:]],
}


@pytest.mark.parametrize("layout", NOT_SUMS)
def test_what_looks_like_a_total_and_is_not_proved_to_be_stops_the_run(layout):
    rows = pd.concat(NOT_SUMS[layout])
    assert doubt("totals_row", bt.check, BOOK_SPEC, rows).effect > 0.05
    kept = bt.check(accepting(BOOK_SPEC, "totals_row"), rows).levels
    assert kept["rows"].sum() == 2 * len(rows)


HEADER, *LINES = PLAIN.to_csv(index=False).splitlines()


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, *LINES[:9], HEADER, *LINES[9:]],
        [HEADER, "----,----,--------,------,----", *LINES, "", "(24 rows affected)"],
        [HEADER, ",,years,-,EUR", *LINES],
        [HEADER, ",,-,-,-", *LINES],
        ["zone,fuel,,,", ",,exposure,claims,cost", *LINES],
        ["Rating factors,,Experience,,", HEADER, *LINES, "Source: the warehouse, as of June"],
    ],
    ids=["pages", "sql", "units", "no units", "two header rows", "groups of columns"],
)
def test_the_rest_of_a_printed_page_is_no_data(tmp_path, lines):
    assert_reads_as(write(tmp_path / "p.csv", "\n".join(lines)), PLAIN)


def test_a_row_that_is_cut_short_is_no_remark(tmp_path):
    path = write(tmp_path / "p.csv", "\n".join([HEADER, *LINES, "C,diesel"]))
    assert "(26)" in refusal(bt.check, with_data(BOOK_SPEC, invalid_rows="drop"), path)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_labels_that_are_shown_once_stop_the_run_and_are_never_filled_down(tmp_path, suffix):
    table = PLAIN.assign(zone=PLAIN["zone"].mask(PLAIN["zone"].duplicated()))
    path = saved(pd.concat([table, TOTAL]), tmp_path / f"p{suffix}")
    assert '"zone"' in doubt("pivot_table", bt.check, BOOK_SPEC, path).message
    assert_reads_as(path, table, accepting(BOOK_SPEC, "pivot_table"))


def test_cells_that_are_simply_empty_are_not_filled_from_above(tmp_path):
    plain = book(zone=lambda x: x["zone"].mask(x.index % 3 == 1))
    assert_reads_as(saved(plain, tmp_path / "p.csv"), plain)


def test_a_merged_cell_belongs_to_each_of_its_rows(tmp_path):
    sheet = workbook(PLAIN)
    for top in range(2, 26, 4):
        sheet.active.merge_cells(f"B{top}:B{top + 3}")
    assert_reads_as(saved(sheet, tmp_path / "p.xlsx"), PLAIN)


@pytest.mark.parametrize(
    "changes",
    [
        {"loss": ["Partial", "Total", "Total"] * 8, "repairer": ["Ek", "Ek", None] * 8},
        {"holder": ["Ek"] * 23 + ["All Saints Ltd"], "phone": ["1"] * 23 + [None]},
        {"loss": ["Partial"] * 23 + ["Total"], "repairer": ["Ek"] * 23 + [None]},
    ],
)
def test_a_word_for_total_and_an_empty_cell_prove_nothing(changes):
    plain = book(exposure=lambda x: x["exposure"] + 7.3 * (x.index % 3 == 2), **changes)
    assert_reads_as(plain, plain)


def test_a_heading_above_each_group_stops_the_run(tmp_path):
    table = pd.concat(by_zone(lambda z, x: [remark(z), x.assign(zone=None)]))
    doubt("pivot_table", bt.check, BOOK_SPEC, saved(table, tmp_path / "p.xlsx"))


def test_a_pivot_table_may_have_numbers_for_labels(tmp_path):
    plain = PLAIN.groupby(["zone", "fuel"], as_index=False).sum().assign(zone=[*"112233"])
    table = plain.assign(zone=plain["zone"].mask(plain["zone"].duplicated()))
    table.to_csv(tmp_path / "p.csv")  # with its row numbers
    doubt("pivot_table", bt.check, BOOK_SPEC, tmp_path / "p.csv")


def test_an_amount_in_the_first_column_is_not_filled_from_above(tmp_path):
    table = book(cost=lambda x: x["cost"].where(x["claims"] > 0))
    assert_reads_as(saved(table.iloc[:, ::-1], tmp_path / "p.csv"), book())


def test_a_column_that_the_spec_does_not_use_is_not_filled_from_above(tmp_path):
    table = book(earlier=[None if i % 2 else f"P{i}" for i in range(24)]).iloc[:, ::-1]
    assert "file" not in kinds(bt.check(BOOK_SPEC, saved(table, tmp_path / "p.csv")))


@pytest.mark.parametrize("writer", ["csv", "excel", "parquet"])
def test_sums_by_group_are_read_as_pandas_saves_them(tmp_path, writer):
    cells = PLAIN.groupby(["zone", "fuel"]).agg({name: ["sum"] for name in AMOUNTS})
    getattr(cells, f"to_{writer}")(path := tmp_path / f"p.{writer.replace('excel', 'xlsx')}")
    assert_reads_as(path, cells.droplevel(1, axis=1).reset_index())


def test_only_policies_with_several_vehicles_may_have_a_total():
    plain = book(policy=np.cumsum(np.arange(24) % 4 != 3), vehicle="car")
    several = [x for _, x in plain.groupby("policy") if len(x) > 1]
    totals = [
        sums(x, **x.iloc[0].drop(AMOUNTS).to_dict() | {"vehicle": "Policy total"}) for x in several
    ]
    assert_reads_as(pd.concat([plain, *totals]).sort_values("policy", kind="stable"), plain)


@pytest.mark.parametrize("terms", [[1], [1, 0.5], [1, 0.5, 0.25]])
@pytest.mark.parametrize("seed", range(5))
def test_a_cover_called_total_is_kept_though_usual_amounts_add_up_by_chance(terms, seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"cover": rng.choice(["Total", "Part", "Glass"], 900)})
    rows = rows.assign(exposure=rng.choice(terms, 900), claims=rng.poisson(0.3, 900))
    spec = {"data": {"exposure": "exposure", "claims": "claims"}, "frequency": {"formula": "cover"}}
    found = bt.check(spec, rows)
    assert found.levels["rows"].sum() == 900 and "totals_row" not in kinds(found)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda sheet: sheet.merge_cells("E2:E3"), "merged over several rows"),
        (
            lambda sheet: setattr(sheet["E2"], "number_format", "#,##0 [$€-407]"),
            "several currencies",
        ),
        (lambda sheet: setattr(sheet["A3"], "value", "=A2"), "#CALC!"),
    ],
)
def test_a_cell_that_a_sheet_does_not_give_one_value_is_an_error(tmp_path, change, words):
    sheet = workbook(PLAIN)
    sheet.active["E4"].number_format = '#,##0 "kr"'
    assert_reads_as(saved(sheet, tmp_path / "p.xlsx"), PLAIN)
    change(sheet.active)
    assert words in refusal(bt.check, BOOK_SPEC, saved(sheet, tmp_path / "p.xlsx"))
