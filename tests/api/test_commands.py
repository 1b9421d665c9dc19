import json
import os
import re
import signal
import subprocess
import sys

import pandas as pd
import pytest

from tests.helpers import COMMAND, ROOT, column, invoke, read_table, run_python, write

SPEC = """
[data]
file = "p.csv"
exposure = "exposure"
claims = "claims"
[frequency]
formula = "zone + age"
"""
PROGRESS = re.compile(r"(\w+: )?[\w' ]+(: \d+%, about \d+ \w+ left| \(\d+ \w+ so far\))?")
ONLY_THAT_CACHE = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
IN_PROCESS = """
import sys
from bayes_tariff.api.commands import app
app(sys.argv[1:], standalone_mode=False)
print(sorted({"pymc", "arviz", "arviz_stats", "pandas"} & set(sys.modules)))
"""


@pytest.fixture
def spec(policies, tmp_path):
    policies.to_csv(tmp_path / "p.csv", index=False)
    return write(tmp_path / "spec.toml", SPEC)


def test_the_demo_writes_every_file_in_its_format_with_no_stray_output(tmp_path):
    new_day = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}  # ArviZ warns once a day
    command = [*COMMAND, "demo", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, env=new_day)
    assert done.returncode == 0 and "vehicle_class" in done.stdout
    assert all(PROGRESS.fullmatch(line) for line in done.stderr.splitlines()), done.stderr
    for name, start in {
        "relativities": "model,factor,level,exposure,claims,relativity,lower,upper,classical",
        "parameters": "model,parameter,estimate,lower,upper,classical",
        "validation": "model,parameter,classical,map,difference,passed",
        "rates": "factor,level,rate\nbase_rate,",
    }.items():
        assert (tmp_path / f"{name}.csv").read_text().startswith(start)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["rows_read"] == 28 and summary["models"]["severity"]["rows_used"] == 25
    zones = column(read_table(tmp_path / "current.csv"), "current", factor="zone")
    assert zones["1"] == pytest.approx(5.16, abs=0.01)  # the 1999 tariff, as printed


@pytest.mark.slow
def test_help_needs_no_pandas_and_check_no_pymc(spec):
    assert run_python(IN_PROCESS, "--help").endswith("[]\n")
    assert run_python(IN_PROCESS, "check", spec).endswith("['pandas']\n")


@pytest.mark.slow
def test_bad_input_exits_with_2_before_pymc_loads_and_shows_no_traceback(spec, tmp_path):
    bad = write(tmp_path / "bad.csv", "zone,age,exposure,claims\nA,b,-1,0\n")
    arguments = ["fit", spec, "--data", bad, "--out", tmp_path / "out"]
    done = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.startswith('bad.csv: column "exposure" is negative')
    assert "pymc" not in run_python(IN_PROCESS, *arguments) and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_too_few_draws_exit_with_3_and_a_next_step(spec, tmp_path):
    write(spec, SPEC + "[sampling]\ndraws = 20\n")
    done = invoke("fit", spec, "--out", tmp_path / "out")
    assert done.exit_code == 3 and "Raise draws" in done.output


@pytest.mark.slow
def test_fit_compare_and_score_work_together(spec, tmp_path):
    other = write(tmp_path / "flat.toml", SPEC.replace("zone + age", "1"))
    done = invoke("compare", spec, other, "--folds", 2, "--out", tmp_path / "c")
    assert done.exit_code == 0 and "spec wins" in done.output
    assert invoke("fit", spec, "--out", tmp_path / "f", "--seed", 4).exit_code == 0
    quotes = write(tmp_path / "q.csv", "zone;age;exposure\nZ;young;1,000\n")
    arguments = [
        "score",
        tmp_path / "f",
        quotes,
        "--out",
        tmp_path / "s.csv",
        "--read",
        "decimal=,",
    ]
    assert invoke(*arguments).exit_code == 2
    assert invoke(*arguments, "--new-levels", "base").exit_code == 0
    rates = column(read_table(tmp_path / "f/rates.csv"), "rate")
    assert pd.read_csv(tmp_path / "s.csv")["premium"][0] == pytest.approx(
        rates[""] * rates["young"]
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_stops_a_long_fit_and_leaves_nothing(spec, tmp_path):
    script = """
import signal, sys
from bayes_tariff.bayes import sampling
from bayes_tariff.__main__ import main
signal.signal(signal.SIGINT, signal.default_int_handler)
run = sampling.run_chains
sampling.run_chains = lambda *a, **k: print("sampling", flush=True) or run(*a, **k)
main()
"""
    write(spec, SPEC + "[sampling]\ntune = 600_000\nchains = 64\n")  # many minutes of work
    command = [sys.executable, "-c", script, "fit", spec, "--out", tmp_path / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "sampling\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    assert not (tmp_path / "out").exists()


@pytest.mark.long
def test_a_shared_damaged_or_unusable_compile_cache_gives_the_same_answer(tmp_path):
    script = """
import bayes_tariff as bt
data = {"exposure": "exposure", "cost": "cost"}
spec = {"data": data, "pure_premium": {"formula": "fuel"}, "sampling": {"draws": 50}}
print(bt.fit(spec, bt.datasets.simulate(300).policies).rates()["rate"].tolist())
"""

    def answers(*caches):
        runs = [
            subprocess.Popen(
                [sys.executable, "-W", "ignore", "-c", script],
                stdout=subprocess.PIPE,
                cwd=ROOT,
                env=os.environ | {"NUMBA_CACHE_DIR": str(cache)} | ONLY_THAT_CACHE,
            )
            for cache in caches
        ]
        return [json.loads(run.communicate()[0]) for run in runs]

    cache = tmp_path / "cache"
    found = answers(cache, cache)
    files = list(cache.rglob("*.nb[ic]"))
    for path in files:
        path.write_bytes(path.read_bytes()[:100])
    found += answers(cache, write(tmp_path / "a file", "") / "cache")
    assert files and found[1:] == [pytest.approx(found[0])] * 3
