"""Run the study of `monitor`'s flags, and write reports/alarms.md."""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import pandas as pd

from bayes_tariff.numerics.cores import cores
from studies.alarms import halves, years
from studies.markdown import Page

SPLITS, REPLICATES = 20, 100
MOST_FALSE, LEAST_FOUND = 0.1, 0.9


def runs_with(rows: pd.DataFrame, where: pd.Series) -> int:
    return rows.loc[where, "number"].nunique()


def alarms(rows: pd.DataFrame) -> dict[str, object]:
    flagged, is_severity = rows["flag"] != "", rows["model"] == "severity"
    inside = rows["actual"].between(rows["lower"], rows["upper"])
    return {
        "runs": rows["number"].nunique(),
        "with any flag": runs_with(rows, flagged),
        "in severity": runs_with(rows, flagged & is_severity) if is_severity.any() else None,
        "levels in a run": round(len(rows) / rows["number"].nunique()),
        "counts within": _share(inside[rows["model"] == "frequency"]),
        "costs within": _share(inside[rows["model"] != "frequency"]),
    }


def _share(holds: pd.Series) -> str:
    return f"{holds.mean():.1%}" if len(holds) else ""


def write_false_alarms(page: Page, rows: pd.DataFrame) -> bool:
    cases = rows.groupby("case", sort=False)
    table = pd.DataFrame({"case": case} | alarms(own) for case, own in cases)
    page.table(table)
    flagged, runs = table["with any flag"].sum(), table["runs"].sum()
    page.text(f"**In all, {flagged} of {runs} runs have a flag.**")
    return flagged <= MOST_FALSE * runs


def write_power(page: Page, rows: pd.DataFrame) -> bool:
    is_planted = (rows["factor"] == years.PLANTED[0]) & (rows["level"] == years.PLANTED[1])
    found = is_planted & (rows["flag"] == "high") & (rows["model"] == rows["change"])
    flagged, is_total = rows["flag"] != "", rows["factor"] == "total"
    shared = rows["change"] == "shared"
    counts = {
        "rise in frequency found": found & (rows["change"] == "frequency"),
        "rise in severity found": found & (rows["change"] == "severity"),
        "shared rise: a total is flagged": shared & flagged & is_total,
        "a level is flagged": shared & flagged & ~is_total,
    }
    table = pd.DataFrame(counts).groupby([rows["case"], rows["number"]], sort=False).any()
    table = table.groupby("case", sort=False).sum()
    page.table(table.reset_index())
    hits, runs = table["rise in frequency found"].sum(), len(table) * REPLICATES
    page.text(f"**In all, the rise in frequency is found in {hits} of {runs} runs.**")
    return bool(table["rise in frequency found"].min() >= LEAST_FOUND * REPLICATES)


if __name__ == "__main__":
    with ProcessPoolExecutor(cores()) as pool:
        real, simulated = (
            pd.concat(
                pool.map(x.monitored, *zip(*product(x.CASES, range(n)), strict=True)),
                ignore_index=True,
            )
            for x, n in ((halves, SPLITS), (years, REPLICATES))
        )
    page = Page("alarms")
    page.text(
        "# False alarms and power",
        """How often does [`monitor`](../docs/monitoring.md) flag what has not changed, and does it
        find what has? `make alarms` computes every figure. The last two columns of the first tables
        have the share of the actual amounts that lie within their 95% intervals.""",
        "## Halves of real portfolios",
        """A random half of the policies is fitted, with no cap on the claims, and the other half is
        monitored. A policy's rows stay together. The models have
        [plain factors](../studies/portfolios.py), but for the last, which is the French one of
        [selected tariffs](selected_tariffs.md).""",
    )
    passed = [write_false_alarms(page, real)]
    page.text(
        "## Simulated years with no change",
        f"""Each year has {years.POLICIES:,} policies, with two fixed factors, an age curve and
        {years.REGIONS} random regions. Mixed counts have a risk for each policy that no factor
        shows. The lognormal sizes have a coefficient of variation of 2.9, and the Pareto ones no
        variance.""",
    )
    passed.append(write_false_alarms(page, simulated[simulated["change"] == "none"]))
    page.text(
        "## Simulated years with a change",
        f"""In one zone with {years.CLAIMS} expected claims, frequency or severity rises by a third.
        The fit has seen one year of the same size. Or else frequency rises by 15% and severity by
        10%, in all levels alike. The table counts runs, of {REPLICATES}.""",
    )
    passed.append(write_power(page, simulated))
    page.text(
        """Mixed counts vary more than Poisson ones, so a rise is harder to see. With heavy tails, a
        third more in severity is within what chance does to 500 claims. A cap in the fit makes the
        test sharper."""
    )
    page.save()
    sys.exit(not all(passed))
