"""Settings of the site that `make docs` builds. extending.md explains them.

The source folder is the repository's root, so that the links which work on GitHub work here too.
"""

import sys
from pathlib import Path

import bayes_tariff

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "bayes_tariff"
release = bayes_tariff.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "generated_references",
    "linked_files",
    "mathml",
    "navigation",
]

root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/*.ipynb", "reports/*.md", "models/README.md"]
exclude_patterns = [".*", "build", "tests"]  # not even searched

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # named as GitHub names them
nb_execution_mode = "off"  # a notebook is shown with the outputs that it was saved with
smartquotes = False  # they would turn --flag into a dash
highlight_language = "text"

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say what each argument takes, in public names
python_maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "bayes_tariff"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_math_renderer = "mathml"
