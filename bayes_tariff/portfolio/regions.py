"""Which regions are neighbours: from a file of pairs, or from coordinates."""

import numpy as np

from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.reading.opening import open_table
from bayes_tariff.rules.survey import whole
from bayes_tariff.spec.tables import Source


def read_pairs(path: str, name: str) -> list[tuple[str, str]]:
    """Pairs of regions. A region beside an empty cell is listed without a neighbour."""
    table = open_table(path, Source(), f"variables.{name}", ())
    if len(table.header.columns) != 2:
        raise InputError(
            f"{table.header.name} has {len(table.header.columns)} columns. Neighbours need a "
            "header and two columns, with a pair of regions on each line."
        )
    frame = whole(table, []).frame
    return list(zip(*(labels.to_labels(frame[column]) for column in frame), strict=True))


def flattened(coordinates: Array) -> Array:
    """Longitude and latitude as distances on a plane; other coordinates as they are."""
    if (np.nan_to_num(np.abs(coordinates)) <= [180, 90]).all():
        return coordinates * [np.cos(np.radians(np.nanmean(coordinates[:, 1]))), 1]
    return coordinates


def nearby_pairs(points: Array) -> Array:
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
