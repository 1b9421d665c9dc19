"""Each measurement runs in a process of its own, so that its memory is its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median

from benchmarks import cases
from benchmarks.cases import Answer


@dataclass(frozen=True)
class Process:
    seconds: float
    gib: float
    output: str


@dataclass(frozen=True)
class Timing:
    runs: list[float]  # the first is in a new process, with an empty compile cache
    answers: list[Answer]
    gib: float

    @property
    def seconds(self) -> float:
        return median(self.runs[1:])


def measured(*command: object, env: dict[str, str] | None = None) -> Process:
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, env=env)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        output.seek(0)
        gib = usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)
        return Process(seconds, gib, output.read())


def timing(runner: str, model: str, repeats: int) -> Timing:
    """One run to fill the caches, and then `repeats` more."""
    with tempfile.TemporaryDirectory() as folder:
        if runner == "glmmtmb":
            rows = Path(folder) / "rows.csv"  # a child writes it, as children inherit peak memory
            export = f"portfolio({model!r}).to_csv({str(rows)!r}, index=False)"
            measured(sys.executable, "-c", f"from benchmarks.cases import portfolio; {export}")
            done = measured(
                "Rscript", Path(__file__).with_name("glmmtmb.R"), model, rows, repeats + 1
            )
            seconds, *lines = (line.split() for line in done.output.splitlines())
            answer = Answer({name: float(value) for name, value in lines})
            return Timing(list(map(float, seconds)), [answer] * len(seconds), done.gib)
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        done = measured(
            sys.executable, "-m", __name__, runner, model, repeats, env=os.environ | caches
        )
    runs = json.loads(done.output.splitlines()[-1])
    return Timing([run[0] for run in runs], [Answer(**run[1]) for run in runs], done.gib)


def _run_here(runner: str, model: str, repeats: str) -> None:
    warnings.simplefilter("ignore")
    timed, runs = getattr(cases, runner)(model), []
    for seed in range(int(repeats) + 1):
        start = time.perf_counter()
        read = timed(seed)
        runs.append((time.perf_counter() - start, asdict(read())))
    print(json.dumps(runs))


if __name__ == "__main__":
    _run_here(*sys.argv[1:])
