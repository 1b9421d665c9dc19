"""The report's section on one peril's rating factors, the most important first."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_tariff.fitting.exhibits.importance import factors_in
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import plural
from bayes_tariff.report import curve_figures, factor_figures, importance, page
from bayes_tariff.report.page import Block
from bayes_tariff.report.results import PerilResult
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import todays_table

_NO_BAND = " This fit was saved without the band for chance. Fit again to get it."
_BY_LEVEL = [
    *("level", "exposure", "claims", "cost", "frequency", "severity", "actual", "expected"),
    *("chance_lower", "chance_upper", "actual_to_expected"),
]


def rows_of(peril: PerilResult, name: str, term: Term) -> pd.DataFrame | None:
    """The rows of a table that are about one term, if there are any."""
    if name not in peril.tables:
        return None
    rows = peril.tables[name][peril.tables[name]["factor"] == term.name]
    return rows.drop(columns="factor") if len(rows) else None


def overview(peril: PerilResult) -> Block:
    """A row for each factor, which links to its first term."""
    changes, controls = importance.of_peril(peril), importance.controls_of([peril])
    terms, rows = importance.in_order(peril.priced.terms, changes), []
    for factor, change in changes.items():
        factor_terms = [term for term in terms if factor in factors_in(term)]
        others = dict.fromkeys(x for term in factor_terms for x in factors_in(term) if x != factor)
        main = min(factor_terms, key=lambda term: len(term.variables))
        row = {"factor": f"{factor} (control)" if factor in controls else factor}
        row |= {"typical_change": change, **_extremes(peril, factor_terms, main)}
        rows.append(
            row | {"interacts with": ", ".join(others) or None, "link": (peril.name, main.name)}
        )
    table = pd.DataFrame(rows, columns=list(rows[0]) if rows else ["link"])
    links = table.pop("link").tolist()
    return page.table(
        table, "The factors, in order of importance", links=links, bars=["typical_change"]
    )


def _extremes(peril: PerilResult, factor_terms: list[Term], main: Term) -> dict[str, str | None]:
    """Of a factor's main term, if that speaks for the rest. A number's are against its median."""
    names = "lowest relativity", "highest relativity", "clearly different from 1"
    if not _speaks_for(main, factor_terms):
        return dict.fromkeys(names)
    rows, variable = _priced(peril, main), main.variables[0]
    is_clear = (rows["lower"] > 1) | (rows["upper"] < 1)
    relativities = pd.Series(rows["relativity"].to_numpy(), rows["level"])
    clear: str | None
    clear = f"{is_clear.sum():,} of {plural((rows['lower'] < rows['upper']).sum(), 'level')}"
    if main.name in peril.control_shifts:  # as it is charged, with the controls averaged out
        relativities = pd.Series(np.exp(peril.rated.log_relativities(main)), main.labels)
    if not main.factors and variable.span is not None:
        x = variable.span - (0.0 if main.is_offset else variable.typical)
        ends = [f"{end:,.6g}" for end in variable.as_in_column(variable.span)]
        relativities = pd.Series(relativities.iloc[0] ** x, ends)
        clear = "known, as an offset" if main.is_offset else "yes" if is_clear.any() else "no"
    if (
        main.name in peril.control_shifts or main.effect.sign
    ):  # a monotone term differs by its constraint
        clear = None
    lowest = f"{relativities.min():#.3g} at {relativities.idxmin()}"
    highest = f"{relativities.max():#.3g} at {relativities.idxmax()}"
    return dict(zip(names, (lowest, highest, clear), strict=True))


def _speaks_for(main: Term, factor_terms: list[Term]) -> bool:
    """Not so for x beside log(x), or for a level that is quoted where no policy's number is."""
    numbers = {x.name: x for term in factor_terms for x in term.variables if x.numeric}
    if main.numerics:
        sources = [x.source for x in numbers.values()]
        return len(main.variables) == 1 and sources.count(main.variables[0].source) == 1
    return all(x.span is None or x.span[0] <= 0 <= x.span[1] for x in numbers.values())


def _priced(peril: PerilResult, term: Term) -> pd.DataFrame:
    table = rows_of(peril, "relativities", term)
    assert table is not None
    return table[table["model"] == peril.key_ratio]


def sections(peril: PerilResult) -> Iterator[Block]:
    if peril.priced.terms:
        yield page.section("Rating factors")
    for term in importance.in_order(peril.priced.terms, importance.of_peril(peril)):
        yield page.subsection(term.name + " (control)" * term.is_control, (peril.name, term.name))
        yield from _term(peril, term)


