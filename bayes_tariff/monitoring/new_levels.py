"""What to expect of a level that the fit never saw, so that its rows count like any others.

A random term has a law for it. For any other term it is taken to be like the fitted levels: in
each draw, normal on the link scale, with their mean and their spread over the fitted exposure.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.fitting.indicated import IndicatedPeril
from bayes_tariff.fitting.tables import stacked
from bayes_tariff.io.labels import NEW_LEVEL
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import Values
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.variables import Variable


def listed(portfolio: Portfolio) -> pd.DataFrame:
    """Each new level of each factor, with its experience."""
    amounts = {
        x: portfolio.measures[x] for x in ("exposure", "claims", "cost") if x in portfolio.measures
    }
    tables = []
    for name, cells in portfolio.spare.items():
        if (new := portfolio.columns[name] < 0).any():
            rows = pd.DataFrame({"rows": portfolio.count}).assign(**amounts)[new]
            spelled = pd.Series(np.asarray(cells[new], object), rows.index)
            keys = spelled.map({x: portfolio.variables[name].key(x) for x in spelled.unique()})
            table = (
                rows.groupby(keys).sum().assign(level=spelled.groupby(keys).first(), factor=name)
            )
            tables.append(table.sort_values("exposure", ascending=False, kind="stable"))
    return stacked(tables, ["factor", "level", "rows", *amounts])


def with_new_levels(
    peril: IndicatedPeril, portfolio: Portfolio, rng: np.random.Generator
) -> tuple[dict[str, Draws], Portfolio]:
    """Each factor that has new levels gets one more level, which holds them all."""
    extended = {
        name: replace(variable, levels=(*variable.levels, NEW_LEVEL))
        for name, variable in portfolio.variables.items()
        if not variable.numeric and (portfolio.columns[name] < 0).any()
    }
    sums, shares = peril.level_sums(), {}
    for name, variable in extended.items():
        exposure = sums[name].exposure if name in sums else np.zeros(0)
        exposure = exposure if exposure.any() else np.ones(len(variable.levels) - 1)
        shares[name] = exposure / exposure.sum()
    draws = {}
    for model, fitted in peril.draws.items():
        terms, values = _extended(fitted.terms, fitted.values, extended, shares)
        for term in (term for term in terms if term.name in extended and not term.effect.pooled):
            logs, share = fitted.values[term.name], shares[term.name]
            sd = np.sqrt(share @ (logs - share @ logs) ** 2)
            new = np.array([rng.normal(share @ logs, sd), np.log(share @ np.exp(logs))])
            values[term.name][-1] = _of_many(new, term, portfolio)[0]
        pooled = (
            term for term in fitted.terms if term.name in fitted.new_level and not term.numerics
        )
        new_level = {t.name: _of_many(fitted.new_level[t.name], t, portfolio) for t in pooled}
        of_dispersion, dispersion = _extended(
            fitted.dispersion_terms, fitted.dispersion, extended, shares
        )
        draws[model] = replace(
            fitted,
            terms=terms,
            values=values,
            new_level=fitted.new_level | new_level,
            dispersion_terms=of_dispersion,
            dispersion=dispersion,
            fitted={},
        )
    # A new level, which is -1, comes last.
    columns = {x: portfolio.columns[x] % len(factor.levels) for x, factor in extended.items()}
    variables = portfolio.variables | extended
    return draws, replace(portfolio, variables=variables, columns=portfolio.columns | columns)


def _extended(
    terms: list[Term], values: Values, extended: Mapping[str, Variable], shares: Mapping[str, Array]
) -> tuple[list[Term], Values]:
    """A term with a value for every level gets, for the new one, their mean."""
    wider_terms, values = [], dict(values)
    for term in terms:
        wider = replace(term, variables=tuple(extended.get(v.name, v) for v in term.variables))
        if not term.effect.pooled and any(v.name in extended for v in term.factors):
            grid = values[term.name].reshape(*(len(v.levels) for v in term.factors), -1)
            for axis, factor in enumerate(term.factors):
                if factor.name in extended:
                    mean = np.average(grid, axis, shares[factor.name], keepdims=True)
                    grid = np.concatenate([grid, mean], axis)
            values[term.name] = grid.reshape(-1, grid.shape[-1])
            combinations = np.indices(grid.shape[:-1]).reshape(grid.ndim - 1, -1).T
            wider = replace(wider, combinations=combinations)
        wider_terms.append(wider)
    return wider_terms, values


def _of_many(new: Array, term: Term, portfolio: Portfolio) -> Array:
    """From one new level's draws and log mean, to those of the mean of all that the file has.

    They are independent, so with shares s of their exposure, the sd is √Σs² times that of one.
    """
    fitted = replace(term, variables=tuple(portfolio.variables[v.name] for v in term.variables))
    if not term.effect.pooled:
        is_new = portfolio.columns[term.name] < 0
    else:
        is_new = fitted.codes(portfolio.columns, len(portfolio)) == term.size
    if not is_new.any():
        return new
    cells = (portfolio.spare.get(v.name) for v in term.factors)
    level = group_rows([x.codes[is_new] for x in cells if x is not None], int(is_new.sum()))[0]
    weight = np.bincount(level, portfolio.measures["exposure"][is_new] + 1e-12)
    departure = np.sqrt(weight @ weight) / weight.sum() * (new[0] - new[1])
    return np.array([new[1] + departure - np.log(np.exp(departure).mean()), new[1]])
