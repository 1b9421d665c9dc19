"""The columns that a search may rate on, given what a spec says of the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_tariff.effects import EFFECTS
from bayes_tariff.notes import InputError, Note
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.portfolio.reduction import role_columns
from bayes_tariff.reading.table import Header
from bayes_tariff.rules.variables import Variable
from bayes_tariff.search.bands import banded_variable
from bayes_tariff.spec import limits, tables
from bayes_tariff.spec.formula import SMOOTH
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import keeps_levels, source_of, variable_of, variables_of
from bayes_tariff.starter import exposure, factors, identifiers, outcomes
from bayes_tariff.starter.columns import Column, Sample
from bayes_tariff.starter.draft import Draft

_MANY_POLICIES = 200  # a key has at least so many values
_REPEATS = 1.05  # rows for each of them
_TO_OVERRULE = (
    " If it is a rating factor all the same, declare it under [variables] or put it in the "
    "starting formula."
)


@dataclass(frozen=True)
class Candidates:
    variables: list[Variable]
    left_out: dict[str, str]  # each other column that has no role in the spec, and why
    repeated_key: str | None  # if policies have several rows
    notes: list[Note]


def candidates_of(
    spec: Spec, book: Book, sample: Sample, asked: Sequence[str] | None, splitting: Sequence[str]
) -> Candidates:
    """Those `asked` for, or else the spec's variables and each column that `init` would rate on.

    A variable that the spec has is the user's word that its column may be rated on. A term of the
    column that splits the rows cannot be confirmed, so that is never a candidate.
    """
    header, columns = book.whole.header, {column.name: column for column in sample.columns}
    own = _own_columns(spec, header, columns)
    roles = header.find(name for names in role_columns(spec) for name in names)
    barred = set(roles.values()) - set(header.find(spec.data.only).values())
    split_by = set(header.find(splitting).values())
    draft = _with_roles(book, sample, barred)
    keys = _leave_out_keys_and_outcomes(draft, sample.columns, on_looks=asked is None)
    keys += [columns[name] for name in header.find(tables.listed(spec.data.policy)).values()]
    draft.leave_out((columns[name] for name in split_by), "the rows are split by it")
    notes = []
    if asked is None:
        draft.leave_out(_coordinates(spec, header, columns), "it places the regions on a map")
        for name in own.values():
            draft.taken.pop(columns[name], None)
        factors.choose_factors(draft, sample.columns)
        spoken_for = {*own, *own.values()}
        free = {x.name: x.name for x in draft.free(sample.columns) if x.name not in spoken_for}
        wanted = {name: x for name, x in (own | free).items() if x not in barred | split_by}
    else:
        wanted = _asked_for(asked, own, header, barred)
        for name, column in list(wanted.items()):
            reason = draft.taken.get(columns[column]) or factors.unusable(columns[column])
            if reason and (name not in own or column in split_by):
                draft.leave_out([columns[wanted.pop(name)]], reason)
                remedy = "" if column in split_by else _TO_OVERRULE
                notes.append(Note("search", f'"{name}" is not tried: {reason}.{remedy}', True))
        others = (x for x in sample.columns if x.name not in wanted.values())
        draft.leave_out(others, "it is not among the columns to try")
    variables = [_variable(spec, name, columns[column], sample) for name, column in wanted.items()]
    used = {*wanted.values(), *(own.get(source_of(spec, name)) for name in variables_of(spec))}
    reasons = {x.name: draft.taken.get(x) for x in sample.columns if x.name not in used}
    left_out = {name: why for name, why in reasons.items() if why}
    return Candidates(variables, left_out, _repeated(keys, len(sample)), notes)


def _own_columns(spec: Spec, header: Header, columns: dict[str, Column]) -> dict[str, str]:
    """The column of each variable in the spec, apart from the bands of an earlier search."""
    known = [*(source_of(spec, name) for name in variables_of(spec)), *spec.variables]
    matches = {name: header.matches(variable_of(spec, name).column or name) for name in known}
    return {
        name: column
        for name, found in matches.items()
        for column in found
        if column in columns and not banded_variable(spec, name)
    }


def _repeated(keys: list[Column], rows: int) -> str | None:
    """The coarsest, since a customer's policies are alike too. No value of a key is common."""
    keys = [key for key in keys if np.bincount(key.codes).max() < 4 * rows / _MANY_POLICIES]
    repeated = [key for key in keys if _MANY_POLICIES <= key.distinct < rows / _REPEATS]
    return min(repeated, key=lambda key: key.distinct).name if repeated else None


def _coordinates(spec: Spec, header: Header, columns: dict[str, Column]) -> list[Column]:
    names = (name for own in variables_of(spec).values() for name in own.coordinates or ())
    return [columns[name] for name in header.find(names).values()]


def _with_roles(book: Book, sample: Sample, roles: set[str]) -> Draft:
    """A draft that has the exposure and the claims as the spec gives them."""
    whole, draft = book.whole, Draft()
    order = np.argsort(whole.line)
    place = order[np.searchsorted(whole.line[order], sample.lines)]
    amounts = {name: values[place] for name, values in whole.measures.items()}
    draft.counts, draft.cost = amounts["claims"], amounts.get("cost")
    draft.exposure = amounts["exposure"] if np.ptp(amounts["exposure"]) else None
    draft.leave_out((column for column in sample.columns if column.name in roles), "")
    return draft


def _leave_out_keys_and_outcomes(
    draft: Draft, columns: list[Column], on_looks: bool
) -> list[Column]:
    """As `init` judges them. Gives the keys."""
    factors.leave_out_premiums(draft, columns)
    free = draft.free(columns)
    identifiers.leave_out_keys(draft, columns, exposure.find_dates(Draft(), columns))
    keys = [column for column in free if column in draft.taken]
    factors.leave_out_outcomes(draft, columns, outcomes.other_outcomes(draft, columns))
    draft.leave_out(outcomes.other_counts(draft, columns, on_looks), "it may count claims too")
    return keys


def _asked_for(
    asked: Sequence[str], own: dict[str, str], header: Header, barred: set[str]
) -> dict[str, str]:
    """Each variable's column. A column that the spec has under some name keeps that name."""
    found = {name: own[name] for name in asked if name in own}
    for column in header.find(name for name in asked if name not in own).values():
        found |= {name: column for name in own if own[name] == column} or {column: column}
    if problems := [
        f'"{column}" is a key, an exposure, a premium or an outcome in the spec, so it cannot be '
        "rated on. Take it out of the columns."
        for column in found.values()
        if column in barred
    ]:
        raise InputError(*problems)
    return found


def _variable(spec: Spec, name: str, column: Column, sample: Sample) -> Variable:
    """It is ordered if a curve would make sense of it."""
    settings = variable_of(spec, name) if name in variables_of(spec) else None
    settings = settings or spec.variables.get(name) or tables.Variable()
    in_use = Variable.all_of(spec).get(name)
    is_number = column.x is not None and not factors.is_code(column, sample.columns)
    is_number = is_number and (column.says("measure") or not column.says("code"))
    if in_use and not in_use.ordered and column.distinct > limits.UNDECLARED_NUMBERS:
        is_number = False  # the user has taken its many values as names
    is_set = bool(settings.bands or settings.order)
    ordered = is_set or bool(in_use and in_use.ordered) or (is_number and not settings.merge)
    ordered = ordered and not settings.numeric
    may_get_knots = ordered and not (is_set or settings.merge or keeps_levels(spec, name))
    most = EFFECTS[SMOOTH].most_values if may_get_knots else None
    return Variable(name, settings, spec.data.case_sensitive, ordered, most_values=most)
