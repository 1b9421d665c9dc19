"""What differs between databases, beyond what SQLGlot translates: reading a cell, and joining."""

import string
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import sqlglot
from sqlglot import exp

from bayes_tariff.notes import InputError, nearest
from bayes_tariff.portfolio.spellings import SEPARATORS, bare

Sql = exp.Expr


def sql(template: str, **parts: Sql | str | float | None) -> Sql:
    """The template, in which each :name stands for an expression, a text or a number."""

    def part(node: Sql) -> Sql:
        if not isinstance(node, exp.Placeholder):
            return node
        value = parts[node.name]
        given = value.copy() if isinstance(value, exp.Expr) else literal(value)
        is_operand = isinstance(node.parent, exp.Binary) and type(node.parent) is not type(given)
        return (
            exp.paren(given, copy=False)
            if is_operand and isinstance(given, exp.Binary | exp.Neg)
            else given
        )

    return _parsed(template).transform(part)


@cache
def _parsed(template: str) -> Sql:
    return sqlglot.parse_one(template)


def literal(value: str | float | None) -> Sql:
    """A number has an exponent, or engines would take it for a decimal, whose products overflow."""
    if value is None or value != value:
        return exp.Null()
    if isinstance(value, str):
        return exp.Literal(this=value.replace("\0", ""), is_string=True)
    digits = repr(abs(float(value))).removesuffix(".0")
    number = exp.Literal(this=digits if "e" in digits else f"{digits}e0", is_string=False)
    return exp.Neg(this=number) if value < 0 else number


_PATTERN = "^-?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]{1,2})?$"
_BY_PATTERN = f"CASE WHEN REGEXP_LIKE(:text, '{_PATTERN}') THEN CAST(:text AS DOUBLE) END"
# SQLite would cast any other text to 0, and DuckDB would stop at it. They share no test for that.
_BY_TRIMMING = """CASE WHEN TRIM(:text, '-.') <> '' AND :text NOT LIKE '--%' AND (
    TRIM(LTRIM(:text, '-'), '0123456789') IN ('', '.')
    OR TRIM(LTRIM(:text, '-'), '0123456789.') IN ('e-', 'e+') AND :text LIKE '_%e_%_'
    AND :text NOT LIKE '%.%.%' AND :text NOT LIKE '%e%.%'
) THEN CAST(:value AS DOUBLE) END"""
_BY_TRYING = "CASE WHEN :text <> '(missing)' THEN TRY_CAST(:column AS DOUBLE) END"
_ALPHABET = bare(string.ascii_letters + string.digits + string.punctuation)
_BY_ALPHABET = f"TRIM(:x, '{_ALPHABET}') <> ''"

_SINCE_1970 = "DATEDIFF({}, CAST('1970-01-01' AS DATE), DAY)"
_BY_SUBTRACTING = "CAST(:column AS DATE) - CAST('1970-01-01' AS DATE)"
# Nor do they share a function of dates. This is that of Fliegel and Van Flandern (1968).
_YEAR, _MONTH, _DAY = (f"CAST(SUBSTRING(:text, {x}) AS DOUBLE)" for x in ("1, 4", "6, 2", "9, 2"))
_MARCH_YEAR = f"({_YEAR} - FLOOR((14 - {_MONTH}) / 12))"
_MARCH_MONTH = f"({_MONTH} + 12 * FLOOR((14 - {_MONTH}) / 12) - 3)"
_FROM_TEXT = f"""CASE WHEN :text LIKE '____-__-__%'
    AND LTRIM(SUBSTRING(:text, 1, 10), '0123456789-') = ''
    AND SUBSTRING(:text, 6, 2) BETWEEN '01' AND '12'
    AND SUBSTRING(:text, 9, 2) BETWEEN '01' AND '31'
    AND SUBSTRING(:text, 6, 5) NOT IN ('02-30', '02-31', '04-31', '06-31', '09-31', '11-31')
THEN CASE WHEN SUBSTRING(:text, 6, 5) <> '02-29' OR {_YEAR} % 4 = 0
THEN {_DAY} + FLOOR((153 * {_MARCH_MONTH} + 2) / 5) + 365 * {_MARCH_YEAR} + FLOOR({_MARCH_YEAR} / 4)
    - FLOOR({_MARCH_YEAR} / 100) + FLOOR({_MARCH_YEAR} / 400) - 719469 END END"""


