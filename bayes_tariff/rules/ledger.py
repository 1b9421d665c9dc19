"""A claims ledger: its lines under the rules, and summed into claims."""

from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_tariff.notes import InputError, nearest
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.reading import labels
from bayes_tariff.reading.cluster import Cluster, each_chunk
from bayes_tariff.reading.table import Chunk, Header, Table
from bayes_tariff.rules import keys
from bayes_tariff.rules.findings import ALL_DROPPED, LEFT_OUT, Finding, Rule
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.periods import DATE_REMEDY, are_unknown
from bayes_tariff.rules.rows import read_claims
from bayes_tariff.rules.survey import Survey, data_rows
from bayes_tariff.rules.totals import TotalRows
from bayes_tariff.spec.models import perils_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import listed

Step = tuple[str, Array]  # of the reconciliation: what, and its claims and cost by peril

_CANCELLED = 1e-9  # what is left of a claim's payments, as a share, when they are reversed
_ENOUGH_STEPS = 15  # from one line of a claim to its next, by which to judge them


@dataclass(frozen=True)
class Ledger:
    """The claims that are still in hand, and what became of the rest of the file.

    `claims` has `number` (1, unless the file has counts; 0 for a net recovery), `cost`, `day`,
    `limit`, `peril`, and the `line` of the first payment. Its index is the place in each of
    `policy`. Perils are numbered as in the spec, and one more number stands for none of them.
    """

    header: Header
    policy: list[keys.Keys]  # a part for each column of the key
    claims: pd.DataFrame
    findings: list[Finding]
    steps: list[Step]  # the file's total, and then each part that has left it, as a negative

    def finding(self, rule: Rule, which: Array) -> Finding:
        own = self.claims[which]
        amounts = {"claims": own["number"].to_numpy(), "cost": own["cost"].to_numpy()}
        examples = [", ".join(part[i].as_py() for part in self.policy) for i in own.index[:20]]
        shown = list(dict.fromkeys(examples))[:3]
        counted = amounts["claims"] * (amounts["cost"] >= 0)  # a recovery is no claim
        return Finding.of(
            rule, own["line"].to_numpy(), amounts, shown, amounts | {"claims": counted}
        )

    def totals(self, claims: pd.DataFrame) -> Array:
        return _by_peril(claims, len(self.steps[0][1]))

    def noting(self, rule: Rule, which: Array) -> "Ledger":
        found = self.finding(rule, which)
        dropped = [replace(found, rule=ALL_DROPPED)] * rule.error
        return replace(self, findings=[*self.findings, found, *dropped])

    def without(self, what: str, which: Array, rule: Rule | None = None) -> "Ledger":
        """With these claims left out, as a step of the reconciliation."""
        if not which.any():
            return self
        step = what, -self.totals(self.claims[which])
        noted = self.noting(rule, which) if rule else self
        return replace(noted, claims=self.claims[~which], steps=[*self.steps, step])


def _by_peril(lines: pd.DataFrame, size: int) -> Array:
    """Perils by claims and cost, of the cells that can be read."""
    amounts = np.nan_to_num(lines[["number", "cost"]].to_numpy(float), posinf=0, neginf=0)
    return np.array([amounts[lines["peril"].to_numpy() == k].sum(axis=0) for k in range(size)])


@dataclass(frozen=True)
class _Lines:
    """Of one chunk."""

    survey: Survey
    frame: pd.DataFrame  # the valid ones
    policy: list[keys.Keys]
    claim: keys.Keys | None
    invalid: Array  # the claims and cost of the others, by peril


