"""Bringing in the rules one after another, each variable with its number of groups.

A number that is given is refused if it cannot hold. "auto" takes the fewest groups that the
posterior supports.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from bayes_tariff.notes import InputError, plural, quoted
from bayes_tariff.numerics.arrays import Array, indicator
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.rating.selection.bounds import Bounds, RatedTerm, conflict
from bayes_tariff.rating.selection.groups import Layout
from bayes_tariff.rating.selection.marginal_totals import MarginalTotals
from bayes_tariff.rating.selection.regrouping import Grouped, improved, merged, regrouped
from bayes_tariff.rating.selection.table import TrialTable
from bayes_tariff.spec.tables import Tariff


def layouts_of(rated: Mapping[str, RatedTerm], settings: Tariff) -> dict[str, Layout]:
    """Of the variables under `groups` that this table has."""
    variables = {v.name: v for x in rated.values() for v in x.term.factors}
    return {
        name: Layout(variables[name], rated[name].sign if name in rated else 0)
        for name in settings.groups
        if name in variables
    }


def check_groups(layout: Layout, most: int | str, bounds: Bounds | None) -> None:
    """Refuse a number of groups that is too small, whatever the indicated rates are."""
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
    if bounds:
        totals = MarginalTotals(one, one, bounds.lower[: len(one)], bounds.upper[: len(one)])
        if (fewest := layout.fewest(totals)) > most:
            cause = f'the others need at least {plural(fewest, "rate")} for "{name}".'
            raise conflict([rule, *bounds.rules], cause)


def names_of_rules(settings: Tariff) -> list[str]:
    """All that `rule_by_rule` may bring in, in its order. Each gets a row of rule_costs.csv."""
    return ["max_change", *(f"groups.{name}" for name in settings.groups), "round"]


def rule_by_rule(
    table: TrialTable, settings: Tariff, draws: Mapping[str, Array], level: float
) -> Iterator[tuple[str, TrialTable, list[Grouped]]]:
    """The nearest table under each rule and those before it. `draws` are of the log rates."""
    grouped: list[Grouped] = []
    if settings.max_change is not None:
        table = table.with_best_rates()
        yield "max_change", table, []
    layouts = layouts_of(table.cells.rated, settings)
    for number, (name, layout) in enumerate(layouts.items(), 1):
        if is_auto := isinstance(most := settings.groups[name], str):
            needed = layout.fewest(table.totals_of(layout.variable))
            most = max(needed, fewest_supported(table, layout, draws, level))
        grouped.append(Grouped(layout, int(most), is_auto))
        if with_groups := regrouped(table, grouped[-1]):
            table = with_groups.with_best_rates()
        else:
            table, grouped = _within_bounds(table, grouped)
        if not with_groups or number == len(layouts):
            table = improved(table, grouped)
        yield f"groups.{name}", table, grouped
    if settings.round:
        yield "round", improved(replace(table, is_rounded=True).with_best_rates(), grouped), grouped


def _within_bounds(table: TrialTable, grouped: list[Grouped]) -> tuple[TrialTable, list[Grouped]]:
    """Afresh, since the groups of one variable may be what leaves another with none."""
    table, feasible = replace(table, groups={}), []
    for variable in grouped:
        group = merged(table, variable.layout, variable.most)
        if group.max() >= variable.most and not variable.is_auto:
            names = [term.name for term in table.terms_of(variable.layout.variable)]
            rules = dict.fromkeys(rule for name in names for rule in table.bounds[name].rules)
            raise InputError(
                f"tariff.groups.{variable.name} = {variable.most}: no such groups were found that "
                f"keep {quoted(names)} within {' and '.join(rules)}. The fewest were "
                f"{group.max() + 1}.\nLoosen one of those rules."
            )
        table = replace(table, groups=table.groups | {variable.name: group})
        feasible.append(replace(variable, most=max(variable.most, int(group.max()) + 1)))
    return table.with_best_rates(), feasible


def fewest_supported(
    table: TrialTable, layout: Layout, draws: Mapping[str, Array], level: float
) -> int:
    """The fewest groups whose rates lie in the posterior's credible region.

    That is: they are no further from the indicated rates than is this share of the draws.
    """
    totals = table.totals_of(layout.variable).without_bounds()
    radius = np.quantile(_distances_of_draws(table, layout.variable, draws), level)
    finest = totals.monotone_runs(layout.sign, layout.placed if layout.sign else 0)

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


def _distances_of_draws(table: TrialTable, variable: Variable, draws: Mapping[str, Array]) -> Array:
    """Σ A d² in each draw, where d is a level's log rate less its mean, once they balance."""
    size, cells = len(variable.levels), table.cells
    by_level = indicator(cells.columns[variable.name] % (size + 1), size + 1, table.indicated).T
    weight = by_level.sum(axis=1)
    d = np.zeros((size + 1, 1))
    for term in (term for term in table.terms_of(variable) if not term.numerics):
        shares = (by_level @ indicator(cells.codes[term.name], term.size + 1))[:, : term.size]
        d = d + shares @ draws[term.name] / np.maximum(weight, 1e-300)[:, None]
    d -= d.mean(axis=1, keepdims=True)
    return weight @ (d - weight @ d / weight.sum()) ** 2
