"""The report's sections on one peril, which is all of a fit that lists none."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_tariff.design.terms import Term
from bayes_tariff.effects import CURVES, SURFACE
from bayes_tariff.notes import amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.report import (
    control_blocks,
    curve_figures,
    factor_figures,
    page,
    portfolio_figures,
    selection_blocks,
    tail_figures,
)
from bayes_tariff.report.headlines import checked_models
from bayes_tariff.report.page import Block
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import family_of, models_of
from bayes_tariff.tariff.result import Peril

JUDGEMENT = ("judgement", "capped", "widened", "tail", "recoveries")


def formulas(peril: Peril) -> str:
    return " ".join(
        f"{KEY_RATIOS[name].title} ({family_of(peril.spec, name).name}): {model.formula}."
        for name, model in models_of(peril.spec).items()
    )


def sections(peril: Peril) -> Iterator[Block]:
    for term in peril.priced.terms:
        yield from _factor(peril, term)
    for part in (
        control_blocks.controls,
        _reconciliation,
        selection_blocks.of_peril,
        _rates,
        _large_losses,
        _current,
        _total,
        _credibility,
        _checks,
    ):
        yield from part(peril)


def _of(peril: Peril, name: str, term: Term) -> pd.DataFrame | None:
    """The rows of a table that are about one term, if there are any."""
    if name not in peril.tables:
        return None
    rows = peril.tables[name][peril.tables[name]["factor"] == term.name]
    return rows.drop(columns="factor") if len(rows) else None


def _factor(peril: Peril, term: Term) -> Iterator[Block]:
    table, current, own = (_of(peril, n, term) for n in ("relativities", "current", "one_way"))
    assert table is not None
    priced = table[table["model"] == peril.summary["priced"]]
    now = None if current is None else current["current"].to_numpy()
    yield page.section(term.name + " (control)" * term.is_control)
    figure, caption = _drawn(peril, term, table, now)
    if term.is_control:
        caption += " It is a control: fitted, but not in the rate table."
    elif term.name in peril.moves:
        caption += " The rate table adds the mean of its interactions with the controls."
    yield page.picture(figure, caption)
    if term.is_offset:
        yield from _scale(peril, term)
        return
    if term.effect.regional and (points := term.variables[0].coordinates) is not None:
        yield page.picture(factor_figures.region_map(points, priced), "Each dot is a region.")
    shown = priced[["level", "exposure", "claims", "relativity", "lower", "upper", "classical"]]
    yield page.table(shown, f"{KEY_RATIOS[peril.summary['priced']].title} by {term.name}")
    if own is not None:
        caption = "One-way ratios ignore the other factors; the expected amount allows for them."
        if factor_figures.is_pooled(own, ordered := term.effect.ordered):
            order = "in their own order" if ordered else "cheapest first"
            caption += f" The levels are pooled into about tenths of the exposure, {order}."
        yield page.picture(factor_figures.experience(own, ordered), caption)
        yield page.table(own, "One-way key ratios, and actual against expected", folded=True)
    yield page.table(table, "Each model, with classical intervals and credibility", folded=True)


def _scale(peril: Peril, term: Term) -> Iterator[Block]:
    """An offset's factor for each level, if the spec lists them."""
    (variable,) = term.variables
    if values := variable.settings.values:
        x = variable.from_column(np.array(list(values.values())))
        factors = np.exp(x * peril.priced.log_relativities(term))
        table = pd.DataFrame({"level": list(values), "relativity": factors})
        yield page.table(table, f"The scale for {variable.source}")


def _drawn(peril: Peril, term: Term, table: pd.DataFrame, now: Array | None) -> tuple[Figure, str]:
    draws, level = peril.priced, peril.summary["interval"]
    title, first = KEY_RATIOS[peril.summary["priced"]].title, term.variables[0]
    if term.effect == SURFACE:
        caption = "Left: the two curves times their interaction. Right: that alone."
        return curve_figures.surface(term, draws), f"{title}. {caption}"
    if term.effect == CURVES:
        caption = f"The curve for each level of {term.variables[1].name}, beside the common one."
        return curve_figures.by_level(term, draws, level), f"{title}. {caption}"
    if len(term.variables) == 1 and first.numeric and (first.derived or term.is_held):
        caption = f"{title} over the range of {first.source}"
        caption += ". An offset is known." if first.is_offset else ", against that at its median."
        caption += " The dot is the origin, where the tariff is priced." * term.is_held
        return curve_figures.of_number(term, draws, level), caption
    caption = f"Relativities for {term.name}"
    caption += ", against the population." if term.effect.pooled else "."
    for variable in (variable for variable in term.variables if variable.settings.origin):
        caption += f" {variable.name} is counted from {variable.settings.origin:g}."
    if factor_figures.is_ranked(term):
        caption += f" The {term.size:,} levels run from the cheapest to the dearest."
    if term.effect.ordered:
        caption += " A value outside the fitted range takes the relativity at the nearer end."
        caption += " Its many values are cut into bands at knots." * first.has_knots
        if factor_figures.has_missing_level(term):
            caption += " The dot on the right is for the rows with no value."
    return factor_figures.relativities(term, table, now), caption


def _reconciliation(peril: Peril) -> Iterator[Block]:
    if "reconciliation" not in peril.tables:
        return
    yield page.section("Reconciliation")
    text = (
        "The rows add up to the last. The notes on the data name the lines of the ledger that "
        "were left out."
    )
    if any(note.kind == "claims_without_exposure" for note in peril.notes) and peril.spec.severity:
        text += " Claims on rows with no exposure count as fitted, though only in severity."
    yield page.text(text)
    yield page.table(peril.tables["reconciliation"], "From the ledger to what is fitted")


