"""Scoring a table of any size, a chunk at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.reading.cluster import Cluster, run_each
from bayes_tariff.reading.opening import DataLike, as_chunk, open_table
from bayes_tariff.reading.table import Chunk, Table
from bayes_tariff.rules.findings import Finding, judge
from bayes_tariff.rules.totals import Ending
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.spec import Spec, priced_of
from bayes_tariff.spec.tables import Data, Source
from bayes_tariff.tariff.files import staged, write_csv
from bayes_tariff.tariff.pricing import PRICES, Pricer, beside
from bayes_tariff.tariff.rates import log_rates
from bayes_tariff.tariff.result import Result


class Scoring:
    """One table to score. Its `notes` are complete once `frames` has run out."""

    def __init__(
        self, result: Result, data: DataLike, new_levels: str, read: Mapping[str, Any]
    ) -> None:
        if new_levels not in ("error", "base"):
            raise InputError(f'new_levels is "{new_levels}". Choose "error" or "base".')
        draws, weight = result.priced, KEY_RATIOS[priced_of(result.spec)].weight
        variables = [variable for term in draws.terms for variable in term.variables]
        self.factors = list(dict.fromkeys(variable.column for variable in variables))
        self.table, settings = _open(result.spec, data, read, self.factors)
        self.data, header = data, replace(self.table.header, date_order=settings.date_order)
        self.notes = list(self.table.notes)
        premium = settings.premium or settings.annual_premium if weight == "premium" else None
        optional = [
            name for name in (settings.exposure, settings.start, settings.end, premium) if name
        ]
        present = [name for name in optional if header.matches(name)]
        if settings.start in present or settings.end in present:
            present += [settings.start or "", settings.end or ""]
        found = header.find([*self.factors, *present])
        if weight != "claims" and (absent := [name for name in optional if name not in found]):
            self.notes.append(
                Note(
                    "no_exposure",
                    f"{header.name} has no column {quoted(absent)}, so premiums are for one unit, "
                    "such as a year.",
                )
            )
        if taken := [name for name in PRICES if name in header.columns]:
            self.notes.append(
                Note(
                    "renamed",
                    f'{header.name}: its own {quoted(taken)} is kept, with "_input" added to '
                    "the name.",
                )
            )
        numeric = [v.column for v in variables if v.holds_numbers] + [settings.exposure, premium]
        days = [found[name] for name in (settings.start, settings.end) if name in found]
        header = header.primed(
            self.table.head, [found[name] for name in numeric if name in found], days
        )
        self.pricer = Pricer(
            draws,
            log_rates(result.tables["rates"], draws),
            result.loading,
            result.spec.sampling.interval,
            weight,
            settings,
            header,
            found,
            new_levels == "base",
        )

    def frames(self, cluster: Cluster) -> Iterator[pd.DataFrame]:
        findings: list[Finding] = []
        if self.table.partitions:
            tasks = ((self.pricer, partition) for partition in self.table.partitions)
            before = 0
            for frame, found in run_each(_price_partition, tasks, cluster):
                findings += [replace(finding, lines=finding.lines + before) for finding in found]
                before += len(frame)
                yield frame
        else:
            for frame, found in run_each(
                _price_chunk, ((self.pricer, *task) for task in self._chunks()), cluster
            ):
                findings += found
                yield frame
        self._judge(findings)

    def whole(self, cluster: Cluster) -> pd.DataFrame:
        if not isinstance(self.data, pd.DataFrame):
            return pd.concat(list(self.frames(cluster)), ignore_index=True)
        prices = np.full((len(self.data), len(PRICES)), np.nan)
        lines = np.concatenate([chunk.lines for chunk in self.table.chunks()])
        prices[lines - 1] = np.concatenate(
            [frame[PRICES].to_numpy() for frame in self.frames(cluster)]
        )
        return beside(self.data, prices)

    def write(self, path: Path, cluster: Cluster) -> None:
        if path.is_dir() or path.suffix.lower() not in (".csv", ".parquet"):
            raise InputError(
                f'"{path}" is not a file that scores can go to. End its name in .csv or .parquet.'
            )
        with staged(path.parent) as scratch:
            write = _write_parquet if path.suffix.lower() == ".parquet" else _write_csv
            write(self.frames(cluster), scratch / path.name)

    def _chunks(self) -> Iterator[tuple[Chunk, np.ndarray | None]]:
        """Each chunk, and with the last one its row of totals, if it has one."""
        pricer, held, ending = self.pricer, None, None
        amounts = [pricer.found[name] for name in (pricer.data.exposure,) if name in pricer.found]
        for chunk in self.table.chunks():
            if held is not None:
                yield held, None
            factors = [pricer.found[name] for name in self.factors]
            held, ending = (
                chunk,
                Ending.of(chunk, factors, [pricer.header.numbers(chunk, c) for c in amounts]).after(
                    ending
                ),
            )
        if held is not None and ending is not None:
            yield held, held.lines == ending.line if ending.is_totals else None

    def _judge(self, findings: list[Finding]) -> None:
        header = self.pricer.header
        new = [finding for finding in findings if finding.rule.kind == "new_level"]
        rest = [finding for finding in findings if finding.rule.kind != "new_level"]
        for group, drop in ((new, None), (rest, self.pricer.data.invalid_rows == "drop")):
            errors, notes = judge(group, header, drop)
            if errors:
                raise InputError(*errors)
            self.notes += [
                replace(n, message=n.message.replace("are left out", "get no premium"))
                for n in notes
            ]


def _open(
    spec: Spec, data: DataLike, read: Mapping[str, Any], wanted: list[str]
) -> tuple[Table, Data]:
    """Read as the fitted file was read; if the columns are not there, as the file itself shows."""
    tables = spec.model_dump(exclude_none=True)
    unset = {key: value for key, value in tables["data"].items() if key not in Source.model_fields}
    first, second = (
        Spec(**tables | {"data": {**given, **read}}).data for given in (tables["data"], unset)
    )
    try:
        table = open_table(data, first, "data", wanted)
        table.header.find(wanted)
    except InputError:
        return open_table(data, second, "data", wanted), second
    return table, first


def _price_chunk(
    pricer: Pricer, chunk: Chunk, skip: np.ndarray | None
) -> tuple[pd.DataFrame, list[Finding]]:
    prices, rows = pricer(chunk, skip)
    return beside(chunk.frame, prices), rows.findings()


def _price_partition(pricer: Pricer, partition: Any) -> tuple[pd.DataFrame, list[Finding]]:
    return _price_chunk(
        pricer, as_chunk(partition() if callable(partition) else partition, pricer.header), None
    )


def _write_csv(frames: Iterator[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for i, frame in enumerate(frames):
            write_csv(frame, file, header=i == 0)


def _write_parquet(frames: Iterator[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    def table(frame: pd.DataFrame) -> pa.Table:
        mixed = {
            name: "string" for name, kind in frame.dtypes.items() if kind in ("object", "category")
        }
        return pa.Table.from_pandas(
            frame.astype(mixed), preserve_index=False
        ).replace_schema_metadata()

    first = table(next(frames))
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(table(frame).cast(first.schema))
