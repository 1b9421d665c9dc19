"""The looks of rows that are there for the eye: words for total, remarks and ruled lines."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.reading.cells import as_arrow_text
from bayes_tariff.reading.table import Chunk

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
