"""Pydantic's complaints, reworded to name the key and the remedy."""

import re
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from bayes_tariff.notes import nearest

_ALTERNATIVE = re.compile(r"\[|constrained-|^str$")
_KINDS = {"model_type": "a table", "dict_type": "a table", "tuple_type": "a list"}


def explain(error: ValidationError, root: type[BaseModel]) -> list[str]:
    problems: dict[str, str] = {}
    for item in error.errors():
        # Pydantic puts the alternative that it tried, such as dict[...], among the keys.
        path = [p for p in map(str, item["loc"]) if not _ALTERNATIVE.search(p)]
        if item["type"] == "extra_forbidden":
            text = f"unknown key. {nearest(path[-1], _keys(root, path[:-1]))}"
        elif item["type"] == "missing":
            text = "missing. Add it."
        elif item["type"] == "value_error":
            text = str(item["ctx"]["error"])
        else:
            kind = _KINDS.get(item["type"])
            wanted = f"should be {kind}" if kind else item["msg"].removeprefix("Input ")
            text = f"{wanted}, but is {repr(item['input'])[:60]}."
        problems.setdefault(".".join(path), text)
    return [f"{key}: {text}" for key, text in problems.items()]


def _keys(table: Any, path: list[str]) -> list[str]:
    for key in path:
        if field := table.model_fields.get(key):  # otherwise it is a name that the user chose
            options = [field.annotation, *get_args(field.annotation)]
            table = next((o for o in options if hasattr(o, "model_fields")), table)
    return list(table.model_fields)
