"""A table on its way from the indicated rates, and the fitting of its rates, a term at a time."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from bayes_tariff.model.terms import Term, patterns
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.rating.selection.bounds import Bounds, RatedTerm
from bayes_tariff.rating.selection.groups import Layout
from bayes_tariff.rating.selection.marginal_totals import MarginalTotals, SharedTotals

_TOKEN_WEIGHT = 1e-7  # of a term's mean weight: each level gets it, so an empty one has a rate
_CONVERGED = 1e-4  # a round that takes a smaller share off the distance is the last
_MOST_ROUNDS = 200
_LARGEST_STEP = 1.0  # of a slope's Newton step, in any cell's log rate


def distance(indicated: Array, charged: Array) -> float:
    """D = 2 Σ w μ (ν/μ − 1 − log(ν/μ)), from the premiums w μ and w ν, which are all above 0."""
    ratio = charged / indicated
    return max(float(2 * indicated @ (ratio - 1 - np.log(ratio))), 0.0)


def as_written(multiples: Array) -> Array:
    """1.15 in place of 1.1500000000000001."""
    return np.array([float(f"{x:.15g}") for x in multiples])


def groups_of(rated: RatedTerm, groups: Mapping[str, Array]) -> Array:
    """The group of each of a term's levels, which follows from the `groups` of its variables.

    A new level stands apart. But the departures from a grouped curve are all one group.
    """
    term, size = rated.term, len(rated.indicated)
    if not any(v.source in groups and not v.missing_of for v in term.factors):
        return np.arange(size)
    if term.factors[0].derived and len(term.variables) == 1:
        return np.zeros(size, int)
    pairs = zip(term.factors, term.combinations.T, strict=True)
    keys = [groups[v.name][level] if v.name in groups else level for v, level in pairs]
    group = group_rows(keys, term.size)[0]
    return np.append(group, group.max() + 1)[:size]


@dataclass(frozen=True)
class Cells:
    """The rows that the table cannot tell apart, added up."""

    rated: dict[str, RatedTerm]
    of_row: Array
    columns: Columns
    codes: dict[str, Array]  # each term's level
    numbers: dict[str, Array]  # the power to which a numeric term's rate is raised

    @classmethod
    def of(cls, rated: list[RatedTerm], columns: Columns, rows: int) -> "Cells":
        terms = [x.term for x in rated]
        of_row, first = patterns(terms, columns, rows)
        of_cells = take(columns, first), len(first)
        codes = {term.name: term.codes(*of_cells) for term in terms}
        numbers = {term.name: term.multiplier(*of_cells) for term in terms if term.numerics}
        return cls({x.term.name: x for x in rated}, of_row, of_cells[0], codes, numbers)


@dataclass(frozen=True)
class TrialTable:
    """Its base rate is not held, since it always balances."""

    cells: Cells
    bounds: dict[str, Bounds]
    indicated: Array  # w μ of each cell
    charged: Array  # w ν
    rates: dict[str, Array]
    groups: dict[str, Array] = field(default_factory=dict)  # of each level, by variable
    is_rounded: bool = False

    @cached_property
    def distance(self) -> float:
        if not all(self.allows(name) for name in self.rates):
            return np.inf
        return distance(self.indicated, self.charged)

    def allows(self, name: str) -> bool:
        """Whether the bounds leave a rate for each of the term's groups."""
        bounds = self.bounds[name]
        totals = MarginalTotals(bounds.lower, bounds.lower, bounds.lower, bounds.upper)
        return bool(totals.grouped(self.groups_of(name)).is_possible.all())

    def as_filed(self) -> dict[str, Array]:
        rounded = (x for x in self.rates if self.is_rounded and self.bounds[x].round_to)
        return self.rates | {name: as_written(self.rates[name]) for name in rounded}

    def weighted(self, weight: Array) -> "TrialTable":
        """With each cell counting for so many times as much."""
        return replace(self, indicated=self.indicated * weight, charged=self.charged * weight)

    def overridden(self, rated: RatedTerm, bounds: Bounds, rates: Array) -> "TrialTable":
        """With a term at these rates. Its aim moves with them, so that no other rate makes up."""
        name = rated.term.name
        table = replace(
            self,
            cells=replace(self.cells, rated=self.cells.rated | {name: rated}),
            bounds=self.bounds | {name: bounds},
            indicated=self.indicated * self._change(name, rates),
        )
        return table._with(name, rates)

    def terms_of(self, variable: str) -> list[Term]:
        """Those with its levels, or with the departures of its values from its curve."""
        terms = (x.term for x in self.cells.rated.values())
        return [t for t in terms if any(v.source == variable for v in t.factors)]

    def groups_of(self, name: str) -> Array:
        return groups_of(self.cells.rated[name], self.groups)

    def with_best_rates(self, names: Iterable[str] | None = None) -> "TrialTable":
        """With the best rates for these terms, or for all. Slopes go first, as they round worst."""
        names = sorted(self.rates if names is None else names, key=self.cells.numbers.__contains__)
        groups = {name: self.groups_of(name) for name in reversed(names)}
        table, before = self, np.inf
        for _ in range(_MOST_ROUNDS):
            for name, group in groups.items():
                best = table._slopes if name in self.cells.numbers else table._levels
                table = table._with(name, best(name, group))
            now = table.distance
            if not now < (1 - _CONVERGED) * before - 1e-14 * self.indicated.sum():
                break
            before = now
        return table

    def _change(self, name: str, rates: Array) -> Array:
        """The factor on each cell, apart from one on them all."""
        change = np.log(rates / self.rates[name])[self.cells.codes[name]]
        if name in self.cells.numbers:
            change *= self.cells.numbers[name]
            change -= change.max()
        return np.exp(change)

    def _with(self, name: str, rates: Array) -> "TrialTable":
        charged = self.charged * self._change(name, rates)
        charged *= self.indicated.sum() / charged.sum()
        return replace(self, charged=charged, rates=self.rates | {name: rates})

    def _levels(self, name: str, group: Array) -> Array:
        """By marginal totals. Rates and base rate can trade a factor, which `start` settles."""
        rated, codes, now = self.cells.rated[name], self.cells.codes[name], self.rates[name]
        indicated, charged = (
            np.bincount(codes, x, len(now)) for x in (self.indicated, self.charged)
        )
        indicated, at_one = _with_token_weights(indicated, charged / now, rated.indicated)
        totals = self._of_groups(name, indicated, at_one, group)
        if len(rated.term.variables) > 1 and rated.is_held.any():  # its margins move the base
            return totals.rates()[group]
        if rated.is_held.any():
            held = rated.is_held.argmax()
            start = totals.ratios[group[held]] / rated.indicated[held]
        elif rated.term.factors[0].derived and not group.any():
            start = totals.ratios[0]  # the groups have taken in the departures, which become 1
        else:  # a random term stays about the population, as it is indicated
            start = indicated.sum() / (at_one @ rated.indicated)
        ordered = int(group[: rated.ordered].max(initial=-1)) + 1
        return totals.rates_beside_base(rated.sign, ordered, start)[group]

    def _slopes(self, name: str, group: Array) -> Array:
        """A Newton step in log r, with the score Σ w (μ − ν) x and the information Σ w ν x².

        One slope for all is centred, as the base rate will balance.
        """
        rated, codes, x = self.cells.rated[name], self.cells.codes[name], self.cells.numbers[name]
        now, size = np.log(self.rates[name]), len(group)
        x = x - np.average(x, weights=self.charged) if size == 1 else x
        information = np.bincount(codes, self.charged * x**2, size)
        score = np.bincount(codes, (self.indicated - self.charged) * x, size)
        token = _TOKEN_WEIGHT * information.mean() or 1.0
        aim = information * now + score + token * np.log(rated.indicated)
        weight = np.bincount(group, information + token)
        start = np.bincount(group, (information + token) * now) / weight
        longest = _LARGEST_STEP / (np.abs(x).max() or 1)
        best = start + np.clip(np.bincount(group, aim) / weight - start, -longest, longest)
        return self._of_groups(name, np.exp(best)[group], np.ones(size), group).rates()[group]

    def _of_groups(
        self, name: str, indicated: Array, at_one: Array, group: Array
    ) -> MarginalTotals:
        lower, upper = self.bounds[name].of_groups(self.cells.rated[name], group)
        return replace(
            self._totals(name, indicated, at_one).grouped(group), lower=lower, upper=upper
        )

    def _totals(self, name: str, indicated: Array, at_one: Array) -> MarginalTotals:
        bounds = self.bounds[name]
        return MarginalTotals(
            indicated, at_one, bounds.lower, bounds.upper, bounds.round_to * self.is_rounded
        )

    def totals_of(self, name: str) -> MarginalTotals:
        """Of a variable's levels, with all of its terms as one, and the bounds of its own term."""
        cells, terms, at_one, others = self.cells, self.terms_of(name), self.charged, []
        size = next(len(v.levels) for term in terms for v in term.factors if v.name == name)
        for term in (term for term in terms if not term.numerics):
            at_one = at_one / self.rates[term.name][cells.codes[term.name]]
            others.append([cells.columns[v.name] for v in term.factors if v.source != name])
        for columns in filter(None, others):  # an interaction leaves its mean over our levels
            partner = group_rows(columns, len(at_one))[0]
            at_one = (
                at_one
                * (np.bincount(partner, self.indicated) / np.bincount(partner, at_one))[partner]
            )
        level = cells.columns[name] % (size + 1)  # a new one comes last
        sums = [np.bincount(level, x, size + 1)[:size] for x in (self.indicated, at_one)]
        if name not in self.rates:
            free = np.zeros(size), np.full(size, np.inf)
            return MarginalTotals(*_with_token_weights(sums[0], sums[1], np.ones(size)), *free)
        scale = sums[0].sum() / (sums[1] @ self.rates[name][:size])
        indicated, at_one = _with_token_weights(
            sums[0], scale * sums[1], cells.rated[name].indicated[:size]
        )
        return self._totals(name, indicated, at_one).take(slice(size))


