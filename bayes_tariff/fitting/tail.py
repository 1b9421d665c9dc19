"""All that is fitted for the tail: both routes, and the check between them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_tariff import progress
from bayes_tariff.bayes.tail import TailDensity, TailSample
from bayes_tariff.classical.tail import ClassicalTail
from bayes_tariff.fitting import map_check
from bayes_tariff.kinds import Kind
from bayes_tariff.model.tail import LARGE_LOSSES, LOADING, SCALE, SHAPE, SHARE
from bayes_tariff.notes import Note, amount
from bayes_tariff.numerics.arrays import interval
from bayes_tariff.spec.tables import Sampling

_NEAR_NO_MEAN = 0.005
_FAR_FROM_OBSERVED = 2.0


@dataclass(frozen=True)
class TailFit:
    classical: ClassicalTail
    sample: TailSample
    validation: pd.DataFrame

    @property
    def map_passed(self) -> bool:
        return bool(self.validation["passed"].all())

    @property
    def diagnostics_passed(self) -> bool:
        return not self.sample.diagnostics.notes(LARGE_LOSSES)

    def notes(self, level: float) -> list[Note]:
        tail, loading = self.classical.tail, self.sample.parameters[LOADING]
        kept = float(not tail.excess_has_table)  # the part of the loading that is not the excess
        excesses, (lower, upper) = tail.excesses, interval(loading - kept, level)
        fitted, observed = loading.mean() - kept, tail.observed_loading - kept
        message = (
            f"{LARGE_LOSSES}: a generalised Pareto tail is fitted to the {len(excesses):,} claims "
            f"above {amount(tail.cap)}, {excesses.censored or 'none'} of them at a limit. "
        )
        if tail.excess_has_table:
            message += f"Its mean is {fitted:.2f} ({lower:.2f} to {upper:.2f}) times theirs."
        else:
            message += (
                f"It loads the premiums by {fitted:.2%} ({lower:.2%} to {upper:.2%}), where the "
                f"observed excess would give {observed:.2%}."
            )
        warnings = []
        if self.classical.fit.at_bound:
            warnings.append(
                f"the shape runs to its bound, {self.classical.fit.shape:g}, so the mode is not "
                "checked and the tail fits poorly. Try another cap, or load by the observed excess."
            )
        if tail.unlimited and self.classical.fit.chance_of_no_mean() > _NEAR_NO_MEAN:
            warnings.append(
                "the tail comes near to having no finite mean, so the loading rests on the "
                f"prior's bound of {tail.heaviest} for the shape. Set largest under [large_losses]."
            )
        if abs(np.log(fitted / observed)) > np.log(_FAR_FROM_OBSERVED):
            warnings.append(
                f"the tail's excess is {fitted / observed:.1f} times the observed one. Look at its "
                "quantile plot in the report, and try other caps."
            )
        return [
            Note(Kind.TAIL, message),
            *tail.notes(),
            *(Note(Kind.TAIL, f"{LARGE_LOSSES}: {text}", warning=True) for text in warnings),
            *map_check.notes(LARGE_LOSSES, self.validation, "Try another cap"),
            *self.sample.diagnostics.notes(LARGE_LOSSES),
        ]


def fit_tail(classical: ClassicalTail, settings: Sampling, seed: np.random.SeedSequence) -> TailFit:
    with progress.about(LARGE_LOSSES):
        density = TailDensity(classical)
        return TailFit(classical, density.sample(settings, seed), _validation(classical, density))


def _validation(classical: ClassicalTail, density: TailDensity) -> pd.DataFrame:
    """The PyMC model's mode against maximum likelihood."""
    names = {SHAPE: SHAPE, SCALE: f"log {SCALE}", SHARE: f"log {SHARE}"}
    tail, expected = classical.tail, classical.parameters()
    if classical.fit.at_bound or expected[SHAPE] >= tail.heaviest:
        note = "the likelihood has no maximum within the shape's bounds"
        rows = [map_check.unchecked(name, note) for name in names.values()]
        return map_check.table(LARGE_LOSSES, rows)
    mode = density.mode()
    rows = [
        map_check.compared(SHAPE, expected[SHAPE], mode[SHAPE]),
        map_check.compared(names[SCALE], np.log(expected[SCALE]), np.log(mode[SCALE])),
        map_check.compared(names[SHARE], np.log(expected[SHARE]), np.log(mode[SHARE]))
        if expected[SHARE] < 1
        else map_check.unchecked(names[SHARE], "every claim is above the cap"),
    ]
    return map_check.table(LARGE_LOSSES, rows)
