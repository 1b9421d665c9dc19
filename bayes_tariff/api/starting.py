"""A commented starter spec for a file, tried by `check` before it is written."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path

from bayes_tariff.api.checking import check
from bayes_tariff.notes import InputError
from bayes_tariff.progress import stage
from bayes_tariff.reading.opening import open_table
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Source
from bayes_tariff.starter.columns import Sample, sample_of
from bayes_tariff.starter.draft import Draft, Setting
from bayes_tariff.starter.drafting import draw_up
from bayes_tariff.tariff.files import check_folder, staged

_HOW_TO_READ = {*Source.model_fields, "date_order"} - {"file"}
_OF_LEDGER = "claims."


def write_starter(
    file: Path, out: Path, claims: Path | None, read: Mapping[str, str]
) -> tuple[list[str], list[str]]:
    """Returns what the user must settle first, and what is not certain."""
    if out.exists():
        raise InputError(f'"{out}" is there already. Remove it, or name another file with --out.')
    check_folder(out.parent)
    ours = {key: value for key, value in read.items() if not key.startswith(_OF_LEDGER)}
    theirs = {key.removeprefix(_OF_LEDGER): read[key] for key in read if key not in ours}
    if others := [key for key in (*ours, *theirs) if key not in _HOW_TO_READ]:
        raise InputError(f"--read {others[0]}: it takes only the keys that say how to read a file.")
    if theirs and not claims:
        raise InputError(f"--read {_OF_LEDGER}{next(iter(theirs))} needs --claims FILE.")
    given = Spec(
        data={**ours, "policy": "any"}, claims={**theirs, "cost": "any"}, frequency={"formula": "1"}
    )
    assert given.claims is not None
    draft = Draft([_file(file, out, "the portfolio"), *_as_given(given.data, ours)])
    if claims:
        draft.claims = [_file(claims, out, "the ledger"), *_as_given(given.claims, theirs)]
    with stage("looking at the columns"):
        policies = _sample(file, given.data, "data")
        ledger = _sample(claims, given.claims, "claims") if claims else None
        starter = draw_up(policies, ledger, draft)
    problems, doubts = [], list(starter.doubts)
    try:
        checked = check(tomllib.loads(starter.body), file, claims=claims)
        doubts += [str(note) for note in checked.notes if note.warning]
    except InputError as error:
        problems = list(error.problems)
    with staged(out.parent) as scratch:
        (scratch / out.name).write_text(starter.text(problems, doubts), "utf-8")
    return problems, doubts


def _sample(path: Path, source: Source, section: str) -> Sample:
    try:
        return sample_of(open_table(path, source, section, ()))
    except InputError as error:
        flag = f"--read {_OF_LEDGER * (section == 'claims')}KEY=VALUE"
        hint = f"\nFor init, pass such a key as {flag}." * (f"[{section}]" in str(error))
        raise InputError(f"{error}{hint}") from None


def _as_given(source: Source, keys: Iterable[str]) -> list[Setting]:
    return [Setting(key, getattr(source, key), "as given") for key in keys]


def _file(path: Path, out: Path, what: str) -> Setting:
    return Setting(
        "file", Path(os.path.relpath(path.absolute(), out.absolute().parent)).as_posix(), what
    )
