"""Rows that break a rule or raise a doubt, gathered over chunks and turned into notes."""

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
class Rule:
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


def invalid(column: str, fault: str, remedy: str) -> Rule:
    """The usual error: a cell is at fault, and invalid_rows = "drop" would leave out its row."""
    return Rule(Kind.INVALID_ROWS, f'column "{column}" {fault}', remedy)


def doubtful(kind: Kind, what: str, remedy: str, *at_stake: str, **fields: Any) -> Rule:
    """Its size is the share of the amounts `at_stake`. With none, nothing bounds it."""
    return Rule(kind, what, remedy, error=False, at_stake=at_stake, **fields)


ALL_DROPPED = Rule(Kind.INVALID_ROWS, "", "")  # each row that breaks any rule, counted once


@dataclass(frozen=True)
class Finding:
    """The rows that one rule concerns. It stays small, however many they are."""

    rule: Rule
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
        rule: Rule,
        lines: Array,
        amounts: Mapping[str, Array],
        examples: Iterable[object] = (),
        as_fitted: Mapping[str, Array] | None = None,
        levels: Levels | None = None,
        effect: float | None = None,
    ) -> "Finding":
        """`as_fitted` has the amounts that a fit would take, if they are not those in the file."""
        first = np.sort(lines, kind="stable")[:LINES_KEPT].copy()
        stake = Stake.of(as_fitted or amounts, len(lines)) if rule.error else Stake()
        shown, by_level = tuple(map(str, examples)), rows_by_level(levels or {})
        claimed = int(np.count_nonzero(np.greater(amounts.get("claims", 0), 0)))
        return cls(rule, len(lines), first, _sums(amounts), stake, shown, by_level, effect, claimed)

    def shifted(self, lines: int) -> "Finding":
        return replace(self, lines=self.lines + lines)

    def __add__(self, other: "Finding") -> "Finding":
        return Finding(
            self.rule,
            self.rows + other.rows,
            np.sort(np.append(self.lines, other.lines))[:LINES_KEPT],
            {name: total + other.amounts[name] for name, total in self.amounts.items()},
            self.stake + other.stake,
            tuple(dict.fromkeys(self.examples + other.examples))[:3],
            self.by_level + other.by_level,
            rows_with_claims=self.rows_with_claims + other.rows_with_claims,
        )


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """One finding for each rule."""
    found: dict[Rule, Finding] = {}
    for own in findings:
        found[own.rule] = found[own.rule] + own if own.rule in found else own
    return list(found.values())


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
    for found in merged(findings):
        rule, totals = found.rule, kept[found.rule.peril] if kept else None
        if rule == ALL_DROPPED or not found.rows:
            continue
        if rule.holds and not (totals and rule.holds(found, totals)):
            continue
        fields: dict[str, Any] = header.place(found.lines) | found.amounts
        fields |= {"rows": found.rows, "examples": found.examples, "column": rule.column}
        note = Note(rule.kind, rule.what, rule.warning, remedy=rule.outcome, **fields)
        change = _change(found.stake, rule.peril, kept) if kept and rule.droppable else ""
        if rule.at_stake is not None:
            effect, of_level = _effect(found, totals)
            fields["effect_on"] = f"the price{of_level}{_whose(rule.peril, {})}"
            notes.append(doubt(rule.kind, rule.what, rule.outcome, effect, **fields))
        elif not rule.error:
            notes.append(note)
        elif drop and rule.droppable:
            more = f" That is enough to {change}. {rule.outcome}" if change else ""
            notes.append(replace(note, remedy=dropped + more, warning=rule.warning or bool(more)))
        else:
            choice = _choice(found, change) if drop is not None and rule.droppable else ""
            errors.append(
                replace(
                    note, remedy=rule.outcome + choice, section="data" if choice else rule.section
                )
            )
    return errors, notes


def _effect(found: Finding, totals: Kept | None) -> tuple[float | None, str]:
    if found.effect is not None or not (totals and found.rule.at_stake):
        return found.effect, ""
    return max(
        totals.largest_share(name, found.amounts.get(name, 0.0), found.rows, found.by_level)
        for name in found.rule.at_stake
    )


def _whose(peril: str, kept: Mapping[str, Kept]) -> str:
    return f" for {peril}" if peril else " over all the perils" * (len(kept) > 1)


def _change(stake: Stake, peril: str, kept: Mapping[str, Kept]) -> str:
    change = kept[peril].change(stake)
    return change and change + _whose(peril, kept)


def joint_change(findings: Sequence[Finding], kept: Mapping[str, Kept]) -> list[Note]:
    """What dropping does in all, where several rules each drop a part."""
    rules = {f.rule for f in findings if f.rule.error and f.rows} - {ALL_DROPPED}
    stake = sum((f.stake for f in findings if f.rule == ALL_DROPPED), Stake())
    if len(rules) < 2 or not (change := _change(stake, ALL_PERILS, kept)):
        return []
    return [Note(Kind.INVALID_ROWS, f"Together, the rows that are dropped {change}.", warning=True)]


def note_on(
    kind: Kind, message: str, rows: int, amounts: Mapping[str, Array] | pd.DataFrame
) -> Note:
    return Note(kind, message, False, int(rows), *map(_sums(amounts).get, AMOUNTS))


def _choice(found: Finding, change: str) -> str:
    if not change:
        return ' Correct them, or set invalid_rows = "drop" under [data].'
    cost = f", with a cost of {amount(cost)}," if (cost := found.amounts.get("cost")) else ""
    return (
        f' Correct them: invalid_rows = "drop" under [data] would leave them out{cost} and so '
        f"{change}."
    )


def _sums(amounts: Mapping[str, Array] | pd.DataFrame) -> dict[str, float]:
    own = {name: np.asarray(amounts[name]) for name in AMOUNTS if name in amounts}
    return {name: float(x.sum(where=np.isfinite(x))) for name, x in own.items()}
