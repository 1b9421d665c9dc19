"""Which rows of a sheet or a text file are its header, and the names that they give."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import accumulate

import numpy as np

from bayes_tariff.io import labels, numbers
from bayes_tariff.io.table import Header, flat_names
from bayes_tariff.kinds import Kind

ROWS_SEARCHED = 200


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> tuple[int, int]:
    """The index of the header, and how many of the wanted columns it names.

    It is the row that names most of them. Failing that, it is the first row of text that is
    about as full as the rows below it.
    """
    keys = {labels.header_key(name) for name in wanted}
    filled = [_filled(row) for row in rows]
    if not any(filled):
        return 0, 0
    hits: list[int] = []
    for row in filled:
        hits.append(len(keys and keys & {labels.header_key(cell) for cell in row}))
        if hits[-1] == len(keys):
            break
    if max(hits):
        return hits.index(max(hits)), max(hits)
    usual = Counter(len(row) for row in filled if row).most_common(1)[0][0]
    full = [i for i, row in enumerate(filled) if len(row) >= usual]
    # The header may take two rows, of which neither is full.
    full += [i for i in range(full[0]) if len(_filled(header_names(rows, i)[0])) >= usual][-1:]
    return next((i for i in sorted(full) if _is_text(filled[i]) and filled[i]), full[0]), 0


def header_names(rows: Sequence[Sequence[object]], row: int) -> tuple[list[object], int]:
    """The names in this row, with its gaps filled from a second row of the header, if it has one.

    Also the index of the header's last row.
    """
    for top in (row, row - 2):
        if top >= 0 and (names := _of_aggregates(rows[top : top + 3])):
            return names, top + 2
    names = list(rows[row])
    gaps = [i for i, name in enumerate(names) if not _filled([name])]
    for other in (row + 1, row - 1):
        if not (gaps and 0 <= other < len(rows) and len(rows[other]) == len(names)):
            continue
        more = rows[other]
        if not (_is_text(_filled(more)) and _filled([more[i] for i in gaps])):
            continue
        if other > row and len(_filled(more)) == len(more):
            continue  # a full row of text below is data
        upper, lower = (names, more) if other > row else (more, names)
        joined = [b if _filled([b]) else a for a, b in zip(upper, lower, strict=True)]
        if len(set(given := _filled(joined))) == len(given) and len(_filled(upper)) > 1:
            return joined, max(row, other)
        if other > row and all(i in gaps for i, x in enumerate(more) if _filled([x])):
            return joined, other
    return names, row


def check_top(rows: Sequence[Sequence[object]], row: int, file: Header) -> None:
    """A title is skipped, but not rows that a sort has moved above their header."""
    above = [cells for cells in map(_filled, rows[:row]) if not _is_text(cells)]
    if sum(len(cells) >= max(len(_filled(rows[row])), 3) for cells in above) > 1:
        cause = f"rows of data stand above the header, which is row {row + 1}"
        raise file.asking(Kind.FILE, cause, "Move it to the top, or to skip them set header_row")


def _of_aggregates(rows: Sequence[Sequence[object]]) -> list[object]:
    """As pandas saves a table by groups: a row of amounts, one of functions, one of factors."""
    if len(rows) < 3 or len({len(row) for row in rows}) > 1:
        return []
    amounts, functions, factors = rows
    width = len(_filled(factors))
    if not (0 < width == len(_filled(factors[:width])) and _is_text(_filled(functions))):
        return []
    has_gaps = width + len(_filled(functions)) < len(factors)
    if has_gaps or _filled([*amounts[:width], *functions[:width]]):
        return []
    merged: Iterable[object] = accumulate(
        amounts[width:], lambda left, cell: cell if _filled([cell]) else left
    )
    return [*factors[:width], *flat_names(zip(merged, functions[width:], strict=True))]


def _filled(row: Iterable[object]) -> list[object]:
    return [cell for cell in row if cell is not None and str(cell).strip()]


def _is_text(cells: Iterable[object]) -> bool:
    return all(isinstance(cell, str) and np.isnan(numbers.number(cell, ".")) for cell in cells)
