"""The tables of a spec and their keys. docs/spec.md describes each."""

import codecs
import datetime
import re
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_serializer,
    model_validator,
)

from bayes_tariff.kinds import DOUBTS
from bayes_tariff.notes import nearest
from bayes_tariff.spec import limits


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) or hasattr(value, "__fspath__") else value


def _most_groups(value: Any) -> Any:
    is_whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not (value == "auto" or (is_whole and value >= 1)):
        raise ValueError(f'should be a whole number, 1 or more, or "auto", but is {value!r}.')
    return value


def _kinds_of_doubt(value: Any) -> Any:
    """The command line gives them as one text."""
    names = re.findall(r"\w+", value) if isinstance(value, str) else value
    for name in names if isinstance(names, list | tuple) else ():
        if name not in DOUBTS:
            raise ValueError(f'"{name}" is no kind of doubt. {nearest(str(name), DOUBTS)}')
    return names


MostGroups = Annotated[int | Literal["auto"], BeforeValidator(_most_groups)]
Text = Annotated[str, BeforeValidator(_as_text)]  # a level may be typed as 4, and a file as a Path
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
PriorSd = Annotated[float, Field(ge=1e-4, le=1e3)]
Pins = dict[str, dict[Text, Positive] | Positive]
ColumnNames = str | Annotated[tuple[str, ...], Field(min_length=1)]
DateOrder = Literal["dmy", "mdy", "ymd"]


def listed(columns: ColumnNames | None) -> tuple[str, ...]:
    """A key that takes one column or several, as a tuple."""
    return (columns,) if isinstance(columns, str) else columns or ()


def column_key(name: str) -> str:
    """A header is found whatever its case and spaces, so names that agree in this are one."""
    return re.sub(r"[\s_]+", "", name.casefold())


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def at_most_one(self, *keys: str) -> None:
        given = [key for key in keys if getattr(self, key) not in (None, False)]
        if len(given) > 1:
            raise ValueError(f'"{given[0]}" and "{given[1]}" cannot go together. Keep one.')

    def both_or_neither(self, first: str, second: str) -> None:
        if (getattr(self, first) is None) != (getattr(self, second) is None):
            raise ValueError(f'"{first}" and "{second}" go together. Give both.')


class Layout(Table):
    """How to read a file. What is not given is found from the file."""

    encoding: str | None = None
    separator: Annotated[str, Field(pattern=r"^[\t -!#-~]$")] | None = None
    decimal: Literal[".", ","] | None = None
    header_row: Annotated[int, Field(ge=1, le=10_000)] | None = None
    sheet: Text | None = None
    widths: tuple[Annotated[int, Field(ge=1, le=100_000)], ...] | None = None
    names: tuple[str, ...] | None = None

    @model_validator(mode="after")
    def _readable(self) -> Self:
        self.both_or_neither("widths", "names")
        if self.widths is not None and not 0 < len(self.widths) == len(self.names or ()):
            raise ValueError('"widths" and "names" must be equally long, with one for each column.')
        try:
            codecs.lookup(self.encoding or "utf-8")
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(
                f'there is no encoding "{self.encoding}". Try "utf-8", "utf-16" or "cp1252".'
            ) from None
        return self


class Source(Layout):
    file: Text | None = None


class Data(Source):
    dataset: str | None = None
    exposure: str | None = None
    exposure_unit: Literal["days", "months"] | None = None
    start: str | None = None
    end: str | None = None
    end_inclusive: bool | None = None
    year: str | None = None
    as_of: datetime.date | None = None
    date_order: DateOrder | None = None
    date_origin: datetime.date | None = None
    claims: str | None = None
    cost: str | None = None
    premium: str | None = None
    annual_premium: str | None = None
    large_claims: str | None = None
    limit: str | None = None
    policy: ColumnNames | None = None
    only: dict[str, tuple[Text, ...]] = {}
    case_sensitive: bool = False
    invalid_rows: Literal["error", "drop"] = "error"
    accept: Annotated[tuple[str, ...], BeforeValidator(_kinds_of_doubt)] = ()
    unsure: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("file", "dataset")
        self.at_most_one("premium", "annual_premium")
        self.both_or_neither("start", "end")
        if self.exposure_unit and not self.exposure:
            raise ValueError('"exposure_unit" is the unit of "exposure". Name that column too.')
        self.at_most_one("start", "year")
        return self


