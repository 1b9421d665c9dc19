"""What columns seem to be, by their names and their first rows."""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.io import labels
from bayes_tariff.io.table import Table
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.portfolio.rows.amounts import ColumnsInFile
from bayes_tariff.portfolio.rows.filters import MOST_PARTS
from bayes_tariff.portfolio.rows.names import meanings
from bayes_tariff.portfolio.rows.periods import are_years
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import listed
from bayes_tariff.spec.terms import variables_of

_MOST_YEARS = 50
_DAY = r"^\d{4}[-/.]\d\d?[-/.]\d\d?\b|^\d\d?[-/.]\d\d?[-/.]\d{4}\b"


@dataclass(frozen=True)
class UnnamedColumns:
    """Columns that the spec does not name for these roles. They are read for the doubts.

    The year also puts the rows in order of time. `doubts.times` decides how far it may be trusted.
    """

    year: str | None  # of cover
    key: list[str]  # of the policy
    covers: dict[str, str]  # by peril
    parts: list[str]  # of the book

    @classmethod
    def of(cls, plan: ReadingPlan, table: Table, in_file: ColumnsInFile) -> "UnnamedColumns":
        spec = plan.spec
        key, variables = listed(spec.data.policy), variables_of(spec)
        controls = (variables[x].column or x for x in spec.tariff.controls if x in variables)
        years = [
            *(in_file[name] for name in key if key[1:] or may_be_year_of_cover(name)),
            *table.header.matches("year"),
            *(in_file[x] for x in controls if x in in_file and may_be_year_of_cover(x)),
        ]
        return cls(
            next((column for column in years if holds_years(table, column)), None),
            _unnamed_key(spec, table, in_file),
            {} if plan.fitted else _unnamed_covers(spec, table, in_file),
            _unnamed_parts(table, in_file),
        )


def may_be_year_of_cover(name: str) -> bool:
    said = meanings(name)
    is_of_risk = said & {"insured object", "place or model", "of the policyholder"}
    return bool(said & {"period", "perhaps a year"}) and not is_of_risk


def holds_years(table: Table, column: str) -> bool:
    cells = table.header.cells(table.head.iloc[:: 1 + len(table.head) // 200], column)
    return bool(are_years(np.array([labels.value_of(labels.spell(x)) for x in cells])).mean() > 0.5)


def policy_column(spec: Spec, table: Table, in_file: ColumnsInFile) -> str | None:
    """Of the key's columns that are no year or date, the one with the most values.

    If that puts strangers together, as two branches with one number would, no estimate is biased.
    """
    columns = [in_file[name] for name in listed(spec.data.policy)]
    if len(columns) > 1:
        columns = [x for x in columns if not _holds_time(table, x)] or columns
    return max(columns, key=lambda x: table.head[x].astype(str).nunique(), default=None)


def _holds_time(table: Table, column: str) -> bool:
    cells = table.head[column]
    is_named_so = not meanings(column).isdisjoint(("start", "end", "valuation"))
    is_year = holds_years(table, column) and cells.astype(str).nunique() <= _MOST_YEARS
    return is_named_so or is_year or cells.astype(str).str.contains(_DAY).mean() > 0.5


def _unnamed_key(spec: Spec, table: Table, in_file: ColumnsInFile) -> list[str]:
    """A column that is named as a key is, and has some values twice in the first rows."""
    named = (x for x in table.others(in_file.values()) if "key" in meanings(x))
    shares = (
        (x, table.head[x].astype(str).duplicated().mean()) for x in named if not spec.data.policy
    )
    return [name for name, repeated in shares if 0 < repeated < 0.7][:1]


def _unnamed_covers(spec: Spec, table: Table, in_file: ColumnsInFile) -> dict[str, str]:
    """A column that bears a peril's name, as has_glass does, where the spec names no `covered`."""
    others = table.others(in_file.values()) if spec.perils else []
    others = [x for x in others if meanings(x).isdisjoint(("claim", "count", "cost"))]
    return {
        name: column
        for name, peril in spec.perils.items()
        for column in others
        if not peril.covered and labels.header_key(name) in labels.header_key(column)
    }


def _unnamed_parts(table: Table, in_file: ColumnsInFile) -> list[str]:
    said = {x: meanings(x) for x in table.others(in_file.values())}
    named = (x for x in said if "part of the book" in said[x] and "claim" not in said[x])
    return [x for x in named if table.head[x].astype(str).nunique() <= MOST_PARTS][:3]
