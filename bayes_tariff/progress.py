"""What a long run is doing, and how long it has left.

Code that may take a while opens a `stage`. Nothing is shown unless a `showing` block is open
around it, and then only once the run has lasted `QUIET_SECONDS`.
"""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

QUIET_SECONDS = 3.0
_REPEAT_SECONDS = 5.0  # between plain lines on one stage
_TICK_SECONDS = 0.2

_log = logging.getLogger("bayes_tariff")
_under_way: ContextVar["list[Stage] | None"] = ContextVar("under_way", default=None)
_subject: ContextVar[str] = ContextVar("subject", default="")


@dataclass(eq=False)
class Stage:
    name: str
    total: float | None  # of its steps, where that is known
    started: float = field(default_factory=time.monotonic)
    done: float = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def advance(self, steps: float = 1) -> None:
        with self._lock:
            self.done += steps

    def __str__(self) -> str:
        elapsed = time.monotonic() - self.started
        # The first few steps carry the set-up, so an estimate from them would be far too long.
        if not self.total or self.done < (self.total / 50 if elapsed < _REPEAT_SECONDS else 1):
            return self.name + f" ({_duration(elapsed)} so far)" * (elapsed >= 1)
        share = min(self.done / self.total, 1)
        return f"{self.name}: {share:.0%}, about {_duration(elapsed * (1 / share - 1))} left"


@contextlib.contextmanager
def stage(name: str, total: float | None = None) -> Iterator[Stage]:
    current, under_way = Stage(_subject.get() + name, total), _under_way.get()
    _log.info(current.name)
    if under_way is not None:
        under_way.append(current)
    try:
        yield current
    finally:
        if under_way is not None:
            under_way.remove(current)


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Put a name, such as the model's, before the stages within."""
    token = _subject.set(f"{_subject.get()}{subject}: " if subject else _subject.get())
    try:
        yield
    finally:
        _subject.reset(token)


@contextlib.contextmanager
def hidden() -> Iterator[None]:
    """For the steps of a stage that reports on them itself."""
    token = _under_way.set(None)
    try:
        yield
    finally:
        _under_way.reset(token)


@contextlib.contextmanager
def showing(wanted: bool | None) -> Iterator[None]:
    """Show the stages within on standard error. None asks for that only on a terminal."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if _under_way.get() is not None or not (terminal if wanted is None else wanted):
        yield
        return
    stages: list[Stage] = []
    finished, token = threading.Event(), _under_way.set(stages)
    display = threading.Thread(
        target=_redraw if terminal else _print_lines, args=(stages, finished), daemon=True
    )
    display.start()
    try:
        yield
    finally:
        _under_way.reset(token)
        finished.set()
        display.join()


def _redraw(stages: list[Stage], finished: threading.Event) -> None:
    if finished.wait(QUIET_SECONDS / 3):  # these lines leave no trace, so they can come sooner
        return
    from rich.console import Console, Group
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    console, spinner = Console(stderr=True), Spinner("dots")
    with Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False) as live:
        while not finished.wait(_TICK_SECONDS):
            mark = f"{spinner.render(time.monotonic())} "
            live.update(Group(*(Text(mark + str(x)) for x in stages.copy())), refresh=True)


def _print_lines(stages: list[Stage], finished: threading.Event) -> None:
    printed: dict[Stage, float] = {}
    finished.wait(QUIET_SECONDS)
    while not finished.wait(_TICK_SECONDS):
        now = time.monotonic()
        for current in stages.copy():
            wait = max(_REPEAT_SECONDS, (now - current.started) / 10)
            due = printed[current] + wait if current in printed else current.started + _TICK_SECONDS
            if now >= due:
                printed[current] = now
                print(current, file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    return f"{max(seconds, 1):.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
