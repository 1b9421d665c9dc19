"""Another filing of a tariff that is fitted already."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.opening import DataLike
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.progress import stage
from bayes_tariff.rating.filing.books import read_for_selection
from bayes_tariff.rating.filing.current import tariff_in_force
from bayes_tariff.rating.filing.filing import Filing
from bayes_tariff.rating.filing.rule_checks import check_group_names
from bayes_tariff.rating.filing.steps import file_tariff
from bayes_tariff.rating.filing.todays_tariff import (
    TodaysTariff,
    open_todays_tariffs,
    terms_to_read,
)
from bayes_tariff.spec.loading import SpecLike
from bayes_tariff.spec.models import perils_of, uses_time
from bayes_tariff.spec.overlay import differ_only_in_scope, laid_over
from bayes_tariff.spec.spec import Spec


def select(
    filing: Filing,
    book: Book | None,
    rules: SpecLike,
    data: DataLike | None,
    claims: DataLike | None,
    cluster: Cluster,
) -> Filing:
    """`book` is the portfolio that was fitted, if it is still in memory."""
    indicated, (spec, with_files, notes) = filing.indicated, laid_over(filing.spec, rules)
    check_group_names(spec.tariff, (x for p in indicated.perils.values() for x in p.priced.terms))
    has_file = bool(with_files.data.dataset or Path(with_files.data.file or "?").exists())
    is_again = spec == filing.spec and (book or has_file)  # today's files may have changed
    is_given = data is not None or claims is not None
    if not is_given and differ_only_in_scope(filing.spec, with_files) and not is_again:
        return replace(filing, spec=spec)

    today = open_todays_tariffs(spec)
    is_other = is_given or with_files.data != spec.data
    is_other |= _rate_changes(spec) != _rate_changes(filing.spec) or (
        has_file and any(_rate_changes(spec))
    )
    is_other |= book is not None and book.whole.history is None and uses_time(spec) and has_file
    if book and is_other and not (is_given or has_file) and with_files.data == spec.data:
        raise InputError(
            "current.rate_changes: they need each policy's dates, which the fit has not kept. Give "
            "the portfolio again, as data=."
        )
    if book is None or is_other or (has_file and _is_to_read_again(book, spec, today)):
        with stage("reading the portfolio"):
            book, on_rows = read_for_selection(indicated, with_files, today, data, claims, cluster)
        notes += on_rows
    terms = {
        name: [x for x in peril.priced.terms if _are_read(x, book.perils[name])]
        for name, peril in indicated.perils.items()
    }
    current = tariff_in_force(spec, today, book, terms)
    return file_tariff(indicated, spec, book, current, notes=tuple(notes))


def _rate_changes(spec: Spec) -> list[object]:
    """They are applied as the rows are read."""
    tables = (x.current for x in (spec, *perils_of(spec).values()))
    return [(x.rate_changes, x.renewals) if x and x.rate_changes else None for x in tables]


def _is_to_read_again(book: Book, spec: Spec, today: Mapping[str, TodaysTariff]) -> bool:
    """Whether it is of the spec's own file, and lacks some factors of today's tariff."""
    if book.whole.header.name != (spec.data.dataset or Path(spec.data.file or "").name):
        return False
    as_read = {name: factors for name, (factors, _) in book.today.items()}
    return any(as_read.get(name) != factors for name, factors in terms_to_read(today).items())


def _are_read(term: Term, portfolio: Portfolio) -> bool:
    """A selection may go without the columns of the controls."""
    return all(variable.name in portfolio.columns for variable in term.variables)
