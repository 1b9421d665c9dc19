"""The tables of relativities and parameters, posterior beside classical."""

from collections.abc import Iterable
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_tariff.classical.factor_tests import factor_tests as tests_of
from bayes_tariff.classical.fit import Classical
from bayes_tariff.classical.profile import shape_interval
from bayes_tariff.fitting.exhibits import large_losses
from bayes_tariff.fitting.tables import stacked
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import INTERCEPT, Values
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.terms import Term
from bayes_tariff.model.thin_levels import level_totals
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.numerics.cores import each
from bayes_tariff.spec.key_ratios import PURE_PREMIUM
from bayes_tariff.spec.models import priced_of

if TYPE_CHECKING:
    from bayes_tariff.fitting.analysis import Analysis

LOADED_BASE_RATE = "base_rate_with_large_losses"
BASE_RATE_WITHOUT_CONTROLS = "base_rate_without_controls"
COLUMNS = [
    *("model", "factor", "level", "exposure", "claims", "relativity", "lower", "upper"),
    *("classical", "classical_lower", "classical_upper", "credibility"),
]


def relativities(analysis: "Analysis") -> pd.DataFrame:
    level, key_ratios = analysis.spec.sampling.interval, _by_key_ratio(analysis)
    classical = {name: _classical(fits) for name, (_, fits) in key_ratios.items()}
    rows = {name: rows_of(analysis.portfolio, name) for name in key_ratios}

    def of_term(name: str, term: Term) -> pd.DataFrame:
        (draws, fits), (values, errors) = key_ratios[name], classical[name]
        lower, upper = np.exp(interval(draws.values[term.name], level))
        table: dict[str, Any] = {"model": name, "factor": term.name, "level": term.labels}
        table |= level_totals(term, analysis.portfolio, rows[name])
        table |= {
            "relativity": np.exp(draws.log_relativities(term)),
            "lower": lower,
            "upper": upper,
        }
        table |= _wald(values[term.name], errors[term.name], level)
        models = [x for key, x in analysis.models.items() if len(fits) > 1 or key == name]
        of_parts = (x.credibility(t) for x in models for t in x.draws.terms if t.name == term.name)
        table["credibility"] = reduce(np.fmin, of_parts)  # a product is no surer than either part
        return pd.DataFrame(table)

    terms = [(name, term) for name, (draws, _) in key_ratios.items() for term in draws.terms]
    return stacked(each(lambda task: of_term(*task), terms), COLUMNS)


def parameters(analysis: "Analysis", rated: Draws) -> pd.DataFrame:
    """`rated` are the draws of the tariff, without its controls."""
    level, rows = analysis.spec.sampling.interval, []
    for name, (draws, fits) in _by_key_ratio(analysis).items():
        values, errors = _classical(fits)
        classical = {key: {"classical": float(x)} for key, x in fits[0].parameters().items()}
        classical["base_rate"] = {
            key: x[0] for key, x in _wald(values[INTERCEPT], errors[INTERCEPT], level).items()
        }
        if len(fits) == 1 and fits[0].problem.learns_shape and (shape := draws.family.shape):
            ends = shape_interval(fits[0].estimate, level)
            classical[shape.name] |= dict(
                zip(("classical_lower", "classical_upper"), ends, strict=True)
            )
        for key, x in draws.parameters.items():
            lower, upper = interval(x, level)
            posterior = {"estimate": np.median(x), "lower": lower, "upper": upper}
            rows.append({"model": name, "parameter": key, **posterior, **classical.get(key, {})})

    def add(name: str, x: Array) -> None:
        lower, upper = interval(x, level)
        row = {"model": priced_of(analysis.spec), "parameter": name}
        rows.append(row | {"estimate": np.median(x), "lower": lower, "upper": upper})

    base_rate = np.exp(rated.values[INTERCEPT][0])
    if any(term.is_control for term in analysis.priced.terms):
        add(BASE_RATE_WITHOUT_CONTROLS, base_rate)
    if analysis.tail:
        add(LOADED_BASE_RATE, base_rate * analysis.loading)
        rows += large_losses.parameters(analysis.tail, level)
    return pd.DataFrame(rows)


def coefficients(fits: Iterable[Classical], level: float) -> pd.DataFrame:
    """The classical fit on the link scale, with Wald intervals for the relativities."""
    tables = []
    for fit in fits:
        names = [("base_rate", INTERCEPT, [""])] + [
            (t.name, t.name, t.labels) for t in fit.problem.mean.terms
        ]
        for factor, key, labels in names:
            value, error = fit.values[key], fit.errors[key]
            table = {
                "model": fit.problem.name,
                "factor": factor,
                "level": labels,
                "coefficient": value,
                "se": error,
            }
            ends = zip(
                ("relativity", "lower", "upper"), _wald(value, error, level).values(), strict=True
            )
            tables.append(pd.DataFrame(table | dict(ends)))
    return pd.concat(tables, ignore_index=True)


def factor_tests(fits: Iterable[Classical]) -> pd.DataFrame:
    tables = (tests_of(fit).assign(model=fit.problem.name) for fit in fits)
    return stacked(tables, ["model", "factor", "df", "statistic", "p_value"])


def _by_key_ratio(analysis: "Analysis") -> dict[str, tuple[Draws, list[Classical]]]:
    """The draws and the classical fits of each model, and for two parts also of their product."""
    key_ratios = {name: (model.draws, [model.classical]) for name, model in analysis.models.items()}
    if len(key_ratios) > 1:
        key_ratios[PURE_PREMIUM] = (
            analysis.priced,
            [model.classical for model in analysis.models.values()],
        )
    return key_ratios


def _classical(fits: list[Classical]) -> tuple[Values, Values]:
    """Independent fits multiplied: their logs add, and so do their variances."""
    names = {name for fit in fits for name in fit.fitted}
    values = {name: sum(fit.values.get(name, 0) for fit in fits) for name in names}
    return values, {
        name: np.sqrt(sum(fit.errors.get(name, 0) ** 2 for fit in fits)) for name in names
    }


def _wald(value: Array, error: Array, level: float) -> dict[str, Array]:
    half_width = ndtri((1 + level) / 2) * error
    with np.errstate(over="ignore"):
        return {
            "classical": np.exp(value),
            "classical_lower": np.exp(value - half_width),
            "classical_upper": np.exp(value + half_width),
        }
