"""One chunk of raw cells in, records and findings out, here or on a worker."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.joining import Join, Matches
from bayes_tariff.portfolio.records import EXTRA, MEAN, VARIABLE, Records, compact, lots
from bayes_tariff.reading import labels
from bayes_tariff.reading.table import Chunk, Header, Table
from bayes_tariff.rules import keys
from bayes_tariff.rules import rows as rules
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.periods import Period, flag_late_claims, read_year
from bayes_tariff.rules.survey import Survey, data_rows
from bayes_tariff.rules.totals import TotalRows
from bayes_tariff.rules.variables import Variable
from bayes_tariff.spec.spec import Spec, family_of, models_of, variables_of
from bayes_tariff.spec.tables import listed

_AMOUNT_KEYS = ("exposure", "claims", "cost", "premium", "annual_premium", "large_claims", "limit")


def wanted_columns(spec: Spec) -> tuple[list[str], list[str]]:
    """The columns that a fit reads as numbers, and the others."""
    data = spec.data
    numeric = [getattr(data, key) for key in _AMOUNT_KEYS]
    others = [data.start, data.end, *listed(data.policy), *data.only]
    for name, settings in variables_of(spec).items():
        variable = Variable.of(spec, name)
        (numeric if variable.holds_numbers or variable.is_scale else others).append(variable.column)
        numeric += settings.coordinates or ()
    return [name for name in numeric if name], [name for name in others if name]


@dataclass(frozen=True)
class Part:
    """What is left of a chunk."""

    records: Records
    survey: Survey
    key_hashes: Array | None
    matches: Matches | None


@dataclass(frozen=True)
class RowReader:
    spec: Spec
    header: Header
    found: rules.Found
    variables: dict[str, Variable]
    extras: tuple[str, ...]
    sample: int | None  # how many policies to keep apart; None is all
    join: Join | None = None
    totals: TotalRows = field(default_factory=dict)

    @classmethod
    def of(
        cls, spec: Spec, table: Table, extras: tuple[str, ...], sample: int | None
    ) -> "RowReader":
        numeric, others = wanted_columns(spec)
        found = table.header.find([*numeric, *others, *extras])
        days = [found[name] for name in (spec.data.start, spec.data.end) if name]
        header = table.header.primed(table.head, [found[name] for name in numeric], days)
        variables = {}
        for name in variables_of(spec):
            variable = Variable.of(spec, name)
            order = _own_order(variable, table.head[found[variable.column]])
            variables[name] = Variable.of(spec, name, order)
        return cls(spec, header, found, variables, extras, sample)

    def __call__(self, chunk: Chunk, number: int) -> Part:
        data, found, size = self.spec.data, self.found, len(chunk.lines)
        summed = [found[name] for name in (data.exposure, data.claims, data.cost) if name]
        rows = data_rows(self.header, chunk, number, summed, self.totals)
        rules.select(rows, data, found)
        period = self._read_amounts(rows)
        records: dict[str, Array | pd.Categorical] = {
            "line": chunk.lines,
            "lot": lots(chunk.lines, number) if self.sample else np.ones(size),
            "count": np.ones(size, np.int64),
            "sampled": np.ones(size, bool),
        }
        if data.limit:
            records["limit"] = rows.limit(found[data.limit])
        for name, variable in self.variables.items():
            records[VARIABLE + name] = variable.read(rows, found[variable.column])
            for column in variable.settings.coordinates or ():
                records[MEAN + column] = rows.number(found[column], "Coordinates must be numbers.")
        records |= {EXTRA + name: rows.cells(found[name]).to_numpy(object) for name in self.extras}
        columns = self.join.columns if self.join else [found[x] for x in listed(data.policy)]
        key, matches = keys.read_keys(rows, columns, "policy", must_match=bool(self.join)), None
        if self.join:
            runs = self.join.runs(rows, key, period)
            rows.amounts |= self.join.amounts(runs, rows)
        if data.large_claims:
            column, claims = found[data.large_claims], rows.amounts["claims"]
            rows.amounts["large"] = rules.read_large_claims(rows, column, claims)
        if self.join:
            matches = self.join.matches(runs, rows, period)
        if period:
            flag_late_claims(rows, data, period)
        frame = pd.DataFrame(records | rules.counted(rows, self.spec), copy=False)
        return Part(
            self.compact(Records(frame if rows.valid.all() else frame[rows.valid])),
            Survey.of(rows, number, summed),
            _hashes(key, period, data.case_sensitive)[rows.valid] if key else None,
            matches,
        )

    def compact(self, records: Records) -> Records:
        if self.sample is None:
            return records
        by_exposure = any(
            family_of(self.spec, name).shape_is_per_policy for name in models_of(self.spec)
        )
        return compact(records, self.sample, by_exposure)

    def _read_amounts(self, rows: Inspection) -> Period | None:
        data, found = self.spec.data, self.found
        exposure, period = rules.read_exposure(rows, data, found)
        counts = [found[name] for name in listed(data.claims)]
        rows.amounts = {"exposure": exposure}
        rows.amounts |= rules.read_claims(rows, counts, found.get(data.cost or ""))
        if data.premium or data.annual_premium:
            rows.amounts["premium"] = rules.read_premium(rows, data, found, exposure)
        return read_year(rows, self.join.year) if self.join and self.join.year else period


def _own_order(variable: Variable, cells: pd.Series) -> list[str] | None:
    """That of an ordered Categorical, unless it is only the order of its numbers."""
    if not (variable.is_scale and getattr(cells.dtype, "ordered", False)):
        return None
    names = [labels.spell(category) for category in cells.dtype.categories]
    names = [name for name in names if name != labels.MISSING]
    if (np.diff([labels.value_of(name) for name in names]) > 0).all():
        return None
    merged = variable.merged()
    return list(dict.fromkeys(merged.get(variable.key(name), name) for name in names))


def _hashes(key: list[keys.Keys], period: Period | None, case_sensitive: bool) -> Array:
    """Of the key, with the first day of the period: a policy may well have several periods."""
    own = keys.hashes(keys.joined(key, case_sensitive))
    return own ^ pd.util.hash_array(period.start) if period else own
