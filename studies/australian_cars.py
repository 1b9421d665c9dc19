"""The page on the Australian car paper."""

import numpy as np
import pandas as pd

import bayes_tariff as bt
from studies.exhibits import READING, comparison, lead, side_by_side
from studies.markdown import Page
from studies.models import MODELS, compared, fitted, levels, parameter, with_interval
from studies.printed import printed

PRINTED = ("1", "2", "3", "1.1", "3.1")
READINGS = ("model_3", "model_3_text", "model_3.1", "model_3.1_text")


def write(page: Page) -> None:
    names = [f"model_{name}" for name in (*PRINTED, "3_text", "3.1_text", "3.1_constant")]
    found, bodies = compared(*names), levels("model_3.1", "veh_body")
    spread, in_print = parameter("model_3.1", "sd(veh_body)"), printed("6", "model_3.1").rows()
    ratio = fitted("model_1.1").summary()["models"]["severity"]["spread_ratio"]
    apart = ((bodies["lower"] > 1) | (bodies["upper"] < 1)).sum()
    page.text(
        "# Australian cars: gamma-gamma HGLMs and cross-validation",
        """A. Wolny-Dominiak (2011), *Comparative analysis of mixed models for ratemaking in
        non-life insurance with k-fold cross-validation*. The response is the cost of each policy
        in `dataCar` (de Jong and Heller 2008; R package insuranceData) that has one, unweighted.
        The specs are in [models/australian_cars](../models/australian_cars).""",
        READING,
        "## Finding",
        f"""**The dispersion term does not predict better.** Against the same model without it,
        model 3.1 scores {lead(found, "severity", "model_3.1", "model_3.1_constant")}. Against
        model 1.1, the paper's other finalist, it scores
        {lead(found, "severity", "model_3.1", "model_1.1")}. Both are within noise. Each step of
        vehicle age multiplies φ by
        {with_interval(parameter("model_3.1", "dispersion(veh_age)"))}.""",
        f"""**The body types differ far less than printed.** Their spread on the log scale is
        {with_interval(spread)}. The posterior relativities run from
        {bodies["relativity"].min():.2f} to {bodies["relativity"].max():.2f}, where the print has
        {np.exp(in_print["printed"].min()):.2f} to
        {np.exp(in_print["printed"].max()):.2f}. Of the {len(bodies)} intervals, {apart}
        exclude 1.""",
        f"""These claims have a heavier tail than a gamma: Pearson's dispersion is {ratio:.1f} times
        the likelihood's. The fits follow the paper and do not widen, so intervals are about
        {1 - ratio**-0.5:.0%} too narrow. The spread of the bodies may be smaller still.""",
        "## Tables 1 to 5",
        """The intercepts differ most, in part because the print rests on too large a variance of
        the body effects (see Table 6).
        R's hglm gives the classical column; see the
        [validation summary](validation.md).""",
    )
    for number, name in enumerate(PRINTED, 1):
        page.text(f"### Table {number}: model {name}")
        side_by_side(page, printed(str(number), f"model_{name}"), figure=number == 2)
    _bodies(page, spread["classical"] ** 2)
    _readings(page)
    page.text("## Cross-validation")
    _errors(page, comparison(page, found, "severity"), found)


def _bodies(page: Page, variance: float) -> None:
    held = fitted("model_3.1_held").spec.severity.group_variance["veh_body"]
    page.text(
        "## Table 6: the body effects",
        f"""**Erratum.** The variance of the effects converges to {variance:.4f}. The print's
        standard errors imply {held}, which is {held / variance:.0f} times as much, so it shrinks
        the thin bodies too little.""",
    )
    side_by_side(page, printed("6", "model_3.1"))
    page.text(
        f"### With the classical variance held at {held}",
        "The posterior still learns the variance, so it stays as above.",
    )
    rows = side_by_side(page, printed("6", "model_3.1_held"), figure=False)
    gap = (rows["printed_se"] - rows["classical_se"]).abs().max()
    page.text(f"The printed standard errors return to {gap:.3f}.")


def _readings(page: Page) -> None:
    page.text(
        "## Two readings of models 3 and 3.1",
        """**Erratum.** The text has gamma effects and an identity link for φ. The appendix leaves
        both at hglm's defaults: normal effects and a log link. The tables above follow the
        appendix, and the specs that end in `_text` follow the text. Under the log link the term
        in `veh_age` multiplies φ; under the identity link it adds to it. The classical φ is higher
        than the posterior's, because extended quasi-likelihood takes it from the mean deviance.""",
    )
    tables = [fitted(name).parameters().assign(spec=name) for name in READINGS]
    page.table(
        pd.concat(tables)[["spec", "parameter", "classical", "estimate", "lower", "upper"]], 4
    )


def _errors(page: Page, scores: pd.DataFrame, found: bt.Comparison) -> None:
    table = pd.read_csv(MODELS / "australian_cars/printed_cv.csv")
    paid = bt.datasets.load("dataCar").query("claimcst0 > 0")
    cost, points = paid["claimcst0"].to_numpy(), found.table("pointwise").set_index("spec")
    table["in sample"] = [
        ((fitted(name).score(paid)["expected"] - cost) ** 2).mean() / 1000 for name in table["spec"]
    ]
    for title, column in (("10-fold", "cv_mse"), ("with Burman's correction", "cv_mse_burman")):
        table[title] = scores[column][table["spec"]].to_numpy() / 1000
    first, second = ((points.loc[x, "prediction"].to_numpy() - cost) ** 2 for x in table["spec"])
    gaps = (first - second) / 1000
    page.text(
        "### The printed errors",
        """**Erratum.** The appendix scores fitted values in sample, so it is no cross-validation,
        and its figures can only be in thousands. These are mean squared errors in thousands:""",
    )
    page.table(table)
    page.text(
        f"""Out of fold, model 1.1 less model 3.1 is {gaps.mean():.1f} ±
        {gaps.std() / len(gaps) ** 0.5:.1f} thousand: within noise."""
    )
