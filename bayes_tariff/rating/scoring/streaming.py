"""Scoring a table of any size, a chunk at a time."""

from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayes_tariff.fitting.new_data import AS_READ, open_as_fitted
from bayes_tariff.fitting.rates import log_rates
from bayes_tariff.fitting.result import Result
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.files import Destination
from bayes_tariff.io.frames import in_memory
from bayes_tariff.io.layout import on_pivot_table
from bayes_tariff.io.opening import DataLike
from bayes_tariff.io.table import Header
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, doubt, keys_given_as, quoted, some, stop_on_doubts
from bayes_tariff.portfolio.rows.findings import Finding, judge
from bayes_tariff.portfolio.rows.passes import Parts, without_totals
from bayes_tariff.rating.scoring import scored_files
from bayes_tariff.rating.scoring.pricing import PerilTariff, Pricer, beside, prices_of
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import cover_of, priced_of

Output = TypeVar("Output")


class Scoring:
    """One table to score. Its `notes` are complete once it has been scored."""

    def __init__(
        self, result: Result, data: DataLike, new_levels: str, read: Mapping[str, Any]
    ) -> None:
        if new_levels not in ("error", "base"):
            raise InputError(f'new_levels is "{new_levels}". Choose "error" or "base".')
        tariffs = {
            name: PerilTariff(
                peril.rated,
                log_rates(peril.tables["rates"], peril.rated),
                peril.net_loading,
                cover_of(result.spec, name),
            )
            for name, peril in result.perils.items()
        }
        weight, self.prices = KEY_RATIOS[priced_of(result.spec)].weight, prices_of(tariffs)
        variables = [v for x in tariffs.values() for term in x.draws.terms for v in term.variables]
        rated = list(dict.fromkeys(variable.column for variable in variables))
        self.data = in_memory(data)
        self.table, settings = open_as_fitted(result, result.spec, self.data, read, rated)
        header = self.table.header

        premium = settings.premium or settings.annual_premium if weight == "premium" else None
        of_weight = [x for x in (settings.exposure, settings.start, settings.end, premium) if x]
        present = [name for name in of_weight if header.matches(name)]
        if settings.start in present or settings.end in present:  # one date needs the other
            present += [settings.start or "", settings.end or ""]
        of_cover = dict.fromkeys(tariff.cover for tariff in tariffs.values() if tariff.cover)
        found = header.find([*rated, *present, *filter(header.matches, of_cover)])

        notes = [*self.table.notes, *_on_covers(header, tariffs, found)]
        notes += on_pivot_table(self.table, [found[name] for name in rated])
        with keys_given_as(AS_READ):
            self.notes = stop_on_doubts(notes, settings.accept)
        absent = [name for name in of_weight if name not in found]
        has_weight = (
            settings.exposure in found or settings.start in found
        ) and premium not in absent
        if absent and weight != "claims" and not has_weight:
            message = (
                f"{header.name} has no column {quoted(absent)}, so premiums are for one unit, "
                "such as a year."
            )
            self.notes.append(Note(Kind.NO_EXPOSURE, message))
        if taken := [name for name in self.prices if name in header.columns]:
            message = (
                f'{header.name}: its own {quoted(taken)} is kept, with "_input" added to the name.'
            )
            self.notes.append(Note(Kind.RENAMED, message))

        numeric = [v.column for v in variables if v.holds_numbers or v.is_scale]
        numeric += [settings.exposure or "", premium or "", *of_cover]
        numbers = [found[name] for name in numeric if name in found]
        days = [found[name] for name in (settings.start, settings.end) if name in found]
        self.pricer = Pricer(
            tariffs=tariffs,
            charges=result.spec.tariff,
            level=result.spec.sampling.interval,
            weight=weight,
            data=settings,
            header=header.primed(self.table.head, numbers, days),
            found=found,
            new_as_base=new_levels == "base",
            earned="as_of" in read,
        )

    def whole(self, cluster: Cluster) -> pd.DataFrame:
        if isinstance(self.data, pd.DataFrame):
            prices = self._run(lambda frames: [x[self.prices].to_numpy() for x in frames], cluster)
            return beside(self.data, self.prices, np.concatenate(prices))
        scored = pd.concat(self._run(list, cluster), ignore_index=True)
        return scored_files.with_usual_types(scored) if self.table.types else scored

    def write(self, path: Path, reads: Collection[Path], cluster: Cluster) -> None:
        if path.is_dir() or path.suffix.lower() not in (".csv", ".parquet"):
            raise InputError(
                f'"{path}" is not a file that scores can go to. End its name in .csv or .parquet.',
                kind=Kind.OUTPUT,
            )
        (destination := Destination(path.parent, path.name, reads)).check([path.name])
        with destination.staged() as scratch:
            self._run(lambda frames: self._write(frames, scratch / path.name), cluster)

    def _write(self, frames: Iterator[pd.DataFrame], path: Path) -> None:
        if path.suffix.lower() == ".csv":
            scored_files.write_text(frames, path)
        elif isinstance(self.data, pd.DataFrame):
            scored_files.write_parquet(frames, path, scored_files.arrow_types(self.data))
        else:
            scored_files.write_parquet(frames, path, self.table.types)

    def _run(self, use: Callable[[Iterator[pd.DataFrame]], Output], cluster: Cluster) -> Output:
        """Hand over the priced chunks; and do it again if some rows turn out to be totals."""
        pairs = zip(self.table.header.columns, self.table.header.given, strict=True)
        given = {x: own for x, own in pairs if self.table.types and x not in self.prices}

        def use_parts(parts: Parts) -> Output:
            return use(frame.rename(columns=given) for _, frame in parts)

        read = without_totals(self.table, self.pricer, use_parts, cluster, send_chunks=True)
        with keys_given_as(AS_READ):
            self._judge(read.survey.findings())
        return read.output

    def _judge(self, findings: list[Finding]) -> None:
        header, data = self.pricer.header, self.pricer.data
        new = [finding for finding in findings if finding.rule.kind == Kind.NEW_LEVEL]
        rest = [finding for finding in findings if finding.rule.kind != Kind.NEW_LEVEL]
        refused, on_new = judge(new, header, drop=None)
        drop = data.invalid_rows == "drop"
        errors, notes = judge(rest, header, drop, dropped="They get no premium.")
        self.notes += stop_on_doubts(on_new + notes, data.accept, refused + errors)


def _on_covers(
    header: Header, tariffs: Mapping[str, PerilTariff], found: Mapping[str, str]
) -> Iterator[Note]:
    lacking = {x: own.cover for x, own in tariffs.items() if own.cover and own.cover not in found}
    if lacking:
        message = (
            f"{header.name} has no column {quoted(dict.fromkeys(lacking.values()), 10)}, so every "
            f"policy would be priced with cover for {some(list(lacking), 10)}"
        )
        yield doubt(Kind.NO_COVER, message, "Add each column of cover.")
