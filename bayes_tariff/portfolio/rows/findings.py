"""Rows that fail a check or raise a doubt, gathered over chunks and turned into notes."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.io.table import LINES_KEPT, Header
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount, doubt
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.materiality import Kept, Levels, Stake, rows_by_level

AMOUNTS = ("exposure", "claims", "cost")
ALL_PERILS = ""
LEFT_OUT = "They are left out."


@dataclass(frozen=True)
class RowCheck:
    """What rows are flagged for, and whether that is an error, a doubt or only a note."""

    kind: Kind
    what: str  # continues with "on 3 lines (...)"
    outcome: str  # the remedy for an error or a doubt, or what we did for a note
    error: bool = True
    droppable: bool = True  # whether invalid_rows = "drop" turns the error into a note
    warning: bool = False
    peril: str = ALL_PERILS  # if it concerns the claims of one peril alone
    column: str = ""
    section: str = ""  # of the spec, if the outcome names a key
    at_stake: tuple[str, ...] | None = None  # of a doubt: the amounts that may be wrong
    by_level: bool = True  # whether a doubt moves the levels of its rows, and not all alike
    holds: Callable[["Finding", Kept], bool] | None = None  # whether the whole table bears it out


def invalid(column: str, fault: str, remedy: str) -> RowCheck:
    """The usual error: a cell is at fault, and invalid_rows = "drop" would leave out its row."""
    return RowCheck(Kind.INVALID_ROWS, f'column "{column}" {fault}', remedy)


def doubtful(kind: Kind, what: str, remedy: str, *at_stake: str, **fields: Any) -> RowCheck:
    """Its size is the share of the amounts `at_stake`. With none, nothing bounds it."""
    return RowCheck(kind, what, remedy, error=False, at_stake=at_stake, **fields)


ALL_DROPPED = RowCheck(Kind.INVALID_ROWS, "", "")  # each row that fails any check, counted once


@dataclass(frozen=True)
class Finding:
    """The rows that one check concerns. It stays small, however many they are."""

    check: RowCheck
    rows: int
    lines: Array  # the first few
    amounts: dict[str, float]  # sums of the cells that can be read
    stake: Stake
    examples: tuple[str, ...] = ()
    by_level: Counter[tuple[str, str]] = field(default_factory=Counter)  # the rows of a doubt
    effect: float | None = None  # of a doubt, if it is not the share of the amounts
    rows_with_claims: int = 0

    @classmethod
    def of(
        cls,
        check: RowCheck,
        lines: Array,
        amounts: Mapping[str, Array],
        examples: Iterable[object] = (),
        as_fitted: Mapping[str, Array] | None = None,
        levels: Levels | None = None,
        effect: float | None = None,
    ) -> "Finding":
        """`as_fitted` has the amounts that a fit would take, if they are not those in the file."""
        first = np.sort(lines, kind="stable")[:LINES_KEPT].copy()
        stake = Stake.of(as_fitted or amounts, len(lines)) if check.error else Stake()
        shown, by_level = tuple(map(str, examples)), rows_by_level(levels or {})
        claimed = int(np.count_nonzero(np.greater(amounts.get("claims", 0), 0)))
        return cls(
            check, len(lines), first, _sums(amounts), stake, shown, by_level, effect, claimed
        )

    def shifted(self, lines: int) -> "Finding":
        return replace(self, lines=self.lines + lines)

    def __add__(self, other: "Finding") -> "Finding":
        return Finding(
            self.check,
            self.rows + other.rows,
            np.sort(np.append(self.lines, other.lines))[:LINES_KEPT],
            {name: total + other.amounts[name] for name, total in self.amounts.items()},
            self.stake + other.stake,
            tuple(dict.fromkeys(self.examples + other.examples))[:3],
            self.by_level + other.by_level,
            rows_with_claims=self.rows_with_claims + other.rows_with_claims,
        )


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """One finding for each check."""
    by_check: dict[RowCheck, Finding] = {}
    for finding in findings:
        by_check[finding.check] = (
            by_check[finding.check] + finding if finding.check in by_check else finding
        )
    return list(by_check.values())


def judge(
    findings: Iterable[Finding],
    header: Header,
    drop: bool | None,
    kept: Mapping[str, Kept] | None = None,
    dropped: str = LEFT_OUT,
) -> tuple[list[Note], list[Note]]:
    """Errors and notes. `drop` turns errors into notes; None means that there is no such choice.

    `kept` has the totals of each peril, and of `ALL_PERILS`. Without them, any one row's
    premium is at stake.
    """
    errors, notes = [], []
    for finding in merged(findings):
        check, totals = finding.check, kept[finding.check.peril] if kept else None
        if check == ALL_DROPPED or not finding.rows:
            continue
        if check.holds and not (totals and check.holds(finding, totals)):
            continue
        fields: dict[str, Any] = header.place(finding.lines) | finding.amounts
        fields |= {"rows": finding.rows, "examples": finding.examples, "column": check.column}
        note = Note(check.kind, check.what, check.warning, remedy=check.outcome, **fields)
        change = _change(finding.stake, check.peril, kept) if kept and check.droppable else ""
        if check.at_stake is not None:
            effect, of_level = _effect(finding, totals)
            fields["effect_on"] = f"the price{of_level}{_whose(check.peril, {})}"
            notes.append(doubt(check.kind, check.what, check.outcome, effect, **fields))
        elif not check.error:
            notes.append(note)
        elif drop and check.droppable:
            more = f" That is enough to {change}. {check.outcome}" if change else ""
            notes.append(replace(note, remedy=dropped + more, warning=check.warning or bool(more)))
        else:
            choice = _choice(finding, change) if drop is not None and check.droppable else ""
            errors.append(
                replace(
                    note, remedy=check.outcome + choice, section="data" if choice else check.section
                )
            )
    return errors, notes


def _effect(finding: Finding, totals: Kept | None) -> tuple[float | None, str]:
    if finding.effect is not None or not (totals and finding.check.at_stake):
        return finding.effect, ""
    return max(
        totals.largest_share(name, finding.amounts.get(name, 0.0), finding.rows, finding.by_level)
        for name in finding.check.at_stake
    )


def _whose(peril: str, kept: Mapping[str, Kept]) -> str:
    return f" for {peril}" if peril else " over all the perils" * (len(kept) > 1)


def _change(stake: Stake, peril: str, kept: Mapping[str, Kept]) -> str:
    change = kept[peril].change(stake)
    return change and change + _whose(peril, kept)


def joint_change(findings: Sequence[Finding], kept: Mapping[str, Kept]) -> list[Note]:
    """What dropping does in all, where several checks each drop a part."""
    checks = {f.check for f in findings if f.check.error and f.rows} - {ALL_DROPPED}
    stake = sum((f.stake for f in findings if f.check == ALL_DROPPED), Stake())
    if len(checks) < 2 or not (change := _change(stake, ALL_PERILS, kept)):
        return []
    return [Note(Kind.INVALID_ROWS, f"Together, the rows that are dropped {change}.", warning=True)]


def note_on(
    kind: Kind, message: str, rows: int, amounts: Mapping[str, Array] | pd.DataFrame
) -> Note:
    return Note(kind, message, False, int(rows), *map(_sums(amounts).get, AMOUNTS))


def _choice(finding: Finding, change: str) -> str:
    if not change:
        return ' Correct them, or set invalid_rows = "drop" under [data].'
    cost = f", with a cost of {amount(cost)}," if (cost := finding.amounts.get("cost")) else ""
    return (
        f' Correct them: invalid_rows = "drop" under [data] would leave them out{cost} and so '
        f"{change}."
    )


def _sums(amounts: Mapping[str, Array] | pd.DataFrame) -> dict[str, float]:
    columns = {name: np.asarray(amounts[name]) for name in AMOUNTS if name in amounts}
    return {name: float(x.sum(where=np.isfinite(x))) for name, x in columns.items()}
