"""Split a real portfolio's policies at random, fit each half, and see whether the two agree."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import bayes_tariff as bt
from bayes_tariff.bayes.posterior import fit_posterior
from bayes_tariff.fitting.analysis import ModelFit
from bayes_tariff.model.draws import Draws, product
from bayes_tariff.spec.tables import Sampling
from studies.portfolios import PORTFOLIOS, factors_of, first_half, roles_of

# Each spec's models, and the title of each key ratio that it gives.
SPECS = {
    ("frequency", "severity"): {
        "frequency": "frequency",
        "severity": "severity",
        "pure_premium": "pure premium, two-part",
    },
    ("pure_premium",): {"pure_premium": "pure premium, Tweedie"},
}
KEYS = ["key ratio", "factor", "level"]


def split(name: str, number: int) -> pd.DataFrame:
    """For each relativity and route, the level of the narrowest interval of the halves'
    difference that holds 0. So the halves agree at 95% if that is below 0.95.
    """
    warnings.simplefilter("ignore", bt.NoteWarning)
    rows = PORTFOLIOS[name]()
    first = first_half(rows, np.random.default_rng([list(PORTFOLIOS).index(name), number]))
    specs = SPECS if "cost" in rows else {("frequency",): {"frequency": "frequency"}}
    tables = []
    for models, titles in specs.items():
        halves = [
            _fitted(rows, keep, models, titles, seed) for seed, keep in enumerate((first, ~first))
        ]
        tables.append(_compared(*halves))
    return pd.concat(tables).assign(portfolio=name, number=number)


def _fitted(
    rows: pd.DataFrame, keep: np.ndarray, models: tuple[str, ...], titles: dict[str, str], seed: int
) -> pd.DataFrame:
    """Each relativity's draws by default and under `widen = false`, and its classical fit."""
    factors = factors_of(rows)
    bases = {x: rows.groupby(x, observed=True)["exposure"].sum().idxmax() for x in factors}
    spec = {
        "data": roles_of(rows),
        "variables": {factor: {"base": base} for factor, base in bases.items()},
    } | {model: {"formula": " + ".join(factors)} for model in models}
    default = bt.fit(spec, rows[keep], seed=seed, progress=False)
    fitted = default._analyses[""].models.values()
    routes = {"default": [x.draws for x in fitted], "plain": [_plain(x, seed) for x in fitted]}
    table = default.relativities()
    table = table[table["level"] != table["factor"].map(bases)].copy()
    for route, parts in routes.items():
        logs = {
            (model, term.name, level): x
            for model, draws in zip(titles, [*parts, product(parts)], strict=False)
            for term in draws.terms
            for level, x in zip(term.labels, draws.values[term.name], strict=True)
        }
        table[route] = [logs[tuple(key)] for key in table[["model", "factor", "level"]].to_numpy()]
    widenings = {name: model["widening"] for name, model in default.summary()["models"].items()}
    table["widening"], table["passed"] = table["model"].map(widenings), default.passed
    return table.assign(**{"key ratio": table["model"].map(titles)}).set_index(KEYS)


def _plain(model: ModelFit, seed: int) -> Draws:
    problem = model.problem
    if model.draws.widening == 1 and not model.posterior.built.adjustments:
        return model.draws
    plain = replace(problem, settings=problem.settings.model_copy(update={"widen": False}))
    return fit_posterior(plain, Sampling(), np.random.SeedSequence([seed, 1])).sample.draws


def _compared(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    first, second = first.align(second, join="inner", axis=0)
    table = pd.DataFrame({"claims": (first["claims"] + second["claims"]) / 2})
    table["widening"] = (first["widening"] + second["widening"]) / 2
    table["passed"] = first["passed"] & second["passed"]
    for route in ("default", "plain"):
        pairs = zip(first[route], second[route], strict=True)
        table[route] = [abs(2 * np.mean(a > b) - 1) for a, b in pairs]
    with np.errstate(all="ignore"):
        errors = [
            np.log(x["classical_upper"] / x["classical"]) / ndtri(0.975) for x in (first, second)
        ]
        z = np.log(first["classical"] / second["classical"]) / np.hypot(*errors)
    return table.assign(Wald=2 * ndtr(z.abs()) - 1).reset_index()
