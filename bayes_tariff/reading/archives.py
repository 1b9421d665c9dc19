"""Packed files, known by their first bytes and unpacked as a stream."""

import bz2
import contextlib
import copy
import gzip
import io
import itertools
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any
from xml.etree import ElementTree

import pyarrow as pa

from bayes_tariff.notes import InputError, quoted
from bayes_tariff.spec import limits

DAMAGE = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError),
    *(zipfile.BadZipFile, tarfile.TarError, ElementTree.ParseError, pa.ArrowException),
)
ZIP = b"PK\x03\x04"

_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ|\x5d\0\0": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda file: pa.CompressedInputStream(
        file, "zstd"
    ),
    rb"\x04\x22\x4d\x18": lambda file: pa.CompressedInputStream(file, "lz4"),
}
_OTHERS = {b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR", b"\x1f\x9d": "Unix compress"}
_LAYERS = 4
_DEFLATE64 = 9
_BLOCK_BYTES = 1 << 20
_BLOCKS_AHEAD = 64  # of a tar, so that a second file in it is usually the first fault to be named


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """The file's content, out of whatever it is packed in. A workbook counts as content."""
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        for _ in range(_LAYERS):
            if (inner := _unpacked(file, path.name)) is None:
                break
            file = stack.enter_context(io.BufferedReader(inner))
            if _is_zip(file.peek(512)):
                file = _on_disk(file, path.name, stack)
        yield file


@contextlib.contextmanager
def open_lines(path: Path) -> Iterator[IO[bytes]]:
    """As `open_bytes`, for text: it stops as soon as a line passes the limit."""
    with open_bytes(path) as file:
        blocks = _with_short_lines(file, path.name)
        with io.BufferedReader(_Blocks(blocks)) as lines:
            yield lines


def whole_content(path: Path) -> bytes:
    blocks: list[bytes] = []
    with open_bytes(path) as file:
        while block := file.read(1 << 24):
            blocks.append(block)
            check_unpacked_size(len(blocks) << 24, path.name)
    return b"".join(blocks)


def check_unpacked_size(size: int, name: str) -> None:
    if size > limits.UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {limits.UNPACKED_BYTES:,} bytes.\n"
            "Save the table as CSV or as plain Parquet, which can be of any size."
        )


def line_too_long(name: str) -> InputError:
    return InputError(
        f"{name} has a line or a quoted cell that is longer than the limit of "
        f"{limits.LINE_BYTES:,} bytes.\nCheck that it is a table, and that its quotes are closed."
    )


def _unpacked(file: io.BufferedReader, name: str) -> Any:
    """The next layer, or None if the file is not packed."""
    start = file.peek(512)
    for pattern, opener in _STREAMS.items():
        if re.match(pattern, start):
            return opener(file)
    for magic, kind in _OTHERS.items():
        if start.startswith(magic):
            raise InputError(f"{name} is a {kind} archive. Unpack it, or pack it as zip or gzip.")
    if start[257:263] in (b"ustar\0", b"ustar "):
        blocks = _untarred(file, name)
        return _Blocks(itertools.chain(list(itertools.islice(blocks, _BLOCKS_AHEAD)), blocks))
    if not _is_zip(start):
        return None
    archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
        file.seek(0)
        return None
    files = [x.filename for x in archive.infolist() if not x.is_dir() and _is_users(x.filename)]
    return _member(archive, archive.getinfo(_only(files, name)), name)


def _is_zip(start: bytes) -> bool:
    return start.startswith((ZIP, b"PK\x05\x06"))


def _untarred(file: IO[bytes], name: str) -> Iterator[bytes]:
    """In one pass, and on to the very end, where the layer around it keeps its checksum."""
    files: list[str] = []
    with tarfile.open(fileobj=file, mode="r|", ignore_zeros=True) as tar:
        for member in (x for x in tar if x.isfile() and _is_users(x.name)):
            files.append(member.name)
            content = tar.extractfile(member) if len(files) == 1 else None
            while content and (block := content.read(_BLOCK_BYTES)):
                yield block
    _only(files, name)


def _on_disk(stream: IO[bytes], name: str, stack: contextlib.ExitStack) -> Any:
    """A temporary copy, since a zip is read from its end."""
    held = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115, the stack closes it
    while block := stream.read(1 << 24):
        check_unpacked_size(held.tell() + len(block), name)
        held.write(block)
    held.seek(0)
    return held


def _is_users(member: str) -> bool:
    """Whether the user put it there, and not the operating system."""
    return not PurePosixPath(member).name.startswith((".", "Thumbs.db", "_SUCCESS"))


def _only(files: list[str], name: str) -> str:
    if len(files) != 1:
        raise InputError(
            f"{name} holds {len(files)} files{f' ({quoted(files)})' * bool(files)}. Unpack it and "
            "name one, or the folder if they are the parts of a Parquet table."
        )
    return files[0]


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> Any:
    if member.flag_bits & 1:
        raise InputError(f"{name} is locked with a password. Unpack it, and name the file inside.")
    if member.compress_type == _DEFLATE64:
        return _Blocks(_inflated(archive, member))
    try:
        return archive.open(member)
    except (NotImplementedError, RuntimeError):
        raise InputError(
            f"{name} is packed by a method that we cannot read (number {member.compress_type}). "
            "Unpack it, and name the file inside."
        ) from None


def _inflated(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Deflate64, which Windows uses for large files and zipfile cannot read."""
    import inflate64

    packed = copy.copy(member)
    packed.compress_type, packed.file_size = zipfile.ZIP_STORED, member.compress_size
    del packed.CRC  # it is that of the unpacked bytes
    inflater, checksum = inflate64.Inflater(), 0
    with archive.open(packed) as file:
        while block := file.read(4096):  # few, since each byte may give thousands
            try:
                block = inflater.inflate(block)
            except ValueError as error:
                raise zipfile.BadZipFile(error) from None
            checksum = zlib.crc32(block, checksum)
            yield block
    if checksum != member.CRC:
        raise zipfile.BadZipFile("its checksum is wrong")


class _Blocks(io.RawIOBase):
    """Blocks of bytes, as a file."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.blocks, self.held = blocks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self.held and (block := next(self.blocks, None)) is not None:
            self.held = memoryview(block)
        size = min(len(buffer), len(self.held))
        buffer[:size], self.held = self.held[:size], self.held[size:]
        return size


def _with_short_lines(file: IO[bytes], name: str) -> Iterator[bytes]:
    unended = 0  # bytes since the last line end
    while block := file.read(limits.LINE_BYTES):
        end = re.search(rb"[\r\n]", block)
        if unended + (end.start() if end else len(block)) > limits.LINE_BYTES:
            raise line_too_long(name)
        last = max(block.rfind(b"\n"), block.rfind(b"\r"))
        unended = len(block) - 1 - last if end else unended + len(block)
        yield block
