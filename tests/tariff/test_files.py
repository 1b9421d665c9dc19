"""No command loses a file, and no result gives a policy away."""

import codecs
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.api import common
from bayes_tariff.io import files
from tests.books import book, saved
from tests.helpers import QUICK, invoke, one_model, refusal, texts_in, two_part, write

SPEC = """
data = {{ file = "{file}", exposure = "exposure", claims = "claims" }}
frequency = {{ formula = "zone" }}
"""


def contents(folder):
    return {x.name: x.is_file() and x.read_bytes() for x in folder.iterdir()}


def put(folder, result="fit", reads=(), **texts):
    with files.Destination(folder, result, reads).staged() as scratch:
        for name, text in texts.items():
            write(scratch / name, text)


def test_an_unedited_earlier_result_is_replaced_whole_and_other_files_stay(tmp_path):
    put(tmp_path, a="1", b="1")
    write(tmp_path / "mine", "x")
    put(tmp_path, a="2", c="2")
    found = {name: text for name, text in contents(tmp_path).items() if name[0] != "."}
    assert found == {"a": b"2", "c": b"2", "mine": b"x"}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda folder: write(folder / "a", "edited"), "has been edited"),
        (lambda folder: write(folder / "b", "edited, and no longer written"), "has been edited"),
        (lambda folder: write(folder / "c", "the user's"), "is there already"),
        (lambda folder: put(folder, "monitor", c="of another command"), "is there already"),
        (lambda folder: (folder / "c").mkdir(), "is there already"),
    ],
)
def test_a_file_that_is_not_ours_as_we_wrote_it_is_never_replaced(tmp_path, change, words):
    put(tmp_path, a="1", b="1")
    change(tmp_path)
    before = contents(tmp_path)
    assert words in refusal(put, tmp_path, a="2", c="2") and contents(tmp_path) == before


def test_an_input_is_known_under_another_name_or_by_its_folder(tmp_path):
    put(folder := tmp_path / "result", a="1")
    (tmp_path / "link").symlink_to(folder / "a")
    for reads in ([tmp_path / "link"], [folder / ".." / "result"]):
        assert "among the inputs" in refusal(put, folder, reads=reads, a="2")
        put(folder, reads=reads, a="1")  # the same bytes lose nothing


@pytest.mark.parametrize("failing", range(6))
def test_a_rename_that_fails_leaves_the_earlier_result_whole(tmp_path, monkeypatch, failing):
    put(tmp_path, a="1", b="1")
    before, calls, rename = contents(tmp_path), [], Path.replace

    def replace(source, target):
        calls.append(source)
        if len(calls) == failing + 1:
            raise PermissionError("open in a spreadsheet")
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    assert "unchanged" in refusal(put, tmp_path, a="2", b="2") and contents(tmp_path) == before


def test_a_folder_that_cannot_be_written_to_is_tried_once(tmp_path, monkeypatch):
    def refuse(path):
        tried.append(path)
        raise PermissionError("as on Windows, where os.access says that it can")

    tried = []
    monkeypatch.setattr(Path, "mkdir", refuse)
    assert "Could not write" in refusal(common.check_destination, tmp_path, "fit", ())
    assert len(tried) == 1


def test_the_scratch_folder_is_as_open_as_any_other(tmp_path):
    (plain := tmp_path / "plain").mkdir()
    with files.Destination(tmp_path, "fit").staged() as scratch:
        assert scratch.stat().st_mode == plain.stat().st_mode


