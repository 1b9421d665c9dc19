"""rules.toml: the rules of a filing, from which `select` makes the same table again."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import tomlkit

from bayes_tariff.io.files import path_from
from bayes_tariff.rating.filing.filing import Filing
from bayes_tariff.spec.loading import with_paths
from bayes_tariff.spec.overlay import PREMIUM_KEYS

_OF_FILING = {"accept", "current", *PREMIUM_KEYS}  # of [data] and of a peril


def as_rules(filing: Filing, folder: Path) -> str:
    """Its files are named from `folder`, where it will be."""
    given = filing.spec.model_dump(mode="json", exclude_defaults=True)
    tariff = {key: x for key, x in given["tariff"].items() if key not in ("controls", "fixed")}
    perils = {name: _of_filing(x) for name, x in given.get("perils", {}).items()}
    tables: dict[str, Any] = {
        "tariff": {"loadings": {}} | tariff,
        "current": given.get("current"),
        "data": _of_filing(given.get("data", {})),
        "perils": {name: x for name, x in perils.items() if x},
    }
    tables = with_paths({name: x for name, x in tables.items() if x}, partial(path_from, folder))
    portfolio = filing.selected_over.name if filing.selected_over else filing.indicated.source
    heading = f"# On this folder, select gives the same table again, over {json.dumps(portfolio)}."
    return f"{heading}\n\n{tomlkit.dumps(tables)}"


def _of_filing(table: dict[str, Any]) -> dict[str, Any]:
    return {key: x for key, x in table.items() if key in _OF_FILING}
