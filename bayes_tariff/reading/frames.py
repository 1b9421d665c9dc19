"""Tables in memory: pandas, Dask, and whatever speaks Arrow, such as Polars and DuckDB."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_tariff.notes import InputError
from bayes_tariff.reading import labels
from bayes_tariff.reading.cells import from_arrow, workable
from bayes_tariff.reading.table import (
    CHUNK_ROWS,
    Chunk,
    Header,
    Table,
    column_names,
    flat_names,
    no_rows,
)
from bayes_tariff.spec.tables import Source

_HEAD_ROWS = 20_000
_NAMES = {"claims": "the claims"}


def in_memory(data: Any) -> Any:
    """An Arrow table for anything that can give one, since a stream can be read only once.

    Anything else, such as a path or a pandas DataFrame, is left as it is.
    """
    if isinstance(data, pd.DataFrame | pd.Series | pa.Table) or hasattr(data, "to_delayed"):
        return data
    if hasattr(type(data), "collect_schema") and hasattr(type(data), "collect"):  # a lazy query
        data = data.collect()
    try:
        if hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
            return pa.table(data)
        if hasattr(data, "to_table"):
            return data.to_table()
        if hasattr(data, "__dataframe__"):
            from pyarrow import interchange

            return interchange.from_dataframe(data)
    except (pa.ArrowException, TypeError) as error:
        raise InputError(
            f"The data is not a table that Arrow can read ({error}). Give a pandas DataFrame, or "
            "the path of a file."
        ) from None
    return data


def open_frame(data: Any, source: Source, section: str, name: str | None = None) -> Table:
    name = name or _NAMES.get(section, "the data")
    if isinstance(data, pa.Table):
        starts = range(0, len(data), CHUNK_ROWS)
        table = table_of(
            Header.of(name, data.column_names, source, section),
            lambda: (from_arrow(data.slice(i, CHUNK_ROWS)) for i in starts),
        )
        return replace(table, types=tuple(map(workable, data.schema.types)))
    if hasattr(data, "to_delayed"):
        parts = data.to_delayed()
        header = Header.of(name, _names(data._meta), source, section)
        return replace(table_of(header, lambda: (p.compute() for p in parts)), partitions=parts)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"{name.capitalize()} is a {type(data).__name__}. Give a path, or a table of pandas, "
            "Polars, Arrow or Dask."
        )
    pieces = [data.iloc[i : i + CHUNK_ROWS] for i in range(0, len(data), CHUNK_ROWS)]
    return table_of(Header.of(name, _names(data), source, section), lambda: pieces)


def as_chunk(frame: pd.DataFrame, header: Header, rows_before: int = 0) -> Chunk:
    cells = frame.set_axis(header.columns[: frame.shape[1]], axis=1).reset_index(drop=True)
    for name, level in zip(header.columns[frame.shape[1] :], _index_levels(frame), strict=False):
        cells[name] = frame.index.get_level_values(level)
    return Chunk(cells, rows_before + 1 + np.arange(len(frame)))


def table_of(header: Header, frames: Callable[[], Iterable[pd.DataFrame]]) -> Table:
    def chunks() -> Iterator[Chunk]:
        rows = 0
        for frame in frames():
            if len(frame):
                yield as_chunk(frame, header, rows)
            rows += len(frame)

    for chunk in chunks():
        if len(head := chunk.take(~chunk.empty).frame.iloc[:_HEAD_ROWS]):
            return Table(header, head, chunks)
    raise no_rows(header)


def _names(frame: pd.DataFrame) -> list[object]:
    """The columns, and then each named level of the index, where `groupby` puts its factors."""
    return [*_column_names(frame), *(frame.index.names[i] for i in _index_levels(frame))]


def _column_names(frame: pd.DataFrame) -> list[object]:
    in_parts = isinstance(frame.columns, pd.MultiIndex)
    return flat_names(frame.columns) if in_parts else list(frame.columns)


def _index_levels(frame: pd.DataFrame) -> list[int]:
    taken = {None, labels.MISSING, *column_names(_column_names(frame))}
    return [i for i, name in enumerate(frame.index.names) if labels.spell(name) not in taken]
