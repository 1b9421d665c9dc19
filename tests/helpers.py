"""Small portfolios, and ways to run the product on them."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import special
from typer.testing import CliRunner

import bayes_tariff as bt
from bayes_tariff.api.commands import app
from bayes_tariff.api.fitting import prepare
from bayes_tariff.families import FAMILIES
from bayes_tariff.portfolio.records import SAMPLE
from bayes_tariff.spec.loading import as_spec

ROOT = Path(__file__).parent.parent
COLUMNS = {"exposure": "exposure", "claims": "claims", "cost": "cost"}
QUICK = {"draws": 250, "tune": 200, "chains": 2}
COMMAND = [sys.executable, "-m", "bayes_tariff"]


def need_program(*names):
    return next(filter(None, map(shutil.which, names)), None) or pytest.skip(f"no {names[0]}")


def slow_if(value, slow):
    return pytest.param(value, marks=[pytest.mark.slow] * slow)


def long_if(value, long):
    return pytest.param(value, marks=[pytest.mark.long] * long)


def two_part(formula="zone + age", **tables):
    model = {"formula": formula}
    return {"data": COLUMNS, "frequency": model, "severity": model} | tables


def one_model(name, formula, variables=None, **settings):
    return {"data": COLUMNS, "variables": variables or {}, name: {"formula": formula, **settings}}


def problem_of(spec, data):
    (problem,) = prepare(as_spec(spec), data, None, None, SAMPLE)[1][""].problems.values()
    return problem


def refusal(function, *args, **kwargs):
    """The text of the error that the call must raise."""
    with pytest.raises(bt.InputError) as caught:
        function(*args, **kwargs)
    return str(caught.value)


def doubt(kind, function, *args, **kwargs):
    """The note of this kind, with which the call must stop."""
    with pytest.raises(bt.InputError) as caught:
        function(*args, **kwargs)
    assert kind in kinds(caught.value), str(caught.value)
    return note(caught.value, kind)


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


def texts_in(folder):
    """Of all its files, and of the files inside them."""
    parts = []
    for path in folder.iterdir():
        parts.append(path.read_bytes())
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                parts += map(archive.read, archive.namelist())
    return b"".join(parts).decode("utf-8", "ignore")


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


def family_case(family, formula, rows, variables=None, **settings):
    """A spec for the family's first key ratio, and rows that suit it."""
    name = FAMILIES[family].key_ratios[0]
    spec = one_model(name, formula, variables, family=family, **settings)
    if name == "large_claims":
        large = np.random.default_rng(0).binomial(rows["claims"], 0.2)
        return spec | {"data": COLUMNS | {"large_claims": "large"}}, rows.assign(large=large)
    return spec, rows


def assert_same_posterior(first, second, names):
    """In means, variances and both ends of the 95% interval, within Monte Carlo error.

    Each is the mean of some function of the draws, whose error follows from its effective sample
    size. A correct sampler fails one such call in a thousand.
    """

    gaps = {}
    for name in names:
        both = [np.asarray(x[name]).reshape(*x[name].shape[:2], -1) for x in (first, second)]
        for k in range(both[0].shape[2]):
            pooled = np.concatenate([x[..., k].ravel() for x in both])
            centre, (lower, upper) = pooled.mean(), np.quantile(pooled, [0.025, 0.975])
            for what, function in {
                "mean": lambda x: x,
                "variance": lambda x, centre=centre: (x - centre) ** 2,
                "lower": lambda x, end=lower: 1.0 * (x < end),
                "upper": lambda x, end=upper: 1.0 * (x > end),
            }.items():
                values = [function(x[..., k]) for x in both]
                error = function(pooled).std() * np.sqrt(
                    sum(1 / arviz.ess(x, method="mean") for x in values)
                )
                gaps[name, k, what] = abs(values[0].mean() - values[1].mean()) / (error or 1)
    worst = max(gaps, key=gaps.get)
    assert gaps[worst] < special.ndtri(1 - 0.0005 / len(gaps)), (worst, gaps[worst])
