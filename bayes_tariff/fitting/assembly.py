"""From what was fitted to the indicated tariff, with the exhibits that show it."""

import platform
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib import metadata
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.fitting import controls
from bayes_tariff.fitting.checks import ModelChecks, TailChecks, development_checks
from bayes_tariff.fitting.development import DEVELOPMENT, development_table
from bayes_tariff.fitting.exhibits import large_losses, relativities
from bayes_tariff.fitting.exhibits.importance import importance
from bayes_tariff.fitting.exhibits.predictive_checks import predictive_check
from bayes_tariff.fitting.exhibits.priors import priors
from bayes_tariff.fitting.exhibits.stand_ins import stand_ins
from bayes_tariff.fitting.exhibits.thin_ends import thin_ends
from bayes_tariff.fitting.exhibits.total import Total, simulated_total, sum_of, total_table
from bayes_tariff.fitting.experience import (
    Experience,
    LevelSums,
    experience_of,
    level_sums,
    one_way,
)
from bayes_tariff.fitting.indicated import Indicated, IndicatedPeril, Rates
from bayes_tariff.fitting.large_claims import large_claims_of
from bayes_tariff.fitting.limit_loading import limit_loadings, with_limit_rates
from bayes_tariff.fitting.nearest_table import nearest_table
from bayes_tariff.fitting.tables import Makers, Tables, once
from bayes_tariff.model.control_notes import unsure_projections
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import Values
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.tail import LARGE_LOSSES
from bayes_tariff.model.terms import level_matrix
from bayes_tariff.notes import about
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Book, take
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.spec.key_ratios import KEY_RATIOS, TWO_PARTS
from bayes_tariff.spec.models import CAPPED, EXCESS, priced_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import column_key

if TYPE_CHECKING:
    from bayes_tariff.fitting.analysis import Analysis

# Each table that is simulated has its own stream, so that the order of making them changes none.
_TOTAL, _PREDICTIVE_CHECKS, _TAIL_QUANTILES = 1, 2, 3


_LIBRARIES = ("bayes-tariff", "pymc", "pytensor", "arviz", "numpy", "scipy", "pandas", "numba")

Expected = Mapping[str, Callable[[], Experience]]  # by peril: what the tariff expects of a book


class _Assembled(NamedTuple):
    peril: IndicatedPeril
    experience: Callable[[], Experience]
    total: Callable[[], Total]


def indicated_tariff(
    spec: Spec, book: Book, analyses: "Mapping[str, Analysis]", seed: int
) -> tuple[Indicated, Expected]:
    """Also what it expects of the book, since its exhibits and the filing's share that work."""
    parts = {name: _assembled(analysis) for name, analysis in analyses.items()}
    perils = {name: part.peril for name, part in parts.items()}
    makers: Makers = {"total": lambda: total_table(sum_of([x.total() for x in parts.values()]))}
    if book.whole.reconciliation is not None:
        makers["reconciliation"] = book.whole.reconciliation.copy
    indicated = Indicated(
        spec=spec,
        perils=perils,
        source=book.whole.header.name,
        rows_read=book.whole.rows_read,
        file_facts=book.file_facts,
        totals=book.whole.totals,
        fingerprint=book.fingerprint(),
        seed=seed,
        versions=_versions(),
        notes=(*book.notes, *(x for name in perils for x in about(name, perils[name].notes))),
        exhibits=Tables(makers),
    )
    return indicated, {name: part.experience for name, part in parts.items()}


