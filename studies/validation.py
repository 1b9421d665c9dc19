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
        gaps = {"fit": name, "gap to R": f"{gap:.0e}{mark}"}
        rows += [gaps | row for row in _checks(fit.summary())]
    page.table(pd.DataFrame(rows))
    page.text("## The specs in models/")
    paths = sorted(MODELS.glob("*/*.toml"))
    rows = [
        {"spec": f"{path.stem}, {peril}" if peril else path.stem} | row
        for path in paths
        for summary in [fitted(path.stem).summary()]
        for peril, own in summary.get("perils", {"": summary}).items()
        for row in _checks(own)
    ]
    page.table(pd.DataFrame(rows))


def _checks(summary: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {
            "family": model["family"],
            "MAP to IRLS": f"{model['max_map_difference']:.0e}",
            "R-hat": f"{model['max_rhat']:.3f}",
            "bulk ESS": round(model["min_ess_bulk"]),
            "tail ESS": round(model["min_ess_tail"]),
            "divergences": model["divergences"],
            "passed": model["map_passed"] and model["diagnostics_passed"],
        }
        for model in summary["models"].values()
    ]
