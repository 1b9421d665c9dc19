"""The tariff in force, against the one that the data indicate."""

import json
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsqr

from bayes_tariff.design.earlier_tariff import as_counted_by, as_steps, table_values
from bayes_tariff.design.problem import Rows, rows_of
from bayes_tariff.design.terms import Term, missing_factor, patterns
from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.numerics.arrays import Array, indicator
from bayes_tariff.portfolio.portfolio import Columns, Portfolio, take
from bayes_tariff.portfolio.tariff_table import BASE_RATE, TariffTable, read_tariff_table
from bayes_tariff.reading import labels
from bayes_tariff.reading.labels import NEW_LEVEL
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM
from bayes_tariff.spec.models import perils_of, priced_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Source, Tariff
from bayes_tariff.tariff import storage
from bayes_tariff.tariff.experience import Experience
from bayes_tariff.tariff.rates import rates_of, with_charges
from bayes_tariff.tariff.result import Peril
from bayes_tariff.tariff.tables import stacked

_CHANGES = np.array([-50, -30, -20, -10, -5, 0, 5, 10, 20, 30, 50, 100])  # per cent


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
    spec = perils_of(whole)[portfolio.peril]
    is_shared = len(whole.perils) > 1 and whole.perils[portfolio.peril].current is None
    name = priced_of(spec)
    if spec.current is None and "premium" not in portfolio.measures:
        return None
    rows, ratio = rows_of(portfolio, name), KEY_RATIOS[name]
    columns = take(portfolio.columns, rows.record)
    charged = None
    if "premium" in portfolio.measures and ratio.amount == "cost" and ratio.weight != "claims":
        charged = portfolio.measures["premium"][rows.record]
    if spec.current is None:
        if charged is None or ratio.weight == "premium" or not charged.any():
            return None
        return Current(_implied(terms, columns, charged, rows.w), charged, True)
    table = read_tariff_table(spec.current, "current", name, portfolio.peril)
    if portfolio.peril and is_shared and not table.by_peril:
        raise InputError(
            f'{table.name} has no column "peril". Add it, or give each peril its own current.'
        )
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
    log_rate, notes = np.full(len(rows), sum((base or {}).values()), float), []
    for term in terms:
        if (own := table_values(table, term, rebase=False)) is None:
            continue
        listed = {x: value for x, value in (table.of(term.name) or {}).items() if x != NEW_LEVEL}
        own = np.nan_to_num(np.append(own, new_level[term.name]))
        notes += _match_notes(table.name, term, listed)
        log_rate += own[term.codes(columns, len(rows))] * term.multiplier(columns, len(rows))
        if len(absent := np.flatnonzero(np.isnan(values[term.name]) & ~term.at_base)):
            notes.append(
                Note(
                    "current",
                    f'{table.name} has no "{term.name}" {quoted(term.labels[k] for k in absent)}; '
                    "they count as 1.",
                )
            )
    if unused := sorted(set(table.factors) - {labels.header_key(x) for x in (BASE_RATE, *values)}):
        notes.append(
            Note(
                "current",
                f"{table.name}: {quoted(unused)} are not in the spec, and are left out of the "
                "current tariff.",
            )
        )
    current = Current(
        _against_base_levels(values, terms),
        rows.w * with_charges(np.exp(log_rate), Tariff() if portfolio.peril else charges),
        base is not None and not unused and name == PURE_PREMIUM,
        tuple(notes),
        new_level,
        charges,
        tuple(unused),
    )
    return current if charged is None else replace(current, premium=charged, in_money=True)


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


def _match_notes(source: str, term: Term, listed: dict[str, float]) -> list[Note]:
    level, messages = term.find(listed), []
    if as_steps(listed, term):
        what = "is read at the middle of each of our bands, so today's premiums are approximate"
        is_approximate = any(factor.has_knots for factor in term.factors)
        return [Note("current", f'{source}: "{term.name}" {what}.')] * is_approximate
    if unknown := [x for x, k in zip(listed, level, strict=True) if k < 0]:
        messages.append(f"has {quoted(unknown)}, which the portfolio has not")
    if len(merged := np.flatnonzero(np.bincount(level[level >= 0]) > 1)):
        messages.append(
            f"is averaged by exposure within {quoted(term.labels[k] for k in merged)}, so today's "
            "premiums are approximate there"
        )
    return [Note("current", f'{source}: "{term.name}" {text}.') for text in messages]


