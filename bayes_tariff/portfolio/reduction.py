"""The columns that a fit reads, and each chunk of them as records, here or on a worker."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.dates import LATEST
from bayes_tariff.io.table import Chunk, Header, Table
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.column_roles import UnnamedColumns, policy_column
from bayes_tariff.portfolio.ledger.joining import Join, Matches
from bayes_tariff.portfolio.plan import ReadingPlan, TodaysFactors
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.rate_level.earning import in_time
from bayes_tariff.portfolio.rate_level.rate_changes import RateHistory
from bayes_tariff.portfolio.records import (
    COVERED,
    EXTRA,
    HIGHEST,
    LOWEST,
    MEAN,
    POLICY,
    SPARE,
    TODAY,
    VARIABLE,
    Records,
    as_fitted,
    compact,
    lots,
    of_peril,
    premium_rates,
)
from bayes_tariff.portfolio.rows import keys
from bayes_tariff.portfolio.rows.amounts import (
    ColumnsInFile,
    counted,
    doubt_empty_claims,
    doubt_long_exposures,
    doubt_written_premium,
    read_claims,
    read_cover,
    read_exposure,
    read_large_claims,
    read_limit,
    read_premium,
    unpaid_cover,
)
from bayes_tariff.portfolio.rows.filters import apply_filters, doubt_parts_of_book
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.passes import Survey, data_rows
from bayes_tariff.portfolio.rows.periods import (
    Period,
    calendar_years,
    doubt_period,
    read_year,
    time_on_risk,
)
from bayes_tariff.portfolio.rows.totals import TotalRows
from bayes_tariff.portfolio.rows.variable_cells import (
    read_as_fitted,
    read_variable,
    refuse_look_alikes,
)
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec.models import (
    cover_of,
    family_of,
    models_of,
    perils_of,
    uses_time,
    weights_of,
)
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Data, listed
from bayes_tariff.spec.terms import variables_of

_AMOUNT_KEYS = ("exposure", "claims", "cost", "premium", "annual_premium", "large_claims", "limit")


def role_columns(spec: Spec) -> tuple[list[str], list[str]]:
    """The columns that a fit reads apart from the variables: as numbers, and otherwise."""
    data, perils = spec.data, perils_of(spec)
    numeric = [getattr(x.data, key) for x in (spec, *perils.values()) for key in _AMOUNT_KEYS]
    numeric += [cover_of(spec, name) for name in perils]
    others = [data.start, data.end, data.year, *listed(data.policy), *data.only]
    return list(filter(None, numeric)), list(filter(None, others))


def wanted_columns(plan: ReadingPlan) -> tuple[list[str], list[str]]:
    """All the columns that a fit reads as numbers, and the others."""
    numeric, others = role_columns(plan.spec)
    by_peril = list(plan.fitted.values()) or [Variable.all_of(plan.spec)]
    in_use = [x for variables in by_peril for x in variables.values() if not x.missing_of]
    for variable in (*in_use, *plan.spare):
        if variable.holds_numbers or variable.is_scale:
            numeric.append(variable.column)
        else:
            others.append(variable.column)
        if not plan.fitted:  # a saved fit has its map
            numeric += variable.settings.coordinates or ()
    return list(dict.fromkeys(numeric)), list(dict.fromkeys(others))


def _perils_using(spec: Spec) -> dict[str, list[str]]:
    """For each variable. It must be sound only on the rows that have the cover of one of them."""
    used = {name: variables_of(peril) for name, peril in perils_of(spec).items()}
    return {x: [name for name in used if x in used[name]] for x in variables_of(spec)}


def twice_in(values: Array) -> Array:
    """It sorts them in place."""
    values.sort()
    return np.unique(values[1:][values[1:] == values[:-1]])


class Keys(NamedTuple):
    """Of the rows of a chunk."""

    hashes: Array  # of the key, with the period's start if two rows here share that, else its end
    lines: Array
    costs: pd.DataFrame  # of the rows that have a `cost` of their own: also `key` and `line`

    @classmethod
    def of(cls, rows: Inspection, key: Array, period: Period | None, has_cost: bool) -> "Keys":
        lines, cost = rows.chunk.lines, rows.amounts["cost"] if has_cost else np.zeros(len(key))
        at = np.flatnonzero(rows.valid & (cost > 0))
        costs = pd.DataFrame({"key": key[at], "cost": cost[at], "line": lines[at]})
        hashes = key
        if period:
            starts, stops = key ^ ~pd.util.hash_array(period.start), pd.util.hash_array(period.stop)
            hashes = np.where(np.isin(starts, twice_in(starts.copy())), starts, key ^ stops)
        return cls(hashes[rows.valid], lines[rows.valid], costs)

    def shifted(self, lines: int) -> "Keys":
        costs = self.costs.assign(line=self.costs["line"] + lines)
        return Keys(self.hashes, (self.lines + lines).astype(np.uint32), costs)


@dataclass(frozen=True)
class Part:
    """What is left of a chunk."""

    records: Records
    keys: Keys | None
    matches: Matches | None
    cohorts: pd.DataFrame | None
    by_day: pd.DataFrame | None  # what each day earned, if the rate level needs that
    selected: set[tuple[str, str]]  # the columns and values of `only` that it has


@dataclass(frozen=True)
class RowReader:
    plan: ReadingPlan
    header: Header
    in_file: ColumnsInFile
    variables: dict[str, Variable]  # none, if the plan has fitted ones
    perils_using: dict[str, list[str]]
    today: Mapping[str, TodaysFactors]  # those of the plan whose columns the table has
    policy: str | None  # the column of the key that stays the same over a policy's rows
    unnamed: UnnamedColumns
    join: Join | None = None
    bases: Mapping[str, CostBasis] = field(default_factory=dict)  # by peril
    rate_histories: Mapping[str, RateHistory] = field(default_factory=dict)  # and for all of them
    totals: TotalRows = field(default_factory=dict)

    @classmethod
    def of(cls, plan: ReadingPlan, table: Table) -> "RowReader":
        spec, (numeric, others) = plan.spec, wanted_columns(plan)
        in_file = table.header.find([*numeric, *others, *plan.extras])
        days = [in_file[name] for name in (spec.data.start, spec.data.end) if name]
        header = table.header.primed(table.head, [in_file[name] for name in numeric], days)
        variables = {
            name: variable.with_settings(
                order=_order_of_categories(variable, table.head[in_file[variable.column]])
            )
            for name, variable in ({} if plan.fitted else Variable.all_of(spec)).items()
        }
        today = {
            peril: factors
            for peril, factors in plan.today.items()
            if all(len(header.matches(name)) == 1 for name in factors.columns)
        }
        policy, using = policy_column(spec, table, in_file), _perils_using(spec)
        unnamed = UnnamedColumns.of(plan, table, in_file)
        return cls(plan, header, in_file, variables, using, today, policy, unnamed)

    @property
    def spec(self) -> Spec:
        return self.plan.spec

    @property
    def key(self) -> list[str]:
        named = [self.in_file[name] for name in listed(self.spec.data.policy)]
        return self.join.columns if self.join else named or self.unnamed.key

    @property
    def year(self) -> str | None:
        """The column of each row's year of cover, if its claims or the rate level need that."""
        if self.join and self.join.year:
            return self.join.year
        if self.spec.data.start or not uses_time(self.spec):
            return None
        return self.in_file[self.spec.data.year] if self.spec.data.year else self.unnamed.year

    @property
    def columns(self) -> list[str]:
        """All that it reads."""
        years = filter(None, [self.unnamed.year, self.year])
        unnamed = *self.unnamed.key, *self.unnamed.covers.values(), *self.unnamed.parts
        today = self.header.find(x for factors in self.today.values() for x in factors.columns)
        return [*self.in_file.values(), *years, *unnamed, *today.values()]

    @property
    def _in_use(self) -> list[Variable]:
        return [
            x
            for variables in (self.variables, *self.plan.fitted.values())
            for x in variables.values()
        ]

    @property
    def rated(self) -> list[str]:
        return [self.in_file[variable.column] for variable in self._in_use]

    @property
    def levelled(self) -> list[str]:
        """The variables that have a rate for each level."""
        return [x.name for x in self._in_use if not (x.numeric or x.is_scale or x.missing_of)]

    def __call__(self, chunk: Chunk, number: int) -> tuple[Part, Survey]:
        """The order matters: a note concerns only the rows that are still valid."""
        data, in_file, join, perils = self.spec.data, self.in_file, self.join, perils_of(self.spec)
        outcomes = [x for peril in perils.values() for x in (peril.data.claims, peril.data.cost)]
        summed = [in_file[name] for name in (data.exposure, *outcomes) if name]
        rows = data_rows(self.header, chunk, number, summed, self.totals)
        selected = apply_filters(rows, data, in_file)

        exposure, period = read_exposure(rows, data, in_file)
        covered = {x: read_cover(rows, in_file.get(cover_of(self.spec, x) or "")) for x in perils}
        amounts = {x: self._amounts(rows, perils[x].data, covered[x], exposure) for x in perils}
        of_policy = {"exposure": exposure}
        if self.spec.perils and (data.premium or data.annual_premium):  # for all of them together
            of_policy["premium"] = read_premium(rows, data, in_file, exposure)
        is_experience = bool(join or any(outcomes))  # a selection may go without claims
        as_of = data.as_of if is_experience or data.start else None
        if self.year:
            period = read_year(rows, self.year, exposure, as_of)
        records = self._records(rows, number, covered)

        key, hashes = self._key(rows, records)
        if join:
            runs = join.runs(rows, key, period)
            for place, peril_amounts in enumerate(amounts.values()):
                peril_amounts |= join.amounts(runs, len(exposure), place)
        rows.amounts = of_policy | _claims_in_all(amounts.values())
        for name, peril_amounts in amounts.items():
            if column := perils[name].data.large_claims:
                peril_amounts["large"] = read_large_claims(
                    rows, in_file[column], peril_amounts["claims"]
                )
        matches = join.matches(runs, rows) if join else None
        premiums = [(data, of_policy), *((perils[x].data, amounts[x]) for x in perils)]
        for column, premium in ((x.premium, y["premium"]) for x, y in premiums if "premium" in y):
            if column and period and data.start and data.as_of:
                doubt_written_premium(rows, in_file[column], premium, exposure, period)
        has_time = is_experience and weights_of(self.spec) != {"claims"}
        if is_experience:
            self._doubt_cover(rows, exposure, period, has_time)

        for name, peril_amounts in amounts.items():
            with rows.only(covered[name]):
                if is_experience:
                    self._doubt_claim_free(rows, name, peril_amounts)
                peril_amounts |= counted(
                    rows, perils[name], name, peril_amounts | {"exposure": exposure}
                )
            records |= {
                of_peril(x, name): peril_amounts[x] for x in peril_amounts if x != "exposure"
            }
        frame = pd.DataFrame(records | of_policy | _claims_in_all(amounts.values()), copy=False)
        frame, by_day = frame if rows.valid.all() else frame[rows.valid], None
        if period and uses_time(self.spec):
            on_risk = time_on_risk(period, as_of, bool(data.end_inclusive or self.year))
            start, stop = (x[rows.valid] for x in on_risk)
            frame, by_day = in_time(frame, start, stop, self.spec, self.bases, self.rate_histories)
        if "exposure" in weights_of(self.spec) and (rates := premium_rates(frame)) is not None:
            frame = frame.assign(**{LOWEST: rates, HIGHEST: rates})
        kept = self.compact(Records(frame))
        period = period or (
            calendar_years(rows.numbers(self.unnamed.year)) if self.unnamed.year else None
        )
        chunk_keys = None
        if hashes is not None:
            chunk_keys = Keys.of(rows, hashes, period, "cost" in rows.amounts and not join)
        by_peril = {x: (covered[x], amounts[x]["claims"]) for x in self.spec.perils}
        cohorts = _cohorts(rows, period, by_peril) if period and has_time else None
        survey = Survey.of(rows, number, summed, is_dated=data.start in in_file)
        return Part(kept, chunk_keys, matches, cohorts, by_day, selected), survey

    def _key(
        self, rows: Inspection, records: dict[str, Array | pd.Categorical]
    ) -> tuple[list[keys.Keys], Array | None]:
        """The key's columns, and its hashes. Each record is also given its policy."""
        case_sensitive = self.spec.data.case_sensitive
        if self.unnamed.key:  # a guess, so no row fails a check by it
            key = [keys.spelled(rows.cells(column)) for column in self.unnamed.key]
        else:
            key = keys.read_keys(rows, self.key, "policy", must_match=bool(self.join))
        hashes = keys.hashes(keys.joined(key, case_sensitive)) if key else None
        if self.policy:
            alone = keys.joined([key[self.key.index(self.policy)]], case_sensitive)
            records[POLICY] = of_key = keys.hashes(alone) if hashes is None or key[1:] else hashes
            if self.plan.sample:
                records["lot"] = of_key / 2.0**64
        return key, hashes

    def _doubt_cover(
        self, rows: Inspection, exposure: Array, period: Period | None, has_time: bool
    ) -> None:
        """Whether the claims can be those of this time on risk, and of all these rows."""
        data, in_file = self.spec.data, self.in_file
        if period and data.start and data.end:
            days = [in_file[data.start], in_file[data.end]]
            doubt_period(rows, data, days, period, bool(self.join and self.join.dated))
        if data.exposure:
            doubt_long_exposures(rows, in_file[data.exposure], exposure)
        for column in self.unnamed.parts:
            doubt_parts_of_book(rows, column, has_time)

    def _doubt_claim_free(self, rows: Inspection, peril: str, amounts: dict[str, Array]) -> None:
        """Where a row may have no claim only because it is not known, or has no cover."""
        data, claims = perils_of(self.spec)[peril].data, amounts["claims"]
        if columns := [self.in_file[name] for name in (data.claims, data.cost) if name]:
            doubt_empty_claims(rows, columns, peril)
        if "premium" in amounts and "exposure" in weights_of(self.spec):
            column = self.in_file[data.premium or data.annual_premium or ""]
            rows.flag(unpaid_cover(peril, column), amounts["premium"] == 0, claims=claims)
        elif column := self.unnamed.covers.get(peril, ""):
            lacks = ~read_cover(Inspection(self.header, rows.chunk), column)
            rows.flag(unpaid_cover(peril, column), lacks, claims=claims)

    def compact(self, records: Records) -> Records:
        if self.plan.sample is None:
            return records
        by_exposure = any(
            family_of(peril, name).shape_is_per_policy
            for peril in perils_of(self.spec).values()
            for name in models_of(peril)
        )
        # A limit on each policy's change needs each policy's own premium.
        by_premium = self.spec.tariff.premium_change is not None
        return compact(records, self.plan.sample, by_exposure, by_premium)

    def _amounts(
        self, rows: Inspection, data: Data, covered: Array, exposure: Array
    ) -> dict[str, Array]:
        """Those that one peril has in the portfolio's own columns."""
        in_file = self.in_file
        counts = [in_file[name] for name in listed(data.claims)]
        amounts = read_claims(rows, counts, in_file.get(data.cost or ""))
        amounts.setdefault("claims", np.zeros(len(exposure)))  # a selection may go without
        with rows.only(covered):
            if data.premium or data.annual_premium:
                premium = read_premium(rows, data, in_file, exposure)
                amounts["premium"] = np.where(covered, premium, 0.0)
            if data.limit:
                amounts["limit"] = read_limit(rows, in_file[data.limit])
        return amounts

    def _records(
        self, rows: Inspection, number: int, covered: dict[str, Array]
    ) -> dict[str, Array | pd.Categorical]:
        """Their columns, apart from the amounts."""
        in_file, lines = self.in_file, rows.chunk.lines
        records: dict[str, Array | pd.Categorical] = {
            "line": lines,
            "lot": lots(lines, number) if self.plan.sample else np.ones(len(lines)),
            "count": np.ones(len(lines), np.int64),
            "sampled": np.ones(len(lines), bool),
        }
        records |= {of_peril(COVERED, x): covered[x] for x in covered if cover_of(self.spec, x)}
        for name, variable in self.variables.items():
            with rows.only(np.any([covered[peril] for peril in self.perils_using[name]], axis=0)):
                records[VARIABLE + name] = read_variable(variable, rows, in_file[variable.column])
                for column in variable.settings.coordinates or ():
                    remedy = "Coordinates must be numbers."
                    records[MEAN + column] = rows.number(in_file[column], remedy)
        for peril, variables in self.plan.fitted.items():
            with rows.only(covered[peril]):
                for name, values in read_as_fitted(variables, rows, in_file).items():
                    records[as_fitted(name, peril)] = values
                # As they are spelled too, so that a new level can be named.
                for x in (x for x in variables.values() if not (x.numeric or x.missing_of)):
                    records[VARIABLE + x.name] = read_variable(x, rows, in_file[x.column])
                    is_new = records[as_fitted(x.name, peril)] < 0
                    refuse_look_alikes(x, rows, in_file[x.column], is_new)
        for peril, factors in self.today.items():
            records[as_fitted(TODAY, peril)] = factors.logs(Inspection(self.header, rows.chunk))
        records |= {
            SPARE + x.name: read_variable(x, rows, in_file[x.column]) for x in self.plan.spare
        }
        extras = {
            EXTRA + name: rows.cells(in_file[name]).to_numpy(object) for name in self.plan.extras
        }
        return records | extras


