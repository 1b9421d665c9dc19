"""The page on the single-model paper."""

import pandas as pd

from studies.exhibits import READING, comparison, intervals, lead, side_by_side
from studies.markdown import Page
from studies.models import MODELS, compared, fitted, parameter, with_interval
from studies.printed import printed


def write(page: Page) -> None:
    found = compared("two_part", "motorcycle", "tweedie_glm", "tweedie_hglm")
    page.text(
        "# Motorcycles: one model in place of two",
        """*Single-model a priori ratemaking in short term non-life insurance* fits a Tweedie GLM
        and HGLM to `dataOhlsson` (Ohlsson and Johansson 2010; R package insuranceData). The specs
        are in [models/motorcycle_tweedie](../models/motorcycle_tweedie).""",
        READING,
        "## Finding",
        f"""**One Tweedie model does not beat frequency × severity.** On the density of each
        policy's cost, with the same terms and a random zone, the two-part model scores
        {lead(found, "pure_premium", "two_part", "tweedie_hglm")} against the single one. With a
        fixed zone it scores {lead(found, "pure_premium", "motorcycle", "tweedie_glm")}. A single
        model ties how often a class claims to how much it claims; two parts let each go its own
        way. The gain is in the shape of the distribution: by deviance and Gini, which judge the
        premium alone, the two are within noise.""",
        "## Table 2, on the claimants",
        """**This table cannot be refitted exactly.** The paper does not state its bands, so ours
        stand in for them, and its number of policies is not in the data. That number and the
        printed base rate point to the claimants alone. Such a fit is no premium, and with no
        zeros the power runs to its bound.""",
    )
    ours = fitted("claimants_hglm").parameters().set_index("parameter")
    ours = ours[["classical", "estimate", "lower", "upper"]]
    ours.loc["variance(zon)"] = ours.loc["sd(zon)"] ** 2
    used = fitted("claimants_hglm").summary()["models"]["pure_premium"]["rows_used"]
    ours.loc["policies", "classical"] = used
    table = pd.read_csv(MODELS / "motorcycle_tweedie/printed_parameters.csv")
    page.table(table.join(ours, on="parameter"))
    for name in ("GLM", "HGLM"):
        page.text(f"### {name}")
        side_by_side(page, printed(f"2 {name}", f"claimants_{name.lower()}"))
    page.text(
        "## The whole portfolio",
        f"""A premium needs the claim-free policies too. With them the power is
        {with_interval(parameter("tweedie_glm", "power"))}. The classical interval of the power is
        by profile likelihood.""",
    )
    tables = [fitted(x).parameters().assign(model=x) for x in ("tweedie_glm", "tweedie_hglm")]
    page.table(pd.concat(tables))
    _premiums(page)
    page.text("## Comparison", "`motorcycle` is frequency × severity with a fixed zone.")
    comparison(page, found, "pure_premium")


def _premiums(page: Page) -> None:
    page.text(
        "### Conditional and marginal premiums",
        """The expected yearly cost in kronor of a class 3 motorcycle, five years old, in bonus
        class 7. A known zone gets its own effect. A new one gets the effect integrated out.""",
    )
    zones = [*"1234567", "new"]
    quotes = pd.DataFrame({"zon": zones, "mcklass": 3, "fordald": 5, "bonuskl": 7}, index=zones)
    scored = {name: fitted(name).score(quotes) for name in ("tweedie_hglm", "two_part")}
    columns = {
        name: rows.apply(with_interval, axis=1, centre="expected", digits=0)
        for name, rows in scored.items()
    }
    page.table(pd.DataFrame({"zone": quotes["zon"], **columns}))
    page.figure(intervals(scored, "kronor a year, by zone", "expected"), "premiums", "Premiums")
