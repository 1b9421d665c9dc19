"""From the manifest of each released format to that of the next, and last to `storage.FORMAT`.

Formats 1 and 7 saved the output itself: its tables, its summary and its finished messages. So this
is the one module that takes those apart.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.effects import EFFECTS
from bayes_tariff.io.labels import MISSING
from bayes_tariff.kinds import Kind
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.spec import formula

Json = dict[str, Any]
Tables = Callable[[str], pd.DataFrame]  # reads a member of the archive

_FILED_TABLES = ("premiums", "current", "premium_changes", "selection", "rule_costs")
_FILED_NOTES = (Kind.CURRENT, Kind.SELECTION, Kind.THIN_END)
# Those formats kept a note as one finished text, which could quote a policy's key or its row.
_QUOTED_CELLS = re.compile(r'(?<=\)), such as ".*?"(?:, \.\.\.)?(?=\.(?: |$))', re.DOTALL)


def migrated(manifest: Json, table: Tables) -> Json:
    saved_in = manifest["format"]
    for number, step in STEPS.items():
        if number >= saved_in:
            manifest = step(manifest, table)
    return manifest


def _from_1(manifest: Json, table: Tables) -> Json:
    """It had no perils, tail, controls, knots or missing numbers, and no name for the intercept."""
    spec, variables, models = manifest["spec"], manifest["variables"], manifest["models"]
    for variable in variables.values():
        variable |= {"order": None, "as_codes": False, "missing_of": None, "knots": None}
    for settings in spec["variables"].values():
        if not settings["origin"]:  # an absent one was written as 0
            del settings["origin"]
    for name, model in models.items():
        for group in ("values", "dispersion"):
            model[group] = {term or INTERCEPT: x for term, x in model[group].items()}
        for key, terms in (("formula", "terms"), ("dispersion", "dispersion_terms")):
            try:
                formula.parse(spec[name].get(key, "1"))
            except ValueError:  # such as 1 * a, which R reads otherwise
                spec[name][key] = " + ".join(map(_spelled, model[terms])) or "1"
    peril = {
        "variables": variables,
        "models": models,
        "tail": {"parameters": {}, "statistics": {}},
        "moves": {},
        "tables": {name: f"tables/{name}.parquet" for name in manifest["tables"]},
    }
    summary = manifest["summary"] | {"columns": {}}
    return {"spec": spec, "perils": {"": peril}, "tables": {}, "summary": summary}


def _spelled(term: Json) -> str:
    return EFFECTS[term["effect"]].spelled([f"`{name}`" for name in term["variables"]])


def _from_7(manifest: Json, table: Tables) -> Json:
    """It held the output files, with the filing mixed in, and no spans of the file's columns."""
    summary = manifest["summary"]
    of_perils = summary.get("perils", {"": summary})
    indicated, filed = _apart(summary["notes"], manifest["tables"])
    return {
        "spec": manifest["spec"],
        "source": summary["data"],
        **{x: summary[x] for x in ("rows_read", "totals", "fingerprint", "seed", "versions")},
        "file_facts": {"names": summary["columns"], "spans": {}},
        **indicated,
        "filed": filed,
        "selected_over": None,
        "perils": {x: _peril(manifest["perils"][x], of_perils[x], table) for x in of_perils},
    }


STEPS = {1: _from_1, 7: _from_7}  # from each earlier format that was released, in order


def _peril(saved: Json, summary: Json, table: Tables) -> Json:
    members, loadings = dict(saved["tables"]), summary["loadings"]
    rates, one_way = table(members.pop("rates")), table(members["one_way"])
    ends = table(members.pop("thin_ends")).to_dict("records") if "thin_ends" in members else []
    loaded = _rates(rates, "indicated" if "indicated" in rates else "rate")
    indicated, filed = _apart(summary["notes"], members)
    numeric = {name for name, variable in saved["variables"].items() if not variable["levels"]}
    level_sums = {
        name: _level_sums(rows, name in numeric)
        for name, rows in one_way.groupby("factor", sort=False)
    }
    for name in numeric & level_sums.keys():  # format 1 has no other record of a number's range
        saved["variables"][name].setdefault("span", level_sums[name]["ends"].ravel()[[0, -1]])
    return {
        **{key: saved[key] for key in ("variables", "models", "tail")},
        **{key: summary[key] for key in ("cap", "large_loss_loading", "totals", "fingerprint")},
        "layer": None,
        **dict.fromkeys(("by_limit", "development", "large_claims")),
        "basis": {"pattern": None, "index": None},
        "recovery_loading": loadings.get("recoveries", 1.0),
        "control_shifts": saved["moves"],
        "rates": loaded | {"base": loaded["base"] / math.prod(loadings.values())},
        "level_sums": level_sums,
        "thin_ends": ends,
        "checks": summary["models"],
        "tail_checks": summary.get("large_losses"),
        **indicated,
        "filed": filed
        | {"loadings": loadings, "indicated": loaded, "today": None, "todays_table": None}
        | {"selected": _rates(rates, "rate") if "indicated" in rates else None},
    }


def _apart(notes: list[Json], tables: dict[str, str]) -> tuple[Json, Json]:
    """The notes and exhibits of the indicated tariff, and those of the filing."""
    notes = [note | {"message": _QUOTED_CELLS.sub("", note["message"])} for note in notes]
    indicated, filed = (
        {
            "notes": [note for note in notes if (note["kind"] in _FILED_NOTES) == is_filed],
            "exhibits": {x: tables[x] for x in tables if (x in _FILED_TABLES) == is_filed},
        }
        for is_filed in (False, True)
    )
    return indicated, filed


def _rates(table: pd.DataFrame, column: str) -> Json:
    by_term = {
        name: rows.to_numpy() for name, rows in table[1:].groupby("factor", sort=False)[column]
    }
    return {"base": float(table[column].iloc[0]), "by_term": by_term}


def _level_sums(rows: pd.DataFrame, is_numeric: bool) -> Json:
    """The ends of a number's ranges were kept only in their labels."""
    sums = rows.reindex(columns=["exposure", "claims", "actual", "expected", "expected_claims"])
    ranges = [
        x.replace(",", "").split(" to ") for x in rows["level"] if is_numeric and x != MISSING
    ]
    ends = np.array([[float(x[0]), float(x[-1])] for x in ranges]).reshape(-1, 2)
    return {name: column.to_numpy(float) for name, column in sums.items()} | {"ends": ends}
