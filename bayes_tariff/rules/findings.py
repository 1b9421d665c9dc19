"""Rows that break a rule, gathered over chunks and turned into errors or notes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_tariff.notes import Note, amount, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.table import Header

AMOUNTS = ("exposure", "claims", "cost")
LEFT_OUT = "They are left out."

_LINES_SHOWN = 6
_MATERIAL = 0.01  # a change in frequency or severity that the user must hear of


@dataclass(frozen=True)
class Rule:
    kind: str
    what: str  # continues with "on 3 lines (...)"
    outcome: str  # the remedy for an error, or what we did for a note
    error: bool = True
    droppable: bool = True  # whether invalid_rows = "drop" turns the error into a note
    warning: bool = False


ALL_DROPPED = Rule("invalid_rows", "", "")  # each row that breaks any rule, counted once
UNNAMED = Rule("", "", "", False)  # of rows that can be judged only when the whole table is read


@dataclass(frozen=True)
class Finding:
    """The rows that one rule concerns. It stays small, however many they are."""

    rule: Rule
    rows: int
    lines: Array  # the first few
    amounts: dict[str, float]  # sums of the cells that can be read
    stake: Array  # what they would add to the key ratios; see `_stake`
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
        first = np.sort(lines, kind="stable")[:_LINES_SHOWN].copy()
        stake = _stake(as_fitted or amounts, len(lines)) if rule.error else np.zeros(5)
        return cls(rule, len(lines), first, _sums(amounts), stake, tuple(map(str, examples)))

    def shifted(self, rows: int) -> "Finding":
        return replace(self, lines=self.lines + rows)

    def __add__(self, other: "Finding") -> "Finding":
        return Finding(
            self.rule,
            self.rows + other.rows,
            np.sort(np.append(self.lines, other.lines))[:_LINES_SHOWN],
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


@dataclass(frozen=True)
class Kept:
    """The totals of the rows that stay, by which to say what leaving others out does."""

    rows: float
    exposure: float
    claims: float
    cost: float

    def change(self, stake: Array) -> str:
        """As in "lower frequency by 14.0%", or empty if nothing changes by over 1%."""
        claims, exposure, unknown_exposures, costed_claims, cost = stake
        if not (self.exposure and self.claims):
            return ""
        exposure += unknown_exposures * self.exposure / self.rows
        ratios = {"frequency": (1 + exposure / self.exposure) / (1 + claims / self.claims)}
        if self.cost and self.cost + cost > 0:
            ratios["severity"] = (1 + costed_claims / self.claims) / (1 + cost / self.cost)
        return " and ".join(
            f"{'raise' if ratio > 1 else 'lower'} {name} by {abs(ratio - 1):.1%}"
            for name, ratio in ratios.items()
            if abs(ratio - 1) > _MATERIAL
        )


def judge(
    findings: Iterable[Finding], header: Header, drop: bool | None, kept: Kept | None = None
) -> tuple[list[str], list[Note]]:
    """Errors and notes. `drop` turns errors into notes; None means that there is no such choice."""
    errors, notes = [], []
    for found in merged(findings):
        rule = found.rule
        if rule == ALL_DROPPED or not found.rows:
            continue
        example = f", such as {quoted(found.examples)}" if found.examples else ""
        text = f"{header.name}: {rule.what} on {header.where(found.lines, found.rows)}{example}."
        change = kept.change(found.stake) if kept and rule.error and rule.droppable else ""
        if rule.error and not (drop and rule.droppable):
            choice = _choice(found, change) if drop is not None and rule.droppable else ""
            errors.append(f"{text}\n{rule.outcome}{choice}")
            continue
        text += f" {LEFT_OUT if rule.error else rule.outcome}"
        if change:
            text += f" That is enough to {change}. {rule.outcome}"
        totals = map(found.amounts.get, AMOUNTS)
        notes.append(Note(rule.kind, text, rule.warning or bool(change), found.rows, *totals))
    return errors, notes


def joint_change(findings: Sequence[Finding], kept: Kept) -> list[Note]:
    """What dropping does in all, where several rules each drop a part."""
    rules = {f.rule for f in findings if f.rule.error and f.rows} - {ALL_DROPPED}
    stake = sum((f.stake for f in findings if f.rule == ALL_DROPPED), np.zeros(5))
    if len(rules) < 2 or not (change := kept.change(stake)):
        return []
    return [Note("invalid_rows", f"Together, the rows that are dropped {change}.", True)]


def note_on(
    kind: str, message: str, rows: int, amounts: Mapping[str, Array] | pd.DataFrame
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


def _stake(amounts: Mapping[str, Array], rows: int) -> Array:
    """For frequency: the claims of the rows whose count is known, their exposure, and how many of
    them have none that can be used. For severity: the claims whose cost is known, and that cost.
    """
    exposure, claims, cost = (amounts.get(name, np.zeros(rows)) for name in AMOUNTS)
    counted, exposed = (np.isfinite(x) & (x >= 0) for x in (claims, exposure))
    costed = counted & np.isfinite(cost)
    return np.array(
        [
            *(claims[counted].sum(), exposure[counted & exposed].sum(), (counted & ~exposed).sum()),
            *(claims[costed].sum(), cost[costed].sum()),
        ]
    )
