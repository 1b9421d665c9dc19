"""Which regions are neighbours: from a file of pairs, or from coordinates."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.opening import open_table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.records import MEAN
from bayes_tariff.portfolio.rows.passes import small_table
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec import limits
from bayes_tariff.spec.tables import Source


def read_pairs(
    path: str, name: str, accept: Collection[str]
) -> tuple[list[tuple[str, str]], list[Note]]:
    """Pairs of regions. A region beside an empty cell is listed without a neighbour."""
    table = open_table(path, Source(), f"variables.{name}", ())
    if len(table.header.columns) != 2:
        raise InputError(
            f"{table.header.name} has {len(table.header.columns)} columns. Neighbours need a "
            "header and two columns, with a pair of regions on each line."
        )
    chunk, accepted = small_table(table, [], accept)
    return list(zip(*(labels.to_labels(x) for _, x in chunk.frame.items()), strict=True)), accepted


def with_neighbours(
    variable: Variable, codes: Array, records: pd.DataFrame, pairs: list[tuple[str, str]]
) -> Variable:
    """Pairs from a file come before coordinates, which then serve only for the map."""
    if (size := len(variable.levels)) > limits.REGIONS:
        raise InputError(
            f'"{variable.name}" has {size:,} regions, above the limit of {limits.REGIONS:,} for a '
            f"spatial term. Merge some, or use (1 | {variable.name})."
        )
    points = _centres(variable, codes, records) if variable.settings.coordinates else None
    if pairs or points is None:
        named = [x for pair in pairs if labels.MISSING not in pair for x in pair]
        links = variable.find(named).reshape(-1, 2)
        links = links[links[:, 0] != links[:, 1]]
    else:
        links = _nearby_pairs(points)
    return replace(variable, neighbours=links, coordinates=points)


def on_islands(variable: Variable) -> list[Note]:
    assert variable.neighbours is not None
    alone = np.setdiff1d(np.arange(len(variable.levels)), variable.neighbours)
    if not (islands := [variable.levels[i] for i in alone]):
        return []
    message = (
        f'"{variable.name}": {quoted(islands)} have no neighbours, so each is shrunk towards the '
        "population alone. If they have some, list them in a file of neighbours."
    )
    return [Note(Kind.ISLANDS, message)]


def _centres(variable: Variable, codes: Array, records: pd.DataFrame) -> Array:
    """The mean of each region's policies; NaN for a region with none."""
    size, count = len(variable.levels), records["count"].to_numpy()
    columns = variable.settings.coordinates or ()
    sums = [np.bincount(codes, records[MEAN + column] * count, size) for column in columns]
    with np.errstate(invalid="ignore"):
        return _flattened(np.column_stack(sums) / np.bincount(codes, count, size)[:, None])


def _flattened(coordinates: Array) -> Array:
    """Longitude and latitude as distances on a plane; other coordinates as they are."""
    if (np.nan_to_num(np.abs(coordinates)) <= [180, 90]).all():
        return coordinates * [np.cos(np.radians(np.nanmean(coordinates[:, 1]))), 1]
    return coordinates


def _nearby_pairs(points: Array) -> Array:
    """The Gabriel graph: two regions are neighbours if no third lies in the circle between them.

    It is connected and has no setting. Regions without coordinates get no neighbours.
    """
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    points = points[known] - points[known].mean(axis=0)
    first, second = np.triu_indices(len(points), 1)
    radius = np.linalg.norm(points[first] - points[second], axis=1) / 2
    closest = KDTree(points).query((points[first] + points[second]) / 2)[0]
    keep = closest >= radius * (1 - 1e-9)
    return known[np.column_stack([first[keep], second[keep]])]
