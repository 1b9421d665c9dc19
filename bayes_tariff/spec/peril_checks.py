"""The rules on a spec's perils: each claim has one, and their premiums can be added."""

import re
from itertools import combinations
from typing import TYPE_CHECKING

from bayes_tariff.notes import quoted
from bayes_tariff.spec import limits, tables
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import TOTAL, perils_of, priced_of

if TYPE_CHECKING:
    from bayes_tariff.spec.spec import Spec

_NAME = re.compile(r"\w(?:[^\x00-\x1f]{0,58}\S)?")


def peril_problems(spec: "Spec") -> list[str]:
    ledger, problems = spec.claims, []
    if not spec.perils:
        lone = (
            "claims.peril: the spec has no perils. Add a table [perils.NAME] for each, with levels."
        )
        return [lone] if ledger and ledger.peril else []
    if len(spec.perils) > limits.PERILS:
        return [f"perils: more than the limit of {limits.PERILS}. Join some."]
    problems += [
        f"data.{key}: with perils, each names its own claims and cost. Remove it."
        for key in ("claims", "cost", "large_claims")
        if getattr(spec.data, key)
    ]
    if ledger and not ledger.peril:
        problems.append("claims.peril: missing. Name the ledger's column that gives the peril.")
    for name, peril in spec.perils.items():
        if not _NAME.fullmatch(name) or name.casefold() == TOTAL:
            problems.append(
                f'perils: "{name[:80]}" cannot be a name. Start it with a letter or a digit, keep '
                f'it to 60 characters, and leave "{TOTAL}" for their sum.'
            )
        if ledger and not peril.levels:
            problems.append(f"perils.{name}.levels: missing. List its values in the ledger.")
        if peril.levels and not ledger:
            problems.append(f"perils.{name}.levels: they are values in a ledger. Add [claims].")
    for (first, one), (second, other) in combinations(spec.perils.items(), 2):
        if first.casefold() == second.casefold():
            problems.append(f'perils: "{first}" and "{second}" differ only in case. Rename one.')
        if shared := sorted(_claims_of(one) & _claims_of(other)):
            problems.append(
                f"perils.{second}: {quoted(shared)} belongs to {first} too, so those claims would "
                "be charged twice. Give it to one peril."
            )
    return problems


def _claims_of(peril: tables.Peril) -> set[str]:
    columns = {tables.column_key(name) for name in (peril.claims, peril.cost) if name}
    return columns | set(peril.levels or ())


def sum_problems(spec: "Spec") -> list[str]:
    """Once each peril has its models."""
    priced = {name: priced_of(peril) for name, peril in perils_of(spec).items()}
    kinds = set(priced.values())
    if not spec.perils or (len(kinds) == 1 and KEY_RATIOS[min(kinds)].weight == "exposure"):
        return []
    found = ", ".join(f"{name} has {ratio}" for name, ratio in priced.items())
    return [
        f"perils: their premiums must add up, but {found}. Give each [frequency] and [severity], "
        "or [pure_premium]; or give all of them [frequency] alone."
    ]
