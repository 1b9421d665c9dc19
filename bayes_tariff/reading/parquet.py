"""A Parquet file, or a folder of them as one table. Each row group is a partition."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from bayes_tariff.notes import InputError, Note, plural, quoted
from bayes_tariff.reading import labels
from bayes_tariff.reading.cells import from_arrow, workable
from bayes_tariff.reading.frames import table_of
from bayes_tariff.reading.table import Header, Table
from bayes_tariff.spec.tables import Source

_OWN_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def open_parquet(path: Path, source: Source, section: str) -> Table:
    files = _files(path) if path.is_dir() else [path]
    folders = [_partition_values(file.relative_to(path)) for file in files]
    schemas, groups = [], []
    for file in files:
        with _open(file.resolve()) as opened:
            schemas.append(opened.schema_arrow)
            groups.append(opened.num_row_groups)
    for schema in schemas:
        Header.of(path.name, schema.names, source, section)  # refuses a repeated name
    names = [x for x in _united([s.names for s in schemas]) if not _OWN_INDEX.fullmatch(x)]
    types = {x: _common([s.field(x).type for s in schemas if x in s.names]) for x in names}
    for name in _united(folders):
        types.setdefault(name, _partition_type({folder.get(name) for folder in folders}))
    parts = [
        partial(_read_group, file.resolve(), group, types, folder)
        for file, folder, count in zip(files, folders, groups, strict=True)
        for group in range(count)
    ]
    header = Header.of(path.name, list(types), source, section)
    table = table_of(header, lambda: (part() for part in parts))
    notes = []
    for name in names:
        pairs = zip(files, schemas, folders, strict=True)
        if lacking := [f.name for f, s, folder in pairs if name not in (*s.names, *folder)]:
            message = f'{path.name}: "{name}" is not in {plural(len(lacking), "file")}'
            notes.append(Note("file", f"{message} ({quoted(lacking)}), and is empty there."))
    return replace(table, notes=tuple(notes), partitions=parts, types=tuple(types.values()))


def read_parquet(content: bytes) -> pa.Table:
    with _open(pa.BufferReader(content)) as file:
        return file.read([x for x in file.schema_arrow.names if not _OWN_INDEX.fullmatch(x)])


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
        with (folder / file).open("rb") as opened:
            if opened.read(4) != b"PAR1":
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
    if len(distinct) > 1 and all(pa.types.is_integer(x) or pa.types.is_floating(x) for x in types):
        return pa.float64() if any(map(pa.types.is_floating, types)) else pa.int64()
    try:
        schemas = [pa.schema({"": arrow}) for arrow in distinct or types]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()


def _read_group(
    file: Path, group: int, types: dict[str, pa.DataType], folder: dict[str, str | None]
) -> pd.DataFrame:
    with _open(file) as opened:
        own = opened.read_row_group(group)

    def column(name: str, arrow: pa.DataType) -> Any:
        if name not in own.column_names:
            return pa.repeat(pa.scalar(folder.get(name), pa.string()), len(own)).cast(arrow)
        if own[name].type == pa.float32() and arrow == pa.float64():
            return own[name].cast(pa.string()).cast(arrow)  # so that 0.1 stays 0.1
        return own[name].cast(arrow)

    return from_arrow(pa.table({name: column(name, arrow) for name, arrow in types.items()}))
