"""Filing an indicated tariff: its loadings, the rules of selection, and the change from today.

`fit` and `select` both end here. Nothing is sampled, and the indicated tariff is left as it is.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import pandas as pd

from bayes_tariff.fitting.exhibits.thin_ends import thin_end_notes
from bayes_tariff.fitting.experience import Experience, experience_of
from bayes_tariff.fitting.indicated import Indicated, IndicatedPeril, Rates
from bayes_tariff.fitting.tables import Makers, Tables, once
from bayes_tariff.notes import Note, about, stop_on_doubts
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.doubts.meaning import on_units
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.rating.filing import impact, rule_costs, selected_levels
from bayes_tariff.rating.filing.current import Current
from bayes_tariff.rating.filing.customers import Customers
from bayes_tariff.rating.filing.filing import FiledPeril, Filing
from bayes_tariff.rating.filing.indication import Indication, indications, on_todays_premium
from bayes_tariff.rating.filing.nearest_rates import Draft, nearest_rates, rules_of_draft
from bayes_tariff.rating.filing.override_levels import Placed, place_overrides
from bayes_tariff.rating.filing.override_review import (
    on_far_overrides,
    on_perils_left_out,
    overrides_table,
)
from bayes_tariff.rating.filing.product import PerilOnBook, Product, loaded
from bayes_tariff.rating.filing.rule_checks import check_todays_premium
from bayes_tariff.rating.filing.selected_rates import Selected, select_rates
from bayes_tariff.rating.filing.selection_notes import on_groups, on_max_change
from bayes_tariff.rating.rate_table import Charges
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Tariff

LARGE_LOSSES, RECOVERIES = "large losses", "recoveries"


@dataclass
class OnBook:
    """An indicated tariff beside a portfolio and today's tariff, for one filing after another.

    It keeps its last draft, so that other overrides or another overall change take no search.
    """

    indicated: Indicated
    book: Book
    current: Mapping[str, Current | None]
    notes: tuple[Note, ...] = ()  # on the portfolio, which the fit lacks
    expected: dict[str, Callable[[], Experience]] = field(default_factory=dict)  # if the fit has it
    _product: Product | None = None
    _draft: Draft | None = None

    def product(self, settings: Tariff) -> Product:
        loadings = {name: loadings_of(x, settings) for name, x in self.indicated.perils.items()}
        last = self._product
        if not last or any(last.perils[name].loadings != x for name, x in loadings.items()):
            perils = {}
            for name, peril in self.indicated.perils.items():
                portfolio = self.book.perils[name]
                experience = once(partial(experience_of, peril.rated, portfolio, peril.key_ratio))
                experience = self.expected.setdefault(name, experience)
                perils[name] = PerilOnBook(
                    peril, loadings[name], portfolio, self.current[name], experience
                )
            self._product = last = Product(self.book, perils)
        return last

    def draft(self, settings: Tariff) -> Draft:
        product, last = self.product(settings), self._draft
        is_same = (
            last and last.settings.model_dump_json() == rules_of_draft(settings).model_dump_json()
        )
        if not (last and is_same and last.product is product):
            self._draft = last = nearest_rates(product, settings)
        return last


def placed_overrides(indicated: Indicated, settings: Tariff) -> list[Placed]:
    terms = {
        name: [*x.rated.terms, *(term for term in x.priced.terms if term.is_control)]
        for name, x in indicated.perils.items()
    }
    return place_overrides(settings.overrides, terms, indicated.file_facts)


def file_tariff(on_book: OnBook, spec: Spec, notes: tuple[Note, ...] = ()) -> Filing:
    settings, product = spec.tariff, on_book.product(spec.tariff)
    notes += (*on_book.notes, *on_units(spec, on_book.book))
    check_todays_premium(settings, product.today)

    selection = None
    if settings.selects:
        placed = placed_overrides(on_book.indicated, settings)
        notes += tuple(stop_on_doubts(on_far_overrides(placed, product), spec.data.accept))
        draft = on_book.draft(settings)
        selection = _Selection(draft, placed, select_rates(draft, placed, settings))
        notes += tuple(on_perils_left_out(placed, list(product.perils)))

    of_perils, of_sum = indications(product, spec)
    perils = {
        name: _filed(name, x, selection, settings, _exhibits(of_perils.get(name)))
        for name, x in product.perils.items()
    }
    makers = _of_sum(product, perils, settings) | _exhibits(of_sum)
    if selection:
        by_rule, rates = selection.selected.by_rule, selection.selected.rates
        makers["rule_costs"] = partial(rule_costs.of_sum, product, settings, by_rule, rates)
    notes += tuple(x for name, peril in perils.items() for x in about(name, peril.notes))
    notes += tuple(impact.on_premium_of_other_covers(product))
    notes += tuple(impact.on_new_business(product) if settings.on_todays_premium else ())
    notes += tuple(on_todays_premium(of_sum, spec))
    return Filing(on_book.indicated, spec, perils, notes, Tables(makers))


@dataclass(frozen=True)
class _Selection:
    draft: Draft
    placed: list[Placed]
    selected: Selected

    @cached_property
    def group_names(self) -> dict[str, dict[str, list[str]]]:
        return selected_levels.group_names(self.selected.groups, self.selected.rates)

    def notes(self, name: str) -> list[Note]:
        on_book, settings = self.draft.product.perils[name], self.draft.settings
        terms, ends = on_book.peril.rated.terms, on_book.peril.thin_ends
        curves = [term for term in terms if any(end.factor == term.name for end in ends)]
        rates = selected_levels.grouped_rates(
            curves, self.selected.rates[name], self.group_names[name]
        )
        return [
            *on_max_change(on_book.current, self.draft.rated[name], settings),
            *on_groups(terms, settings),
            *self.selected.notes[name],
            *thin_end_notes(ends, rates),
        ]

    def exhibits(self, name: str) -> Makers:
        product, selected = self.draft.product, self.selected
        on_book, rates = product.perils[name], selected.rates[name]
        makers: Makers = {
            "selection": partial(
                selected_levels.by_level,
                on_book,
                self.draft.rated[name],
                rates,
                self.group_names[name],
            ),
            "rule_costs": partial(rule_costs.of_peril, on_book, name, selected.by_rule),
        }
        if placed := [x for x in self.placed if x.peril == name]:
            renewing = product.renewing
            counted = on_book.rows.w * (renewing.counted[product.place(name)] if renewing else 1)
            without = selected.without_overrides[name]
            makers["overrides"] = partial(overrides_table, on_book, placed, without, rates, counted)
        return makers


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
    name: str,
    on_book: PerilOnBook,
    selection: _Selection | None,
    settings: Tariff,
    of_level: Makers,
) -> FiledPeril:
    """Its premiums have no minimum, fee or limit, which are the whole policy's."""
    peril, portfolio, current = on_book.peril, on_book.portfolio, on_book.current

    def premiums() -> Array:
        return on_book.rows.w * on_book.unit_premiums(filed.rates)

    makers: Makers = {
        "premiums": lambda: impact.premiums_row([on_book], portfolio, premiums(), current)
    }
    makers |= of_level | (selection.exhibits(name) if selection else {})
    notes = list(current.notes if current else ())
    notes += selection.notes(name) if selection else thin_end_notes(peril.thin_ends, {})
    if current:
        makers["current"] = lambda: impact.by_level(current, on_book, settings.target_loss_ratio)
        makers["premium_changes"] = lambda: impact.premium_changes(
            current, premiums(), on_book.rows, portfolio.sampled
        )

    filed = FiledPeril(
        on_book.loadings,
        partial(loaded, peril, on_book.loadings),
        selection.selected.rates[name] if selection else None,
        current.tariff if current else None,
        current.rate_table if current else None,
        tuple(notes),
        Tables(makers),
    )
    return filed


def _of_sum(product: Product, perils: Mapping[str, FiledPeril], settings: Tariff) -> Makers:
    whole, rows, today = product.book.whole, product.rows, product.today
    parts, limits = list(product.perils.values()), settings.premium_change

    @once
    def premiums() -> Array:
        rates: dict[str, Rates] = {name: peril.rates for name, peril in perils.items()}
        return rows.w * Charges.of(settings).on(product.unit_premiums(rates))

    def premiums_row() -> pd.DataFrame:
        row = impact.premiums_row(parts, whole, premiums(), today)
        if settings.on_todays_premium:
            row["change"] = product.overall_change(premiums(), limits)
        return row

    makers: Makers = {"premiums": premiums_row}
    if before := product.renewing if settings.on_todays_premium else today:
        customers = once(lambda: Customers.of(product, premiums(), limits))
        makers |= {
            "premium_changes": lambda: impact.premium_changes(
                before, premiums(), rows, whole.sampled, limits
            ),
            "impact": lambda: customers().impact(),
            "movers": lambda: customers().movers(),
        }
        if limits:
            makers["premium_limits"] = lambda: customers().premium_limits()
    return makers
