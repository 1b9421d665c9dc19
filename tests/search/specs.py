"""Running `init`, and reading what it wrote."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

from tests.helpers import invoke


@dataclass
class Written:
    path: Path
    text: str

    def table(self, name):
        keys = tomllib.loads(self.text).get(name, {})
        return {k: v for k, v in keys.items() if k not in ("file", "unsure")}

    @property
    def unsure(self):
        return " ".join(tomllib.loads(self.text)["data"].get("unsure", ()))

    def settle(self):
        """As a user would who finds each choice right."""
        self.text = re.sub(r"(?ms)^unsure = .*?^\]\n", "", self.text)
        self.edit()
        return self.path

    @property
    def terms(self):
        return (self.table("frequency") or self.table("severity"))["formula"].split(" + ")

    @property
    def rated(self):
        return [re.sub(r"^smooth\(|^\(1 \| |\)$|`", "", x) for x in self.terms if x != "1"]

    def said(self, heading):
        paragraphs = self.text.partition("[data]\n")[0].split("\n#\n")
        return " ".join(x.replace("\n#", "") for x in paragraphs if x.startswith(f"# {heading}"))

    def edit(self, *pairs):
        for old, new in pairs:
            assert old in self.text
            self.text = self.text.replace(old, new)
        self.path.write_text(self.text, "utf-8")


def init(folder, policies, claims=None, suffix=".parquet"):
    """Each table is a DataFrame or a path."""

    def saved(table, name):
        if isinstance(table, Path):
            return table
        path = folder / f"{name}{suffix}"
        getattr(table, f"to_{suffix[1:]}")(path, index=False)
        return path

    out = folder / "spec.toml"
    out.unlink(missing_ok=True)
    ledger = [] if claims is None else ["--claims", saved(claims, "ledger")]
    done = invoke("init", saved(policies, "policies"), "--out", out, *ledger)
    assert done.exit_code == 0, done.output
    return Written(out, out.read_text("utf-8"))


def nameless(table, letter="V"):
    """The table under headers that mean nothing, and the new name of each column."""
    names = {name: f"{letter}{i}" for i, name in enumerate(table, 1)}
    return table.rename(columns=names), names
