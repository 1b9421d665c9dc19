"""The multiplicative table that is nearest to the posterior mean cost.

A policy should pay m = E μ, the mean over the posterior. That is no product of one rate for each
term, and where a level is thin it lies well above the product of the relativities. The table t
minimises the Poisson deviance

    Σ w [m log(m / t) − m + t],

so it has the marginal totals of m: each level's policies together pay their expected cost
(Bailey 1963; Ohlsson and Johansson 2010, section 2.3.2).

IRLS finds it as a change to the relativities, in the models' own blocks. So a curve stays a curve,
and a rate that is fixed by hand stays where it is. A slight penalty on the change settles what
nested and random terms leave open.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_tariff.classical.irls import Response, irls
from bayes_tariff.classical.system import System, bayesian_parts
from bayes_tariff.effects.base import NORMAL, Block
from bayes_tariff.families import FAMILIES
from bayes_tariff.model.balance import balancing_shift
from bayes_tariff.model.draws import Draws, posterior_means
from bayes_tariff.model.predictor import INTERCEPT, Predictor, Values
from bayes_tariff.model.problem import Rows
from bayes_tariff.model.terms import Term, level_matrix, patterns
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import one_thread_for_blas
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.portfolio.portfolio import Columns, take

_INFORMATION = 1e10  # of all the cells together, where the penalty's is 1 for each coefficient
_TOKEN = 1e-6  # the weight of a cell that is added for an empty level, as a share of all
_TOLERANCE = 1e-4  # for the last step in η, which leaves about its square


@one_thread_for_blas
def nearest_table(draws: Draws, models: Sequence[Predictor], columns: Columns, rows: Rows) -> Array:
    """Its logs, in the order of `level_matrix`. `columns` are those of the rows."""
    cell, first = patterns(draws.terms, columns, len(rows))
    w = np.bincount(cell, rows.w)
    columns, tokens = _with_empty_levels(draws.terms, take(columns, first), w)
    weight, link = np.append(w, np.full(tokens, _TOKEN * w.sum())), draws.family.link
    matrix = level_matrix(draws.terms, columns, len(weight))
    marginal = replace(draws, new_level=_marginal_new_levels(draws))
    mean, start = posterior_means(marginal, matrix), _relativities(draws)

    predictor = _joined(draws.terms, models)
    parts = bayesian_parts(predictor, 0.0, 1.0)
    system = System(predictor, parts, predictor.design(columns, len(weight)))
    family = FAMILIES["poisson"] if link.multiplies else draws.family
    precision = weight * _INFORMATION / (weight @ mean)
    offset = matrix @ _stacked(draws, start)
    response = Response(family, mean, precision, None, offset)
    variances = {part.name: 1.0 for part in parts}
    change = system.values(
        irls(system, response, variances, np.zeros(system.size), _TOLERANCE).beta
    )

    values = {name: start[name] + change[name] for name in start}
    values |= {x.name: _monotone(x, start[x.name], values[x.name]) for x in draws.terms}
    logs = _with_new_levels(marginal, _stacked(draws, values), matrix.take(np.array([w.argmax()])))
    eta = (matrix @ logs)[: len(w)]
    total = float(w @ mean[: len(w)])
    logs[0] += balancing_shift(lambda shift: w @ link.mean(eta + shift), total, w.sum(), link)
    return logs


def _relativities(draws: Draws) -> Values:
    logs = {term.name: draws.log_relativities(term) for term in draws.terms}
    return logs | {INTERCEPT: draws.values[INTERCEPT].mean(axis=1)}


def _marginal_new_levels(draws: Draws) -> Values:
    return {name: new[[1, 1]] for name, new in draws.new_level.items()}


def _stacked(draws: Draws, values: Values) -> Array:
    """A new level has the mean of its marginal factor, and any other that is lacking has 1."""
    new = {name: np.log(np.exp(x[1]).mean()) for name, x in draws.new_level.items()}
    by_term = ([*values[term.name], new.get(term.name, 0.0)] for term in draws.terms)
    return np.concatenate([values[INTERCEPT], *by_term])


def _joined(terms: list[Term], models: Sequence[Predictor]) -> Predictor:
    """These terms, each with the blocks that any of the models gives it."""
    levels = {name: of_term for model in models for name, of_term in model.levels.items()}
    standard = {
        name: mean_and_sd for model in models for name, mean_and_sd in model.standard.items()
    }
    blocks: dict[str, list[Block]] = {}
    for term in terms:
        of_models = (block for model in models for block in model.blocks.get(term.name, ()))
        distinct = {f"{x.name} {x.size}": x for x in reversed(list(of_models))}
        blocks[term.name] = [replace(x, name=key, law=NORMAL) for key, x in distinct.items()]
    return Predictor(terms, levels, blocks, standard)


def _with_empty_levels(terms: list[Term], columns: Columns, w: Array) -> tuple[Columns, int]:
    """For each level with no policy, one more cell: the largest, moved to that level."""
    parts, count = [columns], 0
    for term in (term for term in terms if term.factors):
        is_empty = np.bincount(term.codes(columns, len(w)), minlength=term.size)[: term.size] == 0
        moved = {
            x.name: codes[is_empty]
            for x, codes in zip(term.factors, term.combinations.T, strict=True)
        }
        parts.append(take(columns, np.full(is_empty.sum(), w.argmax())) | moved)
        count += int(is_empty.sum())
    return {name: np.concatenate([part[name] for part in parts]) for name in columns}, count


def _monotone(term: Term, before: Array, after: Array) -> Array:
    """A monotone curve stays so, outwards from its base level. A missing level is no part of it."""
    if not (sign := term.effect.sign):
        return after
    (variable,) = term.factors
    assert variable.positions is not None
    size = int(np.isfinite(variable.positions).sum())
    if (sign * np.diff(before[:size]) < 0).any():  # another model's term is free
        return after
    rising, base = sign * after[:size], min(variable.base, size - 1)
    rising[base:] = np.maximum.accumulate(rising[base:])
    rising[base::-1] = np.minimum.accumulate(rising[base::-1])
    return np.append(sign * rising, after[size:])


def _with_new_levels(marginal: Draws, logs: Array, largest: LevelMatrix) -> Array:
    """A random term and the base rate can trade any factor between them.

    They do so until a policy of the largest cell pays its expected cost at a new level too.
    """
    link, logs = marginal.family.link, logs.copy()
    for place, term in enumerate(marginal.terms, 1):
        if term.name in marginal.new_level and not term.numerics:
            start, new = largest.starts[place], largest.starts[place] + term.size
            row = largest.sparse.toarray()[0]
            row[start:new], row[new] = 0, 1
            gap = link.of_mean(link.mean(row @ marginal.stacked).mean()) - row @ logs
            logs[0] += gap
            logs[start:new] -= gap
    return logs
