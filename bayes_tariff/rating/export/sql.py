"""rates.sql: one SELECT, in only what SQLite and DuckDB both have and read alike.

It is all CASE and no join, so the rows keep their order, and none is lost or repeated. A CASE with
no ELSE gives NULL, and one NULL in a product makes the premium NULL.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import groupby

from bayes_tariff.rating.export.plan import Json

_NULL, _DIGITS = "NULL", "'0123456789'"
_BREAK = "\0"  # stands for a line break in a column's name, until all is indented
_SPACES = "\t\u00a0"  # written as they are, since one engine has char() and the other chr()
_NO_SUCH_DAYS = "'02-30', '02-31', '04-31', '06-31', '09-31', '11-31'"
Branches = list[tuple[str, str]]  # each condition, and the value if it is the first that holds


def select(plan: Json) -> str:
    rate = "\n+ ".join(_peril(peril, plan["link"]) for peril in plan["perils"])
    floor, fee = (_number(plan[key]) for key in ("min_premium", "fee"))
    if plan["min_premium"]:  # SQLite calls it max, and DuckDB greatest, which skips a NULL
        rate = _case([(f"{_enclosed(rate)} < {floor}", floor)], rate)
    if plan["fee"]:
        rate += f"\n+ {fee}"
    covers = [peril["covered"] for peril in plan["perils"]]
    if (plan["min_premium"] or plan["fee"]) and all(covers):
        lacks_all = "\nAND ".join(f"{_covered(cover, '1')} = 0" for cover in covers)
        rate = _case([(lacks_all, "0")], rate)
    premium = "\n* ".join([*map(_weight, plan["weight"]), _enclosed(rate)])
    query = f"SELECT\n  policies.*,\n{_indented(premium)} AS premium\nFROM policies\n"
    return query.replace(_BREAK, "\n")


def _peril(peril: Json, link: str) -> str:
    terms = (_term(term, peril["variables"]) for term in peril["terms"])
    rate = "\n* ".join([_number(peril["base_rate"]), *terms])
    if link == "logit":
        rate = f"1 / (1 + 1 / {_enclosed(rate)})"
    return _covered(peril["covered"], rate) if peril["covered"] else rate


def _covered(cover: Json, rate: str) -> str:
    column, x = cover["column"], _value(cover["column"])
    listed = {text: "1" if has else "0" for text, has in cover["listed"].items()}
    by_number = _case([(f"{x} > 0", "1"), (f"{x} = 0", "0")])
    has = _case([*_listed(column, False, listed), (_is_number(column), by_number)])
    return has if rate == "1" else f"CASE {has}\nWHEN 0 THEN 0\nWHEN 1 THEN\n{_indented(rate)}\nEND"


def _term(term: Json, variables: Json) -> str:
    otherwise = _NULL if term["new_level"] is None else _number(term["new_level"])

    def rate(rows: list[Json], depth: int) -> str:
        if depth == len(term["factors"]):
            return _number(rows[0]["rate"])
        by_level: dict[str, list[Json]] = {}
        for row in rows:
            by_level.setdefault(row["levels"][depth], []).append(row)
        values = {level: rate(own, depth + 1) for level, own in by_level.items()}
        return _by_level(variables[term["factors"][depth]], values, otherwise)

    powers = "\n* ".join(_as_number(variables[name]) for name in term["numbers"])
    found = rate(term["rates"], 0)
    return f"power({found},\n{_indented(powers)})" if powers else found


def _by_level(variable: Json, values: Mapping[str, str], otherwise: str) -> str:
    column = variable["column"]
    listed = {text: values.get(level, otherwise) for text, level in variable["listed"].items()}
    if variable["kind"] == "labels":
        listed = {text: value for text, value in listed.items() if value != otherwise}
    branches = _listed(column, variable["case_sensitive"], listed, variable["listed"])
    if variable["kind"] != "bands":
        return _case(branches, values.get(variable.get("level", ""), otherwise))
    bands = zip(
        (values.get(x, otherwise) for x in variable["levels"]),
        [*variable["edges"], math.inf],
        strict=True,
    )
    *lower, (last, _) = (list(run)[-1] for _, run in groupby(bands, lambda band: band[0]))
    steps = [(f"{_value(column)} < {_number(edge)}", value) for value, edge in lower]
    return _case([*branches, (_is_number(column), _case(steps, last))])


def _as_number(variable: Json) -> str:
    column, x = variable["column"], _value(variable["column"])
    listed = {text: _NULL if to is None else _number(to) for text, to in variable["listed"].items()}
    branches = _listed(column, variable["case_sensitive"], listed)
    if variable["kind"] == "scale":
        return _case(branches)
    origin = _number(variable["origin"])
    if variable["log"]:
        x = _case([(f"{x} > 0", f"ln({x} / {origin})")])
    elif variable["origin"]:
        x = f"{x} - ({origin})"
    if variable["largest"]:
        x = _case([(f"abs({x}) <= {variable['largest']}", x)])
    return _case([*branches, (_is_number(column), x)])


def _weight(weight: Json) -> str:
    divided = "" if weight["divisor"] == 1 else f" / {_number(weight['divisor'])}"
    if weight["kind"] == "column":
        x = _value(weight["column"])
        return _case([(_is_number(weight["column"]), _case([(f"{x} >= 0", x + divided)]))])
    start, end = weight["start"], weight["end"]
    days = _enclosed(f"{_day(end)}\n- {_day(start)}")
    years = f"({days} + {int(weight['end_inclusive'])}){divided}"
    first, last = weight["known"]
    is_known = (
        f"{_text(start)} >= '{first}' AND {_text(end)} < '{last}'\nOR {days} <= {weight['longest']}"
    )
    period = _case([(f"{days} >= 0 AND ({is_known})", years)])
    return _case([(f"{_is_date(start)}\nAND {_is_date(end)}", period)])


def _day(column: str) -> str:
    """The Julian day number of a date as in 2026-01-31 (Fliegel and Van Flandern 1968)."""
    year, month, day = (
        f"CAST(substr({_text(column)}, {start}, {size}) AS DOUBLE PRECISION)"
        for start, size in ((1, 4), (6, 2), (9, 2))
    )
    year = f"({year} + 4800 - floor((14 - {month}) / 12))"
    month = f"({month} + 12 * floor((14 - {month}) / 12) - 3)"
    leaps = f"floor({year} / 4)\n- floor({year} / 100)\n+ floor({year} / 400)"
    return _enclosed(f"{day}\n+ floor((153 * {month} + 2) / 5)\n+ 365 * {year}\n+ {leaps} - 32045")


def _is_date(column: str) -> str:
    text, leap_years = _text(column), ", ".join(f"'{year:02}'" for year in range(0, 100, 4))
    return (
        f"{text} LIKE '____-__-__%' AND ltrim(substr({text}, 1, 10), '0123456789-') = ''\n"
        f"AND substr({text}, 6, 2) BETWEEN '01' AND '12'\n"
        f"AND substr({text}, 9, 2) BETWEEN '01' AND '31'\n"
        f"AND substr({text}, 6, 5) NOT IN ({_NO_SUCH_DAYS})\n"
        f"AND (substr({text}, 6, 5) <> '02-29' OR substr({text}, 3, 2) IN ({leap_years}))"
    )


def _is_number(column: str) -> str:
    """SQLite would cast any other text to 0, and DuckDB would stop at it."""
    digits = f"ltrim({_text(column)}, '+-')"
    after = f"ltrim(ltrim(ltrim({digits}, {_DIGITS}), '.'), {_DIGITS})"
    return (
        f"substr(ltrim({digits}, '.'), 1, 1) BETWEEN '0' AND '9'\n"
        f"  AND lower(rtrim({after}, {_DIGITS})) IN ('', 'e', 'e+', 'e-')\n"
        f"  AND substr({_text(column)}, -1) BETWEEN '.' AND '9'\n"
        f"  AND replace({_text(column)}, '+', '-') NOT LIKE '--%'\n"
        f"  AND {_text(column)} NOT LIKE '%..%'"
    )


def _listed(
    column: str, case_sensitive: bool, values: Mapping[str, str], taken: Iterable[str] = ()
) -> Branches:
    """One branch for each value, with all the texts that give it. `taken` are any others listed."""
    text, known = _text(column), {*values, *taken}
    cell = f"coalesce({text}, '')"
    if any(" " in label for label in values):
        for space in (*_SPACES, "    ", "  ", "  "):
            cell = f"replace({cell}, '{space}', ' ')"
    if not case_sensitive:
        cell = f"lower({cell})"
    counts = Counter(map(_without_zeros, known))
    by_value: dict[str, list[str]] = {}
    for label, value in values.items():
        by_value.setdefault(value, []).append(label)
    branches = []
    for value, labels in by_value.items():
        texts = (
            x for label in labels for x in ([_quoted(label)] if case_sensitive else _lowered(label))
        )
        condition = f"{cell} IN ({', '.join(dict.fromkeys(texts))})"
        if numbers := [_quoted(x) for x in map(_without_zeros, labels) if x and counts[x] == 1]:
            condition += f"\n  OR rtrim({text}, '0') IN ({', '.join(numbers)})"
        branches.append((condition, value))
    return branches


def _without_zeros(label: str) -> str:
    """A number as a column of decimals prints it, less its last zeros: 3 as "3."; else nothing."""
    if not re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", label):
        return ""
    return (label if "." in label else f"{label}.").rstrip("0")


def _lowered(text: str) -> list[str]:
    """SQLite lowers only A to Z, so a label with other letters is listed in each usual case."""
    if text.isascii():
        return [_quoted(text.lower())]
    return [f"lower({_quoted(x)})" for x in (text, text.lower(), text.upper(), text.title())]


def _case(branches: Branches, otherwise: str = _NULL) -> str:
    if not branches:
        return otherwise
    lines = [f"WHEN {condition} THEN {value}" for condition, value in branches]
    if otherwise != _NULL:
        lines.append(f"ELSE {otherwise}")
    return "CASE\n{}\nEND".format(_indented("\n".join(lines)))


def _text(column: str) -> str:
    return f"trim(CAST({_column(column)} AS TEXT), ' {_SPACES}')"


def _value(column: str) -> str:
    return f"CAST({_column(column)} AS DOUBLE PRECISION)"


def _column(name: str) -> str:
    """With its table, since SQLite takes a lone name that it does not know for a text."""
    return 'policies."{}"'.format(name.replace('"', '""').replace("\n", _BREAK))


def _quoted(text: str) -> str:
    return "'{}'".format(text.replace("'", "''").replace("\0", ""))


def _number(value: float) -> str:
    """With an exponent, or DuckDB would take it for a decimal, whose products overflow."""
    return text if "e" in (text := repr(float(value)).removesuffix(".0")) else f"{text}e0"


def _enclosed(expression: str) -> str:
    return f"(\n{_indented(expression)}\n)"


def _indented(text: str) -> str:
    return "  " + text.replace("\n", "\n  ")
