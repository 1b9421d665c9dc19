"""rates.sql: the rate table as look-up tables, and one SELECT that prices `policies` by them.

A cell that has no level or no number is NULL, and one NULL in a product makes the premium NULL.
"""

import datetime
import json
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby
from typing import Any

import numpy as np
from sqlglot import exp

from bayes_tariff.io.labels import MISSING
from bayes_tariff.model.terms import Term
from bayes_tariff.portfolio.bands import run_label
from bayes_tariff.portfolio.rows.variable_cells import spell_short
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.rating.export import cell_rules
from bayes_tariff.rating.export.cell_rules import Amount, CellRule, Days
from bayes_tariff.rating.export.sql_cells import FAR, Cells
from bayes_tariff.rating.export.sql_dialects import Dialect, Sql, literal, sql
from bayes_tariff.rating.export.sql_query import POLICIES, Query
from bayes_tariff.rating.rate_table import Charges, PerilTable, RateTable
from bayes_tariff.spec.key_ratios import KEY_RATIOS


def as_sql(table: RateTable, dialect: Dialect) -> str:
    query, weight = Query(dialect), cell_rules.weight_of(table)
    perils = [_Peril.of(table, peril) for peril in table.perils]
    filters = cell_rules.filter_rules(table)
    rules = [*filters, *(part.rule for part in weight if isinstance(part, Amount))]
    rules += [rule for peril in perils for rule in (*peril.rules.values(), peril.cover) if rule]
    dates = [x for part in weight if isinstance(part, Days) for x in (part.start, part.end)]

    tables = [[_rates_table(query, peril, term) for term in peril.table.terms] for peril in perils]
    level_lists = [
        (peril.rules[term.factors[0].name], name)
        for peril, names in zip(perils, tables, strict=True)
        for term, name in zip(peril.table.terms, names, strict=True)
        if len(term.factors) == 1 and peril.runs[term.factors[0].name] == term.labels
    ]
    cells = Cells(query, rules, dates, level_lists)

    query.step("factors", "The rate of each term, raised to the power of its numbers")
    factors = [
        [_factor(cells, peril, *pair) for pair in zip(peril.table.terms, names, strict=True)]
        for peril, names in zip(perils, tables, strict=True)
    ]

    query.step("rates", "The base rate times the factors")
    rates = [_rate(cells, peril, x, table.link) for peril, x in zip(perils, factors, strict=True)]

    query.step("premium", "")
    premium = _charged(_combined("+", (query[rate] for rate in rates)), table.charges)
    premium = _combined("*", [*(_weight(cells, part) for part in weight), premium])
    for rule in filters:
        premium = sql("CASE WHEN :x IS NOT NULL THEN :y END", x=cells.value(rule), y=premium)
    query.add("premium", premium)
    return f"{_header(table, dialect, rules, weight)}\n{query.text()}\n"


@dataclass(frozen=True)
class _Peril:
    table: PerilTable
    cover: CellRule | None
    rules: dict[str, CellRule]  # which give the name of each run in place of its levels
    runs: dict[str, list[str]]  # by factor: the name of each level's run

    @classmethod
    def of(cls, table: RateTable, peril: PerilTable) -> "_Peril":
        rules, runs = cell_rules.variable_rules(table, peril), {}
        for name, variable in peril.variables.items():
            if not variable.numeric:
                runs[name] = _runs(variable, peril)
                rules[name] = _renamed(
                    rules[name], dict(zip(variable.levels, runs[name], strict=True))
                )
        return cls(
            peril, cell_rules.cover_rule(table, peril.cover) if peril.cover else None, rules, runs
        )

    def title(self, name: str) -> str:
        return f"{self.table.name} {name}"


def _runs(variable: Variable, peril: PerilTable) -> list[str]:
    """Levels in an order are one run for as long as all their rates are equal."""
    if not (variable.ordered or variable.settings.bands or variable.settings.order):
        return list(variable.levels)
    rates: list[list[object]] = [[level == MISSING] for level in variable.levels]
    for term in peril.terms:
        if variable.name in (names := [factor.name for factor in term.factors]):
            axis = names.index(variable.name)
            for row, rate in zip(
                term.combinations.tolist(), peril.rates.by_term[term.name], strict=False
            ):
                rates[row.pop(axis)].append((term.name, row, rate))
    names = []
    for _, run in groupby(zip(variable.levels, rates, strict=True), lambda pair: pair[1]):
        first, *others = (level for level, _ in run)
        name = run_label(variable.settings, first, others[-1]) if others else first
        names += [name] * (1 + len(others))
    return names


def _renamed(rule: CellRule, names: Mapping[Any, str]) -> CellRule:
    levels = (names.get(level, level) for level in rule.levels)
    steps = [
        next(run)
        for _, run in groupby(zip((-FAR, *rule.edges), levels, strict=False), lambda x: x[1])
    ]
    return replace(
        rule,
        listed={text: names.get(level, level) for text, level in rule.listed.items()},
        numbers={x: names.get(level, level) for x, level in rule.numbers.items()},
        edges=tuple(edge for edge, _ in steps[1:]),
        levels=tuple(level for _, level in steps),
    )


def _level_columns(term: Term) -> list[str]:
    size = len(term.factors)
    return [f"level_{k + 1}" for k in range(size)] if size > 1 else ["level_name"]


