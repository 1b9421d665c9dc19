"""Another filing of a tariff that is fitted already, and what is kept in memory between two."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.opening import DataLike
from bayes_tariff.kinds import Kind
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, Note, gathering
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.progress import stage
from bayes_tariff.rating.edited_rates import edits_of, naming_rows, on_edits, read_rates, with_edits
from bayes_tariff.rating.filing.books import read_for_selection
from bayes_tariff.rating.filing.current import tariff_in_force
from bayes_tariff.rating.filing.filing import Filing, OtherPortfolio
from bayes_tariff.rating.filing.override_levels import Placed
from bayes_tariff.rating.filing.rule_checks import check_group_names
from bayes_tariff.rating.filing.steps import OnBook, file_tariff, placed_overrides
from bayes_tariff.rating.filing.todays_tariff import (
    TodaysTariff,
    copies_of_lost_files,
    open_todays_tariffs,
    terms_to_read,
)
from bayes_tariff.spec.loading import SpecLike, files_of
from bayes_tariff.spec.models import perils_of, uses_time
from bayes_tariff.spec.overlay import (
    differ_only_in_scope,
    laid_over,
    names_portfolio,
    premium_columns,
)
from bayes_tariff.spec.spec import Spec

Sources = tuple[DataLike | None, DataLike | None]  # the portfolio and the ledger, where given


@dataclass
class Memory:
    """Shared by a fit and all that are selected from it."""

    book: Book | None = None  # that was fitted
    sources: Sources = (None, None)  # of that book, if its merged policies differ in premium
    last: tuple[object, OnBook] | None = None  # with its `reading_key`


def reading_key(spec: Spec, other: OtherPortfolio | None = None) -> object:
    """It stays the same while reading would give the same. A frame is new when it is given."""
    given = other.given or () if other else ()
    paths = files_of([spec], *given)
    files = (x for path in paths for x in (sorted(path.rglob("*")) if path.is_dir() else [path]))
    stamps = [(x, x.stat().st_mtime_ns, x.stat().st_size) for x in files if x.is_file()]
    rules = spec.tariff.ranges, spec.tariff.only, spec.tariff.on_todays_premium
    sources = other and (given if other.is_in_files else other.token)
    return spec.model_dump(exclude={"tariff"}), rules, stamps, sources


def select(
    filing: Filing,
    memory: Memory,
    rules: SpecLike | None,
    sources: Sources,
    rates: Path | None,
    cluster: Cluster,
) -> Filing:
    """With no `rules`, the filing's own hold. The edits in the file `rates` are added to them."""
    if rules is None or (isinstance(rules, Spec) and rules == filing.spec):
        rules = {"tariff": filing.spec.tariff.model_dump(exclude_none=True)}
    is_given = any(x is not None for x in sources)
    other = None if is_given or names_portfolio(rules) else filing.selected_over
    last = filing.spec.model_copy(
        update={"data": other.data, "claims": other.claims} if other else {}
    )
    spec, with_files, notes = laid_over(filing.spec, rules, last)
    terms = (x for peril in filing.indicated.perils.values() for x in peril.priced.terms)
    check_group_names(spec.tariff, terms)
    placed, file = placed_overrides(filing.indicated, spec.tariff), rates and read_rates(rates)

    has_file = bool(with_files.data.dataset or Path(with_files.data.file or "?").exists())
    is_again = spec == filing.spec and (memory.book or has_file or other)  # files may have changed
    if not (is_given or rates or is_again) and differ_only_in_scope(last, with_files):
        return replace(filing, spec=spec)
    if other and other.given is None:
        raise InputError(
            "These rates were selected over a table in memory, which was not saved. "
            "Give the portfolio again, by --data (data= in Python).",
            kind=Kind.FILE,
        )
    if is_given:
        data, claims = (
            os.path.abspath(x) if isinstance(x, str | os.PathLike) else x for x in sources
        )
        other = OtherPortfolio("", with_files.data, with_files.claims, (data, claims))
    elif not other and (with_files.data, with_files.claims) != (spec.data, spec.claims):
        other = OtherPortfolio("", with_files.data, with_files.claims, (None, None))

    key = reading_key(with_files, other)
    if not (memory.last and memory.last[0] == key):
        given = other.given if other and other.given else (None, None)
        memory.last = key, _on_book(filing, memory, spec, with_files, given, has_file, cluster)
    on_book = memory.last[1]
    if rates and file is not None:
        filed = _with_edited_rates(filing, on_book, spec, placed, file, rates.name, notes)
    else:
        filed = file_tariff(on_book, spec, tuple(notes))
    if other:
        other = replace(
            other,
            name=on_book.book.whole.header.name,
            data=with_files.data,
            claims=with_files.claims,
        )
    return replace(filed, selected_over=other)


def _with_edited_rates(
    filing: Filing,
    on_book: OnBook,
    spec: Spec,
    placed: list[Placed],
    file: pd.DataFrame,
    name: str,
    notes: list[Note],
) -> Filing:
    """The file is of the table that the filing has, or else of the one that the rules give."""
    tables, candidates, errors = [filing], [], list[Note]()
    with gathering([]):  # rules that conflict are refused below
        tables += [file_tariff(on_book, spec)] if spec.tariff != filing.spec.tariff else []
    for table in tables:
        with gathering([] if errors else errors):
            candidates.append(edits_of(file, table))
    if not candidates:
        raise InputError(*errors)
    edits = min(candidates, key=len)
    tariff = with_edits(spec.tariff, placed, edits)
    with naming_rows(edits, len(tariff.overrides)):
        given = spec.model_dump(exclude_none=True) | {
            "tariff": tariff.model_dump(exclude_none=True)
        }
        return file_tariff(on_book, Spec(**given), (*notes, on_edits(name, edits)))


def _on_book(
    filing: Filing,
    memory: Memory,
    spec: Spec,
    with_files: Spec,
    sources: Sources,
    has_file: bool,
    cluster: Cluster,
) -> OnBook:
    """On the book that was fitted, unless that is not the one, or lacks what the rules need."""
    copies, book, indicated = copies_of_lost_files(filing, spec), memory.book, filing.indicated
    today, notes = open_todays_tariffs(spec, copies), list[Note]()
    if copies:
        message = "The file under [current] is gone, so the copy in the saved fit serves."
        notes.append(Note(Kind.CURRENT, message))

    is_given = any(x is not None for x in sources)
    is_other = is_given or with_files.data != spec.data
    is_other |= premium_columns(spec) != premium_columns(indicated.spec)
    is_other |= _rate_changes(spec) != _rate_changes(filing.spec) or (
        has_file and any(_rate_changes(spec))
    )
    is_other |= book is not None and book.whole.history is None and uses_time(spec) and has_file
    if book and is_other and not (is_given or has_file) and with_files.data == spec.data:
        raise InputError(
            "Other premiums, or other current.rate_changes, need each policy's row, which the fit "
            "has not kept. Give the portfolio again, as data=."
        )
    if (
        book
        and not is_other
        and spec.tariff.premium_change
        and book.whole.premium_spread is not None
    ):
        is_other, sources = True, memory.sources
    if book is None or is_other or (has_file and _is_to_read_again(book, spec, today)):
        with stage("reading the portfolio"):
            book, on_rows = read_for_selection(indicated, with_files, today, *sources, cluster)
        notes += on_rows
    terms = {
        name: [x for x in peril.priced.terms if _are_read(x, book.perils[name])]
        for name, peril in indicated.perils.items()
    }
    return OnBook(indicated, book, tariff_in_force(spec, today, book, terms), tuple(notes))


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