def by_level(current: Current, peril: Peril, experience: Experience) -> pd.DataFrame:
    """A level is underpriced if its expected loss ratio is above the target, or the portfolio's."""
    draws, loading, target = peril.rated, peril.net_loading, peril.spec.tariff.target_loss_ratio
    rows, portfolio, tables = experience.rows, experience.portfolio, []
    observed = portfolio.observed_loading * portfolio.recovery_loading
    observed *= 1 if rows.y.any() else np.nan  # a selection may have read no claims
    money = 1.0 if current.in_money else np.nan
    bar = (
        target / loading
        if target and current.in_money
        else experience.total / current.premium.sum()
    )
    for term in (term for term in draws.terms if not term.is_offset):
        logs, now = (
            draws.values[term.name],
            current.values.get(term.name, np.full(term.size, np.nan)),
        )
        indicated = rates_of(peril.tables["rates"], term)[: term.size]
        if term.factors and term.name in draws.new_level and len(term.variables) == 1:
            base = term.factors[0].base  # ours has no base level, so anchor theirs on it
            now = now - now[base] + np.log(indicated[base])
        table = pd.DataFrame(
            {
                "factor": term.name,
                "level": term.labels,
                "current": np.exp(now),
                "indicated": indicated,
            }
        )
        table["change"] = table["indicated"] / table["current"] - 1
        table["p_higher"] = np.where(
            np.isnan(now) | (np.ptp(logs, axis=1) == 0), np.nan, (logs > now[:, None]).mean(axis=1)
        )
        if not term.numerics:
            grouping = experience.groupings[term.name]
            premium = grouping.totals(current.premium)
            premium[premium == 0] = np.nan
            ratio = experience.by_level[term.name] / premium[:, None]
            table["p_underpriced"] = np.where(np.isnan(premium), np.nan, (ratio > bar).mean(axis=1))
            table["premium"] = premium * money
            table["loss_ratio"] = observed * grouping.totals(rows.w * rows.y) / premium * money
            table["expected_loss_ratio"] = loading.mean() * ratio.mean(axis=1) * money
        tables.append(table)
    columns = ["factor", "level", "current", "indicated", "change", "p_higher", "p_underpriced"]
    return stacked(tables, [*columns, "premium", "loss_ratio", "expected_loss_ratio"])


def premium_changes(current: Current, new: Array, rows: Rows, sampled: Array) -> pd.DataFrame:
    """Shares of the policies and exposure by change in premium: as filed, and at an equal total."""
    used = sampled[rows.record] & (current.premium > 0)
    names = [
        f"below {_CHANGES[0]:+d}%",
        *(f"{a:+d}% to {b:+d}%" for a, b in pairwise(_CHANGES)),
        f"{_CHANGES[-1]:+d}% or more",
    ]
    bases = {"at an equal total": current.premium.sum() / new.sum()} | (
        {"as filed": 1.0} if current.in_money else {}
    )
    tables = []
    for basis, scale in bases.items():
        band = np.searchsorted(
            _CHANGES,
            np.round(100 * (scale * new[used] / current.premium[used] - 1), 9),
            side="right",
        )
        shares = {
            k: np.bincount(band, w, len(names)) / w.sum()
            for k, w in (("policies", rows.count[used]), ("exposure", rows.w[used]))
        }
        tables.append(
            pd.DataFrame(
                {
                    "basis": basis,
                    "change": names,
                    **shares,
                    "overall": scale * new.sum() / current.premium.sum() - 1,
                }
            )
        )
    return pd.concat(tables, ignore_index=True)


def _implied(
    terms: list[Term], columns: dict[str, Array], premium: Array, w: Array
) -> dict[str, Array]:
    """The relativities that best explain log premium; exact if it is built from these factors."""
    paid = premium > 0
    columns, w, premium = take(columns, paid), w[paid], premium[paid]
    place, first = patterns(terms, columns, len(w))
    weight, columns = np.bincount(place, w), take(columns, first)
    # A random term gets a base level here, and one that is nested takes what is left.
    free = [
        np.flatnonzero(~(t.combinations == [f.base for f in t.factors]).any(axis=1)) for t in terms
    ]
    parts = [
        indicator(t.codes(columns, len(first)), t.size + 1, t.multiplier(columns, len(first)))[:, k]
        for t, k in zip(terms, free, strict=True)
    ]
    matrix = sparse.diags_array(np.sqrt(weight)) @ sparse.hstack(
        [sparse.csr_array(np.ones((len(first), 1))), *parts], format="csr"
    )
    norm = np.sqrt(matrix.power(2).sum(axis=0))
    scaled = matrix @ sparse.diags_array(1 / np.where(norm > 0, norm, 1))
    target = np.sqrt(weight) * np.log(np.bincount(place, premium) / weight)
    solution = lsqr(scaled, target, atol=1e-13, btol=1e-13, iter_lim=5000)[0] / np.where(
        norm > 0, norm, np.nan
    )
    values = {term.name: np.zeros(term.size) for term in terms}
    for term, levels, part in zip(
        terms, free, np.split(solution[1:], np.cumsum([len(k) for k in free])), strict=False
    ):
        values[term.name][levels] = part
    return values
