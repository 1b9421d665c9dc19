"""How a cell becomes a level or a number, written out as data for the engines that are not ours.

`score` reads cells through each `Variable`. A rule here lists what that variable finds, so that an
export decides nothing for itself.
"""

import datetime
import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, Literal

import numpy as np

from bayes_tariff.io import labels
from bayes_tariff.io.dates import EARLIEST, LATEST
from bayes_tariff.io.labels import MISSING, NEW_LEVEL
from bayes_tariff.io.numbers import DAYS_IN_YEAR
from bayes_tariff.portfolio.bands import as_stored
from bayes_tariff.portfolio.rows.amounts import IN_A_YEAR, NO, YES
from bayes_tariff.portfolio.rows.periods import EPOCHS, LONGEST_COVER
from bayes_tariff.portfolio.spellings import TRUTHS, Spellings, plain_number
from bayes_tariff.portfolio.variables import LARGEST_OFFSET, Range, Variable
from bayes_tariff.rating.rate_table import PerilTable, RateTable

Value = str | float | None  # a level, a number as the model counts it, or no premium
KEPT = "(kept)"  # the level of a row that meets a filter
# The usual ones among the texts that `score` takes for an empty cell.
_NO_VALUE = ("", MISSING, "#N/A", "NA", "N/A", "NaN", "null", "none", "unknown", "?", "-", ".")
_NOTHING = [x for x in _NO_VALUE if labels.is_null(x or MISSING)]
_SHEET_ERRORS = ("#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!")


@dataclass(frozen=True)
class CellRule:
    """A cell is sought by its text among `listed`, then by its value among `numbers`.

    Any other goes by the kind:

        labels    It is a new level, unless it looks like a fitted one.
        bands     It has `levels[k]`, where k counts the `edges` at or below it.
        number    It counts as x − origin, or as ln(x / origin).
        missing   It has the level `GIVEN`.
        scale     It has no premium.

    Nor has a cell that is no number from `lowest` to `highest`, where the kind needs one.
    """

    kind: Literal["labels", "bands", "number", "missing", "scale"]
    column: str
    case_sensitive: bool = False
    listed: Mapping[str, Value] = field(default_factory=dict)
    numbers: Mapping[float, Value] = field(default_factory=dict)
    lowest: float = -math.inf
    highest: float = math.inf
    edges: tuple[float, ...] = ()
    levels: tuple[str | None, ...] = ()
    origin: float = 0.0
    log: bool = False
    look_alikes: tuple[str, ...] = ()  # texts without their `SEPARATORS`
    digits_look_alike: bool = False  # so do any digits, since all the levels are numbers
    # So does a text with a letter beyond ASCII, since no level has one. `score` takes the accents
    # off, and compares, which not every engine can.
    accents_look_alike: bool = False

    @property
    def has_thousands(self) -> bool:
        """Whether a text with three decimals may be a level, as 4.100 may be 4100."""
        return any(level and 1e3 <= x < 1e6 for x, level in self.numbers.items())


@dataclass(frozen=True)
class Amount:
    """A part of the weight: the number in a column."""

    rule: CellRule
    divisor: float = 1


@dataclass(frozen=True)
class Days:
    """A part of the weight: the years between two dates.

    Cover of over `longest` has no premium if it reaches outside the `known` days, or starts on one
    of the `unknown` ones.
    """

    start: str
    end: str
    end_inclusive: bool
    divisor: float = DAYS_IN_YEAR
    known: tuple[datetime.date, ...] = tuple(map(datetime.date.fromordinal, (EARLIEST, LATEST)))
    unknown: tuple[datetime.date, ...] = tuple(map(datetime.date.fromordinal, EPOCHS))
    longest: float = LONGEST_COVER


def weight_of(table: RateTable) -> list[Amount | Days]:
    """The parts to multiply."""
    data, exposure = table.reading.spec.data, exposure_of(table)
    if table.weight != "premium":
        return exposure if table.weight == "exposure" else []
    column = table.column(data.premium or data.annual_premium or "")
    return [Amount(CellRule("number", column, lowest=0)), *exposure * (not data.premium)]


