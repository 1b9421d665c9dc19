"""Output is written from types, and is never read back as the model."""

import re

from tests.helpers import ROOT

SOURCE = ROOT / "bayes_tariff"
MIGRATIONS = "rating/migrations.py"  # old formats held only the output, and finished texts


def lines_with(pattern, but):
    return [
        f"{name}: {line.strip()}"
        for path in SOURCE.rglob("*.py")
        if not (name := path.relative_to(SOURCE).as_posix()).startswith(but)
        for line in path.read_text("utf-8").splitlines()
        if re.search(pattern, line) and ">>>" not in line
    ]


def test_only_the_writers_read_a_summary_or_an_output_table_by_name():
    by_name = r"""(summary|\.tables|\.exhibits|\.whole)(\(\))?(\[|\.get\()["']"""
    assert lines_with(by_name, but=("report/", MIGRATIONS)) == []
    assert lines_with(by_name, but=(MIGRATIONS,))
    as_a_user_would = r"""\.table\(["']|\.loc\[:, *[:"']"""
    assert lines_with(as_a_user_would, but=("report/", "api/fitted.py")) == []


def test_no_code_matches_or_edits_the_text_of_a_message():
    fields = "message|cause|remedy|what|advice"
    text = rf"""(\.({fields})\b|str\((error|note)\)|\["(message|msg)"\])"""
    used = rf"\bin \w*{text}|{text}(\.\w+\(|\[| \+ | ==)|(re|[A-Z_]+)\.(sub|search|match)\(.*{text}"
    assert lines_with(used, but=("notes.py", MIGRATIONS)) == []
    assert lines_with(used, but=("notes.py",))
