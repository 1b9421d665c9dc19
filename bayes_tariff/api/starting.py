"""A commented starter spec for a file, tried by `check` before it is written."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path

from bayes_tariff.api.checking import check
from bayes_tariff.notes import InputError
from bayes_tariff.progress import stage
from bayes_tariff.reading.opening import open_table
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Source
from bayes_tariff.starter.columns import sample_of
from bayes_tariff.starter.draft import Draft, Setting
from bayes_tariff.starter.drafting import draw_up
from bayes_tariff.tariff.files import check_folder, staged


def write_starter(
    file: Path, out: Path, claims: Path | None, read: Mapping[str, str]
) -> tuple[list[str], list[str]]:
    """Returns what the user must settle first, and what is not certain."""
    if out.exists():
        raise InputError(f'"{out}" is there already. Remove it, or name another file with --out.')
    check_folder(out.parent)
    if others := [
        key for key in read if key not in {*Source.model_fields, "date_order"} - {"file"}
    ]:
        raise InputError(f"--read {others[0]}: it takes only the keys that say how to read a file.")
    source = Spec(data={**read, "claims": "any"}, frequency={"formula": "1"}).data
    draft = Draft(
        [_file(file, out, "the portfolio")], [_file(claims, out, "the ledger")] if claims else []
    )
    draft.data += [Setting(key, getattr(source, key), "as given") for key in read]
    with stage("looking at the columns"):
        try:
            policies = sample_of(open_table(file, source, "data", ()))
        except InputError as error:
            hint = "\nFor init, pass such a key as --read KEY=VALUE." * ("[data]" in str(error))
            raise InputError(f"{error}{hint}") from None
        ledger = sample_of(open_table(claims, Source(), "claims", ())) if claims else None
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


def _file(path: Path, out: Path, what: str) -> Setting:
    return Setting(
        "file", Path(os.path.relpath(path.absolute(), out.absolute().parent)).as_posix(), what
    )
