"""Reading and checking the lines of a ledger, a chunk at a time."""

from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.dates import are_midnights_further_east
from bayes_tariff.io.table import Chunk, Header, Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, nearest
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.ledger.reconciliation import sums_by_peril
from bayes_tariff.portfolio.rows import keys
from bayes_tariff.portfolio.rows.amounts import read_claims, read_limit, read_payment
from bayes_tariff.portfolio.rows.findings import LEFT_OUT, Finding, RowCheck, doubtful
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.passes import Survey, data_rows
from bayes_tariff.portfolio.rows.periods import DATE_REMEDY, are_unknown, moved_midnights
from bayes_tariff.portfolio.rows.totals import TotalRows
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import listed


def ledger_columns(spec: Spec) -> list[str]:
    """The columns that the spec names in the ledger, apart from the policy key."""
    settings = spec.claims
    assert settings is not None
    named = (
        settings.cost,
        settings.count,
        settings.id,
        settings.date,
        settings.limit,
        settings.peril,
    )
    return [x for key in named for x in listed(key)]


@dataclass(frozen=True)
class Lines:
    """What is left of a chunk."""

    frame: pd.DataFrame  # the valid ones
    policy: list[keys.Keys]
    claim: keys.Keys | None
    invalid: Array  # the claims and cost of the others, by peril

    def shifted(self, lines: int) -> "Lines":
        return replace(self, frame=self.frame.assign(line=self.frame["line"] + lines))


