"""The encoding of a text file, and the file as text."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path

from bayes_tariff.notes import InputError
from bayes_tariff.reading.archives import open_lines

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gb18030", "cp1253"]
_WESTERN = set("àáâãäåæçèéêëìíîïðñòóôõöøùúûüýþßœšž€£°–—’‘“”§×·\u00a0")


def find_encoding(path: Path) -> tuple[str, bool]:
    """The encoding, and whether the file proves it. A legacy code page can only be guessed."""
    with open_lines(path) as file:
        block = file.read(1 << 22)
        for mark, encoding in _MARKS.items():
            if block.startswith(mark):
                return encoding, True
        even, odd = block[:2000:2].count(0), block[1:2000:2].count(0)
        if max(even, odd) > len(block[:2000]) / 5:
            return "utf-16-be" if even > odd else "utf-16-le", True
        decoder = codecs.getincrementaldecoder("utf-8")()
        lines = letters = 0
        while block:
            try:
                letters += _beyond_ascii(decoder.decode(block))
            except UnicodeDecodeError as error:
                text = block.decode("utf-8", "replace")
                if letters + _beyond_ascii(text) < 4 * text.count("\ufffd"):
                    return _code_page(block), False
                line = lines + block.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{path.name} is UTF-8, but line {line} has a byte that is not.\n"
                    "Correct that line, or set encoding if the whole file is in another."
                ) from None
            lines, block = lines + block.count(b"\n"), file.read(1 << 22)
    return "utf-8", True


def _beyond_ascii(text: str) -> int:
    return 0 if text.isascii() else len(text) - len(text.encode("ascii", "ignore"))


def _code_page(block: bytes) -> str:
    from charset_normalizer import from_bytes

    sample = b"\n".join([line for line in block.splitlines() if not line.isascii()][:500])
    # Detectors stumble on a few short words, so Western text that reads well is taken as such.
    text = sample.decode("cp1252", "replace").lower()
    foreign = [c for c in text if not c.isascii()]
    runs = any(not any(c.isascii() for c in text[i : i + 4]) for i in range(len(text) - 3))
    if set(foreign) <= _WESTERN and not runs:
        return "cp1252"
    wordlike = [page for page in _CODE_PAGES if not _has_sign_in_word(sample, page)]
    best = from_bytes(sample, cp_isolation=wordlike or _CODE_PAGES).best()
    return best.encoding if best else next(iter(wordlike), "latin-1")


def _has_sign_in_word(sample: bytes, encoding: str) -> bool:
    inner = re.findall(r"(?<=[a-z])[^\x00-\x7f](?=[a-z])", sample.decode(encoding, "replace"))
    return not all(c.isalpha() or c in "’–\u00a0" for c in inner)


@contextlib.contextmanager
def open_decoded(path: Path, encoding: str, errors: str = "strict") -> Iterator[io.TextIOWrapper]:
    """Universal newlines, and no byte-order mark."""
    is_utf_8 = encoding.lower().replace("_", "-") in ("utf-8", "utf8")
    with (
        open_lines(path) as file,
        io.TextIOWrapper(file, "utf-8-sig" if is_utf_8 else encoding, errors) as text,
    ):
        yield text
