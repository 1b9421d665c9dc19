"""Predictions made elsewhere, in a column of the portfolio: what they predict, and in what unit."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_tariff.evaluation.folds import Folds
from bayes_tariff.evaluation.scores import default_family
from bayes_tariff.evaluation.target import Target
from bayes_tariff.notes import InputError, Note, amount, gathering, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.reading.numbers import marks_shown
from bayes_tariff.reading.table import Chunk, Header
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import SOLE, TOTAL

RATIO, AMOUNT = "ratio", "amount"
OUT_OF_SAMPLE = (
    "Outside predictions must be out of sample: out of fold, or from a model fitted to other rows. "
    "Nothing here can check that, and a model that has seen these claims looks better than it is."
)
_CLEAR = 3.0  # standard errors, for the slope that tells a ratio from an amount
_PLAUSIBLE = np.log(2)  # a level this near the actual, on the log scale, may well be meant for it


@dataclass(frozen=True)
class Request:
    """`COLUMN`, `COLUMN=MODEL`, `COLUMN=UNIT` or `COLUMN=MODEL:UNIT`, taken apart."""

    column: str  # as the table spells it
    model: str = ""  # which may begin with a peril
    unit: str = ""


@dataclass(frozen=True)
class Outside:
    """A column, and how it is read."""

    column: str
    values: Array  # for each of the book's records; NaN where there is no number
    title: str  # of the target that it predicts
    unit: str
    reading: Note  # says so, and why

    def key_ratio(self, target: Target) -> Array:
        """For each of the target's rows."""
        return _as_key_ratio(self.values, target, self.unit)


def requests_of(texts: Sequence[str], header: Header, specs: Collection[str]) -> list[Request]:
    requests = [_request(text, header) for text in texts]
    columns = [request.column for request in requests]
    for column in columns:
        if columns.count(column) > 1:
            raise InputError(f'predictions: "{column}" is given twice. Name each column once.')
        if column in specs:
            raise InputError(
                f'predictions: "{column}" is also the name of a spec, so the results could not '
                "tell them apart. Rename the spec or the column."
            )
    return requests


def _request(text: str, header: Header) -> Request:
    """A column's own name may hold "=", so the longest beginning that names a column is taken."""
    ends = [len(text), *(i for i in reversed(range(len(text))) if text[i] == "=")]
    end = next((i for i in ends if header.matches(text[:i])), ends[min(1, len(ends) - 1)])
    (column,), said = header.find([text[:end]]).values(), text[end + 1 :].strip()
    model, _, unit = (part.strip() for part in said.rpartition(":"))
    if unit.casefold() in (RATIO, AMOUNT):
        return Request(column, model, unit.casefold())
    return Request(column, said)


def read_outside(
    requests: Sequence[Request], whole: Portfolio, targets: Sequence[Target], folds: Folds
) -> list[Outside]:
    """Each column with its target and its unit, once every scored row is known to have a value."""
    scored = [
        target.on(folds.of_record[target.portfolio.place][target.rows.record] >= folds.scored[0])
        for target in targets
    ]
    found = []
    errors: list[str] = []
    for request in requests:
        with gathering(errors):
            cells = _cells(whole, request.column)
            values = _numbers(whole.header, cells, request.column)
            outside = _interpreted(request, values, _choices(request, scored))
            for target in (target for target in scored if target.title == outside.title):
                _check_values(outside, target, cells.blanks[request.column])
            found.append(outside)
    if errors:
        raise InputError(*errors)
    return found


def _cells(whole: Portfolio, column: str) -> Chunk:
    return Chunk(pd.DataFrame({column: whole.extras[column]}).infer_objects(), whole.line)


def _numbers(header: Header, cells: Chunk, column: str) -> Array:
    """If the column proves no decimal mark, it has that of the file's other numbers."""
    marks = set(header.decimals.values())
    if len(marks) == 1 and not marks_shown(cells.frame[column].unique())[0]:
        header = replace(header, decimals={column: marks.pop()})
    return header.numbers(cells, column)


def _on_rows(of_records: Array, target: Target) -> Array:
    return of_records[target.portfolio.place][target.rows.record]


def _as_key_ratio(values: Array, target: Target, unit: str) -> Array:
    own = _on_rows(values, target)
    return own / _policy_weight(target) if unit == AMOUNT else own


def _policy_weight(target: Target) -> Array:
    """That of each row's policy. With a ledger, severity has a row for each of its claims."""
    return target.portfolio.measures[KEY_RATIOS[target.name].weight][target.rows.record]


def _address(target: Target) -> str:
    """As it is written after "="."""
    peril = target.portfolio.peril
    return target.name if peril in (SOLE, TOTAL) else f"{peril}.{target.name}"


