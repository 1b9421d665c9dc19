"""What the public functions share."""

import json
import operator
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_tariff.notes import InputError, Note, NoteWarning, nearest, notes_warn
from bayes_tariff.tariff import storage
from bayes_tariff.tariff.files import check_folder, write_csv

PathLike = str | os.PathLike[str]


def whole_number(name: str, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 0:
        raise InputError(f"{name} is {value!r}. Give a whole number, 0 or more.")
    return operator.index(value)


def announce(notes: Iterable[Note]) -> None:
    """So that a script that never looks at the notes still hears of each."""
    for note in notes if notes_warn.get() else ():
        warnings.warn(str(note), NoteWarning, stacklevel=3)


def table_named(name: str, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    if name not in tables:
        raise InputError(f'There is no table "{name}". {nearest(name, tables)}')
    return tables[name].copy()


def check_holds_no_fit(folder: Path) -> None:
    check_folder(folder)
    if (folder / storage.FILE).exists():
        raise InputError(f'"{folder}" holds a fit, whose report would be lost. Choose another.')


def write_results(
    folder: Path, tables: Mapping[str, pd.DataFrame], summary: Mapping[str, Any], report: str
) -> None:
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
    (folder / "report.html").write_text(report, "utf-8")
