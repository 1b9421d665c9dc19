"""A finished fit, as it is saved: draws and tables, and no policy rows."""

import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.design.draws import Draws, product
from bayes_tariff.design.tail import LOADING
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.rules.variables import Variable
from bayes_tariff.spec.spec import Spec

RECOVERIES = "recoveries"  # the key of that loading in the summary


class Tables(Mapping[str, pd.DataFrame]):
    """Tables that are each made on first use, by whichever thread asks first."""

    def __init__(self, makers: Mapping[str, Callable[[], pd.DataFrame]]) -> None:
        self._makers = makers
        self._locks = {name: threading.Lock() for name in makers}
        self._made: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        with self._locks[name]:
            if name not in self._made:
                self._made[name] = self._makers[name]()
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


@dataclass(frozen=True)
class Result:
    spec: Spec
    variables: dict[str, Variable]
    draws: dict[str, Draws]
    statistics: dict[str, dict[str, Array]]  # of the sampler, by model
    summary: dict[str, Any]
    tables: Mapping[str, pd.DataFrame]
    tail: dict[str, Array]  # the draws of its parameters; empty if none was fitted

    @property
    def loading(self) -> Array:
        """For large losses: the tail's draws, or else the one that was observed."""
        return self.tail.get(LOADING, np.array([self.summary["large_loss_loading"]]))

    @property
    def net_loading(self) -> Array:
        """From what the models expect to the expected cost: large losses, less recoveries."""
        return self.loading * self.summary["loadings"].get(RECOVERIES, 1.0)

    @cached_property
    def priced(self) -> Draws:
        return product(list(self.draws.values()))

    @property
    def notes(self) -> list[Note]:
        return [Note(**note) for note in self.summary["notes"]]
