"""The one way in for every table: portfolio, claims, quotes, neighbours or a tariff in force."""

import contextlib
import os
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from bayes_tariff import datasets
from bayes_tariff.datasets.catalogue import r_frames
from bayes_tariff.notes import InputError, nearest
from bayes_tariff.reading.archives import DAMAGE, ZIP, open_bytes, whole_content
from bayes_tariff.reading.excel import OLD_OFFICE, open_workbook
from bayes_tariff.reading.frames import in_memory, open_frame
from bayes_tariff.reading.parquet import PARQUET, is_parquet, open_parquet, read_parquet
from bayes_tariff.reading.table import Chunk, Table
from bayes_tariff.reading.text import open_text
from bayes_tariff.spec.loading import missing_file
from bayes_tariff.spec.tables import Claims, Data, Source

DataLike = Any  # a path, or a table of pandas, Polars, Arrow or Dask

_ARROW_FILES = {
    b"ARROW1": lambda file: pa.ipc.open_file(file).read_all(),
    b"\xff\xff\xff\xff": lambda file: pa.ipc.open_stream(file).read_all(),
}
_R_FILES = (b"RDX2\n", b"RDX3\n", b"X\n\0\0\0")


def open_table(data: DataLike, source: Source, section: str, wanted: Collection[str]) -> Table:
    """Open a table. `wanted` names columns, which helps to find the sheet and the header."""
    if not isinstance(data, str | os.PathLike):
        return open_frame(in_memory(data), source, section)
    path = Path(data)
    if not path.exists():
        raise InputError(missing_file(path))
    with _explained(path, section):
        table = _open_path(path, source, section, wanted)

    def chunks() -> Iterator[Chunk]:
        with _explained(path, section):
            yield from table.chunks()

    parts = [partial(_read_partition, part, path, section) for part in table.partitions]
    return replace(table, chunks=chunks, partitions=parts)


def open_source(
    data: DataLike | None, source: Data | Claims, section: str, wanted: Collection[str]
) -> Table:
    """The table that was passed, or else the file or the dataset that the spec names."""
    if data is None and source.dataset:
        return open_frame(datasets.load(source.dataset), source, section, source.dataset)
    if data is None and source.file is None:
        raise InputError(
            f"There {'are no claims' if section == 'claims' else 'is no data'}. Set file under "
            f"[{section}], or pass --{section} FILE ({section}= in Python)."
        )
    return open_table(source.file if data is None else data, source, section, wanted)


def _open_path(path: Path, source: Source, section: str, wanted: Collection[str]) -> Table:
    if path.is_dir():
        return open_parquet(path, source, section)
    with open_bytes(path) as file:
        start = file.read(8)
    if start.startswith(PARQUET):
        if is_parquet(path):  # and not packed
            return open_parquet(path, source, section)
        return open_frame(read_parquet(whole_content(path)), source, section, path.name)
    if start.startswith((ZIP, OLD_OFFICE)):
        return open_workbook(path, source, section, wanted)
    for magic, read in _ARROW_FILES.items():
        if start.startswith(magic):
            table = read(pa.BufferReader(whole_content(path)))
            return open_frame(table, source, section, path.name)
    if start.startswith(_R_FILES):
        return open_frame(_r_frame(path, source, section), source, section, path.name)
    return open_text(path, source, section, wanted)


def _r_frame(path: Path, source: Source, section: str) -> Any:
    frames = r_frames(path, whole_content(path))
    if not frames:
        raise InputError(f"{path.name} holds no data frame. Save the table as one, or as CSV.")
    if (name := source.sheet or ", ".join(frames)) not in frames:
        raise InputError(
            f"{path.name}: set sheet under [{section}] to the name of a data frame. "
            f"{nearest(source.sheet or '', frames)}"
        )
    return frames[name]


def _read_partition(read: Any, path: Path, section: str) -> Any:
    with _explained(path, section):
        return read()


@contextlib.contextmanager
def _explained(path: Path, section: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise InputError(
            f"{path.name} cannot be decoded ({error}).\nSet encoding under [{section}]."
        ) from None
    except DAMAGE as error:
        raise InputError(
            f"{path.name} cannot be read ({error}).\nCheck that it is whole, and export it again."
        ) from None
