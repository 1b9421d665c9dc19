"""The suggested tariff against LightGBM, on the same rows and columns."""

import re
from collections import Counter

import numpy as np
import pandas as pd
from scipy.special import xlogy

import bayes_tariff as bt
from studies import boosting
from studies.markdown import Page
from studies.raw_portfolios import FLAT, RAW, rating_columns, split

SEEDS = range(1, 6)
DEVIANCES = ["flat rate", "tariff", "LightGBM"]


def write(page: Page) -> None:
    runs = {name: [_run(name, load(), seed) for seed in SEEDS] for name, load in RAW.items()}
    tables = {name: pd.DataFrame(own) for name, own in runs.items()}
    page.text(
        "# Suggested tariffs against gradient boosting",
        f"""Claim frequency on three portfolios: `freMTPL2` and `beMTPL97` (R package CASdatasets),
        and `dataCar` (de Jong and Heller 2008). Each is split {len(SEEDS)} times at random, into
        90% to learn from and 10% to test on. `make reports` computes every figure.""",
        "## Finding",
        """Each figure is a mean over the splits. Deviances are the mean Poisson deviance of a test
        policy, times 100. The share is the tariff's gain over a flat rate, as a part of
        LightGBM's.""",
    )
    page.table(pd.DataFrame([_in_all(name, table) for name, table in tables.items()]), 3)
    page.text(
        """The last column is the tariff's deviance less LightGBM's, with the paired standard error
        from the test policies. One that is tested in several splits is one unit.""",
        """A term comes in only on evidence that noise would seldom give. Boosting keeps every weak
        effect, shrunk. That costs the tariff most where there is little to find, as on dataCar.
        On beMTPL97 the search places the postcodes by a curve in each coordinate, since it proposes
        no spatial term.""",
        "## Method",
        """The tariff is `suggest` from the formula `1` and the published rating columns, and then
        `fit`, with every setting at its default. It is scored by the premiums of its rate table.
        On freMTPL2, claims are counted from the claims file, exposure is cut at 1, and policies
        with more than five claims are left out. The forms of term that `suggest` offers were worked
        out on that portfolio, so the other two are the more independent test.""",
        f"""LightGBM has the same columns, with words as categories, a Poisson loss and exposure as
        the weight. In each split it is tuned anew on a fifth of the learning rows, with early
        stopping, over {", ".join(f"`{name}`" for name in boosting.CHOICES)}. It is then fitted to
        all the learning rows at half the learning rate.""",
    )
    for name, table in tables.items():
        columns = ", ".join(f"`{column}`" for column in rating_columns(RAW[name]()))
        page.text(f"## {name}", f"The columns are {columns}.")
        shares = [f"{_share(row):.1%}" for _, row in table.iterrows()]
        shown = table.assign(share_of_the_gain=shares)
        sizes = ["terms", "rates", "checks passed", "leaves", "trees"]
        page.table(shown[["split", *DEVIANCES, "share_of_the_gain", *sizes]], 3)
        counts = Counter(term for terms in table["found"] for term in terms)
        page.text("The terms, by the number of splits that found them, whatever their bands:")
        page.bullets(
            [
                f"{count}: " + ", ".join(f"`{x}`" for x in sorted(counts) if counts[x] == count)
                for count in sorted(set(counts.values()), reverse=True)
            ]
        )


def _run(name: str, rows: pd.DataFrame, seed: int) -> dict:
    (learn, test), columns = split(rows, seed), rating_columns(rows)
    policy = split(rows.index.to_frame(), seed)[1][0]
    boosted = boosting.boosted(learn, test, columns, seed)
    found = bt.suggest(FLAT, learn, columns=columns, seed=seed)
    fit = bt.fit(found.spec, learn, seed=seed)
    expected = {
        "flat rate": test["exposure"] * learn["claims"].sum() / learn["exposure"].sum(),
        "tariff": fit.score(test)["premium"],
        "LightGBM": test["exposure"] * boosted.frequencies,
    }
    y = test["claims"]
    losses = {key: 200 * (xlogy(y, y / mean) - y + mean) for key, mean in expected.items()}
    run = {"split": seed} | {key: loss.mean() for key, loss in losses.items()}
    terms = found.spec.frequency.formula.split(" + ")
    run |= {"terms": len(terms), "rates": len(fit.rates()), "checks passed": fit.passed}
    run |= {"leaves": boosted.settings["num_leaves"], "trees": boosted.trees}
    print(name, run, f"{_share(run):.1%}", found.spec.frequency.formula, flush=True)
    gaps = (losses["tariff"] - losses["LightGBM"]).set_axis(policy)
    return run | {"found": [_named(term, columns) for term in terms], "gaps": gaps}


def _named(term: str, columns: list[str]) -> str:
    """An interaction by its columns alone."""
    names = [x for x in columns if re.search(rf"\b{x}(_\d+_bands)?\b", term)]
    return " × ".join(names) if len(names) > 1 else term


def _share(deviances: dict | pd.Series) -> float:
    flat, tariff, boosted = (deviances[key] for key in DEVIANCES)
    return (flat - tariff) / (flat - boosted)


def _in_all(name: str, table: pd.DataFrame) -> dict:
    means, gaps = table[DEVIANCES].mean(), pd.concat(table["gaps"].tolist())
    error = np.sqrt(((gaps - gaps.mean()).groupby(level=0).sum() ** 2).sum()) / len(gaps)
    return {
        "portfolio": name,
        **means,
        "share_of_the_gain": f"{_share(means):.1%}",
        "terms": round(table["terms"].mean()),
        "rates": round(table["rates"].mean()),
        "behind by": f"{gaps.mean():+.3f} ± {error:.3f}",
    }
