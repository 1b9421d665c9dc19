"""One model's rows of monitor.csv."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.fitting.indicated import IndicatedPeril
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.groupings import Grouping
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.model.problem import rows_of
from bayes_tariff.monitoring import flags
from bayes_tariff.monitoring.breakdowns import TOTAL, Breakdown
from bayes_tariff.monitoring.expectation import Levels, levels_of
from bayes_tariff.notes import InputError, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.rate_level.development import CLAIMS
from bayes_tariff.spec.key_ratios import KEY_RATIOS, TWO_PARTS

COLUMNS = ["model", "factor", "level", "exposure", "actual", "expected", "lower", "upper", "flag"]
_ABSURD = 100  # times the fitted key ratio


def model_table(
    peril: IndicatedPeril,
    model: str,
    draws: Mapping[str, Draws],
    portfolio: Portfolio,
    breakdowns: Mapping[str, Breakdown],
    false_alarm_rate: float,
) -> pd.DataFrame:
    """`false_alarm_rate` is the chance of a false flag in the peril."""
    shares = flags.OF_PARTS if len(draws) > 1 else {model: 1.0}
    of_total = false_alarm_rate * flags.OF_TOTALS / len(shares)
    of_levels = false_alarm_rate * (1 - flags.OF_TOTALS) * shares[model]
    parts, widening = [], 1.0
    for name in [model] if model in draws else TWO_PARTS:
        checks = peril.checks[name]
        # A row's variance always has the overdispersion. A widened posterior has it already.
        overdispersion = max(checks.spread_ratio, 1.0)
        of_rows = max(checks.spread_ratio_of_rows or overdispersion, 1.0)
        parts.append(replace(draws[name], widening=of_rows))
        if not checks.widened:
            widening = max(widening, overdispersion)
    rows, tables = rows_of(portfolio, model), []
    with np.errstate(over="ignore", invalid="ignore"):
        by_factor = levels_of(model, parts, widening, portfolio, rows, breakdowns)
        _check_size(peril, model, portfolio, by_factor[TOTAL].expected[0] / rows.w.sum())
    kept = {factor: np.flatnonzero(levels.expected > 0) for factor, levels in by_factor.items()}
    by_factor = {factor: levels.take(kept[factor]) for factor, levels in by_factor.items()}
    false_alarm_rates = flags.false_alarm_rates_of_levels(by_factor, of_levels)
    for factor, breakdown in breakdowns.items():
        keep, levels = kept[factor], by_factor[factor]
        exposure = breakdown.grouping.totals(portfolio.measures["exposure"])[keep]
        misfit = _misfit(peril, model, breakdown.fitted.iloc[keep], levels, exposure)
        if factor == TOTAL:
            directions = flags.flag_of_total(levels, misfit, of_total)
        else:
            directions = flags.flags_of_levels(levels, misfit, false_alarm_rates[factor])
        flag = np.select([directions > 0, directions < 0], ["high", "low"], "")
        lower, upper = levels.interval(peril.interval)
        scale = 1.0 if levels.is_count else as_reported(portfolio, breakdown.grouping)[keep]
        table = {
            "model": model,
            "factor": factor,
            "level": np.array(breakdown.grouping.labels, object)[keep],
            "exposure": exposure,
            "actual": scale * levels.actual,
            "expected": scale * levels.expected,
            "lower": scale * lower,
            "upper": scale * upper,
            "flag": flag,
        }
        tables.append(pd.DataFrame(table, keep))
    return pd.concat(tables)


def as_known_by_now(draws: Draws, model: str, peril: IndicatedPeril, portfolio: Portfolio) -> Draws:
    """In a draw where the factors to ultimate are higher, less of the claims is known so far."""
    pattern, history, as_of = peril.basis.pattern, portfolio.history, portfolio.basis.as_of
    if not (pattern and pattern.errors and history and as_of and len(history.losses.record)):
        return draws
    errors, losses = pattern.errors_of(model), history.losses
    by_age = np.bincount(pattern.place(losses.start, as_of), losses.number, len(errors))
    return draws.plus({INTERCEPT: -(by_age @ errors / by_age.sum())[None]})


def as_reported(portfolio: Portfolio, grouping: Grouping, is_capped: bool = True) -> Array:
    """Costs are judged as the fit had them: developed and indexed. This takes each level's back.

    A level with no claims takes the others' factor, or else that of the days of cover.
    """
    basis, history, size = portfolio.basis, portfolio.history, len(grouping.labels)
    if not (basis.changes_cost and history):
        return np.ones(size)
    losses, cap = history.losses, (portfolio.cap if is_capped else None) or np.inf
    reported, judged = (
        np.bincount(grouping.codes[losses.record], np.minimum(x, cap * losses.number), size)[:size]
        for x in (losses.reported, losses.indexed)
    )
    overall = reported.sum() / judged.sum() if judged.any() else 1.0
    if not judged.any() and history.by_day is not None:
        days, known = history.by_day.index.to_numpy(), history.by_day["exposure"].to_numpy()
        factors = basis.index.factors(days) if basis.index else np.ones(len(days))
        if basis.pattern and basis.as_of:
            known = known * basis.pattern.known(CLAIMS, days, days + 1, basis.as_of)
            factors = factors * basis.pattern.growth(days, days + 1, basis.as_of)
        overall = known @ (1 / factors) / max(known.sum(), 1e-300)
    return np.divide(reported, judged, np.full(size, overall), where=judged > 0)


def _check_size(peril: IndicatedPeril, model: str, portfolio: Portfolio, mean: float) -> None:
    totals, ratio = peril.totals, KEY_RATIOS[model]
    if not mean < _ABSURD * totals[ratio.amount] / totals[ratio.weight]:
        numbers = [x for x in portfolio.variables.values() if x.numeric]
        far = (
            x.column
            for x in numbers
            if x.span is None
            or np.ptp(np.append(x.span, portfolio.columns[x.name])) > np.ptp(x.span)
        )
        raise InputError(
            f"{portfolio.header.name}: the model expects over {_ABSURD} times the fitted "
            f"{ratio.title.lower()}, so some values are far outside the fitted range.\nCheck the "
            f'unit of {quoted(dict.fromkeys(far)) or "each number"}, and any codes for "unknown".'
        )


def _misfit(
    peril: IndicatedPeril, model: str, fitted: pd.DataFrame, levels: Levels, exposure: Array
) -> flags.Misfit:
    """Severity's is the pure premium's over frequency's. In format 1, two parts lack both."""
    with np.errstate(all="ignore"):
        ratio = (fitted["actual"] / fitted["expected"]).to_numpy()
        if model != peril.key_ratio:
            counts = (fitted["claims"] / fitted["expected_claims"]).to_numpy()
            ratio = counts if model == TWO_PARTS[0] else ratio / counts
        # Chance was then as it is now, but for the size of the level.
        size = exposure / fitted["exposure"].to_numpy()
        if KEY_RATIOS[model].weight == "claims":
            size = levels.claims / fitted["claims"].to_numpy()
        return flags.Misfit.of(ratio, levels.process / levels.expected**2 * size)
