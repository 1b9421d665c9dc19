"""From a spec and its data to a portfolio for each peril, or to every problem at once."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.layout import narrowed, on_pivot_table
from bayes_tariff.io.opening import DataLike, open_source
from bayes_tariff.io.table import Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, stop_on_doubts
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio import perils
from bayes_tariff.portfolio.doubts import (
    meaning,
    same_policies,
    same_time,
    unfinished,
    unnamed_columns,
)
from bayes_tariff.portfolio.doubts.times import check_times, on_times
from bayes_tariff.portfolio.ledger.join_keys import open_ledger
from bayes_tariff.portfolio.ledger.joining import DAYS, Matches
from bayes_tariff.portfolio.ledger.movements import of_portfolio
from bayes_tariff.portfolio.ledger.placing import doubts_on_claims, placed
from bayes_tariff.portfolio.ledger.reconciliation import Ledger, without_recoveries
from bayes_tariff.portfolio.perils import claims_without_cover, perils_without_claims, with_cover
from bayes_tariff.portfolio.plan import FileFacts, ReadingPlan
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.portfolio.rate_level import bases
from bayes_tariff.portfolio.rate_level.side_tables import read_rate_histories
from bayes_tariff.portfolio.records import (
    EXTRA,
    MEASURES,
    SPARE,
    TODAY,
    VARIABLE,
    Records,
    as_fitted,
    cells_of,
    combine,
    has_cover,
    measures_of,
    policies_of,
    premium_spread,
)
from bayes_tariff.portfolio.reduction import Keys, RowReader, wanted_columns
from bayes_tariff.portfolio.rows.far_values import Ends
from bayes_tariff.portfolio.rows.findings import ALL_PERILS, AMOUNTS, Finding, joint_change, judge
from bayes_tariff.portfolio.rows.materiality import Kept
from bayes_tariff.portfolio.rows.passes import Parts, Pass, one_pass, without_totals
from bayes_tariff.spec.models import weights_of


@dataclass
class _Rows:
    """What is left of all the chunks."""

    records: pd.DataFrame = field(default_factory=pd.DataFrame)
    keys: list[Keys] = field(default_factory=list)
    matches: list[Matches] = field(default_factory=list)
    cohorts: list[pd.DataFrame] = field(default_factory=list)
    by_day: pd.DataFrame | None = None
    selected: set[tuple[str, str]] = field(default_factory=set)


def load_book(
    plan: ReadingPlan,
    data: DataLike | None = None,
    claims_data: DataLike | None = None,
    cluster: Cluster = None,
) -> Book:
    spec, fitted = plan.spec, plan.fitted
    numeric, others = wanted_columns(plan)
    table = open_source(data, spec.data, "data", numeric + others)
    if claims_data is not None and not spec.claims:
        raise InputError(
            "Claims were given, but the spec has no [claims] table. Add it, with cost."
        )
    reader = RowReader.of(plan, table)
    notes = [*table.notes, *on_pivot_table(table, reader.rated), *_how_read(reader)]
    ledger = None
    if spec.claims:
        ledger, join, how_read = open_ledger(spec, claims_data, table, cluster)
        reader, notes = replace(reader, join=join), notes + how_read
    given, histories = bases.as_given(plan, notes), read_rate_histories(spec, notes)
    reader = replace(reader, bases=given, rate_histories=histories)
    check_times(reader)
    if ledger and ledger.movements is not None and not fitted:
        reader, read, on_triangles = _read_developed(table, reader, ledger, cluster)
        notes += on_triangles
    else:
        read = _read(table, reader, cluster)
    rows, records = read.output, read.output.records
    recovery_loadings: dict[str, float] = {}
    if ledger:
        ledger = placed(
            replace(ledger, movements=None), join, Matches.of(rows.matches), reader.header
        )
        ledger = with_cover(ledger, spec, records)
        ledger, recovery_loadings = without_recoveries(ledger, spec)
    findings = read.survey.findings() + same_policies.copies(table, reader, rows.keys)
    findings += same_policies.repeated_costs(rows.keys)
    errors, on_rows = _judged(reader, records, findings, ledger)
    variables, problems = perils.code_variables(reader, records)
    notes += on_rows
    if errors or problems:
        stop_on_doubts(notes, spec.data.accept, errors + problems)
    if not fitted and (lacking := perils_without_claims(spec, records, table.header.name)):
        raise InputError(*lacking, *(x for x in on_rows if x.claims or x.kind == Kind.INVALID_ROWS))
    notes += _on_whole(table, reader, read, ledger)
    notes += [note for variable in variables.values() for note in variable.coded.notes]
    whole = Portfolio(
        header=reader.header,
        rows_read=read.survey.rows_read,
        variables={},
        columns={},
        measures={name: records[name].to_numpy() for name in MEASURES if name in records},
        count=records["count"].to_numpy(),
        line=records["line"].to_numpy(),
        sampled=records["sampled"].to_numpy(),
        notes=tuple(stop_on_doubts(notes, spec.data.accept)),
        policy=policies_of(records),
        premium_spread=premium_spread(records),
        extras={name: records[EXTRA + name].to_numpy() for name in plan.extras},
        spare={x.name: cells_of(records[SPARE + x.name]) for x in plan.spare},
    )
    book = perils.split(whole, records, variables, ledger, recovery_loadings, reader, rows.by_day)
    today = {x: (reader.today[x], records[as_fitted(TODAY, x)].to_numpy()) for x in reader.today}
    return replace(book, file_facts=_file_facts(reader, read.survey.ends), today=today)


def _file_facts(reader: RowReader, ends: Ends) -> FileFacts:
    given = dict(zip(reader.header.columns, reader.header.given, strict=True))
    names = {name: given[column] for name, column in reader.in_file.items()}
    spans = ends.spans(("exposure", "bands"))
    return FileFacts(
        {name: x for name, x in names.items() if isinstance(x, str) and x != name},
        {name: spans[column] for name, column in reader.in_file.items() if column in spans},
    )


def _read_developed(
    table: Table, reader: RowReader, ledger: Ledger, cluster: Cluster
) -> tuple[RowReader, Pass[_Rows], list[Note]]:
    """The pattern weights each row, but only the rows show which claims belong in the pattern.

    So they are read under the whole ledger's, and once more if its other business changes that.
    """
    spec, given = reader.spec, reader.bases
    assert reader.join and ledger.movements is not None
    first = replace(reader, bases=bases.with_triangles(given, spec, ledger.movements))
    read = _read(table, first, cluster)
    movements = of_portfolio(ledger.movements, reader.join, Matches.of(read.output.matches), spec)
    reader = replace(reader, bases=bases.with_triangles(given, spec, movements))
    if bases.differ(first.bases, reader.bases):
        del read
        read = _read(table, reader, cluster)
    return reader, read, bases.doubts_on(reader.bases, spec, movements, ledger.header.name)


def _read(table: Table, reader: RowReader, cluster: Cluster) -> Pass[_Rows]:
    """With one more pass if claims that several rows could hold are to be dropped from them."""
    table, gather = narrowed(table, reader.columns), partial(_gathered, reader)
    read = without_totals(table, reader, gather, cluster)
    if not (reader.join and reader.spec.data.invalid_rows == "drop"):
        return read
    shared = reader.join.with_several_rows(Matches.of(read.output.matches))
    if not shared.any():
        return read
    again = replace(read.reader, join=replace(reader.join, shared=shared))
    del read  # so that the records are not held twice
    return one_pass(table, again, gather, cluster)


def _gathered(reader: RowReader, parts: Parts) -> _Rows:
    rows = _Rows()

    def records() -> Iterator[Records]:
        for lines, part in parts:
            rows.keys += [part.keys.shifted(lines)] if part.keys else []
            rows.matches += [part.matches.shifted(lines)] if part.matches else []
            rows.cohorts += [] if part.cohorts is None else [part.cohorts]
            if part.by_day is not None:
                rows.by_day = pd.concat([rows.by_day, part.by_day]).groupby(level=0).sum()
            rows.selected |= part.selected
            yield part.records.shifted(lines)

    rows.records = combine(records(), reader.compact).frame
    return rows


def _judged(
    reader: RowReader, records: pd.DataFrame, findings: list[Finding], ledger: Ledger | None
) -> tuple[list[Note], list[Note]]:
    """The errors and the notes on the rows of both files."""
    drop = reader.spec.data.invalid_rows == "drop"
    kept = {peril: _kept(records, peril) for peril in (ALL_PERILS, *reader.spec.perils)}
    if ledger is None:
        findings = findings + claims_without_cover(reader.spec, records)
    errors, notes = judge(findings, reader.header, drop, kept)
    if ledger:
        of_ledger = ledger.findings + doubts_on_claims(ledger, reader, records)
        of_lines, on_lines = judge(of_ledger, ledger.header, drop, kept)
        errors, notes = errors + of_lines, on_lines + notes
        findings = findings + ledger.findings
    return errors, notes + joint_change(findings, kept)


def _kept(records: pd.DataFrame, peril: str) -> Kept:
    covered, measures = has_cover(records, peril), measures_of(records, peril)
    amounts: dict[str, Array] = {x: measures.get(x, np.zeros(len(records))) for x in AMOUNTS}

    def of_levels(variable: str, name: str) -> pd.Series:
        cells = cells_of(records[VARIABLE + variable])
        sums = np.bincount(cells.codes, amounts[name] * covered, len(cells.categories))
        return pd.Series(sums, cells.categories)

    sizes = records["count"].to_numpy(), amounts["claims"] > 0, *amounts.values()
    return Kept(*(float(np.sum(x, where=covered)) for x in sizes), of_levels=of_levels)  # type: ignore[misc, arg-type]


def _on_whole(
    table: Table, reader: RowReader, read: Pass[_Rows], ledger: Ledger | None
) -> list[Note]:
    """The doubts that no single row raises."""
    spec, rows, notes = reader.spec, read.output, list[Note]()
    records, is_dated = rows.records, bool(reader.join and reader.join.dated)
    notes += unnamed_columns.on_other_costs(spec.data.cost, table, reader.in_file.values())
    notes += unnamed_columns.on_shorter_cover(spec.data, table, reader.in_file.values())
    if not reader.plan.fitted:
        notes += unnamed_columns.on_unnamed_exposure(spec, table, reader.in_file.values())
        notes += meaning.on_unused(spec, table, rows.selected)
    if records["claims"].any():
        notes += meaning.on_average_cost(spec, records)
        notes += same_policies.on_claim_free_rows(records, weights_of(spec) != {"claims"})
    if ledger and not (spec.data.only or reader.plan.fitted):
        notes += same_policies.on_short_ledger(ledger, read.survey.rows_read, records)
    if ledger and not is_dated:
        notes += same_time.on_undated_cover(ledger, records)
    if rows.cohorts:
        days = reader.join.places % DAYS if reader.join and is_dated else None
        of_perils = reader.join.peril if reader.join else None
        notes += same_time.on_cohorts(rows.cohorts, spec, days, of_perils, reader.bases)
        if ledger:
            notes += unfinished.on_latest_claims(rows.cohorts, spec, ledger.claims, is_dated)
    notes += on_times(reader, table, records, rows.by_day, ledger)
    return [replace(note, source=note.source or table.header.name) for note in notes]


def _how_read(reader: RowReader) -> list[Note]:
    said, data = [], reader.spec.data
    if "," in reader.header.decimals.values() and not data.decimal:
        said.append("numbers are read with a decimal comma")
    if data.start and not data.exposure:
        last_day = "included" if data.end_inclusive else "not included (see end_inclusive)"
        said.append(f"exposure is in years of 365.25 days, with the end date {last_day}")
    return [Note(Kind.FILE, text, source=reader.header.name) for text in said]
