"""A page for each file or folder of the repository that the manual links to, as GitHub has."""

import html
import os
from collections.abc import Iterator
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.osutil import relative_uri

_LANGUAGES = {".py": "python", ".toml": "toml", ".csv": "text"}
_linked: set[str] = set()  # filled as pages are read, so every build must read them all


def _page_of(name: str) -> str:
    return f"files/{name}"


def _redirect_links(app: Sphinx, tree: nodes.document) -> None:
    """Links to anything else are left to MyST, which fails the build if they lead nowhere."""
    page, root = app.env.docname, Path(app.srcdir)
    for link in [*tree.findall(addnodes.pending_xref), *tree.findall(addnodes.download_reference)]:
        if link.get("reftype") != "myst" or link.get("refdomain") == "doc":
            continue
        path = Path(os.path.normpath((root / page).parent / link["reftarget"]))
        is_shown = path.is_dir() or (path.is_file() and path.suffix in _LANGUAGES)
        if is_shown and path.is_relative_to(root):
            _linked.add(name := path.relative_to(root).as_posix())
            address = relative_uri(page, f"{_page_of(name)}.html")
            link.replace_self(nodes.reference("", "", *link.children, refuri=address))


def _listing(app: Sphinx, file: Path) -> str:
    code = app.builder.highlighter.highlight_block(file.read_text("utf-8"), _LANGUAGES[file.suffix])
    return f"<h2>{html.escape(file.name)}</h2>{code}"


def _pages(app: Sphinx) -> Iterator[tuple[str, dict[str, str], str]]:
    for name in sorted(_linked):
        path = Path(app.srcdir, name)
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        listings = "".join(_listing(app, file) for file in files if file.suffix in _LANGUAGES)
        body = f"<h1>{html.escape(name)}</h1>{listings}"
        yield _page_of(name), {"title": name, "body": body}, "page.html"


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _redirect_links, priority=100)
    app.connect("html-collect-pages", _pages)
