"""The classical fit alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from bayes_tariff import progress as stages
from bayes_tariff.api.checking import Prepared, prepare
from bayes_tariff.api.common import announce
from bayes_tariff.classical.fit import Classical, fit_classical
from bayes_tariff.classical.tail import ClassicalTail
from bayes_tariff.design.tail import LARGE_LOSSES
from bayes_tariff.design.thin_levels import thin_level_notes
from bayes_tariff.notes import Note, about
from bayes_tariff.numerics.cores import each
from bayes_tariff.progress import showing
from bayes_tariff.reading.cluster import connect
from bayes_tariff.reading.opening import DataLike
from bayes_tariff.spec.loading import SpecLike, as_spec
from bayes_tariff.spec.models import SOLE
from bayes_tariff.tariff import relativities
from bayes_tariff.tariff.large_losses import REPORTED
from bayes_tariff.tariff.summary import classical_summary
from bayes_tariff.tariff.tables import by_peril


class _Fits(NamedTuple):
    """Of one peril."""

    models: list[Classical]
    tail: ClassicalTail | None

    def parameters(self) -> pd.DataFrame:
        rows = [(f.problem.name, *item) for f in self.models for item in f.parameters().items()]
        if self.tail:
            rows += [(LARGE_LOSSES, name, self.tail.parameters()[name]) for name in REPORTED]
        return pd.DataFrame(rows, columns=["model", "parameter", "estimate"])

    def summary(self) -> dict[str, Any]:
        return {"models": {fit.problem.name: classical_summary(fit) for fit in self.models}}


class Glm:
    """What `glm` returns. `notes` says what was done to the data."""

    def __init__(self, perils: dict[str, _Fits], interval: float, notes: list[Note]) -> None:
        self._perils, self._interval, self.notes = perils, interval, notes

    def coefficients(self) -> pd.DataFrame:
        """Each coefficient with its standard error, and its relativity with a Wald interval."""
        return self._table(lambda fits: relativities.coefficients(fits.models, self._interval))

    def parameters(self) -> pd.DataFrame:
        """Base rates, dispersion, power, the spread of random effects, and any tail."""
        return self._table(_Fits.parameters)

    def factor_tests(self) -> pd.DataFrame:
        """A likelihood-ratio test of each whole factor."""
        return self._table(lambda fits: relativities.factor_tests(fits.models))

    def summary(self) -> dict[str, Any]:
        """Under `models`, each one's rows, cells, deviance and Pearson dispersion.

        With perils, that is under `perils` and each one's name.
        """
        perils = {name: fits.summary() for name, fits in self._perils.items()}
        return perils.get(SOLE, {"perils": perils})

    def _table(self, of_peril: Callable[[_Fits], pd.DataFrame]) -> pd.DataFrame:
        return by_peril({name: of_peril(fits) for name, fits in self._perils.items()})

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
    spec = as_spec(spec)
    with showing(progress), connect(scheduler) as cluster:
        book, perils = prepare(spec, data, claims, cluster)
        fits, notes = zip(*each(_fit_peril, perils.values()), strict=True)
    said = book.notes + [note for own in notes for note in own]
    announce(said)
    return Glm(dict(zip(perils, fits, strict=True)), spec.sampling.interval, said)


def _fit_peril(peril: Prepared) -> tuple[_Fits, list[Note]]:
    fits, notes, name = [], list(peril.portfolio.notes), peril.portfolio.peril
    for problem in peril.problems.values():
        with stages.about(name), stages.about(problem.name):
            fits.append(fit_classical(problem))
        notes += [*problem.notes, *thin_level_notes(problem), *fits[-1].notes()]
    notes += peril.tail.tail.notes() if peril.tail else ()
    return _Fits(fits, peril.tail), about(name, notes)
