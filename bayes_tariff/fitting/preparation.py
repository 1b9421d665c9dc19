"""Each peril's models, laid over its portfolio. Whatever can be refused is, before any sampling."""

from dataclasses import dataclass

from bayes_tariff.classical.fit import check_method
from bayes_tariff.classical.rank import check_controls
from bayes_tariff.classical.tail import ClassicalTail, fit_classical_tail
from bayes_tariff.model.problem import Problem, make_problems
from bayes_tariff.model.tail import tail_of
from bayes_tariff.model.terms import Term, merged_terms
from bayes_tariff.notes import InputError, Note, gathering
from bayes_tariff.portfolio.excess import check_excess
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.spec.models import priced_perils
from bayes_tariff.spec.spec import Spec


@dataclass(frozen=True)
class Prepared:
    """One peril, ready to be fitted."""

    spec: Spec
    portfolio: Portfolio
    problems: dict[str, Problem]
    tail: ClassicalTail | None

    @property
    def terms(self) -> list[Term]:
        return merged_terms(problem.mean.terms for problem in self.problems.values())


def lay_out_models(spec: Spec, book: Book) -> dict[str, Prepared]:
    perils: dict[str, Prepared] = {}
    errors: list[Note] = []
    for name, alone in priced_perils(spec).items():
        with gathering(errors, name):
            portfolio = book.perils[name]
            check_excess(portfolio)
            problems = make_problems(alone, portfolio)
            for problem in problems.values():
                check_method(problem)
                check_controls(problem)
            tail = tail_of(alone, portfolio)
            classical_tail = fit_classical_tail(tail) if tail else None
            perils[name] = Prepared(alone, portfolio, problems, classical_tail)
    if errors:
        raise InputError(*errors)
    return perils
