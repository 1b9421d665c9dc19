"""Each side runs in a process of its own, so that its memory is its own.

A shared machine has slow spells that last minutes. So the sides of a race take turns: each makes
one run for each line that it reads, and prints its seconds. At the end it prints its answers.
"""

import contextlib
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

# bam is quickest with room to grow, and with no BLAS threads beside its own.
_FOR_BAM = {"R_VSIZE": "2G", "R_NSIZE": "20M", "OPENBLAS_NUM_THREADS": "1"}
_IN_R = ("bam", "glmmtmb")


@dataclass(frozen=True)
class Process:
    seconds: float
    gib: float


@dataclass(frozen=True)
class Timing:
    runs: list[float]  # the first is in a new process
    answers: list[Answer]
    gib: float

    @property
    def seconds(self) -> float:
        return median(self.runs[1:])


def measured(*command: object, env: dict[str, str] | None = None) -> Process:
    """A whole command, with one line on its input."""
    start = time.perf_counter()
    process = _started(command, env or {})
    process.stdin.write("\n")
    gib = _finished(process)[1]
    return Process(time.perf_counter() - start, gib)


def export(model: str, path: Path, copies: int = 1) -> None:
    """A child writes the rows, since children start out with their parent's peak memory."""
    measured(sys.executable, "-m", "benchmarks.export", model, path, copies)


def bam_scripts(model: str, rows: Path) -> list[Process]:
    """The whole script, with one thread and with all."""
    return [measured(*command, env=env) for command, env in _commands("bam", model, rows, {})]


def race(runners: list[str], model: str, repeats: int, cold: bool = False) -> dict[str, Timing]:
    """A turn to fill the caches, which `cold` first empties, and then `repeats` more turns."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as running:
        rows = Path(folder) / "rows.csv"
        if set(runners) & set(_IN_R):
            export(model, rows)
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        sides = []
        for runner in runners:
            for command, env in _commands(runner, model, rows, caches if cold else {}):
                process = running.enter_context(_started(command, env))
                sides.append((runner, process, [_turn(process)]))
        for _ in range(repeats):
            for _, process, runs in sides:
                runs.append(_turn(process))
        found = [(runner, _timing(runner, process, runs)) for runner, process, runs in sides]
    # Where a runner was tried with several settings, its quickest comes last, and stays.
    return dict(sorted(found, key=lambda item: -item[1].seconds))


def _commands(
    runner: str, model: str, rows: Path, caches: dict[str, str]
) -> list[tuple[tuple[object, ...], dict[str, str]]]:
    """Each with its changes to the environment."""
    if runner not in _IN_R:
        return [((sys.executable, "-m", __name__, runner, model), caches)]
    script = "Rscript", Path(__file__).with_name(f"{runner}.R"), model, rows
    if runner == "bam":
        return [((*script, threads), _FOR_BAM) for threads in sorted({1, cores()})]
    return [(script, {})]


def _started(command: tuple[object, ...], env: dict[str, str]) -> subprocess.Popen[str]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 1}
    return subprocess.Popen(list(map(str, command)), env=os.environ | env, text=True, **pipes)


def _turn(process: subprocess.Popen[str]) -> float:
    process.stdin.write("\n")
    for line in process.stdout:
        if line.startswith("seconds "):
            return float(line.split()[1])
    raise subprocess.CalledProcessError(process.wait(), process.args)


def _finished(process: subprocess.Popen[str]) -> tuple[list[str], float]:
    """The rest of its output, and its peak memory in GiB."""
    process.stdin.close()
    with process.stdout:
        lines = process.stdout.read().splitlines()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return lines, usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def _timing(runner: str, process: subprocess.Popen[str], runs: list[float]) -> Timing:
    lines, gib = _finished(process)
    if runner in _IN_R:
        answer = Answer({name: float(value) for name, value in map(str.split, lines)})
        return Timing(runs, [answer] * len(runs), gib)
    return Timing(runs, [Answer(**answer) for answer in json.loads(lines[-1])], gib)


def _run_here(runner: str, model: str) -> None:
    warnings.simplefilter("ignore")
    timed, answers = getattr(cases, runner)(model), []
    for seed, _ in enumerate(sys.stdin):
        start = time.perf_counter()
        read = timed(seed)
        seconds = time.perf_counter() - start
        answers.append(asdict(read()))
        print("seconds", seconds, flush=True)
    print(json.dumps(answers))


if __name__ == "__main__":
    _run_here(*sys.argv[1:])
