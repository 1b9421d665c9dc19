"""Reading a spec from TOML."""

import codecs
import contextlib
import copy
import os
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, nearest
from bayes_tariff.spec import limits
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.spec import Spec

SpecLike = Spec | Mapping[str, Any] | str | os.PathLike[str]
_SIDE_FILES = (  # that a peril may have of its own
    ("current", "file"),
    ("current", "rate_changes"),
    ("development", "factors"),
    ("inflation", "index"),
)


def as_spec(spec: SpecLike) -> Spec:
    if isinstance(spec, Spec):
        return spec
    tables = tables_in(spec)
    with naming(spec):
        return Spec(**tables)


def tables_in(spec: SpecLike) -> dict[str, Any]:
    """As they are given, and not yet validated."""
    if isinstance(spec, Spec):
        return spec.model_dump(exclude_none=True)
    if isinstance(spec, Mapping):
        return dict(spec)
    with naming(spec):
        try:
            return with_paths(tomllib.loads(_text(Path(spec))), partial(_beside, Path(spec)))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"not valid TOML: {error}. Put text in quotes, and a Windows path in single quotes."
            ) from None


@contextlib.contextmanager
def naming(spec: SpecLike) -> Iterator[None]:
    """An error within starts with the name of the spec's file, if it has one."""
    try:
        yield
    except InputError as error:
        if isinstance(spec, Spec | Mapping):
            raise
        named = (": ".join(filter(None, [Path(spec).name, x.source])) for x in error.notes)
        notes = (replace(x, source=source) for x, source in zip(error.notes, named, strict=True))
        raise InputError(*notes) from None


def missing_file(path: Path) -> str:
    names = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = nearest(path.name, names)
    return f'there is no file "{path}". {hint if hint.endswith("?") else "Check the path."}'


def _text(path: Path) -> str:
    if not path.is_file():
        raise InputError(missing_file(path), kind=Kind.FILE)
    if path.stat().st_size > limits.SPEC_BYTES:
        raise InputError(f"larger than the limit of {limits.SPEC_BYTES:,} bytes. Is it a spec?")
    raw = path.read_bytes()
    try:
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return "\n".join(raw.decode("utf-16" if wide else "utf-8-sig").splitlines()) + "\n"
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8. Save the spec as UTF-8.") from None


def _beside(spec: Path, file: str) -> str:
    return str(spec.parent / os.path.expanduser(file))


def with_paths(tables: dict[str, Any], moved: Callable[[str], str]) -> dict[str, Any]:
    """Change the path of each file that a spec's tables name."""

    def inside(table: Any, key: str) -> Any:
        return table.get(key) if isinstance(table, dict) else None

    def named(key: str) -> list[Any]:
        return list(tables[key].values()) if isinstance(tables.get(key), dict) else []

    places: list[tuple[Any, str]] = [(tables.get(name), "file") for name in ("data", "claims")]
    places += [(variable, "neighbours") for variable in named("variables")]
    for section in (tables, *named("perils")):
        places += [(inside(section, name), key) for name, key in _SIDE_FILES]
        places += [(inside(inside(section, name), "priors"), "centre") for name in KEY_RATIOS]
    for table, key in places:
        if isinstance(value := inside(table, key), str | os.PathLike):
            table[key] = value if (key, value) == ("centre", "current") else moved(os.fspath(value))
    return tables


def files_of(specs: Iterable[SpecLike], *others: object) -> tuple[Path, ...]:
    """What a run reads: the specs' own files, those that they name, and any other paths."""
    paths = [*others]

    def seen(path: str) -> str:
        paths.append(path)
        return path

    for spec in specs:
        paths.append(spec)
        with_paths(copy.deepcopy(tables_in(spec)), seen)
    return tuple(Path(x).expanduser().absolute() for x in paths if isinstance(x, str | os.PathLike))
