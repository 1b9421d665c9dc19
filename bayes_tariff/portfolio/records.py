"""Records: policies as we hold them, so that memory follows cells and claims.

A policy with a claim is always a record of its own. So is each of a sample, `SAMPLE` in a full
fit, for the exhibits that need single policies. The other claim-free policies are merged
where they are alike, which changes no likelihood.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.rules.findings import Finding
from bayes_tariff.rules.totals import Ending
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
    unselected: frozenset[int] = frozenset()  # policies with claims that `data.only` leaves out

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
            # pandas may have inferred a string type for the labels of an earlier union
            return union_categoricals(
                [x.cat.rename_categories(x.cat.categories.astype(object)) for x in pieces]
            )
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
        frozenset().union(*(part.unselected for part in parts)),
    )


def compact(part: Part, sample: int, by_exposure: bool) -> Part:
    """Thin the sample to this size, and merge the claim-free policies outside it."""
    records: dict[str, Any] = {
        name: column.array if column.dtype == "category" else column.to_numpy()
        for name, column in part.records.items()
    }
    variables = {name: x for name, x in records.items() if name.startswith(VARIABLE)}
    for name, values in variables.items():
        if len(getattr(values, "categories", ())) > limits.LEVELS:
            raise InputError(
                f'"{name.removeprefix(VARIABLE)}" has more levels than the limit of '
                f"{limits.LEVELS:,}. Give it bands, or numeric = true, or leave it out."
            )
    if part.sampled_below == 1 and len(part.records) <= sample:
        return part
    lot, count, below = records["lot"], records["count"], part.sampled_below if sample else 0.0
    if (held := lot < below).sum() > sample:
        below = float(np.partition(lot[held], sample)[sample])
    records["sampled"] = lot < below
    # The last row stays apart until we know whether it holds totals.
    alone = records["sampled"] | (records["claims"] > 0) | (records["line"] == part.ending.line)
    keys = [getattr(values, "codes", values) for values in variables.values()]
    keys += [records[name] > 0 for name in ("exposure", "premium") if name in records]
    if by_exposure:
        keys.append(policy_weight(records["exposure"], count))
    group, first = group_rows([alone, *keys], len(alone))
    merged = np.count_nonzero(~alone[first])  # these groups come first
    kept = np.concatenate([np.flatnonzero(alone), first[:merged]])
    result = {name: values[kept] for name, values in records.items()}
    counts = np.bincount(group, count)[:merged]
    for name, values in records.items():
        tail = result[name][len(kept) - merged :]
        if name in (*MEASURES, "count"):
            tail[:] = counts if name == "count" else np.bincount(group, values)[:merged]
        elif name.startswith(MEAN):
            tail[:] = np.bincount(group, values * count)[:merged] / counts
    return replace(part, records=pd.DataFrame(result, copy=False), sampled_below=below)


def policy_weight(weight: Array, count: Array) -> Array:
    """The weight of one policy of a record, rounded so that sums and quotients agree."""
    mantissa, exponent = np.frexp(weight / count)
    return np.ldexp(np.round(mantissa * 2.0**40), exponent - 40)


def lots(lines: Array, partition: int) -> Array:
    """A uniform number for each row, fixed by where the row is."""
    return pd.util.hash_array(lines + (partition << 40)) / 2.0**64
