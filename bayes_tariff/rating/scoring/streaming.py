"""Scoring a table of any size, a chunk at a time."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.files import Destination
from bayes_tariff.io.frames import in_memory
from bayes_tariff.io.layout import on_pivot_table
from bayes_tariff.io.numbers import are_durations
from bayes_tariff.io.opening import DataLike
from bayes_tariff.io.table import Header
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import (
    InputError,
    Note,
    doubt,
    keys_given_as,
    quoted,
    some,
    stop_on_doubts,
)
from bayes_tariff.portfolio.new_data import (
    AS_READ,
    on_larger_unit,
    on_renamed_filters,
    open_as_fitted,
)
from bayes_tariff.portfolio.rows.findings import ALL_DROPPED, judge
from bayes_tariff.portfolio.rows.passes import Parts, Survey, without_totals
from bayes_tariff.rating.filing.filing import Filing
from bayes_tariff.rating.rate_table import TodaysPremium
from bayes_tariff.rating.scoring import scored_files
from bayes_tariff.rating.scoring.pricing import PerilDraws, Pricer, beside

Output = TypeVar("Output")
_UNKNOWN = (Kind.NEW_LEVEL, Kind.OUTSIDE_TARIFF)
_NO_PREMIUM = "They get no premium."
_LEAVE_EMPTY = 'To price the other rows, give --unpriced empty (unpriced="empty" in Python).'


def _columns_of(today: TodaysPremium) -> list[str]:
    return [*(x.name for x in today.columns), *(x.column for x in today.variables)]


def _lacking(today: TodaysPremium, header: Header) -> list[str]:
    return [name for name in dict.fromkeys(_columns_of(today)) if len(header.matches(name)) != 1]


class Scoring:
    """One table to score. Its `notes` are complete once it has been scored."""

    def __init__(
        self,
        filing: Filing,
        data: DataLike,
        new_levels: str,
        unpriced: str,
        read: Mapping[str, Any],
    ) -> None:
        if new_levels not in ("error", "base"):
            raise InputError(f'new_levels is "{new_levels}". Choose "error" or "base".')
        if unpriced not in ("error", "empty"):
            raise InputError(f'unpriced is "{unpriced}". Choose "error" or "empty".')
        rates = filing.rate_table
        variables = [x for peril in rates.perils for x in peril.variables.values()]
        rated = list(dict.fromkeys(variable.column for variable in variables))
        self.data = in_memory(data)
        self.table, settings = open_as_fitted(rates.reading, self.data, read, rated)
        if "only" not in read:
            settings = settings.model_copy(update={"only": rates.reading.priced_only})
        settings = settings.model_copy(
            update={"only": {k: x for k, x in settings.only.items() if x}}
        )

        header = self.table.header
        header.find(read[key] for key in ("premium", "annual_premium") if read.get(key))
        premium = settings.premium or settings.annual_premium if rates.weight == "premium" else None
        of_weight = [x for x in (settings.exposure, settings.start, settings.end, premium) if x]
        covers = dict.fromkeys(peril.cover for peril in rates.perils if peril.cover)
        present = [name for name in (*of_weight, *covers, *settings.only) if header.matches(name)]
        if settings.start in present or settings.end in present:  # one date needs the other
            present += [settings.start or "", settings.end or ""]
        self._ways = rates.todays_premiums(settings)
        today = next((x for x in self._ways if not _lacking(x, header)), None)
        in_file = header.find([*rated, *present, *(_columns_of(today) if today else ())])

        variables += today.variables if today else []
        numeric = [x.column for x in variables if x.holds_numbers or x.is_scale]
        numeric += [x.name for x in today.columns] if today else []
        numeric += [settings.exposure or "", premium or "", *covers]
        numbers = [in_file[name] for name in numeric if name in in_file]
        days = [in_file[name] for name in (settings.start, settings.end) if name in in_file]
        perils = filing.indicated.perils.values()
        self.pricer = Pricer(
            table=rates,
            posteriors=[PerilDraws(peril.rated, peril.net_loading) for peril in perils],
            level=filing.indicated.interval,
            data=settings,
            header=header.primed(self.table.head, numbers, days),
            in_file=in_file,
            new_as_base=new_levels == "base",
            gives_reasons=unpriced == "empty",
            earned="as_of" in read,
            today=today,
        )
        notes = [*self.table.notes, *on_pivot_table(self.table, [in_file[name] for name in rated])]
        notes += on_renamed_filters(rates.reading, self.table, settings.only)
        with keys_given_as(AS_READ):
            self.notes = stop_on_doubts([*notes, *self._on_columns(of_weight)], settings.accept)

    def _on_columns(self, of_weight: list[str]) -> Iterator[Note]:
        """Of those that the table lacks, and those that have the name of a price."""
        rates, data, in_file, name = (
            self.pricer.table,
            self.pricer.data,
            self.pricer.in_file,
            self.table.header.name,
        )
        if lacking := {x.name: x.cover for x in rates.perils if x.cover and x.cover not in in_file}:
            message = (
                f"{name} has no column {quoted(dict.fromkeys(lacking.values()), 10)}, so every "
                f"policy would be priced with cover for {some(list(lacking), 10)}"
            )
            yield doubt(Kind.NO_COVER, message, "Add each column of cover.")
        for column, values in data.only.items():
            if column not in in_file:
                message = (
                    f'The tariff is only for policies whose "{column}" is {quoted(values)}. {name} '
                    "has no such column, so all its rows are taken to be those."
                )
                yield Note(Kind.FILTER_LIFTED, message, warning=True)
        absent = [column for column in of_weight if column not in in_file]
        has_weight = data.exposure in in_file or data.start in in_file
        has_weight &= (data.premium or data.annual_premium) not in absent
        if absent and rates.weight != "claims" and not has_weight:
            message = (
                f"{name} has no column {quoted(absent)}, so premiums are for one unit, such as a "
                "year."
            )
            yield Note(Kind.NO_EXPOSURE, message)
        if rates.limits and not self.pricer.today:
            lacks = quoted(_lacking(self._ways[0], self.table.header), 10)
            message = (
                f"{name} has no column {lacks} for today's premium, so its policies are priced as "
                "new business, with no limit on their change."
            )
            yield Note(Kind.CURRENT, message, warning=True)
        if taken := [x for x in self.pricer.columns if x in self.table.header.columns]:
            message = f'{name}: its own {quoted(taken)} is kept, with "_input" added to the name.'
            yield Note(Kind.RENAMED, message)

    def whole(self, cluster: Cluster) -> pd.DataFrame:
        if isinstance(self.data, pd.DataFrame):
            columns = self.pricer.columns
            prices = pd.concat(self._run(lambda frames: [x[columns] for x in frames], cluster))
            return beside(self.data, {name: prices[name].array for name in columns})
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
        given = {x: name for x, name in pairs if self.table.types and x not in self.pricer.columns}

        def use_parts(parts: Parts) -> Output:
            return use(frame.rename(columns=given) for _, frame in parts)

        read = without_totals(self.table, self.pricer, use_parts, cluster, send_chunks=True)
        with keys_given_as(AS_READ):
            self._judge(read.survey)
        return read.output

    def _judge(self, survey: Survey) -> None:
        """invalid_rows = "drop" is for cells that are at fault, and not for unknown policies."""
        header, data, findings = self.pricer.header, self.pricer.data, survey.findings()
        if self.pricer.gives_reasons:
            findings = [
                replace(x, check=replace(x.check, error=False, warning=True, outcome=_NO_PREMIUM))
                if x.check.error
                else x
                for x in findings
                if x.check != ALL_DROPPED
            ]
        unknown = [finding for finding in findings if finding.check.kind in _UNKNOWN]
        faulty = [finding for finding in findings if finding.check.kind not in _UNKNOWN]
        refused, on_unknown = judge(unknown, header, drop=None)
        refused = [replace(note, advice=_LEAVE_EMPTY) for note in refused]
        errors, notes = judge(faulty, header, data.invalid_rows == "drop", dropped=_NO_PREMIUM)
        column = self.pricer.in_file.get(data.exposure or "", "")
        span = survey.ends.spans(["exposure"]).get(column)
        if span and not are_durations(self.table.head[column]).any():
            notes += on_larger_unit(self.pricer.table.reading, data.exposure_unit, span[1], header)
        self.notes += stop_on_doubts(on_unknown + notes, data.accept, refused + errors)
