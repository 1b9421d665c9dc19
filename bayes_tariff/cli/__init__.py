"""The command line: parse, call the public API, print."""

from bayes_tariff.cli.commands import app


def main() -> None:
    app(prog_name="bayes-tariff")
