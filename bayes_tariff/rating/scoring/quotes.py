"""Reading the rating variables of policies to be priced, against the levels that were fitted."""

from bayes_tariff.kinds import Kind
from bayes_tariff.model.terms import Term
from bayes_tariff.portfolio.portfolio import Columns
from bayes_tariff.portfolio.rows.amounts import Found
from bayes_tariff.portfolio.rows.findings import Rule
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.variable_cells import read_as_fitted


def read_quotes(
    terms: list[Term], rows: Inspection, found: Found, new_as_base: bool, whose: str
) -> Columns:
    """`whose` says in a message which peril lacks a level, where the perils may differ."""
    columns = read_as_fitted({v.name: v for term in terms for v in term.variables}, rows, found)
    for term in terms:
        if rule := _on_new_levels(term, new_as_base, whose):
            new = term.codes(columns, len(rows.valid)) == term.size
            rows.flag(rule, new, found[term.variables[-1].column])
    return columns


def _on_new_levels(term: Term, new_as_base: bool, whose: str) -> Rule | None:
    what = f'"{term.name}" has a level that was not fitted{whose}'
    if term.effect.pooled:
        price = "common slope" if term.numerics else "marginal premium"
        return Rule(Kind.NEW_LEVEL, what, f"They get the {price}, with a wider interval.", False)
    if len(term.variables) > 1:
        return None
    if new_as_base:
        return Rule(Kind.NEW_LEVEL, what, "They are priced at the base level.", False)
    remedy = (
        "A fixed factor has no relativity for them. Correct them, or choose the base level with "
        '--new-levels base (new_levels="base" in Python).'
    )
    return Rule(Kind.NEW_LEVEL, what, remedy)
