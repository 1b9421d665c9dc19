"""A Parquet file, or a folder of them as one table. Each row group is a partition."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from bayes_tariff.io import labels
from bayes_tariff.io.cells import as_type, from_arrow, workable
from bayes_tariff.io.table import Chunk, Header, Table, flat_names, numbered
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, plural, quoted
from bayes_tariff.spec.tables import Layout

_OWN_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# In nanoseconds, Spark's 9999-12-31 overflows into the year 1816.
_open = partial(parquet.ParquetFile, coerce_int96_timestamp_unit="us")


def open_parquet(path: Path, content: Any, source: Layout, section: str) -> Table:
    """`content` is that of a packed file, and otherwise None."""
    files = [_File.of(x, content, path) for x in (_files(path) if path.is_dir() else [path])]
    for file in files:
        Header.of(path.name, file.names, source, section)  # refuses a repeated name
    keys = [[labels.header_key(name) for name in file.names] for file in files]
    if all(
        len(set(file_keys)) == len(file_keys) for file_keys in keys
    ):  # then case and spaces do not count
        first = {labels.header_key(name): name for file in files[::-1] for name in file.names}
        files = [
            replace(x, names=[*map(first.get, file_keys)])
            for x, file_keys in zip(files, keys, strict=True)
        ]
    types_in_files: dict[str, list[pa.DataType]] = {}
    for file in files:
        for name, arrow in zip(file.names, file.types, strict=True):
            types_in_files.setdefault(name, []).append(arrow)
    types, padded = {name: _common(arrows) for name, arrows in types_in_files.items()}, {}
    for name in dict.fromkeys(name for file in files for name in file.folder):
        values = {file.folder.get(name) or "0" for file in files}
        is_whole = all(re.fullmatch(r"0|-?[1-9]\d{0,8}", x) for x in values)
        types.setdefault(name, pa.int32() if is_whole else pa.string())
        padded[name] = {x: int(x) for x in values if re.fullmatch(r"0[0-9]+", x)}
    notes = []
    for name in types_in_files:
        if lacking := [x.path.name for x in files if name not in x.names and name not in x.folder]:
            cause = f'"{name}" is not in {plural(len(lacking), "file")} ({quoted(lacking)})'
            cause, column = f"{cause}, and is empty there", labels.spell(name)
            notes.append(Note(Kind.FILE, cause, source=path.name, column=column))
    header = Header.of(path.name, list(types), source, section)
    header = replace(header, padded=padded, partial=[note.column for note in notes])
    fields = dict(zip(header.columns, types.items(), strict=True))
    parts = [partial(x.read, group, fields) for x in files for group in range(len(x.sizes))]

    def read(columns: Sequence[str], most: int | None = None) -> Iterator[Chunk]:
        return numbered(part(columns, most) for part in parts)

    table = Table.of(header, partial(read, most=header.head_rows), notes=tuple(notes))
    return replace(table, read=read, partitions=parts, types=(*types.values(),))


@dataclass(frozen=True)
class _File:
    path: Path
    content: Any
    names: list[Any]  # as the table has them
    stored: list[str | dict[str, Any]]  # as the file has them; or a range that pandas describes
    types: list[pa.DataType]
    sizes: list[int]  # of its row groups
    folder: dict[str, str | None]  # from folders named as zone=0150

    @classmethod
    def of(cls, path: Path, content: Any, top: Path) -> "_File":
        """Without the index that pandas makes up, and with one that it keeps only as a range."""
        with _open(content or path) as file:
            schema, groups = file.schema_arrow, range(file.num_row_groups)
            sizes = [file.metadata.row_group(i).num_rows for i in groups]
        about, fields = (
            schema.pandas_metadata or {},
            [x for x in schema if not _OWN_INDEX.match(x.name)],
        )
        names: list[Any] = [x.name for x in fields]
        if len(about.get("column_indexes", ())) > 1:  # written as "('cost', 'sum')"
            names = flat_names(re.findall(r"'([^']*)'[,)]", name) or [name] for name in names)
        ranges = [x for x in about.get("index_columns", ()) if isinstance(x, dict)]
        ranges = [x for x in ranges if x["name"] is not None and str(x["name"]) not in names]
        pairs = (
            map(unquote, x.split("=", 1)) for x in path.relative_to(top).parts[:-1] if "=" in x
        )
        return cls(
            path.absolute(),
            content,
            [*names, *(str(x["name"]) for x in ranges)],
            [*(x.name for x in fields), *ranges],
            [*(x.type for x in fields), *(pa.int64() for _ in ranges)],
            sizes,
            {name: None if value == _NO_PARTITION else value for name, value in pairs},
        )

    def read(
        self,
        group: int,
        fields: dict[str, tuple[str, pa.DataType]],
        columns: Sequence[str],
        most: int | None = None,
    ) -> pd.DataFrame:
        stored, size = dict(zip(self.names, self.stored, strict=True)), self.sizes[group]
        places = [stored.get(fields[column][0]) for column in columns]
        with _open(self.content or self.path) as file:
            wanted = [x for x in places if isinstance(x, str)]
            if most and size > most and wanted:
                table = pa.table(next(file.iter_batches(most, [group], wanted)))
                size = len(table)
            else:
                table = file.read_row_group(group, wanted)

        def cells(place: Any, name: str, arrow: pa.DataType) -> Any:
            if isinstance(place, dict):
                rows = sum(self.sizes[:group]) + np.arange(size)
                return as_type(pa.array(place["start"] + place["step"] * rows), arrow)
            if place is None:
                return pa.repeat(pa.scalar(self.folder.get(name), pa.string()), size).cast(arrow)
            return as_type(table[place], arrow)

        column_places = zip(columns, places, strict=True)
        return from_arrow(pa.table({x: cells(place, *fields[x]) for x, place in column_places}))


def _files(folder: Path) -> list[Path]:
    """With part.2 before part.10, and without the likes of _SUCCESS."""
    walked = os.walk(folder, followlinks=True)
    files = [Path(inner, x).relative_to(folder) for inner, _, names in walked for x in names]
    files = [x for x in files if not any(part.startswith(("_", ".")) for part in x.parts)]
    if not files:
        problem = f'"{folder}" is a folder with no Parquet files. Name a file.'
        raise InputError(problem, kind=Kind.FILE)
    return [folder / x for x in sorted(files, key=lambda x: labels.natural_order(x.as_posix()))]


def _common(types: list[pa.DataType]) -> pa.DataType:
    """A type that holds the values of all. Failing any other, that is text."""
    distinct = {workable(arrow) for arrow in types if not pa.types.is_null(arrow)}
    if len(distinct) > 1:
        distinct = {x.value_type if pa.types.is_dictionary(x) else x for x in distinct}
    if len(distinct) > 1:
        wider = {pa.bool_(): pa.int8(), pa.float32(): pa.float64()}
        distinct = {wider.get(arrow, arrow) for arrow in distinct}
    try:
        schemas = [pa.schema({"": arrow}) for arrow in distinct or types]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()