def exposure_of(table: RateTable) -> list[Amount | Days]:
    """It has no part if each row is one unit."""
    data = table.reading.spec.data
    if data.exposure:
        divisor = IN_A_YEAR.get(data.exposure_unit or "", 1)
        highest = divisor * (table.reading.most_exposure or math.inf)
        rule = CellRule("number", table.column(data.exposure), lowest=0, highest=highest)
        return [Amount(rule, divisor)]
    if data.start and data.end:
        return [Days(table.column(data.start), table.column(data.end), bool(data.end_inclusive))]
    return []


def premium_rule(table: RateTable, column: str) -> CellRule:
    """Of today's premium. An empty cell is 0."""
    return CellRule("number", table.column(column), listed=dict.fromkeys(_NOTHING, 0.0), lowest=0)


def cover_rule(table: RateTable, column: str) -> CellRule:
    """A number above 0 is cover."""
    listed = dict.fromkeys(sorted(YES), 1.0) | dict.fromkeys([*sorted(NO), *_NOTHING], 0.0)
    return CellRule("number", table.column(column), listed=listed, lowest=0)


def filter_rules(table: RateTable) -> list[CellRule]:
    """A row must have the level `KEPT` by each."""
    data, rules = table.reading.spec.data, []
    for name, values in table.reading.priced_only.items():
        rule = _labels(Variable.of_filter(name, values, data.case_sensitive), table.column(name))
        listed = {text: KEPT for text, level in rule.listed.items() if level != NEW_LEVEL}
        numbers = {x: KEPT for x, level in rule.numbers.items() if level}
        rules.append(CellRule("scale", rule.column, data.case_sensitive, listed, numbers))
    return rules


def variable_rules(
    table: RateTable, peril: PerilTable, runs: Mapping[str, list[str]] | None = None
) -> dict[str, CellRule]:
    """A variable in `runs` gives the name of each level's run, in place of the level."""
    with_rates = {x.name for term in peril.terms if not term.effect.pooled for x in term.factors}
    may_be_empty, rules = {x.missing_of for x in peril.variables.values()}, {}
    for name, variable in peril.variables.items():
        column = table.column(variable.column)
        if variable.missing_of:
            rule = _empty_cells(peril.variables[variable.missing_of], "missing", column, MISSING)
        elif variable.numeric:
            rule = _number(variable, column, 0.0 if name in may_be_empty else None)
        elif variable.holds_numbers or variable.is_scale:
            rule = _bands(variable, column)
        else:
            rule = _labels(variable, column)
            if name not in with_rates:  # otherwise no new level has a premium
                rule = _with_look_alikes(rule, variable.spellings)
        if priced := variable.priced_range:
            rule = replace(rule, lowest=priced.lowest, highest=priced.highest)
        if runs and name in runs:
            rule = _renamed(rule, dict(zip(variable.levels, runs[name], strict=True)))
        rules[name] = rule
    return rules


def _renamed(rule: CellRule, names: Mapping[Any, str]) -> CellRule:
    levels = (names.get(level, level) for level in rule.levels)
    steps = [
        next(run)
        for _, run in groupby(zip((-math.inf, *rule.edges), levels, strict=False), lambda x: x[1])
    ]
    return replace(
        rule,
        listed={text: names.get(level, level) for text, level in rule.listed.items()},
        numbers={x: names.get(level, level) for x, level in rule.numbers.items()},
        edges=tuple(edge for edge, _ in steps[1:]),
        levels=tuple(level for _, level in steps),
    )


def _with_look_alikes(rule: CellRule, spellings: Spellings) -> CellRule:
    return replace(
        rule,
        listed={**rule.listed, **{x: None for x in _SHEET_ERRORS if x not in rule.listed}},
        look_alikes=tuple(dict.fromkeys(x for text in spellings.look_alikes for x in _forms(text))),
        digits_look_alike=spellings.are_numbers,
        accents_look_alike=spellings.are_ascii,
    )


def _empty_cells(variable: Variable, kind: Any, column: str, value: Value) -> CellRule:
    """A text that has a number on the variable's scale is not empty, unless the spec says so."""
    valued = set(map(variable.key, variable.settings.values or ()))
    codes = list(map(labels.spell, variable.settings.missing or ()))
    texts = [*(x for x in _NO_VALUE if variable.key(x) not in valued), *codes]
    listed, numbers = dict.fromkeys(texts, value), dict.fromkeys(_numbers_among(codes), value)
    return CellRule(kind, column, variable.case_sensitive, listed, numbers)


