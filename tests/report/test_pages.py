import base64
import json
import os
import re
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import (
    QUICK,
    need_program,
    one_model,
    read_table,
    rich_portfolio,
    two_part,
    write,
)
from tests.rating import books

pytestmark = pytest.mark.slow

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--host-resolver-rules=MAP * ~NOTFOUND", "--enable-logging=stderr"),
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
# For each figure, the share of its pixels that hold ink; then all that the page asked for.
PROBE = """<script>addEventListener("load", () => {
  const ink = [...document.images].map(image => {
    const canvas = new OffscreenCanvas(300, 100).getContext("2d");
    if (image.naturalWidth) canvas.drawImage(image, 0, 0, 300, 100);
    const pixels = canvas.getImageData(0, 0, 300, 100).data;
    return pixels.filter((x, i) => i % 4 == 0 && x < 240 && pixels[i + 3]).length / 30000;
  });
  const requests = [...document.querySelectorAll("[src], link[href]")]
    .map(tag => tag.src || tag.href).filter(address => !address.startsWith("data:"))
    .concat(performance.getEntriesByType("resource").map(entry => entry.name));
  document.documentElement.textContent = JSON.stringify({ink, requests});
})</script>"""


def in_chromium(page, folder):
    browser = need_program("chromium", "chromium-browser", "google-chrome")
    path = write(folder / "probed.html", page + PROBE)
    command = [
        browser,
        *FLAGS,
        f"--user-data-dir={folder / 'profile'}",
        "--dump-dom",
        path.as_uri(),
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    found = json.loads(re.search(r"\{.*\}", done.stdout)[0])
    return found | {"console": [line for line in done.stderr.splitlines() if "CONSOLE" in line]}


@pytest.fixture(scope="module")
def comparison_folder(policies, tmp_path_factory):
    specs = {x: one_model("frequency", x) | {"sampling": QUICK} for x in ("zone", "age")}
    bt.compare(specs, policies, folds=2).save(folder := tmp_path_factory.mktemp("comparison"))
    return folder


@pytest.fixture(scope="module")
def selection_folder(tmp_path_factory):
    fit = bt.fit(books.SPEC, books.policies()).select({"tariff": books.RULES})
    fit.save(folder := tmp_path_factory.mktemp("selection"))
    return folder


@pytest.fixture(scope="module")
def monitor_folder(rich_fit, tmp_path_factory):
    rich_fit.monitor(rich_portfolio(seed=4)).save(folder := tmp_path_factory.mktemp("monitor"))
    return folder


@pytest.mark.parametrize(
    "folder", ["rich_folder", "comparison_folder", "selection_folder", "monitor_folder"]
)
def test_a_browser_draws_every_figure_with_no_error_and_no_request(request, folder, tmp_path):
    page = (request.getfixturevalue(folder) / "report.html").read_text("utf-8")
    found = in_chromium(page, tmp_path)
    assert len(found["ink"]) == page.count("<figure") >= 5 and min(found["ink"]) > 0.005
    assert found["console"] == found["requests"] == []


def test_that_probe_would_see_each_kind_of_fault(tmp_path):
    found = in_chromium('<img src="absent.png"><script>console.error("x")</script>', tmp_path)
    assert found["ink"] == [0] and found["requests"] and found["console"]


def test_the_comparison_opens_with_its_verdict(comparison_folder):
    page = (comparison_folder / "report.html").read_text("utf-8")
    assert page.index("age wins") < page.index("<figure")


def test_awkward_levels_stay_text_everywhere(tmp_path):
    levels = ["<b>x</b>", "=1+1", "$a_b$", "@cmd", "-5", "18-25", "$\\frac$"]
    rows = pd.DataFrame({"zone": levels * 3, "exposure": 9, "claims": 2, "cost": np.arange(1, 22)})
    fit = bt.fit(two_part("zone", sampling=QUICK), rows)
    fit.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<b>x</b>" not in page and "&lt;b&gt;x&lt;/b&gt;" in page
    figure = base64.b64decode(re.search(r"base64,([^\"]{99,})", page)[1]).decode()
    assert ">$a_b$<" in figure and "<b>" not in figure
    fit.score_to(tmp_path / "scored.csv", rows)
    guarded = {"'=1+1", "'@cmd", "-5", "18-25"}
    assert guarded <= set(read_table(tmp_path / "rates.csv")["level"])
    assert guarded <= set(read_table(tmp_path / "scored.csv")["zone"])
    cells = openpyxl.load_workbook(tmp_path / "tariff.xlsx")["Rates"]["B"]
    assert {cell.value for cell in cells if cell.data_type == "s"} >= set(levels)
