"""rates.sql: the rate table as look-up tables, and one SELECT that prices `policies` by them.

A cell that has no level or no number is NULL, and one NULL in a product makes the premium NULL.
"""

import datetime
import json
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from sqlglot import exp

from bayes_tariff.model.terms import Term
from bayes_tariff.portfolio.rows.variable_cells import spell_short
from bayes_tariff.rating.export import cell_rules
from bayes_tariff.rating.export.cell_rules import Amount, CellRule, Days
from bayes_tariff.rating.export.sql_cells import Cells
from bayes_tariff.rating.export.sql_dialects import Dialect, Sql, literal, sql
from bayes_tariff.rating.export.sql_query import POLICIES, Query
from bayes_tariff.rating.rate_table import RENEWAL, Charges, Limits, PerilTable, RateTable
from bayes_tariff.spec.key_ratios import KEY_RATIOS

_RENEWALS = (
    "After premium, which is the price of new business, come current_premium, renewal_premium and "
    "change. A row whose premium today is empty or 0 is new business. Unless it is annual, today's "
    "premium must be for the row's own exposure."
)


def as_sql(table: RateTable, dialect: Dialect) -> str:
    query, weight = Query(dialect), cell_rules.weight_of(table)
    perils = [_Peril.of(table, peril) for peril in table.perils]
    filters = cell_rules.filter_rules(table)
    cells, rate, rules = _rates(query, perils, table.link, weight, filters)

    query.step("premium", "")
    premium = _combined(
        "*", [*(_weight(cells, part) for part in weight), _charged(rate(), table.charges)]
    )
    for rule in filters:
        premium = sql("CASE WHEN :x IS NOT NULL THEN :y END", x=cells.value(rule), y=premium)
    if not table.reading.spec.tariff.on_todays_premium:
        query.finish("premium", premium)
        return f"{_header(table, dialect, rules, weight)}\n{query.text()}\n"

    premium = query.finish("working_premium", premium)
    current, more = _todays_premium(query, table)
    header = _header(table, dialect, rules + more, [*weight, *cell_rules.exposure_of(table)])
    return f"{header}\n{query.text(_renewal(premium, current, table.limits))}\n"


def _rates(
    query: Query,
    perils: list["_Peril"],
    link: str,
    weight: list[Amount | Days],
    more: list[CellRule],
) -> tuple[Cells, Callable[[], Sql], list[CellRule]]:
    """Adds the steps up to each peril's rate. Gives their cells, their sum and all their rules."""
    rules = [*more, *(part.rule for part in weight if isinstance(part, Amount))]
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
    rates = [_rate(cells, peril, x, link) for peril, x in zip(perils, factors, strict=True)]
    return cells, lambda: _combined("+", (query[rate] for rate in rates)), rules


def _todays_premium(query: Query, table: RateTable) -> tuple[Sql, list[CellRule]]:
    """It is 0 for new business."""
    today, exposure = table.todays_premiums()[0], cell_rules.exposure_of(table)
    perils = [_Peril.of(table, peril, "current") for peril in today.tables]
    amounts = {x: cell_rules.premium_rule(table, x.name) for x in today.columns}
    covers = {x: cell_rules.cover_rule(table, x.cover) for x in today.columns if x.cover}
    exposure *= bool(perils) or any(x.is_annual for x in amounts)
    cells, rate, rules = _rates(
        query, perils, "log", exposure, [*amounts.values(), *covers.values()]
    )

    query.step("premium", "")
    years, parts = [_weight(cells, part) for part in exposure], []
    for column, rule in amounts.items():
        amount = _combined("*", [cells.value(rule), *years * column.is_annual])
        parts.append(_if_covered(cells.value(covers[column]), amount) if column.cover else amount)
    parts += [_combined("*", [*years, _charged(rate(), today.charges)])] if perils else []
    return query.finish("working_current_premium", _combined("+", parts)), rules


def _renewal(premium: Sql, current: Sql, limits: Limits) -> dict[str, Sql]:
    branches = ["WHEN :current = 0 THEN :premium"]
    if limits:
        branches += [
            "WHEN :premium > :rise * :current THEN :rise * :current",
            "WHEN :premium > 0 AND :premium < :fall * :current THEN :fall * :current",
        ]
    fall, rise = (1 + x for x in limits or (0, 0))
    template = f"CASE {' '.join(branches)} WHEN :current > 0 THEN :premium END"
    renewal = sql(template, premium=premium, current=current, fall=fall, rise=rise)
    today = sql("CASE WHEN :x >= 0 AND :y > 0 THEN :y END", x=premium, y=current)
    change = sql(":renewal / NULLIF(:current, 0) - 1", renewal=renewal, current=current)
    return dict(zip(["premium", *RENEWAL], [premium, today, renewal, change], strict=True))


@dataclass(frozen=True)
class _Peril:
    table: PerilTable
    cover: CellRule | None
    rules: dict[str, CellRule]  # which give the name of each run in place of its levels
    runs: dict[str, list[str]]  # by factor: the name of each level's run
    name: str

    @classmethod
    def of(cls, table: RateTable, peril: PerilTable, prefix: str = "") -> "_Peril":
        runs = {name: peril.runs_of(x) for name, x in peril.variables.items() if not x.numeric}
        cover = cell_rules.cover_rule(table, peril.cover) if peril.cover else None
        rules = cell_rules.variable_rules(table, peril, runs)
        return cls(peril, cover, rules, runs, f"{prefix} {peril.name}".strip())

    def title(self, name: str) -> str:
        return f"{self.name} {name}"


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
        rate = _if_covered(cells.value(peril.cover), rate)
    return query.add(query.name(peril.name or "table", "rate"), rate)


def _if_covered(cover: Sql, amount: Sql) -> Sql:
    return sql("CASE WHEN :cover = 0 THEN 0 WHEN :cover > 0 THEN :x END", cover=cover, x=amount)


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
    for part in [x for k, x in enumerate(weight) if x not in weight[:k]]:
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
        *[_RENEWALS] * bool(table.reading.spec.tariff.on_todays_premium),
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
