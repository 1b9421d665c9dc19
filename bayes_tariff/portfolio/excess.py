"""What pricing the excess over a cap needs: a portfolio of its own, and bands of the limit."""

from dataclasses import replace

import numpy as np

from bayes_tariff.io.labels import MISSING
from bayes_tariff.notes import InputError, amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import in_bands
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.portfolio.records import CHARGED
from bayes_tariff.portfolio.variables import LIMIT_LOADING, Variable
from bayes_tariff.spec.models import CAPPED, EXCESS, layers_of, perils_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import LargeLosses
from bayes_tariff.spec.terms import variables_of

_FEW_LIMITS = 30
_STEPS = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 7.5)  # of a power of ten
_REACH = 10  # times the highest limit


def as_priced(spec: Spec, book: Book) -> Book:
    """With a portfolio for each rate table: two for a peril whose excess has a formula."""
    tables: dict[str, Portfolio] = {}
    for peril, peril_spec in perils_of(spec).items():
        portfolio, layers = book.perils[peril], layers_of(peril, peril_spec)
        if len(layers) == 1:
            tables[peril] = _with_limit(portfolio, peril_spec)
            continue
        (capped, of_capped), (excess, _) = layers.items()
        tables[capped] = _with_limit(
            _capped(replace(portfolio, peril=capped), of_capped), peril_spec
        )
        tables[excess] = _with_limit(_excess(replace(portfolio, peril=excess)), peril_spec)
    return replace(
        book,
        whole=_with_whole_premium(book),
        perils=tables,
        unsplit=book.perils,
        has_whole_premium="premium" in book.whole.measures,
    )


def _with_whole_premium(book: Book) -> Portfolio:
    """A peril's premium is for both its tables, so it can be compared only in the sum."""
    whole, perils = book.whole, book.perils.values()
    if "premium" in whole.measures or not all("premium" in x.measures for x in perils):
        return whole
    premium, charged = np.zeros((2, len(whole)))
    histories, history = [x.history for x in perils if x.history], whole.history
    for peril in perils:
        premium[peril.place] += peril.measures["premium"]
        charged[peril.place] += peril.as_charged
    if history and history.by_day is not None:
        days = [x.by_day for x in histories if x.by_day is not None]
        sums = {x: sum(of.get(x, of["premium"]) for of in days) for x in ("premium", CHARGED)}
        is_level = all(x.is_level for x in histories)
        history = replace(
            history, by_day=history.by_day.assign(**sums), charged=charged, is_level=is_level
        )
    return replace(whole, measures=whole.measures | {"premium": premium}, history=history)


def _capped(portfolio: Portfolio, spec: Spec) -> Portfolio:
    used = {*variables_of(spec), LIMIT_LOADING}
    variables = {
        x: variable
        for x, variable in portfolio.variables.items()
        if (variable.missing_of or x) in used
    }
    columns = {name: portfolio.columns[name] for name in variables}
    measures = {name: x for name, x in portfolio.measures.items() if name != "premium"}
    return replace(
        portfolio,
        variables=variables,
        columns=columns,
        measures=measures,
        observed_loading=1.0,
        reported_cost=_reported_cost(portfolio)[0],
        layer=CAPPED,
    )


def _excess(portfolio: Portfolio) -> Portfolio:
    """Each claim above the cap costs the mean excess, so the model of its cost is one of chance.

    A policy whose limit keeps it below the cap has no exposure to the excess.
    """
    sizes, cap, cost = portfolio.sizes, portfolio.cap or np.inf, np.zeros(len(portfolio))
    if sizes and (large := sizes.take(sizes.size > cap)).number.any():
        mean = np.average(large.size - cap, weights=large.number)
        cost = mean * np.bincount(large.record, large.number, len(portfolio))
    is_open = True if portfolio.limit is None else portfolio.limit > cap
    measures = {x: portfolio.measures[x] * is_open for x in ("exposure", "claims")} | {"cost": cost}
    excess = replace(portfolio, measures=measures, singles=None, notes=(), reconciliation=None)
    known, reported = portfolio.known, _reported_cost(portfolio)[1]
    known = None if known is None else known * is_open
    return replace(excess, observed_loading=1.0, layer=EXCESS, known=known, reported_cost=reported)


def _reported_cost(portfolio: Portfolio) -> tuple[Array | None, Array | None]:
    """In the capped cost and in the excess, which share it as they do the developed cost."""
    if portfolio.reported_cost is None:
        return None, None
    capped = portfolio.reported_cost * portfolio.share_below_cap()
    return capped, portfolio.reported_cost - capped


def check_excess(portfolio: Portfolio) -> None:
    if portfolio.layer == EXCESS and not portfolio.measures["cost"].any():
        raise InputError(
            f"large_losses.formula: no claim is above the cap of {amount(portfolio.cap or 0)}, so "
            "there is no chance to rate. Lower the cap, or remove the formula."
        )


def _with_limit(portfolio: Portfolio, spec: Spec) -> Portfolio:
    """With the factor that the loading follows, if the policies' limits differ in this layer."""
    limit, cap = portfolio.limit, portfolio.cap
    if limit is None or not (cap and spec.large_losses):
        return portfolio
    within = {CAPPED: (0, cap), EXCESS: (cap, np.inf)}.get(portfolio.layer or "", (0, np.inf))
    if len(np.unique(np.clip(limit, *within))) < 2:
        return portfolio
    edges = _edges(np.unique(limit), cap, spec.large_losses)  # the same in both layers
    variable = Variable.of_limit(spec).with_settings(bands=edges)
    cells = in_bands(np.where(np.isinf(limit), np.nan, limit), variable.settings)
    levels = [x for x in cells.categories if x != MISSING or np.isinf(limit).any()]
    codes, can_pass = cells.codes.astype(np.int64), limit > cap
    weight = portfolio.count * (can_pass if can_pass.any() else limit > 0)
    span = np.array([0, np.max(variable.settings.bands or cap)])
    base = int(np.bincount(codes, weight).argmax())
    variable = replace(variable, levels=tuple(levels), base=base, span=span)
    return replace(
        portfolio,
        variables=portfolio.variables | {variable.name: variable},
        columns=portfolio.columns | {variable.name: codes},
    )


def _edges(limits: Array, cap: float, settings: LargeLosses) -> list[float]:
    """Each limit if they are few, and round amounts, so that a new limit has a band near it."""
    limits = np.append(limits[np.isfinite(limits) & (limits > 0)], [cap, *settings.limits])
    lowest, highest = limits.min(), _REACH * limits.max()
    powers = range(int(np.floor(np.log10(lowest))), int(np.ceil(np.log10(highest))) + 1)
    edges = {float(f"{step}e{power}") for power in powers for step in _STEPS}
    edges |= {*limits.tolist()} if len(limits) <= _FEW_LIMITS else {lowest, cap, *settings.limits}
    return sorted(x for x in edges if lowest <= x <= highest)