@dataclass(frozen=True)
class _LineReader:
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

    def __call__(self, chunk: Chunk, number: int) -> _Lines:
        summed, size = [*self.counts, *listed(self.cost)], len(chunk.lines)
        rows = data_rows(self.header, chunk, number, summed, self.totals)
        if self.counts:
            rows.amounts = {"cost": np.zeros(size)} | read_claims(rows, self.counts, self.cost)
        else:
            _leave_out_claim_free(rows, self.cost or "", [*self.ids, *listed(self.date)])
            cost = rows.amount(self.cost or "", "Cost", signed=True)
            rows.amounts = {"claims": rows.wanted.astype(float), "cost": cost}
        policy = keys.read_keys(rows, self.policy, "policy")
        claim = keys.read_keys(rows, self.ids, "claim")
        day = np.zeros(size)
        if self.date:
            (day,) = rows.days([self.date])
            rows.flag_unread(self.date, np.isnan(day), "a date", DATE_REMEDY, may_be_empty=True)
            day = np.where(are_unknown(day), np.nan, day)
        peril = self._perils(rows)
        frame = pd.DataFrame(
            {
                "peril": peril,
                "line": chunk.lines,
                "number": rows.amounts["claims"],
                "cost": rows.amounts["cost"],
                "day": day,
                "limit": rows.limit(self.limit) if self.limit else np.inf,
            }
        )
        invalid = frame[rows.wanted & ~rows.valid]
        in_part = []
        if claim and len(invalid):
            codes = _codes(keys.joined([*policy, *claim], self.case_sensitive))
            in_part = [_parts_of_claims(rows, group_rows([codes, peril], size)[0])]
        survey = Survey.of(rows, number, summed)
        return _Lines(
            replace(survey, found=survey.found + in_part),
            frame[rows.valid],
            [part.filter(rows.valid) for part in policy],
            keys.joined(claim, self.case_sensitive).filter(rows.valid) if claim else None,
            _by_peril(invalid, len(self.levels) + 1),
        )

    def _perils(self, rows: Inspection) -> Array:
        if not self.peril:
            return np.zeros(len(rows.valid), np.int8)
        seen = rows.labels(self.peril).categories, chain(*self.levels)
        as_codes = any(map(labels.are_codes, seen))
        among = [rows.among(self.peril, own, self.case_sensitive, as_codes) for own in self.levels]
        twice = Rule(
            "invalid_rows",
            f'column "{self.peril}" belongs to two perils',
            "List each value, however it is spelled, under one peril.",
            droppable=False,
        )
        rows.flag(twice, np.sum(among, axis=0) > 1, self.peril)
        rule = Rule(
            "claims_without_peril",
            f'column "{self.peril}" belongs to no peril',
            "No premium would pay for such claims. Add each value to the levels of a peril.",
            warning=True,
        )
        rows.flag(rule, none := ~np.any(among, axis=0), self.peril)
        return np.argmax([*among, none], axis=0).astype(np.int8)


def _leave_out_claim_free(rows: Inspection, cost: str, others: list[str]) -> None:
    """A left join gives a policy with no claims a line that has nothing but its key."""
    amounts = rows.numbers(cost)
    nothing = (np.nan_to_num(amounts) == 0) & bool(others and cost not in rows.header.partial)
    for column in others:
        nothing = rows.is_null(column, nothing)
    nothing = rows.is_null(cost, nothing) | (nothing & (amounts == 0))
    what = "there is a policy but no claim, as after a left join,"
    rows.leave_out(Rule("empty_as_zero", what, LEFT_OUT, False), nothing)


def _parts_of_claims(rows: Inspection, codes: Array) -> Finding:
    """The invalid lines whose claim has valid ones. Any other claim with such lines counts once."""
    invalid = rows.wanted & ~rows.valid
    in_part = invalid & np.isin(codes, codes[rows.valid])
    again = invalid & pd.Series(codes).duplicated().to_numpy()
    rows.amounts["claims"] = np.where(in_part | again, 0.0, rows.amounts["claims"])
    rule = Rule(
        "invalid_rows",
        "a claim loses some of its payments, which break a rule,",
        "It is fitted at the cost of the others, so severity is likely to be too low.",
        error=False,
        warning=True,
    )
    return rows.finding(rule, in_part)


