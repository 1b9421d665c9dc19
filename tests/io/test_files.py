"""A portfolio gives the same result however it was saved."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_tariff as bt
from tests.books import assert_reads_as, book, with_data
from tests.helpers import doubt, kinds, note, one_model, refusal, two_part, write

SPEC = two_part("zone")
CLEAN = """\
zone,exposure,claims,cost
Malmö,1.5,2,12500.25
Malmö,0.25,0,0
Umeå,1200,3,1234567.5
Umeå,2,1,800
"""
ROWS = pd.read_csv(io.StringIO(CLEAN))
LEVELS = [["zone", "Malmö", 2, 1.75, 2, 12500.25], ["zone", "Umeå", 2, 1202, 4, 1235367.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FIXED = "".join(f"{z:<6}{e:>7}{n:>2}{c:>10}\n" for z, e, n, c in ROWS.itertuples(index=False))


def levels(data, **settings):
    return bt.check(SPEC | {"data": SPEC["data"] | settings}, data).levels.to_numpy().tolist()


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32")},
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "thousands": CLEAN.replace("1234567.5", '"1,234,567.50"').replace("1200", '"1,200"'),
    "european thousands": EUROPEAN.replace("1234567", "1.234.567").replace("1200", "1.200"),
    "spaced thousands": EUROPEAN.replace("1234567", "1\u00a0234\u202f567"),
    "swiss thousands": CLEAN.replace("1234567", "1'234'567"),
    "currency": CLEAN.replace("800", "€800").replace("12500.25", "12500.25 €"),
    "currency words": EUROPEAN.replace("800", "800 SEK").replace("12500", "SEK 12 500"),
    "title": "Portfolio, 2026\nExported today\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "padded with nul": CLEAN.replace("Malmö,0.25", "Malmö\0\0,0.25\0"),
    "header spelling": CLEAN.replace("zone,exposure", " ZONE ,Expo sure"),
    "decomposed letters": CLEAN.replace("ö", "o\u0308", 1),
    "full-width letters": CLEAN.replace("Malmö,0", "Ｍalmö,0"),
    "totals": CLEAN + "Total,1203.75,6,1247867.75\n",
    "totals with no label": CLEAN + ",1203.75,6,1247867.75\n",
    "totals in german": EUROPEAN + "Summe;1203,75;6;1247867,75\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_text_saved_in_any_way_reads_the_same(tmp_path, way):
    saved = SAVED[way]
    (tmp_path / "p").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    assert levels(tmp_path / "p") == LEVELS


def test_parquet_excel_and_frames_read_the_same(tmp_path):
    ROWS.to_parquet(tmp_path / "p.parquet")
    ROWS.to_parquet(tmp_path / "folder", partition_cols=["zone"])
    ROWS.to_excel(tmp_path / "p.xlsx", index=False, startrow=3, startcol=2)
    for data in (ROWS, *tmp_path.iterdir()):
        assert levels(data) == LEVELS


def test_a_sheet_is_found_or_chosen(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for name, times in (("2025", 2), ("2026", 1)):
        sheet = book.create_sheet(name)
        for row in [list(ROWS), *ROWS.to_numpy().tolist() * times]:
            sheet.append(row)
    book.save(path := tmp_path / "p.xlsx")
    assert "Set sheet" in refusal(levels, path)
    assert levels(path, sheet=2026) == LEVELS
    assert '"2026"' in refusal(levels, path, sheet="20266")


def test_fixed_widths_come_from_the_spec(tmp_path):
    path = write(tmp_path / "p.txt", FIXED)
    assert levels(path, widths=[6, 7, 2, 10], names=list(ROWS)) == LEVELS
    assert "Correct widths" in refusal(levels, path, widths=[6, 7, 2, 5], names=list(ROWS))


def test_what_was_found_is_said_and_the_spec_can_override_it(tmp_path):
    (path := tmp_path / "p.csv").write_bytes(("Title\n" + EUROPEAN).encode("utf-16"))
    said = " ".join(map(str, bt.check(SPEC, path).notes))
    assert all(x in said for x in ("utf-16", "semicolons", "line 2", "decimal comma"))
    path.write_bytes(("zone#cost\n" + CLEAN.replace(",", "#")).encode("cp850"))
    assert levels(path, encoding="cp850", separator="#", header_row=2, decimal=".") == LEVELS


@pytest.mark.parametrize(("decimal", "total"), [(",", 3.734), (".", 3734)])
def test_an_ambiguous_number_is_an_error_until_the_spec_settles_it(tmp_path, decimal, total):
    path = write(tmp_path / "p.csv", "zone;exposure;claims;cost\na;1;1;1,234\na;1;1;2,500\n")
    assert "Set decimal" in refusal(levels, path)
    assert levels(path, decimal=decimal)[0][-1] == pytest.approx(total)


def test_a_row_of_totals_is_noted_with_its_amounts(tmp_path):
    found = note(bt.check(SPEC, write(tmp_path / "p.csv", SAVED["totals"])), "totals_row")
    assert (found.rows, found.claims) == (1, 6)


def test_a_last_level_called_total_is_a_policy_when_nothing_adds_up(tmp_path):
    found = bt.check(SPEC, write(tmp_path / "p.csv", CLEAN + "Total cover,1,1,5\n"))
    assert "totals_row" not in kinds(found) and len(found.levels) == 3


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("exposure", "exposur"), ['no column "exposure"', 'mean "exposur"']),
        (CLEAN.replace("cost", "claims"), ["repeats", '"claims"']),
        ("Zone,ZONE,exposure,claims,cost\na,b,1,1,1\n", ["could mean"]),
        (CLEAN.replace("0.25,0,0", "0.25,0"), ["4 columns", "1 line (3)"]),
        (CLEAN.replace("0.25,0,0", "0,25,0,0"), ["4 columns", "1 line (3)"]),
        (CLEAN.replace("Malmö,0.25", '"Malmö,0.25'), ["p.csv", "quote"]),
        ("zone,exposure,claims,cost\n", ["no rows"]),
        ("", ["no rows"]),
        ("\0\1\2" * 3 + "x" * 99, ["not a table"]),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, text, words):
    message = refusal(levels, write(tmp_path / "p.csv", text))
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("name", "words"),
    [("p.sav", "SPSS"), ("p.7z", "7-Zip"), ("p.xls", "web page"), ("p.dta", "format")],
)
def test_a_file_that_is_not_read_is_called_what_it_is(tmp_path, name, words):
    assert words in refusal(levels, write(tmp_path / name, ROWS.to_html()))


def test_an_arrow_stream_is_read(tmp_path):
    table = pa.table(book())
    with pa.ipc.new_stream(tmp_path / "p.arrows", table.schema) as stream:
        stream.write(table)
    assert_reads_as(tmp_path / "p.arrows", book())


def test_a_stray_byte_in_utf_8_is_refused_and_not_taken_for_a_code_page(tmp_path):
    (tmp_path / "p.csv").write_bytes(CLEAN.encode() + b"Lule\xe5,1,0,0\n")
    assert "line 6" in refusal(levels, tmp_path / "p.csv")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Malmö", "Umeå"]),
        ("utf-16-be", ["Malmö", "Umeå"]),
        ("cp1254", ["Çankırı", "Iğdır"]),
        ("cp1250", ["Łódź województwo", "Kraków śródmieście"]),
        ("cp1251", ["Москва центр", "Санкт-Петербург"]),
        ("cp932", ["東京都の自動車", "大阪府のバイク"]),
    ],
)
def test_a_code_page_is_never_guessed(tmp_path, encoding, names):
    text = CLEAN.replace("Malmö", names[0]).replace("Umeå", names[1])
    (tmp_path / "p.csv").write_bytes(text.encode(encoding))
    found = doubt("encoding", levels, tmp_path / "p.csv")
    assert "line 2" in found.cause and "Set encoding" in found.remedy
    assert {row[1] for row in levels(tmp_path / "p.csv", encoding=encoding)} == set(names)


def test_a_code_page_that_would_garble_utf_8_stops_the_run(tmp_path):
    doubt("encoding", levels, write(tmp_path / "p.csv", CLEAN), encoding="cp1252")
    assert levels(write(tmp_path / "p.csv", "\ufeff" + CLEAN), encoding="cp1252") == LEVELS


def test_amounts_in_two_currencies_are_refused(tmp_path):
    text = CLEAN.replace("800", "$800").replace("12500.25", "12500.25 €")
    assert "EUR and USD" in refusal(levels, write(tmp_path / "p.csv", text))


def test_a_missing_file_suggests_the_nearest(tmp_path):
    write(tmp_path / "policies.csv", CLEAN)
    assert 'mean "policies.csv"' in refusal(levels, tmp_path / "polices.csv")


@pytest.mark.parametrize("name", ["p.csv.gz", "p.parquet", "p.xlsx"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    path = tmp_path / name
    getattr(ROWS, {"z": "to_csv", "t": "to_parquet", "x": "to_excel"}[name[-1]])(path)
    path.write_bytes(path.read_bytes()[:-30])
    assert "cannot be" in refusal(levels, path)


def spelled(value, decimal, thousands, currency):
    text = f"{value:,.2f}".translate({ord(","): thousands, ord("."): decimal})
    return currency.format(text)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    seed=st.integers(0, 1000),
    names=st.lists(
        st.sampled_from(["Åre", "a, b", 'x "y"', "NA", "0150", "18-25", "a;b", "Orléans", "|"]),
        min_size=1,
        unique=True,
    ),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")]),
    currency=st.sampled_from(["{}", "€{}", "{} kr", " {} "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Motor book"], []]]),
)
def test_random_portfolios_in_random_dialects_read_back_equal(
    tmp_path_factory, seed, names, separator, marks, currency, encoding, ending, quoting, title
):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 30)
    rows = pd.DataFrame({"zone": rng.choice(names, size), "claims": rng.integers(1, 4, size)})
    rows["exposure"] = rng.integers(1, 300_000, size) / 100
    rows["cost"] = rng.integers(1, 10**9, size) / 100
    text = rows.assign(
        exposure=[spelled(x, *marks, "{}") for x in rows["exposure"]],
        cost=[spelled(x, *marks, currency) for x in rows["cost"]],
    )[rng.permutation(list(rows))]
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=separator, lineterminator=ending, quoting=quoting)
        writer.writerows([*title, list(text), *text.to_numpy().tolist()])
    spec = with_data(
        one_model("frequency", "zone"), encoding="cp1252" if "12" in encoding else None
    )
    found = bt.check(spec, path).levels.set_index("level")
    expected = rows.groupby("zone").sum()
    assert len(found) == len(expected)
    assert found.loc[expected.index, list(expected)].to_numpy() == pytest.approx(
        expected.to_numpy()
    )


@pytest.mark.parametrize("separator", [" ", "\t"])
def test_a_table_from_rs_write_table_is_read_or_its_row_names_are_named(tmp_path, separator):
    options = {"sep": separator, "quoting": csv.QUOTE_NONNUMERIC}
    ROWS.to_csv(path := tmp_path / "p.txt", index=False, **options)
    assert levels(path) == LEVELS
    ROWS.set_axis([*"1234"]).to_csv(path, index_label=False, **options)
    assert "row.names = FALSE" in refusal(levels, path)
