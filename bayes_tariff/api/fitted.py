"""A fitted tariff, as the user holds it."""

import html
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from bayes_tariff.api.common import PathLike, announce, table_named
from bayes_tariff.fitting.indicated import IndicatedPeril
from bayes_tariff.io.cluster import connect
from bayes_tariff.io.files import Destination
from bayes_tariff.io.opening import DataLike
from bayes_tariff.kinds import Kind
from bayes_tariff.model.tail import LARGE_LOSSES
from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.progress import showing
from bayes_tariff.rating.edited_rates import check_unedited
from bayes_tariff.rating.filing.filing import Filing
from bayes_tariff.rating.scoring.streaming import Scoring
from bayes_tariff.report.headlines import with_indication
from bayes_tariff.report.results import Result
from bayes_tariff.spec.loading import SpecLike, files_of
from bayes_tariff.spec.spec import Spec

if TYPE_CHECKING:
    import pymc as pm

    from bayes_tariff.api.monitoring import Monitoring
    from bayes_tariff.api.selecting import Memory
    from bayes_tariff.fitting.analysis import Analysis

NewLevels = Literal["error", "base"]
Unpriced = Literal["error", "empty"]


class Fit:
    """A fitted tariff, as `fit`, `load` and `Fit.select` return it.

    Every table is a copy, so changing it changes no premium. With perils, each table has a first
    column `peril`.

    >>> import bayes_tariff as bt
    >>> fit = bt.fit({"data": {"cost": "cost"}, "severity": {"formula": "fuel"}}, policies)
    >>> fit.relativities()["level"].tolist()
    ['diesel', 'petrol']
    >>> list(fit.score(policies[["fuel"]]))
    ['fuel', 'premium', 'expected', 'lower', 'upper']
    """

    def __init__(
        self,
        filing: Filing,
        reads: tuple[Path, ...],
        analyses: "dict[str, Analysis] | None" = None,
        memory: "Memory | None" = None,
        folder: Path | None = None,
    ) -> None:
        self._filing, self._result = filing, Result(filing)
        self._reads, self._analyses, self._memory, self._folder = reads, analyses, memory, folder

    def _unedited(self) -> Filing:
        """The filing, unless the tables in the folder that it was loaded from say otherwise."""
        if self._folder:
            check_unedited(self._filing, self._folder)
        return self._filing

    @property
    def spec(self) -> Spec:
        """A copy of the `Spec` that was fitted."""
        return self._result.spec.model_copy(deep=True)

    @property
    def passed(self) -> bool:
        """Whether every model passed the MAP check and the diagnostics."""
        return self._filing.indicated.passed

    @property
    def notes(self) -> list[Note]:
        """What was done to the data, and any warnings, as a list of `Note`."""
        return self._result.notes

    def relativities(self) -> pd.DataFrame:
        """Each level's relativity, for each model.

        Returns:
            A DataFrame with a row for each `model`, `factor` and `level`. It has the level's
            `exposure` and `claims`, the `relativity` with its interval from `lower` to `upper`, the
            `classical` estimate with its Wald interval, and the `credibility`.
        """
        return self.table("relativities")

    def parameters(self) -> pd.DataFrame:
        """The base rates, dispersion, power, spread of the random effects, and any tail.

        Returns:
            A DataFrame with the columns `model`, `parameter`, `estimate`, `lower`, `upper` and
            `classical`.
        """
        return self.table("parameters")

    def validation(self) -> pd.DataFrame:
        """The MAP check, which sets the PyMC model's mode against the classical fit.

        Returns:
            A DataFrame with a row for each parameter, on the link scale. Where a row was not
            checked, `passed` is empty and `note` says why.
        """
        return self.table("validation")

    def rates(self) -> pd.DataFrame:
        """The table to file: a base rate, and one rate for each level.

        Returns:
            A DataFrame with the columns `factor`, `level` and `rate`. With rules of selection,
            `rate` is the selected rate and `indicated` is the model's.
        """
        return self.table("rates")

    def table(self, name: str) -> pd.DataFrame:
        """Any table that `save` writes as CSV.

        Args:
            name: The name of its CSV file, without the ending, such as "one_way", "current" or
                "total".

        Returns:
            A copy of the table, as a DataFrame.

        Raises:
            InputError: There is no such table.
        """
        return table_named(name, self._result.tables)

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json.

        Returns:
            A dict with the rows read and used, each model's diagnostics, the notes, the seed, the
            libraries' versions and a fingerprint of the data.
        """
        return self._result.summary()

    def posterior(self, model: str | None = None, *, peril: str | None = None) -> Any:
        """One model's draws, labelled by factor and level, for ArviZ.

        Args:
            model: The model's name, such as "frequency". The default is the key ratio that is
                priced, which for a two-part fit is "pure_premium". A fitted tail is "large_losses",
                and a pattern from the ledger is "development".
            peril: The peril's name. It is needed if the fit has several perils.

        Returns:
            An InferenceData, or a DataTree from ArviZ 1 on.

        Raises:
            InputError: The fit has no such model or peril.
        """
        from bayes_tariff.bayes.labelled import labelled, labelled_pattern, labelled_tail

        indicated, priced = self._peril(peril), self._filing.indicated.key_ratio
        name = _chosen("model", model or priced, [*indicated.statistics, priced])
        if name == LARGE_LOSSES:
            return labelled_tail(indicated.tail, indicated.statistics[name])
        if name == Kind.DEVELOPMENT and (pattern := indicated.basis.pattern):
            return labelled_pattern(pattern, indicated.statistics[name])
        if name not in indicated.draws:
            return labelled(indicated.priced, {}, {}, {})
        if not self._analyses:
            return labelled(indicated.draws[name], indicated.statistics[name], {}, {})
        posterior = self._analyses[indicated.name].models[name].posterior
        free = posterior.sample.variables, posterior.built.model.named_vars_to_dims
        return labelled(indicated.draws[name], indicated.statistics[name], *free)

    def model(self, model: str | None = None, *, peril: str | None = None) -> "pm.Model":
        """The PyMC model that was sampled, to draw from or to extend.

        Args:
            model: The model's name. A two-part fit needs "frequency" or "severity". A fitted tail
                is "large_losses", and a pattern from the ledger is "development".
            peril: The peril's name. It is needed if the fit has several perils.

        Returns:
            A new copy of the `pm.Model`. Its observed variable is each tariff cell's key ratio.

        Raises:
            InputError: The fit has no such model or peril, or it was loaded and so holds no
                policies.
        """
        from bayes_tariff.bayes.development import build_development
        from bayes_tariff.bayes.model import build
        from bayes_tariff.bayes.tail import build_tail

        if not self._analyses:
            raise InputError("A saved fit holds no policies, so it has no PyMC model. Fit again.")
        indicated = self._peril(peril)
        analysis = self._analyses[indicated.name]
        name = _chosen("model", model or indicated.key_ratio, list(indicated.statistics))
        if name == LARGE_LOSSES and analysis.tail:
            return build_tail(analysis.tail.classical.tail)
        if name == Kind.DEVELOPMENT:
            return build_development(analysis.portfolio.basis.fitted_triangles)
        posterior = analysis.models[name].posterior
        return build(posterior.reference, posterior.built.adjustments).model

    def _peril(self, name: str | None) -> IndicatedPeril:
        perils = self._filing.indicated.perils
        if name is None and len(perils) == 1:
            return next(iter(perils.values()))
        if self._result.sole:
            raise InputError("This fit has no perils. Leave peril out.")
        if name is None:
            raise InputError(f"This fit has several perils. Give peril=, one of {quoted(perils)}.")
        return perils[_chosen("peril", name, list(perils))]

    def score(
        self,
        data: DataLike,
        *,
        new_levels: NewLevels = "error",
        unpriced: Unpriced = "error",
        read: Mapping[str, Any] | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Price policies.

        Args:
            data: The policies: a path, or a frame of pandas, Polars, Arrow or Dask. If there is no
                exposure column, the premiums are for one unit.
            new_levels: What to do with a level of a fixed factor that was not fitted. "error"
                refuses it, and "base" prices it at the base level.
            unpriced: What to do with a policy that the tariff cannot price. "error" stops and names
                it, and "empty" leaves its premium empty, with the cause in the column `reason`.
            read: Keys of the spec's [data] table to override for this data, as in
                `{"decimal": ","}`.
            scheduler: The address of a Dask scheduler, whose workers then share the work.
            progress: Whether a long run shows its stages on standard error. By default it does so
                only on a terminal.

        Returns:
            A new DataFrame with the columns of `data`, and four more. `premium` is from the rate
            table, with all loadings. `expected` is the expected cost, and `lower` and `upper` are
            its interval. With perils these are of their sum, and `premium_NAME` for each peril
            comes before them. If `data` has today's premium, or the factors that give it,
            `current_premium`, `renewal_premium` and `change` follow. With `unpriced="empty"`, the
            last column is `reason`.

        Raises:
            InputError: A column is missing, or a row cannot be priced.
        """
        scoring = Scoring(self._unedited(), data, new_levels, unpriced, read or {})
        with showing(progress), connect(scheduler) as cluster:
            scored = scoring.whole(cluster)
        announce(scoring.notes)
        return scored

    def score_to(
        self,
        path: PathLike,
        data: DataLike,
        *,
        new_levels: NewLevels = "error",
        unpriced: Unpriced = "error",
        read: Mapping[str, Any] | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
    ) -> list[Note]:
        """Price policies as `score` does, and write them to a file in pieces, to save memory.

        Args:
            path: The .csv or .parquet file to write.
            data: The policies: a path, or a frame of pandas, Polars, Arrow or Dask.
            new_levels: What to do with a level of a fixed factor that was not fitted. "error"
                refuses it, and "base" prices it at the base level.
            unpriced: What to do with a policy that the tariff cannot price. "error" stops and names
                it, and "empty" leaves its premium empty, with the cause in the column `reason`.
            read: Keys of the spec's [data] table to override for this data, as in
                `{"decimal": ","}`.
            scheduler: The address of a Dask scheduler, whose workers then share the work.
            progress: Whether a long run shows its stages on standard error. By default it does so
                only on a terminal.

        Returns:
            The notes on the rows, as a list of `Note`.

        Raises:
            InputError: A column is missing, a row cannot be priced, or a file would be lost.
        """
        scoring = Scoring(self._unedited(), data, new_levels, unpriced, read or {})
        with showing(progress), connect(scheduler) as cluster:
            scoring.write(Path(path), self._reads + files_of([], data), cluster)
        announce(scoring.notes)
        return scoring.notes

    def select(
        self,
        spec: SpecLike | None = None,
        data: DataLike | None = None,
        *,
        claims: DataLike | None = None,
        rates: PathLike | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
    ) -> "Fit":
        """Group, round, limit and override the rates, with no new sampling.

        Args:
            spec: The rules under [tariff], with any [current], as a TOML file or a dict. It may
                also be a whole spec. By default, the rules stay as they are.
            data: The portfolio to select over, as a path or a frame. The default is the one that
                these rates were selected over or fitted to, which a loaded fit reads from its file.
            claims: That portfolio's ledger, if its actual claims are wanted in the tables.
            rates: The path of an edited rates.csv or workbook. Each rate that differs becomes an
                override.
            scheduler: The address of a Dask scheduler, whose workers then share the work.
            progress: Whether a long run shows its stages on standard error. By default it does so
                only on a terminal.

        Returns:
            A new `Fit` with the same draws, whose rate table is the nearest that meets the rules.

        Raises:
            InputError: The rules cannot all hold, or the spec or the data is at fault.

        >>> import bayes_tariff as bt
        >>> fit = bt.fit({"data": {"cost": "cost"}, "severity": {"formula": "zone"}}, policies)
        >>> rates = fit.select({"tariff": {"groups": {"zone": 2}, "round": 0.05}}).rates()
        >>> rates.query("factor == 'zone'")["rate"].nunique()
        2
        """
        from bayes_tariff.api.selecting import Memory, select

        edited = None if rates is None else Path(rates)
        self._memory, start = self._memory or Memory(), self._filing if edited else self._unedited()
        with showing(progress), connect(scheduler) as cluster:
            filing = select(start, self._memory, spec, (data, claims), edited, cluster)
        announce(filing.notes)
        reads = self._reads + files_of([] if spec is None else [spec], data, claims, rates)
        return Fit(filing, reads, self._analyses, self._memory)

    def monitor(
        self,
        data: DataLike,
        *,
        claims: DataLike | None = None,
        read: Mapping[str, Any] | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
    ) -> "Monitoring":
        """Set new experience against what the fit expects of it, and flag what has changed.

        Args:
            data: The new experience, as a path or a frame, with the columns that were fitted.
            claims: Its ledger, if the fit had one.
            read: Keys of the spec's [data] table to override for this data, as in
                `{"only": {"year": [2026]}}`. If the fit was developed, give the new "as_of".
            scheduler: The address of a Dask scheduler, whose workers then share the work.
            progress: Whether a long run shows its stages on standard error. By default it does so
                only on a terminal.

        Returns:
            A `Monitoring`, with actual against expected for each level.

        Raises:
            InputError: The data are at fault.
        """
        from bayes_tariff.api.monitoring import Monitoring
        from bayes_tariff.monitoring.review import review

        with showing(progress), connect(scheduler) as cluster:
            reviewed = review(self._unedited(), data, claims, read or {}, cluster)
        announce(reviewed.notes)
        return Monitoring(reviewed, self._reads + files_of([], data, claims))

    def save(
        self, folder: PathLike, *, dialect: str | None = None, progress: bool | None = None
    ) -> None:
        """Write the tables, the report, the workbook, the exports and fit.zip.

        Either all the files are written, or none. Returns nothing.

        Args:
            folder: The folder to write to. It is made if it does not exist. An earlier fit in it
                is replaced, unless a file of it has been edited.
            dialect: The SQL of rates.sql: "sqlite", "duckdb", "postgres", "spark", "snowflake",
                "bigquery", "tsql" or "oracle". By default it runs in both SQLite and DuckDB.
            progress: Whether a long run shows its stages on standard error. By default it does so
                only on a terminal.

        Raises:
            InputError: The folder cannot be written to, or a file in it would be lost.
        """
        from bayes_tariff.api.saving import save

        self._unedited()
        with showing(progress):
            save(self._result, Destination(Path(folder), "fit", self._reads), dialect)

    def __str__(self) -> str:
        return "\n".join(with_indication(self._result))

    def __repr__(self) -> str:
        perils, sole = self._result.perils, self._result.sole
        parts = " × ".join(sole.draws) if sole else " + ".join(perils)
        return f"<Fit of {parts} to {self._filing.indicated.source}, passed={self.passed}>"

    def _repr_html_(self) -> str:
        lines = [
            *with_indication(self._result),
            *(str(note) for note in self.notes if note.warning),
        ]
        table = self.relativities().loc[:, :"classical"]
        items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
        return f"<ul>{items}</ul>{table.to_html(index=False, max_rows=60, na_rep='')}"


def _chosen(what: str, name: str, choices: list[str]) -> str:
    if name not in choices:
        raise InputError(
            f'This fit has no {what} "{name}". Name one of {quoted(dict.fromkeys(choices))}.'
        )
    return name
