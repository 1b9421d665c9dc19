"""The ends of curves and slopes that run on through values with almost no data.

A numeric term keeps its slope where the data stop. That is right for the model, and may be a bad
price: 0.02 for the oldest cars, on the strength of the younger. A curve holds its level there, but
a few claims may still move it far.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_tariff.fitting.exhibits.importance import factors_in
from bayes_tariff.io.labels import spell
from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.terms import Term, missing_factor
from bayes_tariff.notes import Note, plural
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns, Portfolio, take
from bayes_tariff.portfolio.variables import Variable

# An end is the longest run of values that holds no more than these.
MOST_SHARE = 0.01  # of the exposure
MOST_CLAIMS = 25  # which tell a frequency only to within ±40%
LEAST_CHANGE = 1.5  # an end is warned of if a rate in it differs from its edge's by this factor

_REMEDY = (
    "Make that end one level of a curve, with the variable's bands or merge, or give a curve "
    "groups under [tariff]."
)
_IF_GROUPED = "Give it fewer groups, or make that end one level with the variable's bands or merge."


class ThinEnd(NamedTuple):
    factor: str
    end: str  # "above" or "below" the edge
    edge: str  # the last value before it
    exposure_share: float
    claims: float
    level: str  # the value whose relativity is farthest from the edge's
    edge_relativity: float
    relativity: float
    among: str  # the other factors' values at which that is so, if the factor interacts


class _Scale(NamedTuple):
    """A factor's values, in their order."""

    labels: list[str] | list[float]
    columns: Columns  # each of its variables at those values; a number is counted from its median
    place: Array  # each record's value, or len(labels) if it has none


def thin_ends(draws: Draws, portfolio: Portfolio) -> tuple[ThinEnd, ...]:
    """Of each factor that is ordered or numeric, with all its terms. An offset is known."""
    ends: list[ThinEnd] = []
    estimated = [term for term in draws.terms if not term.is_offset]
    variables = [x for term in estimated for x in term.variables]
    scales = {x.source: x for x in reversed(variables) if x.numeric or x.positions is not None}
    for factor in reversed(scales) if portfolio.measures["exposure"].any() else ():
        terms = [term for term in estimated if factor in factors_in(term)]
        ends += _ends(
            factor, _scale(scales[factor], terms, portfolio), draws.only(terms), portfolio
        )
    return tuple(ends)


def _scale(variable: Variable, terms: list[Term], portfolio: Portfolio) -> _Scale:
    column = portfolio.columns[variable.name]
    if variable.positions is not None and not variable.numeric:
        size = int(np.isfinite(variable.positions).sum())  # a missing level is last
        levels = {variable.name: np.arange(size)}
        return _Scale(list(variable.levels[:size]), levels, np.minimum(column, size))
    given = np.arange(len(portfolio))
    if missing := missing_factor(terms, variable.name):
        given = given[portfolio.columns[missing.name] == 0]
    x, first, of_given = np.unique(column[given], return_index=True, return_inverse=True)
    place = np.full(len(portfolio), len(x))
    place[given] = of_given
    of_factor = {v.name: v for term in terms for v in term.variables if v.source == variable.source}
    columns = {name: portfolio.columns[name][given[first]] for name in of_factor}
    columns |= {name: columns[name] - v.typical for name, v in of_factor.items() if v.numeric}
    return _Scale(variable.as_in_column(x).tolist(), columns, place)


def _ends(factor: str, scale: _Scale, draws: Draws, portfolio: Portfolio) -> Iterator[ThinEnd]:
    size = len(scale.labels)
    exposure, claims = (
        np.bincount(scale.place, portfolio.measures[name], size)[:size]
        for name in ("exposure", "claims")
    )
    share = exposure / portfolio.measures["exposure"].sum()
    variables = {x.name: x for term in draws.terms for x in term.variables}
    partners = [x for x in variables.values() if x.source != factor]

    def logs(records: Array, values: Array) -> Array:
        """The log relativity of these records, if they had these values of the factor."""
        # A value's departure from a curve with knots does not run on, so it gets no level.
        columns = {name: np.full(len(records), -1) for name in variables}
        columns |= {x.name: portfolio.columns[x.name][records] for x in partners}
        columns |= take(scale.columns, values)
        return np.sum([draws.share_of(x, columns, len(records)) for x in draws.terms], axis=0)

    for end, inwards in (("below", np.arange(size)), ("above", np.arange(size)[::-1])):
        if not 0 < (length := _size_of_end(share[inwards], claims[inwards])) < size:
            continue
        thin, edge = inwards[:length], inwards[length]
        # Each record in the end, and for a value that has none, one from the edge.
        records, at_edge = (np.flatnonzero(np.isin(scale.place, x)) for x in (thin, edge))
        empty = np.setdiff1d(thin, scale.place[records])
        values = np.append(scale.place[records], empty)
        records = np.append(records, np.repeat(at_edge[:1], len(empty)))
        of_end, of_edge = logs(records, values), logs(records, np.full(len(values), edge))
        far = np.argmax(np.abs(of_end - of_edge))
        among = (_value(x, portfolio.columns[x.name][records[far]]) for x in partners)
        yield ThinEnd(
            factor,
            end,
            _label(scale.labels[edge]),
            share[thin].sum(),
            claims[thin].sum(),
            _label(scale.labels[values[far]]),
            np.exp(of_edge[far]),
            np.exp(of_end[far]),
            ", ".join(dict.fromkeys(among)),
        )


def _label(value: str | float) -> str:
    return value if isinstance(value, str) else spell(float(f"{value:.12g}"))


def _value(variable: Variable, x: Any) -> str:
    value = float(variable.as_in_column(x)) if variable.numeric else variable.levels[x]
    return f"{variable.source} {_label(value)}"


def _size_of_end(share: Array, claims: Array) -> int:
    """How many values it has. They are given from the outermost inwards."""
    return int(np.sum((np.cumsum(share) <= MOST_SHARE) & (np.cumsum(claims) <= MOST_CLAIMS)))


def thin_end_notes(
    ends: Iterable[ThinEnd], selected: Mapping[tuple[str, str], tuple[float, str]]
) -> list[Note]:
    """A warning for each end whose rates, as indicated or as selected, run far from its edge's.

    `selected` has the selected rate and any group, by factor and level.
    """
    notes = []
    for end in ends:
        at_edge, at_end, remedy = end.edge_relativity, end.relativity, _REMEDY
        edge, far = (selected.get((end.factor, level)) for level in (end.edge, end.level))
        if edge and far:
            (edge_rate, edge_group), (far_rate, far_group) = edge, far
            if edge_group and edge_group == far_group:
                continue
            at_edge, at_end = (at_edge, at_end) if end.among else (edge_rate, far_rate)
            remedy = _IF_GROUPED if edge_group else remedy
        if max(at_end / at_edge, at_edge / at_end) >= LEAST_CHANGE:
            message = (
                f'"{end.factor}" runs on through values with almost no data. Those {end.end} '
                f"{end.edge} hold {100 * end.exposure_share:.2g}% of the exposure and "
                f"{plural(round(end.claims), 'claim')}, yet the rate "
                f"{'rises' if at_end > at_edge else 'falls'} from {at_edge:#.3g} at {end.edge} to "
                f"{at_end:#.3g} at {end.level}{f', for {end.among}' if end.among else ''}. {remedy}"
            )
            notes.append(Note(Kind.THIN_END, message, warning=True))
    return notes
