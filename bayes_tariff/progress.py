"""What a long run is doing, and how long it has left.

Code that may take a while opens a `stage`, which is a task of Rich's. Nothing is shown unless a
`showing` block is open around it, and then only once the run has lasted `QUIET_SECONDS`.
"""

import contextlib
import logging
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from rich.console import Console
from rich.progress import Progress, ProgressColumn, SpinnerColumn, Task, TaskID
from rich.text import Text

QUIET_SECONDS = 3.0
_REPEAT_SECONDS = 5.0  # between plain lines on one stage
_TICK_SECONDS = 0.2

_log = logging.getLogger("bayes_tariff")
_display: ContextVar[Progress | None] = ContextVar("display", default=None)
_subject: ContextVar[str] = ContextVar("subject", default="")


@dataclass(frozen=True)
class Stage:
    display: Progress | None = None
    task: TaskID | None = None

    def advance(self, steps: float = 1) -> None:
        if self.display and self.task is not None:
            self.display.advance(self.task, steps)


@contextlib.contextmanager
def stage(name: str, total: float | None = None) -> Iterator[Stage]:
    """`total` is the number of its steps, where that is known."""
    name, display = _subject.get() + name, _display.get()
    _log.info(name)
    if display is None:
        yield Stage()
        return
    task = display.add_task(name, total=total)
    try:
        yield Stage(display, task)
    finally:
        display.remove_task(task)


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
    token = _display.set(None)
    try:
        yield
    finally:
        _display.reset(token)


@contextlib.contextmanager
def showing(wanted: bool | None) -> Iterator[None]:
    """Show the stages within on standard error. None asks for that only on a terminal."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if _display.get() is not None or not (terminal if wanted is None else wanted):
        yield
        return
    display = Progress(
        SpinnerColumn(),
        _StatusColumn(),
        console=Console(stderr=True),
        refresh_per_second=1 / _TICK_SECONDS,
        transient=True,
        redirect_stdout=False,
    )
    finished, token = threading.Event(), _display.set(display)
    watcher = threading.Thread(
        target=_redraw if terminal else _print_lines, args=(display, finished), daemon=True
    )
    watcher.start()
    try:
        yield
    finally:
        _display.reset(token)
        finished.set()
        watcher.join()


def _redraw(display: Progress, finished: threading.Event) -> None:
    if not finished.wait(QUIET_SECONDS / 3):  # these lines leave no trace, so they can come sooner
        with display.live:
            finished.wait()


def _print_lines(display: Progress, finished: threading.Event) -> None:
    """For a log or a pipe, to which Rich shows nothing until the end."""
    due: dict[TaskID, float] = {}  # the time into each stage at which its next line comes
    finished.wait(QUIET_SECONDS)
    while not finished.wait(_TICK_SECONDS):
        for task in display.tasks:
            if (elapsed := task.elapsed or 0) >= due.get(task.id, _TICK_SECONDS):
                due[task.id] = elapsed + max(_REPEAT_SECONDS, elapsed / 10)
                print(_status(task), file=sys.stderr, flush=True)


class _StatusColumn(ProgressColumn):
    def render(self, task: Task) -> Text:
        return Text(_status(task))


def _status(task: Task) -> str:
    """The time left goes by the whole stage, and not by the latest steps, which come in bursts."""
    name, elapsed, share = task.description, task.elapsed or 0, task.percentage / 100
    # The first few steps carry the set-up, so an estimate from them would be far too long.
    if not share or (share < 1 / 50 and elapsed < _REPEAT_SECONDS):
        return name + f" ({_duration(elapsed)} so far)" * (elapsed >= 1)
    return f"{name}: {share:.0%}, about {_duration(elapsed * (1 / share - 1))} left"


def _duration(seconds: float) -> str:
    return f"{max(seconds, 1):.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