@pytest.mark.slow
def test_a_polite_kill_leaves_nothing_behind(tmp_path):
    script = """
import pathlib, signal, sys
from bayes_tariff.io.files import Destination
with Destination(pathlib.Path(sys.argv[1]), "fit").staged() as scratch:
    (scratch / "a").write_text("half")
    signal.raise_signal(signal.SIGTERM)
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "new/result"])
    assert done.returncode == -signal.SIGTERM and not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("command", "name"),
    [("fit", "total.csv"), ("compare", "lift.csv"), ("suggest", "steps.csv")],
)
def test_a_command_sees_that_it_would_replace_its_input_before_it_reads_it(tmp_path, command, name):
    write(tmp_path / name, "no portfolio at all")
    done = invoke(command, write(tmp_path / "s.toml", SPEC.format(file=name)), "--out", tmp_path)
    assert done.exit_code == 2 and "among the inputs" in done.output


@pytest.mark.slow
def test_the_commands_on_a_saved_fit_spare_it_and_their_own_inputs(rich_folder, tmp_path):
    folder = shutil.copytree(rich_folder, tmp_path / "fit")
    quotes, rules = saved(book(), tmp_path / "mix.csv"), write(tmp_path / "r.toml", "[tariff]")
    before = contents(folder), quotes.read_bytes()
    for words in (
        ("select", folder, rules, "--out", folder),
        ("monitor", folder, quotes, "--out", tmp_path),
    ):
        assert "among the inputs" in invoke(*words).output
    assert invoke("export", folder, "--out", folder).exit_code == 0  # it has all its files
    assert (contents(folder), quotes.read_bytes()) == before
    assert {x for x in before[0] if x[0] != "."} <= set(common.file_names("fit"))


@pytest.mark.slow
def test_a_priced_file_replaces_neither_the_quotes_nor_a_table_of_the_fit(
    plain_fit, policies, tmp_path
):
    plain_fit.save(tmp_path)
    quotes = saved(policies[:9], tmp_path / "quotes.csv")
    for out in (quotes, tmp_path / "rates.csv"):
        assert "would be lost" in refusal(plain_fit.score_to, out, quotes)
    for rows in (policies[:9], policies[:5]):
        plain_fit.score_to(tmp_path / "priced.csv", rows)
    assert len(pd.read_csv(tmp_path / "priced.csv")) == 5


def test_a_file_on_another_drive_is_named_by_its_whole_path(monkeypatch):
    class OnWindows(PureWindowsPath):
        def resolve(self):
            return self

    monkeypatch.setattr(files, "Path", OnWindows)
    assert files.path_from(OnWindows("C:/pricing"), "D:/data/p.csv") == "D:/data/p.csv"


@pytest.mark.slow
def test_no_saved_result_holds_a_key_or_the_text_of_a_row(policies, tmp_path):
    rows = policies[:1500].assign(key=[f"KEY-{i}" for i in range(1500)], holder="Ms Secret")
    lines = rows.loc[rows.index.repeat(rows["claims"]), ["key"]].reset_index(drop=True)
    lines["paid"] = np.random.default_rng(0).gamma(2, 500, len(lines)).round(2).astype(object)
    lines.loc[:3, "paid"], lines.loc[5, "key"] = [0, -5, "ask Ms Secret", 0], "KEY-none"
    rows = pd.concat(
        [rows.drop(columns=["claims", "cost"]), pd.DataFrame({"key": ["By Ms Secret"]})]
    )
    data = {"policy": "key", "exposure": "exposure", "invalid_rows": "drop"}
    spec = two_part("fuel", data=data, claims={"cost": "paid"}, sampling=QUICK)
    fit = bt.fit(spec, rows, claims=lines)
    with pytest.warns(bt.NoteWarning) as on_screen:
        bt.check(spec, rows, claims=lines)
    said = " ".join(str(warning.message) for warning in on_screen)
    assert "KEY-" in said and "Secret" in said, said
    results = [
        fit,
        fit.select({"tariff": {"round": 0.05}}, rows[1:], claims=lines),
        fit.monitor(rows, claims=lines),
        bt.compare([spec], rows, claims=lines, folds=2, group="key"),
        bt.suggest(spec, rows, claims=lines, columns=["fuel"]),
    ]
    for number, result in enumerate(results):
        result.save(tmp_path / str(number))
        text = texts_in(tmp_path / str(number))
        assert "KEY-" not in text and "Secret" not in text, type(result)


@pytest.mark.parametrize(
    ("label", "is_guarded"),
    [
        ("-2+3", True),
        ("-2-3", True),
        ("+1-800", True),
        ("-5", False),
        ("-1.5e-3", False),
        ("-", False),
        ("18-25", False),
    ],
)
def test_a_label_that_a_spreadsheet_would_compute_gets_an_apostrophe(label, is_guarded):
    assert files.as_text(label) == "'" * is_guarded + label


def test_a_csv_has_a_byte_order_mark_if_any_part_of_it_is_beyond_ascii(tmp_path):
    bern, zurich = (pd.DataFrame({"town": [x]}) for x in ("Bern", "Zürich"))
    files.write_csv([bern, bern], path := tmp_path / "p.csv")
    assert path.read_bytes() == b"town\nBern\nBern\n"
    files.write_csv([bern, zurich], path)
    assert path.read_bytes() == codecs.BOM_UTF8 + "town\nBern\nZürich\n".encode()


@pytest.mark.slow
def test_a_control_character_in_a_base_level_leaves_the_workbook_valid(tmp_path):
    spec = one_model("frequency", "zone", {"zone": {"base": "A\x01B"}}) | {"sampling": QUICK}
    bt.fit(spec, book().replace({"zone": {"A": "A\x01B"}})).save(tmp_path)
    with zipfile.ZipFile(tmp_path / "tariff.xlsx") as archive:
        sheet = ElementTree.fromstring(archive.read("xl/worksheets/sheet1.xml"))
    assert "A_x0001_B" in sheet.itertext()
