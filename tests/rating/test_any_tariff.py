"""Every engine gives `score`'s premiums, for tariffs and policies that are drawn at random.

A draw has some kinds of term, a family of labels for each factor, a type for each column, and
perhaps perils, a filter and rules. Its quotes have the fitted values in other spellings, values at
and beside each edge, and values that the tariff cannot price.
"""

import datetime
import unicodedata
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot

import bayes_tariff as bt
from bayes_tariff.rating.export.sql_dialects import DIALECTS
from tests.helpers import QUICK
from tests.office import quoted, workbook_of
from tests.rating import engines

pytestmark = pytest.mark.slow
SEEDS = range(12)
DAYS = [datetime.date(2024, month, 1) for month in (1, 4, 7, 10)]
# Fitted levels, one that is new, and the types that a database may keep them in.
LABELS = [
    (["O'Neil", 'the "best"', "a;b--", "50%_*?", "back\\slash"], "other", []),
    (["Örebro", "Åre", "Saint-Étienne", "Aston\nMartin", "Straße", "İzmir"], "Västerås", []),
    (["0150", "0275", "4100", "5100"], "0999", ["int"]),
    (["1", "2", "8", "30"], "9", ["int", "double", "decimal"]),
    (["0.7", "0.9", "1.1", "1.5"], "2.2", ["double", "float", "decimal"]),
    (["007", "7", "A1", "Москва"], "70", []),
    (["True", "False"], "perhaps", ["bool", "flag", "flag as double"]),
    ([str(day) for day in DAYS], "2025-01-01", ["date", "timestamp"]),
]
LABEL_TERMS = [
    "{}",
    "(1 | {})",
    "(1 | {}) + (1 | {}:fuel)",
    "{} * fuel",
    "value + (0 + value | {})",
]
NUMBER_TERMS = {
    "slope": ("{}", {"numeric": True, "origin": 1}),
    "log": ("log({})", {}),
    "offset": ("offset(log({}))", {}),
    "bands": ("{}", {"bands": [0.7, 1.4, 2]}),
    "random bands": ("(1 | {})", {"bands": [0.7, 1.4, 2]}),
    "curve": ("smooth({})", {}),
    "monotone": ("increasing({})", {}),
    "curve and departures": ("smooth({0}) + (1 | {0})", {}),
    "curve by a factor": ("smooth({}, by = fuel)", {}),
    "knots": ("smooth({})", {}),
    "scale": ("{}", {"numeric": True, "values": {"0.5": 3, "0.7": 2, "1.4": 1.5, "2": 1, "3": 0}}),
}
TYPES = {
    "text": (pa.string(), lambda x: x),
    "int": (pa.int64(), int),
    "double": (pa.float64(), float),
    "float": (pa.float32(), float),
    "decimal": (pa.decimal128(12, 3), lambda x: Decimal(round(float(x) * 1000)).scaleb(-3)),
    "bool": (pa.bool_(), {"True": True, "False": False}.__getitem__),
    "flag": (pa.int64(), {"True": 1, "False": 0}.__getitem__),
    "flag as double": (pa.float64(), {"True": 1.0, "False": 0.0}.__getitem__),
    "date": (pa.date32(), datetime.date.fromisoformat),
    "timestamp": (pa.timestamp("us"), datetime.datetime.fromisoformat),
}


def respelt(label):
    plain = "".join(x for x in unicodedata.normalize("NFD", label) if not unicodedata.combining(x))
    spaced = [" ".join(label.split()).replace(" ", x) for x in ("\r\n", "\u00a0", "  ", "-")]
    decomposed = unicodedata.normalize("NFD", label)
    return [label.upper(), f" {label.lower()}\t", decomposed, plain, f"{label}.", *spaced]


def typed(cells, kind):
    """A cell that the type cannot hold is empty."""
    arrow, convert = TYPES[kind]

    def stored(cell):
        try:
            return None if cell is None else convert(cell)
        except (ValueError, KeyError, ArithmeticError):
            return None

    return pa.array(list(map(stored, cells)), arrow)


