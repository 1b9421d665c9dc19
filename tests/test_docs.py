"""The examples in the docs run, and the docs keep up with the code."""

import re
import shlex
import tomllib

import pytest

import bayes_tariff as bt
from bayes_tariff.spec import limits, tables
from tests.helpers import ROOT, invoke, slow_if, write

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("[dmr]*/*.md"))]
BLOCK = re.compile(r"```(python|toml|sh)\n(.*?)```", re.DOTALL)


def text(path):
    return (ROOT / path).read_text("utf-8")


@pytest.mark.parametrize(
    "page",
    [slow_if(p, p.stem == "tutorial") for p in PAGES if BLOCK.search(text(p))],
    ids=lambda p: p.stem,
)
def test_the_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(text(page)):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            if named := re.match(r"# (\S+\.toml)", code):
                write(tmp_path / named[1], code)
            # The short spec of `select` has no model, and that command checks it.
            if not (named and re.search(rf"bayes-tariff select \S+ {named[1]}", text(page))):
                bt.Spec(**tomllib.loads(code))
        elif code.startswith("bayes-tariff"):
            for line in code.splitlines():
                done = invoke(*shlex.split(line)[1:])
                assert done.exit_code == 0, done.output


def test_every_link_leads_to_a_file():
    links = [(p, x) for p in PAGES for x in re.findall(r"\]\(([^)#]+)[^)]*\)", text(p))]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_key_limit_and_public_name_is_documented():
    manual = text("docs/spec.md") + text("docs/models.md")
    kinds = [x for x in vars(tables).values() if hasattr(x, "model_fields")]
    assert [k for kind in kinds for k in kind.model_fields if f"`{k}`" not in manual] == []
    values = [x for name, x in vars(limits).items() if name.isupper()]
    assert [x for x in values if f" {x:,} " not in text("docs/inputs.md")] == []
    assert [name for name in bt.__all__ if f"`{name}" not in text("docs/python.md")] == []
    assert [name for name in bt.__all__ if not getattr(bt, name).__doc__] == []
