"""Record a release: its public names, what `program.py` gives, and the fits that it saves.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/record.py tests/released/COMMIT

A release is recorded once, and its folder is never written again.
"""

import contextlib
import inspect
import json
import shutil
import subprocess
import sys
import tempfile
import typing
from pathlib import Path

import pydantic
import typer
from distributed import LocalCluster

import bayes_tariff as bt
from bayes_tariff.api.commands import app


def functions():
    """Each public function, method and property, by its name under `bt`."""
    for module, prefix in ((bt, ""), (bt.datasets, "datasets.")):
        for name in module.__all__:
            if inspect.isfunction(found := getattr(module, name)):
                yield prefix + name, module, name
            elif name in ("Fit", "Glm", "Comparison"):
                yield from ((f"{name}.{x}", found, x) for x in vars(found) if x[0] != "_")


def arguments(function):
    """In order, each with its default and with whether it may go by position."""
    own = inspect.signature(function).parameters.values() if callable(function) else ()
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in own
        if x.name != "self"
    ]


def flags():
    main = typer.main.get_command(app)
    commands = {"": main} | main.commands
    options = ((name, x.opts[0]) for name, own in commands.items() for x in own.params)
    return [f"{name} {flag}".strip() for name, flag in options if flag.startswith("--")]


def tables_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        return [annotation]
    return [table for part in typing.get_args(annotation) for table in tables_in(part)]


def spec_keys(table=bt.Spec, path=""):
    """The five models' tables have the same keys, which count once, under "MODEL"."""
    for key, field in table.model_fields.items():
        yield path + key
        for inner in tables_in(field.annotation):
            yield from spec_keys(
                inner, "MODEL." if "family" in inner.model_fields else f"{path}{key}."
            )


def public_names():
    return {
        "names": [*bt.__all__, *(f"datasets.{name}" for name in bt.datasets.__all__)],
        "functions": {name: arguments(getattr(owner, own)) for name, owner, own in functions()},
        "flags": flags(),
        "spec keys": list(dict.fromkeys(spec_keys())),
    }


def local_cluster():
    return LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


def record(folder):
    import program

    def command(*words):
        subprocess.run([sys.executable, "-m", "bayes_tariff", *words], check=True)

    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work), local_cluster() as cluster:
        outputs = program.main(command, cluster.scheduler_address)
        folder.mkdir()
        (rows := program.portfolio()[:12]).to_csv(folder / "policies.csv", index=False)
        for name in program.SPECS:
            shutil.copy(f"{name}/fit.zip", folder / f"{name}.zip")
            prices = bt.load(name).score(rows)[["premium", "expected", "lower", "upper"]]
            prices.to_csv(folder / f"{name}.csv", index=False)
    for name, found in (("public_names", public_names()), ("outputs", outputs)):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(own)}" for key, own in found.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