@dataclass(frozen=True)
class TrialProduct:
    """The table of each peril, and the groups that they have. Their distances add up."""

    tables: dict[str, TrialTable]
    groups: dict[Layout, Array] = field(default_factory=dict)  # of each level

    def distance(self) -> float:
        return sum(table.distance for table in self.tables.values())

    def each(
        self, change: Callable[[TrialTable], TrialTable], perils: Iterable[str] | None = None
    ) -> "TrialProduct":
        changed = {x: change(self.tables[x]) for x in (self.tables if perils is None else perils)}
        return replace(self, tables=self.tables | changed)

    def with_best_rates(self, perils: Iterable[str] | None = None) -> "TrialProduct":
        return self.each(TrialTable.with_best_rates, perils)

    def with_groups(self, layout: Layout, group: Array) -> "TrialProduct":
        """The rates are still to be fitted."""
        tables = dict(self.tables)
        for peril in layout.places:
            groups = {layout.variable.name: layout.in_peril(peril, group)}
            tables[peril] = replace(tables[peril], groups=tables[peril].groups | groups)
        return TrialProduct(tables, self.groups | {layout: group})

    def totals_of(self, layout: Layout) -> SharedTotals:
        """A level that a peril lacks has next to no weight there, and no bounds."""
        perils = []
        for peril in layout.places:
            own = self.tables[peril].totals_of(layout.variable.name)
            token, spread = _TOKEN_WEIGHT * own.at_one.mean(), partial(layout.spread, peril)
            sums = spread(own.indicated, token), spread(own.at_one, token)
            ends = spread(own.lower, 0), spread(own.upper, np.inf)
            perils.append(MarginalTotals(*sums, *ends, own.round_to))
        return SharedTotals(perils)


def _with_token_weights(indicated: Array, at_one: Array, rates: Array) -> tuple[Array, Array]:
    """With a token weight on each level, at its indicated rate on the scale of the others."""
    token = _TOKEN_WEIGHT * at_one.mean()
    return indicated + token * rates * indicated.sum() / (at_one @ rates), at_one + token
