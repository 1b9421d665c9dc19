"""The one way in for every table: portfolio, claims, quotes, neighbours or a tariff in force."""

import contextlib
import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayes_tariff.io import catalogue
from bayes_tariff.io.frames import in_memory, open_frame
from bayes_tariff.io.packing import unpacked, whole_content
from bayes_tariff.io.parquet import open_parquet
from bayes_tariff.io.table import Chunk, Header, Table
from bayes_tariff.io.text import open_text
from bayes_tariff.io.workbooks import WORKBOOKS, open_workbook
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, nearest
from bayes_tariff.spec.loading import missing_file
from bayes_tariff.spec.tables import Claims, Data, Layout

DataLike = Any  # a path, or a table of pandas, Polars, Arrow or Dask

# A file's format is the one that its name ends in. With any other ending it is text.
_PARQUET, _R_FILES = (".parquet", ".parq", ".pq"), (".rds", ".rda", ".rdata")
_XPORT_ZERO = 2.0**-260  # what pandas makes of 0 in a SAS transport file
_FRAMES: dict[str, Any] = {
    **dict.fromkeys((".feather", ".arrow", ".ipc"), lambda x: pa.ipc.open_file(x).read_all()),
    ".arrows": lambda x: pa.ipc.open_stream(x).read_all(),
    ".sas7bdat": partial(pd.read_sas, format="sas7bdat", encoding="infer"),
    ".xpt": lambda x: pd.read_sas(x, format="xport", encoding=None).replace(_XPORT_ZERO, 0.0),
}
_NOT_READ = {
    ".7z": "a 7-Zip archive",
    ".rar": "a RAR archive",
    ".pdf": "a PDF",
    ".json": "JSON",
    ".xml": "XML",
    ".numbers": "a file of Apple's Numbers",
    **dict.fromkeys((".sav", ".zsav"), "an SPSS file"),
    **dict.fromkeys((".htm", ".html"), "a web page"),
    **dict.fromkeys((".mdb", ".accdb", ".dbf", ".db", ".sqlite", ".duckdb"), "a database"),
}


def open_table(data: DataLike, source: Layout, section: str, wanted: Collection[str]) -> Table:
    """Open a table. `wanted` names columns, which helps to find the sheet and the header."""
    if not isinstance(data, str | os.PathLike):
        return open_frame(in_memory(data), source, section)
    path = Path(data)
    if not path.exists():
        raise InputError(missing_file(path), kind=Kind.FILE)
    with _explained(path):
        table = _open_path(path, source, section, wanted)

    def read(columns: Sequence[str]) -> Iterator[Chunk]:
        with _explained(path):
            yield from table.read(columns)

    parts = [partial(_read_partition, part, path) for part in table.partitions]
    return replace(table, read=read, partitions=parts)


def open_source(
    data: DataLike | None, source: Data | Claims, section: str, wanted: Collection[str]
) -> Table:
    """The table that was passed, or else the file or the dataset that the spec names."""
    if data is None and source.dataset:
        return open_frame(catalogue.load(source.dataset), source, section, source.dataset)
    if data is None and source.file is None:
        raise InputError(
            f"There {'are no claims' if section == 'claims' else 'is no data'}. Set file under "
            f"[{section}], or pass --{section} FILE ({section}= in Python).",
            kind=Kind.FILE,
        )
    return open_table(source.file if data is None else data, source, section, wanted)


def _open_path(path: Path, source: Layout, section: str, wanted: Collection[str]) -> Table:
    if path.is_dir() or path.suffix.lower() in _PARQUET:
        return open_parquet(path, None, source, section)
    with unpacked(path) as (_, ending):
        if ending in _NOT_READ:
            raise InputError(
                f"{path.name} is {_NOT_READ[ending]}. Save its table as CSV, Excel or Parquet.",
                kind=Kind.FILE,
            )
    if ending in _PARQUET:
        return open_parquet(path, whole_content(path), source, section)
    if ending in WORKBOOKS:
        return open_workbook(path, whole_content(path), ending, source, section, wanted)
    if ending in _R_FILES:
        return open_frame(_r_frame(path, source, section), source, section, path.name)
    if ending == ".dta":
        return _open_stata(path, source, section)
    if ending in _FRAMES:
        return open_frame(_FRAMES[ending](whole_content(path)), source, section, path.name)
    return open_text(path, source, section, wanted)


def _open_stata(path: Path, source: Layout, section: str) -> Table:
    """A number with a label is that label as a level, and still the number where one is wanted."""
    with pd.read_stata(whole_content(path), iterator=True, convert_categoricals=False) as file:
        frame, sets = file.read(), file.value_labels()
        named = {
            x: sets[set_name]
            for x, set_name in zip(frame, file._lbllist, strict=True)
            if set_name in sets
        }
    table = open_frame(
        frame.astype(dict.fromkeys(named, object)).replace(named), source, section, path.name
    )
    padded = {
        x: {text: int(code) for code, text in label_of.items()} for x, label_of in named.items()
    }
    return replace(table, header=replace(table.header, padded=padded))


def _r_frame(path: Path, source: Layout, section: str) -> Any:
    frames = catalogue.r_frames(path, whole_content(path).getvalue())
    if not frames:
        problem = f"{path.name} holds no data frame. Save the table as one, or as CSV."
        raise InputError(problem, kind=Kind.FILE)
    if (name := source.sheet or ", ".join(frames)) not in frames:
        cause = f"the data frame must be named. {nearest(source.sheet or '', frames)}"
        raise Header(path.name, (), section).asking(Kind.FILE, cause, "To name it, set sheet")
    return frames[name]


def _read_partition(read: Any, path: Path, columns: Sequence[str]) -> Any:
    with _explained(path):
        return read(columns)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        remedy = "Check that it is whole, and that it is in the format that its name ends in."
        if path.is_dir():
            remedy = "Check that the folder holds only the Parquet files of one table."
        elif path.suffix.lower() == ".xpt":
            remedy += " Only version 5 of SAS's transport format is read."
        elif path.suffix.lower() in WORKBOOKS:
            remedy += (
                " Some systems give a web page, XML or text such a name. Open it in a spreadsheet, "
                "and save it as .xlsx or CSV, with no password."
            )
        cause = f"{path.name} cannot be read ({error!s:.200})"
        raise InputError(Note(Kind.FILE, cause, remedy=remedy)) from error
