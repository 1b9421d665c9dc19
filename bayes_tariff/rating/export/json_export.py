"""rates.json. docs/export.md has its schema. Any change but a new key needs a new `VERSION`."""

import json
import math
from typing import Any

from bayes_tariff.model.terms import Term
from bayes_tariff.portfolio.spellings import SEPARATORS
from bayes_tariff.portfolio.variables import GIVEN
from bayes_tariff.rating.export import cell_rules
from bayes_tariff.rating.export.cell_rules import Amount, CellRule, Days
from bayes_tariff.rating.rate_table import PerilTable, RateTable, TodaysPremium

VERSION = 1
Json = dict[str, Any]


def as_json(table: RateTable) -> str:
    plan = {
        "version": VERSION,
        "key_ratio": table.key_ratio,
        "link": table.link,
        "only": list(map(_rule, cell_rules.filter_rules(table))),
        "weight": list(map(_weight, cell_rules.weight_of(table))),
        "min_premium": table.charges.min_premium,
        "fee": table.charges.fee,
        "perils": [_peril(table, peril) for peril in table.perils],
        "premium_change": table.limits,
        "current": next((_current(table, x) for x in table.todays_premiums()), None),
    }
    return json.dumps(plan, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def _current(table: RateTable, today: TodaysPremium) -> Json:
    columns = []
    for name, is_annual, cover in today.columns:
        rule = cell_rules.premium_rule(table, name)
        of_column = {"annual": is_annual, "covered": _covered(table, cover)}
        columns.append({"column": rule.column, "listed": rule.listed, **of_column})
    return {
        "exposure": list(map(_weight, cell_rules.exposure_of(table))),
        "columns": columns,
        **vars(today.charges),
        "perils": [_peril(table, peril) for peril in today.tables],
    }


def _covered(table: RateTable, column: str | None) -> Json | None:
    if not column:
        return None
    rule = cell_rules.cover_rule(table, column)
    return {"column": rule.column, "listed": {x: bool(has) for x, has in rule.listed.items()}}


def _weight(part: Amount | Days) -> Json:
    if isinstance(part, Days):
        days = {key: [x.isoformat() for x in getattr(part, key)] for key in ("known", "unknown")}
        return {"kind": "days", **vars(part), **days}
    highest = _finite(part.rule.highest)
    return {
        "kind": "column",
        "column": part.rule.column,
        "divisor": part.divisor,
        "highest": highest,
    }


def _peril(table: RateTable, peril: PerilTable) -> Json:
    return {
        "name": peril.name or None,
        "covered": _covered(table, peril.cover),
        "base_rate": peril.rates.base,
        "variables": {
            x: _rule(rule) for x, rule in cell_rules.variable_rules(table, peril).items()
        },
        "terms": [_term(term, peril.rates.by_term[term.name].tolist()) for term in peril.terms],
    }


def _term(term: Term, rates: list[float]) -> Json:
    factors = term.factors
    levels = ([f.levels[k] for f, k in zip(factors, row, strict=True)] for row in term.combinations)
    return {
        "name": term.name,
        "factors": [factor.name for factor in factors],
        "numbers": term.numerics,
        "rates": [
            {"levels": x, "rate": _finite(rate)} for x, rate in zip(levels, rates, strict=False)
        ],
        "new_level": rates[-1] if term.effect.pooled else None,
    }


def _rule(rule: CellRule) -> Json:
    priced = {"lowest": _finite(rule.lowest), "highest": _finite(rule.highest)}
    largest = (
        None if rule.log else _finite(max(rule.highest - rule.origin, rule.origin - rule.lowest))
    )
    of_kind: dict[str, Json] = {
        "labels": {
            "look_alikes": rule.look_alikes,
            "digits_look_alike": rule.digits_look_alike,
            "accents_look_alike": rule.accents_look_alike,
            "separators": SEPARATORS,
        },
        "bands": {"edges": rule.edges, "levels": rule.levels, **priced},
        "number": {"origin": rule.origin, "log": rule.log, "largest": largest, **priced},
        "missing": {"level": GIVEN},
        "scale": {},
    }
    return {
        "column": rule.column,
        "case_sensitive": rule.case_sensitive,
        "kind": rule.kind,
        "listed": rule.listed,
        "by_number": list(rule.numbers.items()),
        **of_kind[rule.kind],
    }


def _finite(x: float) -> float | None:
    return x if math.isfinite(x) else None
