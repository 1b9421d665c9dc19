"""Doubts on whether each policy is there once, with or without claims.

A join of policies to claims may lose the claim-free policies, repeat the others, or bring in a
column that only a claim fills.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.io.cells import as_texts, row_hashes
from bayes_tariff.io.table import Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount, doubt, quoted
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.ledger.reconciliation import Ledger
from bayes_tariff.portfolio.records import VARIABLE, cells_of, rated_levels
from bayes_tariff.portfolio.reduction import Keys, RowReader, twice_in
from bayes_tariff.portfolio.rows.findings import Finding, doubtful
from bayes_tariff.portfolio.rows.materiality import MISSED
from bayes_tariff.portfolio.rows.names import is_counter, meanings
from bayes_tariff.spec.models import weights_of

_MOST_CELLS = 3_000_000  # of the rows with a repeated key that get a second look
_ENOUGH = 30  # rows with one claim, by which to tell how many should have none
_CUT = 100  # claims to be expected of a run of policies with none, as files are sorted by anything
_BRING_CLAIMS = "Bring their claims, or leave them out. Do not rate on what a claim changes."
_VERSIONS = doubtful(
    Kind.REPEATED_KEYS,
    "a policy's rows overlap in time, as versions or valuations of it do,",
    "That time would count twice. End each version where the next begins, or keep the last "
    "valuation. If they are different vehicles or risks, add their column to the key.",
    "exposure",
)
_JOINED = doubtful(
    Kind.REPEATED_KEYS,
    "a policy's cost is that of another of its rows",
    "Those claims would count twice. Keep each on the row of its date, or give policies and "
    "claims as two files.",
    "cost",
)


def copies(table: Table, reader: RowReader, parts: list[Keys]) -> list[Finding]:
    """A policy may have a row for each year, vehicle or cover. But then some column tells them
    apart, other than those that only a claim fills.
    """
    repeated = _with_repeats(parts if weights_of(reader.spec) != {"claims"} else [])
    sampled = max(len(repeated) * len(table.header.columns) // _MOST_CELLS, 1)
    if not len(repeated := repeated[repeated.index % sampled == 0]):
        return []
    chunk = table.rows_at(repeated.to_numpy())
    records = replace(reader, plan=replace(reader.plan, sample=None), totals={})(chunk, 1)[
        0
    ].records.frame
    cells = chunk.take(np.isin(chunk.lines, records["line"])).frame
    key = pd.Series(repeated.index, repeated.to_numpy())[records["line"]].to_numpy()
    variables = [getattr(x, "codes", x) for x in map(cells_of, _variables(records).values())]
    group = group_rows([key, records["exposure"].to_numpy(), *variables], len(key))[0]
    claimed, again = records["claims"].to_numpy() > 0, pd.Series(group).duplicated().to_numpy()
    if not again.any() or claimed[np.isin(group, group[again])].mean() < 0.9:
        if reader.unnamed.key:
            return []
        claim_free = as_texts(cells[~claimed])
        told_by = [x for x in cells if claim_free[x].nunique() > 1 and not is_counter(x)]
        again = pd.DataFrame({"group": group, "cells": row_hashes(cells[told_by])}).duplicated()
    check = doubtful(
        Kind.REPEATED_KEYS,
        f"the key ({quoted(reader.key)}) repeats, and nothing but claims tells the rows apart,",
        "Their exposure would count twice. Delete copies. If there is a row for each claim, give "
        "the policies and the claims as two files.",
        "exposure",
    )
    findings = []
    versions = _versions(reader, cells, key, records["exposure"].to_numpy())
    for row_check, which in ((check, again), (_VERSIONS, versions)):
        in_doubt = records[np.asarray(which)]
        exposure = {"exposure": sampled * in_doubt["exposure"].to_numpy()}
        levels = rated_levels(in_doubt, reader.levelled)
        findings.append(Finding.of(row_check, in_doubt["line"].to_numpy(), exposure, levels=levels))
    return findings


def _versions(reader: RowReader, cells: pd.DataFrame, key: Array, exposure: Array) -> Array:
    """Rows that state a policy's cover once more, and name no other insured object.

    They share just their start or their end, or have the exposure up to another valuation.
    """
    data, said = reader.spec.data, {x: meanings(x) for x in cells if not is_counter(x)}
    objects = {*reader.key, *(x for x in said if _names_an_object(said[x]))}
    risk = group_rows([key, row_hashes(cells[list(objects)])], len(key))[0]
    by_risk = pd.Series(exposure).groupby(risk)
    is_shorter = exposure < by_risk.transform("max").to_numpy()
    if data.policy and data.start and not data.exposure:
        return is_shorter
    valued = pd.Series(
        row_hashes(cells[[*reader.key, *(x for x in said if "valuation" in said[x])]])
    )
    steps = by_risk.diff()[~pd.DataFrame({"risk": risk, "valued": valued}).duplicated()]
    fewer, more = sorted([(steps > 0).sum(), (steps < 0).sum()])
    return is_shorter & (more > 0.6 * steps.count() > 10 and fewer < 0.01 * steps.count())


def _names_an_object(said: frozenset[str]) -> bool:
    """As a vehicle's number or a cover does. Its value, or the number of a version, does not."""
    if said & {"valuation", "start", "end", "claim"} or said & {"measure", "key"} == {"measure"}:
        return False
    return "insured object" in said or bool(said & {"key", "peril"} and "version" not in said)


