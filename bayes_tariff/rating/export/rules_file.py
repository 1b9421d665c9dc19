"""rules.toml: the rules of a filing, from which `select` makes the same table again."""

from pathlib import Path
from typing import Any

import tomlkit

from bayes_tariff.io.files import path_from
from bayes_tariff.spec.loading import with_paths
from bayes_tariff.spec.spec import Spec

_HEADING = (
    "# The rules of this tariff. With the same portfolio, select gives the same table again.\n\n"
)


def as_rules(spec: Spec, folder: Path) -> str:
    """Its files are named from `folder`, where it will be."""
    given = spec.model_dump(mode="json", exclude_defaults=True)
    tariff = {key: x for key, x in given["tariff"].items() if key not in ("controls", "fixed")}
    perils = given.get("perils", {})
    tables: dict[str, Any] = {
        "tariff": {"loadings": {}} | tariff,
        "current": given.get("current"),
        "perils": {name: {"current": x["current"]} for name, x in perils.items() if "current" in x},
        "data": spec.data.accept and {"accept": list(spec.data.accept)},
    }
    tables = with_paths(
        {name: x for name, x in tables.items() if x}, lambda x: path_from(folder, x)
    )
    return _HEADING + tomlkit.dumps(tables)
