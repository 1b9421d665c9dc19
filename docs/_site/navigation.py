"""The site's sidebar, made from the lists of pages that a reader on GitHub sees."""

import re
from pathlib import Path

from sphinx.application import Sphinx

_GROUP = re.compile(r"^### (.+)\n((?:(?!#).*\n)*)", re.MULTILINE)
_ENTRY = re.compile(r"^- \[(.+?)\]\((.+?)\.(?:md|ipynb)\)", re.MULTILINE)
_REPORT = re.compile(r"\]\((\w+)\.md\)")
_FRONT_DOOR = """<!doctype html>
<meta charset="utf-8">
<meta http-equiv="refresh" content="0; url={page}.html">
<a href="{page}.html">The manual</a>
"""


def _toctree(entries: list[str], caption: str = "") -> str:
    options = [":hidden:", *[f":caption: {caption}"] * bool(caption)]
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def _add_toctrees(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        for caption, items in _GROUP.findall(source[0].partition("\n## All pages\n")[2]):
            source[0] += _toctree([f"{name} <{to}>" for name, to in _ENTRY.findall(items)], caption)
    elif page == "reports/README":
        source[0] += _toctree(list(dict.fromkeys(_REPORT.findall(source[0]))))


def _write_front_door(app: Sphinx, error: Exception | None) -> None:
    if not error:
        text = _FRONT_DOOR.format(page=app.config.root_doc)
        Path(app.outdir, "index.html").write_text(text, "utf-8")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_toctrees)
    app.connect("build-finished", _write_front_door)
