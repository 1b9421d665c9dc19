"""A fitted tariff, as the user holds it."""

import copy
import html
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from bayes_tariff.api.common import PathLike, announce, table_named, write_results
from bayes_tariff.design.tail import LARGE_LOSSES
from bayes_tariff.export import sql
from bayes_tariff.export.plan import rating_plan
from bayes_tariff.filing import filed_result
from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.numerics.cores import together
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.progress import showing, stage
from bayes_tariff.reading.cluster import connect
from bayes_tariff.reading.opening import DataLike
from bayes_tariff.report.headlines import headlines
from bayes_tariff.scoring.streaming import Scoring
from bayes_tariff.spec.loading import SpecLike
from bayes_tariff.spec.models import SOLE
from bayes_tariff.spec.spec import Spec
from bayes_tariff.tariff import storage
from bayes_tariff.tariff.files import staged
from bayes_tariff.tariff.result import Peril, Result

if TYPE_CHECKING:
    import pymc as pm

    from bayes_tariff.api.monitoring import Monitoring
    from bayes_tariff.evaluation.analysis import Analysis

NewLevels = Literal["error", "base"]


class Fit:
    """What `fit` and `load` return. Every table is a copy, so changing it changes no premium.

    >>> import bayes_tariff as bt
    >>> fit = bt.fit({"data": {"cost": "cost"}, "severity": {"formula": "fuel"}}, policies)
    >>> fit.relativities()["level"].tolist()
    ['diesel', 'petrol']
    >>> list(fit.score(policies[["fuel"]]))
    ['fuel', 'premium', 'expected', 'lower', 'upper']
    """

    def __init__(
        self,
        result: Result,
        analyses: "dict[str, Analysis] | None" = None,
        book: Book | None = None,
    ) -> None:
        self._result, self._analyses, self._book = result, analyses, book

    @property
    def spec(self) -> Spec:
        return self._result.spec.model_copy(deep=True)

    @property
    def passed(self) -> bool:
        """Whether every model passed the MAP check and the diagnostics."""
        return self._result.summary["passed"]

    @property
    def notes(self) -> list[Note]:
        """What was done to the data, and any warnings."""
        return self._result.notes

    def relativities(self) -> pd.DataFrame:
        """Each level's relativity with its interval, beside the classical estimate."""
        return self.table("relativities")

    def parameters(self) -> pd.DataFrame:
        """Base rates, dispersion, power, the spread of random effects, and any tail."""
        return self.table("parameters")

    def validation(self) -> pd.DataFrame:
        """The MAP check: the PyMC model's mode against IRLS, on the link scale."""
        return self.table("validation")

    def rates(self) -> pd.DataFrame:
        """The table to file: a base rate, and one factor for each level."""
        return self.table("rates")

    def table(self, name: str) -> pd.DataFrame:
        """Any table that `save` writes as CSV, such as "one_way", "current" or "total"."""
        return table_named(name, self._result.tables)

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return copy.deepcopy(self._result.summary)

    def posterior(self, model: str | None = None, *, peril: str | None = None) -> Any:
        """One model's draws for ArviZ: an InferenceData, or a DataTree from ArviZ 1 on.

        A two-part fit also has "pure_premium". That is the default, as the key ratio priced.
        A fitted tail is "large_losses". A fit with several perils needs `peril`.
        """
        from bayes_tariff.bayes.labelled import labelled, labelled_tail

        own, priced = self._peril(peril), self._result.summary["priced"]
        name = _chosen("model", model or priced, [*own.statistics, priced])
        if name == LARGE_LOSSES:
            return labelled_tail(own.tail, own.statistics[name])
        if name not in own.draws:
            return labelled(own.priced, {}, {}, {})
        if not self._analyses:
            return labelled(own.draws[name], own.statistics[name], {}, {})
        found = self._analyses[own.name].models[name].posterior
        free = found.sample.variables, found.built.model.named_vars_to_dims
        return labelled(own.draws[name], own.statistics[name], *free)

    def model(self, model: str | None = None, *, peril: str | None = None) -> "pm.Model":
        """A new copy of the PyMC model that was sampled, to draw from or to extend."""
        from bayes_tariff.bayes.model import build
        from bayes_tariff.bayes.tail import build_tail

        if not self._analyses:
            raise InputError("A saved fit holds no policies, so it has no PyMC model. Fit again.")
        own = self._peril(peril)
        analysis = self._analyses[own.name]
        name = _chosen("model", model or own.summary["priced"], list(own.statistics))
        if name == LARGE_LOSSES and analysis.tail:
            return build_tail(analysis.tail.classical.tail)
        posterior = analysis.models[name].posterior
        return build(posterior.reference, posterior.built.adjustments).model

    def _peril(self, name: str | None) -> Peril:
        perils = self._result.perils
        if name is None and len(perils) == 1:
            return next(iter(perils.values()))
        if SOLE in perils:
            raise InputError("This fit has no perils. Leave peril out.")
        if name is None:
            raise InputError(f"This fit has several perils. Give peril=, one of {quoted(perils)}.")
        return perils[_chosen("peril", name, list(perils))]

    def score(
        self,
        data: DataLike,
        *,
        new_levels: NewLevels = "error",
        read: Mapping[str, Any] | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """A new table: the columns of `data`, then `premium`, `expected`, `lower` and `upper`.

        With perils those are of their sum, and `premium_NAME` for each comes before them.
        `new_levels="base"` prices unknown levels of a fixed factor at its base level. `read`
        overrides keys of the spec's [data] table, as in `{"decimal": ","}`.
        """
        scoring = Scoring(self._result, data, new_levels, read or {})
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
        read: Mapping[str, Any] | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
    ) -> list[Note]:
        """As `score`, but streamed to a CSV or Parquet file. Returns the notes on the rows."""
        scoring = Scoring(self._result, data, new_levels, read or {})
        with showing(progress), connect(scheduler) as cluster:
            scoring.write(Path(path), cluster)
        announce(scoring.notes)
        return scoring.notes

    def select(
        self,
        spec: SpecLike,
        data: DataLike | None = None,
        *,
        claims: DataLike | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
    ) -> "Fit":
        """A new fit with the same draws, whose table meets the rules under the spec's [tariff].

        The spec may be whole, or only that table, with any [current]. `data` is the portfolio to
        select over: by default the one that was fitted, which a saved fit reads from its file.

        >>> import bayes_tariff as bt
        >>> fit = bt.fit({"data": {"cost": "cost"}, "severity": {"formula": "zone"}}, policies)
        >>> rates = fit.select({"tariff": {"groups": {"zone": 2}, "round": 0.05}}).rates()
        >>> rates.query("factor == 'zone'")["rate"].nunique()
        2
        """
        from bayes_tariff.api.selecting import select

        with showing(progress), connect(scheduler) as cluster:
            result = select(self._result, self._book, spec, data, claims, cluster)
        announce(note for note in result.notes if note.kind in filed_result.NOTES)
        return Fit(result, self._analyses, self._book)

    def monitor(
        self,
        data: DataLike,
        *,
        claims: DataLike | None = None,
        read: Mapping[str, Any] | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
    ) -> "Monitoring":
        """New experience against what the fit expects of it. Its claims must be developed first.

        `claims` is its ledger, if the fit had one. `read` overrides keys of the spec's [data]
        table, as in `{"only": {"year": [2026]}}`.
        """
        from bayes_tariff.api.monitoring import Monitoring
        from bayes_tariff.monitoring.review import review

        with showing(progress), connect(scheduler) as cluster:
            found = Monitoring(review(self._result, data, claims, read or {}, cluster))
        announce(found.notes)
        return found

    def save(self, folder: PathLike, *, progress: bool | None = None) -> None:
        """Write the tables, report, workbook, exports and fit.zip: all of them, or none."""
        result = self._result

        def page() -> str:
            with stage("drawing the report"):
                from bayes_tariff.report.fit_page import fit_page

                return fit_page(result)

        with showing(progress):
            # Drawing takes one core, so the others make the tables that it will need next.
            report, _ = together(page, lambda: list(result.tables.values()))
            earlier = storage.table_files(Path(folder))
            with stage("writing the files"), staged(Path(folder), earlier) as scratch:
                from bayes_tariff.report.workbook import workbook

                write_results(scratch, result.tables, result.summary, report)
                (scratch / "tariff.xlsx").write_bytes(workbook(result))
                plan = rating_plan(result)
                text = json.dumps(plan, indent=1, ensure_ascii=False, allow_nan=False)
                (scratch / "rates.json").write_bytes(f"{text}\n".encode())
                (scratch / "rates.sql").write_bytes(sql.select(plan).encode())
                storage.save(result, scratch / storage.FILE)

    def __str__(self) -> str:
        return "\n".join(headlines(self._result))

    def __repr__(self) -> str:
        summary = self._result.summary
        parts = " + ".join(summary.get("perils", ())) or " × ".join(summary["models"])
        return f"<Fit of {parts} to {summary['data']}, passed={self.passed}>"

    def _repr_html_(self) -> str:
        lines = [*headlines(self._result), *(str(note) for note in self.notes if note.warning)]
        table = self.relativities().loc[:, :"classical"]
        items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
        return f"<ul>{items}</ul>{table.to_html(index=False, max_rows=60, na_rep='')}"


def _chosen(what: str, name: str, choices: list[str]) -> str:
    if name not in choices:
        raise InputError(
            f'This fit has no {what} "{name}". Name one of {quoted(dict.fromkeys(choices))}.'
        )
    return name