_BY_CODE = {x: sql(f"CHR({ord(x)})") for x in "\t\n\r"}


@dataclass(frozen=True)
class Dialect:
    """The templates have :column, and :text for its text."""

    title: str
    generator: str  # SQLGlot's name
    # How the steps of one policy are attached: as a subquery, or by one of the kinds of join.
    steps: Literal["subquery", "lateral", "apply", "unnest"]
    text: str = "CAST(:column AS TEXT)"
    trim: str = "TRIM(:x)"
    number: str = _BY_PATTERN  # of a column of numbers
    number_in_text: str = _BY_PATTERN  # of a column of labels
    day: str = _SINCE_1970.format("CAST(:column AS DATE)")
    beyond_ascii: str = "REGEXP_LIKE(:x, '^.*[^ -~].*$')"  # for a text :x with no separators
    characters: Mapping[str, Sql] = field(default_factory=_BY_CODE.copy)  # that a file cannot show
    collation: str | None = None  # if text is not compared exactly without it

    def character(self, x: str) -> Sql:
        return self.characters.get(x) or literal(x)


_IN_BOTH = {
    "generator": "duckdb",
    "steps": "subquery",
    "number": _BY_TRIMMING.replace(":value", ":column"),  # SQLite's text has only 15 digits
    "number_in_text": _BY_TRIMMING.replace(":value", ":text"),
    "day": _FROM_TEXT,
    "beyond_ascii": _BY_ALPHABET,
    "trim": "TRIM(:x, ' ')",  # or DuckDB would take off other spaces, at which its cast stops
}
_INVISIBLE = [x for x in f"\t\n\r\u00a0{SEPARATORS}" if not x.isprintable()]
DEFAULT = Dialect(
    "SQLite 3.38 or later, and DuckDB",
    **_IN_BOTH,  # type: ignore[arg-type]
    characters={x: sql(f"""('"\\u{ord(x):04x}"' ->> '$')""") for x in _INVISIBLE},
)
DIALECTS = {
    "sqlite": Dialect(
        "SQLite 3.35 or later",
        **_IN_BOTH,  # type: ignore[arg-type]
        characters={
            x: exp.Anonymous(this="CHAR", expressions=[sql(str(ord(x)))]) for x in _INVISIBLE
        },
    ),
    "duckdb": Dialect(
        "DuckDB", "duckdb", "subquery", day=_SINCE_1970.format("TRY_CAST(:column AS DATE)")
    ),
    "postgres": Dialect("PostgreSQL 12 or later", "postgres", "lateral", day=_BY_SUBTRACTING),
    "spark": Dialect(
        "Spark SQL", "spark", "lateral", day=_SINCE_1970.format("TRY_CAST(:column AS DATE)")
    ),
    "snowflake": Dialect(
        "Snowflake",
        "snowflake",
        "lateral",
        number=_BY_PATTERN.replace("CAST(:text", "CAST(:column"),
    ),
    "bigquery": Dialect("BigQuery", "bigquery", "unnest"),
    "tsql": Dialect(
        "SQL Server 2017 or later",
        "tsql",
        "apply",
        text="CAST(:column AS NVARCHAR(4000))",
        number=_BY_TRYING,
        number_in_text=_BY_TRYING,  # its text of a float has only six digits
        beyond_ascii=_BY_ALPHABET,
        collation="Latin1_General_100_BIN2",
    ),
    "oracle": Dialect(
        "Oracle 23 or later",
        "oracle",
        "lateral",
        text="CAST(:column AS VARCHAR(4000))",
        number="CAST(:column AS DOUBLE DEFAULT NULL ON CONVERSION ERROR)",
        day="TRUNC(CAST(:column AS DATE)) - CAST('1970-01-01' AS DATE)",
    ),
}


def dialect_named(name: str | None) -> Dialect:
    if name is not None and name not in DIALECTS:
        raise InputError(f'There is no dialect "{name}". {nearest(name, DIALECTS)}')
    return DIALECTS[name] if name else DEFAULT
