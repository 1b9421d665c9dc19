"""Fit a random half of a real portfolio, and monitor the other."""

import warnings

import numpy as np
import pandas as pd

import bayes_tariff as bt
from studies.portfolios import PORTFOLIOS, factors_of, first_half, roles_of
from studies.raw_portfolios import RAW
from studies.selected_tariffs import spec_of

SAMPLING = {"draws": 250, "tune": 250}
# Each case has a portfolio and its models. Those with no formula take all its plain factors.
CASES = {
    **{name: (name, ("frequency", "severity")) for name in PORTFOLIOS if name != "fremotor2"},
    "fremotor2": ("fremotor2", ("frequency",)),
    "dataCar, Tweedie": ("dataCar", ("pure_premium",)),
    "dataOhlsson, Tweedie": ("dataOhlsson", ("pure_premium",)),
    "freMTPL2, with curves": ("freMTPL2", "French"),
}


def halves(case: str, number: int) -> tuple[dict, pd.DataFrame, pd.DataFrame]:
    portfolio, models = CASES[case]
    if isinstance(models, str):
        rows, spec = RAW[portfolio](), spec_of(models)
    else:
        rows = PORTFOLIOS[portfolio]()
        model = {"formula": " + ".join(factors_of(rows))}
        spec = {"data": roles_of(rows)} | dict.fromkeys(models, model)
    first = first_half(rows, np.random.default_rng([list(CASES).index(case), number]))
    return spec | {"sampling": SAMPLING}, rows[first], rows[~first]


def monitored(case: str, number: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", bt.NoteWarning)
    spec, first, second = halves(case, number)
    table = bt.fit(spec, first, seed=number, progress=False).monitor(second, progress=False).table()
    return table.assign(case=case, number=number)
