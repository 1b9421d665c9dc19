"""LightGBM as the peer of a suggested tariff, tuned on the rows that it may learn from."""

from pathlib import Path
from typing import NamedTuple

import joblib
import lightgbm
import numpy as np
import pandas as pd

# Tuning takes most of the study's time. The key is the function's source and all its arguments.
_memory = joblib.Memory(Path(__file__).parent.parent / ".cache", verbose=0)

COMMON = {
    "objective": "poisson",
    "learning_rate": 0.05,
    "bagging_fraction": 0.8,
    "bagging_freq": 1,
    "deterministic": True,
    "force_row_wise": True,
    "num_threads": 1,
    "verbose": -1,
}
# Each setting in turn starts in the middle, and moves along its list while that helps.
CHOICES = {
    "num_leaves": [2, 4, 8, 16, 32, 64, 128],
    "min_data_in_leaf": [20, 60, 200, 600, 2000],
    "lambda_l2": [0, 1, 10, 100, 1000],
    "feature_fraction": [0.4, 0.7, 1.0],
}
PATIENCE = 50


class Boosted(NamedTuple):
    frequencies: np.ndarray  # of the test rows
    settings: dict
    trees: int


def boosted(learn: pd.DataFrame, test: pd.DataFrame, columns: list[str], seed: int) -> Boosted:
    settings = COMMON | {"seed": seed}
    found = _tuned(learn, test[columns], settings, CHOICES, PATIENCE, lightgbm.__version__)
    return Boosted(*found)


@_memory.cache
def _tuned(learn, test, common, choices, patience, _version):
    """Tune and stop early on a fifth of the rows. Then fit them all, at half the learning rate."""

    def dataset(rows, reference=None):
        frequency, keep_all = rows["claims"] / rows["exposure"], {"feature_pre_filter": False}
        own = {"weight": rows["exposure"], "reference": reference, "params": keep_all}
        return lightgbm.Dataset(rows[list(test)], frequency, **own)

    judges = np.random.default_rng(common["seed"]).random(len(learn)) < 0.2
    training = dataset(learn[~judges])
    validation = dataset(learn[judges], training)

    def tried(settings):
        stop = lightgbm.early_stopping(patience, verbose=False)
        model = lightgbm.train(common | settings, training, 10_000, [validation], callbacks=[stop])
        return model.best_score["valid_0"]["poisson"], model.best_iteration

    best = {name: values[len(values) // 2] for name, values in choices.items()}
    loss, trees = tried(best)
    for name, values in choices.items():
        middle = len(values) // 2
        for way in (values[middle + 1 :], values[middle - 1 :: -1]):
            for value in way:
                own_loss, own_trees = tried(best | {name: value})
                if own_loss >= loss:
                    break
                best, loss, trees = best | {name: value}, own_loss, own_trees
            if best[name] != values[middle]:
                break
    trees = round(2 * 1.1 * trees)  # for the halved rate, and for a quarter more rows
    slower = {"learning_rate": common["learning_rate"] / 2}
    return lightgbm.train(common | best | slower, dataset(learn), trees).predict(test), best, trees