@dataclass(frozen=True)
class LineReader:
    header: Header
    policy: list[str]
    ids: list[str]
    counts: list[str]
    cost: str | None
    date: str | None
    limit: str | None
    case_sensitive: bool
    peril: str | None
    levels: list[tuple[str, ...]]  # of that column, for each peril
    totals: TotalRows = field(default_factory=dict)

    @classmethod
    def of(cls, spec: Spec, table: Table, policy: list[str]) -> "LineReader":
        settings, header = spec.claims, table.header
        assert settings is not None
        if settings.limit and not header.matches(settings.limit):
            raise InputError(
                f'{header.name} has no column "{settings.limit}". If the limits are in the '
                f"portfolio, move limit to [data]. {nearest(settings.limit, header.columns)}",
                kind=Kind.COLUMN,
            )
        in_file = header.find([*policy, *ledger_columns(spec)])
        counts = [in_file[name] for name in listed(settings.count)]
        cost, date, limit, peril = (
            in_file[name] if name else None
            for name in (settings.cost, settings.date, settings.limit, settings.peril)
        )
        numeric = [*counts, *listed(cost), *listed(limit)]
        return cls(
            header=header.primed(table.head, numeric, listed(date)),
            policy=[in_file[name] for name in policy],
            ids=[in_file[name] for name in listed(settings.id)],
            counts=counts,
            cost=cost,
            date=date,
            limit=limit,
            case_sensitive=spec.data.case_sensitive,
            peril=peril,
            levels=[x.levels or () for x in spec.perils.values()] or [()],
        )

    @property
    def columns(self) -> list[str]:
        single = filter(None, (self.cost, self.date, self.limit, self.peril))
        return [*self.policy, *self.ids, *self.counts, *single]

    def __call__(self, chunk: Chunk, number: int) -> tuple[Lines, Survey]:
        summed = [*self.counts, *listed(self.cost)]
        rows = data_rows(self.header, chunk, number, summed, self.totals)
        rows.amounts = self._amounts(rows)
        policy = keys.read_keys(rows, self.policy, "policy")
        claim = keys.read_keys(rows, self.ids, "claim")
        day, peril = self._days(rows), self._perils(rows)
        frame = pd.DataFrame(
            {
                "peril": peril,
                "line": chunk.lines,
                "number": rows.amounts["claims"],
                "cost": rows.amounts["cost"],
                "day": day,
                "limit": read_limit(rows, self.limit) if self.limit else np.inf,
            }
        )
        invalid = frame[rows.wanted & ~rows.valid]
        in_part = []
        if claim and len(invalid):
            codes = keys.codes(keys.joined([*policy, *claim], self.case_sensitive))
            in_part = [_parts_of_claims(rows, group_rows([codes, peril], len(frame))[0])]
        lines = Lines(
            frame[rows.valid],
            [part.filter(rows.valid) for part in policy],
            keys.joined(claim, self.case_sensitive).filter(rows.valid) if claim else None,
            sums_by_peril(invalid, len(self.levels) + 1),
        )
        survey = Survey.of(rows, number, summed)
        return lines, replace(survey, row_findings=survey.row_findings + in_part)

    def _amounts(self, rows: Inspection) -> dict[str, Array]:
        if self.counts:
            return {"cost": np.zeros(len(rows.valid))} | read_claims(rows, self.counts, self.cost)
        assert self.cost is not None
        _leave_out_claim_free(rows, self.cost, [*self.ids, *listed(self.date)])
        return {"claims": rows.wanted.astype(float), "cost": read_payment(rows, self.cost)}

    def _days(self, rows: Inspection) -> Array:
        """NaN where the date is unknown: another line of the claim may have it."""
        if not self.date:
            return np.zeros(len(rows.valid))
        (day,) = rows.header.days(rows.chunk, [self.date])
        moved = are_midnights_further_east(rows.cells(self.date))
        rows.flag(moved_midnights(self.date), moved, self.date)
        rows.flag_unread(self.date, np.isnan(day), "a date", DATE_REMEDY, may_be_empty=True)
        return np.where(are_unknown(day), np.nan, day)

    def _perils(self, rows: Inspection) -> Array:
        if not self.peril:
            return np.zeros(len(rows.valid), np.int8)
        seen = rows.labels(self.peril).categories, chain(*self.levels)
        as_codes = any(map(labels.are_codes, seen))
        among = [
            rows.among(self.peril, levels, self.case_sensitive, as_codes) for levels in self.levels
        ]
        twice = RowCheck(
            Kind.INVALID_ROWS,
            f'column "{self.peril}" belongs to two perils',
            "List each value, however it is spelled, under one peril.",
            droppable=False,
        )
        rows.flag(twice, np.sum(among, axis=0) > 1, self.peril)
        check = RowCheck(
            Kind.CLAIMS_WITHOUT_PERIL,
            f'column "{self.peril}" belongs to no peril',
            "No premium would pay for such claims. Add each value to the levels of a peril.",
            warning=True,
        )
        none = ~np.any(among, axis=0)
        rows.flag(check, none, self.peril)
        return np.argmax([*among, none], axis=0).astype(np.int8)


def _leave_out_claim_free(rows: Inspection, cost: str, others: list[str]) -> None:
    """A left join gives a policy with no claims a line that has nothing but its key."""
    amounts = rows.numbers(cost)
    nothing = (np.nan_to_num(amounts) == 0) & bool(others and cost not in rows.header.partial)
    for column in others:
        nothing = rows.is_null(column, nothing)
    nothing = rows.is_null(cost, nothing) | (nothing & (amounts == 0))
    what = "there is a policy but no claim, as after a left join,"
    rows.leave_out(RowCheck(Kind.EMPTY_AS_ZERO, what, LEFT_OUT, error=False), nothing)


def _parts_of_claims(rows: Inspection, codes: Array) -> Finding:
    """The invalid lines whose claim has valid ones. Any other claim with such lines counts once."""
    invalid = rows.wanted & ~rows.valid
    in_part = invalid & np.isin(codes, codes[rows.valid])
    again = invalid & pd.Series(codes).duplicated().to_numpy()
    rows.amounts["claims"] = np.where(in_part | again, 0.0, rows.amounts["claims"])
    check = doubtful(
        Kind.PARTIAL_CLAIMS,
        "a claim loses some of its payments, which break a rule,",
        "It would be fitted at the cost of the others. Correct those lines.",
        "claims",
    )
    return rows.finding(check, in_part, amounts={"claims": in_part.astype(float)})
