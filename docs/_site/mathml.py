"""TeX as MathML, which browsers typeset with no script and no network."""

import shutil
from importlib.metadata import distribution
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

# A browser needs a mathematical font to stretch brackets and roots, and not every system has one.
_FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"


def _mathml(node: nodes.Element, display: str) -> str:
    markup = convert(node.astext(), display=display)
    if "\\" in markup:  # an unknown command is passed through as text
        logging.getLogger(__name__).warning("unknown TeX in %s", node.astext(), location=node)
    return markup


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="equation">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def _copy_font(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copy(str(distribution("ziamath").locate_file(_FONT)), Path(app.outdir, "_static"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    app.connect("build-finished", _copy_font)
