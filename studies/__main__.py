"""Rebuild reports/, or the pages named."""

import importlib
import sys
import warnings

import matplotlib

import bayes_tariff as bt
from bayes_tariff.report import drawing
from studies.markdown import Page

PAGES = (
    "swedish_motor",
    "australian_cars",
    "motorcycle_tweedie",
    "mopeds_lorries_motorcycles",
    "belgium",
    "large_losses",
    "french_motor",
    "suggested_tariffs",
    "selected_tariffs",
    "rate_level",
    "rate_review",
    "yearly_round",
    "validation",
)

warnings.simplefilter("ignore", bt.NoteWarning)  # the pages show them
matplotlib.rcParams.update(drawing.STYLE)
for name in sys.argv[1:] or PAGES:
    importlib.import_module(f"studies.{name}").write(page := Page(name))
    page.save()
    print(f"Wrote reports/{name}.md", flush=True)