class Claims(Source):
    dataset: str | None = None
    policy: ColumnNames | None = None
    cost: str | None = None
    amounts: Literal["payments", "to_date"] | None = None
    count: ColumnNames | None = None
    id: ColumnNames | None = None
    date: str | None = None
    reported: str | None = None
    booked: str | None = None
    date_order: DateOrder | None = None
    date_origin: datetime.date | None = None
    negative: Literal["error", "offset"] = "error"
    peril: str | None = None
    limit: str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.cost or self.count):
            raise ValueError('"cost" is missing. Name the column with the amounts.')
        self.at_most_one("file", "dataset")
        self.at_most_one("count", "id")
        self.at_most_one("count", "limit")
        if self.amounts == "to_date" and not (self.id and self.cost):
            raise ValueError('"to_date" takes the last cost of each claim. Give "id" and "cost".')
        if self.has_delays and not self.date:
            raise ValueError('"date" is missing. Claims develop from the day of the loss.')
        if self.booked and (self.count or not self.cost):
            raise ValueError(
                '"booked" dates the amounts of single claims. Give "cost", not "count".'
            )
        return self

    @property
    def has_delays(self) -> bool:
        """Whether it shows how long claims take to become known."""
        return bool(self.reported or self.booked)


class Development(Layout):
    factors: Text | None = None
    tail: Annotated[float, Field(ge=0.5, le=10)] | None = None


class Inflation(Layout):
    rate: Annotated[float, Field(gt=-1)] | None = None
    index: Text | None = None
    to: datetime.date
    date_order: DateOrder | None = None
    date_origin: datetime.date | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rate is None and self.index is None:
            raise ValueError('give "rate", as in 0.04 for 4% a year, or the file of an "index".')
        return self


class Current(Source):
    rate_changes: Text | None = None
    renewals: Literal["at_start", "even"] | None = None
    date_order: DateOrder | None = None
    date_origin: datetime.date | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.file or self.rate_changes):
            raise ValueError('"file" is missing. Name the tariff in force, or its "rate_changes".')
        if self.renewals and not self.rate_changes:
            raise ValueError('"renewals" says when the "rate_changes" reach a policy. Name them.')
        return self


_OF_LEVELS = ("bands", "merge", "order", "base", "coordinates", "neighbours")
AS_LEVELS = {"numeric": False, "origin": 0.0, "values": None}


class Variable(Table):
    column: str | None = None
    numeric: bool = False
    origin: float = 0.0
    values: dict[Text, float] | None = None
    bands: (
        Annotated[tuple[float, ...], Field(min_length=1, max_length=limits.COEFFICIENTS)] | None
    ) = None
    labels: tuple[Text, ...] | None = None
    merge: dict[Text, tuple[Text, ...]] | None = None
    order: tuple[Text, ...] | None = None
    base: Text | None = None
    missing: tuple[Text, ...] | None = None
    coordinates: tuple[str, str] | None = None
    neighbours: Text | None = None

    @property
    def has_levels(self) -> bool:
        return any(getattr(self, key) is not None for key in _OF_LEVELS)

    @property
    def has_origin(self) -> bool:
        """A control is held at an origin that is given, even one of 0."""
        return "origin" in self.model_fields_set

    @model_serializer(mode="wrap")
    def _without_absent_origin(self, usual: Any) -> dict[str, Any]:
        return {key: x for key, x in usual(self).items() if key != "origin" or self.has_origin}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in _OF_LEVELS:
            self.at_most_one("numeric", key)
        self.at_most_one("bands", "merge")
        self.at_most_one("bands", "order")
        if self.origin and (not self.numeric or self.values is not None):
            raise ValueError('"origin" needs numeric = true, and no "values".')
        if self.values is not None and not self.numeric:
            raise ValueError('"values" turns levels into numbers, so it needs numeric = true.')
        if self.bands and any(low >= high for low, high in pairwise(self.bands)):
            raise ValueError(f'"bands" must rise, but is {list(self.bands)}.')
        if self.labels is not None:
            if not self.bands:
                raise ValueError('"labels" names bands, so it needs "bands".')
            wanted = len(self.bands) + 1
            if not len(self.labels) == len({x.strip().casefold() for x in self.labels}) == wanted:
                raise ValueError(f'"labels" needs {wanted} different names, one for each band.')
        merged = [level for levels in (self.merge or {}).values() for level in levels]
        if len(set(merged)) < len(merged):
            raise ValueError('"merge" lists a level twice. Put each level in one group.')
        return self


class Priors(Table):
    base_rate: Positive | None = None
    base_rate_sd: PriorSd = 2.0
    effect_sd: PriorSd = 1.0
    group_sd: PriorSd = 0.5
    dispersion: Positive | None = None
    dispersion_sd: PriorSd = 5.0
    centre: Text | None = None
    centre_sd: PriorSd = 0.1


class Model(Table):
    formula: str
    family: str | None = None
    random_effects: str = "normal"
    dispersion: str | None = None
    dispersion_link: Literal["log", "identity"] = "log"
    power: Annotated[float, Field(gt=1, lt=2)] | None = None
    threshold: Positive | None = None
    widen: bool | None = None
    classical: Literal["irls", "pql", "credibility", "marginal_totals"] = "irls"
    group_variance: dict[str, Positive] = {}
    fixed: Pins = {}
    priors: Priors = Priors()


