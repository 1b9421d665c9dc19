"""Each peril's cost basis: from the ledger's triangles, from the spec's files, or from a fit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, about, gathering
from bayes_tariff.portfolio.doubts.triangles import on_movements, on_single_lines
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.rate_level.development import (
    CLAIMS,
    COST,
    Pattern,
    chain_ladder,
    triangles_of,
)
from bayes_tariff.portfolio.rate_level.side_tables import read_factors, read_index
from bayes_tariff.spec.models import is_developed, perils_of, prices_cost
from bayes_tariff.spec.spec import Spec

AS_PRINTED = 5e-4  # by which two factors may differ, and look alike to three decimals
_SAME = 1e-3  # the most by which two shares of the claims may differ, and weight exposure alike


def as_given(plan: ReadingPlan, accepted: list[Note]) -> dict[str, CostBasis]:
    """By a fit, or by the spec and its files."""
    as_of = plan.spec.data.as_of
    if plan.fitted:
        return {name: replace(basis, as_of=as_of) for name, basis in plan.bases.items()}
    bases, errors = {}, list[Note]()
    for name, spec in perils_of(plan.spec).items():
        with gathering(errors, name):
            index = read_index(spec, name, accepted) if spec.inflation else None
            bases[name] = CostBasis(index=index, as_of=as_of, peril=name)
            if as_of and spec.development and spec.development.factors:
                pattern = _with_tail(read_factors(spec, name, accepted), spec)
                bases[name] = replace(bases[name], pattern=pattern)
    if errors:
        raise InputError(*errors)
    return bases


def with_triangles(
    given: Mapping[str, CostBasis], spec: Spec, movements: pd.DataFrame
) -> dict[str, CostBasis]:
    """The ledger gives the pattern of each peril that is developed and has no factors."""
    bases = dict(given)
    for number, (name, peril) in enumerate(perils_of(spec).items()):
        if is_developed(peril) and spec.data.as_of and not given[name].pattern:
            triangles = triangles_of(_of_peril(movements, spec, number), spec.data.as_of)
            pattern = _with_tail(chain_ladder(triangles), peril)
            bases[name] = replace(given[name], pattern=pattern, triangles=triangles)
    return bases


def _of_peril(movements: pd.DataFrame, spec: Spec, number: int) -> pd.DataFrame:
    return movements[movements["peril"] == number] if spec.perils else movements


def _with_tail(pattern: Pattern, spec: Spec) -> Pattern:
    """It is for the amount that is priced. Factors that end above 1 hold a tail of their own."""
    if not (spec.development and (tail := spec.development.tail)):
        return pattern
    measure = priced_measure(spec)
    shares = pattern.shares[measure]
    ends_at_one = abs(shares[-2] - 1) < AS_PRINTED
    shares = shares / tail if ends_at_one else np.append(shares[:-1], 1 / tail)
    return replace(pattern, shares=pattern.shares | {measure: shares})


def doubts_on(
    bases: Mapping[str, CostBasis], spec: Spec, movements: pd.DataFrame, source: str
) -> list[Note]:
    """On the triangles, where they give the pattern."""
    assert spec.claims
    notes = list[Note]()
    for number, (name, basis) in enumerate(bases.items()):
        if basis.triangles:
            of_peril = _of_peril(movements, spec, number)
            notes += about(name, on_movements(of_peril, spec, basis.triangles[CLAIMS].step))
    if spec.claims.amounts == "to_date" and any(COST in x.triangles for x in bases.values()):
        notes += on_single_lines(movements)
    return [replace(note, source=source) for note in notes]


def priced_measure(spec: Spec) -> str:
    return COST if prices_cost(spec) else CLAIMS


def differ(first: Mapping[str, CostBasis], second: Mapping[str, CostBasis]) -> bool:
    """Whether they would give the exposure other weights."""
    for one, other in ((first[x].pattern, second[x].pattern) for x in first):
        if one and other:
            months = np.union1d(one.months, other.months)
            ours, theirs = (
                x.shares[CLAIMS][np.searchsorted(x.months, months)] for x in (one, other)
            )
            if not np.allclose(ours, theirs, rtol=_SAME, atol=0):
                return True
    return False