def repeated_costs(parts: list[Keys]) -> list[Finding]:
    """A join by the key alone puts a policy's claims on each of its rows.

    Then most policies with several costs have just one, to the cent, which no other policy has.
    """
    if not parts or not len(costs := pd.concat(part.costs for part in parts)):
        return []
    again = costs.duplicated(["key", "cost"]).to_numpy()
    is_unique_to_policy = (
        ~costs["cost"].isin(costs["cost"][~again].loc[lambda x: x.duplicated()]).to_numpy()
    )
    if (again & is_unique_to_policy).sum() < max(3, costs["key"].duplicated().sum() / 2):
        return []
    repeats = costs[again & is_unique_to_policy]
    return [Finding.of(_JOINED, repeats["line"].to_numpy(), {"cost": repeats["cost"].to_numpy()})]


def _with_repeats(parts: list[Keys]) -> pd.Series:
    """The line of each row whose key and period are another's too, by their hash."""
    hashes = np.concatenate([np.zeros(0, np.uint64), *(part.hashes for part in parts)])
    twice = pd.Index(twice_in(hashes))
    rows = [pd.Series(part.lines, part.hashes) for part in parts if len(twice)]
    return pd.concat(
        [x[twice.get_indexer(x.index) >= 0] for x in rows] or [pd.Series([], twice, int)]
    )


def _variables(records: pd.DataFrame) -> Mapping[str, pd.Series]:
    return {
        x.removeprefix(VARIABLE): cells for x, cells in records.items() if x.startswith(VARIABLE)
    }


