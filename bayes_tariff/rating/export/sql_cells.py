"""The first steps of rates.sql: from the columns of `policies` to levels and numbers."""

import string
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from sqlglot import exp

from bayes_tariff.io.labels import MISSING, NEW_LEVEL
from bayes_tariff.portfolio.spellings import SEPARATORS, bare, plain_number
from bayes_tariff.portfolio.variables import GIVEN
from bayes_tariff.rating.export.cell_rules import CellRule, Value
from bayes_tariff.rating.export.sql_dialects import Sql, literal, sql
from bayes_tariff.rating.export.sql_query import POLICIES, Query

FAR = 1e100  # stands for an open end; Oracle's numbers stop at 1e126
_SPACES = "\t\n\r\u00a0"
_ONLY_A_TO_Z = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


class Cells:
    """Adds the steps to a query. Each column is read once, and equal rules are applied once."""

    def __init__(
        self,
        query: Query,
        rules: Sequence[CellRule],
        dates: Sequence[str],
        level_lists: Sequence[tuple[CellRule, str]],
    ) -> None:
        """`level_lists` are tables with all the levels of a rule, which need no second list."""
        self.query, self._level_lists = query, level_lists
        self._rules = [rule for k, rule in enumerate(rules) if rule not in rules[:k]]
        self._names: dict[tuple[str, str], str] = {}  # by column and form

        query.step("texts", "Each cell as text, without stray spaces")
        for rule in self._rules:
            self._add(rule.column, _text_form(rule), self._text(rule))
        for column in dates:
            self._add(column, "text", self._text(CellRule("number", column)))

        query.step("typed", "As a number or a day, where it is one; and without its punctuation")
        for rule in self._rules:
            text = self._of(rule.column, _text_form(rule))
            template = query.dialect.number_in_text if _is_label(rule) else query.dialect.number
            if not _is_label(rule) or rule.numbers or any(map(str.isdecimal, rule.look_alikes)):
                number = sql(template, column=_column(rule.column), text=text)
                self._add(rule.column, "number", number)
            if rule.look_alikes or rule.digits_look_alike:
                letters = query.on_one_line(self._replaced(text, SEPARATORS, ""))
                self._add(rule.column, "letters", letters)
        for column in dates:
            day = sql(query.dialect.day, column=_column(column), text=self._of(column, "text"))
            self._add(column, "day", day)

        query.step("levels", "Each variable's level, or its number as the tariff counts it")
        self._values = [
            query.add(
                query.name(rule.column, "value" if rule.kind == "number" else "level"),
                self._value(rule),
            )
            for rule in self._rules
        ]

    def value(self, rule: CellRule) -> Sql:
        return self.query[self._values[self._rules.index(rule)]]

    def day(self, column: str) -> Sql:
        """Counted from 1970-01-01."""
        return self._of(column, "day")

    def _add(self, column: str, form: str, value: Sql) -> None:
        if (column, form) not in self._names:
            self._names[column, form] = self.query.add(self.query.name(column, form), value)

    def _of(self, column: str, form: str) -> Sql:
        name = self._names.get((column, form))
        return self.query[name] if name else exp.Null()

    def _text(self, rule: CellRule) -> Sql:
        text = sql(self.query.dialect.text, column=_column(rule.column))
        if _is_label(rule):
            text = self._replaced(text, _SPACES, " ")
            text = self._replaced(text, [" " * 4, "  ", "  "], " ")
        text = sql(self.query.dialect.trim, x=text)
        text = text if rule.case_sensitive else sql("LOWER(:x)", x=text)
        text = sql("COALESCE(NULLIF(:x, ''), :missing)", x=text, missing=MISSING)
        return self.query.on_one_line(text)

    def _replaced(self, text: Sql, these: Iterable[str], by: str) -> Sql:
        for x in these:
            text = sql(
                "REPLACE(:text, :x, :by)", text=text, x=self.query.dialect.character(x), by=by
            )
        return text

    def _value(self, rule: CellRule) -> Sql:
        text, x = self._of(rule.column, _text_form(rule)), self._of(rule.column, "number")
        listed = {
            spelling: value
            for label, value in rule.listed.items()
            for spelling in _spellings(label or MISSING, rule)
            if rule.numbers.get(plain_number(label), ...) != value
        }
        if rule.kind == "labels":
            return self._label(rule, text, x, listed)
        case = exp.Case(ifs=[*_branches(text, listed), *_branches(x, rule.numbers)])
        if rule.kind == "missing":
            case.set("default", literal(GIVEN))
        elif rule.kind != "scale":
            lowest = max(rule.lowest, 1 / FAR if rule.log else -FAR)
            is_priced = sql(":x BETWEEN :a AND :b", x=x, a=lowest, b=min(rule.highest, FAR))
            value = self._band(rule, x) if rule.kind == "bands" else _counted(rule, x)
            case.append("ifs", exp.If(this=is_priced, true=value))
        return case

    def _band(self, rule: CellRule, x: Sql) -> Sql:
        bands = zip(pairwise((-FAR, *rule.edges, FAR)), rule.levels, strict=True)
        rows = [(*ends, level) for ends, level in bands if level]
        table = self._table(rule, "bands", ["at_least", "below", "level_name"], rows)
        at_least, below = (exp.column(name, table) for name in ("at_least", "below"))
        within = sql(":x >= :at_least AND :x < :below", x=x, at_least=at_least, below=below)
        return self.query.look_up(table, "level_name", within)

    def _label(self, rule: CellRule, text: Sql, x: Sql, listed: Mapping[str, Value]) -> Sql:
        query, broken = self.query, {x: None for x, level in listed.items() if not level}
        listed = {x: level for x, level in listed.items() if level}
        of_levels = self._from_levels(rule, "spelling", lambda text: text)
        if of_levels:
            of_levels.select("level_name", copy=False)
            listed = {x: level for x, level in listed.items() if not _is_plain(x, level, rule)}
        table = self._table(
            rule, "spellings", ["spelling", "level_name"], listed.items(), of_levels
        )
        levels = [query.look_up(table, "level_name", query.equals(table, "spelling", text))]
        if numbers := [pair for pair in rule.numbers.items() if pair[1]]:
            table = self._table(rule, "numbers", ["cell_number", "level_name"], numbers)
            levels.append(
                query.look_up(table, "level_name", exp.column("cell_number", table).eq(x))
            )
        if rule.look_alikes or rule.digits_look_alike:
            shared = {number: None for number, level in rule.numbers.items() if not level}
            unlike = sql(":x IS NULL", x=self._look_alike(rule))
            if not isinstance(x, exp.Null):
                unlike = sql(":x IS NOT NULL OR :unlike", x=x, unlike=unlike)
            refused = [*_branches(x, shared), *_branches(text, broken)]
            if rule.has_thousands:
                refused.append(
                    exp.If(this=self._in_thousands(rule, table, text, x), true=exp.Null())
                )
            if rule.accents_look_alike:
                has_accent = sql(query.dialect.beyond_ascii, x=self._of(rule.column, "letters"))
                refused.append(exp.If(this=has_accent, true=exp.Null()))
            levels.append(exp.Case(ifs=[*refused, exp.If(this=unlike, true=literal(NEW_LEVEL))]))
        return exp.Coalesce(this=levels[0], expressions=levels[1:]) if levels[1:] else levels[0]

    def _in_thousands(self, rule: CellRule, numbers: str, text: Sql, x: Sql) -> Sql:
        """Whether the cell is a level of the table `numbers`, with a point after its thousands."""
        large = exp.select("cell_number").from_(numbers).where("cell_number >= 1000")
        table = self._table(rule, "thousands", ["cell_number"], (), large)
        whole = sql("CASE WHEN :text LIKE '%_.___' THEN FLOOR(1000 * :x + 0.5) END", text=text, x=x)
        level = self.query.look_up(table, "cell_number", exp.column("cell_number", table).eq(whole))
        return sql(":level IS NOT NULL", level=level)

    def _look_alike(self, rule: CellRule) -> Sql:
        """It is NULL for a cell that is unlike every level."""
        query, letters = self.query, self._of(rule.column, "letters")
        if rule.digits_look_alike:
            return sql(query.dialect.number_in_text, text=letters, column=letters)
        texts = dict.fromkeys(x for text in rule.look_alikes for x in _spellings(text, rule))
        of_levels = self._from_levels(rule, "letters", lambda x: self._replaced(x, SEPARATORS, ""))
        for level in rule.listed.values() if of_levels else ():
            if isinstance(level, str) and level.isascii():
                texts.pop(bare(level if rule.case_sensitive else level.lower()), None)
        table = self._table(rule, "look_alikes", ["letters"], zip(texts), of_levels)
        return query.look_up(table, "letters", query.equals(table, "letters", letters))

    def _from_levels(
        self, rule: CellRule, name: str, form: Callable[[Sql], Sql]
    ) -> exp.Select | None:
        """A form of each level's own text, if some table lists them all."""
        if not (table := next((x for other, x in self._level_lists if other == rule), None)):
            return None
        text = form(sql("level_name" if rule.case_sensitive else "LOWER(level_name)"))
        return exp.select(exp.alias_(self.query.on_one_line(self.query.exact(text)), name)).from_(
            table
        )

    def _table(
        self,
        rule: CellRule,
        what: str,
        columns: list[str],
        rows: Iterable[Any],
        before: exp.Select | None = None,
    ) -> str:
        return self.query.table(self.query.name(rule.column, what), columns, rows, before)


