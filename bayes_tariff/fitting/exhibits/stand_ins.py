"""stand_ins.csv: how far each rated factor would have stood in for a control that was left out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_tariff.classical.factor_tests import values_without
from bayes_tariff.fitting.controls import mean_over_controls
from bayes_tariff.fitting.experience import Experience
from bayes_tariff.fitting.tables import stacked
from bayes_tariff.model.draws import Draws, added
from bayes_tariff.model.predictor import Values
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array

if TYPE_CHECKING:
    from bayes_tariff.fitting.analysis import Analysis

_COLUMNS = ["control", "factor", "level", "indicated", "if_omitted", "change", "typical_change"]


def stand_ins(
    analysis: "Analysis", tariff: Draws, experience: Experience, rates: Mapping[str, Array]
) -> pd.DataFrame:
    """Each level's indicated rate, and what it would be if one control were left out of the fit.

    The change is that between the two reference fits, each averaged as the tariff is. A factor's
    typical change is exp(s) − 1, where s is the sd of the log of its change over the portfolio.
    """
    fits = [model.posterior.reference for model in analysis.models.values()]
    terms, portfolio = analysis.priced.terms, analysis.portfolio

    def of_tariff(values: list[Values]) -> Values:
        sums = {name: x[:, None] for name, x in added(values).items()}
        mode = replace(analysis.priced, values=sums, new_level={}, fitted={})
        mode = mode.only([term for term in terms if not term.is_held])
        return mode.plus(mean_over_controls(mode, portfolio)).values

    with_all, tables = of_tariff([fit.values for fit in fits]), []
    columns, rows = experience.columns, experience.rows
    for control in dict.fromkeys(x for term in terms for x in _controls_in(term)):
        left_out = [term.name for term in terms if control in _controls_in(term)]
        without = of_tariff([values_without(fit, left_out) for fit in fits])
        for term in (term for term in tariff.terms if not term.is_offset):
            rate = rates[term.name][: term.size]
            log_change = (without[term.name] - with_all[term.name])[:, 0]
            of_row = log_change[term.codes(columns, len(rows))] * term.multiplier(
                columns, len(rows)
            )
            table = {
                "control": control,
                "factor": term.name,
                "level": term.labels,
                "indicated": rate,
                "if_omitted": rate * np.exp(log_change),
                "change": np.expm1(log_change),
                "typical_change": np.expm1(np.sqrt(np.cov(of_row, aweights=rows.w, bias=True))),
            }
            tables.append(pd.DataFrame(table))
    return stacked(tables, _COLUMNS)


def _controls_in(term: Term) -> list[str]:
    return [variable.source for variable in term.variables if variable.role != "rated"]
