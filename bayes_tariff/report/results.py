"""A filing as its user sees it: the tables by name, and summary.json.

The indicated tariff and the filing are put together only here, for the writers. So is the one
difference that a spec without perils makes: its peril is the whole product, and is shown once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.fitting.indicated import Indicated, IndicatedPeril, Rates
from bayes_tariff.fitting.tables import Makers, Tables, by_peril, stacked
from bayes_tariff.io.labels import NEW_LEVEL
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import Note, as_saved
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.tariff_table import BASE_RATE, IN_THE_ROW
from bayes_tariff.rating.filing.filing import FiledPeril, Filing
from bayes_tariff.rating.rate_table import PER_UNIT
from bayes_tariff.spec.models import TOTAL, priced_perils
from bayes_tariff.spec.spec import Spec


@dataclass(frozen=True)
class PerilResult(IndicatedPeril):
    """Its spec, notes and tables are also the filing's."""

    indicated: IndicatedPeril
    filed: FiledPeril
    tables: Mapping[str, pd.DataFrame]
    short_rates: Callable[[], pd.DataFrame]

    @cached_property
    def priced(self) -> Draws:
        return self.indicated.priced  # so that the draws are held once

    @cached_property
    def rated(self) -> Draws:
        return self.indicated.rated


@dataclass(frozen=True)
class Result:
    filing: Filing

    @property
    def indicated(self) -> Indicated:
        return self.filing.indicated

    @property
    def spec(self) -> Spec:
        return self.filing.spec

    @property
    def notes(self) -> list[Note]:
        return [*self.indicated.notes, *self.filing.notes]

    @property
    def sole(self) -> PerilResult | None:
        """The peril of a spec that lists none."""
        return self.perils.get("")

    @cached_property
    def perils(self) -> dict[str, PerilResult]:
        return {name: self._peril(name, spec) for name, spec in priced_perils(self.spec).items()}

    def _peril(self, name: str, spec: Spec) -> PerilResult:
        peril, filed = self.indicated.perils[name], self.filing.perils[name]
        makers = _makers(peril.exhibits, filed.exhibits)
        makers["rates"] = lambda: rates_frame(peril.rated.terms, filed)
        if peril.thin_ends:
            makers["thin_ends"] = lambda: pd.DataFrame(list(peril.thin_ends))
        notes = *peril.notes, *filed.notes
        if not name:  # the sum's tables have the minimum and the fee
            makers, notes = makers | _makers(self.filing.exhibits), tuple(self.notes)
            makers.pop("premiums", None)
        same = {field.name: getattr(peril, field.name) for field in fields(peril)}
        same |= {"spec": spec, "notes": notes}
        same["short_rates"] = partial(_short_rates, self.filing, name)
        return PerilResult(**same, indicated=peril, filed=filed, tables=Tables(makers))

    @cached_property
    def whole(self) -> Mapping[str, pd.DataFrame]:
        """The tables of the perils' sum."""
        return Tables({} if self.sole else _makers(self.indicated.exhibits, self.filing.exhibits))

    @property
    def of_product(self) -> Mapping[str, pd.DataFrame]:
        """The tables of the perils' sum, or of the only one."""
        return self.sole.tables if self.sole else self.whole

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        parts = {name: peril.tables for name, peril in self.perils.items()} | {TOTAL: self.whole}

        def joined(table: str) -> pd.DataFrame:
            return by_peril({name: part[table] for name, part in parts.items() if table in part})

        return Tables({table: partial(joined, table) for part in parts.values() for table in part})

    def short_rates(self) -> pd.DataFrame:
        """Those of every peril, and then the minimum and the fee."""
        table = by_peril({name: peril.short_rates() for name, peril in self.perils.items()})
        return table if self.sole else _with_charges(table, self.filing, peril=TOTAL)

    def summary(self) -> dict[str, Any]:
        indicated, columns = self.indicated, {"columns": dict(self.indicated.file_facts.names)}
        if self.sole:
            return self._summary(self.sole, _of_models(self.sole)) | columns
        perils = {name: self._summary(x, _of_models(x)) for name, x in self.perils.items()}
        summary = self._summary(indicated, {"perils": perils})
        return summary | {"notes": list(map(as_saved, self.notes))} | columns

    def _summary(self, part: Indicated | PerilResult, more: dict[str, Any]) -> dict[str, Any]:
        return {
            "data": self.indicated.source,
            "rows_read": self.indicated.rows_read,
            "passed": part.passed,
            "priced": part.key_ratio,
            "interval": part.interval,
            "totals": dict(part.totals),
            **more,
            "notes": list(map(as_saved, part.notes)),
            "seed": self.indicated.seed,
            "fingerprint": part.fingerprint,
            "versions": dict(self.indicated.versions),
        }


def _of_models(peril: PerilResult) -> dict[str, Any]:
    return {
        "cap": peril.cap,
        "layer": peril.layer,
        "large_loss_loading": peril.large_loss_loading,
        "loadings": dict(peril.filed.loadings),
        "models": {name: x.model_dump(exclude_unset=True) for name, x in peril.checks.items()},
        **{name: x.model_dump(exclude_unset=True) for name, x in peril.other_checks.items()},
    }


def _makers(*parts: Mapping[str, pd.DataFrame]) -> Makers:
    """So that each table is still made only on first use."""
    return {name: partial(tables.__getitem__, name) for tables in parts for name in tables}


def rates_frame(terms: list[Term], filed: FiledPeril) -> pd.DataFrame:
    """rates.csv."""

    def column(rates: Rates) -> Array:
        return np.concatenate([[rates.base], *(rates.by_term[term.name] for term in terms)])

    rows = [(BASE_RATE, "")]
    for term in terms:
        levels = (*term.labels, NEW_LEVEL)[: len(filed.rates.by_term[term.name])]
        rows += [(term.name, level) for level in levels]
    table = pd.DataFrame(rows, columns=["factor", "level"]).assign(rate=column(filed.rates))
    return table.assign(indicated=column(filed.indicated())) if filed.selected else table


def _short_rates(filing: Filing, name: str) -> pd.DataFrame:
    """A peril's filed table for people, with a row for each run or group."""
    (peril,) = (x for x in filing.rate_table.perils if x.name == name)
    rates, indicated = peril.rates, filing.perils[name].indicated()
    rows = [(BASE_RATE, "", rates.base, indicated.base, 1)]
    for factor, of_term in filing.rate_table.short_rows(peril).items():
        for label, (first, *others) in of_term.items():
            of_level = np.nan if others else indicated.by_term[factor][first]
            rows.append((factor, label, rates.by_term[factor][first], of_level, 1 + len(others)))
    table = pd.DataFrame(rows, columns=["factor", "level", "rate", "indicated", IN_THE_ROW])
    unused = ["indicated"] * (not filing.spec.tariff.selects)
    table = table.drop(columns=unused + [IN_THE_ROW] * bool((table[IN_THE_ROW] == 1).all()))
    return table if name else _with_charges(table, filing)


def _with_charges(table: pd.DataFrame, filing: Filing, **peril: str) -> pd.DataFrame:
    charges = vars(filing.rate_table.charges).items()
    rows = pd.DataFrame(
        [peril | {"factor": k, "level": PER_UNIT, "rate": x} for k, x in charges if x]
    )
    return stacked([table, rows], list(dict.fromkeys([*table, *[IN_THE_ROW] * len(rows)])))
