"""The one-page summary: every model against R, its mode against IRLS, and its diagnostics."""

from typing import Any

import pandas as pd

import bayes_tariff as bt
from studies.markdown import Page
from studies.models import MODELS, fitted
from studies.r_fits import CASES, R_FITS, case, in_r_names


def write(page: Page) -> None:
    page.text(
        "# Validation summary",
        """Every fit is at default settings, except that the papers' specs do not widen. Gaps are
        the largest over the coefficients, on the link scale. `make reports` computes them, and the
        tests hold them to their tolerances.""",
        "## Against R",
        """[r_fits.json](../tests/reference/r_fits.json) has each R call. Where R uses the Laplace
        approximation (marked *), it is another estimator than our h-likelihood, so the test is
        that the posterior interval covers R's group spread.""",
    )
    rows = []
    for name in CASES:
        fit, theirs = bt.fit(*case(name)), R_FITS[name]
        ours = in_r_names(fit.table("coefficients"), "coefficient")
        gap = max(abs(ours[key] - value) for key, value in theirs["coef"].items())
        mark = " *" * ("Laplace" in theirs["call"])
        rows += [{"fit": name, "gap to R": f"{gap:.0e}{mark}"} | row for row in _checks(fit)]
    page.table(pd.DataFrame(rows))
    page.text("## The specs in models/")
    paths = sorted(MODELS.glob("*/*.toml"))
    page.table(pd.DataFrame({"spec": p.stem} | x for p in paths for x in _checks(fitted(p.stem))))


def _checks(fit: bt.Fit) -> list[dict[str, Any]]:
    return [
        {
            "family": model["family"],
            "MAP to IRLS": f"{model['max_map_difference']:.0e}",
            "R-hat": f"{model['max_rhat']:.3f}",
            "bulk ESS": round(model["min_ess_bulk"]),
            "divergences": model["divergences"],
            "passed": model["map_passed"] and model["diagnostics_passed"],
        }
        for peril in fit.summary().get("perils", {"": fit.summary()}).values()
        for model in peril["models"].values()
    ]