def _rates_table(query: Query, peril: _Peril, term: Term) -> str:
    """Its name. A term with no levels has none."""
    if not term.factors:
        return ""
    runs, rates = [peril.runs[x.name] for x in term.factors], peril.table.rates.by_term[term.name]
    rows = dict.fromkeys(
        (*(names[k] for names, k in zip(runs, levels, strict=True)), rate)
        for levels, rate in zip(term.combinations.tolist(), rates.tolist(), strict=False)
    )
    name = query.name(peril.title(term.name), "rates")
    return query.table(name, [*_level_columns(term), "rate"], rows)


def _factor(cells: Cells, peril: _Peril, term: Term, table: str) -> str:
    query, rates = cells.query, peril.table.rates.by_term[term.name].tolist()
    rate = literal(rates[0])
    if table:
        levels = [cells.value(peril.rules[factor.name]) for factor in term.factors]
        pairs = zip(_level_columns(term), levels, strict=True)
        are_equal = (query.equals(table, *pair) for pair in pairs)
        rate = query.look_up(table, "rate", *are_equal)
        if term.effect.pooled:
            are_known = exp.and_(*(sql(":x IS NOT NULL", x=level) for level in levels))
            template = "CASE WHEN :are_known THEN COALESCE(:rate, :new) END"
            rate = sql(template, are_known=are_known, rate=rate, new=rates[-1])
    if term.numerics:
        power = _combined("*", (cells.value(peril.rules[name]) for name in term.numerics))
        rate = sql("POWER(:rate, :power)", rate=rate, power=power)
    return query.add(query.name(peril.title(term.name), "factor"), rate)


def _rate(cells: Cells, peril: _Peril, factors: list[str], link: str) -> str:
    query = cells.query
    rate = _combined("*", [literal(peril.table.rates.base), *(query[x] for x in factors)])
    if link == "logit":
        rate = sql("1 / (1 + 1 / :odds)", odds=rate)
    if peril.cover:
        template = "CASE WHEN :cover = 0 THEN 0 WHEN :cover > 0 THEN :rate END"
        rate = sql(template, cover=cells.value(peril.cover), rate=rate)
    return query.add(query.name(peril.table.name or "table", "rate"), rate)


def _charged(rate: Sql, charges: Charges) -> Sql:
    if charges == Charges():
        return rate
    template = (
        "CASE WHEN :rate = 0 THEN 0 WHEN :rate < :least THEN :least + :fee ELSE :rate + :fee END"
    )
    return sql(template, rate=rate, least=charges.min_premium, fee=charges.fee)


def _weight(cells: Cells, part: Amount | Days) -> Sql:
    if isinstance(part, Amount):
        amount = cells.value(part.rule)
    else:
        days = (*part.known, *part.unknown)
        first, last, a, b = ((day - datetime.date(1970, 1, 1)).days for day in days)
        amount = sql(
            "CASE WHEN :stop >= :start AND (:start >= :first AND :stop < :last "
            "AND :start NOT IN (:a, :b) "
            "OR :stop - :start <= :longest) THEN :stop - :start + :last_day END",
            start=cells.day(part.start),
            stop=cells.day(part.end),
            first=first,
            last=last,
            a=a,
            b=b,
            longest=part.longest,
            last_day=int(part.end_inclusive),
        )
    return amount if part.divisor == 1 else sql(":x / :divisor", x=amount, divisor=part.divisor)


def _combined(sign: str, parts: Iterable[Sql]) -> Sql:
    return reduce(lambda left, right: sql(f":left {sign} :right", left=left, right=right), parts)


def _header(
    table: RateTable, dialect: Dialect, rules: list[CellRule], weight: list[Amount | Days]
) -> str:
    """A name is quoted as in JSON, so that it cannot end the comment."""
    ratio, columns = KEY_RATIOS[table.key_ratio], dict.fromkeys(rule.column for rule in rules)
    types = {x: _described([rule for rule in rules if rule.column == x]) for x in columns}
    for name, values in table.reading.priced_only.items():
        types[table.column(name)] += f", which must be among {json.dumps(values)}"
    for part in weight:
        if isinstance(part, Days):
            types[part.start] = types[part.end] = "a date"
        elif part.divisor != 1:
            types[part.rule.column] += f", of which {part.divisor:g} make a year"
    paragraphs = [
        f"A tariff for the {ratio.title.lower()}, fitted by bayes_tariff to "
        f"{json.dumps(table.source)}. This query is for {dialect.title}.",
        f"It gives each row of the table or view {POLICIES} with its premium, which is NULL where "
        "the tariff cannot price the row. The tables named ..._rates have each term's rates. The "
        "others give the level of each spelling, number or band. An edge such as 1.399999976 is "
        "1.4, lowered for 32-bit floats.",
        f"It needs these columns of {POLICIES}:",
    ]
    lines = [line for text in paragraphs for line in (*textwrap.wrap(text, 97), "")]
    lines += [f"  {json.dumps(column)}: {said}" for column, said in types.items()]
    return "".join(f"-- {line}".rstrip() + "\n" for line in lines)


def _described(rules: list[CellRule]) -> str:
    """Of one column, with the range that all its rules price."""
    if not (numeric := [rule for rule in rules if rule.kind in ("number", "bands")]):
        return "a label"
    ends = {"from": max(x.lowest for x in numeric), "up to": min(x.highest for x in numeric)}
    return " ".join(
        ["a number", *(f"{k} {spell_short(x)}" for k, x in ends.items() if np.isfinite(x))]
    )
