"""A commented starter spec for a file, tried by `check` before it is written."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path

from bayes_tariff.api.checking import check
from bayes_tariff.io.files import Destination, path_from
from bayes_tariff.io.opening import open_table
from bayes_tariff.notes import InputError, keys_given_as, text_of
from bayes_tariff.progress import stage
from bayes_tariff.search.starter.columns import Sample, sample_of
from bayes_tariff.search.starter.draft import Draft, Setting
from bayes_tariff.search.starter.drafting import draw_up
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Source

_HOW_TO_READ = {*Source.model_fields, "date_order", "date_origin"} - {"file"}
_OF_LEDGER = "claims."


def write_starter(
    file: Path, out: Path, claims: Path | None, read: Mapping[str, str]
) -> tuple[list[str], list[str]]:
    """Returns what `check` refuses, and the choices that are left to the user."""
    (destination := Destination(out.parent, result="")).check([out.name])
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
    draft = Draft([Setting("file", path_from(out.parent, file), "the portfolio")])
    draft.data += _as_given(given.data, ours)
    if claims:
        draft.claims = [Setting("file", path_from(out.parent, claims), "the ledger")]
        draft.claims += _as_given(given.claims, theirs)
    with stage("looking at the columns"):
        policies = _sample(file, given.data, "data")
        ledger = _sample(claims, given.claims, "claims") if claims else None
        starter = draw_up(policies, ledger, draft)
    problems, warnings = [], []
    try:
        checked = check(tomllib.loads(starter.body(())), file, claims=claims)
        warnings = [note for note in checked.notes if note.warning]
    except InputError as error:
        problems = list(error.notes)
    with destination.staged() as scratch:
        (scratch / out.name).write_text(starter.text(problems, warnings), "utf-8")
    return [text_of(x, on_screen=True, stops=True) for x in problems], draft.doubts


def _sample(path: Path, source: Source, section: str) -> Sample:
    with keys_given_as({"data": "--read KEY=VALUE", "claims": f"--read {_OF_LEDGER}KEY=VALUE"}):
        return sample_of(open_table(path, source, section, ()))


def _as_given(source: Source, keys: Iterable[str]) -> list[Setting]:
    return [Setting(key, getattr(source, key), "as given") for key in keys]