def ledger_columns(spec: Spec) -> list[str]:
    """The columns that the spec names in the ledger, apart from the policy key."""
    own = spec.claims
    assert own is not None
    named = own.cost, own.count, own.id, own.date, own.limit, own.peril
    return [x for key in named for x in listed(key)]


def read_ledger(spec: Spec, table: Table, policy: list[str], cluster: Cluster) -> Ledger:
    """`policy` names the ledger's columns of the policy key."""
    settings = spec.claims
    assert settings is not None
    reader = _line_reader(spec, table, policy)
    parts, survey = _read(table, reader, cluster)
    if totals := survey.suspects.totals():
        parts, survey = _read(table, replace(reader, totals=totals), cluster)
    lines = pd.concat([part.frame for part in parts], ignore_index=True)
    by_column = zip(*(part.policy for part in parts), strict=True)
    invalid = np.sum([part.invalid for part in parts], axis=0)
    steps = [("in the ledger", _by_peril(lines, len(invalid)) + invalid)]
    steps += [("lines that break a rule", -invalid)] * bool(invalid.any())
    ledger = Ledger(
        reader.header, list(map(pa.concat_arrays, by_column)), lines, survey.findings(), steps
    )
    case_sensitive = spec.data.case_sensitive
    owner = _codes(keys.joined(ledger.policy, case_sensitive))
    ids = _codes(pa.concat_arrays([part.claim for part in parts])) if settings.id else None
    if not settings.count and (settings.id or settings.date):
        ledger = _noting_copies(ledger, owner, ids)
    if ids is not None:
        ledger = _summed(ledger, owner, ids)
    return _claims_only(ledger, spec)


def _line_reader(spec: Spec, table: Table, policy: list[str]) -> _LineReader:
    settings, header = spec.claims, table.header
    assert settings is not None
    if settings.limit and not header.matches(settings.limit):
        raise InputError(
            f'{header.name} has no column "{settings.limit}". If the limits are in the '
            f"portfolio, move limit to [data]. {nearest(settings.limit, header.columns)}"
        )
    found = header.find([*policy, *ledger_columns(spec)])
    ids, counts = ([found[x] for x in listed(key)] for key in (settings.id, settings.count))
    cost, date, limit = (found.get(x or "") for x in (settings.cost, settings.date, settings.limit))
    header = header.primed(table.head, [*counts, *listed(cost), *listed(limit)], listed(date))
    policy = [found[name] for name in policy]
    perils = found.get(settings.peril or ""), [x.levels or () for x in spec.perils.values()] or [()]
    return _LineReader(
        header, policy, ids, counts, cost, date, limit, spec.data.case_sensitive, *perils
    )


def _read(table: Table, reader: _LineReader, cluster: Cluster) -> tuple[list[_Lines], Survey]:
    parts, survey = [], None
    for lines, part in each_chunk(table, reader, cluster):
        survey = part.survey.after(survey, lines)
        parts.append(replace(part, frame=part.frame.assign(line=part.frame["line"] + lines)))
    assert survey is not None
    return parts, survey


def _codes(text: keys.Keys) -> Array:
    return text.dictionary_encode().indices.to_numpy()


def _noting_copies(ledger: Ledger, owner: Array, ids: Array | None) -> Ledger:
    lines = ledger.claims[["day", "cost", "peril"]].assign(
        owner=owner, id=0 if ids is None else ids
    )
    rule = Rule(
        "repeated_lines",
        "the policy, claim, date and cost are those of an earlier line",
        "Each counts. If they are copies, delete them.",
        error=False,
    )
    return ledger.noting(rule, (lines.duplicated() & (lines["cost"] != 0)).to_numpy())


