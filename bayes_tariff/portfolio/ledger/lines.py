"""Reading and checking the lines of a ledger, a chunk at a time."""

import datetime
from dataclasses import dataclass, field, replace
from itertools import chain, combinations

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
from bayes_tariff.portfolio.rows.findings import LEFT_OUT, Finding, RowCheck, doubtful, invalid
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.passes import Survey, data_rows
from bayes_tariff.portfolio.rows.periods import DATE_REMEDY, are_unknown, moved_midnights
from bayes_tariff.portfolio.rows.totals import TotalRows
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import listed

_IN_ORDER = "A claim occurs, is then reported, and is then booked."


def ledger_columns(spec: Spec) -> list[str]:
    """The columns that the spec names in the ledger, apart from the policy key."""
    settings = spec.claims
    assert settings is not None
    named = (
        settings.cost,
        settings.count,
        settings.id,
        settings.date,
        settings.reported,
        settings.booked,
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
    invalid: Array  # the claims and cost of those that break a rule, by peril
    later: Array  # and of those that came after the valuation date

    def shifted(self, lines: int) -> "Lines":
        return replace(self, frame=self.frame.assign(line=self.frame["line"] + lines))


@dataclass(frozen=True)
class LineReader:
    header: Header
    policy: list[str]
    ids: list[str]
    counts: list[str]
    cost: str | None
    dates: dict[str, str]  # those that it has of the loss `day`, `reported` and `booked`
    as_of: datetime.date | None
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
        cost, limit, peril = (
            in_file[name] if name else None
            for name in (settings.cost, settings.limit, settings.peril)
        )
        named = {"day": settings.date, "reported": settings.reported, "booked": settings.booked}
        dates = {role: in_file[name] for role, name in named.items() if name}
        numeric = [*counts, *listed(cost), *listed(limit)]
        return cls(
            header=header.primed(table.head, numeric, list(dates.values())),
            policy=[in_file[name] for name in policy],
            ids=[in_file[name] for name in listed(settings.id)],
            counts=counts,
            cost=cost,
            dates=dates,
            as_of=spec.data.as_of,
            limit=limit,
            case_sensitive=spec.data.case_sensitive,
            peril=peril,
            levels=[x.levels or () for x in spec.perils.values()] or [()],
        )

    @property
    def columns(self) -> list[str]:
        single = filter(None, (self.cost, self.limit, self.peril))
        return [*self.policy, *self.ids, *self.counts, *single, *self.dates.values()]

    def __call__(self, chunk: Chunk, number: int) -> tuple[Lines, Survey]:
        summed = [*self.counts, *listed(self.cost)]
        rows = data_rows(self.header, chunk, number, summed, self.totals)
        rows.amounts = self._amounts(rows)
        policy = keys.read_keys(rows, self.policy, "policy")
        claim = keys.read_keys(rows, self.ids, "claim")
        days, peril = self._days(rows), self._perils(rows)
        frame = pd.DataFrame(
            {
                "peril": peril,
                "line": chunk.lines,
                "number": rows.amounts["claims"],
                "cost": rows.amounts["cost"],
                **days,
                "limit": read_limit(rows, self.limit) if self.limit else np.inf,
            }
        )
        later = frame[self._leave_out_later(rows, days)]
        broken = frame[rows.wanted & ~rows.valid]
        in_part = []
        if claim and len(broken):
            codes = keys.codes(keys.joined([*policy, *claim], self.case_sensitive))
            in_part = [_parts_of_claims(rows, group_rows([codes, peril], len(frame))[0])]
        lines = Lines(
            frame[rows.valid],
            [part.filter(rows.valid) for part in policy],
            keys.joined(claim, self.case_sensitive).filter(rows.valid) if claim else None,
            sums_by_peril(broken, len(self.levels) + 1),
            sums_by_peril(later, len(self.levels) + 1),
        )
        survey = Survey.of(rows, number, summed)
        return lines, replace(survey, row_findings=survey.row_findings + in_part)

    def _amounts(self, rows: Inspection) -> dict[str, Array]:
        if self.counts:
            return {"cost": np.zeros(len(rows.valid))} | read_claims(rows, self.counts, self.cost)
        assert self.cost is not None
        _leave_out_claim_free(rows, self.cost, [*self.ids, *self.dates.values()])
        return {"claims": rows.wanted.astype(float), "cost": read_payment(rows, self.cost)}

    def _days(self, rows: Inspection) -> dict[str, Array]:
        """NaN where a date is unknown: another line of the claim may have it."""
        if not self.dates:
            return {"day": np.zeros(len(rows.valid))}
        days, read = {}, rows.header.days(rows.chunk, list(self.dates.values()))
        for (role, column), day in zip(self.dates.items(), read, strict=True):
            rows.flag(
                moved_midnights(column), are_midnights_further_east(rows.cells(column)), column
            )
            rows.flag_unread(column, np.isnan(day), "a date", DATE_REMEDY, may_be_empty=True)
            days[role] = np.where(are_unknown(day), np.nan, day)
        for first, second in combinations(days, 2):
            check = invalid(self.dates[second], f'is before "{self.dates[first]}"', _IN_ORDER)
            rows.flag(check, days[second] < days[first])
        if "booked" in days:
            remedy = "Give each amount the day that it was booked, or leave out such reserves."
            check = invalid(self.dates["booked"], "has no date beside an amount", remedy)
            rows.flag(check, np.isnan(days["booked"]) & (rows.amounts["cost"] != 0))
        return days

    def _leave_out_later(self, rows: Inspection, days: dict[str, Array]) -> Array:
        """The lines that were not yet in the ledger on the valuation date."""
        is_later = np.zeros(len(rows.valid), bool)
        as_of = self.as_of.toordinal() if self.as_of else np.inf
        for role in days.keys() - {"day"}:
            is_later |= rows.valid & (days[role] > as_of)
        what = "a claim is reported, or an amount booked, after as_of"
        rows.leave_out(RowCheck(Kind.AS_OF, what, LEFT_OUT, error=False), is_later)
        return is_later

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
    is_broken = rows.wanted & ~rows.valid
    in_part = is_broken & np.isin(codes, codes[rows.valid])
    again = is_broken & pd.Series(codes).duplicated().to_numpy()
    rows.amounts["claims"] = np.where(in_part | again, 0.0, rows.amounts["claims"])
    check = doubtful(
        Kind.PARTIAL_CLAIMS,
        "a claim loses some of its payments, which break a rule,",
        "It would be fitted at the cost of the others. Correct those lines.",
        "claims",
    )
    return rows.finding(check, in_part, amounts={"claims": in_part.astype(float)})
