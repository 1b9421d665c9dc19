"""A fit in a few plain sentences, for the report, the terminal and a notebook."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from bayes_tariff.fitting.checks import Checks, ModelChecks
from bayes_tariff.notes import amount, plural, some
from bayes_tariff.numerics.arrays import interval
from bayes_tariff.rating.filing.indication import CHANGE
from bayes_tariff.report import importance
from bayes_tariff.report.cells import signed
from bayes_tariff.report.results import PerilResult, Result
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import EXCESS, has_premium, perils_of
from bayes_tariff.spec.spec import Spec

_NAMED = 3  # of the most important factors


def headlines(result: Result, more: Iterable[str] = ()) -> list[str]:
    """`more` findings go before those on the checks."""
    fit, perils = result.indicated, result.perils
    capped = any(peril.cap for peril in perils.values())
    held = _held(fit.totals, capped, perils.values())
    read = f"{plural(fit.rows_read, 'row')} were read, with {held}."
    on_premiums = _of_tariff(result.sole) if result.sole else _of_product(result)
    return [read, *on_premiums, *more, *_checks(perils.values())]


def of_peril(peril: PerilResult) -> list[str]:
    held = _held(peril.totals, bool(peril.cap) and peril.layer != EXCESS, [peril])
    failures = [] if peril.passed else _checks([peril])
    return [f"It has {held}.", *_of_tariff(peril), *misfits(peril), *failures]


def _held(totals: dict[str, float], capped: bool, perils: Collection[PerilResult]) -> str:
    held = f"exposure {amount(totals['exposure'])} and {plural(round(totals['claims']), 'claim')}"
    held += f" that cost {amount(totals['cost'])}" if "cost" in totals else ""
    steps = ["development"] * any(x.basis.pattern for x in perils)
    steps += ["indexing"] * any(x.basis.index for x in perils) + ["capping"] * capped
    *first, last = steps or [""]
    done = f"{', '.join(first)} and {last}" if first else last
    return f"{held} after {done}" if done and "cost" in totals else held


def indication(tables: Mapping[str, pd.DataFrame], spec: Spec) -> list[str]:
    """`tables` are the whole product's."""
    if "indication" not in tables:
        return []
    steps = tables["indication"].set_index("step")
    if CHANGE not in steps.index:
        mean, lower, upper = map(amount, steps.loc["indicated premium"])
        return [
            f"The indicated premium is {mean} ({lower} to {upper}). Today's is not known in all, "
            "so no overall change is indicated."
        ]
    mean, lower, upper = map(signed, steps.loc[CHANGE])
    whose = ", for the policies in force" * ("premium in force" in steps.index)
    is_loaded = spec.tariff.loadings or spec.tariff.target_loss_ratio or spec.tariff.fee
    is_charged = any(map(has_premium, (spec, *perils_of(spec).values())))
    remark = " It is not loaded for expenses or profit." * bool(is_charged and not is_loaded)
    return [f"The indicated overall change is {mean} ({lower} to {upper}){whose}.{remark}"]


def with_indication(result: Result) -> list[str]:
    """The headlines where no section on the indication comes before them."""
    whole = result.of_product
    return [*indication(whole, result.spec), *what_is_filed(result), *headlines(result)]


def what_is_filed(result: Result) -> list[str]:
    """Of the overrides, the overall change and the limits."""
    whole, settings, sentences = result.of_product, result.spec.tariff, []
    if settings.on_todays_premium:
        changes = whole["premium_changes"]
        paid = signed(changes["overall"][changes["basis"] == "as filed"].iloc[0])
        overall = signed(result.filing.exhibits["premiums"]["change"].iloc[0])
        chosen = ", as chosen" * (settings.overall_change is not None)
        sentences.append(f"The filed overall change is {overall}{chosen}.")
        if paid != overall:
            sentences.append(
                f"That is over today's rates. What the policies in force pay changes by {paid}."
            )
    if limits := settings.premium_change:
        table = whole["premium_limits"]
        sentences.append(f"A renewing policy changes by {limits[0]:+.1%} to {limits[1]:+.1%}.")
        sentences += [_limited(str(x), rows) for x, rows in table.groupby("limit", sort=False)]
    if "overrides" in result.tables:
        table = result.tables["overrides"]
        sentences.append(
            f"The overrides set {plural(len(table), 'rate')} by judgement, with "
            f"{(~table['within_interval']).sum() or 'none'} outside the posterior interval."
        )
    return sentences


