"""Whether a pattern leads to ultimate from every age that the portfolio has."""

import math
from collections.abc import Iterator

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import MATERIAL, InputError, Note, doubt, stop_on_doubts
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rate_level.bases import AS_PRINTED, priced_measure
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.rate_level.development import CLAIMS, Pattern, Triangle
from bayes_tariff.spec.spec import Spec

_MOST_ERROR = 0.4  # the standard error of the log of the ultimate


def check_pattern(basis: CostBasis, spec: Spec, ages: Array) -> list[Note]:
    """`spec` is the peril's, and `ages` are those of its cover. It returns the accepted doubts."""
    assert basis.pattern
    tail, measure = spec.development.tail if spec.development else None, priced_measure(spec)
    if not basis.triangles:
        _check_factors(basis.pattern, measure, tail, ages)
        return stop_on_doubts(_on_years(basis.pattern.months, int(ages.max())), spec.data.accept)
    triangle = basis.triangles.get(measure, basis.triangles[CLAIMS])
    if not tail:
        _check_end(triangle, measure)
    if (error := math.sqrt(triangle.level_error(basis.triangles[CLAIMS]).variance)) > _MOST_ERROR:
        raise _refusal(
            f"there are too few claims to show a pattern: the ultimate {measure} would have a "
            f"standard error of {error:.0%}",
            "Give factors under [development], or join these claims to another peril's.",
        )
    return []


def _check_end(triangle: Triangle, measure: str) -> None:
    (age, rise), last = triangle.late_rise(), triangle.step * triangle.size
    if abs(rise) <= MATERIAL:
        return
    cause = f"the ledger is too short to show whether claims develop after {age} months"
    if np.isfinite(rise):
        cause = (
            f"the pattern is still {'rising' if rise > 0 else 'falling'} at its oldest age: from "
            f"{age} to {last} months, the factor for the {measure} is {1 + rise:.3f}"
        )
    raise _refusal(
        cause,
        f"Set tail under [development] to the factor from {last} months to ultimate, which is 1 "
        "if there is no more. Or bring older years, or the reserving team's factors.",
    )


def _check_factors(pattern: Pattern, measure: str, tail: float | None, ages: Array) -> None:
    months, (factor, beyond) = pattern.months, 1 / pattern.shares[measure][-2:]
    if len(months) > 1 and ages.min() <= 2 * months[0] - months[1]:
        raise _refusal(
            f"the factors start at {months[0]} months, in steps of {months[1] - months[0]}, but "
            f"the youngest cover has the age {ages.min()}",
            "Give the factors of the younger ages.",
        )
    if abs(factor / beyond - 1) < AS_PRINTED:
        return
    if ages.max() > months[-1] and not tail:
        raise _refusal(
            f"the factors end at {months[-1]} months with {factor:.4g}, but the oldest cover is "
            f"{ages.max()} months old",
            "Give the factors of the older ages, or one for them all as tail.",
        )
    if ages.max() <= months[-1] and tail and tail != 1:
        raise _refusal(
            f"the factors are to ultimate, and end with {factor:.4g}, so a tail would count twice",
            "Remove tail, or multiply the factors by it.",
        )


def _on_years(months: Array, oldest: int) -> Iterator[Note]:
    if 1 < len(months) == months[-1] == math.ceil(oldest / 12):
        cause = f"the ages run from 1 to {months[-1]}, as the years of cover do"
        remedy = "If they are years, give them in months: 12, 24 and so on."
        yield doubt(Kind.UNIT_SLIP, cause, remedy, source="development")


def _refusal(cause: str, remedy: str) -> InputError:
    return InputError(Note(Kind.DEVELOPMENT, cause, source="development", remedy=remedy))
