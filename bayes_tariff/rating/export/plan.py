"""rates.json. docs/export.md has its schema, and a change to that needs a new `VERSION`."""

import datetime
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bayes_tariff.fitting.rates import rates_of
from bayes_tariff.fitting.result import Peril, Result
from bayes_tariff.io import labels
from bayes_tariff.io.dates import EARLIEST, LATEST
from bayes_tariff.io.numbers import DAYS_IN_YEAR
from bayes_tariff.model.terms import Term
from bayes_tariff.portfolio.rows.amounts import IN_A_YEAR, NO, YES
from bayes_tariff.portfolio.rows.periods import LONGEST_COVER
from bayes_tariff.portfolio.variables import GIVEN, LARGEST_OFFSET, Variable
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import cover_of

VERSION = 1
Json = dict[str, Any]

# The usual ones among the texts that scoring takes for an empty cell, where it wants a value.
_NO_VALUE = (
    "",
    labels.MISSING,
    "#N/A",
    "NA",
    "N/A",
    "NaN",
    "null",
    "none",
    "unknown",
    "?",
    "-",
    ".",
)


def rating_plan(result: Result) -> Json:
    settings, names = result.spec.tariff, result.summary["columns"]

    def column(name: str) -> str:
        return names.get(name, name)

    return {
        "version": VERSION,
        "key_ratio": result.summary["priced"],
        "link": next(iter(result.perils.values())).rated.family.link_name,
        "weight": _weight(result, column),
        "min_premium": settings.min_premium or 0.0,
        "fee": settings.fee or 0.0,
        "perils": [
            _peril(peril, cover_of(result.spec, name), column)
            for name, peril in result.perils.items()
        ],
    }


def _weight(result: Result, column: Callable[[str], str]) -> list[Json]:
    data, weight = result.spec.data, KEY_RATIOS[result.summary["priced"]].weight
    exposure: list[Json] = []
    if data.exposure:
        divisor = IN_A_YEAR.get(data.exposure_unit or "", 1)
        exposure = [{"kind": "column", "column": column(data.exposure), "divisor": divisor}]
    elif data.start and data.end:
        dates = {"start": column(data.start), "end": column(data.end)}
        counted = {"end_inclusive": bool(data.end_inclusive), "divisor": DAYS_IN_YEAR}
        known = [datetime.date.fromordinal(day).isoformat() for day in (EARLIEST, LATEST)]
        exposure = [{"kind": "days", **dates, **counted, "known": known, "longest": LONGEST_COVER}]
    if weight != "premium":
        return exposure if weight == "exposure" else []
    premium = column(data.premium or data.annual_premium or "")
    given = {"kind": "column", "column": premium, "divisor": 1}
    return [given] if data.premium else [given, *exposure]


def _peril(peril: Peril, cover: str | None, column: Callable[[str], str]) -> Json:
    rates, terms = peril.tables["rates"], peril.rated.terms
    variables = {v.name: v for term in terms for v in term.variables}
    is_exact = peril.spec.data.case_sensitive
    nothing = [x for x in _NO_VALUE if labels.is_null(x or labels.MISSING)]
    covered = dict.fromkeys(sorted(YES), True) | dict.fromkeys([*sorted(NO), *nothing], False)
    return {
        "name": peril.name or None,
        "covered": {"column": column(cover), "listed": covered} if cover else None,
        "base_rate": float(rates["rate"].iloc[0]),
        "variables": {
            name: {"column": column(own.column), "case_sensitive": is_exact}
            | _variable(own, variables)
            for name, own in variables.items()
        },
        "terms": [_term(term, rates_of(rates, term).tolist()) for term in terms],
    }


def _term(term: Term, rates: list[float]) -> Json:
    factors = term.factors
    levels = ([f.levels[k] for f, k in zip(factors, row, strict=True)] for row in term.combinations)
    return {
        "name": term.name,
        "factors": [factor.name for factor in factors],
        "numbers": term.numerics,
        "rates": [{"levels": own, "rate": rate} for own, rate in zip(levels, rates, strict=False)],
        "new_level": rates[-1] if term.effect.pooled else None,
    }


def _variable(variable: Variable, variables: dict[str, Variable]) -> Json:
    if variable.missing_of:
        empty = dict.fromkeys(_no_value(variables[variable.missing_of]), labels.MISSING)
        return {"kind": "missing", "listed": empty, "level": GIVEN}
    if variable.numeric:
        return _number(variable, any(x.missing_of == variable.name for x in variables.values()))
    settings, levels = variable.settings, variable.levels
    missing = labels.MISSING if labels.MISSING in levels else None
    if settings.bands:
        bands = {"edges": list(settings.bands), "levels": list(levels[: len(settings.bands) + 1])}
        return {"kind": "bands", "listed": dict.fromkeys(_no_value(variable), missing), **bands}
    members = [labels.spell(x) for group in (settings.merge or {}).values() for x in group]
    texts = [*levels, *members]
    listed = _found(variable, [*texts, *map(labels.as_typed_number, texts), *_NO_VALUE])
    listed |= dict.fromkeys(map(labels.spell, settings.missing or ()), missing)
    if variable.positions is None or not variable.is_scale:
        stored = {x: level for text, level in listed.items() for x in _as_stored(text)}
        return {
            "kind": "labels",
            "listed": listed | {x: stored[x] for x in stored if x not in listed},
        }
    # A number takes the level of the fitted value at or below it, so only the others are listed.
    starts = variable.positions[np.isfinite(variable.positions)].tolist()
    own = dict(zip(levels, starts, strict=False))
    listed = {
        x: to for x, to in listed.items() if not (x == to and labels.value_of(x) == own.get(x))
    }
    return {"kind": "bands", "listed": listed, "edges": starts[1:], "levels": list(own)}


def _as_stored(label: str) -> list[str]:
    """How a database may print the label, if its column holds dates or truth values."""
    if re.fullmatch(r"\d{4}-\d\d-\d\d", label):
        return [f"{label} 00:00:00"]
    return {"True": ["true", "1"], "False": ["false", "0"]}.get(label, [])


def _found(variable: Variable, texts: list[str]) -> dict[str, str | None]:
    """The level that scoring gives each text, if it gives one."""
    found = variable.find(text or labels.MISSING for text in texts)
    return {x: variable.levels[k] for x, k in zip(texts, found, strict=True) if k >= 0}


def _number(variable: Variable, may_be_empty: bool) -> Json:
    empty = dict.fromkeys(_no_value(variable), 0.0 if may_be_empty else None)
    if values := variable.settings.values:
        numbers = variable.from_column(np.array(list(values.values()))).tolist()
        own = dict(zip(map(labels.spell, values), numbers, strict=True))
        return {"kind": "scale", "listed": own | empty}
    origin = variable.settings.origin or (1.0 if variable.logged else 0.0)
    is_flag = variable.span is not None and (variable.span + origin).tolist() == [0, 1]
    if is_flag and not variable.logged:
        empty |= {"false": 0 - origin, "true": 1 - origin}
    largest = LARGEST_OFFSET if variable.is_offset and not variable.logged else None
    form = {"origin": origin, "log": variable.logged, "largest": largest}
    return {"kind": "number", "listed": empty, **form}


def _no_value(variable: Variable) -> Iterable[str]:
    """A text that has a number on its scale is no empty cell, unless the spec says so."""
    valued = {variable.key(x) for x in variable.settings.values or ()}
    codes = map(labels.spell, variable.settings.missing or ())
    return [*(x for x in _NO_VALUE if variable.key(x) not in valued), *codes]
