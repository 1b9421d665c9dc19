"""Records: policies as we hold them, so that memory follows cells and claims.

A policy with a claim is always a record of its own. So is each of a sample of up to `SAMPLE`
policies, for the exhibits that need single policies. The other claim-free policies are merged
where they are alike, which changes no likelihood.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.findings import Finding
from bayes_tariff.portfolio.totals import Ending
from bayes_tariff.spec import limits

SAMPLE = 250_000
VARIABLE, MEAN, EXTRA = "variable:", "mean:", "extra:"  # prefixes of a record's columns
MEASURES = ("exposure", "claims", "cost", "premium", "large")


@dataclass(frozen=True)
class Part:
    """What is left of some rows."""

    records: pd.DataFrame
    findings: list[Finding]
    ending: Ending
    key_hashes: Array | None = None
    sampled_below: float = 1.0  # the sample holds the policies whose lot is below this

    def shifted(self, rows: int) -> "Part":
        """With line numbers that count `rows` earlier rows."""
        return replace(
            self,
            records=self.records.assign(line=self.records["line"] + rows),
            findings=[replace(found, lines=found.lines + rows) for found in self.findings],
            ending=replace(self.ending, line=self.ending.line + rows),
        )


def combine(parts: Iterable[Part], shrink: Callable[[Part], Part]) -> Part | None:
    """Join parts in order, shrinking whenever what is held has doubled."""
    held: list[Part] = []
    for part in parts:
        held.append(part)
        if sum(len(p.records) for p in held[1:]) > max(len(held[0].records), SAMPLE):
            held = [shrink(_joined(held))]
    return shrink(_joined(held)) if len(held) > 1 else next(iter(held), None)


def _joined(parts: list[Part]) -> Part:
    def column(name: str) -> object:
        pieces = [part.records[name] for part in parts]
        if isinstance(pieces[0].dtype, pd.CategoricalDtype):
            return union_categoricals(pieces)
        return np.concatenate([piece.to_numpy() for piece in pieces])

    ending = None
    for part in parts:
        ending = part.ending.after(ending)
    assert ending is not None
    hashes = [part.key_hashes for part in parts if part.key_hashes is not None]
    return Part(
        pd.DataFrame({name: column(name) for name in parts[0].records}),
        [finding for part in parts for finding in part.findings],
        ending,
        np.concatenate(hashes) if hashes else None,
        min(part.sampled_below for part in parts),
    )


def compact(part: Part, by_exposure: bool) -> Part:
    """Thin the sample, and merge the claim-free policies outside it."""
    records = part.records
    variables = [name for name in records if name.startswith(VARIABLE)]
    for name in variables:
        if records[name].dtype == "category" and len(records[name].cat.categories) > limits.LEVELS:
            raise InputError(
                f'"{name.removeprefix(VARIABLE)}" has more levels than the limit of '
                f"{limits.LEVELS:,}. Give it bands, or numeric = true, or leave it out."
            )
    if part.sampled_below == 1 and len(records) <= SAMPLE:
        return part
    lot = records["lot"].to_numpy()
    sampled = records["sampled"].to_numpy() & (lot < part.sampled_below)
    below = part.sampled_below
    if sampled.sum() > SAMPLE:
        below = float(np.partition(lot[sampled], SAMPLE)[SAMPLE])
    records = records.assign(sampled=sampled & (lot < below))
    # The last row stays apart until we know whether it holds totals.
    alone = records["sampled"] | (records["claims"] > 0) | (records["line"] == part.ending.line)
    rest = records[~alone]
    count = rest["count"].to_numpy()
    keys = [rest[n].cat.codes if rest[n].dtype == "category" else rest[n] for n in variables]
    keys += [rest[name] > 0 for name in ("exposure", "premium") if name in rest]
    if by_exposure:
        keys.append(policy_weight(rest["exposure"].to_numpy(), count))
    group, first = group_rows([np.asarray(key) for key in keys], len(rest))
    totals: dict[str, Array] = {
        name: np.bincount(group, rest[name]) for name in MEASURES if name in rest
    }
    totals["count"] = np.bincount(group, count).astype(np.int64)
    for name in (name for name in rest if name.startswith(MEAN)):
        totals[name] = np.bincount(group, rest[name] * count) / totals["count"]
    merged = pd.concat([records[alone], rest.iloc[first].assign(**totals)], ignore_index=True)
    return replace(part, records=merged, sampled_below=below)


def policy_weight(weight: Array, count: Array) -> Array:
    """The weight of one policy of a record, rounded so that sums and quotients agree."""
    mantissa, exponent = np.frexp(weight / count)
    return np.ldexp(np.round(mantissa * 2.0**40), exponent - 40)


def lots(lines: Array, partition: int) -> Array:
    """A uniform number for each row, fixed by where the row is."""
    return pd.util.hash_array(lines + (partition << 40)) / 2.0**64
