"""A filing: an indicated tariff under one [tariff], and against today's. It is what is saved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from bayes_tariff.fitting.indicated import Indicated, Rates
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import Note
from bayes_tariff.portfolio.plan import ReadingPlan
from bayes_tariff.portfolio.tariff_table import TariffTable
from bayes_tariff.rating.rate_table import Charges, PerilTable, RateTable
from bayes_tariff.rating.scope import reading_plan
from bayes_tariff.spec import tables
from bayes_tariff.spec.models import cover_of, peril_behind
from bayes_tariff.spec.spec import Spec


class Outline(NamedTuple):
    """A saved fit without its draws."""

    spec: Spec
    terms: list[Term]  # of one peril


@dataclass(frozen=True)
class TodaysRates:
    """What [current] names, for one peril. A filing keeps it, so that it can be repeated."""

    table: TariffTable
    log_base_rate: float | None  # None where only the relativities compare
    charges: Charges
    saved: Outline | None  # if it is a saved fit


@dataclass(frozen=True)
class FiledPeril:
    loadings: dict[str, float]  # each factor from the amount that the models expect to the rates
    indicated: Callable[[], Rates]  # with those loadings
    selected: Rates | None  # if [tariff] has rules
    today: TodaysRates | None
    todays_table: PerilTable | None  # if that gives today's premiums
    notes: tuple[Note, ...]
    exhibits: Mapping[str, pd.DataFrame]

    @property
    def rates(self) -> Rates:
        return self.selected or self.indicated()


@dataclass(frozen=True, eq=False)
class OtherPortfolio:
    """One that a filing was selected over, in place of the fitted one. The next takes it too."""

    name: str
    data: tables.Data  # by which it was read
    claims: tables.Claims | None
    given: tuple[Any, Any] | None  # the paths or frames of both, if any; None once a frame is lost
    token: object = field(default_factory=object)  # which stands for those frames, as they were

    @property
    def is_in_files(self) -> bool:
        return self.given is not None and all(x is None or isinstance(x, str) for x in self.given)


@dataclass(frozen=True)
class Filing:
    indicated: Indicated
    spec: Spec  # the fit's, with the filing's [tariff] and [current]
    perils: dict[str, FiledPeril]
    notes: tuple[Note, ...]  # with those of every peril
    exhibits: Mapping[str, pd.DataFrame]  # of the perils' sum
    selected_over: OtherPortfolio | None = None

    @cached_property
    def reading(self) -> ReadingPlan:
        return reading_plan(self.indicated, self.spec)

    @cached_property
    def rate_table(self) -> RateTable:
        perils = []
        for name, behind in peril_behind(self.spec).items():
            rated, fitted = self.indicated.perils[name].rated, self.reading.fitted[behind]
            variables = {x.name: fitted[x.name] for term in rated.terms for x in term.variables}
            cover = cover_of(self.spec, name)
            perils.append(PerilTable(name, rated.terms, self.perils[name].rates, variables, cover))
        today = {name: x for name, x in self.perils.items() if x.todays_table}
        return RateTable(
            source=self.indicated.source,
            key_ratio=self.indicated.key_ratio,
            link=rated.family.link_name,
            perils=perils,
            charges=Charges.of(self.spec.tariff),
            reading=self.reading,
            todays_tables={
                name: replace(x.todays_table, cover=cover_of(self.spec, name))
                for name, x in today.items()
                if x.todays_table
            },
            todays_charges=next((x.today.charges for x in today.values() if x.today), Charges()),
        )
