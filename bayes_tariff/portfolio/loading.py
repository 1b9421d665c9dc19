"""From a spec and its data to a portfolio for each peril, or to every problem at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, plural, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio import cover, perils
from bayes_tariff.portfolio.join_keys import open_ledger
from bayes_tariff.portfolio.joining import Matches
from bayes_tariff.portfolio.placing import on_time_without_claims, placed
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.portfolio.records import (
    EXTRA,
    MEASURES,
    SPARE,
    Records,
    cells_of,
    combine,
    has_cover,
    measures_of,
)
from bayes_tariff.portfolio.recoveries import without_recoveries
from bayes_tariff.portfolio.reduction import Fitted, RowReader, wanted_columns
from bayes_tariff.reading.cluster import Cluster
from bayes_tariff.reading.opening import DataLike, open_source
from bayes_tariff.reading.table import Table
from bayes_tariff.rules.findings import AMOUNTS, Finding, joint_change, judge
from bayes_tariff.rules.ledger import Ledger
from bayes_tariff.rules.passes import Parts, Pass, one_pass, without_totals
from bayes_tariff.rules.stakes import Kept
from bayes_tariff.rules.variables import Variable
from bayes_tariff.spec.models import SOLE
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import listed


@dataclass(frozen=True)
class _Rows:
    """What is left of all the chunks."""

    records: pd.DataFrame
    repeated_keys: int
    matches: Matches | None


def load_book(
    spec: Spec,
    data: DataLike | None = None,
    claims_data: DataLike | None = None,
    cluster: Cluster = None,
    sample: int | None = None,
    extras: tuple[str, ...] = (),
    spare: Sequence[Variable] = (),
    fitted: Fitted | None = None,
) -> Book:
    """Outside a `sample`, claim-free policies are merged. `extras` are more columns to keep.

    `spare` variables are read for formulas still to come, and are not coded. With `fitted`, the
    levels are those of a saved fit, a new one is -1, and there need be no claim.
    """
    numeric, others = wanted_columns(spec, spare, fitted)
    table = open_source(data, spec.data, "data", numeric + others)
    if claims_data is not None and not spec.claims:
        raise InputError(
            "Claims were given, but the spec has no [claims] table. Add it, with cost."
        )
    reader, notes = RowReader.of(spec, table, extras, sample, spare, fitted), list(table.notes)
    ledger = None
    if spec.claims:
        ledger, join, how_read = open_ledger(spec, claims_data, table, cluster)
        reader, notes = replace(reader, join=join), notes + how_read
    read = _read(table, reader, cluster)
    records, matches = read.output.records, read.output.matches
    recovery_loadings: dict[str, float] = {}
    if ledger and matches:
        ledger = placed(ledger, join, matches, reader.header)
        notes += on_time_without_claims(ledger, join, matches, records["exposure"].sum())
        ledger = cover.with_cover(ledger, spec, records)
        ledger, recovery_loadings = without_recoveries(ledger, spec)
    errors, on_rows = _judged(reader, records, read.survey.findings(), ledger)
    variables, problems = perils.code_variables(reader, records)
    if errors or problems:
        raise InputError(*errors, *problems)
    if not fitted and (problems := cover.perils_without_claims(spec, records, table.header.name)):
        dropped = [x.message for x in on_rows if x.claims or x.kind == "invalid_rows"]
        raise InputError(*problems, *dropped)
    on_levels = [note for variable in variables.values() for note in variable.coded.notes]
    whole = Portfolio(
        header=reader.header,
        rows_read=read.survey.rows_read,
        variables={},
        columns={},
        measures={name: records[name].to_numpy() for name in MEASURES if name in records},
        count=records["count"].to_numpy(),
        line=records["line"].to_numpy(),
        sampled=records["sampled"].to_numpy(),
        notes=(*notes, *_how_read(reader, read.output.repeated_keys), *on_rows, *on_levels),
        extras={name: records[EXTRA + name].to_numpy() for name in extras},
        spare={x.name: cells_of(records[SPARE + x.name]) for x in spare},
    )
    return perils.split(spec, whole, records, variables, ledger, recovery_loadings, fitted)


def _read(table: Table, reader: RowReader, cluster: Cluster) -> Pass[_Rows]:
    """With one more pass if claims that several rows could hold are to be dropped from them."""
    gather = partial(_gathered, reader)
    read = without_totals(table, reader, gather, cluster)
    if not (reader.join and read.output.matches and reader.spec.data.invalid_rows == "drop"):
        return read
    shared = reader.join.with_several_rows(read.output.matches)
    if not shared.any():
        return read
    again = replace(read.reader, join=replace(reader.join, shared=shared))
    del read  # so that the records are not held twice
    return one_pass(table, again, gather, cluster)


def _gathered(reader: RowReader, parts: Parts) -> _Rows:
    hashes: list[Array] = []
    matches: list[Matches] = []

    def records() -> Iterator[Records]:
        for lines, part in parts:
            if part.key_hashes is not None:
                hashes.append(part.key_hashes)
            if part.matches:
                matches.append(part.matches.shifted(lines))
            yield part.records.shifted(lines)

    frame = combine(records(), reader.compact).frame
    return _Rows(frame, _repeats(hashes), Matches.of(matches) if matches else None)


def _repeats(hashes: list[Array]) -> int:
    if not hashes:
        return 0
    ordered = np.concatenate(hashes)
    ordered.sort()
    return int((ordered[1:] == ordered[:-1]).sum())


def _judged(
    reader: RowReader, records: pd.DataFrame, findings: list[Finding], ledger: Ledger | None
) -> tuple[list[str], list[Note]]:
    """The errors and the notes on the rows of both files."""
    drop = reader.spec.data.invalid_rows == "drop"
    kept = {SOLE: _kept(records)} | {
        peril: _kept(pd.DataFrame(measures_of(records, peril))[has_cover(records, peril)])
        for peril in reader.spec.perils
    }
    if ledger is None:
        findings = findings + cover.claims_without_cover(reader.spec, records)
    errors, notes = judge(findings, reader.header, drop, kept)
    if ledger:
        of_lines, on_lines = judge(ledger.findings, ledger.header, drop, kept)
        errors, notes = errors + of_lines, on_lines + notes
        findings = findings + ledger.findings
    return errors, notes + joint_change(findings, kept)


def _kept(records: pd.DataFrame) -> Kept:
    rows = records["count"].sum() if "count" in records else len(records)
    return Kept(float(rows), *(float(np.sum(records.get(name, 0))) for name in AMOUNTS))


def _how_read(reader: RowReader, repeated_keys: int) -> list[Note]:
    said, data = [], reader.spec.data
    if "," in reader.header.decimals.values() and not data.decimal:
        said.append(("file", "numbers are read with a decimal comma"))
    if data.start and not data.exposure:
        last_day = "included" if data.end_inclusive else "not included (see end_inclusive)"
        said.append(("file", f"exposure is in years of 365.25 days, with the end date {last_day}"))
    if repeated_keys:
        period = " in the same period" if data.start or (reader.join and reader.join.year) else ""
        repeats = f"is repeated{period} on {plural(repeated_keys, 'row')}"
        remedy = "If they are copies, delete them, or their exposure counts twice"
        said.append(
            ("repeated_keys", f"the key ({quoted(listed(data.policy))}) {repeats}. {remedy}")
        )
    return [Note(kind, f"{reader.header.name}: {text}.") for kind, text in said]
