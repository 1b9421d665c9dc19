"""The looks of a table that is laid out for the eye. They show where to look, and prove nothing."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_tariff.io import labels
from bayes_tariff.io.cells import as_arrow_text, blank
from bayes_tariff.io.table import Chunk, Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, doubt
from bayes_tariff.numerics.arrays import Array

# In the syntax of RE2, which Arrow uses. Such a word only says where to look: a level may have it.
TOTAL = (
    r"(?:grand[- ]|sub[- ]?|sous[- ])?tota(?:ls?|l[et]|al)|total g[eé]n[eé]ral|eindtotaal|"
    r"(?:zwischen|gesamt|del|total)?summ?[ae]?|somme|(?:ins)?gesamt|(?:gesamt|teil)?ergebnis|"
    r"razem|ogółem|yhteensä|i alt|celkem|összesen|toplam|итого?|всего|[小总総合][计計]|overall|"
    r"all[ea]?|tous|any|both|combined|ensemble|samtliga"
)
_NOTHING = rf"^(?:{labels.NULL}|\*)$"
_LABEL = rf"(?i)^[^\pL\pN]*(?:{TOTAL})(?:$|[^\pL])|[^\pL](?:{TOTAL})[^\pL\pN]*$|{_NOTHING}"
_ANY_WORD = rf"(?i){TOTAL}|{_NOTHING}"
RULED_LINE = r"[\s|+]*[-=_*─═]{3,}[-=_*─═\s|+]*"
_REMARK = re.compile(r"[*#†(\[].*[^\W\d].*|.*[^\W\d]{2}.*\s.+|.+\s.*[^\W\d]{2}.*|.+:")


def is_remark(text: str) -> bool:
    """Whether a lone cell reads as a title, a footnote or a ruled line, not as a key or a code."""
    text = text.strip()
    return bool(re.fullmatch(RULED_LINE, text) or _REMARK.fullmatch(" ".join(text[:200].split())))


def ordinary_rows(chunk: Chunk) -> Array:
    """The rows that are neither a lone cell nor called a total, by their looks alone."""
    keep = np.sum([~is_blank for is_blank in chunk.blanks.values()], axis=0) > min(
        len(chunk.blanks) - 1, 1
    )
    for _, cells in chunk.frame.iloc[:, :3].items():
        for text, places in total_labels(cells):
            keep[places] &= not is_just_total(text)
    return keep


def is_just_total(label: str) -> bool:
    """
    >>> is_just_total("C-1024 Total"), is_just_total("Total loss")
    (True, False)
    """
    words = " ".join(word for word in label.split() if not re.search(r"\d", word))
    return bool(re.fullmatch(rf"(?i)\W*({TOTAL})\W*", words))


def total_labels(cells: pd.Series) -> Iterator[tuple[str, Array]]:
    """Each text that starts or ends with a word for total, or is a NULL, and its rows."""
    if (text := as_arrow_text(cells)) is not None:
        distinct = pc.unique(text)
    elif cells.dtype in (object, "category"):
        values = cells.array.categories if cells.dtype == "category" else cells.to_numpy()
        distinct = pa.array(list({x for x in values if isinstance(x, str)}), pa.string())
    else:
        return
    # The full pattern takes milliseconds to compile, and most columns have no such word at all.
    distinct = distinct.filter(pc.match_substring_regex(distinct, _ANY_WORD))
    if not len(distinct):
        return
    if texts := set(distinct.filter(pc.match_substring_regex(distinct, _LABEL)).to_pylist()):
        places = np.flatnonzero(cells.isin(texts).to_numpy(bool))
        for label, rows in pd.Series(places).groupby(cells.iloc[places].astype(str).to_numpy()):
            yield label, rows.to_numpy()


def narrowed(table: Table, used: Collection[str]) -> Table:
    """With only the columns that are used, and those that show what kind of row each is.

    Those are the first, any that says total in the first rows, and one that is always filled there.
    """
    head, columns = Chunk(table.head, np.arange(len(table.head))), table.header.columns
    filled = [name for name in columns if not head.blanks[name].any()]
    texts = (name for name in columns if name not in used)
    telling = [
        x for x in texts if any(not labels.is_null(y) for y, _ in total_labels(head.frame[x]))
    ]
    kept = {*used, *columns[:2], *telling, *(filled[:1] or columns)}
    return replace(table, columns=[name for name in columns if name in kept])


def on_pivot_table(table: Table, rated: Collection[str]) -> list[Note]:
    """A doubt if a leading column shows each label once, above the rows that it may stand for."""
    rows = table.head.iloc[:, int(table.header.columns[0] == "(column 1)") :]  # of row numbers
    group, doubts = np.zeros(len(rows), int), []
    for name, cells in rows.iloc[:, :-1].items():
        shown = ~blank(cells)
        if shown.mean() > 0.75 or not shown[0]:
            break
        pairs = zip(group[shown], cells[shown].astype(str), strict=True)
        named = [pair for pair in pairs if not is_just_total(pair[1])]
        x = np.array([labels.value_of(label) for outer, label in named if outer == named[0][0]])
        are_amounts = (np.diff(x) < 0).any() and (np.diff(x) > 0).any()  # labels are in order
        if are_amounts or not 1 < len(named) == len(set(named)):
            break
        cause = f'"{name}" shows each value once, as a pivot table does, and is empty below it'
        remedy = f"Repeat the labels on every row. If they are unknown, write {labels.MISSING}."
        if name in rated:
            doubts.append(doubt(Kind.PIVOT_TABLE, cause, remedy, source=table.header.name))
        group = np.cumsum(shown)
    return doubts
