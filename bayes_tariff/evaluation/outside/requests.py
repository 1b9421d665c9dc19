"""What the user says of a column of outside predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bayes_tariff.notes import InputError
from bayes_tariff.reading.table import Header
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM
from bayes_tariff.spec.models import SOLE, TOTAL, perils_of, priced_of
from bayes_tariff.spec.spec import Spec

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
        for peril, own in ({SOLE: spec} | perils_of(spec)).items():
            for name, quantity in ((own.data.premium, AMOUNT), (own.data.annual_premium, RATIO)):
                if name and request.column in header.matches(name):
                    return Request(
                        request.column,
                        address_of(peril, PURE_PREMIUM),
                        request.quantity or quantity,
                    )
    return request


def address_of(peril: str, model: str) -> str:
    """As it is written after "="."""
    return model if peril in (SOLE, TOTAL) else f"{peril}.{model}"
