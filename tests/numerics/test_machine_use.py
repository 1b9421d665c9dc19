"""Cores, threads and the compile cache."""

import os
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bayes_tariff as bt
from bayes_tariff.numerics import cores
from tests.helpers import QUICK, draws, invoke, run_python, two_part, write


@pytest.mark.slow
def test_a_change_to_a_function_in_another_file_reaches_the_cached_kernel(tmp_path):
    package = tmp_path / "upgraded"
    package.mkdir()
    write(package / "__init__.py", "")
    jit = "from bayes_tariff.numerics.jit import compiled, inlined\n"
    write(
        package / "middle.py", f"{jit}from upgraded import far\n@inlined\ndef g(x): return far.h(x)"
    )
    write(
        package / "near.py",
        f"{jit}from upgraded.middle import g\n@compiled('f8(f8)')\ndef f(x): return g(x)",
    )
    script = "from upgraded.near import f; print(f(1.0), sum(f.stats.cache_hits.values()))"
    found = []
    for factor in (2, 2, 30):
        write(package / "far.py", f"{jit}@inlined\ndef h(x): return {factor} * x")
        found.append(run_python(script, cwd=tmp_path).split())
    assert found == [["2.0", "0"], ["2.0", "1"], ["30.0", "0"]]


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
