"""What the rules of [tariff] leave untouched, though the user might expect otherwise."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import Note, quoted
from bayes_tariff.rating.filing.current import Current
from bayes_tariff.rating.filing.rule_checks import is_taken_in
from bayes_tariff.rating.selection.bounds import RatedTerm
from bayes_tariff.spec.tables import Tariff


def on_groups(terms: list[Term], settings: Tariff) -> Iterator[Note]:
    """Of other variables on the column of one that is grouped."""
    variables = {v.name: v for term in terms for v in term.variables}
    ungrouped = [v for v in variables.values() if v.source not in settings.groups]
    for variable in (variables[name] for name in settings.groups if name in variables):
        if others := dict.fromkeys(v.name for v in ungrouped if v.column == variable.column):
            message = (
                f'The groups of "{variable.name}" do not hold for {quoted(others)}, on the same '
                "column. So premiums still differ within a group."
            )
            yield Note(Kind.SELECTION, message)


def on_max_change(
    current: Current | None, of_terms: Mapping[str, RatedTerm], settings: Tariff
) -> Iterator[Note]:
    """Of the rates that only one of the two tariffs has."""
    if settings.max_change is None:
        return
    if current and current.dropped:
        message = (
            f"The current tariff has rates for {quoted(current.dropped, 10)}, and the new one has "
            "none. They go at once, whatever max_change is."
        )
        yield Note(Kind.SELECTION, message, warning=True)
    new_terms = []
    for name, rated in of_terms.items():
        if is_taken_in(term := rated.term, settings):
            continue
        is_free = (np.isnan(rated.current) & ~rated.is_held)[: term.size]
        if is_free.any() and (is_free | rated.is_held[: term.size]).all():
            new_terms.append(name)
        elif is_free.any():
            which = quoted(term.labels[k] for k in np.flatnonzero(is_free))
            message = (
                f'"{name}" {which} is not in the current tariff, so it has no limit of change.'
            )
            yield Note(Kind.SELECTION, message)
    if new_terms:
        message = (
            f"The current tariff has no rates for {quoted(new_terms, 10)}, so max_change does not "
            "limit them. To bring such a term in by steps, list its levels at 1 in the table under "
            "[current]."
        )
        yield Note(Kind.SELECTION, message, warning=True)