def on_claim_free_rows(records: pd.DataFrame, needs_them: bool) -> Iterator[Note]:
    """`needs_them` says whether some model is of the exposure or the premium."""
    claims, count = (
        np.minimum(records["claims"].to_numpy(), 3).astype(int),
        records["count"].to_numpy(),
    )
    are_counts, are_cells = claims.max() > 1, (records["exposure"] / count).median() > 1.5

    def tally(rows: Array | slice) -> Array:
        return np.bincount(claims[rows], count[rows], 4)

    def lack_zeros(n: Array, most: float) -> Array:
        """In any mixture of Poisson counts, E n₀ ≥ n₁² / 2n₂ (Chao 1984). Are there far fewer?"""
        fewest = n[1] ** 2 / (2 * n[2] + 2) * (are_counts or not are_cells)
        is_mostly_one = n[1] >= np.maximum(n[2:].max(axis=0) + 1, _ENOUGH)  # as a join leaves them
        return is_mostly_one & (n[0] < fewest / 5) & (n[0] < most * n.sum(axis=0))

    in_all = tally(slice(None))
    remedy = "The claim-free policies must be there too. An inner join loses them."
    if needs_them and lack_zeros(in_all, 0.1 if are_counts else 0.02):
        cause = f"nearly every row has a claim, and {amount(in_all[0])} are claim-free"
        yield doubt(Kind.ONLY_ROWS_WITH_CLAIMS, cause, remedy)
        return
    some_claim_free = np.flatnonzero(claims == 0)[:: 1 + (claims == 0).sum() // 2000]
    for name, column in _variables(records).items():
        values = getattr(cells := cells_of(column), "codes", None)
        values = np.nan_to_num(cells, nan=np.inf) if values is None else values
        usual = pd.Series(count[some_claim_free]).groupby(values[some_claim_free]).sum()
        if usual.sum() >= _ENOUGH and usual.max() > 0.9 * usual.sum():
            n = tally(values != usual.idxmax())
            has_most_claims = n[1:].sum() > 0.8 * in_all[1:].sum()
            is_mostly_free = in_all[0] - n[0] > in_all[1:].sum() - n[1:].sum()  # that usual value
            if is_mostly_free and lack_zeros(n, 0.4 if are_counts or has_most_claims else 0.02):
                cause = (
                    f'"{name}" has one value on the claim-free rows, and its others only with a '
                    f"claim: on {amount(n[1:].sum())} of {amount(n.sum())} rows"
                )
                advice = (
                    "A quote will not have what is known only after a claim. Do not rate on it."
                )
                share = n[1:].sum() / in_all[1:].sum()
                yield doubt(Kind.KNOWN_ONLY_AFTER_A_CLAIM, cause, advice, share)
                continue
        if needs_them and isinstance(cells, pd.Categorical):
            size = len(cells.categories)
            exposure = np.bincount(values, records["exposure"], size)
            n = np.bincount(claims * size + values, count, 4 * size).reshape(4, size)
            expected = n[1:].sum() * exposure / (exposure.sum() or 1) * (n[1:].sum(axis=0) == 0)
            if len(levels := cells.categories[expected >= MISSED]):
                cause = (
                    f'there is no claim where "{name}" is {quoted(levels)}, though '
                    f"{amount(expected.sum())} would be usual"
                )
                yield doubt(Kind.POLICIES_WITHOUT_CLAIMS, cause, _BRING_CLAIMS, column=name)
            levels = cells.categories[lack_zeros(n, 0.02)]
            if are_counts and len(levels) and in_all[0] > in_all[1]:
                cause = f'nearly every row has a claim where "{name}" is {quoted(levels)}'
                yield doubt(Kind.ONLY_ROWS_WITH_CLAIMS, cause, remedy)


def on_short_ledger(ledger: Ledger, rows: int, records: pd.DataFrame) -> Iterator[Note]:
    """One that follows the order of the policies, and passes over a long run of them."""
    row = ledger.claims["row"]
    edges = np.concatenate([[0], row, [rows]])
    longest = np.diff(edges).argmax()
    first, last = edges[longest : longest + 2]
    off_risk = records["count"][records["exposure"] == 0].sum()  # all of which may be in that run
    share = (last - first - off_risk) / rows
    is_in_order = row.is_monotonic_increasing and row.nunique() < rows * (1 - share) / 2
    if is_in_order and len(row) * share >= _CUT * (1 - share):
        cause = (
            f"the ledger has no claim for {share:.0%} of the policies, from row {first + 1:,} on"
        )
        yield doubt(Kind.POLICIES_WITHOUT_CLAIMS, cause, _BRING_CLAIMS, share)
