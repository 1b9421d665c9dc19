"""Each peril's cost basis: from the ledger's triangles, from the spec's files, or from a fit."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import MATERIAL, InputError, Note, gathering
from bayes_tariff.portfolio.ledger.reconciliation import Ledger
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

_SAME = 1e-3  # the most by which two shares of the claims may differ, and weight exposure alike


def of(plan: ReadingPlan, ledger: Ledger | None) -> dict[str, CostBasis]:
    if plan.fitted:
        as_of = plan.spec.data.as_of
        return {name: replace(basis, as_of=as_of) for name, basis in plan.bases.items()}
    bases, errors = {}, list[Note]()
    for number, (name, spec) in enumerate(perils_of(plan.spec).items()):
        moved = ledger.movements if ledger else None
        if moved is not None and plan.spec.perils:
            moved = moved[moved["peril"] == number]
        with gathering(errors, name):
            bases[name] = _basis(spec, name, moved)
    if errors:
        raise InputError(*errors)
    return bases


def _basis(spec: Spec, peril: str, movements: pd.DataFrame | None) -> CostBasis:
    settings, as_of = spec.development, spec.data.as_of
    basis = CostBasis(
        index=read_index(spec, peril) if spec.inflation else None, as_of=as_of, peril=peril
    )
    if not (is_developed(spec) and as_of):
        return basis
    if settings and settings.factors:
        return replace(basis, pattern=_with_tail(read_factors(spec, peril), spec))
    assert movements is not None
    triangles = triangles_of(movements, as_of)
    return replace(basis, pattern=_with_tail(chain_ladder(triangles), spec), triangles=triangles)


def _with_tail(pattern: Pattern, spec: Spec) -> Pattern:
    """It is for the amount that is priced. Factors that end above 1 hold a tail of their own."""
    if not (spec.development and (tail := spec.development.tail)):
        return pattern
    measure = priced_measure(spec)
    shares = pattern.shares[measure]
    shares = shares / tail if shares[-2] == 1 else np.append(shares[:-1], 1 / tail)
    return replace(pattern, shares=pattern.shares | {measure: shares})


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


def check_ultimate(basis: CostBasis, spec: Spec, oldest: int) -> None:
    """That the pattern leads to ultimate from every age. `oldest` is that of the exposure."""
    pattern, tail = basis.pattern, spec.development and spec.development.tail
    assert pattern
    last, measure = int(pattern.months[-1]), priced_measure(spec)
    factor, beyond = 1 / pattern.shares[measure][-2:]
    is_level = math.isclose(factor, tail or 1) and factor == beyond
    if basis.triangles and not tail:
        age, rise = basis.triangles.get(measure, basis.triangles[CLAIMS]).late_rise()
        if abs(rise) <= MATERIAL:
            return
        cause = f"the ledger is too short to show whether claims develop after {age} months"
        if np.isfinite(rise):
            cause = (
                f"the pattern is still {'rising' if rise > 0 else 'falling'} at its oldest age: "
                f"from {age} to {last} months, the factor for the {measure} is {1 + rise:.3f}"
            )
        remedy = (
            f"Set tail under [development] to the factor from {last} months to ultimate, which is "
            "1 if there is no more. Or bring older years, or the reserving team's factors."
        )
    elif basis.triangles or is_level:
        return
    elif oldest > last and not tail:
        cause = (
            f"the factors end at {last} months with {factor:.4g}, but the oldest cover is "
            f"{oldest} months old"
        )
        remedy = "Give the factors of the older ages, or one for them all as tail."
    elif oldest <= last and tail and tail != 1:
        cause = (
            f"the factors are to ultimate, and end with {factor:.4g}, so a tail would count twice"
        )
        remedy = "Remove tail, or multiply the factors by it."
    else:
        return
    raise InputError(Note(Kind.DEVELOPMENT, cause, source="development", remedy=remedy))
