"""Fit a random half of a real portfolio, and monitor the other."""

import warnings

import numpy as np
import pandas as pd

import bayes_tariff as bt
from studies.portfolios import MEASURES, PORTFOLIOS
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
        formula = " + ".join(column for column in rows if column not in MEASURES)
        spec = {"data": {x: x for x in MEASURES if x in rows}} | {
            x: {"formula": formula} for x in models
        }
    first = np.random.default_rng([list(CASES).index(case), number]).random(len(rows)) < 0.5
    return spec | {"sampling": SAMPLING}, rows[first], rows[~first]


def monitored(case: str, number: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", bt.NoteWarning)
    spec, first, second = halves(case, number)
    table = bt.fit(spec, first, seed=number, progress=False).monitor(second, progress=False).table()
    return table.assign(case=case, number=number)
