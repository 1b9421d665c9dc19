"""The columns that a search may rate on, given what a spec says of the others."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from bayes_tariff.comparison.folds import period_of
from bayes_tariff.effects import SMOOTH
from bayes_tariff.io.table import Header
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.portfolio.reduction import role_columns
from bayes_tariff.portfolio.variables import Variable, has_set_levels
from bayes_tariff.search.bands import banded_variable
from bayes_tariff.search.starter import evidence, factors, identifiers, outcomes
from bayes_tariff.search.starter.columns import Column, Sample
from bayes_tariff.search.starter.draft import HAS_ROLE, Draft
from bayes_tariff.search.starter.exposure import find_dates
from bayes_tariff.spec import limits, tables
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import source_of, variable_of, variables_of

_MANY_POLICIES = 200  # a key has at least so many values
_REPEATS = 1.05  # rows for each of them
_TO_OVERRULE = " To try one all the same, name it in --columns (columns= in Python)."


@dataclass(frozen=True)
class Candidates:
    variables: list[Variable]
    left_out: dict[str, str]  # each other column that has no role in the spec, and why
    repeated_key: str | None  # if policies have several rows
    years: list[str]  # the variables that hold calendar years
    notes: list[Note]


def candidates_of(
    spec: Spec,
    book: Book,
    sample: Sample,
    asked: Sequence[str] | None,
    group: str | None,
    time: str | None,
) -> Candidates:
    """Those `asked` for, or else the spec's variables and each column that `init` would rate on.

    A variable that the spec has is the user's word that its column may be rated on. A term of the
    column that splits the rows cannot be confirmed, so that is never a candidate.
    """
    header, columns = book.whole.header, {column.name: column for column in sample.columns}

    def named(names: Iterable[str | None]) -> list[Column]:
        return [columns[x] for x in header.find(filter(None, names)).values() if x in columns]

    in_spec = {name: columns[x] for name, x in _columns_in_spec(spec, header, columns).items()}
    filters, split_by = named(spec.data.only), named([group, time])
    roles = [x for x in named(chain(*role_columns(spec))) if x not in filters]
    draft = _with_roles(book, sample, roles)
    keys = _leave_out_keys_and_outcomes(draft, sample.columns)
    rated = [*in_spec.values(), *named(x for x in asked or () if x not in in_spec)]
    keys = [x for x in keys if x not in rated]
    keys += named(tables.listed(spec.data.policy))
    for column in named([time]):
        draft.leave_out(_periods(column, sample.columns), f'it follows "{column.name}"')
    if asked is None:
        coordinates = (
            x for settings in variables_of(spec).values() for x in settings.coordinates or ()
        )
        draft.leave_out(named(coordinates), "it places the regions on a map")
    for column in (x for x in in_spec.values() if x not in roles):
        draft.taken.pop(column, None)
    draft.taken |= {x: "the rows are split by it" for x in split_by if x not in roles}
    if asked is None:
        wanted = _by_default(draft, in_spec, sample.columns, roles + split_by)
        surprising = [x for x in sample.columns if x not in split_by]
    else:
        asked_for = _asked_for(draft, in_spec, asked, header, columns, split_by)
        wanted = {name: column for name, column in asked_for.items() if column not in draft.taken}
        surprising = list(asked_for.values())
    variables = [_variable(spec, name, column, sample) for name, column in wanted.items()]
    used = {*wanted.values(), *(in_spec.get(source_of(spec, name)) for name in variables_of(spec))}
    left_out = {
        x.name: why for x in sample.columns if x not in used and (why := draft.taken.get(x))
    }
    years = [name for name, column in wanted.items() if identifiers.holds_years(column)]
    to_tell = {name: why for name, why in left_out.items() if columns[name] in surprising}
    notes = _on_left_out(to_tell, were_asked_for=asked is not None)
    return Candidates(variables, left_out, _repeated(keys, len(sample)), years, notes)


def _by_default(
    draft: Draft, in_spec: dict[str, Column], columns: list[Column], barred: list[Column]
) -> dict[str, Column]:
    factors.choose_factors(draft, columns)
    others = (x for x in draft.free(columns) if x.name not in in_spec and x not in in_spec.values())
    return {name: x for name, x in in_spec.items() if x not in barred} | {x.name: x for x in others}


def _asked_for(
    draft: Draft,
    in_spec: dict[str, Column],
    asked: Sequence[str],
    header: Header,
    columns: dict[str, Column],
    split_by: list[Column],
) -> dict[str, Column]:
    """Each variable's column. A column that the spec has under some name keeps that name.

    Those that cannot be tried, and all that were not asked for, are left out of the draft.
    """
    wanted = {name: in_spec[name] for name in asked if name in in_spec}
    for given in header.find(name for name in asked if name not in in_spec).values():
        if given not in columns:
            raise InputError(f'"{given}" holds lists or records. Take it out of the columns.')
        column = columns[given]
        wanted |= {name: column for name in in_spec if in_spec[name] is column} or {given: column}
    if problems := [
        f'"{column.name}" is a key, an exposure, a premium or an outcome in the spec, so it cannot '
        "be rated on. Take it out of the columns."
        for column in wanted.values()
        if draft.has_role(column)
    ]:
        raise InputError(*problems)
    for name, column in wanted.items():
        if column not in split_by:
            draft.taken.pop(column, None)  # the user's word goes before any guess
        if name not in in_spec and (reason := factors.unusable(column)):
            draft.leave_out([column], reason)
    others = (x for x in columns.values() if x not in wanted.values() and not draft.has_role(x))
    draft.taken |= dict.fromkeys(others, "it is not among the columns to try")
    return wanted


def _on_left_out(left_out: dict[str, str], were_asked_for: bool) -> list[Note]:
    """Most of the reasons are guesses, so the user must hear of them."""
    by_reason: dict[str, list[str]] = {}
    for name, why in left_out.items():
        by_reason.setdefault(why, []).append(name)
    said = [f"{quoted(names, 30)} ({why})" for why, names in by_reason.items()]
    remedy = "" if were_asked_for else _TO_OVERRULE
    message = f"These columns are not tried: {'; '.join(said)}.{remedy}"
    return [Note(Kind.LEFT_OUT, message, warning=were_asked_for)] if said else []


def _periods(time: Column, columns: list[Column]) -> list[Column]:
    """Such as the year of a date. Later rows have levels of them that earlier ones lack."""
    x = time.days
    if x is None:
        x = np.array([period_of(text or "") for text in time.texts.to_pylist()])[time.codes]
    return [column for column in columns if evidence.follows(column, x)]


def _columns_in_spec(spec: Spec, header: Header, columns: dict[str, Column]) -> dict[str, str]:
    """The column of each variable in the spec, apart from the bands of an earlier search."""
    known = [*(source_of(spec, name) for name in variables_of(spec)), *spec.variables]
    matches = {name: header.matches(variable_of(spec, name).column or name) for name in known}
    return {
        name: column
        for name, spellings in matches.items()
        for column in spellings
        if column in columns and not banded_variable(spec, name)
    }


def _repeated(keys: list[Column], rows: int) -> str | None:
    """The coarsest, since a customer's policies are alike too. No value of a key is common."""
    keys = [key for key in keys if np.bincount(key.codes).max() < 4 * rows / _MANY_POLICIES]
    repeated = [key for key in keys if _MANY_POLICIES <= key.distinct < rows / _REPEATS]
    return min(repeated, key=lambda key: key.distinct).name if repeated else None


