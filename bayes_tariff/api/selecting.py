"""Another filing of a tariff that is fitted already, and what is kept in memory between two."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.opening import DataLike
from bayes_tariff.kinds import Kind
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, Note, gathering
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.progress import stage
from bayes_tariff.rating.edited_rates import edits_of, on_edits, read_rates, with_edits
from bayes_tariff.rating.filing.books import read_for_selection
from bayes_tariff.rating.filing.current import tariff_in_force
from bayes_tariff.rating.filing.filing import Filing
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
from bayes_tariff.spec.overlay import differ_only_in_scope, laid_over
from bayes_tariff.spec.spec import Spec

Sources = tuple[DataLike | None, DataLike | None]  # the portfolio and the ledger, where given


@dataclass
class Memory:
    """Shared by a fit and all that are selected from it."""

    book: Book | None = None  # that was fitted
    sources: Sources = (None, None)  # of that book, if its merged policies differ in premium
    last: tuple[object, OnBook] | None = None  # with its `reading_key`


def reading_key(spec: Spec, sources: Sources) -> object:
    """It is the same for as long as reading would give the same. A frame may change unseen."""
    if not all(x is None or isinstance(x, str | os.PathLike) for x in sources):
        return object()
    paths = files_of([spec], *sources)
    files = (x for path in paths for x in (sorted(path.rglob("*")) if path.is_dir() else [path]))
    stamps = [(x, x.stat().st_mtime_ns, x.stat().st_size) for x in files if x.is_file()]
    rules = spec.tariff.ranges, spec.tariff.only, spec.tariff.on_todays_premium
    return spec.model_dump(exclude={"tariff"}), rules, [x is None for x in sources], paths, stamps


def select(
    filing: Filing,
    memory: Memory,
    rules: SpecLike | None,
    sources: Sources,
    rates: Path | None,
    cluster: Cluster,
) -> Filing:
    """With no `rules`, the filing's own hold. The edits in the file `rates` are added to them."""
    indicated = filing.indicated
    spec, with_files, notes = laid_over(filing.spec, filing.spec if rules is None else rules)
    check_group_names(spec.tariff, (x for p in indicated.perils.values() for x in p.priced.terms))
    placed, file = placed_overrides(indicated, spec.tariff), rates and read_rates(rates)
    has_file = bool(with_files.data.dataset or Path(with_files.data.file or "?").exists())
    is_again = spec == filing.spec and (memory.book or has_file)  # today's files may have changed
    is_given = any(x is not None for x in sources)
    if not (is_given or rates or is_again) and differ_only_in_scope(filing.spec, with_files):
        return replace(filing, spec=spec)

    key = reading_key(with_files, sources)
    if not (memory.last and memory.last[0] == key):
        memory.last = key, _on_book(filing, memory, spec, with_files, sources, has_file, cluster)
    on_book = memory.last[1]

    if rates and file is not None:
        # The file is of the table that the filing has, or else of the one that the rules give.
        tables, candidates, errors = [filing], [], list[Note]()
        with gathering([]):
            tables += [file_tariff(on_book, spec)] if spec.tariff != filing.spec.tariff else []
        for table in tables:
            with gathering([] if errors else errors):
                candidates.append(edits_of(file, table))
        if not candidates:
            raise InputError(*errors)
        edits = min(candidates, key=len)
        tariff = with_edits(spec.tariff, placed, edits).model_dump(exclude_none=True)
        spec = Spec(**spec.model_dump(exclude_none=True) | {"tariff": tariff})
        notes.append(on_edits(rates, edits))
    return file_tariff(on_book, spec, tuple(notes))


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
    is_other |= _rate_changes(spec) != _rate_changes(filing.spec) or (
        has_file and any(_rate_changes(spec))
    )
    is_other |= book is not None and book.whole.history is None and uses_time(spec) and has_file
    if book and is_other and not (is_given or has_file) and with_files.data == spec.data:
        raise InputError(
            "current.rate_changes: they need each policy's dates, which the fit has not kept. Give "
            "the portfolio again, as data=."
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
