"""Reading the book that a tariff is fitted to, or selected over, with today's factors."""

import math
from collections.abc import Mapping
from dataclasses import replace

from bayes_tariff.fitting.indicated import Indicated, IndicatedPeril
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.opening import DataLike
from bayes_tariff.kinds import Kind
from bayes_tariff.model.problem import rows_of
from bayes_tariff.notes import InputError, Note, amount, gathering, quoted
from bayes_tariff.numerics.cores import release_memory
from bayes_tariff.portfolio.doubts.meaning import on_units
from bayes_tariff.portfolio.excess import as_priced
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.new_data import read_new_book
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.progress import stage
from bayes_tariff.rating.filing.todays_tariff import TodaysTariff, terms_to_read
from bayes_tariff.rating.scope import reading_plan
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Tariff


def read_book(
    spec: Spec,
    today: Mapping[str, TodaysTariff],
    data: DataLike | None,
    claims: DataLike | None,
    cluster: Cluster,
    sample: int | None,
) -> Book:
    with stage("reading the portfolio"):
        plan = ReadingPlan(spec, sample, today=terms_to_read(today))
        book = as_priced(spec, load_book(plan, data, claims, cluster))
    release_memory()
    on_units(spec, book)  # it may stop the run
    return book


def read_for_selection(
    indicated: Indicated,
    spec: Spec,
    today: Mapping[str, TodaysTariff],
    data: DataLike | None,
    claims: DataLike | None,
    cluster: Cluster,
) -> tuple[Book, tuple[Note, ...]]:
    """`spec` has the new [tariff] and the files to read. The notes are those that the fit lacks."""
    plan = reading_plan(indicated, _with_fitted_ranges(indicated, spec))
    terms = [x for peril in indicated.perils.values() for x in (peril.priced, peril.rated)]
    used = {variable.name for draws in terms for x in draws.terms for variable in x.variables}
    fitted = {
        name: {x: variable for x, variable in variables.items() if x in used}
        for name, variables in plan.fitted.items()
    }
    plan = replace(plan, spec=spec, fitted=fitted, today=terms_to_read(today))
    book, notes = read_new_book(plan, "selection", data, claims, {}, cluster)
    book = as_priced(indicated.spec, book).earned()

    errors: list[Note] = []
    then, now = indicated.totals, book.whole.totals
    is_same = {
        x: math.isclose(then[x], now.get(x, 0)) for x in ("exposure", "premium") if x in then
    }
    if (
        indicated.key_ratio == "loss_ratio"
        and spec.current
        and is_same == {"exposure": True, "premium": False}
    ):
        raise InputError(
            "current.rate_changes: the loss ratio was fitted with others, and select changes no "
            "posterior. Give them as they were, or run fit."
        )
    for name, peril in indicated.perils.items():
        with gathering(errors, name):
            _check_priced(peril, book.perils[name], spec)
    if errors:
        raise InputError(*errors)
    known = {(x.kind, x.rows, x.exposure) for x in indicated.notes}
    new = (x for x in book.notes if x.rows or x.accepted)
    new = (x for x in new if (x.kind, x.rows, x.exposure) not in known)
    notes = [replace(note, kind=Kind.SELECTION) for note in (*new, *notes)]
    return book, (*notes, *_on_portfolio(indicated, book, was_named=data is not None))


def _with_fitted_ranges(indicated: Indicated, spec: Spec) -> Spec:
    """A range may be narrower than the portfolio's, whose policies still weigh in the selection."""
    fitted = reading_plan(indicated, spec.model_copy(update={"tariff": Tariff()}))
    usual = [
        (x.source, x.priced_range)
        for variables in fitted.fitted.values()
        for x in variables.values()
    ]
    ranges = {}
    for name, (lowest, highest) in spec.tariff.ranges.items():
        ends = [end for source, x in usual if source == name and x for end in x[:2]]
        ranges[name] = min([lowest, *ends]), max([highest, *ends])
    return spec.model_copy(update={"tariff": spec.tariff.model_copy(update={"ranges": ranges})})


def _on_portfolio(indicated: Indicated, book: Book, was_named: bool) -> list[Note]:
    then, now = indicated.totals["exposure"], book.whole.totals["exposure"]
    message = (
        f"The rates are selected over {book.whole.header.name}, whose exposure is {amount(now)}, "
        f"where the fit had {amount(then)}. The selection, the premiums and their changes are of "
        "that portfolio, and all else is of the fitted one."
    )
    note = Note(Kind.SELECTION, message, warning=not was_named)
    return [] if math.isclose(then, now, rel_tol=1e-9) else [note]


def _check_priced(peril: IndicatedPeril, portfolio: Portfolio, spec: Spec) -> None:
    rows, source = rows_of(portfolio, peril.key_ratio), portfolio.header.name
    if not len(rows):
        weight = KEY_RATIOS[peril.key_ratio].weight
        what = "the file, and its column of cover" if spec.perils else "the file"
        raise InputError(f"{source} has no {weight} to select the rates over. Check {what}.")
    for name in (name for name in spec.tariff.groups if name in portfolio.columns):
        if (portfolio.columns[name][rows.record] < 0).all():
            raise InputError(
                f'{source}: no row has a fitted level of "{name}", so those cannot be grouped. It '
                f"has {quoted(portfolio.spare[name].unique())}. Check that it is coded as it was."
            )
    for term in (term for term in peril.rated.terms if not term.effect.pooled):
        for name in (v.name for v in term.factors if (portfolio.columns[v.name] < 0).any()):
            new = portfolio.spare[name][portfolio.columns[name] < 0].unique()
            raise InputError(
                f'{source}: "{name}" has {quoted(new)}, which the fit has no rate for.\n'
                "Correct those rows, leave them out, or fit again."
            )
