"""Bringing in the rules one after another, and seeking the groups together with all the rates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.notes import InputError, plural, quoted
from bayes_tariff.numerics.arrays import Array, indicator
from bayes_tariff.rules.variables import Variable
from bayes_tariff.selection.bounds import Bounds, Rated, conflict
from bayes_tariff.selection.groups import Layout
from bayes_tariff.selection.marginal_totals import Margin
from bayes_tariff.selection.merging import merged
from bayes_tariff.selection.table import Table
from bayes_tariff.spec.tables import Tariff

_GAIN = 1e-4  # a change of groups must take this share off the distance
_MOST_ROUNDS = 10
_BASE_RATES = (0.8, 0.9, 1.1, 1.25)
# Of the groupings that a round tries for each variable: their work, counted in cells, and number.
_TRIAL_BUDGET, _WORK_OF_A_STEP, _MOST_TRIALS = 400_000, 2000, 40


@dataclass(frozen=True)
class Grouped:
    """A variable that has at most so many rates."""

    layout: Layout
    most: int
    is_auto: bool  # then it may have more, if the bounds need them

    @property
    def name(self) -> str:
        return self.layout.variable.name


def layouts_of(rated: Mapping[str, Rated], settings: Tariff) -> dict[str, Layout]:
    """Of the variables under `groups` that this table has."""
    variables = {v.name: v for own in rated.values() for v in own.term.factors}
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
        margin = Margin(one, one, bounds.lower[: len(one)], bounds.upper[: len(one)])
        if (fewest := layout.fewest(margin)) > most:
            cause = f'the others need at least {plural(fewest, "rate")} for "{name}".'
            raise conflict([rule, *bounds.rules], cause)


def stages(
    table: Table, settings: Tariff, draws: Mapping[str, Array], level: float
) -> Iterator[tuple[str, Table, list[Grouped]]]:
    """The nearest table under each rule and those before it. `draws` are of the log rates."""
    grouped: list[Grouped] = []
    if settings.max_change is not None:
        table = table.settled()
        yield "max_change", table, []
    layouts = layouts_of(table.cells.rated, settings)
    for number, (name, layout) in enumerate(layouts.items(), 1):
        if is_auto := isinstance(most := settings.groups[name], str):
            needed = layout.fewest(table.margin_of(layout.variable))
            most = max(needed, _fewest_supported(table, layout, draws, level))
        grouped.append(Grouped(layout, int(most), is_auto))
        if found := _regrouped(table, grouped[-1]):
            table = found.settled()
        else:
            table, grouped = _within_bounds(table, grouped)
        if not found or number == len(layouts):
            table = improved(table, grouped)
        yield f"groups.{name}", table, grouped
    if settings.round:
        yield "round", improved(replace(table, is_rounded=True).settled(), grouped), grouped


def improved(table: Table, grouped: list[Grouped]) -> Table:
    """Each variable in turn takes its best groups, given the other rates, which then adjust.

    Those rates have suited themselves to the groups, and so hold them in place. So the likeliest
    small changes are also tried with all the rates refitted, as many as a budget allows.
    """
    work = len(table.rates) * (len(table.charged) + _WORK_OF_A_STEP)
    work += 10 * sum(len(own.layout.variable.levels) ** 2 for own in grouped)
    trials = min(_TRIAL_BUDGET // (work * max(len(grouped), 1)), _MOST_TRIALS)
    for _ in range(_MOST_ROUNDS):
        start, table = table, _each_regrouped(table, grouped)
        for own in grouped if trials and table is start else ():
            margin = table.margin_of(own.layout.variable)
            others = [x for x in grouped if x is not own]
            near = own.layout.nearby(margin, table.groups[own.name], trials)
            tried = (_with_groups(table, own, group) for group in near)
            table = _nearer(table, [_each_regrouped(x.settled(), others) for x in tried if x])
        if table is start:
            break
    return table


def _each_regrouped(start: Table, grouped: list[Grouped]) -> Table:
    table = start
    for own in grouped:
        table = _nearer(table, [_regrouped(table, own)])
    return table if table is start else _nearer(table, [table.settled()])


def _nearer(table: Table, others: list[Table | None]) -> Table:
    best = min(filter(None, others), key=Table.distance, default=table)
    return best if best.distance() < (1 - _GAIN) * table.distance() else table


def _regrouped(table: Table, grouped: Grouped) -> Table | None:
    """With the best of a few groupings, or None if the bounds allow none of them.

    The bounds tie the rates to the base rate, which may yet move. So one grouping ignores them, and
    others are for a base rate that is somewhat higher or lower.
    """
    layout, most, name = grouped.layout, grouped.most, grouped.name
    margin, now = table.margin_of(layout.variable), table.groups.get(name)
    found = [layout.best(margin, most, now)]
    if np.isfinite(margin.upper).any():
        found.append(layout.best(margin.without_bounds(), most, now))
    if (margin.lower < margin.upper)[np.isfinite(margin.upper)].any() and not layout.on_map:
        found += [layout.best(replace(margin, rest=t * margin.rest), most) for t in _BASE_RATES]
    distinct = {x.tobytes(): x for x in found if x is not None}
    distinct.pop(b"" if now is None else now.tobytes(), None)
    tables = (_with_groups(table, grouped, group) for group in distinct.values())
    return min(filter(None, tables), key=Table.distance, default=None)


def _with_groups(table: Table, grouped: Grouped, group: Array) -> Table | None:
    table = replace(table, groups=table.groups | {grouped.name: group})
    names = [term.name for term in table.terms_of(grouped.layout.variable)]
    return table.settled(names) if all(map(table.allows, names)) else None


def _within_bounds(table: Table, grouped: list[Grouped]) -> tuple[Table, list[Grouped]]:
    """Afresh, since the groups of one variable may be what leaves another with none."""
    table, found = replace(table, groups={}), []
    for own in grouped:
        group = merged(table, own.layout, own.most)
        if group.max() >= own.most and not own.is_auto:
            names = [term.name for term in table.terms_of(own.layout.variable)]
            rules = dict.fromkeys(rule for name in names for rule in table.bounds[name].rules)
            raise InputError(
                f"tariff.groups.{own.name} = {own.most}: no such groups were found that keep "
                f"{quoted(names)} within {' and '.join(rules)}. The fewest were "
                f"{group.max() + 1}.\nLoosen one of those rules."
            )
        table = replace(table, groups=table.groups | {own.name: group})
        found.append(replace(own, most=max(own.most, int(group.max()) + 1)))
    return table.settled(), found


def _fewest_supported(
    table: Table, layout: Layout, draws: Mapping[str, Array], level: float
) -> int:
    """The fewest groups whose rates lie in the posterior's credible region.

    That is: they are no further from the indicated rates than is this share of the draws.
    """
    margin = table.margin_of(layout.variable).without_bounds()
    radius = np.quantile(_distances_of_draws(table, layout.variable, draws), level)
    finest = margin.monotone_runs(layout.sign, layout.placed if layout.sign else 0)

    def is_supported(most: int) -> bool:
        group = layout.best(margin, most)
        return group is not None and 2 * (margin.loss_of(group) - margin.loss_of(finest)) <= radius

    too_few, enough = 0, 1
    while enough < len(margin) and not is_supported(enough):
        too_few, enough = enough, min(2 * enough, len(margin))
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if is_supported(middle) else (middle, enough)
    return enough


def _distances_of_draws(table: Table, variable: Variable, draws: Mapping[str, Array]) -> Array:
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
