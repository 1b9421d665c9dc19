"""Each engine prices an Arrow table, which it holds in columns of its own types."""

import datetime
import json
import os
import re
import sqlite3
from decimal import Decimal
from functools import cache, partial

import duckdb
import numpy as np
import psycopg
import pyarrow as pa
import pytest
from psycopg.sql import SQL, Identifier

from bayes_tariff.rating.export.json_export import as_json
from bayes_tariff.rating.export.sql import as_sql
from bayes_tariff.rating.export.sql_dialects import dialect_named
from tests.helpers import ROOT

MANUAL = (ROOT / "docs/export.md").read_text("utf-8")
READER = {}
exec(re.search(r"```python\n(import bisect.*?)```", MANUAL, re.DOTALL)[1], READER)
POSTGRES_TYPES = {
    "float": "real",
    "double": "double precision",
    "int64": "bigint",
    "bool": "boolean",
    "date32": "date",
    "timestamp": "timestamp",
    "decimal128": "numeric",
}


def query_of(fit, dialect=None):
    return as_sql(fit._filing.rate_table, dialect_named(dialect))


def last_column(cursor, rows):
    assert [x[0] for x in cursor.description] == [*rows.column_names, "premium"]
    return np.array([row[-1] for row in cursor.fetchall()], float)


def cells_of(rows):
    return list(zip(*(column.to_pylist() for column in rows.columns), strict=True))


def in_sqlite(fit, rows, dialect=None):
    def stored(cell):
        return str(cell) if isinstance(cell, Decimal | datetime.date) else cell

    database = sqlite3.connect(":memory:")
    names = ", ".join('"{}"'.format(name.replace('"', '""')) for name in rows.column_names)
    database.execute(f"CREATE TABLE policies ({names})")
    insert = f"INSERT INTO policies VALUES ({', '.join('?' * rows.num_columns)})"
    database.executemany(insert, [tuple(map(stored, row)) for row in cells_of(rows)])
    return last_column(database.execute(query_of(fit, dialect)), rows)


def in_duckdb(fit, rows, dialect=None):
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.register("frame", rows)
    database.execute("CREATE TABLE policies AS SELECT * FROM frame")
    return last_column(database.execute(query_of(fit, dialect)), rows)


def in_postgres(fit, rows):
    address = os.environ.get("BAYES_TARIFF_POSTGRES") or pytest.skip("no BAYES_TARIFF_POSTGRES")
    types = (POSTGRES_TYPES.get(re.match(r"\w+", str(x))[0], "text") for x in rows.schema.types)
    columns = [
        SQL("{} {}").format(Identifier(name), SQL(kind))
        for name, kind in zip(rows.column_names, types, strict=True)
    ]
    with psycopg.connect(address) as database, database.cursor() as cursor:
        cursor.execute(SQL("CREATE TEMPORARY TABLE policies ({})").format(SQL(", ").join(columns)))
        with cursor.copy("COPY policies FROM STDIN") as copy:
            for row in cells_of(rows):
                copy.write_row(row)
        return last_column(cursor.execute(query_of(fit, "postgres")), rows)


@cache
def spark_session():
    from pyspark.sql import SparkSession

    settings = {
        "spark.ui.enabled": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.sql.shuffle.partitions": "1",
    }
    return SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()


def in_spark(fit, rows, folder, column=-1):
    from pyarrow import parquet

    parquet.write_table(rows.append_column("row", pa.array(range(len(rows)))), folder / "x.parquet")
    spark_session().read.parquet(str(folder / "x.parquet")).createOrReplaceTempView("policies")
    priced = spark_session().sql(query_of(fit, "spark")).collect()
    return np.array([row[column] for row in sorted(priced, key=lambda row: row["row"])], float)


def by_the_manuals_reader(fit, rows):
    plan = json.loads(as_json(fit._filing.rate_table))
    return np.array([READER["premium"](plan, row) for row in rows.to_pylist()])


ENGINES = {
    "the JSON reader": by_the_manuals_reader,
    "SQLite": in_sqlite,
    "DuckDB": in_duckdb,
    "SQLite, in its dialect": partial(in_sqlite, dialect="sqlite"),
    "DuckDB, in its dialect": partial(in_duckdb, dialect="duckdb"),
    "PostgreSQL": in_postgres,
}


def assert_same(premiums, expected, rows, engine, rtol=1e-9):
    differs = ~np.isclose(premiums, expected, rtol=rtol, atol=0, equal_nan=True)
    faults = [
        (premiums[k], np.asarray(expected)[k], rows.slice(k, 1).to_pylist()[0])
        for k in np.flatnonzero(differs)[:3]
    ]
    assert not faults, f"{engine}, in {differs.sum()} of {len(rows)} rows: {faults}"


def assert_all_give(expected, fit, rows, rtol=1e-9, but=()):
    rows = rows if isinstance(rows, pa.Table) else pa.Table.from_pandas(rows, preserve_index=False)
    for name in (name for name in ENGINES if name not in but):
        assert_same(ENGINES[name](fit, rows), expected, rows, name, rtol)
