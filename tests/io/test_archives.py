"""Every valid archive is read, and every other is refused with its cause."""

import bz2
import gzip
import io
import lzma
import struct
import tarfile
import zipfile
import zlib

import inflate64
import pyarrow as pa
import pytest

import bayes_tariff as bt
from bayes_tariff.spec import limits
from tests.books import BOOK_SPEC, assert_reads_as, book, saved, workbook
from tests.helpers import refusal

TEXT = book().to_csv(index=False).encode()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def relabelled(packed, method=0, flags=0, content=TEXT):
    """A zip whose one member holds these bytes, with fields that zipfile would not write.

    They stand in the local header and again in the directory (PKWARE's APPNOTE, 4.3.7 and 4.3.12).
    """
    data = bytearray(zipped({"p.csv": packed}, zipfile.ZIP_STORED))
    for start in (6, data.rindex(b"PK\x01\x02") + 8):
        struct.pack_into("<HH", data, start, flags, method)
        struct.pack_into("<III", data, start + 8, zlib.crc32(content), len(packed), len(content))
    return bytes(data)


def deflate64(content):
    deflater = inflate64.Deflater()
    return relabelled(deflater.deflate(content) + deflater.flush(), 9, content=content)


def tarred(content, names=("export/p.csv",)):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name in names:
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


PACKED = {
    "p.csv.bz2": bz2.compress(TEXT),
    "two members.CSV.GZ": gzip.compress(TEXT[:99]) + gzip.compress(TEXT[99:]),
    "p.xz": lzma.compress(TEXT),
    "p.lzma": lzma.compress(TEXT, lzma.FORMAT_ALONE),
    "p.csv.zst": pa.compress(TEXT, "zstd", asbytes=True),
    "p.csv.lz4": pa.compress(TEXT, "lz4", asbytes=True),
    "bzip2.zip": zipped({"p.csv": TEXT}, zipfile.ZIP_BZIP2),
    "lzma.zip": zipped({"p.csv": TEXT}, zipfile.ZIP_LZMA),
    "from a mac.zip": zipped({"a/": "", "a/p.csv": TEXT, "__MACOSX/a/._p.csv": "x"}),
    "deflate64.zip": deflate64(TEXT),
    "p.tgz": gzip.compress(tarred(TEXT)),
    "p.tar.zst": pa.compress(tarred(TEXT), "zstd", asbytes=True),
    "from a mac.tar.gz": gzip.compress(tarred(TEXT, ["._p.csv", "p.csv", ".DS_Store"])),
    "zip.tar.gz": gzip.compress(tarred(zipped({"p.csv": TEXT}), ["p.zip"])),
    "gzip.zip": zipped({"p.csv.gz": gzip.compress(TEXT)}),
    "spark.zip": zipped({"p/part-0.parquet": book().to_parquet(), "p/_SUCCESS": ""}),
    "p.parquet.gz": gzip.compress(book().to_parquet()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PACKED)
def test_a_valid_archive_is_read(tmp_path, name):
    (tmp_path / name).write_bytes(PACKED[name])
    assert_reads_as(tmp_path / name, book())


def test_a_zipped_workbook_is_read(tmp_path):
    content = saved(book(), tmp_path / "p.xlsx").read_bytes()
    (tmp_path / "p.zip").write_bytes(zipped({"p.xlsx": content}))
    assert_reads_as(tmp_path / "p.zip", book())


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (relabelled(TEXT, flags=1), "password"),
        (relabelled(TEXT, 99, flags=1), "password"),
        (relabelled(TEXT, 98), "method"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), '"a.csv", "b.csv"'),
        (zipped({}), "0 files"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_an_archive_that_cannot_be_read_is_refused_with_the_cause(tmp_path, content, words):
    (tmp_path / "p.zip").write_bytes(content)
    assert words in refusal(bt.check, BOOK_SPEC, tmp_path / "p.zip")


@pytest.mark.parametrize("name", PACKED)
def test_a_damaged_archive_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(PACKED[name][: len(PACKED[name]) * 2 // 3])
    assert "is whole" in refusal(bt.check, BOOK_SPEC, tmp_path / name)


def test_a_second_file_in_a_tar_is_refused(tmp_path):
    (path := tmp_path / "p.tar").write_bytes(tarred(TEXT, ["a.csv", "b.csv"]))
    assert "2 files" in refusal(bt.check, BOOK_SPEC, path)


def test_a_changed_digit_in_a_packed_tar_is_found_by_its_checksum(tmp_path):
    whole = gzip.compress(tarred(TEXT) + bytes(1 << 20), 0)
    (path := tmp_path / "p.tar.gz").write_bytes(whole.replace(b",700.0", b",900.0"))
    assert "CRC" in refusal(bt.check, BOOK_SPEC, path)


@pytest.mark.parametrize("above", [b"", TEXT, TEXT + TEXT[TEXT.index(b"\n") :] * 9000], ids=len)
def test_a_line_over_the_limit_is_refused_before_the_rest_is_unpacked(tmp_path, above):
    line = gzip.compress(b"x" * limits.LINE_BYTES)
    (tmp_path / "p.gz").write_bytes(gzip.compress(above, 1) + line * 16 + b"\x1f\x8b damaged")
    assert f"limit of {limits.LINE_BYTES:,} " in refusal(bt.check, BOOK_SPEC, tmp_path / "p.gz")


def test_a_quote_that_stays_open_for_megabytes_is_refused_with_the_limit(tmp_path):
    rows = TEXT[TEXT.index(b"\n") :] * (10 * limits.LINE_BYTES // len(TEXT))
    (path := tmp_path / "p.csv").write_bytes(TEXT + b'"A' + rows)
    assert f"limit of {limits.LINE_BYTES:,} " in refusal(bt.check, BOOK_SPEC, path)


def test_each_other_refusal_for_size_names_its_limit(tmp_path, monkeypatch):
    wide = tmp_path / "wide.csv"
    wide.write_text("\n".join([",".join(map(str, range(limits.COLUMNS + 1)))] * 3))
    assert f"limit of {limits.COLUMNS:,}" in refusal(bt.check, BOOK_SPEC, wide)
    stray = workbook(book())
    stray.active["XFD1048576"] = 1
    message = refusal(bt.check, BOOK_SPEC, saved(stray, tmp_path / "stray.xlsx"))
    assert f"limit of {limits.SHEET_CELLS:,}" in message
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    assert "limit of 1,000" in refusal(bt.check, BOOK_SPEC, saved(book(), tmp_path / "p.xlsx"))


def test_only_what_must_be_held_whole_has_a_limit_on_its_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100)
    (path := tmp_path / "p.parquet.gz").write_bytes(PACKED["p.parquet.gz"])
    assert "limit of 100 bytes" in refusal(bt.check, BOOK_SPEC, path)
    (path := tmp_path / "p.tgz").write_bytes(PACKED["p.tgz"])
    assert_reads_as(path, book())
