"""The factors in order of importance, and what is found of each."""

from collections.abc import Iterable

import pandas as pd
from scipy import special

from bayes_tariff.fitting.exhibits.importance import factors_in
from bayes_tariff.fitting.indicated import IndicatedPeril
from bayes_tariff.model.terms import Term
from bayes_tariff.report.results import PerilResult, Result

_RARELY = 0.01  # how seldom chance may put so many levels outside their bands, for a finding


def of_peril(peril: IndicatedPeril) -> pd.Series:
    """Each factor's typical change, with the controls last. A fit in format 1 has none."""
    if "importance" not in peril.exhibits:
        return pd.Series(dtype=float)
    return _rated_first(peril.exhibits["importance"].set_index("factor")["typical_change"], [peril])


def of_product(result: Result) -> pd.Series:
    """The perils' typical changes, averaged by their premiums."""
    changes = pd.DataFrame({name: of_peril(peril) for name, peril in result.perils.items()})
    whole = changes.fillna(0.0) @ premium_shares(result)
    return _rated_first(whole.sort_values(ascending=False, kind="stable"), result.perils.values())


def premium_shares(result: Result) -> pd.Series:
    """Of each peril, the largest first."""
    premiums = pd.Series(
        {k: x.tables["premiums"]["premium"].iloc[0] for k, x in result.perils.items()}
    )
    return (premiums / premiums.sum()).sort_values(ascending=False, kind="stable")


def controls_of(perils: Iterable[IndicatedPeril]) -> list[str]:
    controls = (x for peril in perils for x in peril.variables.values() if x.role != "rated")
    return list(dict.fromkeys(variable.source for variable in controls))


def _rated_first(changes: pd.Series, perils: Iterable[IndicatedPeril]) -> pd.Series:
    is_control = changes.index.isin(controls_of(perils))
    return changes.iloc[is_control.argsort(kind="stable")]


def in_order(terms: Iterable[Term], changes: pd.Series) -> list[Term]:
    """An interaction comes after the less important of its factors."""
    places = {factor: place for place, factor in enumerate(changes.index)}

    def place(term: Term) -> tuple[bool, int, int]:
        ranks = [places.get(factor, 0) for factor in factors_in(term)]
        return term.is_control, max(ranks), len(ranks) * bool(places)

    return sorted(terms, key=place)


def misfits(peril: PerilResult) -> dict[str, tuple[int, int]]:
    """The terms with too many levels outside the band for chance: how many, and out of how many."""
    table, by_term = peril.tables["one_way"], {}
    if "chance_lower" not in table:
        return {}
    for term, rows in table[table["expected"] > 0].groupby("factor", sort=False):
        outside = (
            ~rows["actual"].round(6).between(rows["chance_lower"], rows["chance_upper"])
        ).sum()
        if special.bdtrc(outside - 1, len(rows), 1 - peril.interval) < _RARELY:
            by_term[str(term)] = int(outside), len(rows)
    return by_term
