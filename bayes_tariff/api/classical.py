"""The classical fit alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from bayes_tariff import progress as stages
from bayes_tariff.api.common import announce
from bayes_tariff.api.fitting import prepare
from bayes_tariff.classical.fit import Classical, fit_classical
from bayes_tariff.classical.tail import ClassicalTail
from bayes_tariff.fitting.checks import classical_summary
from bayes_tariff.fitting.exhibits import relativities
from bayes_tariff.fitting.exhibits.large_losses import REPORTED
from bayes_tariff.fitting.preparation import Prepared
from bayes_tariff.fitting.tables import by_peril
from bayes_tariff.io.cluster import connect
from bayes_tariff.io.opening import DataLike
from bayes_tariff.model.tail import LARGE_LOSSES
from bayes_tariff.model.thin_levels import thin_level_notes
from bayes_tariff.notes import Note, about
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio.doubts.meaning import on_units
from bayes_tariff.progress import showing
from bayes_tariff.spec.loading import SpecLike, as_spec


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
    """The classical fit that `glm` returns. With perils, each table has a first column `peril`.

    Attributes:
        notes: A list of `Note`, which say what was done to the data and give any warnings.
    """

    def __init__(self, perils: dict[str, _Fits], interval: float, notes: list[Note]) -> None:
        self._perils, self._interval, self.notes = perils, interval, notes

    def coefficients(self) -> pd.DataFrame:
        """The estimate for each level of each model.

        Returns:
            A DataFrame with the `coefficient` on the link scale and its standard error `se`, and
            the `relativity` with its Wald interval from `lower` to `upper`.
        """
        return self._table(lambda fits: relativities.coefficients(fits.models, self._interval))

    def parameters(self) -> pd.DataFrame:
        """The base rates, dispersion, power, spread of the random effects, and any tail.

        Returns:
            A DataFrame with the columns `model`, `parameter` and `estimate`.
        """
        return self._table(_Fits.parameters)

    def factor_tests(self) -> pd.DataFrame:
        """A likelihood-ratio test of each whole factor.

        Returns:
            A DataFrame with the columns `model`, `factor`, `df`, `statistic` and `p_value`.
        """
        return self._table(lambda fits: relativities.factor_tests(fits.models))

    def summary(self) -> dict[str, Any]:
        """Each model's family, rows, cells, deviance and Pearson dispersion.

        Returns:
            A dict that has them under "models", by the model's name. With perils, there is one such
            dict for each peril, under "perils".
        """
        perils = {name: fits.summary() for name, fits in self._perils.items()}
        return perils.get("", {"perils": perils})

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
    """Make the classical fit alone. It does no sampling and does not load PyMC.

    Args:
        spec: What to fit: the path of a TOML file, a `Spec`, or a dict of its tables.
        data: The portfolio, in place of the spec's own file. It is a path, or a frame of pandas,
            Polars, Arrow or Dask, and is never changed.
        claims: The claims ledger, in place of the spec's own file, in the same forms as `data`.
        scheduler: The address of a Dask scheduler, whose workers then share the work.
        progress: Whether a long run shows its stages on standard error. By default it does so only
            on a terminal.

    Returns:
        A `Glm`, with the coefficients, their standard errors and the tests.

    Raises:
        InputError: The spec or the data is at fault.

    >>> import bayes_tariff as bt
    >>> data = {"dataset": "moped", "exposure": "exposure", "claims": "claims"}
    >>> frequency = {"formula": "vehicle_class + vehicle_age + zone"}
    >>> moped = bt.glm({"data": data, "frequency": frequency})
    >>> moped.coefficients()["relativity"].round(2).tolist()[:3]
    [0.02, 1.0, 0.78]
    """
    spec = as_spec(spec)
    with showing(progress), connect(scheduler) as cluster:
        book, perils, _ = prepare(spec, data, claims, cluster)
        fits, notes = zip(*each(_fit_peril, perils.values()), strict=True)
    said = book.notes + on_units(spec, book) + [note for of_peril in notes for note in of_peril]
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
