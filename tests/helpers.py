"""Small portfolios, and ways to run the product on them."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_tariff as bt
from bayes_tariff.api.checking import prepare
from bayes_tariff.cli.commands import app
from bayes_tariff.portfolio.records import SAMPLE

ROOT = Path(__file__).parent.parent
COLUMNS = {"exposure": "exposure", "claims": "claims", "cost": "cost"}
QUICK = {"draws": 250, "tune": 200, "chains": 2}
COMMAND = [sys.executable, "-m", "bayes_tariff"]


def need_program(*names):
    return next(filter(None, map(shutil.which, names)), None) or pytest.skip(f"no {names[0]}")


def slow_if(value, slow):
    return pytest.param(value, marks=[pytest.mark.slow] * slow)


def two_part(formula="zone + age", **tables):
    model = {"formula": formula}
    return {"data": COLUMNS, "frequency": model, "severity": model} | tables


def one_model(name, formula, variables=None, **settings):
    return {"data": COLUMNS, "variables": variables or {}, name: {"formula": formula, **settings}}


def problem_of(spec, data):
    (problem,) = prepare(spec, data, None, None, SAMPLE).problems.values()
    return problem


def refusal(function, *args, **kwargs):
    """The text of the error that the call must raise."""
    with pytest.raises(bt.InputError) as caught:
        function(*args, **kwargs)
    return str(caught.value)


def note(result, kind):
    return next(found for found in result.notes if found.kind == kind)


def kinds(result):
    return {found.kind for found in result.notes}


def column(table, name, **where):
    """One column of the rows that match, by level."""
    for key, value in where.items():
        table = table[table[key] == value]
    return table.set_index("level" if "level" in table else "parameter")[name]


def draws(fit, name, model=None):
    """Draws down the first axis."""
    values = fit.posterior(model)["posterior"][name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def invoke(*arguments):
    """The command line, in this process."""
    return CliRunner().invoke(app, [str(x) for x in arguments], catch_exceptions=False)


def run_python(code, *arguments, python=sys.executable, **options):
    done = subprocess.run(
        [python, "-c", code, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def write(path, text):
    path.write_text(text, "utf-8")
    return path


def rich_portfolio(size=4000, seed=3):
    """With numbers to band, to smooth and to take as slopes."""
    rng = np.random.default_rng(seed)
    policies = bt.datasets.simulate(size, seed=seed, frequency=0.3, region_sd=0.3).policies
    return policies.assign(
        value=rng.lognormal(2, 0.4, size),
        years=rng.integers(0, 12, size),
        bonus=rng.integers(1, 6, size),
        weight=rng.integers(600, 2400, size),
    )


RICH_SPEC = {
    "data": COLUMNS,
    "variables": {
        "value": {"numeric": True, "origin": 5},
        "weight": {"bands": [1000, 1500]},
        "zone": {"merge": {"CD": ["C", "D"]}},
    },
    "frequency": {"formula": "zone * fuel + weight + smooth(years) + (1 | region)"},
    "severity": {"formula": "age * value + increasing(bonus)", "dispersion": "fuel"},
    "tariff": {"loadings": {"expenses": 0.2}},
    "sampling": QUICK,
}


def read_table(path):
    return pd.read_csv(path, dtype={"level": str}, keep_default_na=False)
