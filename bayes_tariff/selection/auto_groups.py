"""How many groups "auto" takes: the fewest that the posterior supports."""

from collections.abc import Mapping

import numpy as np

from bayes_tariff.numerics.arrays import Array, indicator
from bayes_tariff.rules.variables import Variable
from bayes_tariff.selection.groups import Layout
from bayes_tariff.selection.table import Table


def fewest_supported(table: Table, layout: Layout, draws: Mapping[str, Array], level: float) -> int:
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