def _assembled(analysis: "Analysis") -> _Assembled:
    spec, portfolio, tail = analysis.spec, analysis.portfolio.earned(), analysis.tail
    development, basis = analysis.development, portfolio.basis
    priced, name = analysis.priced, priced_of(spec)
    # What the model expects of the portfolio, and what the tariff does. Controls set them apart.
    of_model = by_now = once(lambda: experience_of(priced, portfolio, name))
    if analysis.portfolio.known is not None:  # only the claims that are reported can be compared
        by_now = once(lambda: experience_of(priced, analysis.portfolio, name))
    control_shifts: Values = {}
    without_controls = None
    if any(term.is_control for term in priced.terms):
        control_shifts, without_controls = controls.without_controls(priced, portfolio, name)
    rated = controls.rated(priced, control_shifts)
    logs, limit = once(lambda: _nearest(rated, analysis)), portfolio.variables.get(LIMIT_LOADING)
    by_limit = _limit_loadings(rated, logs(), analysis) if limit else None

    @once
    def of_tariff() -> Experience:
        if limit:
            return experience_of(peril.rated, portfolio, name)
        return without_controls or of_model()

    @once
    def rates() -> Rates:
        if limit and by_limit is not None:
            return Rates.from_logs(peril.rated, with_limit_rates(logs(), limit, by_limit))
        return Rates.from_logs(rated, logs())

    @once
    def total() -> Total:
        claims_are_given = KEY_RATIOS[name].weight == "claims"
        rng = _stream(analysis, _TOTAL)
        return simulated_total(analysis.parts, of_model(), tail, claims_are_given, rng)

    sums, ends = once(lambda: _level_sums(analysis, by_now())), thin_ends(rated, portfolio)
    level, models = spec.sampling.interval, analysis.models.values()
    fits, references = [x.classical for x in models], [x.posterior.reference for x in models]
    makers: Makers = {
        "relativities": lambda: relativities.relativities(analysis),
        "parameters": lambda: relativities.parameters(analysis, rated),
        "validation": lambda: _validation(analysis),
        "coefficients": lambda: relativities.coefficients(fits, level),
        "factor_tests": lambda: relativities.factor_tests(fits),
        "one_way": lambda: one_way(by_now(), sums(), analysis.parts, level),
        "importance": lambda: importance(priced, rated, portfolio, name),
        "total": lambda: total_table(total()),
        "predictive_checks": lambda: _predictive_checks(analysis),
        "priors": lambda: priors(references, tail.classical.tail if tail else None),
    }
    if control_shifts:
        makers["stand_ins"] = lambda: stand_ins(analysis, rated, of_tariff(), rates().by_term)
    makers |= _of_large_losses(analysis)
    if basis.pattern and portfolio.layer != EXCESS:
        makers["development"] = lambda: development_table(basis, development, level)
    if portfolio.reconciliation is not None:
        makers["reconciliation"] = portfolio.reconciliation.copy

    statistics = {x: model.posterior.sample.statistics for x, model in analysis.models.items()}
    statistics |= {LARGE_LOSSES: tail.sample.statistics} if tail else {}
    statistics |= {DEVELOPMENT: development.sample.statistics} if development else {}
    draws = {x: model.draws for x, model in analysis.models.items()}
    has_sizes = KEY_RATIOS[name].amount == "cost" and portfolio.layer != EXCESS
    peril = IndicatedPeril(
        name=portfolio.peril,
        spec=spec,
        variables=portfolio.variables,
        draws=draws,
        tail=tail.sample.parameters if tail else {},
        control_shifts=control_shifts,
        by_limit=by_limit,
        rates=rates,
        cap=portfolio.cap,
        layer=portfolio.layer,
        large_loss_loading=float(analysis.loading.mean()),
        recovery_loading=portfolio.recovery_loading,
        basis=CostBasis(development.pattern if development else basis.pattern, basis.index),
        large_claims=large_claims_of(portfolio, draws) if has_sizes else None,
        totals=portfolio.totals,
        level_sums=sums,
        thin_ends=ends,
        fingerprint=portfolio.fingerprint(),
        checks={x: ModelChecks.of(model) for x, model in analysis.models.items()},
        tail_checks=TailChecks.of(tail) if tail else None,
        development_checks=development_checks(development) if development else None,
        statistics=statistics,
        notes=(*analysis.notes(), *unsure_projections(priced, level)),
        exhibits=Tables(makers),
    )
    return _Assembled(peril, of_tariff, total)


@cache
def _versions() -> dict[str, str | None]:
    return {"python": platform.python_version(), **{x: metadata.version(x) for x in _LIBRARIES}}


def _nearest(rated: Draws, analysis: "Analysis") -> Array:
    portfolio = analysis.portfolio.earned()
    rows = rows_of(portfolio, priced_of(analysis.spec))
    models = [model.problem.mean for model in analysis.models.values()]
    return nearest_table(rated, models, take(portfolio.columns, rows.record), rows)


def _limit_loadings(rated: Draws, logs: Array, analysis: "Analysis") -> Array:
    portfolio, settings = analysis.portfolio, analysis.spec.large_losses
    rows = rows_of(portfolio, priced_of(analysis.spec))
    eta = level_matrix(rated.terms, take(portfolio.columns, rows.record), len(rows)) @ logs
    premiums = np.bincount(rows.record, rows.w * np.exp(eta), len(portfolio))
    tail = analysis.tail.sample.parameters if analysis.tail else {}
    largest = settings.largest if settings else None
    rated_on = {column_key(x.column) for term in analysis.parts[-1].terms for x in term.variables}
    is_rated = column_key(portfolio.variables[LIMIT_LOADING].column) in rated_on
    return limit_loadings(portfolio, premiums, analysis.loading, tail, largest, is_rated)


def _stream(analysis: "Analysis", number: int) -> np.random.Generator:
    return np.random.default_rng([*analysis.entropy, number])


def _validation(analysis: "Analysis") -> pd.DataFrame:
    return pd.concat([fit.validation for fit in analysis.fits], ignore_index=True)


def _level_sums(analysis: "Analysis", experience: Experience) -> dict[str, LevelSums]:
    counts = None
    if tuple(analysis.models) == TWO_PARTS:
        frequency = TWO_PARTS[0]
        draws = analysis.models[frequency].draws
        counts = experience_of(draws, analysis.portfolio, frequency, experience.groupings)
    return level_sums(experience, counts)


def _predictive_checks(analysis: "Analysis") -> pd.DataFrame:
    level = analysis.spec.sampling.interval
    tables = [
        predictive_check(model.problem, model.draws, level, _stream(analysis, _PREDICTIVE_CHECKS))
        for model in analysis.models.values()
    ]
    return pd.concat(tables, ignore_index=True)


def _of_large_losses(analysis: "Analysis") -> Makers:
    sizes, cap, tail = analysis.portfolio.sizes, analysis.portfolio.cap, analysis.tail
    level = analysis.spec.sampling.interval
    makers: Makers = {}
    if (
        sizes
        and cap
        and analysis.portfolio.layer != CAPPED
        and large_losses.shows_single_claims(sizes)
    ):
        makers["thresholds"] = partial(large_losses.thresholds, sizes, cap, level)
    if tail:
        rng = _stream(analysis, _TAIL_QUANTILES)
        makers["tail_quantiles"] = partial(large_losses.tail_quantiles, tail, level, rng)
    if tail and tail.classical.tail.limits:
        makers["limit_factors"] = partial(large_losses.limit_factors, tail, level)
    return makers
