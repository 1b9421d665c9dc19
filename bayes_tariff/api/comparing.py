"""Comparing candidate specs."""

import html
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_tariff.api.common import (
    PathLike,
    announce,
    table_named,
    whole_number,
    write_results,
)
from bayes_tariff.comparison import folds as dealing
from bayes_tariff.comparison.candidates import Candidates, comparable_groups, with_one_key
from bayes_tariff.comparison.outside_reading import Request, read_outside, requests_of
from bayes_tariff.io.cluster import connect
from bayes_tariff.io.files import Destination
from bayes_tariff.io.frames import in_memory
from bayes_tariff.io.opening import DataLike, open_source
from bayes_tariff.notes import InputError, Note, as_saved
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.reduction import wanted_columns
from bayes_tariff.progress import showing, stage
from bayes_tariff.report.short_tables import of_comparison
from bayes_tariff.spec.loading import SpecLike, as_spec, files_of
from bayes_tariff.spec.spec import Spec

if TYPE_CHECKING:
    from bayes_tariff.comparison.comparison import Outcome


class Comparison:
    """The ranking that `compare` returns. Printing it shows which spec predicts best."""

    def __init__(self, outcome: "Outcome", reads: tuple[Path, ...]) -> None:
        self._outcome, self._reads = outcome, reads

    @property
    def passed(self) -> bool:
        """Whether every candidate's fit to all the rows passed its checks."""
        return self._outcome.passed

    @property
    def notes(self) -> list[Note]:
        """The notes and warnings of the comparison, as a list of `Note`."""
        return list(self._outcome.notes)

    def table(self, name: str = "comparison") -> pd.DataFrame:
        """The ranking, or another table that `save` writes.

        Args:
            name: The name of its CSV file, without the ending, such as "pointwise" or "lift".

        Returns:
            A copy of the table, as a DataFrame.

        Raises:
            InputError: There is no such table.
        """
        return table_named(name, self._tables)

    def loo(self, spec: str, model: str | None = None, *, peril: str | None = None) -> Any:
        """One spec's leave-one-out scores, as `arviz.loo` gives them with `pointwise=True`.

        Each point is a row, labelled by its line. Where the table's standard errors take the rows
        of a policy or a group together, those rows are one point, with the largest Pareto k among
        them. A row whose weights are too even to need smoothing has a k of 0.

        Args:
            spec: The spec's name, as in the table.
            model: The model's name, such as "frequency". The default is the spec's first in the
                table.
            peril: The peril's name. The default is the sum of the perils, where that is ranked.

        Returns:
            ArviZ's ELPDData, for `arviz.plot_khat` and the like.

        Raises:
            InputError: There is no such spec, model or peril, or the name is that of outside
                predictions, which have no LOO.
        """
        from bayes_tariff.comparison.for_arviz import loo_of_spec

        return loo_of_spec(self._outcome.rankings, spec, model, peril)

    def loo_by_spec(self, model: str | None = None, *, peril: str | None = None) -> dict[str, Any]:
        """What `loo` gives for all the specs that are ranked together, for `arviz.compare`.

        Args:
            model: The model's name, such as "frequency". The default is the first in the table.
            peril: The peril's name. The default is the sum of the perils, where that is ranked.

        Returns:
            A dict of ArviZ's ELPDData by the spec's name, best first. It has no outside
            predictions.

        Raises:
            InputError: There is no such model or peril, or its specs are ranked in several groups.
        """
        from bayes_tariff.comparison.for_arviz import loo_by_spec

        return loo_by_spec(self._outcome.rankings, model, peril)

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json.

        Returns:
            A dict with the "verdicts", which say which spec wins, and with "passed", "folds",
            "seed" and "notes".
        """
        outcome = self._outcome
        return {
            "verdicts": list(outcome.verdicts),
            "passed": outcome.passed,
            "folds": outcome.folds,
            "seed": outcome.seed,
            "notes": [as_saved(note) for note in outcome.notes],
        }

    def save(self, folder: PathLike, *, progress: bool | None = None) -> None:
        """Write the tables, summary.json and report.html.

        Either all the files are written, or none. Returns nothing.

        Args:
            folder: The folder to write to. It is made if it does not exist.
            progress: Whether a long run shows its stages on standard error. By default it does so
                only on a terminal.

        Raises:
            InputError: The folder cannot be written to, or a file in it would be lost.
        """
        from bayes_tariff.report.comparison_page import comparison_page

        with showing(progress), stage("writing the report"):
            report = comparison_page(self._outcome, self._tables)
            with Destination(Path(folder), "compare", self._reads).staged() as scratch:
                write_results(scratch, self._tables, self.summary(), report)

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        from bayes_tariff.report.comparison_tables import tables_of

        return tables_of(self._outcome.rankings)

    def __repr__(self) -> str:
        return "\n".join(self._outcome.verdicts)

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(line)}</li>" for line in self._outcome.verdicts)
        return f"<ul>{items}</ul>{of_comparison(self.table()).to_html(index=False, na_rep='')}"


def compare(
    specs: Sequence[SpecLike] | Mapping[str, SpecLike],
    data: DataLike | None = None,
    *,
    claims: DataLike | None = None,
    predictions: str | Sequence[str] | None = None,
    folds: int = 10,
    group: str | None = None,
    time: str | None = None,
    fold_column: str | None = None,
    classical: bool = False,
    seed: int = 0,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Rank specs by how well they predict rows that they were not fitted to.

    Each is scored by leave-one-out (PSIS-LOO) and by k-fold cross-validation, on the same policies
    and the same folds. The folds are stratified on claims, and keep a policy's rows together,
    unless one of `group`, `time` and `fold_column` is given.

    Args:
        specs: The candidates: a list of TOML files, `Spec` objects or dicts, or a dict from names
            to those.
        data: The portfolio, in place of each spec's own file. It is a path, or a frame of pandas,
            Polars, Arrow or Dask, and is never changed.
        claims: The claims ledger, in place of the spec's own file, in the same forms as `data`.
        predictions: The columns of the portfolio that hold other models' predictions, to rank
            beside the specs. They must be out of sample. A note says what each is taken to predict.
            To say it outright, write "gbm=frequency", "gbm=glass.severity", "gbm=frequency:amount"
            or "gbm=frequency:ratio".
        folds: The number of folds. 0 skips k-fold.
        group: A column each of whose values stays in one fold.
        time: A column of periods, each of which is predicted from the earlier ones.
        fold_column: A column that gives each row's fold.
        classical: Whether to score the classical fits on the folds too.
        seed: The seed of the folds and the draws.
        scheduler: The address of a Dask scheduler, whose workers then share the work.
        progress: Whether a long run shows its stages on standard error. By default it does so only
            on a terminal.

    Returns:
        A `Comparison`, with the ranking and the lift exhibits.

    Raises:
        InputError: A spec or the data is at fault, or the specs cannot be compared.

    >>> import bayes_tariff as bt
    >>> data = {"exposure": "exposure", "claims": "claims"}
    >>> specs = {name: {"data": data, "frequency": {"formula": name}} for name in ("fuel", "age")}
    >>> bt.compare(specs, policies, folds=2).table()["spec"].tolist()
    ['age', 'fuel']
    """
    seed, count = whole_number("seed", seed), whole_number("folds", folds)
    columns = tuple(name for name in (group, time, fold_column) if name)
    if len(columns) > 1:
        raise InputError("Folds follow one column: a group, a time or the folds. Name only one.")
    if count == 1 or count > dealing.MOST_FOLDS or (not count and (columns or classical)):
        raise InputError(
            f"folds is {count}. Give 2 to {dealing.MOST_FOLDS}, or 0 for LOO alone, with no "
            "other setting of k-fold."
        )
    texts = _as_list(predictions)
    if texts and not count:
        raise InputError(
            "Outside predictions are ranked against the specs' held-out ones, and folds is 0. "
            "Give 2 or more folds."
        )
    named = {name: as_spec(spec) for name, spec in _named(specs).items()}
    data, claims = in_memory(data), in_memory(claims)
    with showing(progress), connect(scheduler) as cluster:
        with stage("reading the portfolio"):
            requests = _requests(texts, named, data)
            extras = (*columns, *(request.column for request in requests))
            candidates: Candidates = {
                name: (spec, load_book(ReadingPlan(spec, extras=extras), data, claims, cluster))
                for name, spec in named.items()
            }
        groups = comparable_groups(candidates := with_one_key(candidates))
        _, book = next(iter(candidates.values()))
        dealt = _dealt(book.whole, count, group, time, fold_column, seed) if count else None
        targets = [group[0][1] for group in groups]
        outside = read_outside(requests, book.whole, targets, dealt) if requests and dealt else []
        with stage("loading PyMC"):
            from bayes_tariff.comparison.comparison import compare as run

        outcome = run(candidates, groups, dealt, seed, classical, cluster, outside)
    announce(outcome.notes)
    return Comparison(outcome, files_of(_named(specs).values(), data, claims))


