"""A table on its way from the indicated rates, and the fitting of its rates, a term at a time."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_tariff.design.terms import Term, patterns
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.rules.variables import Variable
from bayes_tariff.selection.bounds import Bounds, Rated
from bayes_tariff.selection.marginal_totals import Margin

_TRACE = 1e-7  # of a term's mean weight, which each level gets, so that an empty one has a rate
_SETTLED = 1e-4  # a round that takes a smaller share off the distance is the last
_MOST_ROUNDS = 200
_LARGEST_STEP = 1.0  # of a slope's Newton step, in any cell's log rate


@dataclass(frozen=True)
class Cells:
    """The rows that the table cannot tell apart, added up."""

    rated: dict[str, Rated]
    of_row: Array
    columns: Columns
    codes: dict[str, Array]  # each term's level
    numbers: dict[str, Array]  # the power to which a numeric term's rate is raised

    @classmethod
    def of(cls, rated: list[Rated], columns: Columns, rows: int) -> "Cells":
        terms = [x.term for x in rated]
        of_row, first = patterns(terms, columns, rows)
        own = take(columns, first), len(first)
        codes = {term.name: term.codes(*own) for term in terms}
        numbers = {term.name: term.multiplier(*own) for term in terms if term.numerics}
        return cls({x.term.name: x for x in rated}, of_row, own[0], codes, numbers)


@dataclass(frozen=True)
class Table:
    """Its base rate is not held, since it always balances."""

    cells: Cells
    bounds: dict[str, Bounds]
    indicated: Array  # w μ of each cell
    charged: Array  # w ν
    rates: dict[str, Array]
    groups: dict[str, Array] = field(default_factory=dict)  # of each level, by variable
    is_rounded: bool = False

    def distance(self) -> float:
        if not all(self.allows(name) for name in self.rates):
            return np.inf
        ratio = self.charged / self.indicated
        return max(float(2 * self.indicated @ (ratio - 1 - np.log(ratio))), 0.0)

    def allows(self, name: str) -> bool:
        """Whether the bounds leave a rate for each of the term's groups."""
        bounds = self.bounds[name]
        margin = Margin(bounds.lower, bounds.lower, bounds.lower, bounds.upper)
        return bool(margin.grouped(self.classes(name)).is_possible.all())

    def weighted(self, weight: Array) -> "Table":
        """With each cell counting for so many times as much."""
        return replace(self, indicated=self.indicated * weight, charged=self.charged * weight)

    def terms_of(self, variable: Variable) -> list[Term]:
        """Those with its levels, or with the departures of its values from its curve."""
        terms = (x.term for x in self.cells.rated.values())
        return [t for t in terms if any(v.source == variable.name for v in t.factors)]

    def classes(self, name: str) -> Array:
        """The term's levels that share a rate. A new level stands apart, but for departures."""
        term, size = self.cells.rated[name].term, len(self.rates[name])
        if not any(v.source in self.groups and not v.missing_of for v in term.factors):
            return np.arange(size)
        if term.factors[0].derived and len(term.variables) == 1:
            return np.zeros(size, int)
        pairs = zip(term.factors, term.combinations.T, strict=True)
        keys = [self.groups[v.name][own] if v.name in self.groups else own for v, own in pairs]
        found = group_rows(keys, term.size)[0]
        return np.append(found, found.max() + 1)[:size]

    def settled(self, names: Iterable[str] | None = None) -> "Table":
        """With the best rates for these terms, or for all. Slopes go first, as they round worst."""
        names = sorted(self.rates if names is None else names, key=self.cells.numbers.__contains__)
        classes = {name: self.classes(name) for name in reversed(names)}
        table, before = self, np.inf
        for _ in range(_MOST_ROUNDS):
            for name, own in classes.items():
                best = table._slopes if name in self.cells.numbers else table._levels
                table = table._with(name, best(name, own))
            distance = table.distance()
            if not distance < (1 - _SETTLED) * before - 1e-14 * self.indicated.sum():
                break
            before = distance
        return table

    def _with(self, name: str, rates: Array) -> "Table":
        change = np.log(rates / self.rates[name])[self.cells.codes[name]]
        if name in self.cells.numbers:
            change *= self.cells.numbers[name]
            change -= change.max()
        charged = self.charged * np.exp(change)
        charged *= self.indicated.sum() / charged.sum()
        return replace(self, charged=charged, rates=self.rates | {name: rates})

    def _levels(self, name: str, classes: Array) -> Array:
        rated, codes, now = self.cells.rated[name], self.cells.codes[name], self.rates[name]
        indicated, charged = (
            np.bincount(codes, x, len(now)) for x in (self.indicated, self.charged)
        )
        indicated, rest = with_traces(indicated, charged / now, rated.indicated)
        margin = self._margin(name, indicated, rest).grouped(classes)
        if len(rated.term.variables) > 1 and rated.is_held.any():  # its margins move the base
            return margin.rates()[classes]
        if rated.is_held.any():
            held = rated.is_held.argmax()
            start = margin.ratios[classes[held]] / rated.indicated[held]
        elif rated.term.factors[0].derived and not classes.any():
            start = margin.ratios[0]  # the groups have taken in the departures, which become 1
        else:  # a random term stays about the population, as it is indicated
            start = indicated.sum() / (rest @ rated.indicated)
        ordered = int(classes[: rated.ordered].max(initial=-1)) + 1
        return margin.rates_beside_base(rated.sign, ordered, start)[classes]

    def _slopes(self, name: str, classes: Array) -> Array:
        """A Newton step in log r. One slope for all is centred, as the base rate will balance."""
        rated, codes, x = self.cells.rated[name], self.cells.codes[name], self.cells.numbers[name]
        now, size = np.log(self.rates[name]), len(classes)
        x = x - np.average(x, weights=self.charged) if size == 1 else x
        information = np.bincount(codes, self.charged * x**2, size)
        score = np.bincount(codes, (self.indicated - self.charged) * x, size)
        trace = _TRACE * information.mean() or 1.0
        aim = information * now + score + trace * np.log(rated.indicated)
        weight = np.bincount(classes, information + trace)
        start = np.bincount(classes, (information + trace) * now) / weight
        longest = _LARGEST_STEP / (np.abs(x).max() or 1)
        best = start + np.clip(np.bincount(classes, aim) / weight - start, -longest, longest)
        margin = self._margin(name, np.exp(best)[classes], np.ones(size))
        return margin.grouped(classes).rates()[classes]

    def _margin(self, name: str, indicated: Array, rest: Array) -> Margin:
        bounds = self.bounds[name]
        return Margin(indicated, rest, bounds.lower, bounds.upper, bounds.step * self.is_rounded)

    def margin_of(self, variable: Variable) -> Margin:
        """Of a variable's levels, with all of its terms as one, and the bounds of its own term."""
        cells, name, size = self.cells, variable.name, len(variable.levels)
        rest, others = self.charged, []
        for term in (term for term in self.terms_of(variable) if not term.numerics):
            rest = rest / self.rates[term.name][cells.codes[term.name]]
            others.append([cells.columns[v.name] for v in term.factors if v.source != name])
        for columns in filter(None, others):  # an interaction leaves its mean over our levels
            own = group_rows(columns, len(rest))[0]
            rest = rest * (np.bincount(own, self.indicated) / np.bincount(own, rest))[own]
        level = cells.columns[name] % (size + 1)  # a new one comes last
        sums = [np.bincount(level, x, size + 1)[:size] for x in (self.indicated, rest)]
        if name not in self.rates:
            free = np.zeros(size), np.full(size, np.inf)
            return Margin(*with_traces(sums[0], sums[1], np.ones(size)), *free)
        scale = sums[0].sum() / (sums[1] @ self.rates[name][:size])
        indicated, rest = with_traces(sums[0], scale * sums[1], cells.rated[name].indicated[:size])
        return self._margin(name, indicated, rest).take(slice(size))


def with_traces(indicated: Array, rest: Array, rates: Array) -> tuple[Array, Array]:
    """With a trace of weight on each level, at its indicated rate on the scale of the others."""
    trace = _TRACE * rest.mean()
    return indicated + trace * rates * indicated.sum() / (rest @ rates), rest + trace