def _choices(request: Request, targets: Sequence[Target]) -> list[Target]:
    """The target that is named, or else those of the whole product."""
    by_address = {_address(target): target for target in reversed(targets)}
    of_whole = [x for x in by_address.values() if x.portfolio.peril in (SOLE, TOTAL)]
    of_whole = of_whole or list(by_address.values())  # a product of one peril has no sum
    if not request.model:
        return of_whole
    known = {address.casefold(): target for address, target in by_address.items()}
    known |= {name: x for x in of_whole for name in (x.name, f"{TOTAL}.{x.name}")}
    if target := known.get(request.model.casefold()):
        return [target]
    raise InputError(
        f'predictions: "{request.column}" is said to predict "{request.model}", which no spec '
        f"models. Choose from {quoted(sorted(by_address), 30)}.\n"
        f"Write COLUMN=MODEL, COLUMN=MODEL:{RATIO} or COLUMN=MODEL:{AMOUNT}."
    )


def _interpreted(request: Request, values: Array, targets: list[Target]) -> Outside:
    """As a prediction of the target whose level is nearest."""
    readings = []
    for target in targets:
        unit, why = (request.unit, "as given") if request.unit else _unit(values, target)
        readings.append((_distance(values, target, unit), target, unit, why))
    (_, target, unit, why), *others = sorted(readings, key=lambda reading: reading[0])
    ratio, column = KEY_RATIOS[target.name], request.column
    which = "as given" if request.model else "the nearest in level" if others else "the only choice"
    per = "claim" if ratio.weight == "claims" else f"unit of {ratio.weight}"
    what = f"a key ratio, per {per}"
    if unit == AMOUNT:
        what = f"an amount for the row, with its {ratio.weight} included"
    message = f'"{column}" is read as a prediction of {target.title} ({which}): {what} ({why}).'
    rivals = [other.title for distance, other, _, _ in others if distance < _PLAUSIBLE]
    if rivals:
        message += f" Its level would suit {quoted(rivals)} too."
    if not (request.model and request.unit):
        message += f' To say so outright, or otherwise, write "{column}={_address(target)}:{unit}".'
    note = Note("outside_reading", message, warning=bool(rivals))
    return Outside(column, values, target.title, unit, note)


def _unit(values: Array, target: Target) -> tuple[str, str]:
    """Ratio or amount, and the evidence. In log value = a + b log weight, b is about 0 or about 1.

    The deviance would mislead: real frequencies fall with exposure, which favours a wrong reading.
    """
    own, weight = _on_rows(values, target), _policy_weight(target)
    usable, name = np.isfinite(own) & (own > 0), KEY_RATIOS[target.name].weight
    if np.allclose(weight, 1):
        return RATIO, f"an amount would be the same, with {name} of 1 on every row"
    x, y = np.log(weight[usable]), np.log(own[usable])
    if len(x) > 2 and np.ptp(x) > 1e-6:
        x, y = x - x.mean(), y - y.mean()
        slope = x @ y / (x @ x)
        error = np.linalg.norm(y - slope * x) / np.sqrt((len(x) - 2) * (x @ x))
        for unit, expected in ((RATIO, 0), (AMOUNT, 1)):
            if abs(slope - expected) + _CLEAR * error < 0.5:
                return unit, f"its log has a slope of {round(slope, 2) + 0.0:.2f} on log {name}"
    nearer = min((RATIO, AMOUNT), key=lambda unit: _distance(values, target, unit))
    return nearer, "that comes nearer the actual total"


def _distance(values: Array, target: Target, unit: str) -> float:
    """|log(predicted level / actual level)|, where a level is a total over its weight."""
    ratio, w = _as_key_ratio(values, target, unit), target.rows.w
    usable = np.isfinite(ratio) & (ratio > 0)
    if not usable.any() or not target.amount.any():
        return np.inf
    predicted = np.average(ratio[usable], weights=w[usable])
    return float(abs(np.log(predicted * w.sum() / target.amount.sum())))


def _check_values(outside: Outside, target: Target, blank: Array) -> None:
    ratio, empty = outside.key_ratio(target), _on_rows(blank, target)
    header, lines = target.portfolio.header, target.portfolio.line[target.rows.record]
    finite, largest = np.isfinite(ratio), default_family(target).link.largest_mean
    faults = {
        "is empty": empty,
        "is not a finite number": ~finite & ~empty,
        "is zero": ratio == 0,
        "is negative": finite & (ratio < 0),
        f"gives a share of {amount(largest)} or more": finite & (ratio >= largest),
    }
    found = [
        f"{fault} on {header.where(np.unique(lines[rows]))}"
        for fault, rows in faults.items()
        if rows.any()
    ]
    if found:
        raise InputError(
            f'{header.name}: column "{outside.column}" {", and ".join(found)}.\n'
            f"It is read as {target.title}, whose deviance needs a prediction above 0 on every row "
            "that is scored. Correct them, or leave those rows out of the data. If it predicts "
            f'something else, write "{outside.column}=MODEL".'
        )