class LargeLosses(Table):
    cap: Positive | None = None
    quantile: Share | None = None
    tail: Literal["pareto"] | None = None
    largest: Positive | None = None
    formula: str | None = None
    limits: tuple[Positive, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.cap is None) == (self.quantile is None):
            raise ValueError('give either "cap" or "quantile".')
        for key in ("largest", "limits"):
            if getattr(self, key) and not self.tail:
                raise ValueError(f'"{key}" belongs to a fitted tail. Add tail = "pareto".')
        if self.largest and self.cap and self.largest <= self.cap:
            raise ValueError('"largest" is the largest possible claim, so it must be above "cap".')
        return self


class Peril(Table):
    claims: str | None = None
    cost: str | None = None
    levels: Annotated[tuple[Text, ...], Field(min_length=1)] | None = None
    covered: str | None = None
    premium: str | None = None
    annual_premium: str | None = None
    limit: str | None = None
    frequency: Model | None = None
    severity: Model | None = None
    pure_premium: Model | None = None
    large_losses: LargeLosses | None = None
    development: Development | None = None
    inflation: Inflation | None = None
    current: Current | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("premium", "annual_premium")
        self.at_most_one("levels", "claims")
        self.at_most_one("levels", "cost")
        if not (self.claims or self.cost or self.levels):
            raise ValueError(
                'name its columns in "claims" and "cost", or its values in the ledger in "levels".'
            )
        return self


class Override(Table):
    model_config = ConfigDict(serialize_by_alias=True)

    factor: str
    levels: Annotated[tuple[Text, ...], Field(min_length=1)] | None = None
    first: Annotated[Text | None, Field(alias="from")] = None
    to: Text | None = None
    rate: Annotated[float, Field(ge=1e-100, le=1e100)] | None = None
    times: Annotated[float, Field(ge=1e-3, le=1e3)] | None = None
    peril: str | None = None
    reason: str

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.rate is None) == (self.times is None):
            raise ValueError('give either "rate" or "times".')
        if self.levels and self.is_run:
            raise ValueError('"levels" cannot go with "from" or "to". Keep one.')
        if not self.reason.strip():
            raise ValueError('"reason" is empty. Say why, for whoever reviews the rates.')
        return self

    @property
    def is_run(self) -> bool:
        return self.first is not None or self.to is not None


class Tariff(Table):
    controls: tuple[str, ...] = ()
    fixed: Pins = {}
    loadings: dict[str, Annotated[float, Field(gt=-1)]] = {}
    target_loss_ratio: Positive | None = None
    groups: dict[str, MostGroups] = {}
    own_groups: tuple[str, ...] = ()
    round: Annotated[float, Field(ge=1e-9, le=1)] | None = None
    max_change: Annotated[float, Field(ge=0)] | None = None
    min_premium: Annotated[float, Field(ge=0)] | None = None
    fee: Annotated[float, Field(ge=0)] | None = None
    overall_change: Annotated[float, Field(gt=-1)] | None = None
    premium_change: tuple[float, float] | None = None
    ranges: dict[str, tuple[float, float]] = {}
    only: dict[str, tuple[Text, ...]] | None = None
    overrides: tuple[Override, ...] = ()

    @field_validator("premium_change", mode="wrap")
    @classmethod
    def _fall_and_rise(cls, value: Any, usual: Any) -> Any:
        is_pair = isinstance(value, list | tuple) and len(value) == 2
        if value is None or (is_pair and -1 <= (pair := usual(value))[0] <= 0 <= pair[1]):
            return usual(value)
        raise ValueError(
            "give the largest fall, from -1 to 0, and then the largest rise, as in [-0.10, 0.20] "
            f"for 10% and 20%. It is {repr(value)[:60]}."
        )

    @property
    def selects(self) -> bool:
        """Whether it has a rule that sets the selected premiums apart from the indicated."""
        is_charged = self.min_premium or self.fee
        return bool(self.shapes_rates or self.overrides or is_charged or self.on_todays_premium)

    @property
    def on_todays_premium(self) -> list[str]:
        """Its rules that count from today's premium."""
        return [x for x in ("overall_change", "premium_change") if getattr(self, x) is not None]

    @property
    def shapes_rates(self) -> bool:
        return bool(self.groups or self.round or self.max_change is not None)


class Sampling(Table):
    method: Literal["auto", "direct"] = "auto"
    draws: Annotated[int, Field(ge=10, le=1_000_000)] = 1000
    tune: Annotated[int, Field(ge=10, le=1_000_000)] = 400
    chains: Annotated[int, Field(ge=2, le=64)] = 4
    target_accept: Share | None = None
    interval: Share = 0.95
