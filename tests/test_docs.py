"""The examples in the docs run, and the docs keep up with the code. See docs/extending.md."""

import ast
import contextlib
import inspect
import io
import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pymc  # noqa: F401  It keeps the stderr of its import, and `invoke` closes its own.
import pytest
import typer

import bayes_tariff as bt
from bayes_tariff.api import commands, terminal
from bayes_tariff.kinds import DOUBTS, Kind
from bayes_tariff.spec import limits, tables
from tests.helpers import ROOT, invoke, write

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("[dmr]*/*.md"))]
PRACTICE = ROOT / "docs/practice.md"
EXAMPLE = re.compile(r"```(python|toml|sh)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def text(path):
    return (ROOT / path).read_text("utf-8")


def prose(page):
    return re.sub(r"```.*?```", "", text(page), flags=re.DOTALL)


def run_python(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return output.getvalue()


def run_commands(code):
    output = ""
    for line in code.splitlines():
        done = invoke(*shlex.split(line)[1:])
        assert done.exit_code == 0, done.output
        output += done.output
    return output


def check_spec(code, page):
    if named := re.match(r"# (\S+\.toml)", code):
        write(Path(named[1]), code)
    # The short spec of `select` has no model, and that command checks it.
    if not (named and re.search(rf"bayes-tariff select \S+ {named[1]}", text(page))):
        bt.Spec(**tomllib.loads(code))


def wording(output):
    """Without the numbers, since draws differ between versions of PyMC."""
    return " ".join(re.sub(r"\d[\d.,]*", "0", output).split())


def run_examples(page, folder):
    names = {}
    with contextlib.chdir(folder):
        for language, code, shown in EXAMPLE.findall(text(page)):
            output = ""
            if language == "python":
                output = run_python(code, names)
            elif language == "toml":
                check_spec(code, page)
            elif code.startswith("bayes-tariff"):
                output = run_commands(code)
            assert wording(shown) in wording(output), output


@pytest.fixture(scope="module")
def practice_files(tmp_path_factory):
    run_examples(PRACTICE, folder := tmp_path_factory.mktemp("practice"))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if EXAMPLE.search(text(p)) and p != PRACTICE],
    ids=lambda p: p.stem,
)
def test_the_examples_run_in_order(page, tmp_path, request):
    if "](practice.md" in text(page):
        shutil.copytree(request.getfixturevalue("practice_files"), tmp_path, dirs_exist_ok=True)
    run_examples(page, tmp_path)


@pytest.mark.slow
def test_the_notebook_goes_from_raw_files_to_a_filed_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads(text("docs/french_motor.ipynb"))["cells"]:
        if cell["cell_type"] == "code":
            printed = run_python("".join(cell["source"]), names)
            saved = "".join(line for output in cell["outputs"] for line in output.get("text", ()))
            assert wording(printed) == wording(saved)
    rates = pd.read_csv("filed/rates.csv").groupby("factor")["rate"].nunique()
    assert all(1 < rates[name] <= most for name, most in names["rules"]["groups"].items())
    assert names["loss_ratio"] == pytest.approx(names["rules"]["target_loss_ratio"], rel=0.01)


def test_every_link_leads_to_a_file():
    links = [(p, x) for p in PAGES for x in re.findall(r"\]\(([^)#]+)[^)]*\)", text(p))]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_anchor_is_a_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]

    links = [(p, *x) for p in PAGES for x in re.findall(r"\]\(([^)#]*)#([^)]+)\)", prose(p))]
    broken = [x for x in links if x[2] not in anchors(x[0].parent / (x[1] or x[0].name))]
    assert links and broken == []


def test_the_index_lists_every_page():
    pages = [x.name for x in (ROOT / "docs").iterdir() if x.suffix in (".md", ".ipynb")]
    listed = text("docs/index.md").partition("## All pages")[2]
    assert [x for x in pages if f"]({x})" not in listed] == ["index.md"]


def test_every_key_limit_and_public_name_is_documented():
    manual = text("docs/spec.md") + text("docs/priors.md")
    kinds = [x for x in vars(tables).values() if hasattr(x, "model_fields")]
    keys = [field.alias or key for kind in kinds for key, field in kind.model_fields.items()]
    assert [key for key in keys if f"`{key}`" not in manual] == []
    values = [x for name, x in vars(limits).items() if name.isupper()]
    assert [x for x in values if f" {x:,} " not in text("docs/performance.md")] == []
    assert [name for name in bt.__all__ if f"`{name}" not in text("docs/python.md")] == []
    assert [name for name in bt.__all__ if not getattr(bt, name).__doc__] == []


def public_objects():
    things = [getattr(bt, x) for x in bt.__all__ if x != "datasets"]
    for thing in things + [getattr(bt.datasets, x) for x in bt.datasets.__all__]:
        yield thing
        for name, member in vars(thing).items() if inspect.isclass(thing) else ():
            if inspect.isroutine(member) or isinstance(member, property):
                yield from [getattr(thing, name)] * (not name.startswith("_"))


def test_every_public_docstring_has_each_argument_and_what_is_returned():
    missing = []
    for thing in public_objects():
        wanted = []
        if inspect.isroutine(thing):
            signature = inspect.signature(thing)
            wanted = [f"{name}: " for name in signature.parameters if name != "self"]
            wanted += ["Returns"]
        elif inspect.isclass(thing):
            wanted = [f"{name}: " for name in inspect.get_annotations(thing) if name != "_"]
        missing += [(thing, x) for x in [".", *wanted] if x not in (thing.__doc__ or "")]
    assert missing == []


def test_every_command_and_exit_code_is_documented():
    names = typer.main.get_command(commands.app).commands
    assert names and [x for x in names if f"| `{x}` |" not in text("docs/commands.md")] == []
    codes = 0, terminal.BAD_INPUT, commands.FAILED_CHECKS, terminal.INTERRUPTED
    assert [x for x in codes if f"\n| {x} |" not in text("docs/warnings.md")] == []


def test_every_kind_has_an_entry_which_says_if_it_is_a_doubt():
    entries = re.findall(
        r"^### `(\w+)`$([^#]*(?:#\w[^#]*)*)", text("docs/warnings.md"), re.MULTILINE
    )
    assert sorted(name for name, _ in entries) == sorted(Kind)
    assert sorted(name for name, entry in entries if "*Doubt" in entry) == sorted(DOUBTS)


def texts_in_package():
    """Every string, with Python's own joining of those that are written over several lines."""
    trees = (ast.parse(path.read_text("utf-8")) for path in (ROOT / "bayes_tariff").rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return "\n".join(str(node.value) for node in nodes)


def test_the_words_quoted_from_each_message_are_in_the_source():
    entries = re.sub(r"`.*?`", "", prose("docs/warnings.md"))
    quotes = re.findall(r'"(.+?)"', " ".join(entries.split()))
    filled_in = "…|(?<=no )(?:exposure|premium)"
    parts = [part.strip() for quote in quotes for part in re.split(filled_in, quote)]
    source = texts_in_package()
    assert parts and [part for part in parts if part not in source] == []
