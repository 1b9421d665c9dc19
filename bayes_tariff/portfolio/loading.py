"""From a spec and its data to a portfolio, or to every problem at once."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff import datasets
from bayes_tariff.notes import InputError, Note, plural
from bayes_tariff.portfolio import coding
from bayes_tariff.portfolio.large_losses import with_large_losses
from bayes_tariff.portfolio.portfolio import Portfolio, SingleClaims
from bayes_tariff.portfolio.records import EXTRA, MEASURES, Part, combine
from bayes_tariff.reading.cluster import Cluster, run_each
from bayes_tariff.reading.opening import DataLike, as_chunk, open_table
from bayes_tariff.reading.table import Table, no_rows
from bayes_tariff.rules.findings import AMOUNTS, Finding, Rule, judge
from bayes_tariff.rules.ledger import Claims, read_claims
from bayes_tariff.rules.rows import RowReader, wanted_columns
from bayes_tariff.spec.spec import Spec, variables_of
from bayes_tariff.spec.tables import Data


def load_portfolio(
    spec: Spec,
    data: DataLike | None = None,
    claims_data: DataLike | None = None,
    cluster: Cluster = None,
    sample: int | None = None,
    extras: tuple[str, ...] = (),
) -> Portfolio:
    """Outside a `sample`, claim-free policies are merged. `extras` are more columns to keep."""
    table = _open(spec, data)
    if claims_data is not None and not spec.claims:
        raise InputError(
            "Claims were given, but the spec has no [claims] table. Add it, with cost."
        )
    claims, errors, notes = read_claims(spec, claims_data) if spec.claims else (None, [], [])
    reader = RowReader.of(spec, table, claims, extras, sample)
    part = combine(_parts(table, reader, cluster), reader.compact)
    if part is None:
        raise no_rows(table.header)
    part = _without_totals(part)
    drop = spec.data.invalid_rows == "drop"
    if claims:
        known = np.append(part.records["policy"], list(part.unselected))
        lost_errors, lost_notes = judge([claims.unmatched(known)], claims.header, drop)
        errors, notes, part = (
            errors + lost_errors,
            notes + lost_notes,
            _with_one_row_a_claim(part, claims),
        )
    row_errors, row_notes = judge(part.findings, reader.header, drop)
    errors, notes = (
        row_errors + errors,
        [*table.notes, *_how_read(reader, part), *notes, *row_notes],
    )
    records, variables, columns = part.records, {}, {}
    for name in variables_of(spec) if len(records) else ():
        try:
            variables[name], columns[name], found = coding.code(spec, name, records)
            notes += found
        except InputError as error:
            errors += error.problems
    if not errors and not records["claims"].any():
        errors.append(
            f"{table.header.name} has no claims to fit. Check the claims and cost columns under "
            "[data]."
        )
    if errors:
        raise InputError(*errors)
    portfolio = Portfolio(
        reader.header,
        part.ending.rows,
        variables,
        columns,
        {name: records[name].to_numpy() for name in MEASURES if name in records},
        records["count"].to_numpy(),
        records["line"].to_numpy(),
        records["sampled"].to_numpy(),
        notes=tuple(notes),
        singles=_singles(records, claims) if claims else None,
        extras={name: records[EXTRA + name].to_numpy() for name in extras},
        limit=records["limit"].to_numpy() if "limit" in records else None,
    )
    return with_large_losses(portfolio, spec)


def _open(spec: Spec, data: DataLike | None) -> Table:
    numeric, others = wanted_columns(spec)
    if data is None and spec.data.dataset:
        table = open_table(datasets.load(spec.data.dataset), Data(), "data", ())
        return replace(table, header=replace(table.header, name=spec.data.dataset))
    if data is None and spec.data.file is None:
        raise InputError(
            "There is no data. Set file under [data], or pass --data FILE (data= in Python)."
        )
    return open_table(spec.data.file if data is None else data, spec.data, "data", numeric + others)


def _parts(table: Table, reader: RowReader, cluster: Cluster) -> Iterator[Part]:
    if not table.partitions:
        yield from map(reader, table.chunks())
        return
    rows = 0
    tasks = ((reader, partition, i) for i, partition in enumerate(table.partitions))
    for size, part in run_each(_reduce_partition, tasks, cluster):
        if part:
            yield part.shifted(rows)
        rows += size


def _reduce_partition(reader: RowReader, partition: Any, number: int) -> tuple[int, Part | None]:
    frame = partition() if callable(partition) else partition
    chunk = as_chunk(frame, reader.header)
    return len(frame), reader(chunk, number) if len(chunk.lines) else None


def _left_out(part: Part, rule: Rule, rows: pd.Series, examples: tuple[str, ...] = ()) -> Part:
    found = part.records[rows]
    amounts = {name: found[name].to_numpy() for name in AMOUNTS if name in found}
    finding = Finding(rule, found["line"].to_numpy(), amounts, examples)
    return replace(part, records=part.records[~rows], findings=[*part.findings, finding])


def _without_totals(part: Part) -> Part:
    if not part.ending.is_totals:
        return part
    line = part.ending.line
    rule = Rule("totals_row", "there are totals", "They are left out.", False)
    part = replace(part, findings=[finding.without(line) for finding in part.findings])
    if (rows := part.records["line"] == line).any():
        return _left_out(part, rule, rows)
    return replace(part, findings=[*part.findings, Finding(rule, np.array([line]), {})])


def _with_one_row_a_claim(part: Part, claims: Claims) -> Part:
    policy = part.records["policy"]
    repeated = (policy.duplicated(keep=False) | policy.isin(part.unselected)) & (policy >= 0)
    rule = Rule(
        "repeated_keys",
        "a policy with claims is repeated",
        "A claim must belong to one row: make the key unique.",
    )
    return _left_out(part, rule, repeated, tuple(claims.keys[policy[repeated].unique()[:3]]))


def _how_read(reader: RowReader, part: Part) -> list[Note]:
    notes, name, data = [], reader.header.name, reader.spec.data
    if "," in reader.header.decimals.values() and not data.decimal:
        notes.append(Note("file", f"{name}: numbers are read with a decimal comma."))
    if data.start:
        last_day = "included" if data.end_inclusive else "not included (see end_inclusive)"
        notes.append(
            Note(
                "file",
                f"{name}: exposure is in years of 365.25 days, with the end date {last_day}.",
            )
        )
    if part.key_hashes is not None and (
        repeats := int((np.diff(np.sort(part.key_hashes)) == 0).sum())
    ):
        notes.append(
            Note(
                "repeated_keys",
                f'{name}: "{data.policy}" repeats an earlier key on {plural(repeats, "row")}. '
                "Each is kept.",
            )
        )
    return notes


def _singles(records: pd.DataFrame, claims: Claims) -> SingleClaims:
    record = np.full(len(claims.keys) + 1, -1)
    record[records["policy"]] = np.arange(len(records))
    kept = record[claims.policy] >= 0
    limit = None if claims.limit is None else claims.limit[kept]
    return SingleClaims(
        record[claims.policy][kept], claims.cost[kept], claims.lines[kept], claims.header, limit
    )
