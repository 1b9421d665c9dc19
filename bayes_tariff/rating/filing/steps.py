"""Filing an indicated tariff: its loadings, the rules of selection, and the change from today.

`fit` and `select` both end here. Nothing is sampled, and the indicated tariff is left as it is.
"""

from collections.abc import Callable, Mapping
from functools import partial

from bayes_tariff.fitting.exhibits.thin_ends import thin_end_notes
from bayes_tariff.fitting.experience import Experience, experience_of
from bayes_tariff.fitting.indicated import Indicated, IndicatedPeril
from bayes_tariff.fitting.tables import Makers, Tables, once
from bayes_tariff.notes import Note, about
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.doubts.meaning import on_units
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.rating.filing import impact
from bayes_tariff.rating.filing.current import Current
from bayes_tariff.rating.filing.filing import FiledPeril, Filing
from bayes_tariff.rating.filing.indication import Indication, indications, on_todays_premium
from bayes_tariff.rating.filing.product import PerilOnBook, Product, loaded
from bayes_tariff.rating.filing.selected_rates import SelectedPeril, select_rates
from bayes_tariff.rating.rate_table import Charges
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Tariff

LARGE_LOSSES, RECOVERIES = "large losses", "recoveries"


def file_tariff(
    indicated: Indicated,
    spec: Spec,
    book: Book,
    current: Mapping[str, Current | None],
    expected: Mapping[str, Callable[[], Experience]] | None = None,
    notes: tuple[Note, ...] = (),
) -> Filing:
    """`expected` is what each peril's tariff expects of the book, if the fit has it already."""
    settings, on_book = spec.tariff, {}
    for name, peril in indicated.perils.items():
        portfolio, loadings = book.perils[name], loadings_of(peril, settings)
        experience = partial(experience_of, peril.rated, portfolio, peril.key_ratio)
        on_book[name] = PerilOnBook(
            peril, loadings, portfolio, current[name], (expected or {}).get(name, once(experience))
        )
    product = Product(book, on_book)
    notes += tuple(on_units(spec, book))

    selected, rule_costs = select_rates(product, settings) if settings.selects else ({}, None)

    of_perils, of_sum = indications(product, spec)
    perils = {
        name: _filed(on_book[name], selected.get(name), settings, _exhibits(of_perils.get(name)))
        for name in on_book
    }
    makers = _of_sum(product, perils, Charges.of(settings)) | _exhibits(of_sum)
    if rule_costs is not None:
        makers["rule_costs"] = rule_costs.copy
    notes += tuple(x for name, peril in perils.items() for x in about(name, peril.notes))
    notes += tuple(impact.on_premium_of_other_covers(product))
    notes += tuple(on_todays_premium(of_sum, spec))
    return Filing(indicated, spec, perils, notes, Tables(makers))


def _exhibits(indication: Indication | None) -> Makers:
    if indication is None:
        return {}
    history = indication.portfolio.history
    is_dated = history and history.by_day is not None
    return {"indication": indication.table} | (
        {"experience": indication.experience} if is_dated else {}
    )


def loadings_of(peril: IndicatedPeril, settings: Tariff) -> dict[str, float]:
    of_claims = {LARGE_LOSSES: peril.large_loss_loading, RECOVERIES: peril.recovery_loading}
    loadings = {name: factor for name, factor in of_claims.items() if factor != 1}
    loadings |= {f"loading for {name}": 1 + share for name, share in settings.loadings.items()}
    if target := settings.target_loss_ratio:
        loadings[f"target loss ratio of {target:.1%}"] = 1 / target
    return loadings


def _filed(
    on_book: PerilOnBook, selected: SelectedPeril | None, settings: Tariff, of_level: Makers
) -> FiledPeril:
    """Its premiums have no minimum and no fee, which are the whole policy's."""
    peril, portfolio, current = on_book.peril, on_book.portfolio, on_book.current

    def premiums() -> Array:
        return on_book.rows.w * on_book.unit_premiums(filed.rates)

    makers: Makers = {
        "premiums": lambda: impact.premiums_row([on_book], portfolio, premiums(), current)
    }
    makers |= of_level
    notes = list(current.notes if current else ())
    if selected:
        makers |= {"selection": selected.by_level.copy, "rule_costs": selected.rule_costs.copy}
        notes += selected.notes
    notes += thin_end_notes(peril.thin_ends, selected.grouped_rates if selected else {})
    if current:
        makers["current"] = lambda: impact.by_level(current, on_book, settings.target_loss_ratio)
        makers["premium_changes"] = lambda: impact.premium_changes(
            current, premiums(), on_book.rows, portfolio.sampled
        )

    indicated = partial(loaded, peril, on_book.loadings)
    rates = selected.rates if selected else None
    filed = FiledPeril(on_book.loadings, indicated, rates, tuple(notes), Tables(makers))
    return filed


def _of_sum(product: Product, perils: Mapping[str, FiledPeril], charges: Charges) -> Makers:
    whole, rows, current = product.book.whole, product.rows, impact.current_of_sum(product)

    def premiums() -> Array:
        rates = {name: peril.rates for name, peril in perils.items()}
        return rows.w * charges.on(product.unit_premiums(rates))

    parts = list(product.perils.values())
    makers: Makers = {"premiums": lambda: impact.premiums_row(parts, whole, premiums(), current)}
    if current:
        makers["premium_changes"] = lambda: impact.premium_changes(
            current, premiums(), rows, whole.sampled
        )
    return makers
