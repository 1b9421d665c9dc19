"""What a fit says of its widening: by how much, why, and which rows are behind it."""

import numpy as np

from bayes_tariff.bayes.posterior import Posterior, Setup
from bayes_tariff.effects.base import FULL_CREDIBILITY
from bayes_tariff.fitting.credibility import credibility
from bayes_tariff.kinds import Kind
from bayes_tariff.model.problem import Problem
from bayes_tariff.notes import Note, amount, some
from bayes_tariff.spec.key_ratios import KEY_RATIOS

_ONE_ROWS_SHARE = 0.5  # of the overdispersion; a row with more has set it
_LARGE_RISE = 1.5
_MOSTLY_ROWS = 1.02


def widening_notes(setup: Posterior) -> list[Note]:
    problem, excess = setup.reference.problem, setup.overdispersion
    name, widening = problem.name, setup.reference.widening
    diagnosis = (
        f"{name}: the data have {excess.ratio:.2f} times the variance that the "
        f"{problem.family.name} likelihood allows"
    )
    if excess.ratio > _MOSTLY_ROWS * excess.of_rows:
        diagnosis += f" ({excess.of_rows:.2f} times, were a policy's rows independent)"
    notes = []
    if widening != 1:
        message = f"{diagnosis}, so intervals are widened by {np.sqrt(widening) - 1:.0%}."
        if setup.built.adjustments.sandwich:
            message += (
                " That is more for the levels of large policies, and less for a factor that "
                "changes within a policy."
            )
        if lowered := _lowered(setup):
            message += f" It lowers the credibility of {some(lowered)}."
        notes.append(Note(Kind.WIDENED, f"{message} widen = false keeps the plain likelihood."))
    elif problem.settings.widen:
        notes.append(Note(Kind.WIDENED, f"{diagnosis}, so intervals need no widening."))
    elif excess.excessive:
        message = (
            f"{diagnosis}, so intervals may be {1 - excess.ratio**-0.5:.0%} too narrow. Remove "
            f"widen = false under [{name}], or set widen = true."
        )
        notes.append(Note(Kind.OVERDISPERSION, message, warning=True))
    return notes + _row_notes(setup)


def _lowered(posterior: Posterior) -> list[str]:
    """The fixed levels that widening takes below full credibility, the lowest first."""
    lowered, widening = [], posterior.reference.widening
    for term in posterior.reference.problem.mean.terms:
        if term.effect.is_fixed:
            plain, widened = (credibility(posterior, term, c) for c in (1.0, widening))
            for k in np.flatnonzero((plain >= FULL_CREDIBILITY) & (widened < FULL_CREDIBILITY)):
                level = f"{term.name} {term.labels[k]}".strip()
                lowered.append((widened[k], f'"{level}" from {plain[k]:.2f} to {widened[k]:.2f}'))
    return [text for _, text in sorted(lowered)]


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
