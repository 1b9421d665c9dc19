"""A monitoring run: its tables and its notes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff import progress
from bayes_tariff.fitting.indicated import Indicated, IndicatedPeril
from bayes_tariff.fitting.tables import by_peril, stacked
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.opening import DataLike
from bayes_tariff.kinds import Kind
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.terms import merged_terms
from bayes_tariff.monitoring import flags, new_levels
from bayes_tariff.monitoring.breakdowns import TOTAL, Breakdown, breakdowns_of
from bayes_tariff.monitoring.large_claims import LARGE_NUMBER, large_claim_rows
from bayes_tariff.monitoring.model_table import COLUMNS, as_known_by_now, model_table
from bayes_tariff.monitoring.new_experience import read_experience
from bayes_tariff.monitoring.whole_cost import LOSS_RATIOS, WholeCost, in_all
from bayes_tariff.notes import InputError, Note, about, quoted
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.rows.findings import note_on
from bayes_tariff.rating.filing.filing import Filing
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import EXCESS, peril_behind

_TAKEN_AS_FINAL = (
    "The fit has no pattern of development, so these claims are taken as final. Any that are not "
    "yet reported or settled make the actual amounts look low."
)
_BY_FILED_RATES = "Where the file has no premium for a cover, its loss ratio is on the filed rates."
_MIX = ["factor", "level", "fitted_share", "share", "shift"]


class PerilReview(NamedTuple):
    monitor: pd.DataFrame
    mix: pd.DataFrame
    new_levels: pd.DataFrame


@dataclass(frozen=True)
class Review:
    fit: Indicated
    source: str
    rows_read: int
    rows_used: int
    perils: dict[str, PerilReview]
    in_order: set[str]  # the factors whose levels are
    notes: list[Note]
    whole: pd.DataFrame | None = None  # the perils' sum, if the file has their whole premium

    @property
    def is_developed(self) -> bool:
        return all(peril.basis.pattern for peril in self.fit.perils.values())

    @property
    def fitted(self) -> dict[str, IndicatedPeril]:
        """Under the names of `perils`."""
        return _up_to_caps(self.fit)

    @property
    def thresholds(self) -> dict[str, float]:
        """By peril: the size above which a claim is large."""
        perils = self.fitted.items()
        return {name: x.large_claims.threshold for name, x in perils if x.large_claims}

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        parts = {
            x: {name: getattr(y, x) for name, y in self.perils.items()} for x in PerilReview._fields
        }
        parts["monitor"] |= {} if self.whole is None else {TOTAL: self.whole}
        return {table: by_peril(part) for table, part in parts.items()}


def review(
    filing: Filing,
    data: DataLike,
    claims: DataLike | None,
    read: Mapping[str, Any],
    cluster: Cluster,
) -> Review:
    fit, fitted = filing.indicated, _up_to_caps(filing.indicated)
    with progress.stage("reading the new experience"):
        book, notes = read_experience(filing, data, claims, read, cluster)
    source, perils, in_order = book.whole.header.name, {}, set[str]()
    models = {name: _models(fitted[name], experience) for name, experience in book.perils.items()}
    ratio = KEY_RATIOS[fit.key_ratio]
    if not any(any(has_rows.values()) for has_rows in models.values()):
        raise InputError(
            f"{source} has no {ratio.weight}, so there is nothing to judge. Check the file."
        )
    columns = COLUMNS + LOSS_RATIOS * (ratio.amount == "cost" and ratio.weight != "claims")
    false_alarm_rate = flags.FALSE_ALARM / len(models)
    for name, portfolio in book.perils.items():
        notes += about(name, _on_skipped(models[name]))
        peril, new = fitted[name], new_levels.listed(portfolio)
        notes += about(name, _on_new_levels(peril, new))
        with progress.about(name), progress.stage("what the fit expects"):
            draws, portfolio = new_levels.with_new_levels(
                peril, portfolio, np.random.default_rng(0)
            )
            breakdowns = breakdowns_of(
                peril, merged_terms(x.terms for x in draws.values()), portfolio
            )
            draws = {x: as_known_by_now(y, x, peril, portfolio) for x, y in draws.items()}
            tables = {
                model: model_table(peril, model, draws, portfolio, breakdowns, false_alarm_rate)
                for model, has_rows in models[name].items()
                if has_rows
            }
            if fit.key_ratio in tables and ratio.amount == "cost":
                cost = WholeCost.of(filing, name, draws, book.perils[name], portfolio)
                tables[fit.key_ratio] = cost.with_loss_ratios(tables[fit.key_ratio], breakdowns)
                if peril.large_claims:
                    rate = flags.OF_LARGE_CLAIMS / len(models)
                    tables[LARGE_NUMBER] = large_claim_rows(
                        peril, portfolio, cost.large_claims(), cost.error_of_trend(), rate
                    )
            mix = _mix(peril, portfolio, breakdowns)
            perils[name] = PerilReview(stacked(tables.values(), columns), mix, new)
        in_order |= {factor for factor, breakdown in breakdowns.items() if breakdown.in_order}
    totals = {
        x: measure.sum()
        for x, measure in book.whole.measures.items()
        if x in ("exposure", "claims")
    }
    if all(np.isclose(total, fit.totals[x], rtol=1e-12) for x, total in totals.items()):
        message = (
            "These are the exposure and the claims that were fitted, so they can show no change. "
            "To choose later rows of the file, give --only COLUMN=VALUE."
        )
        notes.append(Note(Kind.NOT_NEW, message, warning=True))
    if not all(peril.basis.pattern for peril in fitted.values()):
        notes.append(Note(Kind.DEVELOPMENT, _TAKEN_AS_FINAL))
    used = int(book.whole.count.sum())
    whole = None
    if fit.spec.perils and "premium" in book.whole.measures and ratio.amount == "cost":
        whole = in_all([x.monitor for x in perils.values()], book.whole, fit.key_ratio)
    if "premium" in columns and not all("premium" in x.measures for x in book.perils.values()):
        notes.append(Note(Kind.CURRENT, _BY_FILED_RATES))
    return Review(fit, source, book.whole.rows_read, used, perils, in_order, notes, whole)


def _up_to_caps(fit: Indicated) -> dict[str, IndicatedPeril]:
    """Without the tables of any excess, and with each peril under the spec's own name."""
    behind = peril_behind(fit.spec)
    return {behind[name]: peril for name, peril in fit.perils.items() if peril.layer != EXCESS}


