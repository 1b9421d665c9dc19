"""The report on the selection: what each rule costs, and selected against indicated."""

from collections.abc import Iterator

import pandas as pd

from bayes_tariff.design.terms import Term
from bayes_tariff.notes import amount, some
from bayes_tariff.report import importance, page, selection_figures
from bayes_tariff.report.page import Block
from bayes_tariff.spec.tables import Tariff
from bayes_tariff.tariff.result import Peril

_GAINS_BACK = " The last groups also have what is won back by regrouping all of them together."
_MOST_LISTED = 12  # of a group's levels


def rules(settings: Tariff) -> list[str]:
    found = [
        f"{name} has the fewest rates that the posterior supports."
        if most == "auto"
        else f"{name} has at most {most} rate{'s' * (most != 1)}."
        for name, most in settings.groups.items()
    ]
    if settings.max_change is not None:
        found.insert(0, f"No relativity moves by over {100 * settings.max_change:g}% from today's.")
    if settings.round:
        found.append(f"Rates are multiples of {settings.round:g}. A slope may have more decimals.")
    return found + charges(settings)


def charges(settings: Tariff) -> list[str]:
    found = []
    if settings.min_premium:
        found.append(
            f"A policy pays at least {amount(settings.min_premium)} for one unit of exposure. The "
            "base rate is lowered by what that brings in."
        )
    if settings.fee:
        found.append(f"A fee of {amount(settings.fee)} for one unit of exposure is added on top.")
    return found


def costs(table: pd.DataFrame, settings: Tariff) -> Iterator[Block]:
    yield page.section("Selected rates")
    yield page.text(
        "The model gives the indicated rates. The selected ones are the nearest table, in expected "
        "deviance over the portfolio, that has the same total and meets these rules:"
    )
    yield page.bullets(rules(settings))
    yield page.picture(
        selection_figures.rule_costs(table),
        "Each rule is added to those above it. Lift is the indicated table's gain in deviance over "
        "a flat rate. Cross-subsidy is the share of all premium that some policies pay above what "
        f"is indicated for them, and others below.{_GAINS_BACK * (len(settings.groups) > 1)}",
    )
    yield page.table(table, "The table after each rule, with its number of different rates")


def of_peril(peril: Peril) -> Iterator[Block]:
    if "selection" not in peril.tables:
        return
    settings, table = peril.spec.tariff, peril.tables["selection"]
    if not peril.name:
        yield from costs(peril.tables["rule_costs"], settings)
    elif settings.shapes_rates:
        yield page.section("Selected rates")
        yield page.table(peril.tables["rule_costs"], "This peril's table after each rule")
    if not settings.shapes_rates:
        return
    for term in importance.in_order(peril.rated.terms, importance.of_peril(peril)):
        if len(rows := table[table["factor"] == term.name].drop(columns="factor")):
            yield from _factor(term, rows, settings)


def _listed(levels: pd.Series) -> str:
    return some(levels.tolist(), _MOST_LISTED)


def _factor(term: Term, rows: pd.DataFrame, settings: Tariff) -> Iterator[Block]:
    is_grouped = (rows["group"] != "").any()
    if term.factors:
        figure, caption = selection_figures.against_indicated(term, rows, settings.max_change)
        yield page.picture(figure, f"Selected against indicated, for {term.name}.{caption}")
    if is_grouped and (points := term.variables[0].coordinates) is not None:
        figure = selection_figures.territories(points, term.variables[0].neighbours, rows)
        yield page.picture(figure, "Each dot is a region. Lines join neighbours in one territory.")
    if is_grouped:
        groups = rows.groupby("group", sort=False).agg(
            levels=("level", "size") if term.effect.ordered else ("level", _listed),
            exposure=("exposure", "sum"),
            rate=("rate", "first"),
            lowest_indicated=("indicated", "min"),
            highest_indicated=("indicated", "max"),
        )
        if groups.index.str.isdigit().all():
            groups = groups.sort_index(key=lambda names: names.astype(int))
        yield page.table(groups.reset_index(), f"The groups of {term.name}")
    shown = rows if is_grouped else rows.drop(columns="group")
    yield page.table(
        shown, f"Selected and indicated rates of {term.name}", folded=bool(term.factors)
    )