def _limited(limit: str, rows: pd.DataFrame) -> str:
    count, forgone = rows["policies"].sum(), rows["forgone"].sum()
    median = rows["years"][rows["policies"].cumsum() >= count / 2].iloc[0]
    when = "They never reach their rate."
    if np.isfinite(median):
        when = f"Half reach their rate in {median:.0f} years, and all in {rows['years'].max():.0f}."
    effect = f"forgoes {amount(forgone)}" if limit == "rise" else f"keeps {amount(-forgone)}"
    policies = f"{count:,} polic{'y' if count == 1 else 'ies'}"
    return f"The limit on a {limit} holds back {policies}, and {effect}. {when}"


def _of_tariff(peril: PerilResult) -> list[str]:
    ratio = KEY_RATIOS[peril.key_ratio]
    base = f"The base rate is {amount(peril.filed.rates.base)} {ratio.unit}"
    return [
        f"{base}, {'with its loadings' if peril.filed.loadings else 'with no loading'}."
        + _where_it_is_quoted(peril),
        *_large_losses(peril),
        *_most_important(importance.of_peril(peril), [peril]),
        *_controls([peril]),
        *trends(peril),
        *_selection(peril.tables),
        *_overall_change(peril.tables, peril.spec),
        *_underpriced(peril),
        *_widenings(peril),
    ]


def _where_it_is_quoted(peril: PerilResult) -> str:
    """A numeric term is 1 at its origin, which may be far from any policy."""
    far = [
        x
        for x in peril.variables.values()
        if x.numeric
        and x.role == "rated"
        and x.span is not None
        and not x.span[0] <= 0 <= x.span[1]
    ]
    if len(sources := {x.source for x in far}) < len(far):  # x and log(x) have different origins
        return f" It is for the origin of {some(sorted(sources))}, which no policy has."
    at = [f"{x.source} {amount(float(x.as_in_column(np.zeros(()))))}" for x in far]
    return f" It is quoted at {some(at)}, which no policy has." if far else ""


def _of_product(result: Result) -> list[str]:
    whole, perils = result.whole["premiums"].iloc[0], result.perils
    premiums = {name: peril.tables["premiums"]["premium"].iloc[0] for name, peril in perils.items()}
    shares = [
        f"{name} {premiums[name] / whole['premium']:.0%}"
        for name in sorted(premiums, key=lambda name: -premiums[name])
    ]
    if (rest := 1 - sum(premiums.values()) / whole["premium"]) > 1e-9:
        shares.append(f"and {rest:.0%} by its minimum premium or fee")
    is_capped = any(peril.cap for peril in perils.values())
    known = "a reported" if any(x.basis.changes_cost for x in perils.values()) else "an actual"
    actual = f", against {known} {amount(whole['actual'])}" * bool(pd.notna(whole["actual"]))
    return [
        f"{'With large losses, the' if is_capped else 'The'} perils together are expected to come "
        f"to {amount(whole['expected'])} "
        f"({amount(whole['lower'])} to {amount(whole['upper'])}){actual}.",
        f"The tariff charges {amount(whole['premium'])}: {some(shares, 12)}.",
        *_most_important(importance.of_product(result), list(perils.values())),
        *_controls(perils.values()),
        *(f"{name}: {text}" for name, peril in perils.items() for text in trends(peril)),
        *_selection(result.whole),
        *_overall_change(result.whole, result.spec),
    ]


def _most_important(changes: pd.Series, perils: list[PerilResult]) -> list[str]:
    rated = changes.drop(importance.controls_of(perils), errors="ignore")
    if len(rated) < 2:
        return []
    (first, most), *others = rated[:_NAMED].items()
    then = " and ".join(f"{factor} ({change:.0%})" for factor, change in others)
    what = "indicated " * perils[0].spec.tariff.shapes_rates
    what += "rates" if perils[0].priced.family.link.multiplies else "odds"
    what += " of the perils" * (len(perils) > 1)
    return [f"{first} moves the {what} most, typically by {most:.0%}, ahead of {then}."]


def misfits(peril: PerilResult) -> list[str]:
    factors = [
        f"{name} ({outside:,} of {levels:,} levels)"
        for name, (outside, levels) in importance.misfits(peril).items()
    ]
    words = "The model misses something: the actual is too often outside the band for chance in"
    return [f"{words} {some(factors, 8)}."] if factors else []


def _controls(perils: Iterable[PerilResult]) -> list[str]:
    names = importance.controls_of(perils)
    return [f"Fitted as controls, and not charged for: {some(names, 12)}."] if names else []


