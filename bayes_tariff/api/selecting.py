"""Another [tariff] for a fit that is made already."""

from pathlib import Path

from bayes_tariff.fitting.result import Result
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.frames import in_memory
from bayes_tariff.io.opening import DataLike
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.progress import stage
from bayes_tariff.rating.filing.reading import on_portfolio, read_book
from bayes_tariff.rating.filing.refiling import refiled
from bayes_tariff.spec.loading import SpecLike
from bayes_tariff.spec.overlay import laid_over


def select(
    result: Result,
    book: Book | None,
    given: SpecLike,
    data: DataLike | None,
    claims: DataLike | None,
    cluster: Cluster,
) -> Result:
    """`book` is the portfolio that was fitted, if it is still in memory."""
    spec, reading, notes = laid_over(result.spec, given)
    source = reading.data
    has_portfolio = book or data is not None or source.dataset or Path(source.file or "?").exists()
    if not (has_portfolio or spec.tariff.selects or notes) and reading == result.spec:
        return result
    if book is None or data is not None or claims is not None or reading.data != spec.data:
        with stage("reading the portfolio"):
            book, on_rows = read_book(result, reading, in_memory(data), in_memory(claims), cluster)
        notes += on_rows + on_portfolio(result, book, was_named=data is not None)
    return refiled(result, spec, book, notes)
