"""Labels that a table shows once for a run of rows, as a pivot table or a report does."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.notes import Note, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels, numbers
from bayes_tariff.reading.cells import blank
from bayes_tariff.reading.layout import ordinary_rows
from bayes_tariff.reading.table import Chunk, Table


def with_implied_labels(table: Table, wanted: Collection[str]) -> Table:
    """Fill in the leading columns. Only those that are `wanted` change, if any are named."""
    head = Chunk(table.head, np.arange(len(table.head)))
    has_headings = _has_headings(head)
    columns = [head.frame.columns[0]] if has_headings else _outline_columns(head)
    used = [x for name in wanted for x in table.header.matches(name)] if wanted else columns
    if not (changed := [name for name in columns if name in used]):
        return table

    def filled(chunk: Chunk, above: dict[str, object]) -> Chunk:
        cells = _filled_down(chunk, columns, above)
        whole = Chunk(chunk.frame.assign(**{name: cells[name] for name in changed}), chunk.lines)
        return whole.take(~_headings(chunk)) if has_headings else whole

    def chunks() -> Iterator[Chunk]:
        above: dict[str, object] = {}
        return (filled(chunk, above) for chunk in table.chunks())

    message = (
        f"{table.header.name}: {quoted(changed)} shows each value once, as a pivot table does, so "
        "an empty cell takes the value above it. If they are unknown, write "
        f"{labels.MISSING} there."
    )
    notes = (*table.notes, Note("file", message, warning=True))
    return replace(table, head=filled(head, {}).frame, chunks=chunks, notes=notes)


def _headings(chunk: Chunk) -> Array:
    """The rows with a first cell and no other."""
    first, *others = chunk.blanks.values()
    return ~first & np.all(others, axis=0)


def _has_headings(head: Chunk) -> bool:
    """Whether the first column is filled only on rows of its own, above those that it names."""
    if len(head.blanks) < 3:
        return False
    first, ordinary = next(iter(head.blanks.values())), ordinary_rows(head)
    return bool(_headings(head)[0] and ordinary.any() and first[ordinary].all())


def _outline_columns(head: Chunk) -> list[str]:
    """The leading columns in which no label comes twice in its group, and many cells are empty."""
    rows = head.frame[ordinary_rows(head)]
    if rows.columns[0] == "(column 1)" and not blank(rows.iloc[:, 0]).any():  # row numbers
        rows = rows.iloc[:, 1:]
    found: list[str] = []
    group = np.zeros(len(rows), int)
    for name, beside in zip(rows, rows.columns[1:], strict=False) if len(rows) > 2 else ():
        empty = blank(rows[name])
        starts = np.diff(group, prepend=-1) > 0
        if empty.mean() < 0.25 or (~empty).sum() < 2 or empty[starts].any():
            break
        cells, own = rows[name][~empty], np.cumsum(~empty)
        if _repeats(cells, group[~empty]):
            break
        x = np.fmax(*(numbers.to_numbers(cells, mark) for mark in ".,"))
        if np.isfinite(x).mean() > 0.5 and not _head_groups(x, group[~empty], own, rows[beside]):
            break
        found.append(name)
        group = own
    return found


def _head_groups(x: Array, outer: Array, groups: Array, beside: pd.Series) -> bool:
    """Whether numbers name their groups of rows, and are not just a column with gaps.

    Such numbers are whole and in order. That can happen by chance to a few, so then the next
    column must tell apart the rows of each group.
    """
    steps = np.diff(x)[np.diff(outer) == 0]
    in_order = (x == np.rint(x)).all() and ((steps > 0).all() or (steps < 0).all())
    have_runs = (np.bincount(groups)[1:] > 1).mean() > 0.5
    return bool(in_order and have_runs and (len(x) > 4 or not _repeats(beside, groups)))


def _repeats(cells: pd.Series, groups: Array) -> bool:
    pairs = pd.DataFrame({"group": groups, "label": labels.to_labels(cells)})
    return bool(pairs[~blank(cells)].duplicated().any())


def _filled_down(
    chunk: Chunk, columns: list[str], above: dict[str, object]
) -> dict[str, pd.Series]:
    """`above` holds the last label of each column, and is brought up to date."""
    filled, implied = {}, ordinary_rows(chunk)
    for name in columns:
        cells, empty = chunk.frame[name], chunk.blanks[name]
        shown = cells.mask(empty).ffill()
        shown = shown.fillna(above[name]) if name in above else shown
        implied &= empty  # a row that starts a group implies nothing to the right of its label
        filled[name] = cells.mask(implied, shown)
        if shown.notna().any():
            above[name] = shown.iloc[-1]
    return filled
