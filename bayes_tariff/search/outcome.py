"""The search over all the models of a spec."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_tariff import progress
from bayes_tariff.design.problem import rows_of
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, plural
from bayes_tariff.numerics.cores import one_thread_for_blas
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.reading.cluster import Cluster
from bayes_tariff.rules.variables import Variable
from bayes_tariff.search.bands import bands_of
from bayes_tariff.search.formulas import Model, models_in
from bayes_tariff.search.pool import Pool
from bayes_tariff.search.split import CHOOSE, CONFIRM, TEST, Split
from bayes_tariff.search.stepwise import Limits, Search, Step
from bayes_tariff.search.tables import tables_of
from bayes_tariff.search.verdicts import notes_on, notes_on_losses, verdicts
from bayes_tariff.spec.spec import Spec

_FEWEST_WITH_CLAIMS = {CHOOSE: ("choose", 10), CONFIRM: ("confirm", 3), TEST: ("test", 2)}


@dataclass(frozen=True)
class Outcome:
    start: Spec
    spec: Spec
    steps: dict[Model, list[Step]]
    tables: dict[str, pd.DataFrame]
    verdicts: list[str]  # one for each row of the gains
    notes: list[Note]
    split: str  # in words
    seed: int


@one_thread_for_blas
def search(
    start: Spec,
    book: Book,
    spare: Sequence[Variable],
    split: Split,
    limits: Limits,
    seed: int,
    cluster: Cluster,
) -> Outcome:
    """One model after another, each with an equal share of the time that is left."""
    bands = bands_of(start, spare, book.whole)
    pools = {peril: Pool(spare, bands, own) for peril, own in book.perils.items()}
    lacking = {x: _lacks(x, book.perils[x.peril], split) for x in models_in(start)}
    models = [model for model, lack in lacking.items() if not lack]
    if not models:
        raise InputError(*lacking.values())
    notes = [Note(Kind.SEARCH, f"{x} Its formula stays.", True) for x in lacking.values() if x]
    spec, searches = start, []
    for left, model in zip(range(len(models), 0, -1), models, strict=True):
        now, pool = time.monotonic(), pools[model.peril]
        own = replace(limits, deadline=now + (limits.deadline - now) / left)
        with progress.about(model.title):
            found = Search(spec, model, pool, split.on(pool.loaded.place), own, cluster)
            found.run()
        spec = found.spec
        searches.append(found)
    with progress.stage("scoring the test rows"):
        tables = tables_of(start, spec, book, split, searches)
    notes += dict.fromkeys(note for found in searches for note in notes_on(found))
    notes += notes_on_losses(tables["gains"])
    steps = {found.model: found.steps for found in searches}
    said = verdicts(tables["gains"], steps)
    return Outcome(start, spec, steps, tables, said, notes, _in_words(split), seed)


def _lacks(model: Model, portfolio: Portfolio, split: Split) -> str:
    rows = rows_of(portfolio, model.name)
    roles = split.role[portfolio.place][rows.record[rows.y > 0]]
    for role, (purpose, fewest) in _FEWEST_WITH_CLAIMS.items():
        if (count := int((roles == role).sum())) < fewest:
            return (
                f"{model.title}: only {plural(count, 'row')} with claims would {purpose} the "
                f"terms, and a search needs {fewest}. Give it more data, or write that formula by "
                "hand."
            )
    return ""


def _in_words(split: Split) -> str:
    choose, confirm, test = np.bincount(split.role)
    return (
        f"The rows were split {split.description}: {choose:,} chose the steps, {confirm:,} "
        f"confirmed them, and {test:,} were kept for the test."
    )