@cache
def drawn(seed, size=1500):
    """A fit, and its quotes with each column in every type that it may have."""
    rng = np.random.default_rng(seed)
    book = {
        "fuel": rng.choice(["diesel", "petrol"], size),
        "value": rng.uniform(1, 2, size).round(2),
    }
    quotes, kinds, terms, variables = {}, {}, [], {"value": {"numeric": True}}
    for k in range(2):
        levels, new, types = LABELS[(2 * seed + k * 5 + seed // 4) % len(LABELS)]
        name, has_empty = f"label{k}", rng.random() < 0.3
        book[name] = rng.choice([*levels, *[None] * has_empty], size)
        quotes[name] = levels, [new, None, *(x for label in levels for x in respelt(label))]
        kinds[name], variables[name] = ["text", *types], {}
        terms.append(LABEL_TERMS[(seed + 2 * k) % len(LABEL_TERMS)].format(name, name))
    for k in range(2):
        name, kind = f"number{k}", list(NUMBER_TERMS)[(seed + 5 * k) % len(NUMBER_TERMS)]
        values = [0.5, 0.7, 1.4, 2, 3]
        book[name] = (
            rng.uniform(0.5, 3, size).round(3) if kind == "knots" else rng.choice(values, size)
        )
        terms.append(NUMBER_TERMS[kind][0].format(name))
        variables[name] = dict(NUMBER_TERMS[kind][1])
        if kind != "offset" and rng.random() < 0.5:
            book[name][rng.random(size) < 0.1], variables[name]["missing"] = -1, [-1]
        others = [0.699, 0.701, 1.399, 1.5, 1.999, 3.2, 0.45, 0, -1, -5, 999, 1985]
        quotes[name] = (
            list(map(str, values)),
            [*map(str, others), None, "heavy", "12-15", "1.2.3e+1", "NaN"],
        )
        kinds[name] = ["text", "double", "float", "decimal"]
    book |= {"exposure": rng.uniform(0.2, 1, size), "product": rng.choice(["car", "van"], size)}
    risk = 0.4 * np.abs(book["number0"]) ** 0.7 * book["exposure"]
    book |= {"glass": rng.integers(0, 2, size), "claims": rng.poisson(risk)}
    book["glass_claims"] = rng.poisson(risk * book["glass"])
    quotes |= {
        "fuel": (["diesel", "petrol"], ["gas"]),
        "value": (["1.25", "2"], [None, "200"]),
        "exposure": (["1", "0.25"], ["0", "2", "12", "-1", None]),
        "product": (["car"], ["van", "CAR", None]),
        "glass": (["1", "0"], ["yes", "no", "250", None, "perhaps", "-1"]),
    }
    kinds |= {"value": ["double"], "exposure": ["double", "text"], "glass": ["text", "int"]}

    spec = {
        "data": {"exposure": "exposure"},
        "variables": variables,
        "sampling": QUICK | {"draws": 20},
    }
    spec["frequency"] = {"formula": " + ".join(["fuel", *terms])}
    spec["data"] |= {"only": {"product": ["car"]}} if seed % 3 == 0 else {}
    spec["data"]["accept"] = ["far_value", "numbers_as_levels"]
    if seed % 2:
        spec["data"]["claims"] = "claims"
    else:
        glass = {"claims": "glass_claims", "covered": "glass"}
        spec["perils"] = {"own damage": {"claims": "claims"}, "glass": glass}
    if seed % 4 < 2:
        spec["tariff"] = {"round": 0.05, "min_premium": 0.3, "fee": 0.05}
    used = spec["frequency"]["formula"]
    spec["variables"] = {name: settings for name, settings in variables.items() if name in used}
    fit = bt.fit(spec, pd.DataFrame(book), seed=seed)

    rows = [{name: rng.choice(usual) for name, (usual, _) in quotes.items()} for _ in range(200)]
    odd = [(name, cell) for name, (_, cells) in quotes.items() for cell in dict.fromkeys(cells)]
    rows = rows[:30] + [
        row | {name: cell} for row, (name, cell) in zip(rows[30:], odd, strict=False)
    ]
    tables = [
        pa.table(
            {
                name: typed([row[name] for row in rows], own[turn % len(own)])
                for name in quotes
                for own in [kinds.get(name, ["text"])]
            }
        )
        for turn in range(4)
    ]
    return fit, tables


def scored(fit, rows):
    read = {"accept": "far_value"}  # some quotes are far from the others, on purpose
    premiums = fit.score(rows, unpriced="empty", read=read)["premium"].to_numpy()
    assert np.isfinite(premiums[:30]).all() and np.isnan(premiums[30:]).any()
    return premiums


def precision(rows):
    """A slope takes a 32-bit float as it is stored in some engines, and as it prints in others."""
    return 1e-6 if pa.float32() in rows.schema.types else 1e-9


@pytest.mark.parametrize("seed", SEEDS)
def test_the_json_reader_and_three_databases_give_the_premiums_of_score(seed):
    fit, tables = drawn(seed)
    for rows in tables:
        engines.assert_all_give(scored(fit, rows), fit, rows, precision(rows))


@pytest.mark.parametrize("seed", SEEDS)
def test_so_does_the_workbook(seed, tmp_path):
    fit, tables = drawn(seed)
    rows = tables[seed % 2]
    cells = pd.DataFrame(rows.to_pylist(), dtype=object).map(
        lambda x: str(x) if isinstance(x, datetime.date) else x
    )
    premiums = np.array(quoted(workbook_of(fit, tmp_path), cells, tmp_path))
    engines.assert_same(premiums, scored(fit, rows), rows, "the workbook", precision(rows))


@pytest.mark.spark
@pytest.mark.parametrize("seed", SEEDS)
def test_so_does_spark(seed, tmp_path_factory):
    fit, tables = drawn(seed)
    for rows in tables:
        premiums = engines.in_spark(fit, rows, tmp_path_factory.mktemp("spark"))
        engines.assert_same(premiums, scored(fit, rows), rows, "Spark", precision(rows))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_query_of_every_dialect_parses_as_one_statement_with_the_same_rates(seed):
    def rates(name):
        (query,) = sqlglot.parse(engines.query_of(drawn(seed)[0], name), DIALECTS[name].generator)
        tables = (x for x in query.find_all(sqlglot.exp.CTE) if x.alias.endswith("_rates"))
        return {
            x.alias: [y.name for y in x.find_all(sqlglot.exp.Literal, sqlglot.exp.National)]
            for x in tables
        }

    expected = {name: sorted(x) for name, x in rates("duckdb").items()}
    for name in DIALECTS:
        assert {table: sorted(x) for table, x in rates(name).items()} == expected, name
