"""Tables in memory: pandas, Dask, and whatever speaks Arrow, such as Polars and DuckDB."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow as pa

from bayes_tariff.io import labels
from bayes_tariff.io.cells import from_arrow, workable
from bayes_tariff.io.table import (
    CHUNK_ROWS,
    Chunk,
    Header,
    Table,
    column_names,
    flat_names,
    numbered,
)
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError
from bayes_tariff.spec.tables import Layout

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
        return pa.table(data) if hasattr(data, "__arrow_c_stream__") else data
    except (pa.ArrowException, TypeError) as error:
        raise InputError(
            f"The data is not a table that Arrow can read ({error}). Give a pandas DataFrame, or "
            "the path of a file.",
            kind=Kind.FILE,
        ) from None


def open_frame(data: Any, source: Layout, section: str, name: str | None = None) -> Table:
    name = name or _NAMES.get(section, "the data")
    if isinstance(data, pa.Table):
        header = Header.of(name, data.column_names, source, section)
        named, starts = data.rename_columns(header.columns), range(0, len(data), CHUNK_ROWS)

        def read_arrow(columns: Sequence[str]) -> Iterator[Chunk]:
            return numbered(from_arrow(named.select(columns).slice(i, CHUNK_ROWS)) for i in starts)

        return Table.of(header, read_arrow, types=tuple(map(workable, data.schema.types)))
    if not (isinstance(data, pd.DataFrame) or hasattr(data, "to_delayed")):
        raise InputError(
            f"{name.capitalize()} is a {type(data).__name__}. Give a path, or a table of pandas, "
            "Polars, Arrow or Dask.",
            kind=Kind.FILE,
        )
    parts = [] if isinstance(data, pd.DataFrame) else data.to_delayed()
    header = Header.of(name, _names(data._meta if parts else data), source, section)

    def read(columns: Sequence[str]) -> Iterator[Chunk]:
        starts = () if parts else range(0, len(data), CHUNK_ROWS)
        frames = chain(
            (x.compute() for x in parts), (data.iloc[i : i + CHUNK_ROWS] for i in starts)
        )
        return numbered(columns_of(frame, header, columns) for frame in frames)

    return Table.of(header, read, partitions=parts)


def columns_of(frame: pd.DataFrame, header: Header, columns: Sequence[str]) -> pd.DataFrame:
    """Under the header's names, which also take in the index."""
    cells = frame.set_axis(header.columns[: frame.shape[1]], axis=1).reset_index(drop=True)
    for name, level in zip(header.columns[frame.shape[1] :], _index_levels(frame), strict=False):
        cells[name] = frame.index.get_level_values(level)
    return cells[list(columns)]


def _names(frame: pd.DataFrame) -> list[object]:
    """The columns, and then each named level of the index, where `groupby` puts its factors."""
    return [*_column_names(frame), *(frame.index.names[i] for i in _index_levels(frame))]


def _column_names(frame: pd.DataFrame) -> list[object]:
    in_parts = isinstance(frame.columns, pd.MultiIndex)
    return flat_names(frame.columns) if in_parts else list(frame.columns)


def _index_levels(frame: pd.DataFrame) -> list[int]:
    taken = {None, labels.MISSING, *column_names(_column_names(frame))}
    return [i for i, name in enumerate(frame.index.names) if labels.spell(name) not in taken]
