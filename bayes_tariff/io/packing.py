"""A file's content, out of whatever the endings of its name say that it is packed in."""

import contextlib
import io
import re
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from types import SimpleNamespace
from typing import IO, Any

from fsspec.compression import compr
from fsspec.utils import infer_compression
from inflate64 import Inflater

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, quoted
from bayes_tariff.spec import limits

_NOT_THE_USERS = (".", "Thumbs.db", "_SUCCESS")  # what systems put into an archive


def _decompressor(method: int, known: Any = zipfile._get_decompressor) -> Any:  # type: ignore[attr-defined]
    """Method 9 is Deflate64, which Windows uses for large files and zipfile lacks."""
    return (
        SimpleNamespace(decompress=Inflater().inflate, eof=False) if method == 9 else known(method)
    )


zipfile._get_decompressor = _decompressor  # type: ignore[attr-defined]


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[tuple[IO[bytes], str]]:
    """The content, and the ending that is left of its name, such as ".csv"."""
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        name = PurePosixPath(re.sub(r"\.t(gz|bz2|xz)$", r".tar.\1", path.name.lower()))
        while method := "tar" if name.suffix == ".tar" else infer_compression(name.name):
            if method in ("zip", "tar"):
                file, name = _only_member(file, method, path.name, stack)
            else:
                file, name = compr[method](file, mode="rb"), PurePosixPath(name.stem)
            stack.enter_context(file)
        yield file, name.suffix


def whole_content(path: Path) -> io.BytesIO:
    content = io.BytesIO()
    with unpacked(path) as (file, _):
        while block := file.read(1 << 24):
            check_unpacked_size(content.tell() + len(block), path.name)
            content.write(block)
    content.seek(0)
    return content


def check_unpacked_size(size: int, name: str) -> None:
    if size > limits.UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {limits.UNPACKED_BYTES:,} bytes.\n"
            "Save the table as CSV or as plain Parquet, which can be of any size.",
            kind=Kind.LIMIT,
        )


def _only_member(
    file: IO[bytes], method: str, name: str, stack: contextlib.ExitStack
) -> tuple[IO[bytes], PurePosixPath]:
    if method == "zip":
        zipped = stack.enter_context(zipfile.ZipFile(file))
        names = [member.filename for member in zipped.infolist() if not member.is_dir()]
        extract: Any = zipped.open
    else:  # to its very end, where the packing around it has its checksum
        tar = stack.enter_context(tarfile.TarFile(fileobj=file, ignore_zeros=True))
        names, extract = [member.name for member in tar if member.isfile()], tar.extractfile
    members = [x for x in names if not PurePosixPath(x).name.startswith(_NOT_THE_USERS)]
    if len(members) != 1:
        raise InputError(
            f"{name} holds {len(members)} files{f' ({quoted(members)})' * bool(members)}. Unpack "
            "it and name one, or the folder if they are the parts of a Parquet table.",
            kind=Kind.FILE,
        )
    try:
        return extract(members[0]), PurePosixPath(members[0].lower())
    except RuntimeError:
        raise InputError(
            f"{name} has a password, or is packed by a method that we cannot read. Unpack it, and "
            "name the file inside.",
            kind=Kind.FILE,
        ) from None
