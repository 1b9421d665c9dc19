"""A rate review of six perils by the command line alone, from the fit to SQL."""

import subprocess
import sys
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

import bayes_tariff as bt
from bayes_tariff.report.headlines import indication, what_is_filed
from studies.markdown import Page
from studies.models import MODELS, path_of

RULES = MODELS / "french_motor/rules/review.toml"
_PRICES = ["premium", "current_premium", "renewal_premium"]


def command(*words: object) -> None:
    run = [sys.executable, "-m", "bayes_tariff", *map(str, words)]
    subprocess.run(run, check=True, capture_output=True)


def reviewed(spec: Path, rules: Path, policies: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """The policies as `score` prices them, once rates.sql has given the same."""
    policies.to_parquet(book := folder / "book.parquet")
    command("fit", spec, "--out", folder / "indicated")
    command("select", folder / "indicated", rules, "--out", folder / "filed")
    command("score", folder / "filed", book, "--out", folder / "priced.parquet")
    scored = pd.read_parquet(folder / "priced.parquet")
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.read_parquet(str(book)).create("policies")
    rows = database.execute((folder / "filed/rates.sql").read_text("utf-8")).fetchall()
    np.testing.assert_allclose([row[-4:-1] for row in rows], scored[_PRICES], rtol=1e-9)
    return scored


def write(page: Page) -> None:
    policies = bt.datasets.load("fremotor1prem0304a").query("Year == 2004")
    with tempfile.TemporaryDirectory() as name:
        scored = reviewed(path_of("six_perils"), RULES, policies, Path(name))
        filed = bt.load(Path(name) / "filed")
    result, overall = (
        filed._result,
        scored["renewal_premium"].sum() / scored["current_premium"].sum(),
    )
    page.text(
        "# A rate review of six perils",
        """The [French motor product](french_motor.md) is fitted once, and then filed under
        [these rules](../models/french_motor/rules/review.toml): groups that the perils share, three
        [overrides](../docs/filing.md), an overall change and limits for each customer. The target
        loss ratio and the overrides are examples, and no insurer's. `make reports` runs these
        commands, and computes every figure.""",
    )
    page.blocks.append(
        "```console\n"
        "bayes-tariff fit models/french_motor/six_perils.toml --out indicated\n"
        "bayes-tariff select indicated models/french_motor/rules/review.toml --out filed\n"
        "bayes-tariff score filed in_force.parquet --out priced.parquet\n"
        "```"
    )
    page.text("## What is filed")
    page.bullets([*indication(result.whole, result.spec), *what_is_filed(result)])
    page.text(
        f"""`score` and `rates.sql`, run in DuckDB, agree to nine digits on all {len(scored):,}
        policies of 2004. Their renewal premiums are {overall - 1:+.2%} over today's, and single
        changes run from {scored["change"].min():+.1%} to {scored["change"].max():+.1%}.""",
        "## The overrides",
    )
    page.table(filed.table("overrides").drop(columns=["override", "exposure", "reason"]))
    page.text("## One set of age bands")
    ages = result.short_rates().query("factor == 'DrivAge'")
    wide = ages.pivot(index="level", columns="peril", values="rate").loc[ages["level"].unique()]
    page.table(wide[ages["peril"].unique()].reset_index(names="driver's age"), 2)
    page.text("## Who is affected", "The kinds of policy that move most:")
    page.table(filed.table("movers").drop(columns=["peril", "current", "new"]))
    page.text("By the class of the vehicle:")
    page.table(
        filed.table("impact").query("factor == 'VehClass'").drop(columns=["peril", "factor"])
    )
