"""The spec as a whole."""

from typing import Any

from pydantic import Field, ValidationError

from bayes_tariff.notes import InputError
from bayes_tariff.spec import tables
from bayes_tariff.spec.checks import problems_of
from bayes_tariff.spec.messages import explain


class Spec(tables.Table):
    """What to fit. Each argument is a table of the TOML file, as a dict.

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
    current: tables.Source | None = None
    perils: dict[str, tables.Peril] = Field(default_factory=dict)
    tariff: tables.Tariff = tables.Tariff()
    sampling: tables.Sampling = tables.Sampling()

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise InputError(*explain(error, type(self))) from None
        if problems := problems_of(self):
            raise InputError(*problems)
