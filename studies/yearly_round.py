"""A portfolio through nine years: monitor, refit on last year's fit, and select within a limit."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayes_tariff as bt
from bayes_tariff.families import FAMILIES
from bayes_tariff.report import drawing
from bayes_tariff.report.monitor_headlines import moved
from studies.markdown import Page
from studies.models import inputs

MAX_CHANGE = 0.10
_SHOWN = 4  # levels in the figure


def spec_of(first: bt.Spec, year: int, last: Path | None) -> dict:
    spec = first.model_dump(exclude_unset=True)
    spec["data"]["only"] = {"Year": [year]}
    if last:
        spec["frequency"]["priors"] = {"centre": "current"}
        spec["tariff"]["max_change"] = MAX_CHANGE
        spec["current"] = {"file": last}
    return spec


def gain(fit: bt.Fit, rows: pd.DataFrame) -> float:
    """In Poisson deviance over a flat rate, with both at the year's own total."""
    w, claims = rows["Expo"], rows["NbClaim"]
    flat, own = (
        w @ FAMILIES["poisson"].deviance(claims / w, x * claims.sum() / x.sum() / w, None)
        for x in (w, fit.score(rows, new_levels="base")["premium"])
    )
    return flat - own


def write(page: Page) -> None:
    first, policies = inputs("yearly_round")
    policies = policies.assign(Year=policies["Year"].astype(int))
    reviews, filings, gains, levels, fits = [], [], [], [], []
    with tempfile.TemporaryDirectory() as scratch:
        last = None
        for year, rows in policies.groupby("Year"):
            if last:
                reviews.append(_review(year, bt.load(last).monitor(rows)))
                tables = {
                    "the table in force": fits[-1][0],
                    "its indicated rates": fits[-1][0].select({"tariff": {}}),
                    "last year alone": fits[-1][1],
                    "the first table, kept": fits[0][0],
                }
                gains.append(
                    {"year": str(year)} | {x: gain(own, rows) for x, own in tables.items()}
                )
            fit = bt.fit(spec_of(first, year, last), rows)
            fits.append((fit, bt.fit(spec_of(first, year, None) | {"tariff": {}}, rows)))
            fit.save(last := Path(scratch) / str(year))
            filings.append(_filing(year, fit))
            levels.append(fit.table("selection").assign(year=year))
    page.text(
        "# The yearly round on `fremotor2freq9907b`",
        f"""A growing French motor portfolio from the R package CASdatasets, with claim counts for
        nine years. The first year is fitted and selected by
        [its spec](../models/french_motor/yearly_round.toml). Each later year is first
        [monitored](../docs/monitoring.md) against the table in force. It is then fitted with last
        year's fit as the prior, and [selected](../docs/selection.md) with no relativity moving by
        over {MAX_CHANGE:.0%}. `make reports` computes every figure. The file does not say how far
        its claims are developed.""",
        "## What `monitor` found",
    )
    page.table(pd.DataFrame(reviews))
    page.text(
        """The model has no trend, so a change in the overall frequency shows in the total, and the
        next base rate takes it up. [French motor](french_motor.md) fits the trend.""",
        "## What was filed",
    )
    page.table(pd.DataFrame(filings))
    page.figure(_paths(pd.concat(levels)), "rates", "Selected and indicated rates by year")
    table = pd.DataFrame(gains).set_index("year")
    page.text(
        """The figure has the levels whose indicated rates moved most, among the larger ones. A
        selected rate can go against its indicated one for a while, as VehType8's does. It
        shares a group with VehType9, and the limit lets it leave only once a group is free.""",
        "## How each table did in the year after",
        """The gain in Poisson deviance over a flat rate, with each table scaled to the year's own
        total. *Last year alone* has no prior from earlier years, and no rules.""",
    )
    page.table(pd.concat([table, table.sum().to_frame("all").T]).reset_index(names="year"), 0)
    shares = table.sum() / table["last year alone"].sum()
    filed, indicated, _, kept = (f"{share:.1%}" for share in shares)
    page.text(
        f"""Of what last year alone would have gained, the table in force has {filed}, and the first
        table {kept}. The indicated rates have {indicated}, so the prior does not help here. A
        larger `centre_sd` would give the earlier, smaller years less weight."""
    )


def _review(year: int, found: bt.Monitoring) -> dict[str, object]:
    table, mix = found.table(), moved(found.table("mix")).iloc[0]
    total, flagged = table.iloc[0], table[1:].query("flag != ''")
    ratios = flagged["actual"] / flagged["expected"]
    names = (
        f"{level} ({ratio - 1:+.0%})" for level, ratio in zip(flagged["level"], ratios, strict=True)
    )
    return {"year": str(year), **total[["actual", "expected", "lower", "upper", "flag"]]} | {
        "levels flagged": ", ".join(names),
        "mix moved most": f"{mix['factor']}, {mix['moved']:.0%}",
        "new levels": len(found.table("new_levels")),
    }


def _filing(year: int, fit: bt.Fit) -> dict[str, object]:
    costs, change = fit.table("rule_costs").iloc[-1], fit.table("selection")["change"].abs()
    return {
        "year fitted": str(year),
        "passed": fit.passed,
        "base rate": fit.rates()["rate"].iloc[0],
        "largest change": "" if change.isna().all() else f"{change.max():.1%}",
        **costs[["rates", "lift_kept", "cross_subsidy"]],
    }


def _paths(levels: pd.DataFrame) -> Figure:
    by_level = levels.groupby("level")
    moves = by_level["indicated"].agg(lambda x: np.ptp(np.log(x)))
    large = by_level["exposure"].sum() > 0.02 * by_level["exposure"].sum().sum() / 3
    figure, panels = drawing.panels(1, _SHOWN, 2.9)
    for axes, level in zip(panels, moves[large].nlargest(_SHOWN).index, strict=True):
        own, colour = by_level.get_group(level), drawing.POSTERIOR
        axes.fill_between(own["year"], own["lower"], own["upper"], color=colour, alpha=0.2, lw=0)
        axes.plot(own["year"], own["indicated"], color=colour, label="indicated, with its interval")
        axes.plot(own["year"], own["rate"], "s-", ms=4, color=drawing.FLAGGED, label="selected")
        axes.set(title=level, xlabel="year fitted", xticks=own["year"][::4])
    panels[0].set_ylabel("relativity")
    drawing.legend(figure)
    return figure
