"""Predictions made elsewhere, in a column of the portfolio: what they predict, and how."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.comparison.folds import Folds
from bayes_tariff.comparison.scores import default_family
from bayes_tariff.comparison.target import Target
from bayes_tariff.io.numbers import marks_shown
from bayes_tariff.io.table import Chunk, Header
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, amount, gathering, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM
from bayes_tariff.spec.models import TOTAL, perils_of, priced_of
from bayes_tariff.spec.spec import Spec

# What the user says of a column of outside predictions.


RATIO, AMOUNT = "ratio", "amount"


@dataclass(frozen=True)
class Request:
    """`COLUMN`, `COLUMN=MODEL`, `COLUMN=QUANTITY` or `COLUMN=MODEL:QUANTITY`, taken apart."""

    column: str  # as the table spells it
    model: str = ""  # which may begin with a peril
    quantity: str = ""


def requests_of(texts: Sequence[str], header: Header, specs: Mapping[str, Spec]) -> list[Request]:
    requests = [_as_premium(_request(text, header), header, specs) for text in texts]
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
    signs = [i for i, letter in enumerate(text) if letter == "="]
    named = [end for end in (*signs, len(text)) if header.matches(text[:end])]
    end = max(named) if named else max(signs, default=len(text))
    column, said = header.find([text[:end]])[text[:end]], text[end + 1 :].strip()
    model, colon, quantity = (part.strip() for part in said.rpartition(":"))
    if quantity.casefold() in (RATIO, AMOUNT):
        return Request(column, model, quantity.casefold())
    if colon and spelled(model.rpartition(".")[2]) in KEY_RATIOS:
        raise InputError(f'predictions: "{quantity}" is no unit. Write {RATIO} or {AMOUNT}.')
    return Request(column, said)


def spelled(model: str) -> str:
    return "_".join(model.casefold().split())


def _as_premium(request: Request, header: Header, specs: Mapping[str, Spec]) -> Request:
    """A column that a spec names as today's premium predicts the pure premium, loadings aside."""
    for spec in (x for x in specs.values() if priced_of(x) == PURE_PREMIUM and not request.model):
        for peril, peril_spec in ({"": spec} | perils_of(spec)).items():
            for name, quantity in (
                (peril_spec.data.premium, AMOUNT),
                (peril_spec.data.annual_premium, RATIO),
            ):
                if name and request.column in header.matches(name):
                    return Request(
                        request.column,
                        address_of(peril, PURE_PREMIUM),
                        request.quantity or quantity,
                    )
    return request


def address_of(peril: str, model: str) -> str:
    """As it is written after "="."""
    return model if peril in ("", TOTAL) else f"{peril}.{model}"


# Predictions made elsewhere, in a column of the portfolio: what they predict, and how.


OUT_OF_SAMPLE = (
    "Outside predictions must be out of sample: out of fold, or from a model fitted to other rows. "
    "Nothing here can check that, and a model that has seen these claims looks better than it is."
)
# The slope of log prediction on log weight. Real frequencies fall with exposure, so a model that
# knows the exposure has a lower slope than 0 or 1. Between these two, the total has a say.
_RATIO_BELOW, _AMOUNT_ABOVE = 0.1, 0.75
_CLEAR = 3.0  # standard errors of that slope
# Distances from the actual level, on the log scale:
_PLAUSIBLE = np.log(4)  # loadings and caps can give so much
_NEAR = np.log(1.25)
_NEARER = np.log(2)  # by so much, one model is clearly the likelier


@dataclass(frozen=True)
class Outside:
    """A column, and how it is read."""

    column: str
    values: Array  # for each of the book's records; NaN where there is no number
    title: str  # of the target that it predicts
    quantity: str  # a key ratio, or an amount for the row
    reading: Note  # says so, and why

    def key_ratio(self, target: Target) -> Array:
        """For each of the target's rows."""
        return _as_key_ratio(self.values, target, self.quantity)


class _Reading(NamedTuple):
    target: Target
    quantity: str
    why: str  # that quantity
    distance: float
    is_guess: bool = False


def read_outside(
    requests: Sequence[Request], whole: Portfolio, targets: Sequence[Target], folds: Folds
) -> list[Outside]:
    """Each column with its target and quantity, once every scored row is known to have a value."""
    scored = [
        target.on(folds.of_record[target.portfolio.place][target.rows.record] >= folds.scored[0])
        for target in targets
    ]
    predictions = []
    errors: list[Note] = []
    for request in requests:
        with gathering(errors):
            cells = _cells(whole, request.column)
            values = _numbers(whole.header, cells, request.column)
            outside = _interpreted(request, values, _by_address(scored))
            for target in (target for target in scored if target.title == outside.title):
                _check_values(outside, target, cells.blanks[request.column])
            predictions.append(outside)
    if errors:
        raise InputError(*errors)
    return predictions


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


def _as_key_ratio(values: Array, target: Target, quantity: str) -> Array:
    of_row = _on_rows(values, target)
    return of_row / _policy_weight(target) if quantity == AMOUNT else of_row


def _policy_weight(target: Target) -> Array:
    """That of each row's policy. With a ledger, severity has a row for each of its claims."""
    return target.portfolio.measures[KEY_RATIOS[target.name].weight][target.rows.record]


def _by_address(targets: Sequence[Target]) -> dict[str, Target]:
    """A model that specs cap in different ways is a target more than once. The first serves."""
    addressed: dict[str, Target] = {}
    for target in targets:
        addressed.setdefault(address_of(target.portfolio.peril, target.name), target)
    return addressed