def _summed(ledger: Ledger, owner: Array, ids: Array) -> Ledger:
    """Lines with one id are one claim, if they have one policy and one peril.

    Ids may start again with each policy, and one accident may bring a claim for several perils.
    """
    lines = ledger.claims
    claim, first = group_rows([owner, ids, lines["peril"].to_numpy()], len(lines))
    by_claim = lines.assign(size=lines["cost"].abs()).groupby(claim)
    claims = by_claim.agg(dict.fromkeys(("line", "day", "limit", "peril"), "min") | {"cost": "sum"})
    is_nil = claims["cost"].abs() <= _CANCELLED * by_claim["size"].sum()
    claims = claims.assign(number=1.0, cost=claims["cost"].mask(is_nil, 0.0)).set_axis(first)
    is_to_date = _look_like_amounts_to_date(lines["cost"].to_numpy(), claim)
    fewer = (ledger.totals(claims) - ledger.totals(lines)) * [1, 0]
    steps = [("further lines of the same claims", fewer)]
    ledger = replace(ledger, claims=claims, steps=ledger.steps + steps * (len(claims) < len(lines)))
    shared = Rule(
        "claim_ids",
        "a claim's id is also that of a claim on another policy",
        "They count as different claims.",
        error=False,
    )
    dated_twice = Rule(
        "claim_dates",
        "a claim has later lines with another date",
        "It takes the earliest. Check that date is the day of the loss, not of the payment, and "
        "that no id is used again for another claim.",
        error=False,
        warning=True,
    )
    to_date = Rule(
        "amounts_to_date",
        "the lines of a claim repeat its cost, or never fall below the one before,",
        "They are added up, as payments. If each is the claim's cost so far or in all, keep only "
        "its last line.",
        error=False,
        warning=True,
    )
    ledger = ledger.noting(to_date, (np.bincount(claim) > 1) & is_to_date)
    owners = np.bincount(ids[group_rows([owner, ids], len(lines))[1]])
    ledger = ledger.noting(shared, owners[ids[first]] > 1)
    return ledger.noting(dated_twice, by_claim["day"].max().to_numpy() > claims["day"].to_numpy())


def _look_like_amounts_to_date(cost: Array, claim: Array) -> bool:
    """Of two payments on a claim, the second is seldom the same, and often the smaller."""
    order = np.argsort(claim, kind="stable")
    order = order[cost[order] != 0]
    steps = np.diff(cost[order])[np.diff(claim[order]) == 0]
    return len(steps) >= _ENOUGH_STEPS and ((steps == 0).mean() > 0.5 or (steps < 0).mean() < 0.05)


def _claims_only(ledger: Ledger, spec: Spec) -> Ledger:
    """Without those that no model can count."""
    settings, as_of = spec.claims, spec.data.as_of
    assert settings is not None
    ledger = replace(ledger, claims=ledger.claims[ledger.claims["number"] > 0])
    has_severity = np.array([peril.severity is not None for peril in perils_of(spec).values()])
    nil = (ledger.claims["cost"].to_numpy() == 0) & has_severity[ledger.claims["peril"]]
    rule = Rule(
        "claims_without_cost", "a claim has no cost", "It is not counted in any model.", False
    )
    ledger = ledger.without("claims with no cost", nil, rule)
    what = f'column "{settings.date}" is empty, or has a date that stands for "unknown",'
    rule = Rule("invalid_rows", what, "A claim needs its date.")
    ledger = ledger.without("claims with no date", ledger.claims["day"].isna().to_numpy(), rule)
    if as_of and settings.date:
        late = ledger.claims["day"].to_numpy() > as_of.toordinal()
        rule = Rule("as_of", "a claim is dated after as_of", LEFT_OUT, False)
        ledger = ledger.without("claims after the valuation date", late, rule)
    if settings.negative == "offset":
        return ledger
    rule = Rule(
        "invalid_rows",
        f'the claim\'s sum of "{settings.cost}" is negative'
        if settings.id
        else f'column "{settings.cost}" is negative',
        ("" if settings.id else "If they are recoveries, set id under [claims] to net them. ")
        + 'With negative = "offset" under [claims], what is still negative comes off all premiums.',
    )
    return ledger.without("negative claims", ledger.claims["cost"].to_numpy() < 0, rule)
