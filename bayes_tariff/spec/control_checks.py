"""The rules on controls: a tariff must remain when they are taken out."""

from typing import TYPE_CHECKING

from bayes_tariff.notes import nearest, quoted
from bayes_tariff.spec.models import family_of, models_of
from bayes_tariff.spec.tables import column_key
from bayes_tariff.spec.terms import role_of, source_of, terms_of, variable_of, variables_of

if TYPE_CHECKING:
    from bayes_tariff.spec.spec import Spec


def control_problems(spec: "Spec") -> list[str]:
    columns = {
        source_of(spec, name): column_key(settings.column or name)
        for name, settings in variables_of(spec).items()
    }
    problems, controls = [], spec.tariff.controls
    for control in controls:
        if control not in columns:
            problems.append(
                f'tariff.controls: no formula has "{control}". Add it to one, or take it out. '
                f"{nearest(control, columns)}"
            )
        elif rated := [x for x in columns if columns[x] == columns[control] and x not in controls]:
            problems.append(
                f'tariff.controls: {quoted(rated)} would rate on the column of "{control}". List '
                "it among the controls too."
            )
    return problems


def mixed_term_problems(spec: "Spec") -> list[str]:
    """A peril's mean over the controls must be a product of rates: see `tariff.controls`."""
    terms = [term for name in models_of(spec) for term in terms_of(spec, name)]
    mixed: dict[str, str] = {}  # each rated variable that meets an averaged control, and where
    for term in terms:
        roles = {name: role_of(spec, name) for name in term.variables}
        if "held" in roles.values() or "averaged" not in roles.values():
            continue
        if not family_of(spec, next(iter(models_of(spec)))).link.multiplies:
            return [
                f'tariff.controls: odds cannot be averaged over "{term.name}". Give it an origin, '
                "or take it out of the controls."
            ]
        mixed |= {name: term.name for name, role in roles.items() if role == "rated"}
    factors = {t.name for t in terms if len(t.variables) == 1}
    if len(mixed) > 1 or any(variable_of(spec, name).numeric for name in mixed):
        return [
            f"tariff.controls: averaged over its controls, {quoted(dict.fromkeys(mixed.values()))} "
            "is no product of rates. Let the controls interact with one rated factor at most, and "
            "with no slope."
        ]
    return [
        f'tariff.controls: the mean of "{term}" goes into the rates of "{name}", which has no term '
        "of its own. Add one."
        for name, term in mixed.items()
        if name not in factors
    ]
