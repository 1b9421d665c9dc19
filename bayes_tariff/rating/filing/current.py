"""Reading the tariff in force: from a table, from a saved fit, or from a column of premiums."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bayes_tariff.fitting import storage
from bayes_tariff.fitting.limit_loading import term_of
from bayes_tariff.fitting.rates import charges_on, with_charges
from bayes_tariff.io import labels
from bayes_tariff.io.labels import NEW_LEVEL
from bayes_tariff.kinds import Kind
from bayes_tariff.model.judgement import as_counted_by, as_steps, table_values
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.terms import Term, missing_factor
from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns, Portfolio, take
from bayes_tariff.portfolio.tariff_table import BASE_RATE, TariffTable, read_tariff_table
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.rating.filing.implied import implied_values
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM
from bayes_tariff.spec.models import priced_of, priced_perils
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Source, Tariff


@dataclass(frozen=True)
class Current:
    values: dict[str, Array]  # log relativities by term; NaN where unknown
    premium: Array  # of each priced row
    in_money: bool  # otherwise only the proportions between premiums mean anything
    notes: tuple[Note, ...] = ()
    new_level: dict[str, float] = field(default_factory=dict)  # the log rate of one, by term
    charges: Tariff = field(default_factory=Tariff)  # for a saved fit's minimum premium and fee
    dropped: tuple[str, ...] = ()  # its factors that the spec has not

    def rates_of(self, term: Term) -> Array:
        """Of the term's levels, and then of a new one."""
        own = self.values.get(term.name, np.full(term.size, np.nan))
        return np.exp(np.append(own, self.new_level.get(term.name, np.nan)))


def current_of(whole: Spec, portfolio: Portfolio, terms: list[Term]) -> Current | None:
    """From the table under [current], which perils may share, or else from the premium column."""
    spec = priced_perils(whole)[portfolio.peril]
    if spec.current is None and "premium" not in portfolio.measures:
        return None
    name = priced_of(spec)
    rows, ratio = rows_of(portfolio, name), KEY_RATIOS[name]
    columns = take(portfolio.columns, rows.record)
    charged = None
    if "premium" in portfolio.measures and ratio.amount == "cost" and ratio.weight != "claims":
        charged = portfolio.measures["premium"][rows.record]
    if spec.current is None:
        if charged is None or ratio.weight == "premium" or not charged.any():
            return None
        return Current(implied_values(terms, columns, charged, rows.w), charged, in_money=True)

    table = read_tariff_table(spec.current, "current", name, portfolio.peril, spec.data.accept)
    if portfolio.layer and not table.by_peril:
        raise InputError(
            f"{table.name} is one table, but large_losses.formula gives the excess its own, so "
            "their rates do not compare. Name today's premium under [data] in its place."
        )
    is_shared = len(whole.perils) > 1 and spec.current is whole.current
    if is_shared and not table.by_peril:
        raise InputError(
            f'{table.name} has no column "peril". Add it, or give each peril its own current.'
        )
    if limit := portfolio.variables.get(LIMIT_LOADING):
        terms = [*terms, term_of(limit)]
    base, charges = table.of(BASE_RATE), Tariff()
    if (folder := Path(spec.current.file or "")).is_dir():
        table, base, charges = _as_filed(folder, table, name, portfolio.peril)
        if charged is None and (folder / storage.FILE).is_file():
            columns |= _numbers_as_filed(folder, portfolio, terms, columns)
    values = {
        term.name: found for term in terms if (found := table_values(table, term)) is not None
    }
    if not values:
        raise InputError(
            f"{table.name} has none of the spec's factors; it has {quoted(table.factors)}. Name "
            "them alike."
        )
    new_level = {x: (table.of(x) or {}).get(NEW_LEVEL, np.nan) for x in values}
    dropped = sorted(set(table.factors) - {labels.header_key(x) for x in (BASE_RATE, *values)})
    if charged is None:
        eta = np.full(len(rows), sum((base or {}).values()), float)
        for term in terms:
            if (listed := table_values(table, term, rebase=False)) is not None:
                logs = np.nan_to_num(np.append(listed, new_level[term.name]))
                eta += logs[term.codes(columns, len(rows))] * term.multiplier(columns, len(rows))
        premium = rows.w * with_charges(np.exp(eta), charges_on(portfolio.peril, charges))
        in_money = base is not None and not dropped and name == PURE_PREMIUM
    else:
        premium, in_money = charged, True
    notes = tuple(Note(Kind.CURRENT, text) for text in _mismatches(table, terms, values, dropped))
    values = _against_base_levels(values, terms)
    return Current(values, premium, in_money, notes, new_level, charges, tuple(dropped))


