"""Array types, and the grouping of rows that every reduction uses."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
Tensor = Any  # a NumPy array, a number or a PyTensor variable: one formula serves all three

BLOCK_SIZE = 150_000  # numbers in a block of rows by draws; small enough to stay in cache


def group_rows(columns: Sequence[Array], size: int) -> tuple[Array, Array]:
    """Number the distinct rows in sorted order. Gives each row's group and each first row."""
    key, span = np.zeros(size, np.int64), 1
    for column in columns:
        if column.dtype.kind in "iub" and size and column.min() >= 0 and column.max() < 2**30:
            codes, count = column, int(column.max()) + 1
        else:
            codes, values = pd.factorize(column, sort=True, use_na_sentinel=False)
            count = len(values)
        if span * count >= 2**62:
            key, values = pd.factorize(key, sort=True)
            span = len(values)
        key *= count
        key += codes
        span *= count
    if span > 4 * size:
        values, key = np.unique(key, return_inverse=True)
        span = len(values)
    first = np.full(span, size)
    np.minimum.at(first, key, np.arange(size))
    seen = first < size
    return (np.cumsum(seen) - 1)[key], first[seen]


def indicator(codes: Array, size: int, values: Array | None = None) -> sparse.csr_array:
    """The sparse matrix with `values` (or 1) in column `codes[i]` of row i."""
    data = np.ones(len(codes)) if values is None else values
    return sparse.csr_array((data, codes, np.arange(len(codes) + 1)), shape=(len(codes), size))


def spans_of(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each piece lies when they are put end to end."""
    ends = itertools.accumulate(sizes.values())
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def contiguous(values: Array) -> Array:
    """As compiled loops take it: floats in one run of memory, which pandas has not locked."""
    return np.require(values, float, ["C", "W"])


def blocks_of(rows: int, width: int, block_size: int = BLOCK_SIZE) -> Iterator[slice]:
    """Slices of `rows` such that a slice by `width` holds about `block_size` numbers."""
    step = max(1, block_size // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


def interval(draws: Array, level: float, axis: int = -1) -> Array:
    """The equal-tailed interval, as lower and upper along the first axis."""
    rows = np.array(np.moveaxis(draws, axis, -1), order="C")
    ends = []
    for place in np.array([1 - level, 1 + level]) / 2 * (rows.shape[-1] - 1):
        # NumPy partitions about one place several times faster than about the four of np.quantile.
        k = int(place)
        rows.partition(k)
        below, above = rows[..., k], rows[..., min(k + 1, rows.shape[-1] - 1) :].min(axis=-1)
        ends.append(below + place % 1 * (above - below))
    return np.array(ends)


# Pooling things that are in an order into runs of about equal weight.


def equal_runs(weight: Array, count: int) -> Array:
    """Each one's run, numbered from 0. A heavy one is not split, so there may be fewer runs.

    The whole weight is cut into `count` equal parts, and each goes to the one that has its middle.
    """
    middle = (np.cumsum(weight) - weight / 2) / weight.sum()
    return np.unique(np.minimum(np.floor(middle * count), count - 1), return_inverse=True)[1]
