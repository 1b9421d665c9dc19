"""The report on a fit, for a reviewer."""

from collections.abc import Iterator

import pandas as pd

from bayes_tariff.design.terms import Term
from bayes_tariff.notes import amount
from bayes_tariff.report import factor_figures, page, portfolio_figures, tail_figures
from bayes_tariff.report.headlines import checked_models, headlines, total_of
from bayes_tariff.report.page import Block
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.spec import family_of, models_of
from bayes_tariff.tariff.result import Result

_JUDGEMENT = ("judgement", "capped", "widened", "tail", "recoveries")


def fit_page(result: Result) -> str:
    spec, summary = result.spec, result.summary
    formulas = [
        f"{KEY_RATIOS[name].title} ({family_of(spec, name).name}): {model.formula}."
        for name, model in models_of(spec).items()
    ]
    subtitle = f"{' '.join(formulas)} Intervals are {100 * summary['interval']:g}%, equal-tailed."
    return page.html(f"Tariff for {summary['data']}", subtitle, _blocks(result))


def _blocks(result: Result) -> Iterator[Block]:
    yield page.section("Summary")
    yield page.bullets(headlines(result))
    yield page.warnings(result.notes)
    for term in result.priced.terms:
        yield from _factor(result, term)
    for part in (
        _reconciliation,
        _rates,
        _large_losses,
        _current,
        _total,
        _credibility,
        _checks,
        _record,
    ):
        yield from part(result)


def _of(result: Result, name: str, term: Term) -> pd.DataFrame | None:
    """The rows of a table that are about one term, if there are any."""
    if name not in result.tables:
        return None
    rows = result.tables[name][result.tables[name]["factor"] == term.name]
    return rows.drop(columns="factor") if len(rows) else None


def _factor(result: Result, term: Term) -> Iterator[Block]:
    table, current, own = (_of(result, n, term) for n in ("relativities", "current", "one_way"))
    assert table is not None
    priced = table[table["model"] == result.summary["priced"]]
    now = None if current is None else current["current"].to_numpy()
    caption = f"Relativities for {term.name}"
    caption += ", against the population." if term.effect.pooled else "."
    for variable in (variable for variable in term.variables if variable.settings.origin):
        caption += f" {variable.name} is counted from {variable.settings.origin:g}."
    if factor_figures.is_ranked(term):
        caption += f" The {term.size:,} levels run from the cheapest to the dearest."
    if term.effect.ordered:
        caption += " A value outside the fitted range takes the relativity at the nearer end."
        if factor_figures.has_missing_level(term):
            caption += " The dot on the right is for the rows with no value."
    yield page.section(term.name)
    yield page.picture(factor_figures.relativities(term, table, now), caption)
    if term.effect.regional and (points := term.variables[0].coordinates) is not None:
        yield page.picture(factor_figures.region_map(points, priced), "Each dot is a region.")
    shown = priced[["level", "exposure", "claims", "relativity", "lower", "upper", "classical"]]
    yield page.table(shown, f"{KEY_RATIOS[result.summary['priced']].title} by {term.name}")
    if own is not None:
        caption = "One-way ratios ignore the other factors; the expected amount allows for them."
        if factor_figures.is_pooled(own, ordered := term.effect.ordered):
            order = "in their own order" if ordered else "cheapest first"
            caption += f" The levels are pooled into about tenths of the exposure, {order}."
        yield page.picture(factor_figures.experience(own, ordered), caption)
        yield page.table(own, "One-way key ratios, and actual against expected", folded=True)
    yield page.table(table, "Each model, with classical intervals and credibility", folded=True)


def _reconciliation(result: Result) -> Iterator[Block]:
    if "reconciliation" not in result.tables:
        return
    yield page.section("Reconciliation")
    text = (
        "The rows add up to the last. The notes on the data name the lines of the ledger that "
        "were left out."
    )
    if (
        any(note.kind == "claims_without_exposure" for note in result.notes)
        and result.spec.severity
    ):
        text += " Claims on rows with no exposure count as fitted, though only in severity."
    yield page.text(text)
    yield page.table(result.tables["reconciliation"], "From the ledger to what is fitted")


def _rates(result: Result) -> Iterator[Block]:
    yield page.section("Rates and judgement")
    yield page.text(
        "A premium is the base rate times one rate for each factor, times exposure. A numeric "
        "term's rate is raised to the power of its value, less any origin; an empty value "
        "counts as 0. Before loadings, the "
        "table's total over the portfolio equals the posterior mean total."
    )
    changes = [str(note) for note in result.notes if note.kind in _JUDGEMENT and not note.warning]
    changes += [
        f"The base rate is multiplied by {factor:.4f}: {name}."
        for name, factor in result.summary["loadings"].items()
    ]
    yield page.bullets(changes or ["No relativity is fixed by hand, and there is no loading."])
    yield page.table(result.tables["rates"], "The rate table")
    yield page.table(result.tables["parameters"], "Parameters: posterior medians and intervals")


def _large_losses(result: Result) -> Iterator[Block]:
    tables, cap = result.tables, result.summary["cap"]
    has_thresholds = len(tables.get("thresholds", ())) > 1
    if has_thresholds or result.tail:
        yield page.section("Large losses")
    if has_thresholds:
        yield page.picture(
            tail_figures.thresholds(tables["thresholds"], cap),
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
            "cap. If no policy has a limit below the cap, a limit's price has its factor in place "
            f"of the loading for large losses, which is {result.loading.mean():.4f}."
        )
        yield page.table(tables["limit_factors"], "Increased limit factors")