def trends(peril: PerilResult) -> list[str]:
    """A sentence for each plain slope of a control that is held at its origin."""
    sentences = []
    for term in peril.priced.terms:
        variable = term.variables[0]
        if term.is_held and not term.factors and len(term.variables) == 1 and not variable.derived:
            slope = peril.priced.values[term.name][0]
            lower, upper = np.expm1(interval(slope, peril.interval))
            sentences.append(
                f"The trend is {np.expm1(peril.priced.log_relativities(term)[0]):+.2%} "
                f"({lower:+.2%} to {upper:+.2%}) for one unit of {term.name}. The base rate is "
                f"projected to {variable.settings.origin:g}."
            )
    return sentences


def checked_models(peril: PerilResult) -> dict[str, Checks]:
    return {**peril.checks, **peril.other_checks}


def _large_losses(peril: PerilResult) -> list[str]:
    if peril.layer == EXCESS:
        return [
            f"It prices the cost of claims beyond the cap of {amount(peril.cap or 0)}. Its "
            "severity is a claim's chance of passing the cap, times the mean excess."
        ]
    if not peril.tail:
        return []
    lower, upper = interval(peril.loading - 1, peril.interval)
    return [
        f"It holds {peril.loading.mean() - 1:.1%} ({lower:.1%} to {upper:.1%}) for the cost of "
        f"claims beyond the cap of {amount(peril.cap or 0)}, from a Pareto tail."
    ]


def _widening(model: ModelChecks) -> float:
    return model.widening or model.spread_ratio  # format 1 has only the second


def _widenings(peril: PerilResult) -> list[str]:
    widened = [
        f"by {_widening(model) ** 0.5 - 1:.0%} for {name.replace('_', ' ')}"
        for name, model in peril.checks.items()
        if model.widened
    ]
    reason = "The data vary more than the family allows, so intervals are widened"
    return [f"{reason} {' and '.join(widened)}."] if widened else []


def _selection(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    if "rule_costs" not in tables:
        return []
    first, last = (tables["rule_costs"].iloc[k] for k in (0, -1))
    return [
        f"The selected table has {plural(last['rates'], 'different rate')}, where the indicated "
        f"has {first['rates']:,}. It keeps {last['lift_kept']:.1%} of the lift, with a "
        f"cross-subsidy of {last['cross_subsidy']:.1%} of the premium."
    ]


def _overall_change(tables: Mapping[str, pd.DataFrame], spec: Spec) -> list[str]:
    if "premium_changes" not in tables or spec.tariff.on_todays_premium:
        return []
    changes = tables["premium_changes"]
    filed = changes["overall"][changes["basis"] == "as filed"]
    is_loaded = spec.tariff.loadings or spec.tariff.target_loss_ratio or spec.tariff.fee
    is_charged = spec.data.premium or spec.data.annual_premium
    remark = " The new ones are not loaded for expenses or profit." * bool(
        is_charged and not is_loaded
    )
    return [
        f"Against the current tariff, premiums change by {signed(x)} in all.{remark}"
        for x in filed[:1]
    ]


def _underpriced(peril: PerilResult) -> list[str]:
    if "current" not in peril.tables:
        return []
    levels = peril.tables["current"]
    sure = levels[levels["p_underpriced"] > 0.95].sort_values("p_underpriced", ascending=False)
    names = [f"{row.factor} {row.level}" for row in sure.itertuples()]
    listed = f"{some(names) or 'no level'}.".replace("....", "...")
    return [f"Underpriced today, with a probability above 95%: {listed}"]


def _checks(perils: Iterable[PerilResult]) -> list[str]:
    models = [model for peril in perils for model in checked_models(peril).values()]
    gap = max(model.max_map_difference or 0 for model in models)
    meets = "meets" if all(model.map_passed for model in models) else "FAILS to meet"
    verdict = "passed" if all(model.diagnostics_passed for model in models) else "FAILED"
    draws = min(min(model.min_ess_bulk, model.min_ess_tail or np.inf) for model in models)
    return [
        f"The PyMC model's mode {meets} classical IRLS: the largest gap is {gap:.0e}.",
        f"Sampling {verdict} its diagnostics: R-hat at most "
        f"{max(model.max_rhat for model in models):.3f}, at least {draws:,.0f} effective "
        f"draws, and {plural(sum(model.divergences for model in models), 'divergence')}.",
    ]
