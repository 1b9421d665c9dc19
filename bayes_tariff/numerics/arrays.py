"""Array types, and the grouping of rows that every reduction uses."""

from collections.abc import Iterator, Sequence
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
        key, values = pd.factorize(key, sort=True)
        span = len(values)
    first = np.full(span, size)
    np.minimum.at(first, key, np.arange(size))
    seen = first < size
    return (np.cumsum(seen) - 1)[key], first[seen]


def indicator(codes: Array, size: int, values: Array | None = None) -> sparse.csr_array:
    """The sparse matrix with `values` (or 1) in column `codes[i]` of row i."""
    data = np.ones(len(codes)) if values is None else values
    return sparse.csr_array((data, codes, np.arange(len(codes) + 1)), shape=(len(codes), size))


def blocks_of(rows: int, width: int, block_size: int = BLOCK_SIZE) -> Iterator[slice]:
    """Slices of `rows` such that a slice by `width` holds about `block_size` numbers."""
    step = max(1, block_size // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


def interval(draws: Array, level: float, axis: int = -1) -> Array:
    """The equal-tailed interval, as lower and upper along the first axis."""
    # Sorting outright is several times faster than np.quantile's partitions.
    ordered = np.sort(np.moveaxis(draws, axis, -1))
    position = np.array([1 - level, 1 + level]) / 2 * (ordered.shape[-1] - 1)
    below, above = ordered[..., position.astype(int)], ordered[..., np.ceil(position).astype(int)]
    return np.moveaxis(below + position % 1 * (above - below), -1, 0)