def _rates(peril: Peril) -> Iterator[Block]:
    yield page.section("Rates and judgement")
    yield page.text(
        "A premium is the base rate times one rate for each factor, times exposure. A numeric "
        "term's rate is raised to the power of its value, less any origin; an empty value "
        "counts as 0. Before loadings and any fee, the "
        "table's total over the portfolio equals the posterior mean total"
        + (", with any trend at its origin." if peril.moves else ".")
    )
    if any(x.logged or x.is_offset for term in peril.rated.terms for x in term.variables):
        yield page.text(
            "The value of log(x) is the natural logarithm of x, over any origin. An offset's rate "
            "is e, which is 2.718, so that offset(log(x)) multiplies the premium by x."
        )
    changes = [str(note) for note in peril.notes if note.kind in JUDGEMENT and not note.warning]
    changes += [
        f"The base rate is multiplied by {factor:.4f}: {name}."
        for name, factor in peril.summary["loadings"].items()
    ]
    changes += selection_blocks.charges(peril.spec.tariff) if not peril.name else []
    yield page.bullets(changes or ["No relativity is fixed by hand, and there is no loading."])
    yield page.table(peril.tables["rates"], "The rate table")
    yield page.table(peril.tables["parameters"], "Parameters: posterior medians and intervals")


def _large_losses(peril: Peril) -> Iterator[Block]:
    tables, cap = peril.tables, peril.summary["cap"]
    has_thresholds = len(tables.get("thresholds", ())) > 1
    if has_thresholds or peril.tail:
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
            f"of the loading for large losses, which is {peril.loading.mean():.4f}."
        )
        yield page.table(tables["limit_factors"], "Increased limit factors")


def _current(peril: Peril) -> Iterator[Block]:
    if "current" not in peril.tables:
        return
    yield page.section("The current tariff")
    yield page.text(
        "A level is underpriced if its expected loss ratio is above the target or, with no "
        "target, above the portfolio's."
    )
    yield page.table(peril.tables["current"], "Current against indicated")
    figure = portfolio_figures.premium_changes(peril.tables["premium_changes"])
    yield page.picture(figure, "How premiums would change, over the rows of the portfolio.")


def _total(peril: Peril) -> Iterator[Block]:
    remarks = []
    if peril.tail:
        remarks.append("Large claims are drawn one by one from the tail, up to their limits.")
    elif peril.summary["cap"]:
        remarks.append(
            "This is the capped total times the observed loading, so it understates the risk of "
            'large claims. tail = "pareto" under [large_losses] would put that in.'
        )
    return total_blocks(peril.tables["total"], [peril], remarks)


def total_blocks(table: pd.DataFrame, perils: list[Peril], remarks: list[str]) -> Iterator[Block]:
    total = table.set_index("statistic")["value"]
    what = KEY_RATIOS[perils[0].summary["priced"]].amount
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
    yield from map(page.text, remarks)
    yield page.picture(portfolio_figures.total(total), f"The predictive distribution of {what}.")
    yield page.table(total[total.index.str.endswith("%")].to_frame().T, "Its quantiles")


def _credibility(peril: Peril) -> Iterator[Block]:
    table = peril.tables["relativities"]
    yield page.section("Credibility and the prior")
    yield page.text(
        "Credibility is the share of a level's estimate that comes from its own data. The rest "
        "comes from the prior: the other levels, the neighbours or an earlier tariff."
    )
    plain = [t.name for t in peril.priced.terms if t.factors and not t.effect.is_shrunk]
    if (fixed := table[table["factor"].isin(plain)])["credibility"].notna().any():
        yield page.picture(factor_figures.credibility(fixed, None), "The fixed factors' levels.")
    for term in (
        term for term in peril.priced.terms if term.effect.pooled and not term.effect.on_grid
    ):
        rows, own = _of(peril, "relativities", term), _of(peril, "one_way", term)
        yield page.picture(factor_figures.credibility(rows, own), f"The levels of {term.name}.")
    grids = [term.name for term in peril.priced.terms if term.effect.on_grid]
    leaning = table[(table["credibility"] < 0.5) & ~table["factor"].isin(grids)]
    if len(leaning):
        columns = ["model", "factor", "level", "claims", "relativity", "credibility"]
        yield page.table(leaning[columns], "Prior sensitivity: resting more on the prior than data")
    else:
        yield page.text(
            "Prior sensitivity: every relativity rests more on its data than the prior."
        )
    yield page.table(peril.tables["priors"], "Priors")


def _checks(peril: Peril) -> Iterator[Block]:
    yield page.section("Predictive checks")
    yield page.picture(
        portfolio_figures.predictive_checks(peril.tables["predictive_checks"]),
        "The portfolio against replicas drawn from the posterior. A dot far outside its bar "
        "shows where the family does not fit.",
    )
    yield page.section("MAP check and diagnostics")
    yield page.text(
        "The PyMC model is maximised with flat priors. Its mode must meet "
        "classical IRLS to 1e-6 on the link scale. Sampling passes with R-hat at most 1.01, at "
        "least 400 effective draws of every quantity, and no divergences."
    )
    models = pd.DataFrame([{"model": k} | v for k, v in peril.summary["models"].items()])
    checks = ["map_passed", "max_map_difference", "max_rhat", "min_ess_bulk", "divergences"]
    checked = pd.DataFrame([{"model": k} | v for k, v in checked_models(peril).items()])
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
    yield page.table(peril.tables["factor_tests"], "Likelihood-ratio tests of whole factors")
    yield page.table(peril.tables["validation"], "The mode against IRLS", folded=True)
