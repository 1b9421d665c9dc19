"""A program written against a release keeps working, and the fits that it saved keep opening."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import invoke, texts_in
from tests.released import program, record, record_fits

RELEASE = Path(__file__).with_name("072733f")
NAMES, OUTPUTS = (
    json.loads((RELEASE / f"{x}.json").read_text()) for x in ("public_names", "outputs")
)


def assert_holds(today, then):
    """All that was saved, with any new keys beside it."""
    if isinstance(then, dict | list):
        assert isinstance(then, dict) or len(today) == len(then)
        for key in then if isinstance(then, dict) else range(len(then)):
            assert_holds(today[key], then[key])
    else:
        assert today == then


def test_every_released_name_is_there_and_each_argument_has_its_place_and_default():
    today = record.public_names()
    for kind in ("names", "flags", "spec keys"):
        assert set(NAMES[kind]) - set(today[kind]) == set()
    for name, released in NAMES["functions"].items():
        found = today["functions"][name]
        by_position = [x for x in released if x[1] != "KEYWORD_ONLY"]
        assert found[: len(by_position)] == by_position and all(x in found for x in released)
        assert all(default for _, _, default in (x for x in found if x not in released)), name


@pytest.mark.parametrize("name", program.SPECS)
def test_a_released_fit_opens_whole_and_gives_its_premiums(name):
    fit, then = bt.load(RELEASE / f"{name}.zip"), pd.read_csv(RELEASE / f"{name}.csv")
    found = fit.score(pd.read_csv(RELEASE / "policies.csv"))
    np.testing.assert_allclose(found[list(then)], then, rtol=1e-12)
    with zipfile.ZipFile(RELEASE / f"{name}.zip") as archive:
        saved = json.loads(archive.read("fit.json"))
        for table in saved["tables"]:
            with archive.open(f"tables/{table}.parquet") as file:
                pd.testing.assert_frame_equal(fit.table(table), pd.read_parquet(file))
    assert_holds(fit.summary(), saved["summary"])


@pytest.mark.slow
@pytest.mark.parametrize("name", program.SPECS)
def test_a_released_fit_writes_its_files_again(name, tmp_path):
    bt.load(RELEASE / f"{name}.zip").save(tmp_path)
    for file, found in program.names_in(tmp_path).items():
        assert set(OUTPUTS.get(f"{name}: {file}", ())) <= set(found)


@pytest.mark.slow
@pytest.mark.parametrize("name", record_fits.SPECS)
def test_a_fit_of_85e3dae_opens_whole_with_its_premiums_and_without_policy_keys(name, tmp_path):
    folder = RELEASE.with_name("85e3dae")
    bt.load(folder / f"{name}.zip").save(tmp_path)
    then = pd.read_csv(folder / f"{name}.csv")
    with zipfile.ZipFile(folder / f"{name}.zip") as archive:
        manifest = json.loads(archive.read("fit.json"))
        saved, tables = manifest["summary"], {}
        for peril, part in (*manifest["perils"].items(), ("total", manifest)):
            for table, member in part["tables"].items():
                tables[peril, table] = pd.read_parquet(archive.open(member))
    for fit in (bt.load(folder / f"{name}.zip"), bt.load(tmp_path)):
        np.testing.assert_allclose(fit.score(folder / "policies.csv")[list(then)], then, rtol=1e-12)
        assert all(fit.summary()[key] == saved[key] for key in saved.keys() - {"notes", "perils"})
        for (peril, table), expected in tables.items():
            rows = fit.table(table)
            rows = rows[rows["peril"] == peril].reset_index(drop=True) if peril else rows
            pd.testing.assert_frame_equal(
                rows[list(expected)], expected, check_dtype=False, check_exact=True
            )
        for note, old in zip(fit.notes, saved["notes"], strict=True):
            assert note.message == re.sub(r', such as ("[^"]*",? ?)+', "", old["message"])
    assert ("KEY-" in str(saved)) == ("ledger" in name) and "KEY-" not in texts_in(tmp_path)


@pytest.mark.slow
def test_a_program_that_uses_all_of_the_release_gets_its_files_and_columns(tmp_path, monkeypatch):
    def command(*words):
        done = invoke(*words)
        assert done.exit_code == 0, done.output

    monkeypatch.chdir(tmp_path)
    with record.local_cluster() as cluster:
        outputs = program.main(command, cluster.scheduler_address)
    tables = {key: names for key, names in OUTPUTS.items() if "summary" not in key}
    lost = {key: set(names) - set(outputs.get(key, ())) for key, names in tables.items()}
    assert {key: names for key, names in lost.items() if names} == {}
