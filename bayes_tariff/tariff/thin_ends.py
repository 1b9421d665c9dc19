"""The ends of curves and slopes that run on through values with almost no data.

A smooth curve keeps its last slope where the data stop, and so does a numeric term. That is right
for the model, and may be a bad price: 0.02 for the oldest cars, on the strength of the younger.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.terms import Term, missing_factor
from bayes_tariff.notes import Note, plural
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.reading.labels import spell

# An end is the longest run of values that holds no more than these.
MOST_SHARE = 0.01  # of the exposure
MOST_CLAIMS = 25  # which tell a frequency only to within ±40%
LEAST_CHANGE = 1.5  # an end is warned of if a rate in it differs from its edge's by this factor


class ThinEnd(NamedTuple):
    factor: str
    end: str  # "above" or "below" the edge
    edge: str  # the last value before it
    exposure_share: float
    claims: float
    level: str  # the value whose relativity is farthest from the edge's
    edge_relativity: float
    relativity: float


def thin_ends(draws: Draws, portfolio: Portfolio) -> pd.DataFrame:
    """Of the terms that have one variable, which is ordered or numeric. An offset is known."""
    found = [
        end
        for term in draws.terms
        if len(term.variables) == 1 and (term.effect.ordered or term.numerics)
        if not term.is_offset and portfolio.measures["exposure"].any()
        for end in _ends(term, draws, portfolio)
    ]
    return pd.DataFrame(found, columns=ThinEnd._fields)


def _ends(term: Term, draws: Draws, portfolio: Portfolio) -> Iterator[ThinEnd]:
    (variable,), logs = term.variables, draws.log_relativities(term)
    place, given = portfolio.columns[variable.name], np.ones(len(portfolio), bool)
    if variable.numeric:
        if missing := missing_factor(draws.terms, variable.name):
            given = portfolio.columns[missing.name] == 0
        x, place = np.unique(place[given], return_inverse=True)
        logs, labels = logs[0] * (x - variable.typical), variable.as_in_column(x)
    else:
        assert variable.positions is not None
        in_order = np.isfinite(variable.positions)  # a missing level is last, and outside it
        logs, labels = logs[in_order], np.array(term.labels)[in_order]
    exposure, claims = (
        np.bincount(place, portfolio.measures[name][given], len(logs))[: len(logs)]
        for name in ("exposure", "claims")
    )
    share = exposure / portfolio.measures["exposure"].sum()

    def label(k: int) -> str:
        return spell(float(f"{labels[k]:.12g}")) if variable.numeric else str(labels[k])

    for end, inwards in (("below", np.arange(len(logs))), ("above", np.arange(len(logs))[::-1])):
        size = _size_of_end(share[inwards], claims[inwards])
        if not 0 < size < len(logs):
            continue
        thin, edge = inwards[:size], inwards[size]
        far = thin[np.argmax(np.abs(logs[thin] - logs[edge]))]
        held, relativities = (share[thin].sum(), claims[thin].sum()), np.exp(logs[[edge, far]])
        yield ThinEnd(term.name, end, label(edge), *held, label(far), *relativities)


def _size_of_end(share: Array, claims: Array) -> int:
    """How many values it has. They are given from the outermost inwards."""
    return int(np.sum((np.cumsum(share) <= MOST_SHARE) & (np.cumsum(claims) <= MOST_CLAIMS)))


def thin_end_notes(ends: pd.DataFrame, selected: pd.DataFrame | None) -> list[Note]:
    """A warning for each end, whose rates, as indicated or `selected`, run far from its edge's."""
    rates = {} if selected is None else {(x.factor, x.level): x.rate for x in selected.itertuples()}
    notes = []
    for end in ends.itertuples():
        at_edge = rates.get((end.factor, end.edge), end.edge_relativity)
        change = rates.get((end.factor, end.level), end.relativity) / at_edge
        if max(change, 1 / change) >= LEAST_CHANGE:
            message = (
                f'"{end.factor}" runs on through values with almost no data. Those {end.end} '
                f"{end.edge} hold {100 * end.exposure_share:.2g}% of the exposure and "
                f"{plural(round(end.claims), 'claim')}, yet the rate "
                f"{'rises' if change > 1 else 'falls'} from {at_edge:#.3g} at {end.edge} to "
                f"{at_edge * change:#.3g} at {end.level}. Make that end one level, with the "
                "variable's bands or merge, or give its curve groups under [tariff]."
            )
            notes.append(Note("thin_end", message, warning=True))
    return notes
