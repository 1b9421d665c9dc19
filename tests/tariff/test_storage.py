import errno
import json
import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.rating import storage
from tests.helpers import ROOT, draws, refusal, rich_portfolio, run_python, two_part, write

PRICES = ["premium", "expected", "lower", "upper"]
SCORE = """
import sys, bayes_tariff as bt
bt.load(sys.argv[1]).score_to(sys.argv[2], sys.argv[3])
assert not {"pymc", "pytensor", "arviz"} & set(sys.modules)
"""


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def saved(rich_folder, tmp_path):
    return shutil.copytree(rich_folder, tmp_path / "saved")


@pytest.mark.slow
@pytest.mark.parametrize(
    "python", [sys.executable, os.environ.get("BAYES_TARIFF_OTHER_PYTHON")], ids=["same", "other"]
)
def test_a_new_process_scores_identically_without_pymc(rich_fit, rich_folder, tmp_path, python):
    if not python:
        pytest.skip("BAYES_TARIFF_OTHER_PYTHON names no Python with the other major PyMC")
    rows = rich_portfolio()[:200]
    rows.to_parquet(tmp_path / "in.parquet")
    run_python(SCORE, rich_folder, tmp_path / "out.parquet", tmp_path / "in.parquet", python=python)
    found = pd.read_parquet(tmp_path / "out.parquet")[PRICES].to_numpy()
    tolerance = 0 if python == sys.executable else 1e-13  # another NumPy may round exp otherwise
    np.testing.assert_allclose(found, rich_fit.score(rows)[PRICES], rtol=tolerance)


@pytest.mark.slow
def test_a_loaded_fit_is_whole(rich_fit, rich_folder, tmp_path):
    loaded = bt.load(rich_folder)
    assert (loaded.spec, loaded.summary()) == (rich_fit.spec, rich_fit.summary())
    assert np.array_equal(*(draws(fit, "dispersion", "severity") for fit in (loaded, rich_fit)))
    loaded.save(tmp_path)
    first, second = contents(rich_folder), contents(tmp_path)
    assert {name for name in first if first[name] != second[name]} == set()


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 7])
def test_each_format_opens_whole_and_gives_the_premiums_that_it_gave(number, tmp_path):
    folder = ROOT / f"tests/tariff/format_{number}"
    fit, then = bt.load(folder), pd.read_csv(folder / "scored.csv", dtype={"code": str})
    prices = [*then.filter(regex="^premium_(?!input)"), *PRICES]
    quotes = then.drop(columns=prices)
    found = fit.score(quotes)[prices]
    np.testing.assert_allclose(found, then[prices], rtol=1e-12)
    peril = next(iter(fit.spec.perils), None)
    assert fit.posterior("frequency", peril=peril)["posterior"]["sd(region)"].size == 40
    fit.save(tmp_path)
    assert len(list(tmp_path.glob("*.csv"))) == {1: 12, 7: 18}[number]
    assert bt.load(tmp_path).score(quotes)[prices].equals(found)


def test_a_format_that_was_never_released_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit.zip", "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": 5}))
    assert "no release" in refusal(bt.load, tmp_path)


def test_a_released_fit_opens_even_if_its_formula_would_now_be_refused(tmp_path):
    folder = ROOT / "tests/tariff/format_1"
    with (
        zipfile.ZipFile(folder / "fit.zip") as old,
        zipfile.ZipFile(tmp_path / "fit.zip", "w") as new,
    ):
        manifest = json.loads(old.read("fit.json"))
        model = manifest["spec"]["frequency"]
        model["formula"] = f"1 * {model['formula']}"
        new.writestr("fit.json", json.dumps(manifest))
        for name in set(old.namelist()) - {"fit.json"}:
            new.writestr(name, old.read(name))
    then = pd.read_csv(folder / "scored.csv")
    found = bt.load(tmp_path).score(then.drop(columns=PRICES))
    np.testing.assert_allclose(found[PRICES], then[PRICES], rtol=1e-12)


@pytest.mark.slow
def test_a_saved_fit_has_no_pickle_and_does_not_grow_with_the_policies(tmp_path):
    sizes = []
    for count in (2000, 40_000):
        bt.fit(two_part("fuel"), bt.datasets.simulate(count).policies).save(tmp_path)
        sizes.append((tmp_path / "fit.zip").stat().st_size)
    with zipfile.ZipFile(tmp_path / "fit.zip") as archive:
        assert {name.rpartition(".")[2] for name in archive.namelist()} == {
            "json",
            "npy",
            "parquet",
        }
        summary = json.loads(archive.read("fit.json"))
    assert sizes[1] < sizes[0] + 1000
    assert {"seed", "fingerprint"} <= set(summary) and "pymc" in summary["versions"]


@pytest.mark.slow
def test_a_truncated_altered_or_newer_fit_is_an_error(saved):
    path = saved / "fit.zip"
    whole = path.read_bytes()
    for damaged in (whole[: len(whole) // 2], whole[:5000] + b"12345678" + whole[5008:], b""):
        path.write_bytes(damaged)
        assert "damaged" in refusal(bt.load, saved)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": storage.FORMAT + 1}))
    assert "Upgrade" in refusal(bt.load, saved)


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_result_whole(plain_fit, saved, monkeypatch):
    def fail(result, path):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(saved)
    monkeypatch.setattr(storage, "save", fail)
    assert "No space" in refusal(plain_fit.save, saved)
    assert contents(saved) == before and len(list(saved.iterdir())) == len(before)


@pytest.mark.slow
def test_a_killed_run_leaves_the_earlier_result_whole(saved):
    script = """
import os, sys, bayes_tariff as bt, bayes_tariff.rating.storage as storage
storage.save = lambda *_: os._exit(9)
bt.load(sys.argv[1]).save(sys.argv[2])
"""
    before = contents(saved)
    done = subprocess.run([sys.executable, "-c", script, ROOT / "tests/tariff/format_1", saved])
    assert done.returncode == 9 and contents(saved) == before


@pytest.mark.slow
def test_other_files_in_the_folder_are_left_alone(plain_fit, saved):
    write(saved / "minutes.csv", "mine")
    plain_fit.save(saved)
    assert (saved / "minutes.csv").read_text() == "mine"
    assert bt.load(saved).spec == plain_fit.spec


@pytest.mark.parametrize("shape", [(10**6, 10**6), (10**4, 10**4), (10**30,)])
def test_an_array_that_claims_more_numbers_than_it_has_is_damage(tmp_path, shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    with (
        zipfile.ZipFile(ROOT / "tests/tariff/format_7/fit.zip") as old,
        zipfile.ZipFile(tmp_path / "fit.zip", "w") as new,
    ):
        for name in old.namelist():
            with new.open(name, "w") as file:
                if name.endswith(".npy"):
                    np.lib.format.write_array_header_1_0(file, header)
                file.write(old.read(name))
    assert "damaged" in refusal(bt.load, tmp_path)
