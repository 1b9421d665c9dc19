"""Which unpenalised coefficients the data determine.

A column is *aliased* when earlier ones span it over the whole portfolio; like R, we set it to
zero. A cell is *separated* when the likelihood keeps rising as its mean runs to a bound, as for
a level with no claims. The limit of the fit is then the fit without those cells.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayes_tariff.classical.system import Part, System, classical_parts
from bayes_tariff.kinds import Kind
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.model.problem import Problem
from bayes_tariff.model.terms import patterns
from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns, take

_SPANNED = 1e-10


@dataclass(frozen=True)
class Rank:
    problem: Problem  # without the separated cells
    parts: list[Part]  # without the columns that cannot be estimated
    unknown: dict[str, Array]  # by term: the levels that have no finite estimate
    aliased: dict[str, list[str]]  # by term: the other terms that determine it
    columns: int  # unpenalised and not aliased; those that run to infinity count
    empty_bases: dict[str, list[str]]  # by interaction: its cells at a base level with no rows


def identify(problem: Problem) -> Rank:
    parts = classical_parts(problem.mean)
    free = [part for part in parts if not part.penalised]
    cells = problem.cells
    system = System.of(problem, free)
    unknown = {
        name: np.zeros(len(v), bool) for name, v in system.values(np.zeros(system.size)).items()
    }
    # The side of the bound that a cell's key ratio lies on: −1 at 0, +1 at a share of 1, else 0.
    side = (cells.y >= problem.family.link.largest_mean) * 1.0 - (cells.y == 0)
    inner = system.information((side == 0) * 1.0).dense
    if independent(inner).all():  # the cells off the bounds determine every coefficient
        return Rank(problem, parts, unknown, {}, system.size, {})

    whole = _gram_of_portfolio(problem, free)
    kept = independent(whole)
    aliased, count = _aliases(system, whole, kept), int(kept.sum())
    effects = system.values(np.eye(system.size))
    for name, values in effects.items():
        unknown[name] |= values[:, ~kept].any(axis=1) & ~values[:, kept].any(axis=1)
    empty_bases = _empty_base_cells(problem)
    if empty_bases:
        aliased = _without_empty_cells(system, whole, aliased, empty_bases, unknown)
    live = ~_separated(system, _null_space(inner, kept), side)
    gram = system.information(live * 1.0).dense
    for name, values in system.values(_null_space(gram, kept)).items():
        scale = np.abs(effects[name]).sum(axis=1, keepdims=True)
        unknown[name] |= (np.abs(values) > 1e-7 * scale).any(axis=1)
    kept[kept] = independent(gram[np.ix_(kept, kept)])
    parts = [
        part
        if part.penalised or part.basis is None
        else replace(part, basis=part.basis[:, kept[system.spans[part.name]]])
        for part in parts
    ]
    remaining = (
        problem if live.all() else replace(problem, rows=problem.rows.take(live[cells.of_row]))
    )
    return Rank(remaining, parts, unknown, aliased, count, empty_bases)


def check_controls(problem: Problem) -> None:
    """Where only the prior splits an effect between a control and the tariff, so would the price.

    Controls that are all averaged may determine one another, since they go out together.
    """
    terms = {term.name: term for term in problem.mean.terms}
    if not any(term.is_control for term in terms.values()):
        return
    for name, others in identify(problem).aliased.items():
        aliased = [terms[x] for x in (name, *others)]
        if any(term.is_held for term in aliased) or len({term.is_control for term in aliased}) > 1:
            raise InputError(
                f'{problem.name}.formula: "{name}" {_cause(others)}, so the data cannot say what '
                "is due to the control, and the price would come from the prior. Remove a term."
            )


def alias_notes(rank: Rank) -> list[Note]:
    notes = []
    for term, cells in rank.empty_bases.items():
        message = (
            f'{rank.problem.name}: "{term}" has no rows at {quoted(cells)}, which other rates are '
            "measured against. The classical estimates that depend on that are left empty, and the "
            "posterior takes them from the prior. The premiums of cells with rows are sound. "
            "Choose base levels that occur with every level of the other factor, or merge levels."
        )
        notes.append(Note(Kind.EMPTY_BASE_CELL, message, warning=True))
    for term, others in rank.aliased.items():
        message = (
            f'{rank.problem.name}: "{term}" {_cause(others)}. The classical fit leaves out what '
            "is repeated. In the posterior the premiums are sound, but only the prior splits the "
            "effect; remove a term."
        )
        notes.append(Note(Kind.ALIASED, message))
    for term in dict.fromkeys(
        f.name for t in rank.problem.mean.terms for f in t.factors if len(f.levels) == 1
    ):
        message = f'{rank.problem.name}: "{term}" has one level only, so it explains nothing.'
        notes.append(Note(Kind.ALIASED, message))
    return notes


def _cause(others: list[str]) -> str:
    return f"is wholly or partly determined by {quoted(others)}" if others else "does not vary"


def independent(gram: Array) -> Array:
    """Mark the columns that earlier ones do not span, by a Cholesky factorisation that skips."""
    root, kept = np.zeros_like(gram), np.zeros(len(gram), bool)
    floor = _SPANNED * np.maximum(np.diag(gram), 1e-6)
    for j in range(len(gram)):
        column = gram[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > floor[j]:
            root[j:, j], kept[j] = column / np.sqrt(column[0]), True
    return kept


def _null_space(gram: Array, among: Array) -> Array:
    """Directions within the marked columns that change no η."""
    kept = among.copy()
    kept[among] = independent(gram[np.ix_(among, among)])
    null = np.eye(len(gram))[:, among & ~kept]
    if kept.any() and null.size:
        factor = linalg.cho_factor(gram[np.ix_(kept, kept)])
        null[kept] = -linalg.cho_solve(factor, gram[np.ix_(kept, among & ~kept)])
    return null


def _is_used(problem: Problem) -> Array:
    """Of each record of the portfolio, whether any model can learn from it."""
    measures = problem.portfolio.measures
    return (measures["exposure"] > 0) | (measures["claims"] > 0)


def _term_of_columns(system: System) -> Array:
    return np.repeat([part.term for part in system.parts], [part.size for part in system.parts])


def _gram_of_portfolio(problem: Problem, free: list[Part]) -> Array:
    used = np.flatnonzero(_is_used(problem))
    columns: Columns = take(problem.portfolio.columns, used)
    first = patterns(problem.mean.terms, columns, len(used))[1]
    design = problem.mean.design(take(columns, first), len(first))
    return System(problem.mean, free, design).information(np.ones(len(first))).dense


def _aliases(system: System, gram: Array, kept: Array) -> dict[str, list[str]]:
    term = _term_of_columns(system)
    aliased: dict[str, list[str]] = {}
    for j, direction in zip(
        np.flatnonzero(~kept), _null_space(gram, np.ones_like(kept)).T, strict=True
    ):
        if gram[j, j] > 1e-12:  # a column of zeros is an empty level, not an alias
            others = set(term[np.abs(direction) > 1e-7].tolist()) - {term[j], INTERCEPT}
            aliased[str(term[j])] = sorted(others | set(aliased.get(term[j], ())))
        elif any(t.name == term[j] and not t.factors for t in system.predictor.terms):
            aliased[str(term[j])] = []
    return aliased


def _empty_base_cells(problem: Problem) -> dict[str, list[str]]:
    """Those of each fixed interaction, with the cell of all the base levels first."""
    portfolio, empty = problem.portfolio, {}
    used = _is_used(problem)
    for term in problem.mean.terms:
        if len(term.factors) > 1 and term.effect.is_fixed:
            rows = np.bincount(term.codes(portfolio.columns, len(used)), used, term.size)
            at_base = (term.combinations == [factor.base for factor in term.factors]).sum(axis=1)
            cells = sorted(np.flatnonzero((rows == 0) & (at_base > 0)), key=lambda k: -at_base[k])
            if cells:
                empty[term.name] = [term.labels[k] for k in cells]
    return empty


def _without_empty_cells(
    system: System,
    gram: Array,
    aliased: dict[str, list[str]],
    interactions: Collection[str],
    unknown: dict[str, Array],
) -> dict[str, list[str]]:
    """Mark what moves, at no change in η, within each of these interactions and its margins.

    R would set one such coefficient to zero, and the others would then mean something else than
    their names say. Returns the aliases that remain to be explained.
    """
    variables = {term.name: set(term.variables) for term in system.predictor.terms}
    variables[INTERCEPT] = set()
    of_column = _term_of_columns(system)
    for name in interactions:
        within = [
            other for other, its_variables in variables.items() if its_variables <= variables[name]
        ]
        directions = _null_space(gram, np.isin(of_column, within))
        for other, values in system.values(directions).items():
            unknown[other] |= (np.abs(values) > 1e-7).any(axis=1)
        if set(aliased.get(name, ())) <= set(within):
            aliased = {term: others for term, others in aliased.items() if term != name}
    return aliased


def _separated(system: System, directions: Array, side: Array) -> Array:
    """The cells that some mix of the directions moves towards their bound, and none away.

    With M each cell's move towards its bound along each direction, and c the mix, the linear
    programme is: maximise Σ t, subject to 0 ≤ t ≤ 1 and t ≤ M c. Then t is 1 in just those cells.
    """
    separated = np.zeros(len(side), bool)
    if not directions.size or not side.any():
        return separated
    from scipy import optimize, sparse

    def moved(direction: Array) -> sparse.csc_array:
        change = side * system.eta(direction)
        return sparse.csc_array(np.where(np.abs(change) > 1e-8, change, 0)[:, None])

    shifts = sparse.hstack([moved(direction) for direction in directions.T], format="csr")
    cells = np.flatnonzero(np.diff(shifts.indptr))
    if len(cells):
        k, n = directions.shape[1], len(cells)
        best = optimize.linprog(
            np.concatenate([np.zeros(k), -np.ones(n)]),
            A_ub=sparse.hstack([-shifts[cells], sparse.eye_array(n)]),
            b_ub=np.zeros(n),
            bounds=[(None, None)] * k + [(0, 1)] * n,
        )
        separated[cells] = best.x[k:] > 0.5
    return separated
