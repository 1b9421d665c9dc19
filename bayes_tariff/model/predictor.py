"""A linear predictor, in its two forms.

Models are fitted in a *centred* form, where numbers are standardised and no level is special.
Results are read in *tariff* form, against base levels and in the user's own units.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_tariff.effects.base import Block, Levels, Priors
from bayes_tariff.model.support import Gaps
from bayes_tariff.model.terms import Term, has_only_seen_levels, level_matrix, missing_factor
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.portfolio.portfolio import Columns
from bayes_tariff.portfolio.variables import Variable

Values = dict[str, Tensor]  # by term, with levels on the first axis
_LARGEST_LOG_RATE = 300  # so that a product of two rates is still a finite number
INTERCEPT = "`intercept`"  # its key among the terms, whose names can hold no backtick
INTERCEPT_VARIABLE = "intercept"  # its name in the PyMC model


@dataclass(frozen=True)
class Design:
    """A predictor's terms on some rows, in centred form. The largest term comes last."""

    matrix: LevelMatrix
    spans: dict[str, slice]  # each term's columns


@dataclass(frozen=True)
class Predictor:
    terms: list[Term]
    levels: dict[str, Levels]
    blocks: dict[str, list[Block]]
    standard: dict[str, tuple[float, float]]  # mean and sd of each numeric variable
    offsets: dict[str, Array] = field(default_factory=dict)  # in tariff form

    def centred(self, name: str, columns: Columns) -> Array:
        """A number in its own standard deviations. An empty one is 0 here too."""
        mean, sd = self.standard[name]
        scaled, factor = (columns[name] - mean) / sd, missing_factor(self.terms, name)
        return scaled * (1 - columns[factor.name]) if factor else scaled

    def centred_multiplier(self, term: Term, columns: Columns, rows: int) -> Array:
        if term.effect.pooled:  # it has no margin to hand a mean to, so it is only scaled
            return term.multiplier(columns, rows) / self.levels[term.name].typical_size
        return math.prod((self.centred(x, columns) for x in term.numerics), start=np.ones(rows))

    def design(self, columns: Columns, rows: int) -> Design:
        terms = sorted(self.terms, key=lambda term: term.size)
        matrix = level_matrix(terms, columns, rows, self.centred_multiplier)
        sizes = {INTERCEPT: 1} | {term.name: term.size for term in terms}
        starts = dict(zip(sizes, matrix.starts.tolist(), strict=False))
        return Design(matrix, {x: slice(starts[x], starts[x] + sizes[x]) for x in sizes})

    def offset(self, columns: Columns, rows: int) -> Array:
        return self.eta(self.offsets, columns, rows)

    def eta(self, values: Mapping[str, Tensor], columns: Columns, rows: int) -> Tensor:
        """η for each row, from whichever values in tariff form are given."""
        total = np.zeros(rows) if INTERCEPT not in values else values[INTERCEPT] + np.zeros(rows)
        for term in self.terms:
            if term.name in values:
                part = values[term.name][term.codes(columns, rows)]
                total = (part * term.multiplier(columns, rows) if term.numerics else part) + total
        return total

    def rebased(self, centred: Values) -> Values:
        """From centred form to tariff form, without offsets. Linear, for arrays and tensors.

        One variable at a time, each term hands what it holds at that variable's base level, or
        at its zero, down to the margin that lacks the variable. The rows where a number is empty
        were given none of that, so the term of its missing level takes it back.
        """
        values = dict(centred)
        for term in (term for term in self.terms if term.effect.pooled and term.numerics):
            values[term.name] = values[term.name] / self.levels[term.name].typical_size
        terms = {frozenset(term.variables): term for term in self.terms if not term.effect.pooled}
        for variable in dict.fromkeys(v for term in terms.values() for v in term.variables):
            for term in (term for term in terms.values() if variable in term.variables):
                others = frozenset(term.variables) - {variable}
                margin, coefficients = terms.get(others), values[term.name]
                handed = coefficients[_at_base(term, margin, variable)]
                if variable.numeric:  # β (x − mean) / sd = (β / sd) x − β mean / sd
                    mean, sd = self.standard[variable.name]
                    values[term.name], handed = coefficients / sd, handed * (-mean / sd)
                    if factor := missing_factor(self.terms, variable.name):
                        twin = terms[others | {factor}]
                        level = _at_base(margin, twin, factor) if margin else np.zeros(2, int)
                        is_missing = twin.combinations[:, twin.factors.index(factor)]
                        values[twin.name] = values[twin.name] - (handed[level].T * is_missing).T
                else:
                    values[term.name] = coefficients - coefficients[_at_base(term, term, variable)]
                name = margin.name if margin else INTERCEPT
                values[name] = values[name] + handed
        return values

    def check_quotable(self, values: Values) -> None:
        """A table quotes its rates where each number is 0, which may be too far from the data."""
        if self.standard and max(np.abs(x).max() for x in values.values()) > _LARGEST_LOG_RATE:
            name = max(self.standard, key=lambda x: abs(self.standard[x][0]) / self.standard[x][1])
            (variable, *_) = (x for t in self.terms for x in t.variables if x.name == name)
            mean = variable.as_in_column(np.array(self.standard[name][0]))
            remedy = f"Count it from origin = {mean:.4g}, or change its unit."
            if variable.role == "averaged":
                remedy += f" An origin holds a control there. To average it, take {mean:.4g} off."
            raise InputError(
                f'variables.{name}: rates are quoted for one unit of "{name}", from where it is 0, '
                f"and there they are too large or small to write down.\n{remedy}"
            )

    def with_offsets(self, values: Values) -> Values:
        return values | {name: values[name] + offset for name, offset in self.offsets.items()}

    def holding(self, values: Mapping[str, Array]) -> "Predictor":
        """With some terms held at these values, in tariff form."""
        return replace(
            self,
            blocks=self.blocks | {name: [] for name in values},
            offsets=self.offsets | dict(values),
        )


