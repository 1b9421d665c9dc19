"""Where a formula from R would mean something else here, and only the data can show it."""

import numpy as np

from bayes_tariff.design.terms import Term
from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.reading.labels import MISSING, value_of
from bayes_tariff.spec import formula
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import models_of
from bayes_tariff.spec.spec import Spec


def refuse_weight_as_offset(
    model: str, terms: list[Term], portfolio: Portfolio, record: Array, weight: Array
) -> None:
    """As from a column with the log of the exposure, or with the days that the dates give."""
    logs = np.log(weight)
    for term in (term for term in terms if term.effect.name == formula.OFFSET):
        if (portfolio.columns[term.name][record] - logs).std() < 0.1 * logs.std() - 1e-9:
            raise InputError(
                f"{model}.formula: {term.name} follows the {KEY_RATIOS[model].weight}, which the "
                "model allows for already, so it would count twice. Remove the offset."
            )


def numbers_as_levels(spec: Spec, model: str, terms: list[Term]) -> list[Note]:
    """R gives a column of numbers one slope. Only a formula with "~" is taken to be from R."""
    if formula.parse(models_of(spec)[model].formula).left is None:
        return []
    names = dict.fromkeys(
        factor.name
        for term in terms
        if term.effect.name == formula.FIXED
        for factor in term.factors
        if factor.name not in spec.variables
        and len(values := [value_of(x) for x in factor.levels if x != MISSING]) > 2
        and np.isfinite(values).all()
    )
    message = (
        f"{model}: each number of {quoted(names)} gets a relativity of its own, where R would fit "
        "one slope. Under [variables], write NAME = { numeric = true } for a slope, or NAME = {} "
        "to keep the levels."
    )
    return [Note("numbers_as_levels", message, warning=True)] if names else []
