"""A finished fit, as it is saved: draws and tables, and no policy rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.fitting import controls
from bayes_tariff.fitting.limit_loading import with_limit_loadings
from bayes_tariff.fitting.tables import Tables, by_peril
from bayes_tariff.model.draws import Draws, product
from bayes_tariff.model.predictor import Values
from bayes_tariff.model.tail import LOADING
from bayes_tariff.notes import Note, from_saved
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.variables import LIMIT_LOADING, Variable
from bayes_tariff.spec.models import EXCESS, TOTAL, peril_behind
from bayes_tariff.spec.spec import Spec

RECOVERIES = "recoveries"  # the key of that loading in the summary


@dataclass(frozen=True)
class Peril:
    """All that the peril's own fit would hold."""

    name: str
    spec: Spec
    variables: dict[str, Variable]
    draws: dict[str, Draws]
    statistics: dict[str, dict[str, Array]]  # of the sampler, by model
    summary: dict[str, Any]
    tables: Mapping[str, pd.DataFrame]
    tail: dict[str, Array]  # the draws of its parameters; empty if none was fitted
    moves: Values  # that take the controls out; empty if there are none
    by_limit: Array | None = None  # the loading of each band of the limit, over the mean one

    @property
    def loading(self) -> Array:
        """For large losses: the tail's draws, or else the one that was observed."""
        return self.tail.get(LOADING, np.array([self.summary["large_loss_loading"]]))

    @property
    def net_loading(self) -> Array:
        """From what the models expect to the expected cost: large losses, less recoveries.

        A loading that follows the limit has its draws among those of the tariff.
        """
        loading = self.loading if self.by_limit is None else self.loading.mean(keepdims=True)
        return loading * self.summary["loadings"].get(RECOVERIES, 1.0)

    @cached_property
    def priced(self) -> Draws:
        return product(list(self.draws.values()))

    @cached_property
    def rated(self) -> Draws:
        """Those of the tariff, which has no controls."""
        rated = controls.rated(self.priced, self.moves)
        if self.by_limit is None:
            return rated
        return with_limit_loadings(rated, self.variables[LIMIT_LOADING], self.by_limit)

    @property
    def notes(self) -> list[Note]:
        return [from_saved(note) for note in self.summary["notes"]]

    @property
    def layer(self) -> str | None:
        return self.summary.get("layer")


@dataclass(frozen=True)
class Result:
    """A spec without perils has one, with no name. Its summary and tables are then the result's."""

    spec: Spec
    perils: dict[str, Peril]
    summary: dict[str, Any]
    whole: Mapping[str, pd.DataFrame]  # the tables of the perils' sum

    @property
    def up_to_caps(self) -> "Result":
        """Without the tables of any excess, and with each peril under the spec's own name."""
        behind = peril_behind(self.spec)
        kept = {behind.get(name, name): x for name, x in self.perils.items() if x.layer != EXCESS}
        return replace(self, perils={name: replace(x, name=name) for name, x in kept.items()})

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        parts = {name: peril.tables for name, peril in self.perils.items()} | {TOTAL: self.whole}

        def joined(table: str) -> pd.DataFrame:
            return by_peril({name: own[table] for name, own in parts.items() if table in own})

        return Tables({table: partial(joined, table) for own in parts.values() for table in own})

    @property
    def notes(self) -> list[Note]:
        return [from_saved(note) for note in self.summary["notes"]]
