"""Progress, errors, notes and tables on the terminal."""

import contextlib
import re
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bayes_tariff import progress
from bayes_tariff.notes import InputError, Note, notes_warn, on_screen

if TYPE_CHECKING:
    import pandas as pd

BAD_INPUT, INTERRUPTED = 2, 130
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")  # a cell must not steer the terminal


@contextlib.contextmanager
def working() -> Iterator[None]:
    """Show what is being done, and turn bad input and Ctrl-C into an exit status."""
    token = notes_warn.set(False)
    try:
        with progress.showing(True):
            yield
    except InputError as error:
        say(str(error), "red", stderr=True)
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        say("Stopped. No partial result was written.", stderr=True)
        raise typer.Exit(INTERRUPTED) from None
    finally:
        notes_warn.reset(token)


def say(message: str, style: str = "", stderr: bool = False) -> None:
    Console(stderr=stderr).print(_plain(message, style), soft_wrap=True)


def show_notes(notes: Iterable[Note]) -> None:
    for note in sorted(notes, key=lambda note: note.warning):
        say(f"{'Warning' if note.warning else 'Note'}: {on_screen(note)}", "yellow" * note.warning)


def show_table(frame: "pd.DataFrame", title: str, most: int = 60) -> None:
    """With more than `most` rows, each factor shows only its first levels."""
    from bayes_tariff.report.cells import as_text, heading

    shown = frame.dropna(axis=1, how="all")
    if len(frame) > most and "factor" in frame:
        shown = shown.groupby([x for x in ("peril", "factor") if x in frame], sort=False).head(
            most // 4
        )
    hidden = f"{len(frame) - len(shown):,} more levels are not shown" * (len(shown) < len(frame))
    table = Table(title=title, caption=hidden, box=box.SIMPLE_HEAD, collapse_padding=True)
    for name, column in shown.items():
        side = "right" if column.dtype.kind in "iuf" else "left"
        table.add_column(heading(name), justify=side, overflow="fold")  # type: ignore[arg-type]
    for row in as_text(shown).itertuples(index=False):
        table.add_row(*map(_plain, row))
    if len(frame):
        Console(width=None if sys.stdout.isatty() else 160).print(table)


def _plain(text: str, style: str = "") -> Text:
    encoding = sys.stdout.encoding or "utf-8"
    return Text(_CONTROL.sub(" ", text).encode(encoding, "replace").decode(encoding), style)
