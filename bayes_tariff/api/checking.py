"""All that can be said of a spec and its data without sampling."""

from dataclasses import dataclass

import pandas as pd

from bayes_tariff.api.common import announce
from bayes_tariff.classical.fit import check_method
from bayes_tariff.classical.rank import alias_notes, identify
from bayes_tariff.classical.tail import ClassicalTail, fit_classical_tail
from bayes_tariff.design.groupings import groupings
from bayes_tariff.design.problem import Problem, make_problems
from bayes_tariff.design.tail import tail_of
from bayes_tariff.design.thin_levels import thin_level_notes
from bayes_tariff.notes import Note
from bayes_tariff.portfolio.loading import load_portfolio
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.progress import showing, stage
from bayes_tariff.reading.cluster import connect
from bayes_tariff.reading.opening import DataLike
from bayes_tariff.rules.findings import AMOUNTS
from bayes_tariff.spec.loading import SpecLike, as_spec
from bayes_tariff.spec.spec import Spec
from bayes_tariff.tariff.current import Current, current_of
from bayes_tariff.tariff.relativities import stacked


@dataclass(frozen=True)
class Prepared:
    spec: Spec
    portfolio: Portfolio
    problems: dict[str, Problem]
    current: Current | None
    tail: ClassicalTail | None


def prepare(
    spec: SpecLike,
    data: DataLike | None,
    claims: DataLike | None,
    scheduler: str | None,
    sample: int = 0,
) -> Prepared:
    spec = as_spec(spec)
    with stage("reading the portfolio"), connect(scheduler) as cluster:
        portfolio = load_portfolio(spec, data, claims, cluster, sample)
    problems = make_problems(spec, portfolio)
    for problem in problems.values():
        check_method(problem)
    current, tail = current_of(spec, portfolio, problems), tail_of(spec, portfolio)
    return Prepared(spec, portfolio, problems, current, fit_classical_tail(tail) if tail else None)


@dataclass(frozen=True)
class Check:
    """What `check` returns: each level with its exposure, claims and cost, and the notes.

    With a ledger, `reconciliation` leads from its total to what would be fitted.
    """

    rows_read: int
    levels: pd.DataFrame
    notes: list[Note]
    reconciliation: pd.DataFrame | None = None

    def _repr_html_(self) -> str:
        return self.levels.to_html(index=False, max_rows=60)


def check(
    spec: SpecLike,
    data: DataLike | None = None,
    *,
    claims: DataLike | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Check:
    """Read the data as `fit` would, and raise an `InputError` that lists every problem.

    >>> import bayes_tariff as bt
    >>> spec = {"data": {"dataset": "moped", "claims": "claims"}, "frequency": {"formula": "zone"}}
    >>> bt.check(spec).levels["claims"].tolist()
    [206.0, 209.0, 132.0, 207.0, 6.0, 23.0, 3.0]
    """
    with showing(progress):
        prepared = prepare(spec, data, claims, scheduler)
        portfolio, notes = prepared.portfolio, list(prepared.portfolio.notes)
        for problem in prepared.problems.values():
            with stage(f"{problem.name}: looking for thin and aliased levels"):
                notes += [
                    *problem.notes,
                    *thin_level_notes(problem),
                    *alias_notes(identify(problem)),
                ]
    terms = [term for problem in prepared.problems.values() for term in problem.mean.terms]
    amounts = {name: portfolio.measures[name] for name in AMOUNTS if name in portfolio.measures}
    amounts = {"rows": portfolio.count} | amounts
    tables = (
        pd.DataFrame({"factor": name, "level": grouping.labels}).assign(
            **{key: grouping.totals(values) for key, values in amounts.items()}
        )
        for name, grouping in groupings(terms, portfolio.columns, portfolio.count).items()
    )
    notes += prepared.current.notes if prepared.current else ()
    notes += prepared.tail.tail.notes() if prepared.tail else ()
    announce(notes)
    levels = stacked(tables, ["factor", "level", *amounts])
    return Check(portfolio.rows_read, levels, notes, portfolio.reconciliation)
