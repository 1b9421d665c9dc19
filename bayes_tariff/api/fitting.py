"""Fitting a tariff, and opening a saved one."""

from pathlib import Path

from bayes_tariff.api.checking import prepare
from bayes_tariff.api.common import PathLike, announce, whole_number
from bayes_tariff.api.fitted import Fit
from bayes_tariff.fitting import storage
from bayes_tariff.io.cluster import connect, run_each
from bayes_tariff.io.opening import DataLike
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio import records
from bayes_tariff.progress import showing, stage
from bayes_tariff.spec.loading import SpecLike, as_spec, files_of
from bayes_tariff.spec.models import frequency_behind


def fit(
    spec: SpecLike,
    data: DataLike | None = None,
    *,
    claims: DataLike | None = None,
    seed: int = 0,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a tariff: sample each model's posterior, and check it against the classical fit.

    Args:
        spec: What to fit: the path of a TOML file, a `Spec`, or a dict of its tables.
        data: The portfolio, in place of the spec's own file. It is a path, or a frame of pandas,
            Polars, Arrow or Dask, and is never changed.
        claims: The claims ledger, in place of the spec's own file, in the same forms as `data`.
        seed: The same seed gives the same draws, on the same machine and library versions.
        scheduler: The address of a Dask scheduler, whose workers then share the work.
        progress: Whether a long run shows its stages on standard error. By default it does so only
            on a terminal.

    Returns:
        A `Fit`. If a check fails, it is still returned, with a warning and with `passed` false.

    Raises:
        InputError: The spec or the data is at fault.

    >>> import bayes_tariff as bt
    >>> spec = bt.Spec(
    ...     data={"exposure": "exposure", "claims": "claims"},
    ...     frequency={"formula": "zone + age"},
    ... )
    >>> bt.fit(spec, bt.datasets.simulate(5000).policies, seed=1).passed
    True
    """
    seed, reads, spec = whole_number("seed", seed), files_of([spec], data, claims), as_spec(spec)
    with showing(progress), connect(scheduler) as cluster:
        book, perils = prepare(spec, data, claims, cluster, records.SAMPLE)
        with stage("loading PyMC"):  # only now, so that bad input is refused at once
            from bayes_tariff.fitting.analysis import analyse
            from bayes_tariff.fitting.assembly import assemble
            from bayes_tariff.fitting.sum_of_perils import indicated_result
            from bayes_tariff.rating.filing.filed_result import filed
            from bayes_tariff.rating.filing.product import Filing, Product

        # An excess takes the fit of its peril's frequency, so that the two go together.
        takes = frequency_behind(spec)
        tasks = [
            (
                x.spec,
                x.portfolio,
                {"severity": x.problems["severity"]} if name in takes else x.problems,
                seed,
                x.tail,
            )
            for name, x in perils.items()
        ]
        if cluster and len(tasks) > 1:
            with stage(f"fitting {len(tasks)} perils on the cluster"):
                found = list(run_each(analyse, tasks, cluster))
        else:
            found = each(lambda task: analyse(*task), tasks)
        analyses = dict(zip(perils, found, strict=True))
        analyses |= {x: analyses[x].with_frequency_of(analyses[own]) for x, own in takes.items()}
        parts = [assemble(analysis) for analysis in analyses.values()]
        filings = {
            name: Filing(part.peril, own.portfolio, own.current, part.experience)
            for (name, own), part in zip(perils.items(), parts, strict=True)
        }
        result = filed(indicated_result(spec, book, parts), Product(book, filings), [])
        fitted = Fit(result, reads, analyses, book)
    announce(fitted.notes)
    return fitted


def load(path: PathLike) -> Fit:
    """Open a saved fit.

    Args:
        path: The folder that `Fit.save` or a command wrote, or the fit.zip in it.

    Returns:
        The `Fit`. It holds no policies, so it has no PyMC model.

    Raises:
        InputError: There is no readable fit there, or it is in a newer format.

    >>> import bayes_tariff as bt
    >>> fit = bt.fit({"data": {"cost": "cost"}, "severity": {"formula": "age"}}, policies)
    >>> fit.save(folder)
    >>> bt.load(folder).rates().equals(fit.rates())
    True
    """
    result = storage.load(file := storage.file_in(Path(path)))
    return Fit(result, files_of([], file))
