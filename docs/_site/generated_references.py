"""The references of the commands and of the API, written from the code at each build."""

import inspect
from typing import Any

import typer
from sphinx.application import Sphinx

import bayes_tariff as bt
from bayes_tariff.api.commands import app as command_line


def _usage(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.name.upper() + "..." * (parameter.nargs == -1)
    if parameter.is_flag:
        return parameter.opts[0]
    return f"{parameter.opts[0]} {parameter.metavar or parameter.name.split('_')[-1].upper()}"


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    return (
        "" if parameter.default is None or parameter.default is False else f"`{parameter.default}`"
    )


def _command(name: str, command: Any) -> str:
    required = [_usage(x) for x in command.params if x.required]
    rows = [f"| `{_usage(x)}` | {_default(x)} | {x.help or ''} |" for x in command.params]
    usage = " ".join(["bayes-tariff", name, *required, "[OPTIONS]"])
    table = ["| Argument or option | Default | Meaning |", "|---|---|---|", *rows]
    return "\n".join([f"## {name}", "", command.help, "", f"```text\n{usage}\n```", "", *table, ""])


def commands() -> str:
    group: Any = typer.main.get_command(command_line)
    return "\n".join(_command(name, command) for name, command in group.commands.items())


def _directive(name: str, thing: object) -> str:
    if not inspect.isclass(thing):
        return f".. autofunction:: {name}"
    if issubclass(thing, Exception):
        return f".. autoexception:: {name}"
    # A user makes only these three. The others are results, whose constructors are private.
    arguments = "" if thing in (bt.Spec, bt.Note, bt.Tweedie) else "()"
    arguments = "(**tables)" if thing is bt.Spec else arguments
    return f".. autoclass:: {name}{arguments}\n   :members:\n   :exclude-members: model_config"


def api() -> str:
    public = {f"bayes_tariff.{x}": getattr(bt, x) for x in bt.__all__ if x != "datasets"}
    datasets = {f"bayes_tariff.datasets.{x}": getattr(bt.datasets, x) for x in bt.datasets.__all__}
    groups = {
        "Functions": {name: x for name, x in public.items() if not inspect.isclass(x)},
        "Classes": {name: x for name, x in public.items() if inspect.isclass(x)},
        "Datasets": datasets,
    }
    parts = []
    for title, members in groups.items():
        directives = "\n\n".join(_directive(*member) for member in members.items())
        parts.append(f"## {title}\n\n```{{eval-rst}}\n{directives}\n```\n")
    return "\n".join(parts)


def _append(app: Sphinx, page: str, source: list[str]) -> None:
    if write := {"docs/commands": commands, "docs/python": api}.get(page):
        source[0] += f"\n{write()}"


def setup(app: Sphinx) -> None:
    app.connect("source-read", _append)
