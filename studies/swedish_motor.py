"""The page on the Swedish third-party motor paper."""

import pandas as pd

from studies.exhibits import READING, comparison, intervals, lead, side_by_side
from studies.markdown import Page
from studies.models import compared, fitted, levels, parameter, with_interval
from studies.printed import printed


def write(page: Page) -> None:
    found, zone = compared("glm", "glmm", "gamma_gamma"), levels("gamma_gamma", "Zone")
    ratio = fitted("glm").summary()["models"]["severity"]["spread_ratio"]
    page.text(
        "# Swedish motor: GLM, GLMM and credibility",
        """A. Wolny-Dominiak, *Ratemaking in non-life insurance with HGLM*. The response is the
        mean claim in the cells of `motorins` (R package GLMsData) that have claims. The specs are
        in [models/swedish_motor](../models/swedish_motor).""",
        READING,
        "## Finding",
        f"""Pooling the zones changes little, because most have thousands of claims. Their spread
        is {with_interval(parameter("gamma_gamma", "sd(Zone)"))}. Only zone 7 is thin, with a
        credibility of {zone["credibility"]["7"]:.0%}; the others have at least
        {zone["credibility"].drop("7").min():.0%}. The gamma-gamma model leads the plain GLM by
        {lead(found, "severity", "gamma_gamma", "glm")}, which is within noise. What sets the
        paper's GLMM apart from its GLM is the missing weights, not the random effect.""",
        "## Table 1: the gamma GLM",
        f"""Weights are claim counts. The classical errors rest on Pearson's dispersion, which is
        {ratio:.2f} times the likelihood's, so the posterior intervals are a little narrower.""",
    )
    side_by_side(page, printed("1", "glm"))
    page.text(
        "## Table 2: Zone as a random effect",
        """The print returns by penalised quasi-likelihood only with **no** weights, so it cannot
        be compared with Table 1: a cell with one claim counts as much as one with thousands.""",
    )
    side_by_side(page, printed("2", "glmm_unweighted"))
    page.text("## Table 3: the zones by three methods", "### GLM")
    side_by_side(page, printed("3 GLM", "glm"), figure=False)
    page.text("### GLMMPQL, again with no weights")
    side_by_side(page, printed("3 GLMMPQL", "glmm_unweighted"))
    page.text(
        "### PROC1: a GLM in alternation with credibility",
        """**Erratum.** The appendix indexes the zones wrongly, and its first loop never advances
        `j`. Step 3 also multiplies the two variances that the credibility constant should divide.
        *Classical* here is Ohlsson and Johansson's method, stopped at 1e-7, whose effects are
        against the population and not against zone 1. *MAP* is the gamma-gamma mode at that
        method's variance, a different estimator that comes close.""",
    )
    side_by_side(page, printed("3 PROC1", "credibility"))
    page.text("## The zones, with weights", "These are the fits that can stand beside Table 1.")
    zones = {"normal effects": levels("glmm", "Zone"), "gamma effects": zone}
    table = pd.DataFrame({"zone": zone.index, "claims": zone["claims"]})
    for name, rows in zones.items():
        table[f"{name}: classical"] = rows["classical"]
        table[f"{name}: posterior"] = rows.apply(with_interval, axis=1, centre="relativity")
    page.table(table.assign(credibility=zone["credibility"]))
    page.figure(intervals(zones, "zone effect"), "zones", "Zone effects, with weights")
    page.text("## Comparison")
    comparison(page, found, "severity")
