"""The classical fit alone."""

from typing import Any

import pandas as pd

from bayes_tariff.api.checking import prepare
from bayes_tariff.api.common import announce
from bayes_tariff.classical.fit import Classical, fit_classical
from bayes_tariff.classical.tail import ClassicalTail
from bayes_tariff.design.tail import LARGE_LOSSES
from bayes_tariff.design.thin_levels import thin_level_notes
from bayes_tariff.notes import Note
from bayes_tariff.progress import about, showing
from bayes_tariff.reading.opening import DataLike
from bayes_tariff.spec.loading import SpecLike
from bayes_tariff.tariff import relativities
from bayes_tariff.tariff.assembly import classical_summary
from bayes_tariff.tariff.large_losses import REPORTED


class Glm:
    """What `glm` returns. `notes` says what was done to the data."""

    def __init__(
        self,
        fits: list[Classical],
        interval: float,
        notes: list[Note],
        tail: ClassicalTail | None = None,
    ) -> None:
        self._fits, self._tail, self._interval, self.notes = fits, tail, interval, notes

    def coefficients(self) -> pd.DataFrame:
        """Each coefficient with its standard error, and its relativity with a Wald interval."""
        return relativities.coefficients(self._fits, self._interval)

    def parameters(self) -> pd.DataFrame:
        """Base rates, dispersion, power, the spread of random effects, and any tail."""
        rows = [(f.problem.name, *item) for f in self._fits for item in f.parameters().items()]
        if self._tail:
            rows += [(LARGE_LOSSES, name, self._tail.parameters()[name]) for name in REPORTED]
        return pd.DataFrame(rows, columns=["model", "parameter", "estimate"])

    def factor_tests(self) -> pd.DataFrame:
        """A likelihood-ratio test of each whole factor."""
        return relativities.factor_tests(self._fits)

    def summary(self) -> dict[str, Any]:
        """Under `models`, each one's rows, cells, deviance and Pearson dispersion."""
        return {"models": {fit.problem.name: classical_summary(fit) for fit in self._fits}}

    def __repr__(self) -> str:
        return self.coefficients().to_string(index=False, max_rows=60)

    def _repr_html_(self) -> str:
        return self.coefficients().to_html(index=False, max_rows=60)


def glm(
    spec: SpecLike,
    data: DataLike | None = None,
    *,
    claims: DataLike | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Glm:
    """Fit by IRLS only, without PyMC. The arguments are those of `fit`.

    >>> import bayes_tariff as bt
    >>> data = {"dataset": "moped", "exposure": "exposure", "claims": "claims"}
    >>> frequency = {"formula": "vehicle_class + vehicle_age + zone"}
    >>> found = bt.glm({"data": data, "frequency": frequency})
    >>> found.coefficients()["relativity"].round(2).tolist()[:3]
    [0.02, 1.0, 0.78]
    """
    with showing(progress):
        prepared = prepare(spec, data, claims, scheduler)
        fits, notes = [], list(prepared.portfolio.notes)
        for problem in prepared.problems.values():
            with about(problem.name):
                fits.append(fit_classical(problem))
            notes += [*problem.notes, *thin_level_notes(problem), *fits[-1].notes()]
        notes += prepared.tail.tail.notes() if prepared.tail else ()
    announce(notes)
    return Glm(fits, prepared.spec.sampling.interval, notes, prepared.tail)
