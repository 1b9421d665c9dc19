"""How much data each level has."""

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.model.problem import Problem, Rows
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import Note, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio, take
from bayes_tariff.portfolio.rows.findings import note_on
from bayes_tariff.spec.key_ratios import KEY_RATIOS


def level_totals(term: Term, portfolio: Portfolio, rows: Rows) -> dict[str, Array]:
    """Each level's exposure, and the claims that the rows hold."""
    codes = term.codes(portfolio.columns, len(portfolio))
    used = np.zeros(len(portfolio), bool)
    used[rows.record] = True
    return {
        "exposure": np.bincount(codes, portfolio.measures["exposure"], term.size),
        "claims": np.bincount(codes, portfolio.measures["claims"] * used, term.size),
    }


def thin_level_notes(problem: Problem) -> list[Note]:
    portfolio, cells, notes = problem.portfolio, problem.cells, []
    for term in problem.mean.terms:
        if not (term.factors and term.effect.is_fixed):
            continue  # such levels borrow from one another
        amounts = np.bincount(term.codes(cells.columns, len(cells)), cells.w * cells.y, term.size)
        if len(empty := np.flatnonzero(amounts == 0)):
            rows = np.isin(term.codes(portfolio.columns, len(portfolio)), empty)
            ratio = KEY_RATIOS[problem.name]
            lacking = "large claims" if ratio.amount == "large" else "claims to fit"
            message = (
                f'{problem.name}: "{term.name}" has no {lacking} at '
                f"{quoted(term.labels[k] for k in empty)}. "
                "A plain GLM has no finite estimate there, and the posterior leans on the prior."
            )
            notes.append(
                note_on(
                    Kind.NO_CLAIMS,
                    message,
                    portfolio.count[rows].sum(),
                    take(portfolio.measures, rows),
                )
            )
    return notes
