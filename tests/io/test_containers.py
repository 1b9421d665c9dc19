"""The container and the types may differ. If the values do not, neither does the tariff."""

import gzip
import subprocess
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather, parquet

import bayes_tariff as bt
from tests.books import AMOUNTS, BOOK_SPEC, assert_reads_as, book, saved, with_data, workbook
from tests.helpers import column, need_program, note, one_model, refusal, two_part

ARROW = pa.Table.from_pandas(book())


class OnlyAStream:
    def __arrow_c_stream__(self, requested_schema=None):
        return ARROW.__arrow_c_stream__(requested_schema)


FRAMES = {
    "arrow table": lambda: ARROW,
    "arrow batch": lambda: ARROW.to_batches()[0],
    "arrow stream": OnlyAStream,
    "polars": lambda: pl.from_arrow(ARROW),
    "lazy polars": lambda: pl.from_arrow(ARROW).lazy(),
    "polars enum": lambda: pl.from_arrow(ARROW).cast({"zone": pl.Enum([*"CBAZ"])}),
    "factors in the index": lambda: book().set_index(["zone", "fuel"]),
    "a repeated index": lambda: book().set_axis([7] * 24),
    "columns in two levels": lambda: pd.concat({"sum": book()}, axis=1).swaplevel(axis=1),
    "all objects": lambda: book().astype(object),
    "all categories": lambda: book().astype("category"),
    "sparse": lambda: book().astype({"claims": "Sparse[int]", "cost": "Sparse[float]"}),
    "bytes": lambda: book(zone=lambda x: x["zone"].str.encode("ascii")),
    "durations": lambda: book(exposure=lambda x: pd.to_timedelta(x["exposure"] * 365.25, "D")),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", FRAMES)
def test_any_frame_reads_as_a_plain_one(way):
    assert_reads_as(FRAMES[way](), book())


@pytest.mark.slow
def test_a_stream_that_can_be_read_once_serves_a_comparison(policies):
    stream = pa.Table.from_pandas(policies).to_reader()
    specs = {x: one_model("frequency", x) | {"sampling": {"draws": 100}} for x in ("age", "fuel")}
    assert bt.compare(specs, stream, folds=2).table()["spec"].tolist() == ["age", "fuel"]


def test_what_is_no_table_is_refused():
    assert "Give a path, or a table" in refusal(bt.check, BOOK_SPEC, [[1, 2]])
    assert "lists" in refusal(bt.check, BOOK_SPEC, book(zone=[[1]] * 24))


def test_feather_is_read(tmp_path):
    feather.write_feather(ARROW, tmp_path / "p.feather")
    assert_reads_as(tmp_path / "p.feather", book())


def test_bytes_in_a_code_page_need_its_name():
    plain = book(zone=np.repeat(["Håby", "Höby", "Näs"], 8))
    data = plain.assign(zone=plain["zone"].str.encode("latin-1"))
    assert "Set encoding" in refusal(bt.check, BOOK_SPEC, data)
    assert_reads_as(data, plain, with_data(BOOK_SPEC, encoding="latin-1"))


@pytest.mark.parametrize(
    "cells",
    [
        np.array([0.1, 0.3, 0.7], "float32"),
        np.array([0.1, 0.3, 0.7], "float16"),
        [b"0.1", b"0.3", b"0.7"],
        ["10%", "30 %", "70,0%"],
        [Decimal("0.10"), Decimal("0.30"), Decimal("0.70")],
    ],
    ids=lambda x: repr(x[0]),
)
def test_a_value_on_the_edge_of_a_band_stays_there_in_any_type(cells):
    spec = one_model("frequency", "share", {"share": {"bands": [0.3, 0.7]}})
    found = column(bt.check(spec, book(share=np.tile(cells, 8))).levels, "rows")
    assert found.to_dict() == {"<0.3": 8, "[0.3, 0.7)": 8, ">=0.7": 8}


@pytest.mark.parametrize(
    "words", [("FALSE", "TRUE"), ("falsch", "wahr"), ("N", "Y"), (False, True)]
)
def test_a_count_may_be_true_or_false(tmp_path, words):
    plain = book(claims=lambda x: x["claims"].clip(upper=1))
    data = plain.assign(claims=np.take(words, plain["claims"]))
    assert_reads_as(saved(data, tmp_path / "p.csv"), plain)


@pytest.mark.parametrize("term", ["increasing", "smooth"])
@pytest.mark.parametrize("order", [["low", "medium", "high"], [3, 2, 1]])
def test_an_ordered_categorical_gives_its_order(tmp_path, term, order):
    data = book(grade=pd.Categorical(order * 8, order, ordered=True))
    declared = one_model("frequency", f"{term}(grade)", {"grade": {"order": order}})
    expected = bt.glm(declared, data.astype({"grade": object})).coefficients()
    for table in (data, pa.Table.from_pandas(data)):
        found = bt.glm(declared | {"variables": {}}, table).coefficients()
        pd.testing.assert_frame_equal(found, expected)
    assert expected["level"].tolist()[1:] == list(map(str, order))


@pytest.mark.parametrize(
    "first",
    [{"exposure": 1}, {"fuel": None}, {"fuel": 95}, {"exposure": np.float32(0.1)}],
    ids=str,
)
def test_the_files_of_a_folder_may_differ_in_types_and_in_order(tmp_path, first):
    head, tail = book()[:12].assign(**first), book()[12:]
    saved(head, tmp_path / "1.parquet")
    saved(tail[tail.columns[::-1]], tmp_path / "2.parquet")
    head = head.assign(exposure=head["exposure"].astype(str).astype(float))
    assert_reads_as(tmp_path, pd.concat([head.replace({"fuel": {95: "95"}}), tail]))


def test_a_column_that_some_files_lack_is_missing_there(tmp_path):
    saved(book()[:12].drop(columns="fuel"), tmp_path / "1.parquet")
    saved(book()[12:], tmp_path / "2.parquet")
    assert_reads_as(tmp_path, book(fuel=lambda x: x["fuel"].where(x.index >= 12)))
    assert '"1.parquet"' in note(bt.check(BOOK_SPEC, tmp_path), "file").message


@pytest.mark.slow
@pytest.mark.parametrize(
    "zones", [["0150", "150", "0275"], ["1.1", "1.10", "1e3"], ["1", "x y", None]]
)
def test_codes_survive_partitions_and_text(tmp_path, zones):
    plain = book(zone=np.repeat(zones, 8))
    parquet.write_to_dataset(pa.Table.from_pandas(plain), tmp_path / "folder", ["zone"])
    for data in (tmp_path / "folder", saved(plain, tmp_path / "p.csv")):
        assert_reads_as(data, plain)


def test_whole_numbers_above_the_precision_of_a_float_stay_apart_beside_nulls(tmp_path):
    zones = np.repeat([2**53, 2**53 + 1, None], 8).tolist()
    parquet.write_table(ARROW.set_column(0, "zone", pa.array(zones)), tmp_path / "p.pq")
    assert_reads_as(tmp_path / "p.pq", book(zone=[x and str(x) for x in zones]))


def saved_as(suffix, sheet, folder):
    """LibreOffice converts it to any format but xlsx."""
    path = saved(sheet, folder / "p.xlsx")
    if suffix != "xlsx":
        profile = f"-env:UserInstallation={folder.as_uri()}/profile"
        command = [need_program("soffice"), profile, "--headless", "--convert-to", suffix, path]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return path.with_suffix(f".{suffix}")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_a_sheet_gives_a_code_as_it_shows_it(tmp_path, suffix):
    sheet = workbook(book(zone=np.repeat([150, 275, 4100], 8)))
    for cell in sheet.active["A"][1:]:
        cell.number_format = "0000"
    for cell in sheet.active["C"][1:]:
        cell.number_format = "00"  # which must not round an amount
    sheet.active.merge_cells("A2:A9")
    plain = book(zone=np.repeat(["0150", "0275", "4100"], 8))
    assert_reads_as(saved_as(suffix, sheet, tmp_path), plain)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_a_column_may_be_formatted_in_one_currency_but_not_in_two(tmp_path, suffix):
    sheet = workbook(book())
    for cell in sheet.active["E"][1:]:
        cell.number_format = "[$€-407]#,##0"
    assert_reads_as(saved_as(suffix, sheet, tmp_path), book())
    sheet.active["E2"].number_format = "[$£-809]#,##0"
    assert "currencies" in refusal(bt.check, BOOK_SPEC, saved_as(suffix, sheet, tmp_path))


def test_a_formula_with_no_saved_value_is_not_taken_for_no_claims(tmp_path):
    sheet = workbook(book())
    sheet.active["D2"], sheet.active["E2"] = "=1+1", "=2*500"
    assert '"#CALC!"' in refusal(bt.check, BOOK_SPEC, saved(sheet, tmp_path / "p.xlsx"))


# One table in many containers, types and layouts.

TYPES = {
    "zone": ["object", "string", "category", "string[pyarrow]", "bytes"],
    "group": ["int8", "Int64", "float64", "float32", "category", "str", "int32[pyarrow]"],
    "share": ["float64", "float32", "Float32", "str", "decimal", "percent"],
    "exposure": ["float64", "float32", "double[pyarrow]", "str", "decimal"],
    "claims": ["int64", "uint8", "float32", "Int16", "str", "gaps"],
    "cost": ["float64", "Float64", "str", "decimal", "gaps"],
}
SPEC = two_part("zone + group + share", variables={"share": {"bands": [0.3, 0.7]}})


def typed(cells, kind):
    made = {
        "bytes": lambda: cells.map(str.encode, na_action="ignore"),
        "decimal": lambda: cells.map(lambda x: Decimal(f"{x:.2f}")),
        "percent": lambda: cells.map("{:.0%}".format),
        "gaps": lambda: cells.where(cells > 0),
    }
    return made[kind]() if kind in made else cells.astype(kind)


def as_text(frame):
    """The cells as a program that writes text would print them."""
    show = {bytes: bytes.decode, float: lambda x: f"{x:.7g}"}
    return frame.astype(object).map(lambda x: "" if pd.isna(x) else show.get(type(x), str)(x))


def laid_out(frame, plain, layout):
    """As rows of text."""
    rows, text = [], as_text(frame)

    def total(label, own):
        sums = {name: f"{plain[name][own].sum():.2f}" for name in AMOUNTS} | {"zone": label}
        return [sums.get(name, "") for name in frame]

    for zone, own in plain.groupby("zone", dropna=False, sort=False).groups.items():
        rows += text.loc[own].to_numpy().tolist()
        rows += [total(f"{zone} Total", own)] * ("subtotals" in layout)
        rows += [[""] * frame.shape[1], list(frame)] * ("pages" in layout)
    rows += [total("Grand total", plain.index)] * ("total" in layout)
    rows += [["Figures are provisional"]] * ("footnote" in layout)
    return [["Motor book"], []] * ("title" in layout) + [list(frame), *rows]


def in_container(container, frame, rows, folder):
    text = "\n".join(",".join(row) for row in rows).encode()
    if container in ("csv", "gzip"):
        path = folder / ("p.gz" if container == "gzip" else "p")
        path.write_bytes(gzip.compress(text) if container == "gzip" else text)
        return path
    return {
        "xlsx": lambda: saved(workbook(rows), folder / "p.xlsx"),
        "pandas": lambda: frame,
        "indexed": lambda: frame.set_index("group"),
        "dask": lambda: dd.from_delayed(
            [dask.delayed(frame[i : i + 25]) for i in range(0, len(frame), 25)], frame[:0]
        ),
        "arrow": lambda: pa.Table.from_pandas(frame),
        "polars": lambda: pl.from_arrow(pa.Table.from_pandas(frame, preserve_index=False)),
        "parquet": lambda: saved(frame, folder / "p.parquet", row_group_size=17),
        "folder": lambda: frame.to_parquet(folder, partition_cols=["group"]) or folder,
    }[container]()


@pytest.mark.slow
@pytest.mark.parametrize(
    "container",
    ["csv", "gzip", "xlsx", "pandas", "indexed", "dask", "arrow", "polars", "parquet", "folder"],
)
@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    types=st.fixed_dictionaries({name: st.sampled_from(own) for name, own in TYPES.items()}),
    layout=st.sets(st.sampled_from(["title", "subtotals", "total", "footnote", "pages"])),
)
def test_one_table_in_any_form_gives_the_same_levels_cells_and_fit(
    tmp_path_factory, container, seed, types, layout
):
    rng, size = np.random.default_rng(seed), 120
    claims = rng.poisson(1.5, size)
    plain = pd.DataFrame(
        {
            "zone": rng.choice(np.array(["0150", "150", "NA", "Åre", None]), size),
            "group": rng.choice([2, 7, 10], size),
            "share": rng.choice([0.1, 0.3, 0.55, 0.7], size),
            "exposure": rng.integers(1, 200, size) / 100,
            "claims": claims,
            "cost": claims * rng.integers(1000, 99_999, size) / 100,
        }
    )
    frame = pd.DataFrame({name: typed(plain[name], kind) for name, kind in types.items()})
    frame = frame[rng.permutation(list(frame))].sample(frac=1, random_state=seed)
    rows = laid_out(frame, plain.fillna({"zone": "other"}), layout)
    data = in_container(container, frame, rows, tmp_path_factory.mktemp("form"))
    assert_reads_as(data, plain.astype({"group": str}), SPEC, ("zone", "group"))
    cells = plain.groupby(["zone", "group", np.digitize(plain["share"], [0.3, 0.7])], dropna=False)
    assert bt.glm(SPEC, data).summary()["models"]["frequency"]["cells"] == cells.ngroups
