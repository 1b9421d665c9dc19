"""Cores, threads and the compile cache."""

import os
import re
import shutil
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import bayes_tariff as bt
from bayes_tariff.numerics import cores, jit
from tests.helpers import QUICK, draws, invoke, run_python, two_part, write


@pytest.fixture
def kernel(tmp_path):
    """A compiled function that inlines one from beside a copy of `jit`, and a way to run it."""
    shared = tmp_path / "shared"
    shared.mkdir()
    shutil.copy(jit.__file__, shared)
    write(
        tmp_path / "kernel.py",
        "from shared.far import h\nfrom shared.jit import compiled\n"
        "@compiled('f8(f8)')\ndef f(x): return h(x)",
    )
    write(shared / "far.py", "from shared.jit import inlined\n@inlined\ndef h(x): return 2 * x")
    script = "from kernel import f; print(f(1.0), sum(f.stats.cache_hits.values()))"
    settings = {k: x for k, x in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    return lambda **more: run_python(script, cwd=tmp_path, env=settings | more).split()


@pytest.mark.slow
def test_a_change_to_a_function_in_another_file_reaches_the_cached_kernel(kernel, tmp_path):
    assert [kernel(), kernel()] == [["2.0", "0"], ["2.0", "1"]]
    far = tmp_path / "shared/far.py"
    write(far, far.read_text().replace("2 * x", "30 * x"))
    assert kernel() == ["30.0", "0"]


@pytest.mark.slow
def test_a_damaged_cache_is_replaced(kernel, tmp_path):
    kernel()
    (index,) = tmp_path.glob("__pycache__/*.nbi")
    index.write_bytes(b"damaged")
    assert [kernel()[0], kernel()[0], kernel()] == ["2.0", "2.0", ["2.0", "1"]]


@pytest.mark.slow
def test_compiled_code_runs_where_no_cache_can_be_written(kernel, tmp_path):
    home = str(write(tmp_path / "__pycache__", "") / "home")  # which not even root can make
    assert kernel(HOME=home, XDG_CACHE_HOME=home) == ["2.0", "0"]


def test_compiled_code_takes_from_other_files_only_what_the_cache_watches():
    """That is the folder of `jit`. A constant or a function from elsewhere could go stale."""
    package = Path(bt.__file__).parent
    for file in package.rglob("*.py"):
        text = file.read_text("utf-8")
        if re.search(r"^@(compiled|inlined|register_jitable)", text, re.M):
            assert set(re.findall(r"^from bayes_tariff\.?(\w*)", text, re.M)) == {"numerics"}, file


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it sets an affinity mask")
def test_only_the_cores_that_the_process_may_use_are_counted():
    script = """
import os
from bayes_tariff.numerics.cores import cores
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
print(cores())
"""
    assert run_python(script) == "1\n"


@pytest.mark.slow
def test_the_number_of_cores_changes_no_draw_and_no_table(monkeypatch, policies):
    found = []
    for count in (1, 5):
        monkeypatch.setattr(cores, "cores", lambda count=count: count)
        fit = bt.fit(two_part("age + (1 | region)", sampling=QUICK), policies)
        found.append((draws(fit, "base_rate"), fit.table("total"), fit.table("predictive_checks")))
    assert all(np.array_equal(*pair) for pair in zip(*found, strict=True))


def test_a_failing_task_stops_the_others_and_its_own_error_is_raised():
    def endless():
        while True:
            cores.check_wanted()
            time.sleep(0.01)

    interval = sys.getswitchinterval()
    with pytest.raises(ZeroDivisionError):
        cores.each(
            lambda task: task(),
            [lambda: cores.together(endless, endless), lambda: 1 / 0],
            threads=2,
        )
    assert sys.getswitchinterval() == interval and threading.active_count() < 20


@pytest.mark.slow
def test_fits_in_several_threads_give_what_they_give_alone(policies):
    def fitted(seed):
        return draws(bt.fit(two_part(sampling=QUICK), policies, seed=seed), "base_rate")

    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(list(pool.map(fitted, range(3))), list(map(fitted, range(3))))


def test_we_never_swap_the_warning_filters_which_all_threads_share(monkeypatch, tmp_path):
    callers, enter = set(), warnings.catch_warnings.__enter__

    def recorded(self):
        callers.add(sys._getframe(1).f_globals["__name__"].partition(".")[0])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", recorded)
    text = (
        '[data]\ndataset = "moped"\ncost = "cost"\nclaims = "claims"\n[severity]\nformula = "zone"'
    )
    invoke("compare", write(tmp_path / "s.toml", text), "--folds", 0, "--out", tmp_path / "out")
    assert (tmp_path / "out/report.html").exists()
    with warnings.catch_warnings():  # to show that a caller would be seen
        assert __name__.partition(".")[0] in callers and "bayes_tariff" not in callers


@pytest.mark.slow
def test_a_fit_needs_no_nutpie():
    script = """
import sys
sys.modules["nutpie"] = None
import bayes_tariff as bt
spec = {"data": {"dataset": "moped", "cost": "cost"}, "severity": {"formula": "1"}}
print(bt.fit(spec).passed)
"""
    assert run_python(script) == "True\n"


@pytest.mark.slow
def test_a_fit_needs_no_home_folder_and_keeps_its_digits_whatever_pytensor_is_set_to(tmp_path):
    script = """
import bayes_tariff as bt
spec = {"data": {"dataset": "moped", "cost": "cost"}, "severity": {"formula": "vehicle_age"}}
print(bt.fit(spec).passed)
"""
    home = write(tmp_path / "a file", "") / "home"  # which not even root can make
    settings = {k: x for k, x in os.environ.items() if k != "XDG_CACHE_HOME"}
    settings |= {"HOME": str(home), "PYTENSOR_FLAGS": "floatX=float32"}
    assert run_python(script, env=settings) == "True\n"
