"""Tables that are laid out for the eye: where the header is, and which rows look ordinary."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import accumulate

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels, numbers
from bayes_tariff.reading.cells import as_arrow_text
from bayes_tariff.reading.table import Chunk, flat_names

ROWS_SEARCHED = 200

# In the syntax of RE2, which Arrow uses. A level may well be called "Total", but none of these.
SUBTOTAL = (
    r"grand[- ]totals?|sub[- ]?tota(?:ls?|le|al)|sous[- ]total|total g[eé]n[eé]ral|"
    r"zwischensumme|gesamt(?:summe|ergebnis)|teilergebnis|delsumma?|totalsumma|eindtotaal|"
    r"totale complessivo|total geral|suma końcowa|общий итог|小计|小計|总计|総計"
)
TOTAL = (
    rf"{SUBTOTAL}|total[set]?|totaal|sum|summ?[ae]|somme|gesamt|insgesamt|ergebnis|razem|ogółem|"
    r"yhteensä|i alt|celkem|összesen|toplam|итого?|всего|合计|合計|overall|all"
)
_LABEL = rf"(?i)^[^\pL\pN]*(?:{TOTAL})(?:$|[^\pL])|[^\pL](?:{TOTAL})[^\pL\pN]*$|^(?:{labels.NULL})$"
_ANY_WORD = rf"(?i){TOTAL}|^(?:{labels.NULL})$"
RULED_LINE = r"[\s|+]*[-=_*─═]{3,}[-=_*─═\s|+]*"
_REMARK = re.compile(r"[*#†(\[].*[^\W\d].*|.*[^\W\d]{2}.*\s.+|.+\s.*[^\W\d]{2}.*|.+:")


def is_remark(text: str) -> bool:
    """Whether a lone cell reads as a title, a footnote or a ruled line, not as a key or a code."""
    text = text.strip()
    return bool(re.fullmatch(RULED_LINE, text) or _REMARK.fullmatch(" ".join(text[:200].split())))


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> tuple[int, int]:
    """The index of the header, and how many of the wanted columns it names.

    It is the row that names most of them. Failing that, it is the first row of text that is
    about as full as the rows below it.
    """
    keys = {labels.header_key(name) for name in wanted}
    filled = [_filled(row) for row in rows]
    if not any(filled):
        return 0, 0
    hits = [len(keys and keys & {labels.header_key(cell) for cell in row}) for row in filled]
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
        if len(set(own := _filled(joined))) == len(own) and len(_filled(upper)) > 1:
            return joined, max(row, other)
        if other > row and all(i in gaps for i, x in enumerate(more) if _filled([x])):
            return joined, other
    return names, row


def _of_aggregates(rows: Sequence[Sequence[object]]) -> list[object]:
    """As pandas saves a table by groups: a row of amounts, one of functions, one of factors."""
    if len(rows) < 3 or len({len(row) for row in rows}) > 1:
        return []
    amounts, functions, factors = rows
    width = len(_filled(factors))
    if not (0 < width == len(_filled(factors[:width])) and _is_text(_filled(functions))):
        return []
    if _filled([*amounts[:width], *functions[:width]]) or len(_filled(functions)) + width < len(
        factors
    ):
        return []
    merged: Iterable[object] = accumulate(
        amounts[width:], lambda left, own: own if _filled([own]) else left
    )
    return [*factors[:width], *flat_names(zip(merged, functions[width:], strict=True))]


def _filled(row: Iterable[object]) -> list[object]:
    return [cell for cell in row if cell is not None and str(cell).strip()]


def _is_text(cells: Iterable[object]) -> bool:
    return all(isinstance(cell, str) and np.isnan(numbers.number(cell, ".")) for cell in cells)


def ordinary_rows(chunk: Chunk) -> Array:
    """The rows that are neither a lone cell nor called a total, by their looks alone."""
    keep = np.sum([~own for own in chunk.blanks.values()], axis=0) > min(len(chunk.blanks) - 1, 1)
    for _, cells in chunk.frame.iloc[:, :3].items():
        for text, places in total_labels(cells):
            keep[places] &= not re.fullmatch(rf"(?i)\W*({TOTAL})\W*", without_codes(text))
    return keep


def without_codes(label: str) -> str:
    """
    >>> without_codes("C-1024 Total")
    'Total'
    """
    return " ".join(word for word in label.split() if not re.search(r"\d", word))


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
        for label, own in pd.Series(places).groupby(cells.iloc[places].astype(str).to_numpy()):
            yield label, own.to_numpy()