def _as_filed(
    folder: Path, indicated: TariffTable, priced: str, peril: str
) -> tuple[TariffTable, dict[str, float] | None, Tariff]:
    """A saved fit's table in force, its base rate, and its minimum premium and fee.

    The table of a two-part fit is of the pure premium. Where we price one part alone, its indicated
    relativities of that part compare, less any controls, which were never charged for.
    """
    filed = read_tariff_table(Source(file=str(folder / "rates.csv")), "current", priced, peril)
    if priced != PURE_PREMIUM and labels.key(PURE_PREMIUM) in indicated.models:
        charged = {x: own for x, own in indicated.factors.items() if x in filed.factors}
        return replace(indicated, factors=charged), None, Tariff()
    return filed, filed.of(BASE_RATE), _charges(folder)


def _charges(folder: Path) -> Tariff:
    """From the fit, or from its export if the folder has only that."""
    if (folder / storage.FILE).is_file():
        return storage.load_spec(folder).tariff
    if not (path := folder / "rates.json").is_file():
        return Tariff()
    try:
        plan = json.loads(path.read_text("utf-8"))
        return Tariff(min_premium=plan["min_premium"] or None, fee=plan["fee"] or None)
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f'current: "{path}" is damaged, so its minimum premium and fee are not known. '
            "Restore it, or name the folder's rates.csv to go without them."
        ) from None


def _against_base_levels(values: dict[str, Array], terms: list[Term]) -> dict[str, Array]:
    """What an interaction has at our base levels goes to its margins, so that it is 1 there."""
    values, by_variables = dict(values), {frozenset(t.variables): t for t in terms}
    for term in sorted(terms, key=lambda term: -len(term.variables)):
        if term.effect.pooled or term.name not in values:
            continue
        for axis, factor in enumerate(term.factors):
            grid = values[term.name].reshape([len(x.levels) for x in term.factors])
            at_base = np.nan_to_num(grid.take(factor.base, axis))
            margin = by_variables.get(frozenset(term.variables) - {factor})
            if margin and margin.name in values:
                place = (margin.factors.index(x) for x in term.factors if x is not factor)
                moved = at_base[tuple(margin.combinations[:, k] for k in place)]
                values[margin.name] = values[margin.name] + moved
            elif len(term.variables) > 1:
                continue
            values[term.name] = (grid - np.expand_dims(at_base, axis)).ravel()
    return values


def _numbers_as_filed(
    folder: Path, portfolio: Portfolio, terms: list[Term], columns: Columns
) -> Columns:
    """A saved fit's rates are for its own origins and scales, which the spec may have changed."""
    saved, found = storage.load_variables(folder, portfolio.peril), {}
    for name in dict.fromkeys(name for term in terms for name in term.numerics):
        if name not in saved or not saved[name].numeric or saved[name].role != "rated":
            continue
        found[name] = as_counted_by(saved[name], portfolio.variables[name], columns[name])
        if factor := missing_factor(terms, name):
            found[name][columns[factor.name] > 0] = 0.0
        if np.isnan(found[name]).any():
            raise InputError(
                f'current: the fit in "{folder}" has other values for "{saved[name].source}", '
                "and ours do not tell which of them a policy has. Score the portfolio with that "
                "fit, and name the result in data.premium."
            )
    return found


def _mismatches(
    table: TariffTable, terms: list[Term], values: dict[str, Array], dropped: list[str]
) -> Iterator[str]:
    """Where the table's factors and levels are not the spec's."""
    for term in (term for term in terms if term.name in values):
        listed = {x: value for x, value in (table.of(term.name) or {}).items() if x != NEW_LEVEL}
        for text in _other_levels(term, listed):
            yield f'{table.name}: "{term.name}" {text}.'
        if len(absent := np.flatnonzero(np.isnan(values[term.name]) & ~term.at_base)):
            levels = quoted(term.labels[k] for k in absent)
            yield f'{table.name} has no "{term.name}" {levels}; they count as 1.'
    if dropped:
        yield (
            f"{table.name}: {quoted(dropped)} are not in the spec, and are left out of the "
            "current tariff."
        )


def _other_levels(term: Term, listed: dict[str, float]) -> Iterator[str]:
    if as_steps(listed, term):
        if any(factor.has_knots for factor in term.factors):
            yield "is read at the middle of each of our bands, so today's premiums are approximate"
        return
    level = term.find(listed)
    if unknown := [x for x, k in zip(listed, level, strict=True) if k < 0]:
        yield f"has {quoted(unknown)}, which the portfolio has not"
    if len(merged := np.flatnonzero(np.bincount(level[level >= 0]) > 1)):
        yield (
            f"is averaged by exposure within {quoted(term.labels[k] for k in merged)}, so today's "
            "premiums are approximate there"
        )