def make_predictor(
    terms: list[Term],
    columns: Columns,
    weight: Array,
    priors: Priors,
    pinned: Mapping[str, tuple[int, ...]],
    prefix: str = "",
    gaps: Mapping[str, Gaps] | None = None,
) -> Predictor:
    """`gaps` are those that the ordered variables lose at their ends."""
    standard = {}
    for name in {name for term in terms for name in term.numerics}:
        factor = missing_factor(terms, name)
        given = (weight + 1e-100) * (1 - columns[factor.name]) if factor else weight
        mean = np.average(columns[name], weights=given)
        sd = np.sqrt(np.average((columns[name] - mean) ** 2, weights=given))
        standard[name] = float(mean), float(sd if sd > 1e-12 * abs(mean) else abs(mean) or 1)
    levels = {
        term.name: replace(
            _levels(term, pinned.get(term.name, ()), prefix, gaps or {}),
            typical_size=math.prod(math.hypot(*standard[name]) for name in term.numerics),
        )
        for term in terms
    }
    blocks = {term.name: term.effect.blocks(levels[term.name], priors) for term in terms}
    return Predictor(terms, levels, blocks, standard)


def pymc_name(name: str) -> str:
    """A name that PyMC and xarray accept."""
    return name.replace("/", "|").replace("::", ":_")


def dim_of(name: str) -> str:
    return f"{pymc_name(name)}_level"


def relativity_name(term: Term) -> str:
    return f"relativity({pymc_name(term.name)})"


def coords_of(terms: list[Term]) -> dict[str, list[str]]:
    coords = {dim_of(f.name): list(f.levels) for term in terms for f in term.factors}
    return coords | {dim_of(term.name): term.labels for term in terms if term.factors}


def _levels(term: Term, pinned: tuple[int, ...], prefix: str, gaps: Mapping[str, Gaps]) -> Levels:
    name, factors = pymc_name(prefix + term.name), term.factors
    if has_only_seen_levels(term.effect, factors):
        return Levels(name, (term.size,), (dim_of(term.name),), (0,))
    places = [
        gaps[x.name].closed(x.positions) if x.positions is not None and gaps else x.positions
        for x in factors
    ] or [None]
    return Levels(
        name,
        shape=tuple(len(factor.levels) for factor in factors),
        dims=tuple(dim_of(factor.name) for factor in factors),
        base=tuple(factor.base for factor in factors),
        pinned=pinned,
        positions=places[0],
        neighbours=factors[0].neighbours if factors else None,
        second_positions=places[-1],
        beyond=gaps[term.name].beyond if term.name in gaps else None,
    )


def _at_base(term: Term, other: Term | None, variable: Variable) -> Array:
    """For each level of `other`, the matching level of `term` with `variable` at its base."""
    size = other.size if other else 1
    codes = (
        dict(zip((f.name for f in other.factors), other.combinations.T, strict=True))
        if other
        else {}
    )
    return term.codes(codes | {variable.name: np.full(size, variable.base)}, size)
