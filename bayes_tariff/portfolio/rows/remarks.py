"""Rows that are there for the eye: footnotes, ruled lines, units, and the header on each page."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bayes_tariff.io import labels
from bayes_tariff.io.layout import RULED_LINE, is_remark
from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.findings import LEFT_OUT, RowCheck
from bayes_tariff.portfolio.rows.inspection import Inspection

_UNIT = re.compile(r"[(\[].*[)\]]|\D+")


def set_remarks_aside(rows: Inspection, amounts: Sequence[str], is_first: bool) -> None:
    """`amounts` are the columns that hold exposure, claims and cost. No remark has any."""
    blanks = rows.chunk.blanks
    wordy = rows.is_data.copy()
    for column in amounts:
        wordy &= np.isnan(rows.numbers(column))
    if len(blanks) < 2 or not wordy.any():
        return
    lone = wordy & (sum(~blank for blank in blanks.values()) == 1)
    if not amounts:  # then a policy too may have a single cell, but it would not be below them all
        lone &= np.logical_and.accumulate((lone | ~rows.is_data)[::-1])[::-1]
    if len(rows.header.columns) > 2 or rows.header.unit == "line":
        _set_lone_cells_aside(rows, lone)
    for column in amounts:
        wordy &= ~blanks[column]
    wordy &= ~lone
    if wordy.any():
        for what, is_layout in (
            ("the header comes again", _all_cells(rows, wordy, _is_column_name)),
            ("there is a ruled line", _all_cells(rows, wordy, _is_ruled)),
            ("there are units", _units(rows, wordy, amounts) & is_first),
        ):
            rows.set_aside(RowCheck(Kind.LAYOUT_ROW, what, LEFT_OUT, error=False), is_layout)


def _set_lone_cells_aside(rows: Inspection, lone: Array) -> None:
    """Unless the text of one is also a level of fuller rows, which shows that they are policies."""
    for column, blank in rows.chunk.blanks.items():
        if (is_alone := lone & ~blank).any():
            cells = rows.labels(column)
            is_level = np.isin(cells.codes[is_alone], cells.codes[~lone])
            if not is_level.any():
                is_alone[is_alone] = labels.where(
                    cells[is_alone].remove_unused_categories(), is_remark
                )
                check = RowCheck(Kind.LAYOUT_ROW, "there is only a remark", LEFT_OUT, error=False)
                rows.set_aside(check, is_alone, column)


def _is_column_name(column: str, label: str) -> bool:
    return labels.header_key(label) == labels.header_key(column)


def _is_ruled(column: str, label: str) -> bool:
    return bool(re.fullmatch(rf"{RULED_LINE}|--?|==", label))


def _all_cells(rows: Inspection, among: Array, holds: Callable[[str, str], bool]) -> Array:
    """The rows in which every cell that is filled passes a test."""
    passes, head = among.copy(), rows.chunk.frame.iloc[:100]
    # A column of few labels rules out nearly every row, before any key need be spelled.
    for column in sorted(head, key=lambda name: len(set(map(str, head[name])))):
        if (is_filled := passes & ~rows.chunk.blanks[column]).any():
            cells = rows.chunk.frame[column][is_filled]
            if cells.dtype.kind not in "OSU" or not isinstance(cells.iloc[0], str | bytes):
                passes[is_filled] = False
                continue
            passes[is_filled] = labels.where(
                labels.to_labels(cells.astype(str)), partial(holds, column)
            )
    return passes


def _units(rows: Inspection, among: Array, amounts: Sequence[str]) -> Array:
    """The row just below the header, if each amount there is a word such as "years" or "EUR"."""
    is_below_header = among & (np.arange(len(among)) == 0)
    if not is_below_header.any():
        return is_below_header
    words = [labels.spell(rows.chunk.frame[column].iloc[0]) for column in amounts]
    is_unit = all(x == "-" or (_UNIT.fullmatch(x) and not labels.is_no_value(x)) for x in words)
    return is_below_header & is_unit & (len(words) > 1 or any(word[0] in "([" for word in words))
