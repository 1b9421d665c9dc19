"""Finding the header among the first rows of a sheet or a text file."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from bayes_tariff.reading import labels, numbers

ROWS_SEARCHED = 200


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> tuple[int, int]:
    """The index of the header, and how many of the wanted columns it names.

    It is the row that names most of them. Failing that, it is the first row of text that is
    about as full as the rows below it.
    """
    keys = {labels.header_key(name) for name in wanted}
    filled = [[cell for cell in row if cell is not None and str(cell).strip()] for row in rows]
    if not any(filled):
        return 0, 0
    hits = [len(keys & {labels.header_key(cell) for cell in row}) for row in filled]
    if max(hits):
        return hits.index(max(hits)), max(hits)
    usual = Counter(len(row) for row in filled if row).most_common(1)[0][0]
    full = [i for i, row in enumerate(filled) if len(row) >= usual]
    text = (i for i in full if all(np.isnan(numbers.number(cell, ".")) for cell in filled[i]))
    return next(text, full[0]), 0
