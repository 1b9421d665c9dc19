"""From a spec and its data to a portfolio for each peril, or to every problem at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, plural, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio import perils
from bayes_tariff.portfolio.joining import Matches, on_time_unseen, open_ledger, placed
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.portfolio.reconciliation import without_recoveries
from bayes_tariff.portfolio.records import EXTRA, MEASURES, SPARE, Records, combine
from bayes_tariff.portfolio.reduction import Fitted, RowReader, wanted_columns
from bayes_tariff.reading.cluster import Cluster, each_chunk
from bayes_tariff.reading.opening import DataLike, open_source
from bayes_tariff.reading.table import Table
from bayes_tariff.rules.findings import AMOUNTS, Finding, Kept, joint_change, judge
from bayes_tariff.rules.ledger import Ledger
from bayes_tariff.rules.survey import Survey
from bayes_tariff.rules.variables import Variable
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import listed


@dataclass(frozen=True)
class _Pass:
    """What one pass over the table leaves."""

    records: pd.DataFrame
    survey: Survey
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
    read = _settled(table, reader, cluster)
    recovery_loadings: dict[str, float] = {}
    records = read.records
    if ledger and read.matches:
        ledger = placed(ledger, join, read.matches, reader.header)
        notes += on_time_unseen(ledger, join, read.matches, records["exposure"].sum())
        ledger = perils.with_cover(ledger, spec, records)
        ledger, recovery_loadings = without_recoveries(ledger, spec)
    uncovered = [] if ledger else perils.claims_without_cover(spec, records)
    errors, on_rows = _judged(spec, reader, read, ledger, uncovered)
    coded = perils.code_variables(reader, records, errors)
    if not (errors or fitted) and (idle := perils.without_claims(spec, records, table.header.name)):
        errors += idle + [x.message for x in on_rows if x.claims or x.kind == "invalid_rows"]
    if errors:
        raise InputError(*errors)
    on_levels = [note for own, _ in coded.values() for note in own.notes]
    whole = Portfolio(
        reader.header,
        read.survey.rows_read,
        {},
        {},
        {name: records[name].to_numpy() for name in MEASURES if name in records},
        records["count"].to_numpy(),
        records["line"].to_numpy(),
        records["sampled"].to_numpy(),
        notes=(*notes, *_how_read(reader, read), *on_rows, *on_levels),
        extras={name: records[EXTRA + name].to_numpy() for name in extras},
        spare={x.name: records[SPARE + x.name].array for x in spare},
    )
    return perils.split(spec, whole, records, coded, ledger, recovery_loadings, fitted)


def _settled(table: Table, reader: RowReader, cluster: Cluster) -> _Pass:
    """One pass is enough, unless it shows totals, or claims that must leave their rows."""
    read = _one_pass(table, reader, cluster)
    if totals := read.survey.suspects.totals():
        reader = replace(reader, totals=totals)
        del read
        read = _one_pass(table, reader, cluster)
    if not (reader.join and read.matches and reader.spec.data.invalid_rows == "drop"):
        return read
    shared = reader.join.with_several_rows(read.matches)
    if not shared.any():
        return read
    del read
    return _one_pass(table, replace(reader, join=replace(reader.join, shared=shared)), cluster)


def _one_pass(table: Table, reader: RowReader, cluster: Cluster) -> _Pass:
    survey: Survey | None = None
    hashes: list[Array] = []
    matches: list[Matches] = []

    def parts() -> Iterator[Records]:
        nonlocal survey
        for lines, part in each_chunk(table, reader, cluster):
            survey = part.survey.after(survey, lines)
            if part.key_hashes is not None:
                hashes.append(part.key_hashes)
            if part.matches:
                matches.append(part.matches.shifted(lines))
            yield part.records.shifted(lines)

    records = combine(parts(), reader.compact).frame
    assert survey is not None
    return _Pass(records, survey, _repeats(hashes), Matches.of(matches) if matches else None)


def _repeats(hashes: list[Array]) -> int:
    if not hashes:
        return 0
    ordered = np.concatenate(hashes)
    ordered.sort()
    return int((ordered[1:] == ordered[:-1]).sum())


def _judged(
    spec: Spec, reader: RowReader, read: _Pass, ledger: Ledger | None, more: list[Finding]
) -> tuple[list[str], list[Note]]:
    drop, findings = spec.data.invalid_rows == "drop", read.survey.findings() + more
    kept = Kept(*(float(np.sum(read.records.get(name, 0))) for name in ("count", *AMOUNTS)))
    errors, notes = judge(findings, reader.header, drop, kept)
    if ledger:
        more_errors, more_notes = judge(ledger.findings, ledger.header, drop, kept)
        errors, notes, findings = (
            errors + more_errors,
            more_notes + notes,
            findings + ledger.findings,
        )
    return errors, notes + joint_change(findings, kept)


def _how_read(reader: RowReader, read: _Pass) -> list[Note]:
    said, data = [], reader.spec.data
    if "," in reader.header.decimals.values() and not data.decimal:
        said.append(("file", "numbers are read with a decimal comma"))
    if data.start and not data.exposure:
        last_day = "included" if data.end_inclusive else "not included (see end_inclusive)"
        said.append(("file", f"exposure is in years of 365.25 days, with the end date {last_day}"))
    if read.repeated_keys:
        period = " in the same period" if data.start or (reader.join and reader.join.year) else ""
        repeats = f"is repeated{period} on {plural(read.repeated_keys, 'row')}"
        remedy = "If they are copies, delete them, or their exposure counts twice"
        said.append(
            ("repeated_keys", f"the key ({quoted(listed(data.policy))}) {repeats}. {remedy}")
        )
    return [Note(kind, f"{reader.header.name}: {text}.") for kind, text in said]