def _term(peril: PerilResult, term: Term) -> Iterator[Block]:
    table, priced = rows_of(peril, "relativities", term), _priced(peril, term)
    assert table is not None
    # Where only one of two parts has the term, their product would repeat that part.
    parts = [name for name in table["model"].unique() if name in peril.draws]
    table = table[table["model"].isin(parts)] if len(parts) == 1 else table
    figure, caption = _drawn(peril, term, table)
    if term.is_control:
        caption += " It is a control: fitted, but not in the rate table."
    elif term.name in peril.control_shifts:
        caption += " The rate table adds the mean of its interactions with the controls."
    yield page.picture(figure, caption)
    if term.is_offset:
        yield from _scale(peril, term)
        return
    if term.effect.regional and (points := term.variables[0].coordinates) is not None:
        yield page.picture(factor_figures.region_map(points, priced), "Each dot is a region.")
    title = KEY_RATIOS[peril.key_ratio].title
    shown = priced[["level", "exposure", "claims", "relativity", "lower", "upper", "classical"]]
    yield page.table(shown, f"{title} by {term.name}", folded=len(shown) > 15)
    if (one_way := rows_of(peril, "one_way", term)) is not None:
        yield from _experience(peril, term, one_way)
    yield page.table(table, "Each model, with classical intervals and credibility", folded=True)


def _experience(peril: PerilResult, term: Term, table: pd.DataFrame) -> Iterator[Block]:
    ordered, priced = term.effect.ordered, KEY_RATIOS[peril.key_ratio]
    caption = "One-way ratios ignore the other factors. The expected amount allows for them."
    if factor_figures.is_pooled(table, ordered):
        order = "in their own order" if ordered else "the thinnest first"
        caption += f" The levels are pooled into about tenths of the exposure, {order}."
    caption += "" if factor_figures.has_band(table) else _NO_BAND
    name = term.variables[0].source if term.numerics and term.variables[0].logged else term.name
    figure = factor_figures.experience(table, name, ordered, priced, peril.interval)
    yield page.picture(figure, caption)
    shown = table[[column for column in _BY_LEVEL if column in table]]
    yield page.table(shown, "One-way key ratios, and actual against expected", folded=True)


def _scale(peril: PerilResult, term: Term) -> Iterator[Block]:
    """An offset's factor for each level, if the spec lists them."""
    (variable,) = term.variables
    if values := variable.settings.values:
        x = variable.from_column(np.array(list(values.values())))
        factors = np.exp(x * peril.priced.log_relativities(term))
        table = pd.DataFrame({"level": list(values), "relativity": factors})
        yield page.table(table, f"The scale for {variable.source}")


def _drawn(peril: PerilResult, term: Term, table: pd.DataFrame) -> tuple[Figure, str]:
    draws, level = peril.priced, peril.interval
    title, first = KEY_RATIOS[peril.key_ratio].title, term.variables[0]
    if len(term.effect.along(tuple(x.name for x in term.variables))) == 2:
        caption = "Left: the two curves times their interaction. Right: that alone."
        return curve_figures.surface(term, draws), f"{title}. {caption}"
    if term.effect.on_grid:
        caption = f"The curve for each level of {term.variables[1].name}, beside the common one."
        return curve_figures.by_level(term, draws, level), f"{title}. {caption}"
    if len(term.variables) == 1 and first.numeric and (first.derived or term.is_held):
        caption = f"{title} over the range of {first.source}"
        caption += ". An offset is known." if first.is_offset else ", against that at its median."
        caption += " The dot is the origin, where the tariff is priced." * term.is_held
        return curve_figures.of_number(term, draws, level), caption
    current, thin_ends = (rows_of(peril, name, term) for name in ("current", "thin_ends"))
    now = None if current is None else current["current"].to_numpy()
    figure = factor_figures.relativities(term, table, now, None if term.numerics else thin_ends)
    is_implied = now is not None and not todays_table(peril.spec)
    implied = " The current tariff is estimated from today's premiums." * is_implied
    return figure, _caption(peril, term, table) + implied


def _caption(peril: PerilResult, term: Term, table: pd.DataFrame) -> str:
    caption = f"Relativities for {term.name}"
    caption += ", against the population." if term.effect.pooled else "."
    if (models := table["model"].unique().tolist()) != [peril.key_ratio] and not models[1:]:
        part, whole = (KEY_RATIOS[x].title.lower() for x in (models[0], peril.key_ratio))
        caption += f" Only {part} has this term, so those of {whole} are the same."
    for variable in (variable for variable in term.variables if variable.settings.origin):
        caption += f" {variable.name} is counted from {variable.settings.origin:g}."
    if factor_figures.is_ranked(term):
        caption += f" The {term.size:,} levels run from the cheapest to the dearest."
    if term.effect.ordered:
        caption += " A value outside the fitted range takes the relativity at the nearer end."
        caption += " Its many values are cut into bands at knots." * term.variables[0].has_knots
        if factor_figures.has_missing_level(term):
            caption += " The dot on the right is for the rows with no value."
    return caption
