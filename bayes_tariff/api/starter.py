"""A commented starter spec, from the columns of a file."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import dates, labels, numbers
from bayes_tariff.reading.opening import open_table
from bayes_tariff.spec.tables import Source
from bayes_tariff.tariff.files import staged

# Each key of [data], what it holds, and how its column tends to be named.
_ROLES = {
    "exposure": ("time on risk", r"^expo|duration|insured$|years$|jahres"),
    "cost": ("total cost of the row", r"cost|cst|kost|amount|amt|paid|payment|incurred|loss"),
    "claims": (
        "number of claims",
        r"claims$|^n.?claim|claim(nb|count|n)|antskad|skador|schaden|freq",
    ),
    "premium": ("premium charged today", r"^premi|currentpremium|earned"),
}
_MOST_FIXED_LEVELS = 15
_MOST_TERMS = 12


def write_starter(file: Path, out: Path) -> None:
    if out.exists():
        raise InputError(f'"{out}" is there already. Remove it, or name another file with --out.')
    head = open_table(file, Source(), "data", ()).head
    values = {name: _numbers(column) for name, column in head.items()}
    roles = _roles(values)
    where = Path(os.path.relpath(file.absolute(), out.absolute().parent)).as_posix()
    lines = [
        f"# Guessed from the first {len(head):,} rows. Read every line, then run: "
        "bayes-tariff check",
        "",
        "[data]",
        f"file = {_quoted(where)}",
    ]
    for key, (meaning, _) in _ROLES.items():
        guess = "" if key in roles and key != "premium" else "# "
        lines.append(f"{guess}{key} = {_quoted(roles.get(key, 'COLUMN'))}  # {meaning}")
    lines += ["", "[variables]  # a column in a formula is a factor unless it is declared here"]
    terms: list[str] = []
    claimed = next((values[roles[key]] > 0 for key in ("claims", "cost") if key in roles), None)
    for name in (name for name in head if name not in roles.values()):
        line, term = _variable(name, head[name], values[name], claimed)
        lines.append(line)
        terms += [term] if term else []
    formula = _quoted(" + ".join(terms[:_MOST_TERMS]) or "1")
    if later := terms[_MOST_TERMS:]:
        lines.append(f"# Also worth trying: {' + '.join(later)}")
    lines += ["", "[frequency]", 'family = "poisson"', f"formula = {formula}", ""]
    severity = ["[severity]", 'family = "gamma"', f"formula = {formula}"]
    lines += severity if "cost" in roles else [f"# {line}" for line in severity]
    with staged(out.parent) as scratch:
        (scratch / out.name).write_text("\n".join(lines) + "\n", "utf-8")


def _numbers(column: pd.Series) -> Array:
    return numbers.to_numbers(column, numbers.marks_shown(column.unique())[0] or ".")


def _roles(values: dict[str, Array]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for key, (_, pattern) in _ROLES.items():
        for name, x in values.items():
            free = name not in roles.values() and np.isfinite(x).mean() > 0.5
            if free and re.search(pattern, labels.header_key(name)):
                roles.setdefault(key, name)
    return roles


def _variable(name: str, column: pd.Series, x: Array, claimed: Array | None) -> tuple[str, str]:
    """A line for [variables], and the column's term if it should have one."""
    cells = labels.to_labels(column)
    count, key = len(cells.categories), _quoted(name)
    term = name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"
    code = re.search(r"code|zip|post|plz", name.casefold())
    if claimed is not None and not claimed.all() and np.array_equal(x > 0, claimed):
        return f"# {key} is left out: it gives away the claims", ""
    if count == 1 or "`" in name or re.search(r"(?<![a-z])id$|policy.?n", name.casefold()):
        return f"# {key} is left out: it does not look like a rating factor", ""
    if re.search(_ROLES["cost"][1], labels.header_key(name)):
        return f"# {key} is left out: it may be a claim amount", ""
    if np.isnan(x).all() and np.isfinite(dates.to_days(column, "dmy")).mean() > 0.3:
        return f"# {key} is left out: it holds dates, which may serve as start or end", ""
    if count <= _MOST_FIXED_LEVELS:
        return f"# {key} is a factor with {count} levels", term
    if np.isfinite(x).mean() > 0.5 and np.nanmax(x) > np.nanmin(x) and not code:
        edges = sorted({float(f"{q:.2g}") for q in np.nanquantile(x, [0.2, 0.4, 0.6, 0.8])})
        edges = [edge for edge in edges if edge > np.nanmin(x)] or [x[x > np.nanmin(x)].min()]
        bands = ", ".join(labels.spell(edge) for edge in edges)
        return f"{key} = {{ bands = [{bands}] }}  # or numeric = true, or smooth({term})", term
    if count > len(cells) / 2:
        return f"# {key} is left out: most rows have their own value", ""
    return f"# {key} has {count:,} levels, so it enters as a random effect", f"(1 | {term})"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
