"""A suggested spec as commented TOML."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Table

from bayes_tariff.io.files import path_from
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import amount
from bayes_tariff.search.bands import banded_variable
from bayes_tariff.search.formulas import Model, as_tables, models_in, spelled, terms_in
from bayes_tariff.search.outcome import Outcome
from bayes_tariff.search.reserved import reserved_by_user
from bayes_tariff.search.starter.draft import Setting, paragraphs
from bayes_tariff.search.stepwise import TAKEN, Step
from bayes_tariff.spec.formula import TermSpec
from bayes_tariff.spec.loading import with_paths
from bayes_tariff.spec.terms import source_of


def spec_text(outcome: Outcome, left_out: Mapping[str, str], folder: Path) -> str:
    """Its files are named from `folder`, where it will be."""
    said = [f"Found by bayes-tariff suggest, with seed {outcome.seed}. Read every line."]
    said += [outcome.split, *outcome.verdicts]
    said += [f"NOTE: {note}" for note in outcome.notes if note.kind == Kind.SEARCH]
    spec = tomlkit.document().add(paragraphs(*said))
    tables = with_paths(as_tables(outcome.spec), lambda path: path_from(folder, path))
    tables["variables"] = tables.get("variables", {})
    for name in (name for name in type(outcome.spec).model_fields if name in tables):
        if name == "variables":
            spec.add(name, _variables(outcome, tables[name], left_out))
        elif name == "perils":
            if tables[name]:
                spec.add(name, _perils(outcome, tables[name]))
        else:
            model = next((x for x in models_in(outcome.spec) if x.name == name), None)
            spec.add(name, _table(outcome, tables[name], model))
    return spec.as_string()


def _variables(outcome: Outcome, variables: dict[str, Any], left_out: Mapping[str, str]) -> Table:
    table = tomlkit.table()
    for name, settings in variables.items():
        is_bands = bool(banded_variable(outcome.spec, name))
        Setting(name, settings, "for interactions" * is_bands).add_to(table)
    for name, why in left_out.items():
        table.add(paragraphs(f'"{name}" is left out: {why}'))
    return table


def _perils(outcome: Outcome, perils: dict[str, Any]) -> Table:
    """A peril's models follow it, as tables of their own."""
    tables = tomlkit.table(is_super_table=True)
    for peril, keys in perils.items():
        models = {x.name: x for x in models_in(outcome.spec) if x.peril == peril}
        table = _table(outcome, {key: x for key, x in keys.items() if key not in models})
        for name, model in models.items():
            table.add(name, _table(outcome, keys[name], model))
        tables.add(peril, table)
    return tables


def _table(outcome: Outcome, keys: dict[str, Any], model: Model | None = None) -> Table:
    table = tomlkit.table()
    for key, value in keys.items():
        if key == "formula" and model:
            _add_formula(table, outcome, model)
        else:
            Setting(key, value).add_to(table)
    return table


def _add_formula(table: Table, outcome: Outcome, model: Model) -> None:
    """A term to a line, after the reason for each."""
    spec, steps = outcome.spec, _steps(outcome, model)
    terms, said = terms_in(spec, model), []
    if any(step.result == TAKEN for step in steps):
        said.append("A step's gain is the fall in the deviance of the validation rows.")
    said += [f"{spelled(spec, term)}: {_reason(outcome, model, term)}" for term in terms]
    said += [f"{x.term}: dropped" for x in steps if x.result == TAKEN and not x.edit.added]
    misses = (x for x in steps if x.edit.action == "add" and x.result != TAKEN and x.evidence > 0)
    said += [f"Near miss: {x.term}" for x in misses if x.edit.added[-1] not in terms]
    for text in said:
        table.add(paragraphs(text))
    if len(terms) < 2:
        Setting("formula", spelled(spec, *terms) or "1").add_to(table)
    else:
        lines = "    " + "\n  + ".join(spelled(spec, term) for term in terms) + "\n"
        quoted = tomlkit.string(lines, multiline=True).as_string()
        table.add("formula", tomlkit.value(quoted.replace('"""', '"""\n', 1)))  # start a line down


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
