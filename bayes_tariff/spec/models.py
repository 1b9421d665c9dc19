"""The models of a spec. Each is a peril and a key ratio."""

from typing import TYPE_CHECKING

from bayes_tariff.families import FAMILIES
from bayes_tariff.families.base import Family
from bayes_tariff.spec import tables
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM, TWO_PARTS

if TYPE_CHECKING:
    from bayes_tariff.spec.spec import Spec

TOTAL = "total"  # stands for the sum over the perils, in a table's column `peril`
CAPPED, EXCESS = "capped", "excess"  # the layers of a peril whose excess has a formula


def perils_of(spec: "Spec") -> dict[str, "Spec"]:
    """Each peril as the spec that it would have alone. With none listed there is one, unnamed."""
    return {name: _alone(spec, peril) for name, peril in spec.perils.items()} or {"": spec}


def priced_perils(spec: "Spec") -> dict[str, "Spec"]:
    """One for each rate table. An excess with a formula is priced like one more peril."""
    return {x: layer for peril in perils_of(spec).items() for x, layer in layers_of(*peril).items()}


def layers_of(peril: str, spec: "Spec") -> dict[str, "Spec"]:
    """The peril itself, or its capped cost and then its excess.

    The excess has the peril's frequency. Its severity is the excess that a claim is expected to
    bring, which is its chance of passing the cap times the mean excess.
    """
    settings, base = spec.large_losses, spec.frequency or spec.pure_premium
    if not (settings and settings.formula is not None and base):
        return {peril: spec}
    cap = tables.LargeLosses(cap=settings.cap, quantile=settings.quantile)
    of_excess = {
        "frequency": spec.frequency or tables.Model(formula=base.formula.rpartition("~")[2]),
        "severity": tables.Model(formula=settings.formula, family="quasi_poisson"),
        "pure_premium": None,
        "large_losses": settings.model_copy(update={"formula": None}),
    }
    return {
        peril or CAPPED: spec.model_copy(update={"large_losses": cap}),
        f"{peril} {EXCESS}".strip(): spec.model_copy(update=of_excess),
    }


def peril_behind(spec: "Spec") -> dict[str, str]:
    """For each rate table, the peril whose claims it prices."""
    return {x: name for name, peril in perils_of(spec).items() for x in layers_of(name, peril)}


def frequency_behind(spec: "Spec") -> dict[str, str]:
    """For each excess, the table that has the same model of frequency, if one has."""
    layers = ([*layers_of(x, peril)] for x, peril in perils_of(spec).items() if peril.frequency)
    return {excess: capped for capped, *others in layers for excess in others}


def cover_of(spec: "Spec", peril: str) -> str | None:
    """The column that says which policies have the cover of a peril, or of its excess."""
    if not spec.perils:
        return None
    return (spec.perils.get(peril) or spec.perils[peril.removesuffix(f" {EXCESS}")]).covered


def _alone(spec: "Spec", peril: tables.Peril) -> "Spec":
    of_peril, shared = models_of(peril), models_of(spec)
    models = (
        shared | of_peril if not of_peril or {*of_peril, *shared} <= set(TWO_PARTS) else of_peril
    )
    columns = {key: getattr(peril, key) for key in ("claims", "cost", "premium", "annual_premium")}
    changes: dict[str, object] = {name: models.get(name) for name in KEY_RATIOS} | {
        "data": spec.data.model_copy(update=columns | {"limit": peril.limit or spec.data.limit}),
        "large_losses": peril.large_losses or spec.large_losses,
        "development": peril.development or spec.development,
        "inflation": peril.inflation or spec.inflation,
        "current": peril.current or spec.current,
        "perils": {},
    }
    return spec.model_copy(update=changes)


def models_of(spec: tables.Table) -> dict[str, tables.Model]:
    """Of a spec or a peril's table, by key ratio. With perils, a spec's are those to share."""
    return {name: model for name in KEY_RATIOS if (model := getattr(spec, name, None)) is not None}


def formulas_of(spec: "Spec") -> tuple[str, ...]:
    """Those of all the perils."""
    owners: list[Spec | tables.Peril] = [spec, *spec.perils.values()]
    return tuple(
        text
        for table in owners
        for model in filter(None, (*models_of(table).values(), table.large_losses))
        for text in (model.formula, getattr(model, "dispersion", None))
        if text is not None
    )


def priced_of(spec: "Spec") -> str:
    """The key ratio that the tariff prices."""
    names = tuple(models_of(next(iter(perils_of(spec).values()))))
    return PURE_PREMIUM if names == TWO_PARTS else names[0]


def family_of(spec: "Spec", name: str) -> Family:
    return FAMILIES[models_of(spec)[name].family or families_for(name)[0]]


def families_for(name: str) -> list[str]:
    return [family.name for family in FAMILIES.values() if name in family.key_ratios]


def weights_of(spec: "Spec") -> set[str]:
    """Those of all its key ratios, such as "exposure" and "claims"."""
    return {KEY_RATIOS[x].weight for peril in perils_of(spec).values() for x in models_of(peril)}


def prices_cost(spec: "Spec") -> bool:
    return KEY_RATIOS[priced_of(spec)].amount == "cost"


def is_developed(spec: "Spec") -> bool:
    """Of one peril: whether its claims are brought to ultimate."""
    return bool(spec.development or (spec.claims and spec.claims.has_delays))


def todays_table(spec: "Spec") -> tables.Current | None:
    """[current], if it names a tariff, and not only the changes in its rates."""
    return spec.current if spec.current and spec.current.file else None


def has_premium(spec: "Spec") -> bool:
    return bool(spec.data.premium or spec.data.annual_premium)


def compares_premiums(spec: "Spec") -> bool:
    """Whether it names today's premiums, or a tariff that gives them."""
    parts = spec, *perils_of(spec).values()
    is_rated = priced_of(spec) == PURE_PREMIUM and any(part.current for part in parts)
    return is_rated or any(map(has_premium, parts))


def uses_time(spec: "Spec") -> bool:
    """Whether the level of the rates depends on when each row was on risk."""
    perils = perils_of(spec).values()
    return compares_premiums(spec) or any(is_developed(x) or x.inflation for x in perils)


def renews_evenly(spec: "Spec") -> bool:
    """Whether its policies renew all through the year, and not on the first day of each row."""
    renewals = spec.current.renewals if spec.current else None
    return renewals == "even" if renewals else not spec.data.start


def develops_cost(spec: "Spec") -> bool:
    """Of one peril: whether the cost of its known claims is brought to ultimate too."""
    return bool(
        (spec.development and spec.development.factors) or (spec.claims and spec.claims.booked)
    )
