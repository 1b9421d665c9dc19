"""One peril's new experience with its large claims: the premium, and the loss ratios on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_tariff.fitting.experience import total_of
from bayes_tariff.fitting.indicated import IndicatedPeril
from bayes_tariff.fitting.large_claims import SEVERITY
from bayes_tariff.model.draws import Draws, posterior_means, product
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.terms import level_matrix, patterns
from bayes_tariff.monitoring.breakdowns import TOTAL, Breakdown
from bayes_tariff.monitoring.model_table import as_reported
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio, take
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.rating.filing.filing import Filing
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import peril_behind

LOSS_RATIOS = ["premium", "loss_ratio", "expected_loss_ratio"]


@dataclass(frozen=True)
class WholeCost:
    peril: IndicatedPeril
    excess: IndicatedPeril | None  # if that has a table of its own
    models: Mapping[str, Draws]  # with any new level
    portfolio: Portfolio
    as_fitted: Portfolio  # in which every new level is -1
    premium: Array | None  # of each record

    @classmethod
    def of(
        cls,
        filing: Filing,
        name: str,
        models: Mapping[str, Draws],
        as_fitted: Portfolio,
        portfolio: Portfolio,
    ) -> "WholeCost":
        tables = [x for x, behind in peril_behind(filing.spec).items() if behind == name]
        peril, *excess = (filing.indicated.perils[x] for x in tables)
        premium = _premium(filing, tables, as_fitted)
        return cls(peril, next(iter(excess), None), models, portfolio, as_fitted, premium)

    def with_loss_ratios(
        self, table: pd.DataFrame, breakdowns: Mapping[str, Breakdown]
    ) -> pd.DataFrame:
        """`table` has the rows of the key ratio that is priced."""
        portfolio, parts = self.portfolio, []
        if self.premium is None or portfolio.reported_cost is None:
            return table
        excess = self._expected_excess
        for factor, rows in table.groupby("factor", sort=False):
            grouping = breakdowns[str(factor)].grouping
            place = rows.index.to_numpy()
            premium = grouping.totals(self.premium)[place]
            premium[premium == 0] = np.nan
            actual = grouping.totals(portfolio.reported_cost)[place] * portfolio.recovery_loading
            capped = rows["expected"].to_numpy() / as_reported(portfolio, grouping)[place]
            expected = capped * self.peril.net_loading.mean() + grouping.totals(excess)[place]
            expected *= as_reported(portfolio, grouping, is_capped=False)[place]
            ratios = premium, actual / premium, expected / premium
            parts.append(rows.assign(**dict(zip(LOSS_RATIOS, ratios, strict=True))))
        return pd.concat(parts)

    @cached_property
    def _expected_excess(self) -> Array:
        """Of each record, where the excess has a table."""
        if not self.excess:
            return np.zeros(len(self.portfolio))
        draws, rows = self.excess.priced, rows_of(self.as_fitted, self.excess.key_ratio)
        columns = take(self.as_fitted.columns, rows.record)
        cell, first = patterns(draws.terms, columns, len(rows))
        means = posterior_means(draws, level_matrix(draws.terms, take(columns, first), len(first)))
        amounts = rows.w * means[cell] * self.excess.net_loading.mean()
        return np.bincount(rows.record, amounts, len(self.portfolio))

    def large_claims(self) -> float:
        """The number that is expected: the fit's, times the expected cost over the fit's."""
        then = self.peril.large_claims
        assert then
        if self.excess:
            return (
                then.number
                * self._expected_excess.sum()
                / self.excess.net_loading.mean()
                / then.excess
            )
        rows = rows_of(self.portfolio, self.peril.key_ratio)
        models = dict(self.models)
        if SEVERITY in models and not self.peril.cap:
            models[SEVERITY] = models[SEVERITY].only(
                [x for x in models[SEVERITY].terms if not x.is_held]
            )
        expected = total_of(
            product(list(models.values())), take(self.portfolio.columns, rows.record), rows
        ).mean()
        return then.number * float(expected) / then.cost

    def error_of_trend(self) -> float:
        """The variance of the log of the mean claim, if a trend in it moves the threshold."""
        draws, rows = self.models.get(SEVERITY), rows_of(self.portfolio, SEVERITY)
        if self.peril.cap or not (draws and len(rows) and any(x.is_held for x in draws.terms)):
            return 0.0
        return float(np.log(total_of(draws, take(self.portfolio.columns, rows.record), rows)).var())


def in_all(tables: list[pd.DataFrame], whole: Portfolio, key_ratio: str) -> pd.DataFrame:
    """One row for the perils' sum, on their whole premium. It has no interval and no flag."""
    rows = pd.concat(tables)
    rows = rows[(rows["model"] == key_ratio) & (rows["factor"] == TOTAL)]
    premium, costs = whole.as_charged.sum(), rows[LOSS_RATIOS[1:]].mul(rows["premium"], axis=0)
    row = {"model": key_ratio, "factor": TOTAL, "level": "", "flag": "", "premium": premium}
    row |= {"exposure": whole.measures["exposure"].sum(), **rows[["actual", "expected"]].sum()}
    return pd.DataFrame([row | dict(costs.sum(skipna=False) / premium)])


def _premium(filing: Filing, tables: list[str], portfolio: Portfolio) -> Array | None:
    """As the file has it, or else by the filed rates. Those have no minimum or fee with perils."""
    if (weight := KEY_RATIOS[filing.indicated.key_ratio].weight) == "claims":
        return None
    if "premium" in portfolio.measures:
        return portfolio.as_charged
    rates = np.zeros(len(portfolio))
    for table in (x for x in filing.rate_table.perils if x.name in tables):
        if LIMIT_LOADING in table.variables:  # the limits are not read
            return None
        matrix = level_matrix(table.terms, portfolio.columns, len(portfolio))
        rates += np.exp(matrix @ table.rates.logs(table.terms))
    rates = rates if portfolio.peril else filing.rate_table.charges.on(rates)
    return rates * portfolio.measures[weight]
