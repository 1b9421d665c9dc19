import io
import re
import sys
import time

import pytest

import bayes_tariff as bt
from bayes_tariff import progress
from tests.helpers import one_model


class Screen(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)


def work_until_shown(stream, wanted, most_seconds):
    with (
        progress.showing(wanted),
        progress.about("frequency"),
        progress.stage("sampling", 4) as stage,
    ):
        for task in stage.display.tasks if stage.display else ():
            task.start_time -= 10
        stage.advance()
        end = time.monotonic() + most_seconds
        while "left" not in stream.getvalue() and time.monotonic() < end:
            time.sleep(0.01)
    return stream.getvalue()


def test_piped_progress_is_plain_lines_with_the_stage_and_an_estimate(monkeypatch, impatient):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    shown = work_until_shown(sys.stderr, True, 60)
    assert re.fullmatch(
        r"(frequency: sampling.*\n)*frequency: sampling: 25%, about 3\d s left\n", shown
    )


def test_a_terminal_gets_it_by_default_redrawn_in_place(monkeypatch, impatient):
    monkeypatch.setattr(sys, "stderr", Screen())
    monkeypatch.setenv("TERM", "xterm")
    shown = work_until_shown(sys.stderr, None, 60)
    assert "frequency: sampling: 25%" in shown and "\x1b[" in shown


@pytest.mark.parametrize(("stream", "wanted"), [(io.StringIO, None), (Screen, False)])
def test_it_is_silent_when_piped_by_default_or_switched_off(monkeypatch, impatient, stream, wanted):
    monkeypatch.setattr(sys, "stderr", stream())
    assert work_until_shown(sys.stderr, wanted, 0.3) == ""


def test_a_short_run_shows_nothing(capsys):
    with progress.showing(True), progress.stage("reading"):
        pass
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_the_switch_reaches_the_stages_of_a_fit_in_other_threads(capsys, impatient, policies):
    spec = one_model("frequency", "zone") | {"sampling": {"tune": 20_000}}
    bt.fit(spec, policies, progress=True)
    assert "frequency: sampling" in capsys.readouterr().err


def test_no_estimate_rests_on_the_first_moment():
    with progress.showing(True), progress.stage("LOO", 8000) as stage:
        stage.advance()
        (task,) = stage.display.tasks
        assert progress._status(task) == "LOO"
        task.start_time -= 10  # a slow stage gets one all the same
        assert "left" in progress._status(task)


def test_a_name_in_brackets_is_not_taken_for_markup(monkeypatch, impatient):
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setenv("TERM", "xterm")
    with progress.about("[/glass]"):
        assert "[/glass]: frequency: sampling" in work_until_shown(screen, None, 60)
