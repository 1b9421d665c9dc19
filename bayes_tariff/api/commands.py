"""The commands. Each imports what it needs, so that --help answers at once."""

import csv
from pathlib import Path
from typing import Annotated

import typer

import bayes_tariff as bt
from bayes_tariff.api import terminal

app = typer.Typer(
    help="Bayesian ratemaking for non-life insurance.\n\n"
    "Exit status: 0 done; 2 the input is at fault; 3 results are written but failed a check.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Folder = Annotated[Path, typer.Argument(help="The folder that fit or select wrote.")]
SpecFile = Annotated[Path, typer.Argument(help="The spec, a TOML file.")]
Data = Annotated[Path | None, typer.Option(help="The portfolio, in place of the spec's own.")]
Claims = Annotated[Path | None, typer.Option(help="The claims ledger, in place of the spec's own.")]
Read = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE", help="A key of [data] for this file, as in decimal=,"),
]
Out = Annotated[Path, typer.Option(help="The folder for the results.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same draws.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Of a Dask scheduler.")]
FAILED_CHECKS = 3


def _column(purpose: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="COLUMN", help=purpose)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayes-tariff {bt.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(out: Out = Path("moped-tariff")) -> None:
    """Fit the embedded moped portfolio, and set it against its 1999 tariff."""
    fit(Path(__file__).with_name("demo.toml"), out)


@app.command()
def init(
    file: Annotated[Path, typer.Argument(help="The portfolio.")],
    out: Annotated[
        Path | None, typer.Option(help="By default, the file's name with .toml.")
    ] = None,
    claims: Annotated[Path | None, typer.Option(help="A claims ledger to join to it.")] = None,
    read: Read = None,
) -> None:
    """Write a commented starter spec from what a file holds, and check it."""
    with terminal.working():
        from bayes_tariff.api.starting import write_starter

        out = out or Path(f"{file.name.partition('.')[0]}.toml")
        problems, doubts = write_starter(file, out, claims, _settings(read))
    for heading, texts in (("Settle first", problems), ("Unsure", doubts)):
        for text in texts:
            terminal.say(f"{heading}: {text}", "yellow")
    is_open = problems or doubts
    step = "Settle what it says at the top" if is_open else "It passes check. Read every line"
    terminal.say(f"Wrote {out}. {step}, then run: bayes-tariff check {out}")


@app.command()
def check(
    spec: SpecFile, data: Data = None, scheduler: Scheduler = None, claims: Claims = None
) -> None:
    """List every problem in the spec and the data, and then the levels, without fitting."""
    with terminal.working():
        checked = bt.check(spec, data, claims=claims, scheduler=scheduler)
    terminal.show_notes(checked.notes)
    terminal.show_table(checked.levels, "Levels", most=200)
    if checked.reconciliation is not None:
        terminal.show_table(checked.reconciliation, "From the ledger to what is fitted")
    terminal.say(f"{checked.rows_read:,} rows were read, with no errors.")


@app.command()
def fit(
    spec: SpecFile,
    out: Out,
    data: Data = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    claims: Claims = None,
) -> None:
    """Fit a tariff, and write its tables, report and workbook."""
    with terminal.working():
        _check_destination(out, "fit", [spec], data, claims)
        fitted = bt.fit(spec, data, claims=claims, seed=seed, scheduler=scheduler)
        fitted.save(out)
    from bayes_tariff.report.short_tables import of_fit

    for table, title in of_fit(fitted._result):
        terminal.show_table(table, title)
    terminal.say(str(fitted))
    _finish(fitted, out)


@app.command()
def select(
    folder: Folder,
    out: Out,
    spec: Annotated[
        Path | None,
        typer.Argument(help="A spec, or a file with only its [tariff]. By default, the folder's."),
    ] = None,
    rates: Annotated[
        Path | None, typer.Option(help="An edited rates.csv or workbook, to take as overrides.")
    ] = None,
    data: Data = None,
    claims: Claims = None,
    scheduler: Scheduler = None,
) -> None:
    """Group, round, limit and override the rates of a saved fit, with no sampling."""
    with terminal.working():
        _check_destination(out, "fit", [spec] if spec else [], data, claims, folder, rates)
        selected = bt.load(folder).select(
            spec, data, claims=claims, rates=rates, scheduler=scheduler
        )
        selected.save(out)
    from bayes_tariff.report.short_tables import of_selection

    for table, title in of_selection(selected._result):
        terminal.show_table(table, title)
    terminal.say(str(selected))
    _finish(selected, out)


@app.command()
def export(
    folder: Folder,
    out: Out,
    dialect: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The SQL of rates.sql: sqlite, duckdb, postgres, spark, snowflake, bigquery, tsql "
            "or oracle. By default it runs in both SQLite and DuckDB.",
        ),
    ] = None,
) -> None:
    """Write a saved fit's files again as it is, with rates.sql and rates.json."""
    with terminal.working():
        bt.load(folder).save(out, dialect=dialect)
    terminal.say(f"Wrote {out}.")