def _choices(request: Request, targets: dict[str, Target]) -> list[Target]:
    """The target that is named, or else those of the whole product."""
    of_whole = [x for x in targets.values() if x.portfolio.peril in ("", TOTAL)]
    of_whole = of_whole or list(targets.values())  # a product of one peril has no sum
    if not request.model:
        return of_whole
    known = {spelled(address): target for address, target in targets.items()}
    known |= {name: x for x in of_whole for name in (x.name, f"{TOTAL}.{x.name}")}
    if target := known.get(spelled(request.model)):
        return [target]
    raise _unsettled(
        request, f'is said to predict "{request.model}", which no spec models', targets
    )


def _unsettled(request: Request, cause: str, targets: dict[str, Target]) -> InputError:
    return InputError(
        f'predictions: "{request.column}" {cause}.\n'
        f'Write "{request.column}=MODEL:{RATIO}" for a key ratio, or "{request.column}=MODEL:'
        f'{AMOUNT}" for an amount for the row. '
        f"For MODEL, choose from {quoted(sorted(targets), 30)}."
    )


def _interpreted(request: Request, values: Array, targets: dict[str, Target]) -> Outside:
    """As a prediction of the one target whose level it suits."""
    if not (values > 0).any():
        raise InputError(
            f'predictions: "{request.column}" has no number above 0. Give predictions on the scale '
            "of the claims, and not their logs."
        )
    readings = [_reading(values, x, request.quantity) for x in _choices(request, targets)]
    best, *others = sorted(readings, key=lambda reading: reading.distance)
    rivals = [other.target.title for other in others if other.distance < _PLAUSIBLE]
    if best.distance > _PLAUSIBLE and not (request.model and request.quantity):
        cause = f"is far from the actual level of {quoted([x.target.title for x in readings])}"
        raise _unsettled(request, cause, targets)
    if rivals and best.distance > max(_NEAR, others[0].distance - _NEARER):
        cause = f"has a level that would suit {quoted([best.target.title, *rivals])} alike"
        raise _unsettled(request, cause, targets)
    note = _reading_note(request, best, rivals)
    return Outside(request.column, values, best.target.title, best.quantity, note)


def _reading_note(request: Request, reading: _Reading, rivals: list[str]) -> Note:
    target, weight = reading.target, KEY_RATIOS[reading.target.name].weight
    what = f"a key ratio, per {'claim' if weight == 'claims' else f'unit of {weight}'}"
    if reading.quantity == AMOUNT:
        what = f"an amount for the row, with its {weight} included"
    message = (
        f'"{request.column}" is read as a prediction of {target.title} '
        f"({'as given' if request.model else 'by its level'}): {what} ({reading.why})."
    )
    if rivals:
        message += f" Its level would suit {quoted(rivals)} too."
    if not (request.model and request.quantity):
        said = f"{address_of(target.portfolio.peril, target.name)}:{reading.quantity}"
        message += f' To say so outright, or otherwise, write "{request.column}={said}".'
    return Note(Kind.OUTSIDE_READING, message, warning=bool(rivals) or reading.is_guess)


def _reading(values: Array, target: Target, given: str) -> _Reading:
    """Ratio or amount. In log value = a + b log weight, b is about 0 or about 1.

    The deviance would mislead: real frequencies fall with exposure, which favours a wrong reading.
    """
    distances = {quantity: _distance(values, target, quantity) for quantity in (RATIO, AMOUNT)}
    name = KEY_RATIOS[target.name].weight
    if given or np.allclose(_policy_weight(target), 1):
        why = "as given" if given else f"an amount would be the same, with {name} of 1 on every row"
        return _Reading(target, given or RATIO, why, distances[given or RATIO])
    slope, error = _slope_on_weight(values, target)
    by_slope, by_total = AMOUNT if slope > 0.5 else RATIO, min(distances, key=distances.__getitem__)
    low, high = slope - _CLEAR * error, slope + _CLEAR * error
    is_clear = not low <= 0.5 <= high
    is_sure = (high < _RATIO_BELOW or low > _AMOUNT_ABOVE) and distances[by_slope] < _PLAUSIBLE
    total_objects = distances[by_total] < min(_NEAR, distances[by_slope] - _NEAR)
    if is_sure or (is_clear and not total_objects):
        why = f"its log has a slope of {slope:z.2f} on log {name}"
        return _Reading(target, by_slope, why, distances[by_slope])
    is_guess = is_clear or not distances[by_total] < _NEAR < max(distances.values())
    return _Reading(target, by_total, "by its total", distances[by_total], is_guess)


def _slope_on_weight(values: Array, target: Target) -> tuple[float, float]:
    """With its standard error, which is infinite if the weight does not vary."""
    of_row = _on_rows(values, target)
    usable = np.isfinite(of_row) & (of_row > 0)
    x, y = np.log(_policy_weight(target)[usable]), np.log(of_row[usable])
    if len(x) < 3 or np.ptp(x) < 1e-6:
        return 0.0, np.inf
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    return slope, np.linalg.norm(y - slope * x) / np.sqrt((len(x) - 2) * (x @ x))


def _distance(values: Array, target: Target, quantity: str) -> float:
    """|log(predicted level / actual level)|, where a level is a total over its weight."""
    ratio, w = _as_key_ratio(values, target, quantity), target.rows.w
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
    problems = [
        f"{fault} on {header.where(np.unique(lines[rows]))}"
        for fault, rows in faults.items()
        if rows.any()
    ]
    if problems:
        raise InputError(
            f'{header.name}: column "{outside.column}" {", and ".join(problems)}.\n'
            f"It is read as {target.title}, whose deviance needs a prediction above 0 on every row "
            "that is scored. Correct them, or leave those rows out of the data. If it predicts "
            f'something else, write "{outside.column}=MODEL".'
        )
