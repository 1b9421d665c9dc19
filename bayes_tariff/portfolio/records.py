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
from bayes_tariff.spec import limits

SAMPLE = 250_000
# Prefixes of a record's columns.
VARIABLE, MEAN, EXTRA, SPARE = "variable:", "mean:", "extra:", "spare:"
MEASURES = ("exposure", "claims", "cost", "premium", "large")
COVERED = "covered"


def of_peril(name: str, peril: str) -> str:
    """The column with a peril's own amount or cover. The plain name is the whole product's."""
    return f"{name}:{peril}" if peril else name


def as_fitted(name: str, peril: str) -> str:
    """The column with a variable's level in a peril's saved fit. No name holds a backtick."""
    return f"{VARIABLE}{name}`{peril}"


def _kind(column: str) -> str:
    return column.partition(":")[0]


@dataclass(frozen=True)
class Records:
    frame: pd.DataFrame
    sampled_below: float = 1.0  # the sample holds the policies whose lot is below this

    def shifted(self, lines: int) -> "Records":
        return replace(self, frame=self.frame.assign(line=self.frame["line"] + lines))


def combine(parts: Iterable[Records], shrink: Callable[[Records], Records]) -> Records:
    """Join parts in order, shrinking whenever what is held has doubled."""
    held: list[Records] = []
    for part in parts:
        held.append(part)
        if sum(len(p.frame) for p in held[1:]) > max(len(held[0].frame), SAMPLE):
            held = [shrink(_joined(held))]
    return shrink(_joined(held)) if len(held) > 1 else held[0]


def _joined(parts: list[Records]) -> Records:
    def column(name: str) -> object:
        pieces = [part.frame[name] for part in parts]
        if isinstance(pieces[0].dtype, pd.CategoricalDtype):
            # pandas may have inferred a string type for the labels of an earlier union
            return union_categoricals(
                [x.cat.rename_categories(x.cat.categories.astype(object)) for x in pieces]
            )
        return np.concatenate([piece.to_numpy() for piece in pieces])

    frame = pd.DataFrame({name: column(name) for name in parts[0].frame}, copy=False)
    return Records(frame, min(part.sampled_below for part in parts))


def compact(part: Records, sample: int, by_exposure: bool) -> Records:
    """Thin the sample to this size, and merge the claim-free policies outside it."""
    records: dict[str, Any] = {
        name: column.array if column.dtype == "category" else column.to_numpy()
        for name, column in part.frame.items()
    }
    variables = {name: x for name, x in records.items() if name.startswith(VARIABLE)}
    for name, values in variables.items():
        if len(levels := getattr(values, "categories", ())) > limits.LEVELS and (
            sum(isinstance(level, str) for level in levels) > limits.LEVELS  # numbers get knots
        ):
            raise InputError(
                f'"{name.removeprefix(VARIABLE)}" has more levels than the limit of '
                f"{limits.LEVELS:,}. Give it bands, or numeric = true, or leave it out."
            )
    if part.sampled_below == 1 and len(part.frame) <= sample:
        return part
    lot, count, below = records["lot"], records["count"], part.sampled_below if sample else 0.0
    if (held := lot < below).sum() > sample:
        below = float(np.partition(lot[held], sample)[sample])
    records["sampled"] = lot < below
    alone = records["sampled"] | (records["claims"] > 0)
    keys = [getattr(values, "codes", values) for values in variables.values()]
    keys += [
        records[name] > 0 for name in records if _kind(name) in ("exposure", "premium", COVERED)
    ]
    if by_exposure:
        keys.append(policy_weight(records["exposure"], count))
    group, first = group_rows([alone, *keys], len(alone))
    merged = np.count_nonzero(~alone[first])  # these groups come first
    kept = np.concatenate([np.flatnonzero(alone), first[:merged]])
    result = {name: values[kept] for name, values in records.items()}
    counts = np.bincount(group, count)[:merged]
    for name, values in records.items():
        tail = result[name][len(kept) - merged :]
        if _kind(name) in (*MEASURES, "count"):
            tail[:] = counts if name == "count" else np.bincount(group, values)[:merged]
        elif name.startswith(MEAN):
            tail[:] = np.bincount(group, values * count)[:merged] / counts
    return Records(pd.DataFrame(result, copy=False), below)


def policy_weight(weight: Array, count: Array) -> Array:
    """The weight of one policy of a record, rounded so that sums and quotients agree."""
    mantissa, exponent = np.frexp(weight / count)
    return np.ldexp(np.round(mantissa * 2.0**40), exponent - 40)


def lots(lines: Array, chunk: int) -> Array:
    """A uniform number for each row, fixed by where the row is."""
    return pd.util.hash_array(lines + (chunk << 40)) / 2.0**64
