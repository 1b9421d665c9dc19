"""Writing scored policies, with the input's own columns as they came."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa

from bayes_tariff.io.cells import as_type, unwrapped
from bayes_tariff.io.files import write_csv
from bayes_tariff.notes import InputError


def write_text(frames: Iterator[pd.DataFrame], path: Path) -> None:
    write_csv(
        (pd.DataFrame({k: _printable(x) for k, x in frame.items()}) for frame in frames), path
    )


def write_parquet(frames: Iterator[pd.DataFrame], path: Path, types: Sequence[pa.DataType]) -> None:
    """`types` are those of the leading columns, where the input declares them."""
    from pyarrow import parquet

    first = _as_arrow(next(frames))
    added = [pa.string() if pa.types.is_null(x) else x for x in first.schema.types[len(types) :]]
    schema = pa.schema(zip(first.column_names, [*types, *added], strict=True))
    with parquet.ParquetWriter(path, schema) as writer:
        writer.write_table(_cast(first, schema))
        for frame in frames:
            try:
                writer.write_table(_cast(_as_arrow(frame), schema))
            except pa.ArrowException as error:
                raise InputError(
                    f"A column changes its type from one part of the data to the next ({error}). "
                    "Give it one type, or write to CSV."
                ) from None


def arrow_types(frame: pd.DataFrame) -> list[pa.DataType]:
    return _as_arrow(frame).schema.types


def with_usual_types(frame: pd.DataFrame) -> pd.DataFrame:
    """As pandas would read the columns, except whole numbers with gaps, which it would round."""

    def usual(column: pd.Series) -> pd.Series:
        if not isinstance(column.dtype, pd.ArrowDtype) or (
            column.dtype.kind in "iu" and column.hasnans
        ):
            return column
        return pa.array(column).to_pandas()

    return pd.DataFrame({name: usual(column) for name, column in frame.items()})


def _cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    return pa.table(list(map(as_type, table.columns, schema.types)), schema=schema)


def _as_arrow(frame: pd.DataFrame) -> pa.Table:
    def array(column: pd.Series) -> pa.Array:
        if isinstance(column.dtype, pd.SparseDtype):
            column = column.sparse.to_dense()
        attempts = [column]
        if column.dtype == object:  # an empty cell of a sheet is "", whatever the others hold
            attempts.append(column.mask(column == ""))
        for cells in attempts:
            try:
                converted = pa.array(cells)
            except (pa.ArrowException, OverflowError):
                continue
            if pa.types.is_dictionary(arrow := converted.type):  # later chunks may have more levels
                return converted.cast(pa.dictionary(pa.int32(), arrow.value_type, arrow.ordered))
            return converted
        return pa.array(column.astype("string"), pa.string())

    return pa.table([array(column) for _, column in frame.items()], list(map(str, frame.columns)))


def _printable(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    arrow = column.dtype.pyarrow_dtype
    if isinstance(arrow, pa.BaseExtensionType):
        return unwrapped(column)
    if pa.types.is_floating(arrow):  # so that a float32 of 0.1 prints as 0.1
        return pd.Series(pa.array(column).to_numpy(zero_copy_only=False), column.index)
    if pa.types.is_nested(arrow):
        cells = [None if x is None else str(x) for x in pa.array(column).to_pylist()]
        return pd.Series(cells, column.index, object)
    return column
