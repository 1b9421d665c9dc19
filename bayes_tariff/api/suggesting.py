"""Searching for a spec."""

import html
import math
import os
import time as clock
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_tariff.api.common import PathLike, announce, table_named, whole_number, write_results
from bayes_tariff.api.fitting import prepare
from bayes_tariff.io.cluster import Cluster, connect
from bayes_tariff.io.files import Destination
from bayes_tariff.io.frames import in_memory
from bayes_tariff.io.opening import DataLike, open_source
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, about, as_saved
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.portfolio.reduction import wanted_columns
from bayes_tariff.progress import showing, stage
from bayes_tariff.report.suggestion_tables import suggestion_tables
from bayes_tariff.search.formulas import as_tables
from bayes_tariff.search.outcome import Outcome, as_warnings, search
from bayes_tariff.search.split import split_of
from bayes_tariff.search.starter.candidates import Candidates, candidates_of
from bayes_tariff.search.starter.columns import sample_of
from bayes_tariff.search.starter.suggested import spec_text
from bayes_tariff.search.stepwise import Limits
from bayes_tariff.spec.loading import SpecLike, as_spec, files_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import column_key
from bayes_tariff.spec.terms import derived_of, variables_of


class Suggestion:
    """The result of a search, as `suggest` returns it.

    Attributes:
        spec: The `Spec` that was found, which is ready for `fit`.
        notes: A list of `Note`, which say what was done and give any warnings.
    """

    def __init__(self, outcome: Outcome, left_out: dict[str, str], reads: tuple[Path, ...]) -> None:
        self._outcome, self._left_out, self._reads = outcome, left_out, reads
        self.spec, self.notes = outcome.spec, list(outcome.notes)
        self._tables = suggestion_tables(outcome)

    def table(self, name: str = "steps") -> pd.DataFrame:
        """One of the tables that `save` writes.

        Args:
            name: "steps" has each step and near miss. "gains" has the results on the test rows.
                "importance" has each factor's weight in them, and "interactions" has the cells of
                each interaction.

        Returns:
            A copy of the table, as a DataFrame.

        Raises:
            InputError: There is no such table.
        """
        return table_named(name, self._tables)

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json.

        Returns:
            A dict with the "verdicts", which give each gain on the test rows. It also has the
            "split" of the rows, the "seed", the columns "left_out" and the "notes".
        """
        return {
            "verdicts": self._outcome.verdicts,
            "split": self._outcome.split,
            "seed": self._outcome.seed,
            "left_out": dict(self._left_out),
            "notes": [as_saved(note) for note in self.notes],
        }

    def save(self, folder: PathLike, *, progress: bool | None = None) -> None:
        """Write spec.toml, the tables, summary.json and report.html.

        Either all the files are written, or none. Returns nothing.

        Args:
            folder: The folder to write to. It is made if it does not exist.
            progress: Whether a long run shows its stages on standard error. By default it does so
                only on a terminal.

        Raises:
            InputError: Writing would replace something other than an unedited earlier suggestion.
        """
        from bayes_tariff.report.suggestion_page import suggestion_page

        with showing(progress), stage("writing the report"):
            text = spec_text(self._outcome, self._left_out, Path(folder))
            report = suggestion_page(self._outcome, self._tables)
            with Destination(Path(folder), "suggest", self._reads).staged() as scratch:
                (scratch / "spec.toml").write_bytes(text.encode())
                write_results(scratch, self._tables, self.summary(), report)

    def __repr__(self) -> str:
        return "\n".join(self._outcome.verdicts)

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(line)}</li>" for line in self._outcome.verdicts)
        return f"<ul>{items}</ul>{self.table().to_html(index=False, na_rep='')}"


def suggest(
    spec: SpecLike,
    data: DataLike | None = None,
    *,
    claims: DataLike | None = None,
    columns: Sequence[str] | None = None,
    group: str | None = None,
    time: str | None = None,
    max_terms: int | None = None,
    max_seconds: float | None = None,
    seed: int = 0,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Suggestion:
    """Search for the terms of each model that earn their place on held-out rows.

    Args:
        spec: The starting spec, as a TOML file, a `Spec` or a dict. Its formulas may be just "1".
        data: The portfolio, in place of the spec's own file. It is a path, or a frame of pandas,
            Polars, Arrow or Dask, and is never changed.
        claims: The claims ledger, in place of the spec's own file, in the same forms as `data`.
        columns: The columns to decide on. The default is the spec's own variables, and every column
            that the command `init` would rate on.
        group: A column each of whose values stays together when the rows are split. The default is
            the policy key, if that repeats.
        time: A column of periods, to split the rows in its order. It cannot go with `group`.
        max_terms: The most terms in each formula.
        max_seconds: The time after which no more candidates are tried, and the best spec so far is
            given.
        seed: The seed of the split. The same seed gives the same spec, unless time runs out.
        scheduler: The address of a Dask scheduler, whose workers then share the work.
        progress: Whether a long run shows its stages on standard error. By default it does so only
            on a terminal.

    Returns:
        A `Suggestion`, whose `spec` is ready for `fit`.

    Raises:
        InputError: The spec or the data is at fault.

    >>> import bayes_tariff as bt
    >>> spec = {"data": {"exposure": "exposure", "claims": "claims"}, "frequency": {"formula": "1"}}
    >>> bt.suggest(spec, policies, columns=["age", "fuel"], max_terms=1).spec.frequency.formula
    '(1 | age)'
    """
    seed, limits = whole_number("seed", seed), _limits(max_terms, max_seconds)
    if group and time:
        raise InputError("The rows are split by one column: a group or a time. Name only one.")
    columns = [columns] if isinstance(columns, str) else columns
    if columns is not None and not (len(columns) and all(isinstance(x, str) for x in columns)):
        raise InputError(f"columns is {columns!r}. Name one or more, or leave it out to try all.")
    start = _as_start(as_spec(spec), data, claims)
    data, claims = in_memory(data), in_memory(claims)
    with showing(progress), connect(scheduler) as cluster:
        ungrouped = start.tariff.model_copy(  # they may name terms to come
            update={"groups": {}, "own_groups": (), "overrides": ()}
        )
        book, *_ = prepare(
            start.model_copy(update={"tariff": ungrouped}), data, claims, cluster, None
        )
        with stage("looking at the columns"):
            table = open_source(
                data, start.data, "data", [*chain(*wanted_columns(ReadingPlan(start)))]
            )
            sample = sample_of(table, book.whole.line)
            candidates = candidates_of(start, book, sample, columns, group, time)
        del book, sample
        group, notes = _grouping(start, candidates, group, time)
        with stage("reading the candidates"):
            extras = tuple(filter(None, (group, time)))
            plan = ReadingPlan(start, extras=extras, spare=candidates.variables)
            book = load_book(plan, data, claims, cluster)
        split = split_of(book.whole, group, time, seed)
        outcome = search(start, book, candidates.variables, split, limits, seed, cluster)
        notes += candidates.notes + outcome.notes + _on_years(start, outcome.spec, candidates.years)
        notes += _checked(outcome.spec, data, claims, cluster)
    outcome = replace(outcome, notes=list(dict.fromkeys(_on_reading(book) + notes)))
    announce(outcome.notes)
    return Suggestion(outcome, candidates.left_out, files_of([spec], data, claims))


def _grouping(
    start: Spec, candidates: Candidates, group: str | None, time: str | None
) -> tuple[str | None, list[Note]]:
    """A policy's rows are alike, so apart they would confirm one another's noise."""
    said = []
    if not group and (group := candidates.repeated_key):
        how = "count as one unit" if time else "are kept together"
        said.append(f'"{group}" is a key that repeats, so the rows of each of its values {how}.')
    columns = {
        column_key(variable.column or name) for name, variable in variables_of(start).items()
    }
    if time and column_key(time) not in columns:
        said.append(
            f'No formula has "{time}", so a factor whose mix drifts may stand in for a trend. To '
            "allow for one, add it as a number and make it a control."
        )
    return group, [Note(Kind.SEARCH, text) for text in said]


def _on_years(start: Spec, spec: Spec, years: list[str]) -> list[Note]:
    message = (
        '"{}" holds years, and has come into the tariff. If it is the period of cover, later years '
        "have no rate of their own: declare it numeric with an origin, and make it a control."
    )
    new = (name for name in years if name in variables_of(spec) and name not in variables_of(start))
    return [Note(Kind.SEARCH, message.format(name), warning=True) for name in new]


def _checked(spec: Spec, data: DataLike, claims: DataLike, cluster: Cluster) -> list[Note]:
    """How the new variables are read, or what `check` would refuse.

    A new term may meet a table that the search does not read, such as that of [current].
    """
    try:
        book, *_ = prepare(spec, data, claims, cluster)
    except InputError as error:
        return as_warnings("Settle this before fit", error.notes)
    return _on_reading(book)


def _on_reading(book: Book) -> list[Note]:
    return book.notes + [
        x for name, portfolio in book.perils.items() for x in about(name, portfolio.notes)
    ]


def _limits(terms: int | None, seconds: float | None) -> Limits:
    is_number = isinstance(seconds, int | float) and not isinstance(seconds, bool)
    if seconds is not None and not (is_number and seconds > 0):
        raise InputError(f"max_seconds is {seconds!r}. Give a number above 0.")
    most = math.inf if terms is None else whole_number("max_terms", terms)
    return Limits(most, clock.monotonic() + (seconds or math.inf))


def _as_start(spec: Spec, data: DataLike | None, claims: DataLike | None) -> Spec:
    """It names the files that are searched, and declares each number that only a term implies.

    A plain x beside log(x) would become a factor if the search dropped that term.
    """
    tables = as_tables(spec)
    for name, given in (("data", data), ("claims", claims)):
        if given is not None and getattr(spec, name):
            file = os.fspath(given) if isinstance(given, str | os.PathLike) else None
            tables[name] = tables.get(name, {}) | {"file": file, "dataset": None}
    for name, variable in variables_of(spec).items():
        if variable.numeric and not derived_of(spec, name):
            tables.setdefault("variables", {}).setdefault(name, {})["numeric"] = True
    return Spec(**tables)
