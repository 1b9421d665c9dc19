"""A page as a list of blocks, and its form as one HTML file that needs nothing else."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib import resources

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from bayes_tariff.notes import Note
from bayes_tariff.report import drawing
from bayes_tariff.report.cells import as_text, heading

_LONGEST_OPEN_TABLE = 45
_WITHOUT_ITEMS = ("section", "subsection", "text")


@dataclass(frozen=True)
class Block:
    kind: str
    text: str = ""
    items: Sequence[object] = ()
    columns: Sequence[tuple[str, bool]] = ()  # each heading, and whether the column holds numbers


def section(title: str) -> Block:
    return Block("section", title)


def nested(blocks: Iterable[Block], name: str) -> Iterator[Block]:
    """With their sections one level down, and out of the table of contents."""
    return (Block("subsection", f"{name}: {x.text}") if x.kind == "section" else x for x in blocks)


def text(words: str) -> Block:
    return Block("text", words)


def bullets(items: Iterable[object]) -> Block:
    return Block("bullets", items=list(items))


def warnings(notes: Iterable[Note]) -> Block:
    return Block("warnings", items=[note for note in notes if note.warning])


def picture(figure: Figure, caption: str) -> Block:
    return Block("picture", caption, [base64.b64encode(drawing.svg(figure)).decode()])


def table(frame: pd.DataFrame, caption: str, folded: bool = False) -> Block:
    frame = frame.dropna(axis=1, how="all")
    numeric = [pd.api.types.is_numeric_dtype(column) for _, column in frame.items()]
    return Block(
        "folded" if folded or len(frame) > _LONGEST_OPEN_TABLE else "table",
        caption,
        as_text(frame).to_numpy().tolist(),
        list(zip(map(heading, frame), numeric, strict=True)),
    )


def html(title: str, subtitle: str, blocks: Iterable[Block]) -> str:
    source = (resources.files(__package__) / "page.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    with drawing.style():  # figures are drawn as the blocks are taken
        shown = [block for block in blocks if block.items or block.kind in _WITHOUT_ITEMS]
    return template.render(title=title, subtitle=subtitle, blocks=shown)
