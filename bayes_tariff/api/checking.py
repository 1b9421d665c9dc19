"""All that can be said of a spec and its data without sampling."""

from dataclasses import dataclass

import pandas as pd

from bayes_tariff.api.common import announce
from bayes_tariff.api.fitting import prepare
from bayes_tariff.classical.rank import alias_notes, identify
from bayes_tariff.fitting.preparation import Prepared
from bayes_tariff.fitting.tables import by_peril, stacked
from bayes_tariff.io.cluster import connect
from bayes_tariff.io.opening import DataLike
from bayes_tariff.model.groupings import groupings
from bayes_tariff.model.thin_levels import thin_level_notes
from bayes_tariff.notes import Note, about
from bayes_tariff.portfolio.doubts.meaning import on_units
from bayes_tariff.portfolio.rows.findings import AMOUNTS
from bayes_tariff.progress import showing, stage
from bayes_tariff.rating.filing.current import Current
from bayes_tariff.spec.loading import SpecLike, as_spec
from bayes_tariff.spec.models import TOTAL


@dataclass(frozen=True)
class Check:
    """What `check` found in a spec and its data.

    Attributes:
        rows_read: The number of rows in the portfolio.
        levels: A DataFrame with a row for each level of each factor, and its `rows`, `exposure`,
            `claims` and `cost`, as far as the spec has them.
        notes: A list of `Note`, which say what was done to the data and give any warnings.
        reconciliation: With a ledger, a DataFrame that leads from its total to what would be
            fitted. Otherwise None.
    """

    rows_read: int
    levels: pd.DataFrame
    notes: list[Note]
    reconciliation: pd.DataFrame | None = None

    def _repr_html_(self) -> str:
        return self.levels.to_html(index=False, max_rows=60)


def check(
    spec: SpecLike,
    data: DataLike | None = None,
    *,
    claims: DataLike | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Check:
    """Read the data as `fit` would, and report every problem without fitting.

    Args:
        spec: What to fit: the path of a TOML file, a `Spec`, or a dict of its tables.
        data: The portfolio, in place of the spec's own file. It is a path, or a frame of pandas,
            Polars, Arrow or Dask, and is never changed.
        claims: The claims ledger, in place of the spec's own file, in the same forms as `data`.
        scheduler: The address of a Dask scheduler, whose workers then share the work.
        progress: Whether a long run shows its stages on standard error. By default it does so only
            on a terminal.

    Returns:
        A `Check`, with each level's totals and the notes.

    Raises:
        InputError: The spec or the data is at fault. It lists every problem.

    >>> import bayes_tariff as bt
    >>> data = {"dataset": "moped", "exposure": "exposure", "claims": "claims"}
    >>> bt.check({"data": data, "frequency": {"formula": "zone"}}).levels["claims"].tolist()
    [206.0, 209.0, 132.0, 207.0, 6.0, 23.0, 3.0]
    """
    spec = as_spec(spec)
    with showing(progress), connect(scheduler) as cluster:
        book, perils, current = prepare(spec, data, claims, cluster)
        notes = book.notes + on_units(spec, book)
        notes += [
            x for name, peril in perils.items() for x in about(name, _notes(peril, current[name]))
        ]
    announce(notes)
    levels = by_peril({name: _levels(peril) for name, peril in perils.items()})
    portfolios = book.perils | {TOTAL: book.whole}
    tables = {
        x: portfolio.reconciliation
        for x, portfolio in portfolios.items()
        if portfolio.reconciliation is not None
    }
    return Check(book.whole.rows_read, levels, notes, by_peril(tables) if tables else None)


def _notes(peril: Prepared, current: Current | None) -> list[Note]:
    notes = list(peril.portfolio.notes)
    for problem in peril.problems.values():
        with stage(f"{problem.name}: looking for thin and aliased levels"):
            notes += [*problem.notes, *thin_level_notes(problem), *alias_notes(identify(problem))]
    notes += current.notes if current else ()
    return notes + (peril.tail.tail.notes() if peril.tail else [])


def _levels(peril: Prepared) -> pd.DataFrame:
    portfolio = peril.portfolio
    terms = [term for problem in peril.problems.values() for term in problem.mean.terms]
    amounts = {name: portfolio.measures[name] for name in AMOUNTS if name in portfolio.measures}
    amounts = {"rows": portfolio.count} | amounts
    tables = (
        pd.DataFrame({"factor": name, "level": grouping.labels}).assign(
            **{key: grouping.totals(values) for key, values in amounts.items()}
        )
        for name, grouping in groupings(terms, portfolio.columns, portfolio.count).items()
    )
    return stacked(tables, ["factor", "level", *amounts])