def _labels(variable: Variable, column: str) -> CellRule:
    settings, spellings = variable.settings, variable.spellings
    members = [labels.spell(x) for group in (settings.merge or {}).values() for x in group]
    codes = list(map(labels.spell, settings.missing or ()))
    texts = [x for text in (*spellings.texts, *members, *spellings.stored) for x in _forms(text)]
    # Where levels share a number, as 7 and 007 do, its usual forms are still the plain one's.
    shared = [x for x, place in spellings.by_number.items() if place < 0]
    texts += [form for x in shared for form in (repr(x), f"{x:.2f}", f"{x:.4f}")]
    texts += _NO_VALUE
    places = variable.find(texts)
    missing = MISSING if MISSING in variable.levels else NEW_LEVEL
    listed = {text: variable.levels[k] for text, k in zip(texts, places, strict=True) if k >= 0}
    listed |= dict.fromkeys(["", MISSING, *codes], missing)
    numbers = {x: variable.levels[k] if k >= 0 else None for x, k in spellings.by_number.items()}
    numbers = dict.fromkeys(_numbers_among(codes), missing) | numbers
    return CellRule("labels", column, variable.case_sensitive, listed, numbers)


def _bands(variable: Variable, column: str) -> CellRule:
    edges, priced = variable.edges, variable.priced_range or Range(-math.inf, math.inf)
    missing = MISSING if MISSING in variable.levels else NEW_LEVEL
    rule = _empty_cells(variable, "bands", column, missing)
    if variable.is_scale:  # a merged value has its group's level, wherever that stands
        numbers = {
            x: level
            for x, level in _labels(variable, column).numbers.items()
            if level != variable.levels[np.searchsorted(edges, x, side="right")] or priced.in_gap(x)
        }
        numbers = {x: y for x, y in numbers.items() if y and priced.lowest <= x <= priced.highest}
        names = {labels.spell(name): labels.spell(name) for name in variable.settings.merge or ()}
        listed = {name: level for name, level in names.items() if level in variable.levels}
        rule = replace(rule, listed={**listed, **rule.listed}, numbers={**numbers, **rule.numbers})
    steps = dict(zip((-math.inf, *edges.tolist()), variable.levels, strict=False))
    starts = sorted([*steps, *(start for start, _ in priced.gaps)])
    return replace(rule, edges=tuple(starts[1:]), levels=tuple(map(steps.get, starts)))


def _number(variable: Variable, column: str, if_empty: float | None) -> CellRule:
    rule = _empty_cells(variable, "number", column, if_empty)
    if values := variable.settings.values:
        scale = _labels(variable.of_values(), column)
        numbers = variable.from_column(np.array(list(values.values()))).tolist()
        number_of = dict(zip(values, numbers, strict=True))
        listed = {x: number_of[level] for x, level in scale.listed.items() if level in number_of}
        by_value = {x: number_of[level] for x, level in scale.numbers.items() if level in number_of}
        return replace(
            rule,
            kind="scale",
            listed={**listed, **rule.listed},
            numbers={**by_value, **rule.numbers},
        )
    origin = variable.settings.origin or (1.0 if variable.logged else 0.0)
    rule = replace(rule, origin=origin, log=variable.logged)
    if variable.logged:
        return rule
    if variable.span is not None and (variable.span + origin).tolist() == [0, 1]:
        truths = {
            word: x - origin for x, words in zip((1, 0), TRUTHS, strict=True) for word in words
        }
        rule = replace(rule, listed={**rule.listed, **truths})
    largest = LARGEST_OFFSET if variable.is_offset else math.inf
    return replace(rule, lowest=origin - largest, highest=origin + largest)


def _numbers_among(texts: Iterable[str]) -> list[float]:
    numbers = filter(math.isfinite, map(plain_number, texts))
    return [form for x in numbers for form in sorted(as_stored(x))]


def _forms(text: str) -> list[str]:
    """Not every engine composes accents, or knows the case of a letter beyond A to Z."""
    if text.isascii():
        return [text]
    cases = text, text.lower(), text.upper(), text.title(), text.capitalize()
    return list(dict.fromkeys(unicodedata.normalize(form, x) for x in cases for form in _UNICODE))


_UNICODE: tuple[Literal["NFC", "NFD"], ...] = ("NFC", "NFD")