def _models(peril: IndicatedPeril, portfolio: Portfolio) -> dict[str, bool]:
    """Whether each has rows in the new experience. Two parts are also judged together."""
    names = [*peril.draws, peril.key_ratio]
    return {name: len(rows_of(portfolio, name)) > 0 for name in names}


def _on_skipped(models: Mapping[str, bool]) -> Iterator[Note]:
    for ratio in (KEY_RATIOS[name] for name, has_rows in models.items() if not has_rows):
        message = f"{ratio.title} is not judged, since the file has no {ratio.weight} for it."
        yield Note(Kind.NOT_JUDGED, message, warning=True)


def _mix(
    peril: IndicatedPeril, portfolio: Portfolio, breakdowns: Mapping[str, Breakdown]
) -> pd.DataFrame:
    """Each level's share of the exposure, then and now. For claim sizes, of rows with claims."""
    exposure, tables = np.zeros(len(portfolio)), []
    priced = rows_of(portfolio.earned(), peril.key_ratio).record
    exposure[priced] = portfolio.measures["exposure"][priced]
    for factor, breakdown in breakdowns.items():
        then = breakdown.fitted["exposure"].fillna(0).to_numpy()
        now = breakdown.grouping.totals(exposure)
        if factor != TOTAL and then.any() and now.any():
            then, now = then / then.sum(), now / now.sum()
            values = factor, breakdown.grouping.labels, then, now, now - then
            tables.append(pd.DataFrame(dict(zip(_MIX, values, strict=True)))[then + now > 0])
    return stacked(tables, _MIX)


def _on_new_levels(peril: IndicatedPeril, new: pd.DataFrame) -> Iterator[Note]:
    unpriced = {v.name for t in peril.rated.terms if not t.effect.pooled for v in t.factors}
    random = {v.name for t in peril.priced.terms if t.effect.pooled for v in t.factors}
    random -= {v.name for t in peril.priced.terms if not t.effect.pooled for v in t.factors}
    for name, rows in new.groupby("factor", sort=False):
        what = "an average level, with the spread of the fitted ones"
        message = f'"{name}" has {quoted(rows["level"])}, which the fit has not. Each is expected '
        message += f"to be {'like any new level of a random term' if name in random else what}."
        if name in unpriced:
            message += " The table has no rate for them, so fit again."
        note = note_on(Kind.NEW_LEVEL, message, rows["rows"].sum(), rows)
        yield replace(note, warning=name in unpriced)
