"""Writing files whole or not at all, and CSV that a spreadsheet will not run."""

import contextlib
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import pandas as pd

from bayes_tariff.notes import InputError

_FORMULA = re.compile(r"\s*(?:[=@]|[-+](?![\d\s.,\-–+%]*(?:[eE][-+]?\d+)?$))|[\t\r]")


def check_folder(folder: Path) -> None:
    """Fail before the work is done, if results cannot go here."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f'"{existing}" is not a folder that can be written to. Choose another.')


@contextlib.contextmanager
def staged(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` once all of them are on disk.

    `outdated` names files of an earlier result, which go unless they are written again.
    """
    check_folder(folder)
    created, scratch = not folder.exists(), None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
        yield scratch
        files = sorted(scratch.iterdir())
        for file in files:
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
            if (old := folder / file.name).exists():
                old.open("rb+").close()  # fails now, not midway, if a spreadsheet has it open
        with _uninterrupted():
            for file in files:
                file.replace(folder / file.name)
            for name in set(outdated) - {file.name for file in files}:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f'Could not write to "{folder}" ({error}). What was there is unchanged.\n'
            "Free some space, close any of its files that are open, or choose another place."
        ) from None
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        if created and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a polite kill for the moment that the renames take."""
    held: list[int] = []
    numbers = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    handlers = {number: signal.signal(number, lambda n, _: held.append(n)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)


def as_text(value: object) -> object:
    """An apostrophe before what a spreadsheet would run. `-5` and `18-25` stay as they are."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_csv(table: pd.DataFrame, target: Path | IO[str], header: bool = True) -> None:
    safe = table.copy(deep=False)
    for i, (_, column) in enumerate(table.items()):
        if not pd.api.types.is_numeric_dtype(column):
            risky = [value for value in column.dropna().unique() if as_text(value) is not value]
            if risky:
                safe.isetitem(i, column.astype(object).map(as_text))
    safe.rename(columns=as_text).to_csv(
        target, index=False, header=header, encoding="utf-8", lineterminator="\n"
    )
