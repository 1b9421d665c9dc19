"""The spec as a whole. If it is not valid, the error names each key and its remedy."""

import re
from typing import Any, get_args

from pydantic import BaseModel, Field, ValidationError

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, nearest
from bayes_tariff.spec import tables
from bayes_tariff.spec.checks import problems_of

_ALTERNATIVE = re.compile(r"\[|constrained-|^str$")
_WANTED = {  # by Pydantic's type of error
    **dict.fromkeys(("model_type", "dict_type"), "a table"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "a whole number"),
    **dict.fromkeys(("float_type", "float_parsing", "finite_number"), "a finite number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
    "tuple_type": "a list",
    "string_type": "text",
    "literal_error": "{expected}",
    "greater_than": "greater than {gt:,.10g}",
    "greater_than_equal": "at least {ge:,.10g}",
    "less_than": "less than {lt:,.10g}",
    "less_than_equal": "at most {le:,.10g}",
}


class Spec(tables.Table):
    """A validated description of what to fit.

    Each argument is one table of the TOML file, given as a dict, and becomes an attribute of the
    same name that cannot be set again. docs/spec.md lists the keys of each. Give `frequency`,
    `severity` or both; or one of `pure_premium`, `loss_ratio` and `large_claims`.

    Args:
        data: The portfolio's file, and the roles of its columns.
        claims: A separate ledger of claims or payments.
        variables: For each variable's name, its bands, merged levels, base level and the like.
        frequency: The model of claims over exposure.
        severity: The model of cost over claims.
        pure_premium: The model of cost over exposure.
        loss_ratio: The model of cost over premium.
        large_claims: The model of the share of claims that are large.
        large_losses: The cap on each claim, and any tail above it.
        development: The factors that bring unfinished claims to ultimate, and any tail factor.
        inflation: The rate or index that brings each claim to one price level.
        current: The tariff in force, or the history of its rate changes.
        perils: For each peril's name, its claims, its cover and any models of its own.
        tariff: The controls, loadings, rates fixed by hand and rules of selection.
        sampling: The sampler's settings, and the probability of each interval.

    Raises:
        InputError: A key is unknown, a value is not allowed, or the tables conflict.

    >>> import bayes_tariff as bt
    >>> spec = bt.Spec(
    ...     data={"exposure": "exposure", "claims": "claims"},
    ...     variables={"age": {"bands": [25, 65]}},
    ...     frequency={"formula": "age + (1 | region)"},
    ... )
    >>> spec.frequency.formula
    'age + (1 | region)'
    """

    data: tables.Data = tables.Data()
    claims: tables.Claims | None = None
    variables: dict[str, tables.Variable] = Field(default_factory=dict)
    frequency: tables.Model | None = None
    severity: tables.Model | None = None
    pure_premium: tables.Model | None = None
    loss_ratio: tables.Model | None = None
    large_claims: tables.Model | None = None
    large_losses: tables.LargeLosses | None = None
    development: tables.Development | None = None
    inflation: tables.Inflation | None = None
    current: tables.Current | None = None
    perils: dict[str, tables.Peril] = Field(default_factory=dict)
    tariff: tables.Tariff = tables.Tariff()
    sampling: tables.Sampling = tables.Sampling()

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise InputError(*explain(error, type(self))) from None
        remedy = "Put the spec right if need be, and then delete this entry."
        unsure = [
            Note(Kind.UNSURE, text, source="data.unsure", remedy=remedy)
            for text in self.data.unsure
        ]
        if (problems := list(problems_of(self))) or unsure:
            raise InputError(*unsure, *problems)


def explain(error: ValidationError, root: type[BaseModel]) -> list[str]:
    """Pydantic's complaints, reworded to name the key and the remedy."""
    problems: dict[str, str] = {}
    for item in error.errors():
        # Pydantic puts the alternative that it tried, such as dict[...], among the keys.
        path = [p for p in map(str, item["loc"]) if not _ALTERNATIVE.search(p)]
        if path[:2] == ["tariff", "overrides"] and path[2:]:  # people count from 1
            path[2] = str(int(path[2]) + 1)
        if item["type"] == "extra_forbidden":
            text = f"unknown key. {nearest(path[-1], _keys(root, path[:-1]))}"
        elif item["type"] == "missing":
            text = "missing. Add it."
        elif item["type"] == "value_error":
            text = str(item["ctx"]["error"])
        else:
            kind = _WANTED.get(item["type"], "").format(**item.get("ctx", {}))
            wanted = f"should be {kind}" if kind else item["msg"]
            text = f"{wanted}, but is {repr(item['input'])[:60]}."
        problems.setdefault(".".join(path), text)
    return [f"{key}: {text}" for key, text in problems.items()]


def _keys(table: Any, path: list[str]) -> list[str]:
    for key in path:
        if field := table.model_fields.get(key):  # otherwise it is a name that the user chose
            options = [field.annotation, *get_args(field.annotation)]
            table = next((o for o in options if hasattr(o, "model_fields")), table)
    return [field.alias or key for key, field in table.model_fields.items()]
