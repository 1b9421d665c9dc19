"""The overrides of relativities, put into the draft.

An override changes its own levels, and no other rate makes up for it. But every other rule must
still hold. So where it splits a group or breaks an order, other levels of that variable give way.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, gathering, quoted
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.rating.filing.base_rates import balanced
from bayes_tariff.rating.filing.nearest_rates import Draft
from bayes_tariff.rating.filing.override_levels import Placed, by_term, levels_of, rates_of
from bayes_tariff.rating.filing.rule_checks import is_taken_in
from bayes_tariff.rating.selection.bounds import (
    Bounds,
    RatedTerm,
    bounds_of,
    conflict,
    step_of,
)
from bayes_tariff.rating.selection.groups import Layout
from bayes_tariff.rating.selection.regrouping import Grouped, regrouped, with_groups
from bayes_tariff.rating.selection.rule_by_rule import any_groups, check_groups
from bayes_tariff.rating.selection.table import TrialProduct, as_written, groups_of

ByTerm = dict[str, Array]


@dataclass(frozen=True)
class Overridden:
    rates: dict[str, Rates]  # each peril's, which still bring in its indicated total
    groups: dict[Layout, Array]
    notes: dict[str, list[Note]]  # by peril


@dataclass(frozen=True)
class _Set:
    """A term with its overrides, and what the rules then allow."""

    rated: RatedTerm
    bounds: Bounds

    def nearest(self, rates: Array, groups: Mapping[str, Array] | None = None) -> Array:
        """Within the bounds of each level, or of each of these groups."""
        lower, upper = self.bounds.lower, self.bounds.upper
        if groups is not None:
            group = groups_of(self.rated, groups)
            lower, upper = (x[group] for x in self.bounds.of_groups(self.rated, group))
        within = np.clip(rates, lower, upper)
        within = np.where(np.isclose(within, rates, 1e-9, 0), rates, within)
        within = np.where(np.isnan(self.rated.overridden), within, self.rated.overridden)
        return as_written(within) if self.bounds.round_to else within


def with_overrides(draft: Draft, placed: Sequence[Placed]) -> Overridden:
    """Apart from those of base rates."""
    terms, errors = {peril: dict[str, _Set]() for peril in draft.rates}, list[Note]()
    rates = {peril: dict(x.by_term) for peril, x in draft.rates.items()}
    for (peril, name), of_term in by_term([x for x in placed if x.term]).items():
        with gathering(errors, peril):
            terms[peril][name] = term = _set(draft, peril, of_term)
            rates[peril][name] = term.nearest(rates[peril][name])
    if errors:
        raise InputError(*errors)

    groups, crowded = dict(draft.trial.groups), []
    for variable in draft.grouped:
        layout = variable.layout
        factors = (x.rated.term.factors for peril in layout.places for x in terms[peril].values())
        if any(factor.name == variable.name for of_term in factors for factor in of_term):
            groups[layout] = _as_split(draft, layout, rates)
            if groups[layout].max() >= variable.most and not variable.is_auto:
                crowded.append(variable)
    for peril, of_peril in terms.items():
        own = {x.variable.name: x.in_peril(peril, groups[x]) for x in groups if peril in x.places}
        rates[peril] |= {name: x.nearest(rates[peril][name], own) for name, x in of_peril.items()}
    if crowded:
        trial = _regrouped(draft, terms, rates, groups, crowded)
        rates, groups = {peril: x.as_filed() for peril, x in trial.tables.items()}, trial.groups

    filed, notes = dict(draft.rates), {}
    for peril, before in draft.rates.items():
        notes[peril] = list(
            _on_other_levels(draft.rated[peril], terms[peril], before, rates[peril])
        )
        if terms[peril] or notes[peril]:
            filed[peril] = balanced(draft.product.perils[peril], rates[peril])
    return Overridden(filed, groups, notes)


def _set(draft: Draft, peril: str, placed: Sequence[Placed]) -> _Set:
    on_book, settings, name = draft.product.perils[peril], draft.settings, placed[0].factor
    rated, rows = draft.rated[peril][name], (on_book.columns, on_book.rows.w)
    start = rated.indicated
    if table := draft.trial.tables.get(peril):
        is_grouped = any(x.source in settings.groups for x in rated.term.factors)
        within_limits = np.clip(start, table.bounds[name].lower, table.bounds[name].upper)
        start = draft.rates[peril].by_term[name] if is_grouped else within_limits
    overrides = rates_of(placed, start, step_of(rated.term, settings, *rows))
    rated = replace(rated, overrides=overrides, leeway=None)
    if is_taken_in(rated.term, settings):
        curve = rated.term.variables[0].source
        cause = f'in groups, the values have no rates of "{name}". Override "{curve}".'
        raise conflict([*rated.overrides_of(slice(None)), f"tariff.groups.{curve}"], cause)
    return _Set(rated, bounds_of(rated, settings, *rows))


def _as_split(draft: Draft, layout: Layout, rates: Mapping[str, ByTerm]) -> Array:
    """The fewest groups that have these rates. A rate that a level lacks is its former group's."""
    name, former = layout.variable.name, draft.trial.groups[layout]
    columns = []
    for peril, places in layout.places.items():
        for term in draft.trial.tables[peril].terms_of(name):
            codes = dict(zip((x.name for x in term.factors), term.combinations.T, strict=True))
            if name in codes:
                cell = places[codes.pop(name)], group_rows(list(codes.values()), term.size)[0]
                before, after = np.full((2, len(former), cell[1].max() + 1), np.nan)
                before[cell] = draft.rates[peril].by_term[term.name][: term.size]
                after[cell] = rates[peril][term.name][: term.size]
                of_group = pd.DataFrame(before).groupby(former).transform("first").to_numpy()
                columns += list(np.nan_to_num(np.where(np.isnan(after), of_group, after)).T)
    return layout.allowed(group_rows(columns, len(former))[0])


def _regrouped(
    draft: Draft,
    terms: Mapping[str, Mapping[str, _Set]],
    rates: Mapping[str, ByTerm],
    groups: Mapping[Layout, Array],
    crowded: list[Grouped],
) -> TrialProduct:
    """The nearest groups that have room for the overrides. Other variables' rates stay."""
    tables = dict(draft.trial.tables)
    for peril, of_peril in terms.items():
        for name, x in of_peril.items():
            tables[peril] = tables[peril].overridden(x.rated, x.bounds, rates[peril][name])
    trial = TrialProduct(tables)
    for layout, group in groups.items():
        trial = trial.with_groups(layout, group)
    for variable in crowded:
        layout = variable.layout
        check_groups(layout, variable.most, {peril: x.bounds for peril, x in tables.items()})
        fewer = regrouped(trial, variable) or with_groups(
            trial, layout, any_groups(trial, variable)
        )
        assert fewer
        trial = fewer
    return trial


def _on_other_levels(
    rated: Mapping[str, RatedTerm], terms: Mapping[str, _Set], before: Rates, after: ByTerm
) -> Iterator[Note]:
    for name, rates in after.items():
        is_moved = ~np.isclose(rates, before.by_term[name], 1e-9, 0)
        is_moved &= np.isnan(terms[name].rated.overridden) if name in terms else True
        if is_moved.any():
            levels = np.array(levels_of(rated[name].term), object)[is_moved]
            message = (
                f'For the other rules to hold beside the overrides, "{name}" {quoted(levels)} has '
                "moved too. Where a group was split, one more group may keep it as it was."
            )
            yield Note(Kind.SELECTION, message, warning=True)
