"""Columns of any type, as the few that the readers of numbers, dates and labels know."""

from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_tariff.numerics.arrays import Array

_NARROW_FLOATS = {
    *("float16", "float32", "Float32"),
    *("halffloat[pyarrow]", "float[pyarrow]"),
}
_MAY_HOLD_BYTES = ("bytes", "mixed", "mixed-integer", "unknown-array")


def plain(column: pd.Series, encoding: str) -> pd.Series:
    """With bytes as text, and with narrow floats as the numbers that they show.

    It raises `UnicodeError` for bytes in another encoding, and `TypeError` for cells like lists.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense(), encoding)
    if isinstance(dtype, pd.CategoricalDtype):
        categories = pd.Series(dtype.categories)
        converted = plain(categories, encoding)
        return column if converted is categories else _taken(converted, column.array.codes)
    if dtype.name in _NARROW_FLOATS:
        narrow = np.float16 if dtype.name in ("float16", "halffloat[pyarrow]") else np.float32
        return pd.Series(_widened(column.to_numpy(narrow, na_value=np.nan)))
    if isinstance(dtype, pd.ArrowDtype):
        arrow = dtype.pyarrow_dtype
        if isinstance(arrow, pa.BaseExtensionType):
            return plain(unwrapped(column), encoding)
        if pa.types.is_nested(arrow):
            raise TypeError(arrow)
        if pa.types.is_dictionary(arrow) or arrow != workable(arrow):
            return plain(from_arrow(pa.table({"": pa.array(column)}))[""], encoding)
        if pa.types.is_null(arrow):
            return pd.Series(np.full(len(column), np.nan))
        if dtype.type is not bytes:
            return column
    elif dtype.kind != "S" and (
        dtype != "object" or pd.api.types.infer_dtype(column) not in _MAY_HOLD_BYTES
    ):
        return column
    codes, values = pd.factorize(column)
    texts = [x.decode(encoding).rstrip("\0") if isinstance(x, bytes) else x for x in values]
    return _taken(pd.Series(texts, dtype=object), codes)


def unwrapped(column: pd.Series) -> pd.Series:
    """A column of one of Arrow's extension types, such as UUIDs or periods, as what it shows."""
    cells = pa.array(column)
    if cells.type.extension_name.startswith("pandas."):
        return pd.Series(cells.type.to_pandas_dtype().__from_arrow__(cells), column.index)
    shown = [str(x) if isinstance(x, UUID) else x for x in cells.to_pylist()]
    return pd.Series(shown, column.index, object)


def _taken(values: pd.Series, codes: Array) -> pd.Series:
    return values.reindex(codes).reset_index(drop=True)


def _widened(narrow: Array) -> Array:
    """So that a float32 written as 0.1 is 0.1, and not 0.10000000149. Whole numbers are exact."""
    bits, values = pd.factorize(narrow.view(f"u{narrow.itemsize}"))
    values = values.view(narrow.dtype)
    return np.where(values == np.rint(values), values, values.astype(str).astype(float))[bits]


def workable(arrow: pa.DataType) -> pa.DataType:
    """The nearest Arrow type that pandas can compute with."""
    if pa.types.is_dictionary(arrow):
        return pa.dictionary(pa.int32(), workable(arrow.value_type), arrow.ordered)
    if pa.types.is_list(arrow) or pa.types.is_large_list(arrow):
        inner = workable(arrow.value_type)
        return arrow if inner == arrow.value_type else pa.large_list(inner)
    if pa.types.is_string_view(arrow):
        return pa.large_string()
    return pa.large_binary() if pa.types.is_binary_view(arrow) else arrow


def as_type(column: pa.ChunkedArray, arrow: pa.DataType) -> pa.ChunkedArray:
    if column.type == arrow:
        return column
    if arrow == pa.float64() and (column.type == pa.float32() or pa.types.is_decimal(column.type)):
        column = column.cast(pa.string())  # so that 0.1 stays 0.1
    return column.cast(arrow)


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """Each column keeps its Arrow type, so that no key, date or decimal passes through a float."""
    columns = [
        pc.run_end_decode(column) if pa.types.is_run_end_encoded(column.type) else column
        for column in table.columns
    ]
    table = pa.table(
        [as_type(column, workable(column.type)) for column in columns], table.column_names
    )
    return table.to_pandas(
        types_mapper=lambda arrow: None if pa.types.is_dictionary(arrow) else pd.ArrowDtype(arrow)
    )


def as_arrow_text(column: pd.Series) -> pa.Array | pa.ChunkedArray | None:
    """The column for Arrow's functions of text, if its type is one of text."""
    if isinstance(getattr(column.dtype, "pyarrow_dtype", None), pa.BaseExtensionType):
        return None
    is_text = column.dtype not in (object, "category") and column.dtype.type is str
    return pa.array(column) if is_text else None


def blank(column: pd.Series) -> Array:
    """The cells that are empty, or hold only spaces."""
    if (text := as_arrow_text(column)) is not None:
        is_blank = pc.or_(pc.utf8_is_space(text), pc.equal(pc.binary_length(text), 0))
        return pc.fill_null(is_blank, True).to_numpy(zero_copy_only=False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, spaces = column.array.codes, blank(pd.Series(column.dtype.categories))
        return np.append(spaces, True)[codes] if spaces.any() else codes < 0
    is_missing = np.asarray(pd.isna(column.array))
    if column.dtype == object:
        return is_missing | np.array(
            [type(x) is str and not x.strip() for x in column.to_numpy()], bool
        )
    return is_missing


def row_hashes(frame: pd.DataFrame) -> Array:
    """Rows whose cells are all alike have one number."""
    return pd.util.hash_pandas_object(as_texts(frame), index=False).to_numpy()


def as_texts(frame: pd.DataFrame) -> pd.DataFrame:
    """For telling cells apart. Bytes are not decoded, as they may be no text."""
    objects = (x for x in frame if as_arrow_text(frame[x]) is None and frame[x].dtype.kind in "OS")
    return frame.assign(**{x: frame[x].astype(object).map(str) for x in objects}).astype(str)