def _with_roles(book: Book, sample: Sample, roles: list[Column]) -> Draft:
    """A draft that has the exposure and the claims as the spec gives them."""
    whole, draft = book.whole, Draft()
    order = np.argsort(whole.line)
    place = order[np.searchsorted(whole.line[order], sample.lines)]
    amounts = {name: values[place] for name, values in whole.measures.items()}
    draft.counts, draft.cost = amounts["claims"], amounts.get("cost")
    draft.exposure = amounts["exposure"] if np.ptp(amounts["exposure"]) else None
    draft.leave_out(roles, HAS_ROLE)
    return draft


def _leave_out_keys_and_outcomes(draft: Draft, columns: list[Column]) -> list[Column]:
    """As `init` judges them. Gives the keys."""
    factors.leave_out_premiums(draft, columns)
    free = draft.free(columns)
    identifiers.leave_out_keys(draft, columns, find_dates(Draft(), columns))
    keys = [column for column in free if column in draft.taken]
    factors.leave_out_outcomes(draft, columns, outcomes.other_outcomes(draft, columns))
    draft.leave_out(outcomes.other_counts(draft, columns), "it may count claims too")
    return keys


def _variable(spec: Spec, name: str, column: Column, sample: Sample) -> Variable:
    """It is ordered if a curve would make sense of it."""
    settings = variable_of(spec, name) if name in variables_of(spec) else None
    settings = settings or spec.variables.get(name) or tables.Variable()
    in_use = Variable.all_of(spec).get(name)
    is_number = column.x is not None and not factors.is_code(column, sample.columns)
    is_number = is_number and (column.says("measure") or not column.says("code"))
    if in_use and not in_use.ordered and column.distinct > limits.UNDECLARED_NUMBERS:
        is_number = False  # the user has taken its many values as names
    has_order = bool(settings.bands or settings.order)
    ordered = has_order or bool(in_use and in_use.ordered) or (is_number and not settings.merge)
    ordered = ordered and not settings.numeric
    may_get_knots = ordered and not has_set_levels(spec, name, settings)
    most = SMOOTH.most_values if may_get_knots else None
    return Variable(name, settings, spec.data.case_sensitive, ordered, most_values=most)