def _current(result: Result) -> Iterator[Block]:
    if "current" not in result.tables:
        return
    yield page.section("The current tariff")
    yield page.text(
        "A level is underpriced if its expected loss ratio is above the target or, with no "
        "target, above the portfolio's."
    )
    yield page.table(result.tables["current"], "Current against indicated")
    figure = portfolio_figures.premium_changes(result.tables["premium_changes"])
    yield page.picture(figure, "How premiums would change, over the rows of the portfolio.")


def _total(result: Result) -> Iterator[Block]:
    total, what = total_of(result), KEY_RATIOS[result.summary["priced"]].amount
    what = "large claims" if what == "large" else what
    yield page.section(f"Total {what}")
    yield page.text(
        f"Another period with the same policies should bring {amount(total['mean'])}, with a "
        f"standard deviation of {amount(total['sd'])}. Chance alone (process) gives "
        f"{amount(total['process_sd'])}, and not knowing the parameters gives "
        f"{amount(total['parameter_sd'])}; their squares add up."
    )
    if result.tail:
        yield page.text("Large claims are drawn one by one from the tail, up to their limits.")
    elif result.summary["cap"]:
        yield page.text(
            "This is the capped total times the observed loading, so it understates the risk of "
            'large claims. tail = "pareto" under [large_losses] would put that in.'
        )
    yield page.picture(portfolio_figures.total(total), f"The predictive distribution of {what}.")
    yield page.table(total[total.index.str.endswith("%")].to_frame().T, "Its quantiles")


def _credibility(result: Result) -> Iterator[Block]:
    table = result.tables["relativities"]
    yield page.section("Credibility and the prior")
    yield page.text(
        "Credibility is the share of a level's estimate that comes from its own data. The rest "
        "comes from the prior: the other levels, the neighbours or an earlier tariff."
    )
    plain = [t.name for t in result.priced.terms if t.factors and not t.effect.pooled]
    if (fixed := table[table["factor"].isin(plain)])["credibility"].notna().any():
        yield page.picture(factor_figures.credibility(fixed, None), "The fixed factors' levels.")
    for term in (term for term in result.priced.terms if term.effect.pooled):
        rows, own = _of(result, "relativities", term), _of(result, "one_way", term)
        yield page.picture(factor_figures.credibility(rows, own), f"The levels of {term.name}.")
    leaning = table[table["credibility"] < 0.5]
    if len(leaning):
        columns = ["model", "factor", "level", "claims", "relativity", "credibility"]
        yield page.table(leaning[columns], "Prior sensitivity: resting more on the prior than data")
    else:
        yield page.text(
            "Prior sensitivity: every relativity rests more on its data than the prior."
        )
    yield page.table(result.tables["priors"], "Priors")


def _checks(result: Result) -> Iterator[Block]:
    yield page.section("Predictive checks")
    yield page.picture(
        portfolio_figures.predictive_checks(result.tables["predictive_checks"]),
        "The portfolio against replicas drawn from the posterior. A dot far outside its bar "
        "shows where the family does not fit.",
    )
    yield page.section("MAP check and diagnostics")
    yield page.text(
        "The PyMC model is maximised with flat priors. Its mode must meet "
        "classical IRLS to 1e-6 on the link scale. Sampling passes with R-hat at most 1.01, at "
        "least 400 effective draws of every quantity, and no divergences."
    )
    models = pd.DataFrame([{"model": k} | v for k, v in result.summary["models"].items()])
    checks = ["map_passed", "max_map_difference", "max_rhat", "min_ess_bulk", "divergences"]
    checked = pd.DataFrame([{"model": k} | v for k, v in checked_models(result).items()])
    yield page.table(checked[["model", *checks, "draws"]], "Checks")
    if "sampled" in models:  # a fit in format 1 has none of these
        yield page.text(
            "The chains run on a surrogate for the likelihood. The exact likelihood then weights "
            "every draw, and the draws are resampled by those weights. Their effective share is 1 "
            "for a perfect surrogate. One that is too rough is refined, or else replaced by the "
            "exact density, which shows here as direct."
        )
        route = ["sampled", "surrogate_groups", "correction_effective_share", "correction_pareto_k"]
        yield page.table(models[["model", *route, "surrogates_rejected"]], "The correction")
    sizes = ["family", "rows_used", "cells", "classical_method", "deviance", "pearson_dispersion"]
    yield page.table(models[["model", *sizes]], "The classical fit")
    yield page.table(result.tables["factor_tests"], "Likelihood-ratio tests of whole factors")
    yield page.table(result.tables["validation"], "The mode against IRLS", folded=True)


def _record(result: Result) -> Iterator[Block]:
    summary = result.summary
    yield page.section("Notes on the data")
    notes = [note for note in result.notes if not note.warning and note.kind not in _JUDGEMENT]
    yield page.bullets(notes or ["No row was left out or changed."])
    versions = ", ".join(
        f"{name} {version}" for name, version in summary["versions"].items() if version
    )
    yield page.text(f"Seed {summary['seed']}. Data fingerprint {summary['fingerprint'][:16]}.")
    yield page.text(f"Fitted with {versions}.")
