"""What the public functions share."""

import json
import operator
import os
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_tariff.io.files import Destination, write_csv
from bayes_tariff.notes import InputError, Note, NoteWarning, nearest, notes_warn, on_screen

PathLike = str | os.PathLike[str]
_FILES = {
    "fit": (
        "relativities parameters validation rates coefficients factor_tests one_way importance "
        "total predictive_checks priors thin_ends stand_ins thresholds tail_quantiles "
        "limit_factors reconciliation premiums current premium_changes selection rule_costs "
        "development experience indication overrides impact movers premium_limits",
        "tariff.xlsx rates.json rates.sql rules.toml fit.zip",
    ),
    "compare": (
        "comparison pointwise high_pareto_k lift double_lift lorenz by_factor outside_gains "
        "outside_gains_by_level",
        "",
    ),
    "monitor": ("monitor mix new_levels", ""),
    "suggest": ("steps gains importance interactions", "spec.toml"),
}


def whole_number(name: str, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 0:
        raise InputError(f"{name} is {value!r}. Give a whole number, 0 or more.")
    return operator.index(value)


def announce(notes: Iterable[Note]) -> None:
    """So that a script that never looks at the notes still hears of each."""
    for note in notes if notes_warn.get() else ():
        warnings.warn(on_screen(note), NoteWarning, stacklevel=3)


def table_named(name: str, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    if name not in tables:
        raise InputError(f'There is no table "{name}". {nearest(name, tables)}')
    return tables[name].copy()


def file_names(result: str) -> list[str]:
    """All that such a result can have."""
    tables, others = _FILES[result]
    return [*(f"{x}.csv" for x in tables.split()), *others.split(), "summary.json", "report.html"]


def check_destination(folder: PathLike, result: str, reads: Collection[Path]) -> None:
    """Before the work starts."""
    Destination(Path(folder), result, reads).check(file_names(result))


def write_results(
    folder: Path, tables: Mapping[str, pd.DataFrame], summary: Mapping[str, Any], report: str
) -> None:
    for name, table in tables.items():
        write_csv([table], folder / f"{name}.csv")
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
    (folder / "report.html").write_text(report, "utf-8")
