"""The saved fit: one zip file of JSON, NumPy arrays and Parquet tables, with no pickle.

A fit that was once saved must open for ever. A change to what is written here needs a new
`FORMAT`, a migration in `load`, and a fixture for the old format among the tests.
"""

import io
import json
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.predictor import INTERCEPT
from bayes_tariff.design.tail import LARGE_LOSSES
from bayes_tariff.design.terms import Term
from bayes_tariff.effects import EFFECTS
from bayes_tariff.families import FAMILIES
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.rules.variables import Variable
from bayes_tariff.spec.spec import Spec
from bayes_tariff.tariff.result import Result

FORMAT = 4
FILE = "fit.zip"
_MANIFEST = "fit.json"
_VARIABLE_ARRAYS = ("span", "positions", "neighbours", "coordinates")
_DRAW_GROUPS = ("values", "new_level", "parameters", "dispersion")


def save(result: Result, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:

        def put(array: Array) -> str:
            name = f"arrays/{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
            return name

        def terms(found: list[Term]) -> list[dict[str, Any]]:
            return [
                {
                    "variables": [v.name for v in t.variables],
                    "effect": t.effect.name,
                    "combinations": put(t.combinations),
                }
                for t in found
            ]

        variables = {
            name: {"levels": v.levels, "base": v.base, "typical": v.typical}
            | {"order": v.settings.order, "as_codes": v.as_codes, "missing_of": v.missing_of}
            | {
                key: put(array)
                for key in _VARIABLE_ARRAYS
                if (array := getattr(v, key)) is not None
            }
            for name, v in result.variables.items()
        }
        models = {
            name: {
                "family": draws.family.name,
                "chains": draws.chains,
                "additive_dispersion": draws.additive,
                "terms": terms(draws.terms),
                "dispersion_terms": terms(draws.dispersion_terms),
                "statistics": {key: put(x) for key, x in result.statistics[name].items()},
            }
            | {
                group: {key: put(x) for key, x in getattr(draws, group).items()}
                for group in _DRAW_GROUPS
            }
            for name, draws in result.draws.items()
        }
        tail = {"parameters": result.tail, "statistics": result.statistics.get(LARGE_LOSSES, {})}
        for name, table in result.tables.items():
            archive.writestr(f"tables/{name}.parquet", table.to_parquet(index=False))
        manifest = {
            "format": FORMAT,
            "spec": result.spec.model_dump(mode="json", exclude_none=True),
            "variables": variables,
            "models": models,
            "tail": {group: {k: put(x) for k, x in found.items()} for group, found in tail.items()},
            "tables": list(result.tables),
            "summary": result.summary,
        }
        archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))


def load(path: Path) -> Result:
    path = path / FILE if path.is_dir() else path
    if not path.is_file():
        raise InputError(f'There is no saved fit at "{path}". Name the folder that "fit" wrote.')
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                raise InputError(
                    f'"{path}" is in format {manifest["format"]}, which is newer than this '
                    f"version's {FORMAT}. Upgrade bayes_tariff."
                )
            return _read(archive, _migrated(manifest))
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        TypeError,
        ValueError,
        EOFError,
        OSError,
        NotImplementedError,
    ) as error:
        raise InputError(
            f'"{path}" is damaged or cut short ({error}). Copy it again, or fit again.'
        ) from None


def table_files(folder: Path) -> list[str]:
    """The CSV files that belong to the fit saved in a folder, if there is one."""
    try:
        with zipfile.ZipFile(folder / FILE) as archive:
            return [f"{Path(n).stem}.csv" for n in archive.namelist() if n.startswith("tables/")]
    except (OSError, zipfile.BadZipFile):
        return []


def _migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """Format 1 gave the intercept the key "". Formats 1 and 2 had no tail. Up to format 3, only
    the spec could order a variable, 1.1 and 1.10 were one level, and no number could be missing.
    """
    if manifest["format"] == 1:
        for model in manifest["models"].values():
            for group in ("values", "dispersion"):
                model[group] = {name or INTERCEPT: x for name, x in model[group].items()}
    if manifest["format"] <= 2:
        manifest["tail"] = {"parameters": {}, "statistics": {}}
    if manifest["format"] <= 3:
        for variable in manifest["variables"].values():
            variable |= {"order": None, "as_codes": False, "missing_of": None}
    return manifest


def _read(archive: zipfile.ZipFile, manifest: dict[str, Any]) -> Result:
    def get(name: str) -> Any:
        return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)

    def terms(found: list[dict[str, Any]]) -> list[Term]:
        return [
            Term(
                tuple(variables[v] for v in t["variables"]),
                EFFECTS[t["effect"]],
                get(t["combinations"]),
            )
            for t in found
        ]

    spec = Spec(**manifest["spec"])
    variables: dict[str, Variable] = {}
    for name, v in manifest["variables"].items():
        if v["missing_of"]:
            variables[name] = variables[v["missing_of"]].missing_factor()
            continue
        variables[name] = replace(
            Variable.of(spec, name, v["order"]),
            levels=tuple(v["levels"]),
            **{key: v[key] for key in ("base", "typical", "as_codes")},
            **{key: get(v[key]) for key in _VARIABLE_ARRAYS if key in v},
        )
    draws, statistics = {}, {}
    for name, model in manifest["models"].items():
        groups: dict[str, Any] = {
            group: {key: get(x) for key, x in model[group].items()}
            for group in (*_DRAW_GROUPS, "statistics")
        }
        statistics[name] = groups.pop("statistics")
        draws[name] = Draws(
            family=FAMILIES[model["family"]],
            terms=terms(model["terms"]),
            dispersion_terms=terms(model["dispersion_terms"]),
            additive=model["additive_dispersion"],
            chains=model["chains"],
            **groups,
        )
    tables = {
        name: pd.read_parquet(io.BytesIO(archive.read(f"tables/{name}.parquet")))
        for name in manifest["tables"]
    }
    tail = {name: {k: get(x) for k, x in found.items()} for name, found in manifest["tail"].items()}
    statistics |= {LARGE_LOSSES: tail["statistics"]} if tail["parameters"] else {}
    summary = manifest["summary"]
    return Result(spec, variables, draws, statistics, summary, tables, tail["parameters"])
