"""A page as a list of blocks, and its form as one HTML file that needs nothing else."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from typing import NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_tariff.notes import Note
from bayes_tariff.report import drawing
from bayes_tariff.report.cells import as_text, heading

_LONGEST_OPEN_TABLE = 45
_WITHOUT_ITEMS = ("heading", "text", "lead", "passed", "failed", "fold", "end of fold")


@dataclass(frozen=True)
class Block:
    kind: str
    text: str = ""
    items: Sequence[object] = ()
    columns: Sequence[tuple[str, bool]] = ()  # each heading, and whether the column holds numbers
    depth: int = 0  # of a heading: 2 for a section, as in HTML
    key: object = None  # by which a table links to a heading
    in_contents: bool = False


class Cell(NamedTuple):
    text: str
    link: object = None  # the key of a heading
    bar: float = 0.0  # the share of its width that is filled


def section(title: str) -> Block:
    return Block("heading", title, depth=2, in_contents=True)


def subsection(title: str, key: object = None) -> Block:
    return Block("heading", title, depth=3, key=key, in_contents=True)


def folded(blocks: Iterable[Block], title: str) -> Iterator[Block]:
    """Behind one line until it is opened or printed. Their headings go one level down."""
    yield Block("fold", title)
    yield from (replace(x, depth=x.depth + 1, in_contents=False) for x in blocks)
    yield Block("end of fold")


def text(words: str) -> Block:
    return Block("text", words)


def lead(words: str) -> Block:
    return Block("lead", words)


def verdict(words: str, passed: bool) -> Block:
    return Block("passed" if passed else "failed", words)


def bullets(items: Iterable[object]) -> Block:
    return Block("bullets", items=list(items))


def warnings(notes: Iterable[Note]) -> Block:
    return Block("warnings", items=[note for note in notes if note.warning])


def how_to_read(meanings: Mapping[str, str]) -> Iterator[Block]:
    yield section("Words in this report")
    yield Block("meanings", items=list(meanings.items()))


def picture(figure: Figure, caption: str) -> Block:
    return Block("picture", caption, [base64.b64encode(drawing.svg(figure)).decode()])


def table(
    frame: pd.DataFrame,
    caption: str,
    folded: bool = False,
    *,
    headings: Mapping[str, str] | None = None,
    links: Sequence[object] = (),
    bars: Sequence[str] = (),
    numbers: Sequence[str] = (),
) -> Block:
    """`headings` replace the usual ones. `links` holds a heading's key for each row's first cell.

    The columns in `bars` are shares, and each cell of theirs has a bar, all on one scale. Those in
    `numbers` hold numbers as text.
    """
    frame = frame.dropna(axis=1, how="all")
    bars = [name for name in bars if name in frame]
    lengths = frame[bars].reindex(columns=frame.columns).fillna(0).to_numpy(float)
    if bars:  # one far value in a later column must not shrink all the rest
        lengths = np.minimum(lengths / (min(lengths.max(), 2 * frame[bars[0]].max()) or 1), 1)
    rows = [
        [Cell(words, bar=length) for words, length in zip(*row, strict=True)]
        for row in zip(as_text(frame, bars).to_numpy(), lengths, strict=True)
    ]
    for row, link in zip(rows, links, strict=False):
        row[0] = row[0]._replace(link=link)
    columns = [
        (
            (headings or {}).get(name) or heading(name),
            name in numbers or pd.api.types.is_numeric_dtype(column),
        )
        for name, column in frame.items()
    ]
    is_folded = folded or (len(frame) > _LONGEST_OPEN_TABLE and not links)
    return Block("folded table" if is_folded else "table", caption, rows, columns)


def html(title: str, subtitle: str, blocks: Iterable[Block]) -> str:
    source = (resources.files(__package__) / "page.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    with drawing.style():  # figures are drawn as the blocks are taken
        shown = [block for block in blocks if block.items or block.kind in _WITHOUT_ITEMS]
    places = {x.key: number for number, x in reversed(list(enumerate(shown, 1))) if x.key}
    return template.render(title=title, subtitle=subtitle, blocks=shown, places=places)
