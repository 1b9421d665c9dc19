"""Scoring leaves the input's own columns as they came."""

import datetime
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.books import saved
from tests.helpers import write

QUOTES = pa.table(
    {
        "id": [2**53 + 1, None, 3],
        "zone": pa.array(["A", "B", "A"]).dictionary_encode(),
        "sold": [datetime.date(2024, 2, 1), None, datetime.date(9999, 12, 31)],
        "at": pa.array([0, 10**9, None], pa.timestamp("ms", "Europe/Stockholm")),
        "age": ["young", "adult", "senior"],
        "sum": [Decimal("1.10"), Decimal("12345678901234567.89"), None],
        "share": pa.array([0.1, None, 1], pa.float32()),
        "code": ["0150", " x ", "=1+1"],
        "flag": [True, None, False],
        "drivers": [[1, 2], None, []],
        "nothing": pa.nulls(3, pa.int8()),
    }
)


@pytest.mark.parametrize("container", ["file", "arrow"])
def test_parquet_keeps_its_values_types_and_order(plain_fit, tmp_path, container):
    parquet.write_table(QUOTES, path := tmp_path / "in.parquet", row_group_size=2)
    plain_fit.score_to(tmp_path / "out.parquet", path if container == "file" else QUOTES)
    found, expected = parquet.read_table(tmp_path / "out.parquet"), parquet.read_table(path)
    assert found.schema.types[:-4] == expected.schema.types
    assert found.select(QUOTES.column_names).to_pylist() == QUOTES.to_pylist()


def test_text_keeps_its_cells(plain_fit, tmp_path):
    lines = ["id,zone,age,sum,sold", "007,a,young,1.10,01/02/24", "9007199254740993,B,adult,,NA"]
    plain_fit.score_to(tmp_path / "out.csv", write(tmp_path / "in.csv", "\n".join(lines)))
    found = (tmp_path / "out.csv").read_text().splitlines()
    assert [line.rsplit(",", 4)[0] for line in found] == lines


def test_typed_values_are_printed_whole(plain_fit, tmp_path):
    plain_fit.score_to(tmp_path / "out.csv", QUOTES)
    found = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert found["id"].tolist() == ["9007199254740993", "", "3"]
    assert found["sum"].tolist() == ["1.10", "12345678901234567.89", ""]
    assert (found["sold"][2], found["share"][0]) == ("9999-12-31", "0.1")


def test_the_parts_of_a_folder_come_in_their_own_order(plain_fit, policies, tmp_path):
    for i in range(12):
        saved(policies[i : i + 1].assign(part=i), tmp_path / "in" / f"part.{i}.parquet")
    assert plain_fit.score(tmp_path / "in")["part"].tolist() == list(range(12))


def test_a_polars_frame_is_priced_as_a_pandas_one(plain_fit, policies):
    found = plain_fit.score(pl.from_pandas(policies))
    assert found["premium"].equals(plain_fit.score(policies)["premium"])


def test_so_do_names_extension_types_and_an_index_held_as_a_range(plain_fit, tmp_path):
    quotes = pd.DataFrame({"zone": "A", "age": "young", "2020.0": [1, 2, 3]})
    quotes = quotes.assign(quarter=pd.Period("2024Q1")).set_axis(pd.RangeIndex(7, 10, name="key"))
    table = pa.table(quotes).append_column("uuid", pa.array([bytes([200] * 16)] * 3, pa.uuid()))
    if hasattr(pa, "json_"):
        table = table.append_column("json", pa.array(["{}"] * 3, pa.json_()))
    parquet.write_table(table, path := tmp_path / "in.parquet", row_group_size=2)
    plain_fit.score_to(tmp_path / "out.parquet", path)
    found, expected = parquet.read_table(tmp_path / "out.parquet"), parquet.read_table(path)
    assert found.select(table.column_names).equals(expected)
    assert found["key"].to_pylist() == [7, 8, 9]
    plain_fit.score_to(tmp_path / "out.csv", path)
    assert pd.read_csv(tmp_path / "out.csv")["quarter"][0] == "2024Q1"
