"""The report's sections on one peril, apart from its factors."""

from collections.abc import Iterator, Mapping

import pandas as pd

from bayes_tariff.effects.base import FULL_CREDIBILITY
from bayes_tariff.fitting.checks import Checks
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import amount
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.report import (
    control_blocks,
    factor_figures,
    importance,
    indication_blocks,
    page,
    portfolio_figures,
    selection_blocks,
    tail_figures,
)
from bayes_tariff.report.factor_blocks import rows_of
from bayes_tariff.report.headlines import checked_models
from bayes_tariff.report.page import Block
from bayes_tariff.report.results import PerilResult
from bayes_tariff.spec.key_ratios import KEY_RATIOS

JUDGEMENT = ("judgement", "capped", "widened", "balance", "tail", "recoveries")
UNDERSTATED = (
    "The capped total is multiplied by the observed loading, which understates the risk of large "
    'claims. tail = "pareto" under [large_losses] would put that in.'
)


def sections(peril: PerilResult) -> Iterator[Block]:
    for part in (
        _rates,
        selection_blocks.of_peril,
        _current,
        indication_blocks.of_peril,
        control_blocks.controls,
        _large_losses,
        _total,
        _credibility,
        _reconciliation,
        _checks,
    ):
        yield from part(peril)


def _reconciliation(peril: PerilResult) -> Iterator[Block]:
    if "reconciliation" not in peril.tables:
        return
    yield page.section("Reconciliation")
    text = (
        "The rows add up to the last. The notes on the data name the lines of the ledger that "
        "were left out."
    )
    if any(note.kind == Kind.CLAIMS_WITHOUT_EXPOSURE for note in peril.notes):
        text += " Claims on rows with no exposure count as fitted, since the base rate pays them."
    yield page.text(text)
    yield page.table(peril.tables["reconciliation"], "From the ledger to what is fitted")


def _rates(peril: PerilResult) -> Iterator[Block]:
    yield page.section("Rates and judgement")
    yield page.text(
        "A premium is the base rate times one rate for each factor, times exposure. A numeric "
        "term's rate is raised to the power of its value, less any origin; an empty value "
        "counts as 0. Before loadings and any fee, the "
        "table's total over the portfolio equals the expected total"
        + (", with any trend at its origin." if peril.control_shifts else ".")
        + " The overall change then moves the base rate."
        * (peril.spec.tariff.overall_change is not None)
    )
    if any(model.off_balance for model in peril.checks.values()):
        yield page.text(
            "The policies of each level together pay their expected cost. For a level with few "
            "claims, that makes the rate higher than the relativity."
        )
    variables = [variable for term in peril.rated.terms for variable in term.variables]
    if any(variable.logged for variable in variables):
        yield page.text("The value of log(x) is the natural logarithm of x, over any origin.")
    if any(variable.is_offset for variable in variables):
        yield page.text(
            "An offset's rate is e, which is 2.718, so that offset(log(x)) multiplies the premium "
            "by x."
        )
    if peril.by_limit is not None:
        yield page.text(
            f"The factor {LIMIT_LOADING} shares the cost of large losses out by each policy's "
            "limit. A policy whose limit is below the cap pays none of it."
        )
    changes = [str(note) for note in peril.notes if note.kind in JUDGEMENT and not note.warning]
    changes += [
        f"The base rate is multiplied by {factor:.4f}: {name}."
        for name, factor in peril.filed.loadings.items()
    ]
    changes += selection_blocks.charges(peril.spec.tariff) if not peril.name else []
    yield page.bullets(changes or ["No relativity is fixed in the fit, and there is no loading."])
    yield page.table(peril.short_rates(), "The rate table")


def _large_losses(peril: PerilResult) -> Iterator[Block]:
    tables, cap = peril.tables, peril.cap
    has_thresholds = len(tables.get("thresholds", ())) > 1
    if has_thresholds or peril.tail:
        yield page.section("Large losses")
    if has_thresholds:
        yield page.picture(
            tail_figures.thresholds(tables["thresholds"], cap or 0),
            "A Pareto tail holds from where the mean excess runs straight and the shape stays "
            "level, within their intervals. Choose the lowest such cap. Limits bend the mean "
            "excess down; the shape allows for them if the tail is fitted with them.",
        )
        yield page.table(tables["thresholds"], "The claims above each threshold", folded=True)
    if "tail_quantiles" in tables:
        yield page.picture(
            tail_figures.quantiles(tables["tail_quantiles"]),
            "The claims above the cap, apart from those at their limit. If many leave the band, "
            "the tail does not fit from this cap.",
        )
    if "limit_factors" in tables:
        yield page.text(
            "An increased limit factor is the expected cost under a limit, over that under the "
            "cap. If no policy has a limit below the cap, a limit's price is its factor times the "
            "price of the capped cost."
        )
        yield page.table(tables["limit_factors"], "Increased limit factors")


def _current(peril: PerilResult) -> Iterator[Block]:
    if "current" not in peril.tables:
        return
    yield page.section("The current tariff")
    yield page.text(
        "A level is underpriced if its expected loss ratio is above the target or, with no "
        "target, above the portfolio's. The actual loss ratio has the reported cost, with no cap. "
        "The loaded one has the cost as it is fitted, with large losses spread over all levels."
    )
    yield page.table(peril.tables["current"], "Current against indicated")
    figure = portfolio_figures.premium_changes(peril.tables["premium_changes"])
    yield page.picture(figure, "How premiums would change, over the rows of the portfolio.")


