"""Run the benchmarks, and write their tables into docs/performance.md.

An argument names one part, or the cases against peers that have it in their title.
"""

import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from bayes_tariff.numerics.cores import cores
from benchmarks.exported import sql_against_score
from benchmarks.peers import against_peers
from benchmarks.production import growth, overrides, production_tariffs, richer_terms, search
from benchmarks.scaling import whole_commands
from studies.markdown import table

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
PARTS = {
    "production": production_tariffs,
    "richer": richer_terms,
    "overrides": overrides,
    "search": search,
    "sql": sql_against_score,
    "growth": growth,
    "scaling": whole_commands,
    "peers": against_peers,
}
_PEERS = {
    "production": (["superglm"], ["mgcv"]),
    "richer": ([], ["mgcv"]),
    "sql": (["duckdb"], []),
    "peers": (["bambi", "nutpie", "glum"], ["glmmTMB"]),
}


def _machine(part: str) -> str:
    in_python, in_r = _PEERS.get(part, ([], []))
    versions = [f"{name} {version(name)}" for name in ("pymc", "arviz", "numba", *in_python)]
    for name in in_r:
        ask = ["Rscript", "-e", f'cat(format(packageVersion("{name}")))']
        versions.append(f"{name} {subprocess.check_output(ask, text=True)}")
    return (
        f"Measured on {cores()} cores ({platform.machine()}, {platform.system()}), with "
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


if sys.version_info < (3, 12) and "production" in (sys.argv[1:] or PARTS):
    sys.exit("superglm needs Python 3.12. Run: make benchmark PYTHON=python3.12 VENV=.venv312")
for part in sys.argv[1:] or PARTS:
    if part in PARTS:
        found = table(PARTS[part]())
        block = f"<!-- {part} -->\n{found}\n\n{_machine(part)}\n<!-- end -->"
        changes = {f"(?s)<!-- {part} -->.*?<!-- end -->": block}
    else:
        rows = table(against_peers(part)).splitlines()[2:]
        changes = {re.escape(row[: row.index("|", 1) + 1]) + ".*": row for row in rows}
    for pattern, text in changes.items():
        PAGE.write_text(re.sub(pattern, text, PAGE.read_text("utf-8")), "utf-8")
