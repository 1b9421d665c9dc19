"""Run the benchmarks, or the parts named, and write their tables into docs/performance.md."""

import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.peers import against_peers
from benchmarks.scaling import whole_commands
from studies.markdown import table

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
PARTS = {"scaling": whole_commands, "peers": against_peers}


def _machine(with_peers: bool) -> str:
    names = ["pymc", "nutpie", "arviz", *["bambi", "glum"] * with_peers]
    versions = [f"{name} {version(name)}" for name in names]
    if with_peers:
        ask = ["Rscript", "-e", 'cat(format(packageVersion("glmmTMB")))']
        versions.append(f"glmmTMB {subprocess.check_output(ask, text=True)}")
    return (
        f"Measured on {os.cpu_count()} cores ({platform.machine()}, {platform.system()}), with "
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


for part in sys.argv[1:] or PARTS:
    block = f"<!-- {part} -->\n{table(PARTS[part]())}\n\n{_machine(part == 'peers')}\n<!-- end -->"
    pattern = re.compile(f"<!-- {part} -->.*?<!-- end -->", re.DOTALL)
    PAGE.write_text(pattern.sub(block, PAGE.read_text("utf-8")), "utf-8")
