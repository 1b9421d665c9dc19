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

from bayes_tariff.numerics.cores import cores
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


def export(model: str, path: Path, copies: int = 1) -> None:
    """A child writes the rows, since children start out with their parent's peak memory."""
    measured(sys.executable, "-m", "benchmarks.export", model, path, copies)


def in_r(script: str, *arguments: object) -> Process:
    """R is quickest with room to grow, and with no BLAS threads beside its own."""
    settings = {"R_VSIZE": "2G", "R_NSIZE": "20M", "OPENBLAS_NUM_THREADS": "1"}
    path = Path(__file__).with_name(f"{script}.R")
    return measured("Rscript", path, *arguments, env=os.environ | settings)


def _timing_in_r(done: Process) -> Timing:
    seconds, *lines = (line.split() for line in done.output.splitlines())
    answer = Answer({name: float(value) for name, value in lines})
    return Timing(list(map(float, seconds)), [answer] * len(seconds), done.gib)


def timing(runner: str, model: str, repeats: int, cold: bool = True) -> Timing:
    """One run to fill the caches, and then `repeats` more."""
    with tempfile.TemporaryDirectory() as folder:
        if runner in ("glmmtmb", "bam"):
            export(model, rows := Path(folder) / "rows.csv")
            if runner == "glmmtmb":
                done = measured(
                    "Rscript", Path(__file__).with_name("glmmtmb.R"), model, rows, repeats + 1
                )
                return _timing_in_r(done)
            tried = (in_r("bam", model, rows, repeats + 1, n) for n in sorted({1, cores()}))
            return min(map(_timing_in_r, tried), key=lambda found: found.seconds)
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        command = sys.executable, "-m", __name__, runner, model, repeats
        done = measured(*command, env=os.environ | (caches if cold else {}))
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