def _named(specs: Sequence[SpecLike] | Mapping[str, SpecLike]) -> Mapping[str, SpecLike]:
    if not specs or not isinstance(specs, Mapping | Sequence) or isinstance(specs, str):
        raise InputError("Give the specs to compare as a list, or as a dict by name.")
    if isinstance(specs, Mapping):
        return specs
    paths = [
        Path(spec if isinstance(spec, str | os.PathLike) else f"spec{i}")
        for i, spec in enumerate(specs, 1)
    ]
    stems = [path.stem for path in paths]
    names = [p.stem if stems.count(p.stem) == 1 else p.with_suffix("").as_posix() for p in paths]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f'"{repeated[0]}" is given twice. Name each spec once.')
    return dict(zip(names, specs, strict=True))


def _as_list(predictions: Any) -> list[str]:
    if predictions is None or isinstance(predictions, str):
        return [] if predictions is None else [predictions]
    if isinstance(predictions, Sequence | pd.Index) and all(
        isinstance(x, str) for x in predictions
    ):
        return list(predictions)
    raise InputError(
        "predictions takes the names of columns. Put the values in a column of the portfolio, and "
        'give its name, as in predictions=["gbm"].'
    )


def _requests(texts: list[str], specs: Mapping[str, Spec], data: DataLike | None) -> list[Request]:
    """Only the header can tell a column named "a=b" from the column "a" that predicts "b"."""
    if not texts:
        return []
    spec = next(iter(specs.values()))
    numeric, others = wanted_columns(ReadingPlan(spec))
    return requests_of(texts, open_source(data, spec.data, "data", numeric + others).header, specs)


def _dealt(
    portfolio: Portfolio,
    count: int,
    group: str | None,
    time: str | None,
    fold_column: str | None,
    seed: int,
) -> dealing.Folds:
    rng = np.random.default_rng(seed)
    if time:
        return dealing.forward(portfolio, time, count)
    if fold_column:
        return dealing.given(portfolio, fold_column)
    if group or portfolio.repeated_policy is not None:
        return dealing.grouped(portfolio, group, count, rng)
    return dealing.stratified(portfolio, count, rng)
