"""Where a formula from R would mean something else here, and only the data can show it."""

import numpy as np

from bayes_tariff.io.labels import MISSING, value_of
from bayes_tariff.kinds import Kind
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, Note, doubt, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.rows.names import meanings
from bayes_tariff.spec import formula
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import models_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import terms_of


def refuse_weight_as_offset(
    model: str, terms: list[Term], portfolio: Portfolio, record: Array, weight: Array
) -> None:
    """As with the days that the dates give, or an earned premium.

    The offset's slope on the log of the weight is then about 1, and otherwise about 0.
    """
    if not len(weight):  # such a model is refused for having nothing to fit
        return
    x = np.log(weight) - np.log(weight).mean()
    for term in (term for term in terms if term.is_offset and x.std() > 1e-9):
        offset = portfolio.columns[term.name][record]
        slope = x @ offset / (x @ x)
        if slope - 3 * (offset - slope * x).std() / np.sqrt(x @ x) > 0.5:
            raise InputError(
                f"{model}.formula: {term.name} follows the {KEY_RATIOS[model].weight}, which the "
                "model allows for already, so it would count twice. Divide its column by that, or "
                "remove the offset."
            )


def offset_notes(spec: Spec, model: str, terms: list[Term], portfolio: Portfolio) -> list[Note]:
    """On an offset that may be meant as the exposure, and on one that both parts have."""
    notes, data, tariff = [], spec.data, spec.tariff
    of_frequency = [term.name for term in terms_of(spec, "frequency")] if spec.frequency else []
    lacks_exposure = KEY_RATIOS[model].weight == "exposure" and not (data.exposure or data.start)
    goes_by_exposure = tariff.fee or tariff.min_premium or tariff.controls or data.annual_premium
    for variable in (term.variables[0] for term in terms if term.is_offset):
        factor = np.exp(portfolio.columns[variable.name])
        if variable.logged and not variable.settings.values and lacks_exposure:
            cause = (
                f"{variable.name} is taken as a known factor, and each row as one unit of exposure"
            )
            remedy = f'If "{variable.column}" is the exposure, name it in data.exposure.'
            looks_like_it = (
                "exposure" in meanings(variable.column) or np.mean(factor <= 1.01) > 0.98
            )
            effect = None if goes_by_exposure and looks_like_it else 0
            notes.append(doubt(Kind.OFFSET, cause, remedy, effect, source=model))
        if model == "severity" and variable.name in of_frequency:
            cause = f"{variable.name} is in frequency too, so the premium has its factor twice"
            remedy = "If it is a factor on the premium, keep it in one model."
            notes.append(doubt(Kind.OFFSET, cause, remedy, np.abs(factor - 1).max(), source=model))
    return notes


def numbers_as_levels(spec: Spec, model: str, terms: list[Term]) -> list[Note]:
    """R gives a column of numbers one slope. Only a formula with "~" is taken to be from R."""
    if formula.parse(models_of(spec)[model].formula).left is None:
        return []
    names = dict.fromkeys(
        factor.name
        for term in terms
        if term.effect.is_fixed
        for factor in term.factors
        if factor.name not in spec.variables
        and len(values := [value_of(x) for x in factor.levels if x != MISSING]) > 2
        and np.isfinite(values).all()
    )
    cause = (
        f"each number of {quoted(names)} gets a relativity of its own, where R would fit one slope"
    )
    remedy = (
        "Under [variables], write NAME = { numeric = true } for a slope, or NAME = {} to keep the "
        "levels."
    )
    return [doubt(Kind.NUMBERS_AS_LEVELS, cause, remedy, source=model)] if names else []
