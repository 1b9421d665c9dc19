"""Rows that break a rule, gathered over chunks and turned into errors or notes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_tariff.notes import Note, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.labels import MISSING, to_labels
from bayes_tariff.reading.table import Chunk, Header

AMOUNTS = ("exposure", "claims", "cost")


@dataclass(frozen=True)
class Rule:
    kind: str
    what: str  # continues with "on 3 lines (...)"
    outcome: str  # the remedy for an error, or what we did for a note
    error: bool = True


@dataclass(frozen=True)
class Finding:
    rule: Rule
    lines: Array
    amounts: dict[str, Array]
    examples: tuple[str, ...] = ()

    def without(self, line: int) -> "Finding":
        keep = self.lines != line
        return replace(
            self, lines=self.lines[keep], amounts={k: v[keep] for k, v in self.amounts.items()}
        )


class Inspection:
    """One chunk under the rules. A row that breaks one is no longer `valid`."""

    def __init__(self, header: Header, chunk: Chunk) -> None:
        self.header, self.chunk = header, chunk
        self.valid = np.ones(len(chunk.lines), bool)
        self.wanted = self.valid.copy()
        self.amounts: dict[str, Array] = {}
        self._found: list[tuple[Rule, Array, tuple[str, ...]]] = []

    def flag(self, rule: Rule, rows: Array, column: str | None = None) -> None:
        if (rows := rows & (self.wanted if rule.error else self.valid)).any():
            cells = self.chunk.frame[column][rows].iloc[:200].unique()[:3] if column else ()
            self._found.append((rule, rows, tuple(map(str, cells))))
            if rule.error:
                self.valid &= ~rows

    def leave_out(self, rule: Rule, rows: Array) -> None:
        self.flag(rule, rows)
        self.valid &= ~rows
        self.wanted &= ~rows

    def flag_unread(
        self, column: str, unread: Array, kind: str, remedy: str, may_be_empty: bool = False
    ) -> None:
        """Flag cells that did not parse, telling the empty ones from the rest."""
        if unread.any():
            empty = np.zeros_like(unread)
            empty[unread] = to_labels(self.chunk.frame[column][unread]) == MISSING
            if not may_be_empty:
                self.flag(Rule("invalid_rows", f'column "{column}" is empty', remedy), empty)
            self.flag(
                Rule("invalid_rows", f'column "{column}" is not {kind}', remedy),
                unread & ~empty,
                column,
            )

    def number(self, column: str, remedy: str, may_be_empty: bool = False) -> Array:
        values = self.header.numbers(self.chunk, column)
        self.flag_unread(column, ~np.isfinite(values), "a finite number", remedy, may_be_empty)
        return values

    def amount(self, column: str, name: str, whole: bool = False) -> Array:
        remedy = f"{name} must be {'a whole number, ' * whole}0 or more."
        values = self.number(column, remedy)
        self.flag(Rule("invalid_rows", f'column "{column}" is negative', remedy), values < 0)
        if whole:
            fraction = np.isfinite(values) & (values != np.rint(values))
            self.flag(
                Rule("invalid_rows", f'column "{column}" has a fraction', remedy), fraction, column
            )
        return values

    def limit(self, column: str) -> Array:
        """Of a claim. An empty cell means that there is none, which is an infinite one."""
        values = self.header.numbers(self.chunk, column)
        remedy = "A limit must be an amount, or empty where there is none."
        self.flag_unread(column, np.isnan(values), "a number", remedy, may_be_empty=True)
        self.flag(Rule("invalid_rows", f'column "{column}" is negative', remedy), values < 0)
        return np.where(np.isnan(values), np.inf, values)

    def findings(self) -> list[Finding]:
        amounts = {name: self.amounts[name] for name in AMOUNTS if name in self.amounts}
        return [
            Finding(
                rule, self.chunk.lines[rows], {k: v[rows] for k, v in amounts.items()}, examples
            )
            for rule, rows, examples in self._found
        ]


def judge(
    findings: list[Finding], header: Header, drop: bool | None
) -> tuple[list[str], list[Note]]:
    """Errors and notes. `drop` turns errors into notes; None means that there is no such choice."""
    errors, notes = [], []
    for rule in dict.fromkeys(finding.rule for finding in findings):
        found = [finding for finding in findings if finding.rule == rule]
        lines = np.concatenate([finding.lines for finding in found])
        if not len(lines):
            continue
        example = f", such as {quoted(found[0].examples)}" if found[0].examples else ""
        text = f"{header.name}: {rule.what} on {header.where(lines)}{example}."
        if rule.error and not drop:
            choice = (
                "" if drop is None else ' Correct them, or set invalid_rows = "drop" under [data].'
            )
            errors.append(f"{text}\n{rule.outcome}{choice}")
        else:
            amounts = {k: np.concatenate([f.amounts[k] for f in found]) for k in found[0].amounts}
            outcome = "They are left out." if rule.error else rule.outcome
            notes.append(note_on(rule.kind, f"{text} {outcome}", len(lines), amounts))
    return errors, notes


def note_on(
    kind: str, message: str, rows: int, amounts: Mapping[str, Array] | pd.DataFrame
) -> Note:
    def total(name: str) -> float | None:
        return float(amounts[name][np.isfinite(amounts[name])].sum()) if name in amounts else None

    return Note(kind, message, False, int(rows), *map(total, AMOUNTS))
