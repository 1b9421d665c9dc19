"""The saved fit: one zip file of JSON, NumPy arrays and Parquet tables, with no pickle.

A fit that was once saved must open for ever. A change to what is written here needs a new
`FORMAT`, a step in `_migrated`, and a fixture for the old format among the tests.
"""

import contextlib
import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.effects import EFFECTS
from bayes_tariff.families import FAMILIES
from bayes_tariff.fitting.result import Peril, Result
from bayes_tariff.io import labels
from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.model.tail import LARGE_LOSSES
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.variables import LIMIT_LOADING, Variable
from bayes_tariff.spec import formula
from bayes_tariff.spec.models import SOLE, priced_perils
from bayes_tariff.spec.spec import Spec

FORMAT = 8
FILE = "fit.zip"
_MANIFEST = "fit.json"
_QUOTED_CELLS = re.compile(r'(?<=\)), such as ".*?"(?:, \.\.\.)?(?=\.(?: |$))', re.DOTALL)
_VARIABLE_ARRAYS = ("span", "positions", "neighbours", "coordinates")
_DRAW_GROUPS = ("values", "new_level", "parameters", "dispersion")


def save(result: Result, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        manifest = {
            "format": FORMAT,
            "spec": result.spec.model_dump(mode="json", exclude_none=True),
            "perils": {
                name: _written(archive, peril, f"tables/{number}")
                for number, (name, peril) in enumerate(result.perils.items())
            },
            "tables": _put_tables(archive, result.whole, "tables"),
            "summary": result.summary,
        }
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, indent=1))


def _put_tables(
    archive: zipfile.ZipFile, tables: Mapping[str, pd.DataFrame], folder: str
) -> dict[str, str]:
    members = {name: f"{folder}/{name}.parquet" for name in tables}
    for name, member in members.items():
        archive.writestr(zipfile.ZipInfo(member), tables[name].to_parquet(index=False))
    return members


def _written(archive: zipfile.ZipFile, peril: Peril, folder: str) -> dict[str, Any]:
    """The peril's part of the manifest, once its arrays and tables are in the archive."""

    def put(array: Array) -> str:
        name = f"arrays/{len(archive.filelist)}.npy"
        with archive.open(name, "w", force_zip64=True) as file:
            np.save(file, array, allow_pickle=False)
        return name

    def put_all(arrays: Mapping[str, Array]) -> dict[str, str]:
        return {key: put(x) for key, x in arrays.items()}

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
        | {"knots": v.settings.bands if v.has_knots else None}
        | {key: put(array) for key in _VARIABLE_ARRAYS if (array := getattr(v, key)) is not None}
        for name, v in peril.variables.items()
    }
    models = {
        name: {
            "family": draws.family.name,
            "chains": draws.chains,
            "additive_dispersion": draws.additive,
            "terms": terms(draws.terms),
            "dispersion_terms": terms(draws.dispersion_terms),
            "statistics": put_all(peril.statistics[name]),
        }
        | {group: put_all(getattr(draws, group)) for group in _DRAW_GROUPS}
        for name, draws in peril.draws.items()
    }
    tail = {"parameters": peril.tail, "statistics": peril.statistics.get(LARGE_LOSSES, {})}
    return {
        "variables": variables,
        "models": models,
        "tail": {group: put_all(found) for group, found in tail.items()},
        "moves": put_all(peril.moves),
        "by_limit": None if peril.by_limit is None else put(peril.by_limit),
        "tables": _put_tables(archive, peril.tables, folder),
    }


def load(path: Path) -> Result:
    with _opened(path) as (archive, manifest):
        return _read(archive, manifest)


def file_in(path: Path) -> Path:
    return path / FILE if path.is_dir() else path


def load_spec(path: Path) -> Spec:
    with _opened(path) as (_, manifest):
        return Spec(**manifest["spec"])


def load_variables(path: Path, peril: str) -> dict[str, Variable]:
    """Those of the peril with this name, or of the only one."""
    with _opened(path) as (archive, manifest):
        perils = {labels.key(name): own for name, own in manifest["perils"].items()}
        own = perils.get(labels.key(peril)) or next(iter(perils.values()))
        spec = Spec(**manifest["spec"])
        return _read_variables(archive, own["variables"], Variable.all_of(spec), spec)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    """The archive, and its manifest in today's format."""
    if not (path := file_in(path)).is_file():
        message = f'There is no saved fit at "{path}". Name the folder that "fit" wrote.'
        raise InputError(message, kind=Kind.SAVED_FIT)
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                raise InputError(
                    f'"{path}" is in format {manifest["format"]}, which is newer than this '
                    f"version's {FORMAT}. Upgrade bayes_tariff.",
                    kind=Kind.SAVED_FIT,
                )
            yield archive, _migrated(manifest)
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
        MemoryError,  # of an array that claims a shape which its bytes do not fill
        OverflowError,
        NotImplementedError,
    ) as error:
        raise InputError(
            f'"{path}" is damaged or cut short ({error}). Copy it again, or fit again.',
            kind=Kind.SAVED_FIT,
        ) from None


