"""A suggested spec as commented TOML."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bayes_tariff.io.files import path_from
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import amount
from bayes_tariff.search.bands import banded_variable
from bayes_tariff.search.formulas import Model, as_tables, models_in, spelled, terms_in
from bayes_tariff.search.outcome import Outcome
from bayes_tariff.search.reserved import reserved_by_user
from bayes_tariff.search.starter.toml_text import comment, toml, toml_key
from bayes_tariff.search.stepwise import TAKEN, Step
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.loading import with_paths
from bayes_tariff.spec.terms import source_of


def spec_text(outcome: Outcome, left_out: Mapping[str, str], folder: Path) -> str:
    """Its files are named from `folder`, where it will be."""
    said = [f"Found by bayes-tariff suggest, with seed {outcome.seed}. Read every line."]
    said += [outcome.split, *outcome.verdicts]
    said += [f"NOTE: {note}" for note in outcome.notes if note.kind == Kind.SEARCH]
    lines = ["\n#\n".join(map(comment, said)), ""]
    tables = with_paths(as_tables(outcome.spec), lambda path: path_from(folder, path))
    tables["variables"] = tables.get("variables", {})
    for name in (name for name in type(outcome.spec).model_fields if name in tables):
        if name == "variables":
            lines += _variables(outcome, tables[name], left_out)
        elif name == "perils":
            for peril, keys in tables[name].items():
                lines += _table(outcome, ("perils", peril), keys)
        else:
            lines += _table(outcome, (name,), tables[name])
    return "\n".join(lines)


def _variables(
    outcome: Outcome, variables: dict[str, Any], left_out: Mapping[str, str]
) -> Iterator[str]:
    yield "[variables]"
    for name, settings in variables.items():
        is_bands = bool(banded_variable(outcome.spec, name))
        yield f"{toml_key(name)} = {toml(settings)}{'  # for interactions' * is_bands}"
    yield from (comment(f"{toml(name)} is left out: {why}") for name, why in left_out.items())
    yield ""


def _table(outcome: Outcome, place: tuple[str, ...], keys: dict[str, Any]) -> Iterator[str]:
    """A peril's models follow it, as tables of their own."""
    models = {x.name: x for x in models_in(outcome.spec) if x.peril in ("", *place[1:2])}
    yield f"[{'.'.join(map(toml_key, place))}]"
    for key, value in keys.items():
        if key == "formula" and place[-1] in models:
            yield from _formula(outcome, models[place[-1]])
        elif not (place[0] == "perils" and key in models):
            yield f"{toml_key(key)} = {toml(value)}"
    yield ""
    for name in (name for name in models if place[0] == "perils" and name in keys):
        yield from _table(outcome, (*place, name), keys[name])


def _formula(outcome: Outcome, model: Model) -> Iterator[str]:
    """A term to a line, after the reason for each."""
    spec, steps = outcome.spec, _steps(outcome, model)
    terms = terms_in(spec, model)
    if any(step.result == TAKEN for step in steps):
        yield "# A step's gain is the fall in the deviance of the confirming rows."
    yield from (comment(f"{spelled(spec, x)}: {_reason(outcome, model, x)}") for x in terms)
    dropped = (x.term for x in steps if x.result == TAKEN and not x.edit.added)
    yield from (comment(f"{term}: dropped") for term in dropped)
    misses = (x for x in steps if x.edit.action == "add" and x.result != TAKEN and x.evidence > 0)
    yield from (comment(f"Near miss: {x.term}") for x in misses if x.edit.added[-1] not in terms)
    if len(terms) < 2:
        yield f"formula = {toml(spelled(spec, *terms) or '1')}"
    else:
        escaped = (json.dumps(spelled(spec, term), ensure_ascii=False)[1:-1] for term in terms)
        yield 'formula = """\n    ' + "\n  + ".join(escaped) + '\n"""'


def _steps(outcome: Outcome, model: Model) -> list[Step]:
    return outcome.findings[model].steps if model in outcome.findings else []


def _reason(outcome: Outcome, model: Model, term: TermSpec) -> str:
    taken = [step for step in _steps(outcome, model) if step.result == TAKEN]
    for number, step in reversed(list(enumerate(taken, 1))):
        if step.edit.added[-1:] == (term,):
            instead = f", in place of {step.replaces}" * bool(step.replaces)
            return f"step {number}{instead}, gain {amount(step.gain)} ± {amount(step.se_gain)}"
        if term in step.edit.added:
            return f"came with step {number}"
    reserved = reserved_by_user(outcome.start, model)
    why = [
        reserved[x] for name in term.variables if (x := source_of(outcome.spec, name)) in reserved
    ]
    return f"stays, since {why[0]}" if why else "as in the starting spec"