def _claims_in_all(perils: Collection[dict[str, Array]]) -> dict[str, Array]:
    known = [name for name in ("claims", "cost") if all(name in amounts for amounts in perils)]
    return {name: np.sum([amounts[name] for amounts in perils], axis=0) for name in known}


def _order_of_categories(variable: Variable, cells: pd.Series) -> list[str] | None:
    """That of an ordered Categorical, unless it is only the order of its numbers."""
    if not (variable.is_scale and getattr(cells.dtype, "ordered", False)):
        return None
    names = [labels.spell(category) for category in cells.dtype.categories]
    names = [name for name in names if name != labels.MISSING]
    if (np.diff([labels.value_of(name) for name in names]) > 0).all():
        return None
    merged = variable.merged()
    return list(dict.fromkeys(merged.get(variable.key(name), name) for name in names))


def _cohorts(
    rows: Inspection, period: Period, perils: Mapping[str, tuple[Array, Array]]
) -> pd.DataFrame:
    """The sums of the rows whose cover starts in one week and stops in one week.

    `perils` has each one's cover and claims.
    """
    columns = {"start": period.start, "stop": np.minimum(period.stop, LATEST), "rows": 1.0}
    for peril, (covered, claims) in perils.items():
        sums = {"rows": covered, "exposure": covered * rows.amounts["exposure"], "claims": claims}
        columns |= {of_peril(name, peril): x for name, x in sums.items()}
    frame = pd.DataFrame(columns | {x: rows.amounts[x] for x in ("exposure", "claims")})
    frame = frame[rows.valid & np.isfinite(period.start + columns["stop"])]
    weeks = (frame["start"] // 7 * LATEST + frame["stop"] // 7).astype(np.int64)
    return frame.groupby(weeks.rename("weeks"), sort=False).sum()
