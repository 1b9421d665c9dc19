"""The one way in for every table: portfolio, claims, quotes, neighbours or a tariff in force."""

import contextlib
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_tariff.notes import InputError
from bayes_tariff.reading.excel import is_workbook, open_workbook
from bayes_tariff.reading.table import CHUNK_ROWS, Chunk, Header, Table, column_names, no_rows
from bayes_tariff.reading.text import open_text
from bayes_tariff.spec.loading import missing_file
from bayes_tariff.spec.tables import Source

DataLike = Any  # a path, a pandas DataFrame or a Dask DataFrame

_HEAD_ROWS = 20_000
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


def open_table(data: DataLike, source: Source, section: str, wanted: Collection[str]) -> Table:
    """Open a table. `wanted` names columns, which helps to find the sheet and the header."""
    if isinstance(data, pd.DataFrame):
        header = Header("the data", column_names(data.columns), section, decimal=source.decimal)
        pieces = [data.iloc[i : i + CHUNK_ROWS] for i in range(0, len(data), CHUNK_ROWS)]
        return _of_frames(header, lambda: pieces)
    if is_dask(data):
        header = Header("the data", column_names(data.columns), section, decimal=source.decimal)
        parts = data.to_delayed()
        return replace(_of_frames(header, lambda: (p.compute() for p in parts)), partitions=parts)
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"The data is a {type(data).__name__}. Give a path or a DataFrame.")
    path = Path(data)
    if not path.exists():
        raise InputError(missing_file(path))
    with _explained(path, section):
        table = _open_path(path, source, section, wanted)

    def chunks() -> Iterator[Chunk]:
        with _explained(path, section):
            yield from table.chunks()

    return replace(table, chunks=chunks)


def is_dask(data: DataLike) -> bool:
    return hasattr(data, "to_delayed")


def as_chunk(frame: pd.DataFrame, header: Header, rows_before: int = 0) -> Chunk:
    lines = rows_before + 1 + np.arange(len(frame))
    empty = np.ones(len(frame), bool)
    for _, column in frame.items():
        if not (empty := empty & pd.isna(column.array)).any():
            break
    # One column that is empty is a missing level, not an empty row.
    return Chunk(frame.set_axis(header.columns, axis=1), lines).take(~empty | (frame.shape[1] < 2))


def _of_frames(header: Header, frames: Callable[[], Iterable[pd.DataFrame]]) -> Table:
    def chunks() -> Iterator[Chunk]:
        rows = 0
        for frame in frames():
            if len((chunk := as_chunk(frame, header, rows)).lines):
                yield chunk
            rows += len(frame)

    first = next(chunks(), None)
    if first is None:
        raise no_rows(header)
    return Table(header, first.frame.iloc[:_HEAD_ROWS], chunks)


def _open_path(path: Path, source: Source, section: str, wanted: Collection[str]) -> Table:
    if not path.is_dir():
        with path.open("rb") as file:
            magic = file.read(8)
        if is_workbook(path, magic):
            return open_workbook(path, source, section, wanted)
        if not magic.startswith(b"PAR1"):
            return open_text(path, source, section, wanted)
    import pyarrow.dataset

    dataset = pyarrow.dataset.dataset(path.resolve(), format="parquet", partitioning="hive")
    names = [name for name in dataset.schema.names if not name.startswith("__index_level")]
    names = [name for name in names if name != "__null_dask_index__"]
    header = Header(path.name, column_names(names), section, decimal=source.decimal)
    groups = [group for file in dataset.get_fragments() for group in file.split_by_row_group()]
    parts = [partial(_read_group, group, dataset.schema, names) for group in groups]
    return replace(_of_frames(header, lambda: (part() for part in parts)), partitions=parts)


def _read_group(group: Any, schema: pa.Schema, names: list[str]) -> pd.DataFrame:
    return group.to_table(schema=schema, columns=names).to_pandas(ignore_metadata=True)


@contextlib.contextmanager
def _explained(path: Path, section: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise InputError(
            f"{path.name} cannot be decoded ({error}).\nSet encoding under [{section}]."
        ) from None
    except _DAMAGE as error:
        raise InputError(
            f"{path.name} cannot be read ({error}).\nCheck that it is whole, and export it again."
        ) from None
