"""A table of relativities from outside: the tariff in force, or what an earlier fit wrote."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.opening import open_table
from bayes_tariff.io.table import Chunk, Header
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note
from bayes_tariff.portfolio.rows.findings import RowCheck, invalid, judge
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.passes import small_table
from bayes_tariff.spec.tables import Source

BASE_RATE = "base_rate"
IN_THE_ROW = "levels in the row"  # a column that only a short table has


@dataclass(frozen=True)
class TariffTable:
    name: str
    factors: dict[str, dict[str, float]]  # log relativities, by the factor's key and then by level
    by_peril: bool
    models: set[str]  # all that the file has for the peril, if it has a column for them
    accepted: tuple[Note, ...] = ()  # the doubts on the file

    def of(self, factor: str) -> dict[str, float] | None:
        return self.factors.get(labels.header_key(factor))


def read_tariff_table(
    source: Source, section: str, model: str, peril: str, accept: Collection[str] = ()
) -> TariffTable:
    """Columns `factor`, `level` and `relativity` or `rate`.

    If it has a column `peril` or `model`, only the rows of this peril and this model count.
    """
    path = Path(source.file or "")
    path = path / "relativities.csv" if path.is_dir() else path
    table = open_table(path, source, section, ["factor", "level", "relativity", "rate"])
    if table.header.matches(IN_THE_ROW):
        raise InputError(
            f"{path.name} has the short table, with groups of levels or charges as its rows. Name "
            "the folder that it was written to."
        )
    rate = "rate" if table.header.matches("rate") else "relativity"
    factor, level, rate = table.header.find(["factor", "level", rate]).values()
    chunk, accepted = small_table(table, [rate], accept)
    chunk, perils = rows_for(table.header, chunk, "peril", peril)
    chunk, models = rows_for(table.header, chunk, "model", model)
    rows = Inspection(table.header.primed(table.head, [rate]), chunk)
    remedy = "A relativity must be above 0."
    values = rows.number(rate, remedy)
    rows.flag(invalid(rate, "is not positive", remedy), values <= 0)
    rows.flag(invalid(factor, "is empty", "Name the factor on every row."), chunk.blanks[factor])
    names = [labels.header_key(name) for name in rows.labels(factor)]
    levels = list(rows.labels(level))
    rows.flag(
        RowCheck(Kind.INVALID_ROWS, "a level is repeated", "List each level once."),
        pd.MultiIndex.from_arrays([names, levels]).duplicated(),
    )
    if errors := judge(rows.findings(), rows.header, drop=None)[0]:
        raise InputError(*errors)
    factors: dict[str, dict[str, float]] = {}
    for name, label, value in zip(names, levels, np.log(values), strict=True):
        factors.setdefault(name, {})[label] = float(value)
    return TariffTable(path.name, factors, bool(perils), models, tuple(accepted))


def rows_for(header: Header, chunk: Chunk, what: str, wanted: str) -> tuple[Chunk, set[str]]:
    """The rows of one peril or one model, and the keys of all that the table has, if it says."""
    if not (columns := header.matches(what)):
        return chunk, set()
    cells = labels.to_labels(chunk.frame[columns[0]])
    keys = np.array([labels.key(x) for x in cells.categories])[cells.codes]
    if wanted:
        chunk = chunk.take(keys == labels.key(wanted))
    elif len(cells.categories) > 1:
        raise InputError(f"{header.name} has several perils, and the spec none. Keep one.")
    if not len(chunk.lines):
        raise InputError(
            f'{header.name} has no rows for the {what} "{wanted}". Name a table that has.'
        )
    return chunk, set(keys)
