"""A program written against a release keeps working, and the fits that it saved keep opening."""

import functools
import inspect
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
MODELS = ("frequency", "severity", "pure_premium", "loss_ratio", "large_claims")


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
    assert saved["summary"].items() <= fit.summary().items()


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
        saved = json.loads(archive.read("fit.json"))["summary"]
    for fit in (bt.load(folder / f"{name}.zip"), bt.load(tmp_path)):
        np.testing.assert_allclose(fit.score(folder / "policies.csv")[list(then)], then, rtol=1e-12)
        assert all(fit.summary()[key] == saved[key] for key in saved.keys() - {"notes", "perils"})
        for note, old in zip(fit.notes, saved["notes"], strict=True):
            assert note.message == re.sub(r', such as ("[^"]*",? ?)+', "", old["message"])
    assert ("KEY-" in str(saved)) == ("ledger" in name) and "KEY-" not in texts_in(tmp_path)


def keys_in(spec):
    for table, own in spec.items():
        yield table
        for keys in own.values() if table == "variables" else [own]:
            path = "MODEL" if table in MODELS else table
            yield from (f"{path}.{key}" for key in keys)
            yield from (f"{path}.priors.{key}" for key in keys.get("priors", ()))


@pytest.fixture
def used(monkeypatch):
    """The functions, arguments and spec keys that come into use."""
    found = set()

    def watched(name, function):
        @functools.wraps(function)
        def watch(*args, **kwargs):
            given = inspect.signature(function).bind(*args, **kwargs).arguments
            if inspect.currentframe().f_back.f_code.co_filename == program.__file__:
                found.update([name, *(f"{name}({argument})" for argument in given)])
                found.update(keys_in(given["spec"]) if isinstance(given.get("spec"), dict) else ())
            return function(*args, **kwargs)

        return watch

    for name, owner, own in list(record.functions()):
        if isinstance(member := getattr(owner, own), property):
            monkeypatch.setattr(owner, own, property(watched(name, member.fget)))
        else:
            monkeypatch.setattr(owner, own, watched(name, member))
    return found


@pytest.mark.slow
def test_a_program_that_uses_all_of_the_release_gets_all_of_its_outputs(
    used, tmp_path, monkeypatch
):
    def command(*words):
        done = invoke(*words)
        assert done.exit_code == 0, done.output
        used.update([words[0], *(f"{words[0]} {word}" for word in words[1:])])

    monkeypatch.chdir(tmp_path)
    with record.local_cluster() as cluster:
        outputs = program.main(command, cluster.scheduler_address)
    lost = {key: set(names) - set(outputs.get(key, ())) for key, names in OUTPUTS.items()}
    # A plain CSV needs no note on how it was read, so this fit has none. Other fits show the keys.
    of_a_note = {x for x in OUTPUTS["command fit: summary.json"] if x.startswith("notes.")}
    assert any(of_a_note <= set(names) for names in outputs.values())
    lost["command fit: summary.json"] -= of_a_note
    assert {key: names for key, names in lost.items() if names} == {}
    tables = (key for key in OUTPUTS if key.endswith(".csv") or ": table" in key or "sheet" in key)
    assert [
        x for x in tables if outputs[x][: len(OUTPUTS[x])] != OUTPUTS[x]
    ] == []  # in their places

    functions = NAMES["functions"]
    arguments = [f"{name}({x[0]})" for name, own in functions.items() for x in own]
    assert {*functions, *arguments, *NAMES["flags"], *NAMES["spec keys"]} - used == set()
    source = Path(program.__file__).read_text()
    assert [name for name in NAMES["names"] if f"bt.{name}" not in source] == []
