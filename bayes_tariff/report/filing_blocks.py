"""The report's sections on what is filed: the overrides, the limits, and who is affected."""

from collections.abc import Iterator

import pandas as pd

from bayes_tariff.notes import plural
from bayes_tariff.report import page
from bayes_tariff.report.headlines import what_is_filed
from bayes_tariff.report.page import Block
from bayes_tariff.report.results import Result

_OF_IMPACT = {
    "current": "Today's premium",
    "new": "New premium",
    "lowest": "Lowest change",
    "highest": "Highest change",
}


def sections(result: Result) -> Iterator[Block]:
    whole, settings = result.of_product, result.spec.tariff
    if settings.overrides or settings.on_todays_premium:
        yield page.section("What is filed")
        first, *others = what_is_filed(result)
        yield page.lead(first)
        yield page.bullets(others)
    if "overrides" in result.tables:
        yield from _overrides(result.tables["overrides"])
    if len(whole.get("premium_limits", ())):
        yield page.table(
            whole["premium_limits"],
            "The limited policies, by the renewals that they need to reach their rate, this one "
            "included, if the table stays as it is",
            folded=True,
            headings=_OF_IMPACT | {"premium": "By the table"},
        )
    if len(whole.get("impact", ())):
        in_money = "as filed" in whole["premium_changes"]["basis"].tolist()
        yield from _impact(whole["impact"], whole["movers"], in_money)


def _overrides(table: pd.DataFrame) -> Iterator[Block]:
    yield page.text(
        "An override's cost is the premium that its policies would pay more without it, with all "
        "other rates as filed. A negative cost is premium that it brings in. The base rate makes "
        "up for both, unless it is overridden too."
    )
    rows = []
    for number, of_one in table.groupby("override"):
        first, levels = of_one.iloc[0], of_one["level"].unique().tolist()
        outside = int((~of_one["within_interval"]).sum())
        rows.append(
            {
                "override": str(number),
                "factor": first["factor"],
                "levels": ", ".join(levels if len(levels) < 5 else [levels[0], "...", levels[-1]]),
                "peril": ", ".join(of_one["peril"].unique()) if "peril" in table else None,
                "outside the interval": f"{outside:,} of {plural(len(of_one), 'rate')}",
                "cost": of_one["cost"].sum(),
                "reason": first["reason"],
            }
        )
    yield page.table(pd.DataFrame(rows), "The overrides")
    by_level = table.sort_values("override", kind="stable").drop(columns="reason")
    yield page.table(
        by_level.astype({"override": str}),
        "Each overridden rate, against the indicated one and its posterior interval",
    )


def _impact(table: pd.DataFrame, movers: pd.DataFrame, in_money: bool) -> Iterator[Block]:
    yield page.section("Who is affected")
    if not in_money:
        yield page.text("Today's tariff gives no amounts, so it is taken to have the same total.")
    if len(movers):
        is_limited = (movers["change"] != movers["change_before_limits"]).any()
        yield page.table(
            movers if is_limited else movers.drop(columns="change_before_limits"),
            "The kinds of policy that move most. Each factor's part is against the overall change, "
            "before any limits. A policy may be of several kinds",
            headings=_OF_IMPACT,
        )
    for factor, rows in table.groupby("factor", sort=False):
        rows = rows.drop(columns="factor").rename(columns={"level": "levels"})
        headings = _OF_IMPACT | {"levels": str(factor)}
        if len(rows) > 1:
            yield page.table(rows, f"The change by {factor}", folded=True, headings=headings)
