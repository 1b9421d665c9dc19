"""A Parquet file, or a folder of them as one table. Each row group is a partition."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_tariff.notes import InputError, Note, plural, quoted
from bayes_tariff.reading import labels
from bayes_tariff.reading.cells import as_type, from_arrow, workable
from bayes_tariff.reading.frames import table_of
from bayes_tariff.reading.table import Header, Table, flat_names
from bayes_tariff.spec.tables import Source

PARQUET = b"PAR1"

_OWN_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def open_parquet(path: Path, source: Source, section: str) -> Table:
    files = [_File.of(file, path) for file in (_files(path) if path.is_dir() else [path])]
    for file in files:
        Header.of(path.name, file.names, source, section)  # refuses a repeated name
    files = _with_the_same_names(files)
    names = _united([file.types for file in files])
    types = {x: _common([file.types[x] for file in files if x in file.types]) for x in names}
    padded = {}
    for name in _united([file.folder for file in files]):
        values = {file.folder.get(name) for file in files}
        types.setdefault(name, _partition_type(values))
        padded[name] = {x: int(x) for x in values if x and re.fullmatch(r"0[0-9]+", x)}
    notes, lacked = [], []
    for name in names:
        if lacking := [f.path.name for f in files if name not in (*f.types, *f.folder)]:
            message = f'{path.name}: "{name}" is not in {plural(len(lacking), "file")}'
            notes.append(Note("file", f"{message} ({quoted(lacking)}), and is empty there."))
            lacked.append(labels.spell(name))
    header = Header.of(path.name, list(types), source, section)
    header = replace(header, padded=padded, partial=lacked)
    parts = [partial(f.read, group, types) for f in files for group in range(len(f.sizes))]
    table = table_of(header, lambda: (part() for part in parts))
    return replace(table, notes=tuple(notes), partitions=parts, types=tuple(types.values()))


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == PARQUET


def read_parquet(content: bytes) -> pa.Table:
    with _open(pa.BufferReader(content)) as file:
        return _as_saved(file.read(), 0)


@dataclass(frozen=True)
class _File:
    path: Path
    names: list[str]
    arrow: list[pa.DataType]
    sizes: list[int]  # of its row groups
    folder: dict[str, str | None]

    @classmethod
    def of(cls, path: Path, top: Path) -> "_File":
        with _open(path.resolve()) as file:
            schema = _as_saved(file.schema_arrow.empty_table(), 0).schema
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        folder = _partition_values(path.relative_to(top))
        return cls(path.absolute(), schema.names, schema.types, sizes, folder)

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        return dict(zip(self.names, self.arrow, strict=True))

    def read(self, group: int, types: dict[str, pa.DataType]) -> pd.DataFrame:
        with _open(self.path) as file:
            own = _as_saved(file.read_row_group(group), sum(self.sizes[:group]))
        columns = dict(zip(self.names, own.columns, strict=True))
        for name in types.keys() - columns.keys():
            columns[name] = pa.repeat(pa.scalar(self.folder.get(name), pa.string()), len(own))
        return from_arrow(pa.table({x: as_type(columns[x], arrow) for x, arrow in types.items()}))


def _as_saved(table: pa.Table, rows_before: int) -> pa.Table:
    """Without the index that pandas makes up, and with what it keeps only in the metadata."""
    about = table.schema.pandas_metadata or {}
    table = table.select(
        [i for i, x in enumerate(table.schema.names) if not _OWN_INDEX.fullmatch(x)]
    )
    if len(about.get("column_indexes", ())) > 1:  # written as "('cost', 'sum')"
        parts = [re.findall(r"'([^']*)'[,)]", name) or [name] for name in table.column_names]
        table = table.rename_columns(flat_names(parts))
    for index in about.get("index_columns", ()):
        name = index.get("name") if isinstance(index, dict) else None
        if name is not None and str(name) not in table.column_names:
            rows = rows_before + np.arange(len(table))
            table = table.append_column(str(name), pa.array(index["start"] + index["step"] * rows))
    return table


def _with_the_same_names(files: list[_File]) -> list[_File]:
    """Names that differ only in case or spaces are one column, unless a file has both."""
    keys = [[labels.header_key(name) for name in file.names] for file in files]
    if any(len(set(own)) < len(own) for own in keys):
        return files
    first = {labels.header_key(name): name for file in files[::-1] for name in file.names}
    return [
        replace(file, names=[first[key] for key in own])
        for file, own in zip(files, keys, strict=True)
    ]


def _open(file: Any) -> Any:
    from pyarrow import parquet

    # In nanoseconds, Spark's 9999-12-31 overflows into the year 1816.
    return parquet.ParquetFile(file, coerce_int96_timestamp_unit="us")


def _files(folder: Path) -> list[Path]:
    """With part.2 before part.10, and without the likes of _SUCCESS."""
    found = [
        Path(inner, name).relative_to(folder)
        for inner, _, names in os.walk(folder, followlinks=True)
        for name in names
    ]
    found = [x for x in found if not any(p.startswith(("_", ".")) for p in x.parts)]
    if not found:
        raise InputError(f'"{folder}" is a folder with no Parquet files. Name a file.')
    for file in found:
        if not is_parquet(folder / file):
            raise InputError(
                f'{folder.name}: "{file}" is not Parquet. Move it away, or name one file.'
            )
    return [folder / x for x in sorted(found, key=lambda x: labels.natural_order(x.as_posix()))]


def _united(names: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(name for own in names for name in own))


def _partition_values(file: Path) -> dict[str, str | None]:
    """From folders named as zone=0150."""
    pairs = (map(unquote, part.split("=", 1)) for part in file.parts[:-1] if "=" in part)
    return {name: None if value == _NO_PARTITION else value for name, value in pairs}


def _partition_type(values: set[str | None]) -> pa.DataType:
    """Whole numbers only if they would be written the same way again."""
    plain = all(x is None or re.fullmatch(r"0|-?[1-9]\d{0,8}", x) for x in values)
    return pa.int32() if plain else pa.string()


def _common(types: list[pa.DataType]) -> pa.DataType:
    """A type that holds the values of all. Failing any other, that is text."""
    distinct = {workable(arrow) for arrow in types if not pa.types.is_null(arrow)}
    if len(distinct) > 1:
        distinct = {x.value_type if pa.types.is_dictionary(x) else x for x in distinct}
    if len(distinct) == 1:
        return distinct.pop()
    kinds = pa.types.is_boolean, pa.types.is_integer, pa.types.is_floating
    if distinct and all(any(is_kind(x) for is_kind in kinds) for x in distinct):
        return pa.float64() if any(map(pa.types.is_floating, distinct)) else pa.int64()
    try:
        schemas = [pa.schema({"": arrow}) for arrow in distinct or types]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()
