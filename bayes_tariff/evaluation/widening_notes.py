"""What a fit says of its widening: by how much, why, and which rows are behind it."""

import numpy as np

from bayes_tariff.bayes.posterior import Setup
from bayes_tariff.design.problem import Problem
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount
from bayes_tariff.spec.key_ratios import KEY_RATIOS

_ONE_ROWS_SHARE = 0.5  # of the overdispersion; a row with more has set it
_LARGE_RISE = 1.5


def widening_notes(setup: Setup) -> list[Note]:
    problem, excess = setup.reference.problem, setup.overdispersion
    name, widening = problem.name, setup.reference.widening
    found = (
        f"{name}: the data have {excess.ratio:.2f} times the variance that the "
        f"{problem.family.name} likelihood allows"
    )
    notes = []
    if widening != 1:
        message = f"{found}, so intervals are widened by {np.sqrt(widening) - 1:.0%}."
        notes.append(Note(Kind.WIDENED, f"{message} widen = false keeps the plain likelihood."))
    elif problem.settings.widen:
        notes.append(Note(Kind.WIDENED, f"{found}, so intervals need no widening."))
    elif excess.excessive:
        message = (
            f"{found}, so intervals may be {1 - excess.ratio**-0.5:.0%} too narrow. Remove "
            f"widen = false under [{name}], or set widen = true."
        )
        notes.append(Note(Kind.OVERDISPERSION, message, warning=True))
    return notes + _row_notes(setup)


def _row_notes(setup: Setup) -> list[Note]:
    problem, excess = setup.reference.problem, setup.overdispersion
    dominant, sentences = setup.built.adjustments.dominant, []
    sets_it = excess.excessive and excess.largest_share > _ONE_ROWS_SHARE
    if sets_it:
        sentences.append(
            f"One {problem.portfolio.header.unit} makes up {excess.largest_share:.0%} of the "
            f"variance: {_described(problem, excess.largest_row)}."
        )
    if dominant:
        rises = (f"{_described(problem, x.row)}, by {np.expm1(x.influence):,.0%}" for x in dominant)
        sentences.append(
            "Each of these alone raises the price of its own risk, so the intervals of its levels "
            f"reach down towards the fit without it: {'; '.join(rises)}."
        )
    if not sentences:
        return []
    serious = sets_it or any(np.exp(row.influence) > _LARGE_RISE for row in dominant)
    message = " ".join([f"{problem.name}:", *sentences, _remedy(problem)])
    return [Note(Kind.DOMINANT_ROW, message, warning=serious)]


def _described(problem: Problem, row: int) -> str:
    rows, portfolio, what = problem.rows, problem.portfolio, KEY_RATIOS[problem.name].amount
    line = portfolio.line[rows.record[row]]  # the policy's, also where the row is a single claim
    return f"{what} {amount(rows.w[row] * rows.y[row])} on {portfolio.header.unit} {line}"


def _remedy(problem: Problem) -> str:
    if KEY_RATIOS[problem.name].amount != "cost":
        return "Check the data."
    if problem.portfolio.cap:
        return "Check the data, and consider a lower cap."
    return "Check the data, and consider a cap under [large_losses]."
