"""Fitting a tariff, and opening a saved one."""

from pathlib import Path

from bayes_tariff.api.common import PathLike, announce, whole_number
from bayes_tariff.api.fitted import Fit
from bayes_tariff.api.selecting import Memory, reading_key
from bayes_tariff.fitting.preparation import Prepared, lay_out_models
from bayes_tariff.io.cluster import Cluster, connect
from bayes_tariff.io.opening import DataLike
from bayes_tariff.portfolio import records
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.progress import showing, stage
from bayes_tariff.rating import storage
from bayes_tariff.rating.filing.books import read_book
from bayes_tariff.rating.filing.current import Current, tariff_in_force
from bayes_tariff.rating.filing.rule_checks import check_rules
from bayes_tariff.rating.filing.steps import OnBook, file_tariff
from bayes_tariff.rating.filing.todays_tariff import open_todays_tariffs
from bayes_tariff.spec.loading import SpecLike, as_spec, files_of
from bayes_tariff.spec.spec import Spec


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
    key = reading_key(spec)
    with showing(progress), connect(scheduler) as cluster:
        book, perils, current = prepare(spec, data, claims, cluster, records.SAMPLE)
        with stage("loading PyMC"):  # only now, so that bad input is refused at once
            from bayes_tariff.fitting.analysis import analyse_perils
            from bayes_tariff.fitting.assembly import indicated_tariff

        analyses = analyse_perils(spec, perils, seed, cluster)
        indicated, expected = indicated_tariff(spec, book, analyses, seed)
        on_book = OnBook(indicated, book.earned(), current, expected=dict(expected))
        sources = (None, None) if book.whole.premium_spread is None else (data, claims)
        memory = Memory(on_book.book, sources, (key, on_book))
        fitted = Fit(file_tariff(on_book, spec), reads, analyses, memory)
    announce(fitted.notes)
    return fitted


def prepare(
    spec: Spec,
    data: DataLike | None,
    claims: DataLike | None,
    cluster: Cluster,
    sample: int | None = 0,
) -> tuple[Book, dict[str, Prepared], dict[str, Current | None]]:
    """The stages that come before any sampling. `check`, `glm` and `suggest` share them."""
    today = open_todays_tariffs(spec)
    book = read_book(spec, today, data, claims, cluster, sample)
    perils = lay_out_models(spec, book)
    current = tariff_in_force(
        spec, today, book.earned(), {name: x.terms for name, x in perils.items()}
    )
    check_rules(spec, perils, current, book.file_facts)
    return book, perils, current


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
    filing = storage.load(file := storage.file_in(Path(path)))
    return Fit(
        filing, files_of([], file), folder=Path(path).absolute() if file != Path(path) else None
    )