@app.command()
def monitor(
    folder: Folder,
    file: Annotated[Path, typer.Argument(help="The new experience.")],
    out: Out,
    claims: Annotated[Path | None, typer.Option(help="Its ledger, if the fit had one.")] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=A,B,...", help="The rows to keep, as in year=2026. Repeatable."
        ),
    ] = None,
    read: Read = None,
    scheduler: Scheduler = None,
) -> None:
    """Set new experience against a saved fit, and flag the levels that have changed."""
    with terminal.working():
        _check_destination(out, "monitor", [], file, claims)
        kept = (
            {"only": {x: _names(values) for x, values in _settings(only).items()}} if only else {}
        )
        monitoring = bt.load(folder).monitor(
            file, claims=claims, read={**_settings(read), **kept}, scheduler=scheduler
        )
        monitoring.save(out)
    table = monitoring.table()
    terminal.show_table(table[(table["level"] == "") | (table["flag"] != "")], "Totals and flags")
    terminal.say(str(monitoring))
    terminal.show_notes(monitoring.notes)
    terminal.say(f"Wrote {out}. Open {out / 'report.html'}.")


@app.command()
def compare(
    specs: Annotated[list[Path], typer.Argument(help="The candidate specs.")],
    out: Out,
    data: Data = None,
    folds: Annotated[int, typer.Option(help="The number of folds; 0 for LOO alone.")] = 10,
    group: Annotated[str | None, _column("Keep each of its values in one fold.")] = None,
    time: Annotated[str | None, _column("Predict each period from earlier ones.")] = None,
    fold_column: Annotated[str | None, _column("Take each row's fold from it.")] = None,
    classical: Annotated[bool, typer.Option("--classical", help="Score the GLMs too.")] = False,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    claims: Claims = None,
    predictions: Annotated[
        list[str] | None, _column("Rank another model's out-of-sample predictions too. Repeatable.")
    ] = None,
) -> None:
    """Rank specs by PSIS-LOO and k-fold cross-validation."""
    with terminal.working():
        _check_destination(out, "compare", specs, data, claims)
        comparison = bt.compare(
            specs,
            data,
            claims=claims,
            folds=folds,
            group=group,
            time=time,
            fold_column=fold_column,
            classical=classical,
            predictions=predictions or (),
            seed=seed,
            scheduler=scheduler,
        )
        comparison.save(out)
    from bayes_tariff.report.short_tables import of_comparison

    terminal.show_table(of_comparison(comparison.table()), "Comparison")
    terminal.say(str(comparison))
    _finish(comparison, out)


@app.command()
def suggest(
    spec: Annotated[Path, typer.Argument(help='The starting spec. Its formulas may be just "1".')],
    out: Out,
    data: Data = None,
    claims: Claims = None,
    columns: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="Those to decide on. By default, all that may serve."),
    ] = None,
    group: Annotated[str | None, _column("Keep each of its values in one set of rows.")] = None,
    time: Annotated[str | None, _column("Confirm and test on the later periods.")] = None,
    max_terms: Annotated[int | None, typer.Option(help="The most terms in a formula.")] = None,
    max_seconds: Annotated[float | None, typer.Option(help="Stop the search by then.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same spec.")] = 0,
    scheduler: Scheduler = None,
) -> None:
    """Find the terms and interactions that earn their place, and write them as a spec."""
    with terminal.working():
        _check_destination(out, "suggest", [spec], data, claims)
        suggestion = bt.suggest(
            spec,
            data,
            claims=claims,
            columns=None if columns is None else _names(columns),
            group=group,
            time=time,
            max_terms=max_terms,
            max_seconds=max_seconds,
            seed=seed,
            scheduler=scheduler,
        )
        suggestion.save(out)
    from bayes_tariff.report.short_tables import of_search

    terminal.show_table(of_search(suggestion.table()), "Steps")
    terminal.say(str(suggestion))
    terminal.show_notes(suggestion.notes)
    terminal.say(f"Wrote {out}. Read {out / 'report.html'}, then run fit on {out / 'spec.toml'}.")


@app.command()
def score(
    folder: Folder,
    file: Annotated[Path, typer.Argument(help="The policies to price.")],
    out: Annotated[Path, typer.Option(help="A .csv or .parquet file.")],
    new_levels: Annotated[
        str, typer.Option(help='For unknown levels of a fixed factor: "error" or "base".')
    ] = "error",
    unpriced: Annotated[
        str,
        typer.Option(
            help='For a policy that the tariff cannot price: "error", or "empty" with a reason.'
        ),
    ] = "error",
    read: Read = None,
    scheduler: Scheduler = None,
) -> None:
    """Price policies with a saved fit."""
    with terminal.working():
        notes = bt.load(folder).score_to(
            out,
            file,
            new_levels=new_levels,  # type: ignore[arg-type]
            unpriced=unpriced,  # type: ignore[arg-type]
            read=_settings(read),
            scheduler=scheduler,
        )
    terminal.show_notes(notes)
    terminal.say(f"Wrote {out}.")


def _check_destination(out: Path, result: str, specs: list[Path], *files: Path | None) -> None:
    from bayes_tariff.api.common import check_destination
    from bayes_tariff.spec.loading import files_of

    check_destination(out, result, files_of(specs, *files))


def _names(text: str) -> list[str]:
    """A name that holds a comma goes in double quotes."""
    (names,) = csv.reader([" ".join(text.splitlines())], skipinitialspace=True)
    return [name.strip() for name in names if name.strip()]


def _settings(read: list[str] | None) -> dict[str, str]:
    return dict(setting.partition("=")[::2] for setting in read or ())


def _finish(result: "bt.Fit | bt.Comparison", out: Path) -> None:
    terminal.show_notes(result.notes)
    terminal.say(f"Wrote {out}. Open {out / 'report.html'}.")
    if not result.passed:
        raise typer.Exit(FAILED_CHECKS)