def _is_plain(text: str, level: Value, rule: CellRule) -> bool:
    """Whether every engine makes this text of the level's name."""
    name = str(level) if rule.case_sensitive else str(level).lower()
    return text.isascii() and text == name


def _is_label(rule: CellRule) -> bool:
    return rule.kind in ("labels", "scale")


def _text_form(rule: CellRule) -> str:
    return ("label" if _is_label(rule) else "text") + "_as_is" * rule.case_sensitive


def _column(name: str) -> Sql:
    """With its table, since SQLite takes a lone name that it does not know for a text."""
    return exp.Column(this=exp.to_identifier(name, quoted=True), table=exp.to_identifier(POLICIES))


def _spellings(text: str, rule: CellRule) -> list[str]:
    """As LOWER leaves it, in engines that know every letter and in one that knows A to Z."""
    return [text] if rule.case_sensitive else [text.lower(), text.translate(_ONLY_A_TO_Z)]


def _branches(subject: Sql, values: Mapping[Any, Value]) -> list[exp.If]:
    """One for each value, with all the cells that give it."""
    cells: dict[Value, list[Sql]] = {}
    for cell, value in values.items():
        cells.setdefault(value, []).append(literal(cell))
    return [
        exp.If(this=exp.In(this=subject.copy(), expressions=among), true=literal(value))
        for value, among in cells.items()
    ]


def _counted(rule: CellRule, x: Sql) -> Sql:
    if rule.log:
        return sql("LN(:x)" if rule.origin == 1 else "LN(:x / :origin)", x=x, origin=rule.origin)
    return sql(":x - :origin", x=x, origin=rule.origin) if rule.origin else x
