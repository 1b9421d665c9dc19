"""Bringing in the rules one after another, each variable with its number of groups.

A number that is given is refused if it cannot hold. "auto" takes the fewest groups that the
posterior supports.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_tariff.notes import InputError, plural, quoted
from bayes_tariff.numerics.arrays import Array, indicator
from bayes_tariff.rating.selection import runs
from bayes_tariff.rating.selection.bounds import Bounds, RatedTerm, conflict
from bayes_tariff.rating.selection.groups import Layout
from bayes_tariff.rating.selection.marginal_totals import MarginalTotals, SharedTotals
from bayes_tariff.rating.selection.regrouping import Grouped, improved, merged, regrouped
from bayes_tariff.rating.selection.table import TrialProduct, TrialTable
from bayes_tariff.spec.tables import Tariff

Rated = Mapping[str, Mapping[str, RatedTerm]]  # by peril and term
LogRates = Mapping[str, Mapping[str, Array]]  # their draws, by peril and term


class Step(NamedTuple):
    rule: str
    perils: Collection[str]  # that it concerns
    product: TrialProduct
    grouped: list[Grouped]


def layouts_of(rated: Rated, settings: Tariff) -> list[Layout]:
    """Of each variable under `groups`: one for all the perils, or else one for each."""
    layouts = []
    for name in settings.groups:
        variables = {
            peril: variable
            for peril, terms in rated.items()
            for x in terms.values()
            for variable in x.term.factors
            if variable.name == name
        }
        is_shared = variables and name not in settings.own_groups
        for sharing in [variables] if is_shared else [{x: variables[x]} for x in variables]:
            own = rated[next(iter(sharing))].get(name)
            layouts.append(Layout.of(sharing, own.sign if own else 0))
    return layouts


def check_groups(
    layout: Layout, most: int | str, bounds: Mapping[str, Mapping[str, Bounds]]
) -> None:
    """Refuse a number of groups that is too small for the bounds, by peril and term."""
    name, levels = layout.variable.name, layout.variable.levels
    if isinstance(most, str):
        return
    rule, one = f"tariff.groups.{name} = {most}", np.ones(len(levels))
    if layout.on_map and (part := layout.allowed(0 * one)).max() >= most:
        apart = [x for x, k in zip(levels, part, strict=True) if k != np.bincount(part).argmax()]
        raise InputError(
            f"{rule} and spatial({name}) cannot both hold: a territory is connected, and the map "
            f"falls into {part.max() + 1} parts, with {quoted(apart)} outside the largest.\n"
            "Allow that many groups, or link the parts in a file of neighbours."
        )
    own, totals = {x: bounds[x][name] for x in layout.places if name in bounds[x]}, []
    for peril, x in own.items():
        size = len(layout.places[peril])
        ends = layout.spread(peril, x.lower[:size], 0), layout.spread(peril, x.upper[:size], np.inf)
        totals.append(MarginalTotals(one, one, *ends))
    if totals and (fewest := layout.fewest(SharedTotals(totals))) > most:
        cause = (
            f'the others need at least {plural(fewest, "rate")} for "{name}".{_if_shared(layout)}'
        )
        raise conflict([rule, *(rule for x in own.values() for rule in x.rules)], cause)


def _if_shared(layout: Layout) -> str:
    remark = f' The perils share its groups, unless own_groups = ["{layout.variable.name}"].'
    return remark * (len(layout.places) > 1)


def rule_by_rule(
    product: TrialProduct, layouts: list[Layout], settings: Tariff, draws: LogRates, level: float
) -> Iterator[Step]:
    """The nearest tables under each rule and those before it."""
    grouped: list[Grouped] = []
    if settings.max_change is not None:
        product = product.with_best_rates()
        yield Step("max_change", product.tables, product, [])
    for layout in layouts:
        if is_auto := isinstance(most := settings.groups[layout.variable.name], str):
            needed = layout.fewest(product.totals_of(layout))
            most = max(needed, fewest_supported(product, layout, draws, level))
        grouped = [*grouped, Grouped(layout, int(most), is_auto)]
        if with_groups := regrouped(product, grouped[-1]):
            product = with_groups.with_best_rates(layout.places)
        else:
            product, grouped = _within_bounds(product, grouped)
        if not with_groups or layout is layouts[-1]:
            product = improved(product, grouped)
        yield Step(f"groups.{layout.variable.name}", layout.places, product, grouped)
    if settings.round:
        product = product.each(lambda table: replace(table, is_rounded=True)).with_best_rates()
        yield Step("round", product.tables, improved(product, grouped), grouped)


def _within_bounds(
    product: TrialProduct, grouped: list[Grouped]
) -> tuple[TrialProduct, list[Grouped]]:
    """Afresh, since the groups of one variable may be what leaves another with none."""
    product, feasible = TrialProduct(product.each(lambda x: replace(x, groups={})).tables), []
    for variable in grouped:
        group = any_groups(product, variable)
        product = product.with_groups(variable.layout, group)
        feasible.append(replace(variable, most=max(variable.most, int(group.max()) + 1)))
    return product.with_best_rates(), feasible


def any_groups(product: TrialProduct, variable: Grouped) -> Array:
    """That the bounds of all the variable's terms allow."""
    layout, name = variable.layout, variable.name
    group = merged(product, layout, variable.most)
    if group.max() >= variable.most and not variable.is_auto:
        tables = [product.tables[peril] for peril in layout.places]
        terms = [(table, term.name) for table in tables for term in table.terms_of(name)]
        rules = dict.fromkeys(rule for table, x in terms for rule in table.bounds[x].rules)
        raise InputError(
            f"tariff.groups.{name} = {variable.most}: no such groups were found that keep "
            f"{quoted(dict.fromkeys(x for _, x in terms))} within {' and '.join(rules)}. The "
            f"fewest were {group.max() + 1}.{_if_shared(layout)}\nLoosen one of those rules."
        )
    return group


def fewest_supported(product: TrialProduct, layout: Layout, draws: LogRates, level: float) -> int:
    """The fewest groups whose rates lie in the posterior's credible region.

    That is: they are no further from the indicated rates than is this share of the draws.
    """
    totals, name = product.totals_of(layout).without_bounds(), layout.variable.name
    distances = sum(
        _distances_of_draws(product.tables[peril], name, len(place), draws[peril])
        for peril, place in layout.places.items()
    )
    radius = float(np.quantile(distances, level))
    finest = runs.finest_runs(totals, layout.sign, layout.placed)

    def is_supported(most: int) -> bool:
        group = layout.best(totals, most)
        return group is not None and 2 * (totals.loss_of(group) - totals.loss_of(finest)) <= radius

    too_few, enough = 0, 1
    while enough < len(totals) and not is_supported(enough):
        too_few, enough = enough, min(2 * enough, len(totals))
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if is_supported(middle) else (middle, enough)
    return enough


def _distances_of_draws(
    table: TrialTable, variable: str, size: int, draws: Mapping[str, Array]
) -> Array:
    """Σ A d² in each draw, where d is a level's log rate less its mean, once they balance."""
    cells = table.cells
    by_level = indicator(cells.columns[variable] % (size + 1), size + 1, table.indicated).T
    weight = by_level.sum(axis=1)
    d = np.zeros((size + 1, 1))
    for term in (term for term in table.terms_of(variable) if not term.numerics):
        shares = (by_level @ indicator(cells.codes[term.name], term.size + 1))[:, : term.size]
        d = d + shares @ draws[term.name] / np.maximum(weight, 1e-300)[:, None]
    d -= d.mean(axis=1, keepdims=True)
    return weight @ (d - weight @ d / weight.sum()) ** 2
