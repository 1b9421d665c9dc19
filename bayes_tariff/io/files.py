"""Writing files whole or not at all, never over another's, and CSV that a spreadsheet will not run.

Beside each result is a hidden list of its files' checksums, in the form that sha256sum writes. It
shows which files are ours, and that nobody has edited them.
"""

import codecs
import contextlib
import hashlib
import os
import re
import secrets
import shutil
import signal
import threading
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError

_FORMULA = re.compile(r"\s*(?:[=@]|[-+](?![\d\s.,–%]*(?:[eE][-+]?\d+)?[-+\s]*$))|[\t\r]")


@dataclass(frozen=True)
class Destination:
    folder: Path
    result: str  # only an earlier one of this name is replaced; "" if none ever is
    reads: Collection[Path] = ()  # the files and folders that the result comes from

    @property
    def _list(self) -> Path:
        return self.folder / f".{self.result}.sha256"

    def _earlier(self) -> dict[str, str]:
        lines = self._list.read_text("utf-8", "replace").splitlines() if self._list.exists() else []
        sums = {Path(line[66:]).name: line[:64] for line in lines}
        return {name: checksum for name, checksum in sums.items() if (self.folder / name).is_file()}

    def check(self, names: Iterable[str], same: Collection[str] = ()) -> None:
        """Fail if writing these files would lose one. Those that stay the `same` lose nothing."""
        with self._writing():
            if not (first := next(filter(os.path.exists, self._upwards()))).is_dir():
                raise NotADirectoryError(f'"{first}" is not a folder')
            _new_folder(first).rmdir()  # only trying shows what Windows and shared drives allow
            earlier, reads = self._earlier(), list(filter(os.path.exists, self.reads))
            for name in sorted({*names, *earlier}.difference(same)):
                if not (file := self.folder / name).exists() or not file.stat().st_size:
                    continue
                if any(x.samefile(file) or x.samefile(self.folder) for x in reads):
                    why = "is among the inputs (the data, a fit or the tariff in force)"
                elif name not in earlier:
                    why = "is there already"
                elif earlier[name] != _checksum(file):
                    why = "has been edited since it was written"
                else:
                    continue
                message = f'"{file}" {why}, and would be lost. Move it, or choose another place.'
                raise InputError(message, kind=Kind.OUTPUT)

    @contextlib.contextmanager
    def staged(self) -> Iterator[Path]:
        """A scratch folder, whose files take the place of the earlier result once all are there."""
        made = [path for path in self._upwards() if not os.path.exists(path)]
        with self._writing(), _until_tidy(signal.SIGTERM), contextlib.ExitStack() as tidy:
            for path in reversed(made):
                path.mkdir(exist_ok=True)
                tidy.callback(_remove_if_empty, path)
            tidy.callback(shutil.rmtree, scratch := _new_folder(self.folder), ignore_errors=True)
            yield scratch
            sums = {file.name: _checksum(file) for file in sorted(scratch.iterdir())}
            there = (x for x in sums if (self.folder / x).is_file())
            self.check(sums, same=[x for x in there if _checksum(self.folder / x) == sums[x]])
            if self.result:
                listed = "".join(f"{checksum}  {name}\n" for name, checksum in sums.items())
                (scratch / self._list.name).write_bytes(listed.encode())
            for file in scratch.iterdir():
                with file.open("rb+") as handle:
                    os.fsync(handle.fileno())
            with _until_tidy(signal.SIGINT, signal.SIGTERM, wait=True):
                self._swap(scratch)

    def _swap(self, scratch: Path) -> None:
        """The earlier files are set aside first, so that they can be put back."""
        new, aside = sorted(os.listdir(scratch)), _new_folder(self.folder, "earlier")
        old = (x for x in sorted({*new, *self._earlier()}) if (self.folder / x).exists())
        renames = [(self.folder / x, aside / x) for x in old]
        renames += [(scratch / x, self.folder / x) for x in new]
        try:
            with contextlib.ExitStack() as undo:
                for source, target in renames:
                    source.replace(target)
                    undo.callback(target.replace, source)
                undo.pop_all()
        except OSError as error:
            if _remove_if_empty(aside):
                raise
            message = f'Writing failed midway ({error}). Move the files in "{aside}" back.'
            raise InputError(message, kind=Kind.OUTPUT) from None
        shutil.rmtree(aside, ignore_errors=True)

    def _upwards(self) -> list[Path]:
        return [self.folder, *self.folder.absolute().parents]

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f'Could not write to "{self.folder}" ({error}). What was there is unchanged.\n'
                "Free some space, close any of its files that are open, or choose another place.",
                kind=Kind.OUTPUT,
            ) from None


def is_as_written(file: Path, result: str) -> bool | None:
    """None if no result has listed it."""
    listed = Destination(file.parent, result)._earlier().get(file.name)
    return None if listed is None else listed == _checksum(file)


def _checksum(file: Path) -> str:
    with file.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def _new_folder(parent: Path, purpose: str = "writing") -> Path:
    """Not by mkdtemp, whose files on Windows stay closed to all but their owner."""
    (folder := parent / f".{purpose}-{secrets.token_hex(4)}").mkdir()
    return folder


def _remove_if_empty(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.rmdir()
    return not folder.exists()


@contextlib.contextmanager
def _until_tidy(*numbers: int, wait: bool = False) -> Iterator[None]:
    """These signals take effect once the block is left, which is at once unless they `wait`."""
    caught: list[int] = []

    def catch(number: int, _: object) -> None:
        caught.append(number)
        if not wait:
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    ours = (x for x in numbers if is_main and (wait or signal.getsignal(x) == signal.SIG_DFL))
    handlers = {number: signal.signal(number, catch) for number in ours}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in caught:
            signal.raise_signal(number)


def path_from(folder: Path, file: str | Path) -> str:
    """For a spec in that folder: relative, unless the two share only a drive or the root."""
    file, folder = Path(file).resolve(), folder.resolve()
    is_near = file.parts[:2] == folder.parts[:2]
    return (Path(os.path.relpath(file, folder)) if is_near else file).as_posix()


def as_text(value: object) -> object:
    """An apostrophe before what a spreadsheet would run. `-5` and `18-25` stay as they are."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_csv(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """In UTF-8. Beyond ASCII it has a byte-order mark, without which Excel garbles the letters."""
    is_ascii, plain = True, path.with_name("plain")
    with plain.open("wb") as file:
        for number, table in enumerate(parts):
            text = _safe(table).to_csv(index=False, header=not number, lineterminator="\n")
            is_ascii &= text.isascii()
            file.write(text.encode())
    if is_ascii:
        plain.replace(path)
        return
    with plain.open("rb") as source, path.open("wb") as marked:
        marked.write(codecs.BOM_UTF8)
        shutil.copyfileobj(source, marked)
    plain.unlink()


def _safe(table: pd.DataFrame) -> pd.DataFrame:
    safe = table.copy(deep=False)
    for i, (_, column) in enumerate(table.items()):
        if not pd.api.types.is_numeric_dtype(column):
            risky = [value for value in column.dropna().unique() if as_text(value) is not value]
            if risky:
                safe.isetitem(i, column.astype(object).map(as_text))
    return safe.rename(columns=as_text)