def _migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """Format 1 gave the intercept the key "". Formats 1 and 2 had no tail. Up to format 3, only
    the spec could order a variable, 1.1 and 1.10 were one level, and no number could be missing.
    Up to format 4 there were no perils, controls or knots, and an absent origin was written as 0.
    Up to format 5 there was no selection, and the summary had no `columns`.
    Up to format 6 there were no tables `importance` and `thin_ends`, and `one_way` had no band
    for chance. They need the policies, so the report on such a fit goes without them.
    Up to format 7, a note was one finished text, which could quote a policy's key or its row.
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
    if manifest["format"] <= 4:
        manifest |= {"perils": {SOLE: _as_sole_peril(manifest)}, "tables": {}}
    if manifest["format"] <= 5:
        manifest["summary"]["columns"] = {}
    if manifest["format"] <= 7:
        summary = manifest["summary"]
        for own in (summary, *summary.get("perils", {}).values()):
            for note in own["notes"]:
                note["message"] = _QUOTED_CELLS.sub("", note["message"])
    return manifest


def _as_sole_peril(manifest: dict[str, Any]) -> dict[str, Any]:
    spec = manifest["spec"]
    for variable in manifest["variables"].values():
        variable["knots"] = None
    for settings in spec["variables"].values():
        if not settings["origin"]:
            del settings["origin"]
    for name, model in manifest["models"].items():
        for key, terms in (("formula", "terms"), ("dispersion", "dispersion_terms")):
            try:
                formula.parse(spec[name].get(key, "1"))
            except ValueError:  # such as 1 * a, which R reads otherwise
                spec[name][key] = _formula_of(model[terms], manifest["variables"])
    tables = {name: f"tables/{name}.parquet" for name in manifest["tables"]}
    parts = {key: manifest[key] for key in ("variables", "models", "tail")}
    return parts | {"moves": {}, "tables": tables}


def _formula_of(terms: list[dict[str, Any]], variables: dict[str, Any]) -> str:
    texts = []
    for term in terms:
        if not any(variables[name]["missing_of"] for name in term["variables"]):
            names = [f"`{name}`" for name in term["variables"]]
            texts.append(EFFECTS[term["effect"]].spelled(names))
    return " + ".join(texts) or "1"


def _read(archive: zipfile.ZipFile, manifest: dict[str, Any]) -> Result:
    spec, summary = Spec(**manifest["spec"]), manifest["summary"]
    declared, number = Variable.all_of(spec), manifest["format"]
    perils = {}
    for name, own in priced_perils(spec).items():
        saved = manifest["perils"][name]
        variables = _read_variables(archive, saved["variables"], declared, own)
        models = saved["models"]
        statistics = {x: _arrays(archive, model["statistics"]) for x, model in models.items()}
        if tail := _arrays(archive, saved["tail"]["parameters"]):
            statistics[LARGE_LOSSES] = _arrays(archive, saved["tail"]["statistics"])
        perils[name] = Peril(
            name,
            own,
            variables,
            {x: _read_draws(archive, model, variables) for x, model in models.items()},
            statistics,
            summary if name == SOLE else summary["perils"][name],
            _read_tables(archive, saved["tables"], number),
            tail,
            _arrays(archive, saved["moves"]),
            _array(archive, saved["by_limit"]) if saved.get("by_limit") else None,
        )
    return Result(spec, perils, summary, _read_tables(archive, manifest["tables"], number))


def _array(archive: zipfile.ZipFile, member: str) -> Any:
    return np.load(io.BytesIO(archive.read(member)), allow_pickle=False)


def _arrays(archive: zipfile.ZipFile, members: dict[str, str]) -> Any:
    return {key: _array(archive, member) for key, member in members.items()}


def _read_tables(
    archive: zipfile.ZipFile, members: dict[str, str], number: int
) -> dict[str, pd.DataFrame]:
    tables = {name: pd.read_parquet(io.BytesIO(archive.read(x))) for name, x in members.items()}
    if number <= 6 and (old := tables.get("stand_ins")) is not None:
        # Those formats had other names for two columns, and the typical change on the log scale.
        renamed = old.rename(columns={"rate": "indicated", "without_control": "if_omitted"})
        tables["stand_ins"] = renamed.assign(
            typical_change=np.expm1(old["typical_change"].astype(float))
        )
    return tables


def _read_variables(
    archive: zipfile.ZipFile, saved: dict[str, Any], declared: dict[str, Variable], spec: Spec
) -> dict[str, Variable]:
    """`spec` is the peril's."""
    declared = declared | {LIMIT_LOADING: Variable.of_limit(spec)}
    variables: dict[str, Variable] = {}
    for name, v in saved.items():
        if v["missing_of"]:
            variables[name] = variables[v["missing_of"]].missing_factor()
            continue
        variables[name] = replace(
            declared[name].with_settings(order=v["order"], bands=v["knots"]),
            levels=tuple(v["levels"]),
            **{key: v[key] for key in ("base", "typical", "as_codes")},
            **{key: _array(archive, v[key]) for key in _VARIABLE_ARRAYS if key in v},
        )
    return variables


def _read_draws(
    archive: zipfile.ZipFile, model: dict[str, Any], variables: dict[str, Variable]
) -> Draws:
    def terms(found: list[dict[str, Any]]) -> list[Term]:
        return [
            Term(
                tuple(variables[v] for v in t["variables"]),
                EFFECTS[t["effect"]],
                _array(archive, t["combinations"]),
            )
            for t in found
        ]

    return Draws(
        family=FAMILIES[model["family"]],
        terms=terms(model["terms"]),
        dispersion_terms=terms(model["dispersion_terms"]),
        additive=model["additive_dispersion"],
        chains=model["chains"],
        **{group: _arrays(archive, model[group]) for group in _DRAW_GROUPS},
    )
