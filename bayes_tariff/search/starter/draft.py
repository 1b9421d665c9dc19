"""A spec as it takes shape: its settings, its comments, and what is known of each column."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import tomlkit
from tomlkit.items import Comment, Item, Table

from bayes_tariff.notes import quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.search.starter import evidence
from bayes_tariff.search.starter.columns import Column

HAS_ROLE = ""  # the reason for a column that the spec names, and that needs no remark


@dataclass(frozen=True)
class Setting:
    key: str
    value: object
    reason: str = ""
    active: bool = True  # otherwise it is written as a comment, for the user to choose

    def add_to(self, table: Table | tomlkit.TOMLDocument) -> None:
        item = _item(self.value)
        if self.reason:
            item.comment(_printable(self.reason)).trivia.comment_ws = "  "
        if self.active:
            table.add(self.key, item)
        else:
            table.add(tomlkit.comment(tomlkit.document().add(self.key, item).as_string().rstrip()))


@dataclass
class Draft:
    data: list[Setting] = field(default_factory=list)
    claims: list[Setting] = field(default_factory=list)
    perils: list[Setting] = field(default_factory=list)
    taken: dict[Column, str] = field(default_factory=dict)  # why no formula may have each
    unused: list[str] = field(default_factory=list)  # the ledger's other columns
    doubts: list[str] = field(default_factory=list)
    counts: Array | None = None  # each row's claims, as far as they are known
    cost: Array | None = None
    exposure: Array | None = None
    policy: Array | None = None  # each row's key, as a number

    def give(self, key: str, column: Column, reason: str) -> None:
        """Name a column under [data]."""
        self.data.append(Setting(key, column.name, reason))
        self.taken[column] = HAS_ROLE

    def has_role(self, column: Column) -> bool:
        return self.taken.get(column) == HAS_ROLE

    def leave_out(self, columns: Iterable[Column], reason: str) -> None:
        """A column keeps its first reason."""
        self.taken = dict.fromkeys(columns, reason) | self.taken

    def doubt(
        self, text: str, candidates: Iterable[Column] = (), named: Iterable[Column] = ()
    ) -> None:
        """The candidates are listed, unless all are among those that the text has `named`."""
        names = [column.name for column in candidates]
        has_others = not {column.name for column in named}.issuperset(names)
        self.doubts.append(f"{text} Candidates: {quoted(names, 12)}." if has_others else text)

    def free(self, columns: Iterable[Column]) -> list[Column]:
        return [column for column in columns if column not in self.taken]

    def follows_a_claim(self, column: Column) -> bool:
        """Whether it is known only after one."""
        return self.counts is not None and evidence.gives_away(column, self.counts > 0)

    def has(self, key: str) -> bool:
        of_perils = key in ("claims", "cost") and any(peril.active for peril in self.perils)
        return of_perils or any(x.key == key and x.active for x in (*self.data, *self.claims))


def _item(value: Any) -> Item:
    """As a person would type it: on one line, with 18 for 18.0, and with no needless escapes."""
    if isinstance(value, dict) and value:
        inline = tomlkit.inline_table().add(tomlkit.ws(" "))
        inline.update({key: _item(x) for key, x in value.items()})
        return inline.add(tomlkit.ws(" "))
    if isinstance(value, dict):
        return tomlkit.inline_table()
    if isinstance(value, list | tuple):
        (array := tomlkit.array()).extend(map(_item, value))
        return array
    if isinstance(value, str):
        has_quotes = '"' in value and "'" not in value
        return tomlkit.string(value, literal=has_quotes and value.isprintable())
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return tomlkit.item(int(value) if is_whole else value)


def long_list(texts: Iterable[str], reason: str) -> Item:
    """One to a line."""
    array = tomlkit.array()
    array.add_line(comment=reason, indent="  ", newline=False)
    for text in texts:
        array.add_line(_item(text))
    array.add_line(indent="")
    return array


def remark(text: str) -> Comment:
    """On one line, however long."""
    return tomlkit.comment(_printable(text))


def paragraphs(*texts: str) -> Comment:
    wrapped = (textwrap.fill(_printable(text), 98, break_on_hyphens=False) for text in texts)
    return tomlkit.comment("\n\n".join(wrapped))


def _printable(text: str) -> str:
    return "".join(x if x.isprintable() else " " for x in text)


def one_or_all(columns: Sequence[Column]) -> str | list[str]:
    return columns[0].name if len(columns) == 1 else [column.name for column in columns]
