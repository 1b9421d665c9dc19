"""From what was fitted for one peril to the result that is shown and saved."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_tariff.fitting import controls, rates
from bayes_tariff.fitting.exhibits import large_losses, relativities
from bayes_tariff.fitting.exhibits.importance import importance
from bayes_tariff.fitting.exhibits.predictive_checks import predictive_check
from bayes_tariff.fitting.exhibits.priors import priors
from bayes_tariff.fitting.exhibits.stand_ins import stand_ins
from bayes_tariff.fitting.exhibits.thin_ends import thin_ends
from bayes_tariff.fitting.exhibits.total import Total, simulated_total, total_table
from bayes_tariff.fitting.experience import Experience, experience_of, one_way
from bayes_tariff.fitting.limit_loading import limit_loadings, with_limit_rates
from bayes_tariff.fitting.nearest_table import nearest_table
from bayes_tariff.fitting.result import Peril
from bayes_tariff.fitting.summary import summary_of
from bayes_tariff.fitting.tables import Makers, Tables, once
from bayes_tariff.model.control_notes import unsure_projections
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import Values
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.tail import LARGE_LOSSES
from bayes_tariff.model.terms import level_matrix
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import take
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.spec.key_ratios import KEY_RATIOS, TWO_PARTS
from bayes_tariff.spec.models import CAPPED, priced_of
from bayes_tariff.spec.tables import column_key

if TYPE_CHECKING:
    from bayes_tariff.fitting.analysis import Analysis

# Each table that is simulated has its own stream, so that the order of making them changes none.
_TOTAL, _PREDICTIVE_CHECKS, _TAIL_QUANTILES = 1, 2, 3


@dataclass(frozen=True)
class Assembled:
    """A peril's indicated tariff. The others are made when they are asked for."""

    peril: Peril
    experience: Callable[[], Experience]  # what the tariff expects of the portfolio
    total: Callable[[], Total]


def assemble(analysis: "Analysis") -> Assembled:
    spec, portfolio, tail = analysis.spec, analysis.portfolio, analysis.tail
    priced, name = analysis.priced, priced_of(spec)
    # What the model expects of the portfolio, and what the tariff does. Controls set them apart.
    of_model = once(lambda: experience_of(priced, portfolio, name))
    moves: Values = {}
    without_controls = None
    if any(term.is_control for term in priced.terms):
        moves, without_controls = controls.without_controls(priced, portfolio, name)
    rated = controls.rated(priced, moves)

    logs, limit = once(lambda: _nearest(rated, analysis)), portfolio.variables.get(LIMIT_LOADING)
    by_limit = _limit_loadings(rated, logs(), analysis) if limit else None

    @once
    def of_tariff() -> Experience:
        if limit:
            return experience_of(peril.rated, portfolio, name)
        return without_controls or of_model()

    def rate_table() -> pd.DataFrame:
        if limit and by_limit is not None:
            return rates.rate_table(
                peril.rated, with_limit_rates(logs(), limit, by_limit), loadings
            )
        return rates.rate_table(rated, logs(), loadings)

    @once
    def total() -> Total:
        claims_are_given = KEY_RATIOS[name].weight == "claims"
        rng = _stream(analysis, _TOTAL)
        return simulated_total(analysis.parts, of_model(), tail, claims_are_given, rng)

    large_loss_loading = float(analysis.loading.mean())
    loadings = rates.loadings_of(spec.tariff, large_loss_loading, portfolio.recovery_loading)
    level, models = spec.sampling.interval, analysis.models.values()
    fits, references = [x.classical for x in models], [x.posterior.reference for x in models]
    makers: Makers = {
        "relativities": lambda: relativities.relativities(analysis),
        "parameters": lambda: relativities.parameters(analysis, rated),
        "validation": lambda: _validation(analysis),
        "rates": rate_table,
        "coefficients": lambda: relativities.coefficients(fits, level),
        "factor_tests": lambda: relativities.factor_tests(fits),
        "one_way": lambda: _one_way(analysis, of_model()),
        "importance": lambda: importance(priced, rated, portfolio, name),
        "total": lambda: total_table(total()),
        "predictive_checks": lambda: _predictive_checks(analysis),
        "priors": lambda: priors(references, tail.classical.tail if tail else None),
    }
    if len(ends := thin_ends(rated, portfolio)):
        makers["thin_ends"] = ends.copy
    if moves:
        makers["stand_ins"] = lambda: stand_ins(analysis, rated, of_tariff(), rate_table())
    makers |= _of_large_losses(analysis)
    if portfolio.reconciliation is not None:
        makers["reconciliation"] = portfolio.reconciliation.copy

    notes = analysis.notes() + unsure_projections(priced, level)
    statistics = {x: model.posterior.sample.statistics for x, model in analysis.models.items()}
    peril = Peril(
        name=portfolio.peril,
        spec=spec,
        variables=portfolio.variables,
        draws={x: model.draws for x, model in analysis.models.items()},
        statistics=statistics | ({LARGE_LOSSES: tail.sample.statistics} if tail else {}),
        summary=summary_of(analysis, loadings, notes),
        tables=Tables(makers),
        tail=tail.sample.parameters if tail else {},
        moves=moves,
        by_limit=by_limit,
    )
    return Assembled(peril, of_tariff, total)


def _nearest(rated: Draws, analysis: "Analysis") -> Array:
    portfolio = analysis.portfolio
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
    fits = (*analysis.models.values(), analysis.tail)
    return pd.concat([fit.validation for fit in fits if fit], ignore_index=True)


def _one_way(analysis: "Analysis", experience: Experience) -> pd.DataFrame:
    counts = None
    if tuple(analysis.models) == TWO_PARTS:
        frequency = TWO_PARTS[0]
        draws = analysis.models[frequency].draws
        counts = experience_of(draws, analysis.portfolio, frequency, experience.groupings)
    return one_way(experience, analysis.parts, analysis.spec.sampling.interval, counts)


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
