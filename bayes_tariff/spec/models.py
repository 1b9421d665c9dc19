"""The models of a spec. Each is a peril and a key ratio."""

from typing import TYPE_CHECKING

from bayes_tariff.families import FAMILIES, Family
from bayes_tariff.spec import tables
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM, TWO_PARTS

if TYPE_CHECKING:
    from bayes_tariff.spec.spec import Spec

SOLE = ""  # the name of the one peril of a spec that lists none
TOTAL = "total"  # stands for the sum over the perils, in a table's column `peril`


def perils_of(spec: "Spec") -> dict[str, "Spec"]:
    """Each peril as the spec that it would have if it stood alone."""
    return {name: _alone(spec, peril) for name, peril in spec.perils.items()} or {SOLE: spec}


def cover_of(spec: "Spec", peril: str) -> str | None:
    """The column that says which policies have the peril's cover."""
    return spec.perils[peril].covered if spec.perils else None


def _alone(spec: "Spec", peril: tables.Peril) -> "Spec":
    own, shared = models_of(peril), models_of(spec)
    models = shared | own if not own or {*own, *shared} <= set(TWO_PARTS) else own
    columns = {key: getattr(peril, key) for key in ("claims", "cost", "premium", "annual_premium")}
    changes: dict[str, object] = {name: models.get(name) for name in KEY_RATIOS} | {
        "data": spec.data.model_copy(update=columns | {"limit": peril.limit or spec.data.limit}),
        "large_losses": peril.large_losses or spec.large_losses,
        "current": peril.current or spec.current,
        "perils": {},
    }
    return spec.model_copy(update=changes)


def models_of(spec: tables.Table) -> dict[str, tables.Model]:
    """Of a spec or a peril's table, by key ratio. With perils, a spec's are those to share."""
    return {name: model for name in KEY_RATIOS if (model := getattr(spec, name, None)) is not None}


def formulas_of(spec: "Spec") -> tuple[str, ...]:
    """Those of all the perils."""
    return tuple(
        text
        for table in (spec, *spec.perils.values())
        for model in models_of(table).values()
        for text in (model.formula, model.dispersion)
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
    return {KEY_RATIOS[x].weight for own in perils_of(spec).values() for x in models_of(own)}
