"""Reading new experience by the fit's plan, and what is said of that."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from bayes_tariff.io import labels
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.opening import DataLike
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, about, amount, doubt, keys_given_as, stop_on_doubts
from bayes_tariff.portfolio import new_data
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.rating.filing.filing import Filing
from bayes_tariff.rating.scope import LONGEST_EXPOSURE
from bayes_tariff.spec.tables import Data


def read_experience(
    filing: Filing,
    data: DataLike,
    claims: DataLike | None,
    read: Mapping[str, Any],
    cluster: Cluster,
) -> tuple[Book, list[Note]]:
    """Claim-free policies are merged as they are read, so memory follows cells and claims."""
    plan, notes = filing.reading, []
    if data is None:
        raise InputError("There is no new experience. Give its file or table.")
    if plan.spec.claims and claims is None:
        raise InputError(
            "The fit took its claims from a ledger. Give that of the new experience, with "
            "--claims FILE (claims= in Python)."
        )
    if any(basis.pattern for basis in plan.bases.values()) and not read.get("as_of"):
        raise InputError(
            "The fit was developed, so new claims are judged by their age. Give the day of their "
            'valuation, with --read as_of=DATE (read={"as_of": DATE} in Python).',
            kind=Kind.DEVELOPMENT,
        )
    if plan.spec.data.as_of and "as_of" not in read:
        message = (
            f"The fit counted cover up to {plan.spec.data.as_of}. Here all cover counts to its "
            "end. If some is not yet earned, give the new valuation date: --read as_of=DATE."
        )
        notes.append(Note(Kind.AS_OF, message, warning=True))
    with keys_given_as(new_data.AS_READ):
        read = {"as_of": None, **read}
        book, on_filters = new_data.read_new_book(plan, "monitoring", data, claims, read, cluster)
        doubts, fitted = list(_on_exposure(filing, book)), plan.spec.data
        if span := book.file_facts.spans.get(read.get("exposure", fitted.exposure) or ""):
            unit = read.get("exposure_unit", fitted.exposure_unit)
            doubts += new_data.on_larger_unit(plan, unit, span[1], book.whole.header)
        notes += stop_on_doubts(doubts, Data(accept=read.get("accept", fitted.accept)).accept)
    on_reading = _on_reading(book, plan, is_asked="only" in read)
    if not len(book.whole):
        raise InputError(f"{book.whole.header.name} has no row to monitor.", *on_reading)
    return book, notes + on_filters + on_reading


def _on_exposure(filing: Filing, book: Book) -> Iterator[Note]:
    """Rows far longer than any that was fitted are sums of policies, if they have the claims."""
    whole, then, most = book.whole, filing.indicated.totals, filing.reading.most_exposure
    exposure, claims = whole.measures["exposure"], whole.measures["claims"]
    if most and then["exposure"] and (exposure / whole.count > most).any():
        expected = exposure.sum() * then["claims"] / then["exposure"]
        if claims.sum() < expected / LONGEST_EXPOSURE:
            cause = (
                f"some rows have an exposure of over {amount(most)}, unlike any that was fitted, "
                "and there are far too few claims for it"
            )
            remedy = "Give the exposure in the fit's unit, or set exposure_unit."
            yield doubt(Kind.UNIT_SLIP, cause, remedy, source=whole.header.name)


def _on_basis(portfolio: Portfolio) -> Iterator[Note]:
    basis, history = portfolio.basis, portfolio.history
    if basis.pattern:
        text = f"The expected amounts are those that should be reported by {basis.as_of}."
        text += " Large claims are judged at their ultimate cost." * ("cost" in portfolio.measures)
        yield Note(Kind.DEVELOPMENT, text)
    if basis.index and history:
        text = (
            "The expected costs are at the price level of the new claims, by the fit's inflation."
        )
        if not basis.index.reaches(history.losses.start).all():
            text += " Beyond its end, the index goes on as in its last year."
        yield Note(Kind.INFLATION, text)


def _on_reading(book: Book, plan: ReadingPlan, is_asked: bool) -> list[Note]:
    notes, of_fit = [], set(map(labels.header_key, plan.spec.data.only))
    for note in book.notes:
        if note.kind == Kind.NOT_SELECTED and labels.header_key(note.column) in of_fit:
            advice = "That filter is the fit's. If it chose the period, give --only COLUMN=VALUE."
            note = note if is_asked else replace(note, advice=advice, warning=True)
        elif note.kind == Kind.RECOVERIES:
            note = replace(note, remedy="They are in neither actual nor expected.")
        notes.append(note)
    for name, portfolio in book.perils.items():
        notes += about(name, _on_basis(portfolio))
        if (sizes := portfolio.sizes) and portfolio.cap:
            excess = sizes.cost_under(float("inf")) - sizes.cost_under(portfolio.cap)
            projected = " as developed and indexed" * portfolio.basis.changes_cost
            message = (
                f"Claims{f' for {name}' * bool(name)} are capped at {amount(portfolio.cap)}, as in "
                f"the fit. The excess, {amount(excess)}{projected}, is judged apart."
            )
            notes.append(Note(Kind.CAPPED, message))
    return notes
