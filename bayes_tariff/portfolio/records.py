"""Records: policies as we hold them, so that memory follows cells and claims.

A policy with a claim is always a record of its own. So is each of a sample, `SAMPLE` in a full
fit, for all that needs single policies. The sample has all the rows of a policy, or none. The other
claim-free policies are merged where they are alike, which changes no likelihood.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.spec import limits

SAMPLE = 250_000
# Prefixes of a record's columns.
VARIABLE, MEAN, EXTRA, SPARE = "variable:", "mean:", "extra:", "spare:"
MEASURES = ("exposure", "claims", "cost", "premium", "large")
KNOWN = "known"  # the part of the exposure or premium whose claims are reported by now
START, STOP = MEAN + "`start`", MEAN + "`stop`"  # of the time on risk
RENEWAL = "renewal"  # the quarter in which the premium was set
CHARGED = "charged"  # the premium as it was, where `premium` is brought to today's rates
_SUMMED = (*MEASURES, KNOWN, CHARGED)
LOWEST, HIGHEST = "lowest", "highest"  # of its policies' whole premiums, for one unit of exposure
COVERED, POLICY = "covered", "policy"
TODAY = "`today`"  # stands as a fitted variable for more factors of the tariff in force


def of_peril(name: str, peril: str) -> str:
    """The column with a peril's own amount or cover. The plain name is the whole product's."""
    return f"{name}:{peril}" if peril else name


def as_fitted(name: str, peril: str) -> str:
    """The column with a variable's level in a peril's saved fit. No name holds a backtick."""
    return f"{VARIABLE}{name}`{peril}"


def has_cover(records: pd.DataFrame, peril: str) -> Array:
    """The records that have a peril's cover."""
    return np.asarray(records.get(of_peril(COVERED, peril), np.ones(len(records), bool)))


def measures_of(records: pd.DataFrame, peril: str) -> dict[str, Array]:
    """A peril's own, on all the records. Exposure is the same for every peril."""
    columns = {name: of_peril(name, peril) for name in MEASURES} | {"exposure": "exposure"}
    return {
        name: records[column].to_numpy() for name, column in columns.items() if column in records
    }


def premium_rates(records: pd.DataFrame) -> Array | None:
    """Each record's whole premium as charged, for one unit of exposure. None if none is named."""
    columns = ["premium"] if "premium" in records else [x for x in records if _kind(x) == "premium"]
    if not columns:
        return None
    charged = (records.get(of_peril(CHARGED, x.partition(":")[2]), records[x]) for x in columns)
    premium, exposure = sum(x.to_numpy() for x in charged), records["exposure"].to_numpy()
    return np.divide(premium, exposure, np.zeros(len(records)), where=exposure > 0)


def premium_spread(records: pd.DataFrame) -> Array | None:
    """The lowest and the highest of those in each record, over its own. None if they are alike."""
    if LOWEST not in records or np.allclose(records[LOWEST], records[HIGHEST], 1e-9, 0):
        return None
    ends, rates = records[[LOWEST, HIGHEST]].to_numpy().T, premium_rates(records)
    assert rates is not None
    return np.divide(ends, rates, np.ones(ends.shape), where=rates > 0)


def policies_of(records: pd.DataFrame) -> Array | None:
    """A number for each record's policy, from the hash of its key. A merged record has −1."""
    if POLICY not in records:
        return None
    is_single = (records["sampled"] | (records["claims"] > 0)).to_numpy()
    numbers = np.full(len(records), -1)
    numbers[is_single] = pd.factorize(records[POLICY].to_numpy()[is_single])[0]
    return numbers


def cells_of(column: pd.Series) -> Any:
    """A factor's cells as a Categorical, and any other column's as a plain array."""
    return column.array if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()


def rated_levels(records: pd.DataFrame, names: Iterable[str]) -> dict[str, pd.Categorical]:
    return {name: cells_of(records[VARIABLE + name]) for name in names}


def _kind(column: str) -> str:
    return column.partition(":")[0]


@dataclass(frozen=True)
class Records:
    frame: pd.DataFrame
    sampled_below: float = 1.0  # the sample holds the policies whose lot is below this

    def shifted(self, lines: int) -> "Records":
        if not lines:
            return self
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


def compact(part: Records, sample: int, by_exposure: bool, by_premium: bool) -> Records:
    """Thin the sample to this size, and merge the claim-free policies outside it."""
    records = {name: cells_of(column) for name, column in part.frame.items()}
    _refuse_too_many_levels(records)
    if part.sampled_below == 1 and len(part.frame) <= sample:
        return part
    lot, below = records["lot"], part.sampled_below if sample else 0.0
    if (held := lot < below).sum() > sample:
        below = float(np.partition(lot[held], sample)[sample])
    records["sampled"] = lot < below
    return Records(pd.DataFrame(_merged(records, by_exposure, by_premium), copy=False), below)


def _refuse_too_many_levels(records: dict[str, Any]) -> None:
    """Numbers do not count, since they will get knots."""
    for name in (name for name in records if name.startswith(VARIABLE)):
        levels = getattr(records[name], "categories", ())
        if len(levels) > limits.LEVELS and sum(isinstance(x, str) for x in levels) > limits.LEVELS:
            raise InputError(
                f'"{name.removeprefix(VARIABLE)}" has more levels than the limit of '
                f"{limits.LEVELS:,}. Give it bands, or numeric = true, or leave it out.",
                kind=Kind.LIMIT,
            )


def _merged(records: dict[str, Any], by_exposure: bool, by_premium: bool) -> dict[str, Any]:
    """Those that stay alone, and then one record for each group of the others.

    A group has the same variables, covers and limits, and the same weights are 0 throughout it.
    """
    alone, count = records["sampled"] | (records["claims"] > 0), records["count"]
    keys = [getattr(x, "codes", x) for name, x in records.items() if name.startswith(VARIABLE)]
    keys += [records[x] > 0 for x in records if _kind(x) in ("exposure", "premium", KNOWN, COVERED)]
    keys += [records[x] for x in records if _kind(x) in ("limit", RENEWAL)]
    if by_exposure:
        keys += [
            policy_weight(records[x], count) for x in records if _kind(x) in ("exposure", KNOWN)
        ]
    if by_premium and LOWEST in records:
        keys.append(policy_weight(records[LOWEST], np.ones(1)))
    group, first = group_rows([alone, *keys], len(alone))
    groups = np.count_nonzero(~alone[first])  # those that are not alone are numbered first
    kept = np.concatenate([np.flatnonzero(alone), first[:groups]])
    result = {name: values[kept] for name, values in records.items()}
    counts, of_groups = np.bincount(group, count)[:groups], slice(len(kept) - groups, None)
    result["count"][of_groups] = counts
    for name, values in records.items():
        if _kind(name) in _SUMMED:
            result[name][of_groups] = np.bincount(group, values)[:groups]
        elif name.startswith(MEAN):
            result[name][of_groups] = np.bincount(group, values * count)[:groups] / counts
        elif name in (LOWEST, HIGHEST):
            extremes = values[first]
            (np.minimum if name == LOWEST else np.maximum).at(extremes, group, values)
            result[name][of_groups] = extremes[:groups]
    return result


def policy_weight(weight: Array, count: Array) -> Array:
    """The weight of one policy of a record, rounded so that sums and quotients agree."""
    mantissa, exponent = np.frexp(weight / count)
    return np.ldexp(np.round(mantissa * 2.0**40), exponent - 40)


def lots(lines: Array, chunk: int) -> Array:
    """A uniform number for each row, fixed by where the row is."""
    return pd.util.hash_array(lines + (chunk << 40)) / 2.0**64
