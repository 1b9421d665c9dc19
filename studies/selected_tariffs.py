"""What a table loses on unseen policies, when it is cut to a few rounded rates."""

import numpy as np
import pandas as pd

import bayes_tariff as bt
from bayes_tariff.families import FAMILIES
from bayes_tariff.report import selection_blocks
from studies.markdown import Page
from studies.raw_portfolios import FLAT, RAW, split

SPLITS, MOST, STEP = 5, 8, 0.01
_FRENCH = (
    "smooth(DrivAge) + smooth(VehAge) + smooth(BonusMalus) + smooth(Density) + smooth(VehPower) "
    "+ Area + VehGas + (1 | VehBrand) + (1 | Region)"
)
_BELGIAN = (
    "smooth(ageph) + increasing(bm) + smooth(power) + smooth(agec) + coverage + fuel + fleet "
    "+ spatial(postcode)"
)
_IN_FRANCE = ("DrivAge", "VehAge", "BonusMalus", "Density", "VehPower")
_IN_BELGIUM = ("ageph", "bm", "power", "agec")
# For each model: its portfolio and formula, and the variables that each of its tables groups.
MODELS = {
    "Belgian": (
        "beMTPL97",
        _BELGIAN,
        {"": _IN_BELGIUM, f", and {MOST} territories": (*_IN_BELGIUM, "postcode")},
    ),
    "French": ("freMTPL2", _FRENCH, {"": _IN_FRANCE}),
    "French, with a rate for each bonus-malus value": (
        "freMTPL2",
        f"{_FRENCH} + (1 | BonusMalus)",
        {"": _IN_FRANCE, ", left ungrouped": tuple(x for x in _IN_FRANCE if x != "BonusMalus")},
    ),
}


def spec_of(name: str) -> dict:
    portfolio, formula, _ = MODELS[name]
    places = {"postcode": {"coordinates": ["long", "lat"]}} if portfolio == "beMTPL97" else {}
    return FLAT | {
        "variables": places,
        "frequency": {"formula": formula},
        "sampling": {"draws": 250},
    }


def selected(fit: bt.Fit, variables: tuple[str, ...]) -> bt.Fit:
    return fit.select({"tariff": {"groups": dict.fromkeys(variables, MOST), "round": STEP}})


def judged(full: bt.Fit, table: bt.Fit, learn: pd.DataFrame, test: pd.DataFrame) -> dict:
    """The gains in Poisson deviance on the test rows, and the totals against the full model's."""

    def deviance(claims: pd.Series) -> float:
        w = test["exposure"]
        return w @ FAMILIES["poisson"].deviance(test["claims"] / w, claims / w, None)

    flat = deviance(test["exposure"] * learn["claims"].sum() / learn["exposure"].sum())
    scored, fitted = table.score(test), table.score(learn)
    return {
        "full": flat - deviance(full.score(test)["premium"]),
        "selected": flat - deviance(scored["premium"]),
        "balance": fitted["premium"].sum() / fitted["expected"].sum() - 1,
        "against claims": fitted["premium"].sum() / learn["claims"].sum() - 1,
        "unseen": scored["premium"].sum() / scored["expected"].sum() - 1,
        "rates": table.table("rule_costs")["rates"].iloc[-1],
        "of": table.table("rule_costs")["rates"].iloc[0],
        "foreseen": table.table("rule_costs")["lift_kept"].iloc[-1],
    }


def write(page: Page) -> None:
    rows, shown = [], {}
    for name, (portfolio, _, tables) in MODELS.items():
        policies = RAW[portfolio]()
        for seed in range(SPLITS):
            learn, test = split(policies, seed)
            fit = bt.fit(spec_of(name), learn, seed=seed)
            for title, variables in tables.items():
                table = selected(fit, variables)
                rows.append({"model": name + title} | judged(fit, table, learn, test))
                shown.setdefault(name + title, table if name == "Belgian" else None)
    page.text(
        "# Selected tariffs",
        f"""How much of a frequency model is left when each ordered term has at most {MOST} rates,
        and every rate is a multiple of {STEP}? Each portfolio is split {SPLITS} times at random.
        The model is fitted and its table [selected](../docs/selection.md) on 90% of the policies,
        and both are scored on the rest. The *gain* is the fall in Poisson deviance from a flat
        rate. `make reports` computes every figure, and [the study](../studies/selected_tariffs.py)
        has the formulas.""",
    )
    page.table(pd.DataFrame(map(_summary, pd.DataFrame(rows).groupby("model", sort=False))))
    page.text(
        """*Gain kept* is of the splits together. *Foreseen* is the `lift_kept` that the selection
        itself reports, from the posterior alone. The last columns have the widest gap of any split
        between the table's total and another: the full model's on the policies fitted, their actual
        claims, and the full model's on the unseen ones.""",
        """In the French file, neighbouring bonus-malus values differ sharply, by more than a curve
        can follow. A model that gives each value its own rate gains much from that, which eight
        runs of values cannot hold. Such a term is better left out of `groups`.""",
    )
    _figures(page, shown[f"Belgian, and {MOST} territories"])


def _summary(group: tuple[str, pd.DataFrame]) -> dict[str, str]:
    name, rows = group
    kept = rows["selected"] / rows["full"]
    gaps = {"balance": "off balance", "against claims": "off the claims", "unseen": "off, unseen"}
    return {
        "table": name,
        "rates": f"{rows['rates'].mean():.0f} of {rows['of'].mean():.0f}",
        "gain kept": f"{rows['selected'].sum() / rows['full'].sum():.1%}",
        "by split": f"{kept.min():.1%} to {kept.max():.1%}",
        "foreseen": f"{rows['foreseen'].mean():.1%}",
    } | {title: f"{np.abs(rows[key]).max():.3%}" for key, title in gaps.items()}


def _figures(page: Page, fit: bt.Fit) -> None:
    table, terms = fit.table("selection"), {x.name: x for x in fit._result.perils[""].rated.terms}
    page.text("The Belgian table of the first split, with its territories:")
    page.figure(
        selection_blocks.costs_figure(fit.table("rule_costs")), "costs", "What each rule costs"
    )
    age = selection_blocks.against_indicated(
        terms["ageph"], table[table["factor"] == "ageph"], None
    )
    page.figure(age[0], "age", "Selected against indicated, by age")
    (postcode,), rows = terms["postcode"].variables, table[table["factor"] == "postcode"]
    figure = selection_blocks.territories(postcode.coordinates, postcode.neighbours, rows)
    page.figure(figure, "territories", "The territories")