def _total(peril: PerilResult) -> Iterator[Block]:
    remarks = []
    if peril.tail:
        remarks.append("Large claims are drawn one by one from the tail, up to their limits.")
    elif peril.cap and not peril.layer:
        remarks.append(UNDERSTATED)
    return total_blocks(peril.tables["total"], [peril], remarks)


def total_blocks(
    table: pd.DataFrame, perils: list[PerilResult], remarks: list[str]
) -> Iterator[Block]:
    total = table.set_index("statistic")["value"]
    what = KEY_RATIOS[perils[0].key_ratio].amount
    has_trend = any(term.is_held for peril in perils for term in peril.priced.terms)
    when = ", at the level of the periods fitted and with no trend projected," * has_trend
    what = "large claims" if what == "large" else what
    yield page.section(f"Total {what}")
    yield page.text(
        f"Another period with the same policies{when} should bring {amount(total['mean'])}, with a "
        f"standard deviation of {amount(total['sd'])}. Chance alone (process) gives "
        f"{amount(total['process_sd'])}, and not knowing the parameters gives "
        f"{amount(total['parameter_sd'])}; their squares add up."
    )
    if any(peril.basis.changes_cost for peril in perils):
        remarks = [*remarks, "The actual is as reported, before any development and inflation."]
    yield from map(page.text, remarks)
    yield page.picture(
        portfolio_figures.total(total, what), f"The predictive distribution of {what}."
    )
    yield page.table(total[total.index.str.endswith("%")].to_frame().T, "Its quantiles")


def _credibility(peril: PerilResult) -> Iterator[Block]:
    table = peril.tables["relativities"]
    table = table[table["model"].isin(list(peril.draws))]
    yield page.section("Credibility and the prior")
    yield page.text(
        "Credibility is the share of a level's estimate that comes from its own data. The rest "
        "comes from the prior: the other levels, the neighbours or an earlier tariff. Widening "
        "makes the data count for less, and so lowers it."
    )
    plain = [t.name for t in peril.priced.terms if t.factors and not t.effect.is_shrunk]
    if (fixed := table[table["factor"].isin(plain)])["credibility"].notna().any():
        yield page.picture(
            factor_figures.credibility(fixed, None),
            "The levels of the fixed factors, and the points of the curves.",
        )
    terms = importance.in_order(peril.priced.terms, importance.of_peril(peril))
    for term in (term for term in terms if term.effect.pooled and not term.effect.on_grid):
        rows, one_way = rows_of(peril, "relativities", term), rows_of(peril, "one_way", term)
        yield page.picture(
            factor_figures.credibility(rows, one_way),
            f"The levels of {term.name}.",
        )
    # A point of a curve leans on its neighbours, and that is what a curve is for.
    curves = [term.name for term in terms if term.effect.on_grid or term.effect.ordered]
    leaning = table[(table["credibility"] < FULL_CREDIBILITY) & ~table["factor"].isin(curves)]
    if len(leaning):
        columns = ["model", "factor", "level", "claims", "relativity", "credibility"]
        yield page.table(
            leaning.sort_values("credibility", kind="stable")[columns],
            f"Prior sensitivity: the levels with a credibility below {FULL_CREDIBILITY:.0%}",
            len(leaning) > 15,
        )
    else:
        yield page.text(
            "Prior sensitivity: apart from the curves, every level has a credibility of "
            f"{FULL_CREDIBILITY:.0%} or more."
        )


def _checks(peril: PerilResult) -> Iterator[Block]:
    yield page.section("Predictive checks")
    yield page.picture(
        portfolio_figures.predictive_checks(peril.tables["predictive_checks"]),
        "The portfolio against replicas drawn from the posterior. A dot far outside its bar "
        "shows where the family does not fit.",
    )
    yield page.section("MAP check and diagnostics")
    yield page.text(
        "The MAP check shows that the Bayesian model is the GLM that it claims to be. With flat "
        "priors its mode must meet the classical estimate, by IRLS, to 1e-6 on the link scale."
    )
    yield page.text(
        "The posterior is known through random draws, from several chains. R-hat shows whether the "
        "chains agree, and must be at most 1.01. Every quantity needs draws that are worth 400 "
        "independent ones, in the tails too. A divergence is a step that went wrong, and there "
        "must be none."
    )
    models = _as_rows(peril.checks)
    checks = [
        "map_passed",
        "max_map_difference",
        "max_rhat",
        "min_ess_bulk",
        "min_ess_tail",
        "divergences",
    ]
    checked = _as_rows(checked_models(peril))
    yield page.table(checked.filter(["model", *checks, "draws"]), "Checks")
    if "sampled" in models:  # a fit in format 1 has none of these
        yield page.text(
            "The chains run on a surrogate for the likelihood. The exact likelihood then weights "
            "every draw, and the draws are resampled by those weights. Their effective share is 1 "
            "for a perfect surrogate. One that is too rough is refined, or else replaced by the "
            "exact density, which shows here as direct."
        )
        route = ["sampled", "surrogate_groups", "correction_effective_share", "correction_pareto_k"]
        yield page.table(
            models[["model", *route, "surrogates_rejected"]], "The correction", folded=True
        )
    sizes = ["family", "rows_used", "cells", "classical_method", "deviance", "pearson_dispersion"]
    yield page.table(models[["model", *sizes]], "The classical fit")
    yield page.table(
        peril.tables["factor_tests"],
        "Likelihood-ratio tests of the fixed factors: a small p-value shows a real effect",
    )
    yield page.table(peril.tables["validation"], "The mode against IRLS", folded=True)


def _as_rows(checks: Mapping[str, Checks]) -> pd.DataFrame:
    return pd.DataFrame(
        [{"model": k} | x.model_dump(exclude_unset=True) for k, x in checks.items()]
    )
