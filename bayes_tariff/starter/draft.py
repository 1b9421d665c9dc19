"""A spec as it takes shape."""

import datetime
import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from bayes_tariff.notes import quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.starter.columns import Column


@dataclass(frozen=True)
class Setting:
    key: str
    value: object
    reason: str
    active: bool = True  # otherwise it is written as a comment, for the user to choose

    def __str__(self) -> str:
        key = self.key if self.key.isascii() else toml(self.key)
        return f"{'# ' * (not self.active)}{key} = {toml(self.value)}  # {self.reason}"


@dataclass
class Draft:
    data: list[Setting] = field(default_factory=list)
    claims: list[Setting] = field(default_factory=list)
    perils: list[Setting] = field(default_factory=list)
    taken: dict[Column, str] = field(default_factory=dict)  # why no formula may have each; or ""
    unused: list[str] = field(default_factory=list)  # the ledger's other columns
    doubts: list[str] = field(default_factory=list)
    counts: Array | None = None  # each row's claims, as far as they are known
    cost: Array | None = None
    exposure: Array | None = None
    policy: Array | None = None  # each row's key, as a number

    def give(self, key: str, column: Column, reason: str) -> None:
        """Name a column under [data]."""
        self.data.append(Setting(key, column.name, reason))
        self.taken[column] = ""

    def leave_out(self, columns: Iterable[Column], reason: str) -> None:
        self.taken = dict.fromkeys(columns, reason) | self.taken

    def doubt(self, text: str, candidates: Iterable[Column] = ()) -> None:
        names = [column.name for column in candidates]
        are_news = any(f'"{name}"' not in text for name in names)
        self.doubts.append(text + f" Candidates: {quoted(names, 12)}." * are_news)

    def free(self, columns: Iterable[Column]) -> list[Column]:
        return [column for column in columns if column not in self.taken]

    def has(self, key: str) -> bool:
        of_perils = key in ("claims", "cost") and any(own.active for own in self.perils)
        return of_perils or any(x.key == key and x.active for x in (*self.data, *self.claims))


def one_or_all(columns: Sequence[Column]) -> str | list[str]:
    return columns[0].name if len(columns) == 1 else [column.name for column in columns]


def toml(value: object) -> str:
    """Text, numbers and truth values are the same in JSON and TOML."""
    if isinstance(value, dict):
        pairs = ", ".join(f"{toml_key(key)} = {toml(own)}" for key, own in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml(name)


def comment(text: str) -> str:
    printable = "".join(x if x.isprintable() else " " for x in text)
    return textwrap.fill(
        printable, 100, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False
    )
