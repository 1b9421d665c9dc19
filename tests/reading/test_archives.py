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
from bayes_tariff.reading import archives
from bayes_tariff.spec import limits
from tests.books import BOOK_SPEC, assert_reads_as, book, saved, with_data, workbook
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
    **{f"bzip2 {level}": bz2.compress(TEXT, level) for level in (1, 5, 9)},
    "two gzip members": gzip.compress(TEXT[:99]) + gzip.compress(TEXT[99:]),
    "xz": lzma.compress(TEXT),
    "lzma": lzma.compress(TEXT, lzma.FORMAT_ALONE),
    "zstd": pa.compress(TEXT, "zstd", asbytes=True),
    "lz4": pa.compress(TEXT, "lz4", asbytes=True),
    "zip of bzip2": zipped({"p.csv": TEXT}, zipfile.ZIP_BZIP2),
    "zip of lzma": zipped({"p.csv": TEXT}, zipfile.ZIP_LZMA),
    "zip from a mac": zipped({"a/": "", "a/p.csv": TEXT, "__MACOSX/a/._p.csv": "x"}),
    "deflate64": deflate64(TEXT),
    "tar.gz": gzip.compress(tarred(TEXT)),
    "tar.zst": pa.compress(tarred(TEXT), "zstd", asbytes=True),
    "tar from a mac": gzip.compress(tarred(TEXT, ["._p.csv", "p.csv", ".DS_Store"])),
    "zip in tar.gz": gzip.compress(tarred(zipped({"p.csv": TEXT}))),
    "zip in lz4": pa.compress(zipped({"p.csv": TEXT}), "lz4", asbytes=True),
    "zstd after a skippable frame": b"\x50\x2a\x4d\x18\1\0\0\0x"
    + pa.compress(TEXT, "zstd", asbytes=True),
    "gzip in zip": zipped({"p.csv.gz": gzip.compress(TEXT)}),
    "parquet as spark leaves it": zipped({"p/part-0": book().to_parquet(), "p/_SUCCESS": ""}),
    "parquet in gzip": gzip.compress(book().to_parquet()),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", PACKED)
def test_a_valid_archive_is_read_whatever_its_name(tmp_path, way):
    (tmp_path / "p").write_bytes(PACKED[way])
    assert_reads_as(tmp_path / "p", book())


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
        (gzip.compress(tarred(b"not,the\ntable,\xe4", ["a.csv", "b.csv"])), '"a.csv", "b.csv"'),
        (tarred(TEXT, ["a.csv"]) + tarred(TEXT, ["b.csv"]), '"a.csv", "b.csv"'),
        (tarred(TEXT, [".DS_Store"]), "0 files"),
        (b"7z\xbc\xaf\x27\x1c" + TEXT, "7-Zip"),
        (b"Rar!\x1a\x07\0" + TEXT, "RAR"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_an_archive_that_cannot_be_read_is_refused_with_the_cause(tmp_path, content, words):
    (tmp_path / "p.zip").write_bytes(content)
    assert words in refusal(bt.check, BOOK_SPEC, tmp_path / "p.zip")


@pytest.mark.parametrize("way", PACKED)
def test_a_damaged_archive_is_refused(tmp_path, way):
    whole = PACKED[way]
    (tmp_path / "cut").write_bytes(whole[: len(whole) * 2 // 3])
    assert "cut " in refusal(bt.check, BOOK_SPEC, tmp_path / "cut")


def test_a_second_file_in_a_tar_is_refused_however_late_it_comes(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "_BLOCKS_AHEAD", 0)
    (path := tmp_path / "p.tar").write_bytes(tarred(TEXT, ["a.csv", "b.csv"]))
    assert "2 files" in refusal(bt.check, with_data(BOOK_SPEC, encoding="utf-8"), path)


def test_a_changed_digit_in_a_packed_tar_is_found_by_its_checksum(tmp_path):
    whole = gzip.compress(tarred(TEXT) + bytes(1 << 20), 0)
    (path := tmp_path / "p.tar.gz").write_bytes(whole.replace(b",700.0", b",900.0"))
    assert "CRC" in refusal(bt.check, BOOK_SPEC, path)


@pytest.mark.parametrize("above", [b"", TEXT, TEXT + TEXT[TEXT.index(b"\n") :] * 9000], ids=len)
def test_a_line_over_the_limit_is_refused_before_the_rest_is_unpacked(tmp_path, above):
    line = gzip.compress(b"x" * limits.LINE_BYTES)
    (tmp_path / "p.gz").write_bytes(gzip.compress(above, 1) + line * 16 + b"\x1f\x8b damaged")
    assert f"limit of {limits.LINE_BYTES:,} " in refusal(bt.check, BOOK_SPEC, tmp_path / "p.gz")


def test_a_line_over_the_limit_is_refused_early_in_a_tar_too(tmp_path):
    member = tarfile.TarInfo("p.csv")
    member.size = 3 << 30
    line = gzip.compress(b"x" * limits.LINE_BYTES)
    (path := tmp_path / "p.tar.gz").write_bytes(gzip.compress(member.tobuf()) + line * 99 + b"cut")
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


def test_a_packed_zip_stops_at_the_limit_and_a_packed_tar_has_none(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100)
    (path := tmp_path / "p").write_bytes(PACKED["zip in lz4"])
    assert "limit of 100 bytes" in refusal(bt.check, BOOK_SPEC, path)
    path.write_bytes(PACKED["tar.zst"])
    assert_reads_as(path, book())
