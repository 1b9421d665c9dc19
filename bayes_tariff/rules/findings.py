"""Rows that break a rule, gathered over chunks and turned into errors or notes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_tariff.notes import Note, amount, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.table import LINES_KEPT, Header
from bayes_tariff.rules.stakes import Kept, Stake
from bayes_tariff.spec.models import SOLE

AMOUNTS = ("exposure", "claims", "cost")
LEFT_OUT = "They are left out."


@dataclass(frozen=True)
class Rule:
    kind: str
    what: str  # continues with "on 3 lines (...)"
    outcome: str  # the remedy for an error, or what we did for a note
    error: bool = True
    droppable: bool = True  # whether invalid_rows = "drop" turns the error into a note
    warning: bool = False
    peril: str = SOLE  # if it concerns the claims of one peril alone


def invalid(column: str, fault: str, remedy: str) -> Rule:
    """The usual error: a cell is at fault, and invalid_rows = "drop" would leave out its row."""
    return Rule("invalid_rows", f'column "{column}" {fault}', remedy)


ALL_DROPPED = Rule("invalid_rows", "", "")  # each row that breaks any rule, counted once
UNNAMED = Rule("", "", "", error=False)  # of rows that are judged when the whole table is read


@dataclass(frozen=True)
class Finding:
    """The rows that one rule concerns. It stays small, however many they are."""

    rule: Rule
    rows: int
    lines: Array  # the first few
    amounts: dict[str, float]  # sums of the cells that can be read
    stake: Stake
    examples: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        rule: Rule,
        lines: Array,
        amounts: Mapping[str, Array],
        examples: Iterable[object] = (),
        as_fitted: Mapping[str, Array] | None = None,
    ) -> "Finding":
        """`as_fitted` has the amounts that a fit would take, if they are not those in the file."""
        first = np.sort(lines, kind="stable")[:LINES_KEPT].copy()
        stake = Stake.of(as_fitted or amounts, len(lines)) if rule.error else Stake()
        return cls(rule, len(lines), first, _sums(amounts), stake, tuple(map(str, examples)))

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
) -> tuple[list[str], list[Note]]:
    """Errors and notes. `drop` turns errors into notes; None means that there is no such choice.

    `kept` has the totals of each peril, and under SOLE those of all.
    """
    errors, notes = [], []
    for found in merged(findings):
        rule = found.rule
        if rule == ALL_DROPPED or not found.rows:
            continue
        example = f", such as {quoted(found.examples)}" if found.examples else ""
        text = f"{header.name}: {rule.what} on {header.where(found.lines, found.rows)}{example}."
        change = _change(found.stake, rule.peril, kept) if kept and rule.droppable else ""
        if rule.error and not (drop and rule.droppable):
            choice = _choice(found, change) if drop is not None and rule.droppable else ""
            errors.append(f"{text}\n{rule.outcome}{choice}")
            continue
        text += f" {LEFT_OUT if rule.error else rule.outcome}"
        if change:
            text += f" That is enough to {change}. {rule.outcome}"
        warning = rule.warning or bool(change)
        notes.append(_note(rule.kind, text, warning, found.rows, found.amounts))
    return errors, notes


def _change(stake: Stake, peril: str, kept: Mapping[str, Kept]) -> str:
    change = kept[peril].change(stake)
    whose = f" for {peril}" if peril else " over all the perils" * (len(kept) > 1)
    return change and change + whose


def joint_change(findings: Sequence[Finding], kept: Mapping[str, Kept]) -> list[Note]:
    """What dropping does in all, where several rules each drop a part."""
    rules = {f.rule for f in findings if f.rule.error and f.rows} - {ALL_DROPPED}
    stake = sum((f.stake for f in findings if f.rule == ALL_DROPPED), Stake())
    if len(rules) < 2 or not (change := _change(stake, SOLE, kept)):
        return []
    return [Note("invalid_rows", f"Together, the rows that are dropped {change}.", warning=True)]


def note_on(
    kind: str, message: str, rows: int, amounts: Mapping[str, Array] | pd.DataFrame
) -> Note:
    return _note(kind, message, False, int(rows), _sums(amounts))


def _note(kind: str, message: str, warning: bool, rows: int, sums: Mapping[str, float]) -> Note:
    return Note(kind, message, warning, rows, *map(sums.get, AMOUNTS))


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
