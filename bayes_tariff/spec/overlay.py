"""The spec that `select` takes, laid over that of a fit. It may be whole, or just a [tariff]."""

from pathlib import Path
from typing import Any

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, quoted, some
from bayes_tariff.spec import tables
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.loading import SpecLike, as_spec, naming, tables_in
from bayes_tariff.spec.models import family_of, models_of, perils_of, priced_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import terms_of, variables_of

_FITTED = ("controls", "fixed")  # keys of [tariff] that shape the posterior
_LOADINGS = ("loadings", "target_loss_ratio")
_SCOPE = ("ranges", "only")  # what the tariff prices, which moves no rate
_PLACES = ("file", "dataset")
PREMIUM_KEYS = ("premium", "annual_premium")


def names_portfolio(given: SpecLike) -> bool:
    data = tables_in(given).get("data")
    return isinstance(data, dict) and any(data.get(key) for key in _PLACES)


def laid_over(fitted: Spec, given: SpecLike, last: Spec) -> tuple[Spec, Spec, list[Note]]:
    """The fit's spec with the given [tariff] and [current]; that with the given files too; notes.

    A spec with no model changes only what it names, and the rules of selection. `last` has the
    [data] and [claims] that serve where it names none.
    """
    new = tables_in(given)
    kept = last.model_dump(exclude_none=True)
    of_perils = new["perils"].values() if isinstance(new.get("perils"), dict) else ()
    keys = {*new, *(key for peril in of_perils if isinstance(peril, dict) for key in peril)}
    is_whole = bool(keys & set(KEY_RATIOS))
    with naming(given):
        if not is_whole:
            new = _merged(kept | {"tariff": _carried_over(kept["tariff"], new.get("tariff"))}, new)
        asked = as_spec(new)
        if changed := [x for x in _FITTED if _differs(asked.tariff, fitted.tariff, x)]:
            raise InputError(
                f"tariff.{changed[0]}: the fit was made with another, and this changes the "
                "posterior. Give it as it was, or run fit."
            )
        if set(asked.perils) != set(fitted.perils):
            raise InputError(
                f"perils: the fit has {quoted(fitted.perils, 10) or 'none'}. Give the same, or "
                "only the table [tariff]."
            )
        then, now = _models(fitted), _models(asked)
        changed = [key for key in now | then if then.get(key) != now.get(key)]
        if is_whole and Path(asked.data.file or "").name in ("", Path(fitted.data.file or "").name):
            changed += [k for k, x in _outcomes(asked).items() if x != _outcomes(fitted).get(k)]
        if changed:
            raise InputError(
                f"{some(changed)}: these are not those of the fit, and select changes only "
                "[tariff] and [current]. Give them as they were, or run fit."
            )
        perils = {
            name: _with_keys(peril, asked.perils[name], "current", *PREMIUM_KEYS)
            for name, peril in fitted.perils.items()
        }
        changes = {"tariff": asked.tariff, "current": asked.current, "perils": perils}
        is_weight = KEY_RATIOS[priced_of(fitted)].weight == "premium"
        data = _with_keys(fitted.data, asked.data, "accept", *PREMIUM_KEYS * (not is_weight))
        spec = fitted.model_copy(update=changes | {"data": data})
    sources = {"data": _source(last.data, asked.data), "claims": last.claims}
    if last.claims and asked.claims:
        sources["claims"] = _source(last.claims, asked.claims)
    with naming(given):
        reading = Spec(**spec.model_copy(update=sources).model_dump(exclude_none=True))
    note = Note(Kind.SELECTION, "The loadings are the spec's, in place of the fit's.")
    return spec, reading, [note] * any(_differs(asked.tariff, fitted.tariff, x) for x in _LOADINGS)


def _with_keys(table: Any, other: Any, *keys: str) -> Any:
    return table.model_copy(update={key: getattr(other, key) for key in keys})


def premium_columns(spec: Spec) -> list[str | None]:
    return [getattr(x, key) for x in (spec.data, *spec.perils.values()) for key in PREMIUM_KEYS]


def _carried_over(tariff: dict[str, Any], new: Any) -> dict[str, Any]:
    """The rules are replaced, unless all that is given is what the tariff prices."""
    if new and isinstance(new, dict) and new.keys() <= set(_SCOPE):
        return tariff
    return {key: x for key, x in tariff.items() if key in (*_FITTED, *_LOADINGS, *_SCOPE)}


def differ_only_in_scope(fitted: Spec, asked: Spec) -> bool:
    """Whether the two differ only in what the tariff prices."""
    tariff = asked.tariff.model_copy(update={key: getattr(fitted.tariff, key) for key in _SCOPE})
    return asked.model_copy(update={"tariff": tariff}) == fitted


def _merged(kept: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    def merged(name: str, table: Any) -> Any:
        if name == "perils" and isinstance(table, dict):
            perils = {x: peril for x, peril in table.items() if isinstance(peril, dict)}
            return kept[name] | table | {x: _over(kept[name].get(x, {}), perils[x]) for x in perils}
        if name not in ("tariff", "data", "claims") or not isinstance(table, dict):
            return table
        return _over(kept.get(name, {}), table)

    return kept | {name: merged(name, table) for name, table in new.items()}


def _over(kept: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Of two keys that cannot go together, the new one takes the place of both."""
    replaced = [key for pair in (_PLACES, PREMIUM_KEYS) if new.keys() & set(pair) for key in pair]
    return {key: x for key, x in kept.items() if key not in replaced} | new


def _differs(first: tables.Tariff, second: tables.Tariff, key: str) -> bool:
    values = getattr(first, key), getattr(second, key)
    return set(values[0]) != set(values[1]) if key == "controls" else values[0] != values[1]


def _source(fitted: Any, asked: Any) -> Any:
    """The fit's own file serves where the spec names none."""
    if asked.file or asked.dataset:
        return asked
    return asked.model_copy(update={key: getattr(fitted, key) for key in _PLACES})


def _outcomes(spec: Spec) -> dict[str, object]:
    """The keys that say what the claims are. Another portfolio may have other names for them."""
    keys = [("data", "claims"), ("data", "cost"), ("claims", "cost"), ("claims", "amounts")]
    keys += [("claims", "reported"), ("claims", "booked")]
    return {f"{a}.{b}": x for a, b in keys if (x := getattr(getattr(spec, a), b, None))}


def _models(spec: Spec) -> dict[str, object]:
    """All that shapes the posterior, by its key. A side file's path depends on the folder."""
    by_key: dict[str, object] = {
        f"variables.{name}": variable.model_copy(update={"neighbours": None})
        for name, variable in variables_of(spec).items()
    }
    for name, peril in perils_of(spec).items():
        place = f"perils.{name}." if name else ""
        by_key[f"{place}large_losses"] = peril.large_losses
        for key, file in (("development", "factors"), ("inflation", "index")):
            table = getattr(peril, key)
            by_key[place + key] = table and table.model_dump(exclude={file})
        if "loss_ratio" in models_of(peril):  # its weights are the premiums at today's rates
            by_key["current"] = peril.current and peril.current.model_dump(exclude={"rate_changes"})
        for ratio, model in models_of(peril).items():
            settings = model.model_dump(exclude={"priors": {"centre"}}) | {
                "family": family_of(peril, ratio).name,
                **{key: set(terms_of(peril, ratio, key)) for key in ("formula", "dispersion")},
            }
            by_key |= {f"{place}{ratio}.{key}": value for key, value in settings.items()}
    return by_key
