"""Production-sized tariffs against the fastest point estimates, and growth with the policies."""

import json
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.cases import FRENCH_TERMS
from benchmarks.scaling import COMMAND, cost
from benchmarks.timing import Process, Timing, bam_scripts, export, measured, race

SPEC = f"""
[data]
file = "rows.csv"
exposure = "Exposure"
claims = "ClaimNb"
[variables]
LogDensity = {{ numeric = true }}
[frequency]
formula = "{FRENCH_TERMS["formula"]}"
"""
# Title, model, our runner, and repeats.
RACES = [
    ("freMTPL2 frequency, classical fit", "french_frequency", "classical_premiums", 3),
    ("The same, checked posterior", "french_frequency", "premiums", 3),
    ("Belgian frequency, 583 postcodes", "belgium_frequency", "premiums", 3),
    ("freMTPL2 Tweedie, p estimated", "french_tweedie", "premiums", 1),
    ("freMTPL2 frequency × capped severity", "french_two_parts", "premiums", 5),
    ("100,000 policies, 20 terms", "twenty_terms", "premiums", 5),
    ("freMTPL2 negative binomial", "french_negative_binomial", "premiums", 1),
]


def richer_terms() -> pd.DataFrame:
    return pd.DataFrame(_raced([("freMTPL2 frequency", "french_richer_terms", "premiums", 5)]))


def overrides() -> pd.DataFrame:
    found = race(["premiums", "overrides_alone", "other_overrides"], "french_frequency", 5)
    posterior, rows = found["premiums"].seconds, []
    for title, runner in (
        ("With no other rule", "overrides_alone"),
        ("Under the rules", "other_overrides"),
    ):
        first, later = found[runner].runs[0], found[runner].seconds
        rows.append(
            (
                title,
                f"**{later / posterior:.3f}**",
                *(f"{x:.3g} s" for x in (later, first, posterior)),
            )
        )
    columns = [
        "freMTPL2",
        "A later try over the posterior",
        "A later try",
        "The first",
        "Checked posterior",
    ]
    return pd.DataFrame(rows, columns=columns)


def search() -> pd.DataFrame:
    found = race(["suggestion", "suggested_fit"], "freMTPL2", 2)
    ours, fit = found["suggestion"], found["suggested_fit"]
    assert ours.answers[0].values == fit.answers[0].values  # the same terms
    title = f"`suggest` on freMTPL2, from `1` to {len(ours.answers[0].values)} terms"
    peer = f"our fit of that spec: {_described(fit)}"
    row = _row(title, ours.seconds / fit.seconds, _described(ours), peer)
    return pd.DataFrame([row]).drop(columns="Premiums differ by")


def _raced(races: list[tuple[str, str, str, int]]) -> list[dict[str, str]]:
    rows = []
    for title, model, runner, repeats in races:
        peers = ["bam"] + ["superglm"] * (model == "french_frequency")
        found = race([*peers, runner], model, repeats)
        print({name: np.round(x.runs, 2).tolist() for name, x in found.items()}, flush=True)
        name = min(peers, key=lambda name: found[name].seconds)
        ours, peer = found[runner], found[name]
        ess = [answer.ess for answer in ours.answers if answer.ess]
        own = _described(ours) + (f", ESS {min(ess):,.0f}–{max(ess):,.0f}" if ess else "")
        ratio = ours.seconds / peer.seconds
        rows.append(_row(title, ratio, own, f"{name}: {_described(peer)}", _gap(ours, peer)))
    return rows


def production_tariffs() -> pd.DataFrame:
    rows = _raced(RACES)
    rows.insert(2, _whole_command())
    found = race(["two_fits", "comparison"], "french_frequency", 2)
    both, ours = found["two_fits"], found["comparison"]
    title = "`compare` of two specs, LOO and 10 folds"
    peer_text = f"our two fits: {_described(both)}"
    rows.append(_row(title, ours.seconds / both.seconds, _described(ours), peer_text))
    return pd.DataFrame(rows)


def growth() -> pd.DataFrame:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for copies in (1, 3, 10):
            folder = _folder_with(Path(name), copies)
            fit = _fit(folder)
            scoring = folder / "out", folder / "rows.csv", "--out", folder / "scored.parquet"
            summary = json.loads((folder / "out/summary.json").read_text())
            sizes = summary["rows_read"], summary["models"]["frequency"]["cells"]
            rows.append(
                (*(f"{n:,}" for n in sizes), cost(fit), cost(measured(*COMMAND, "score", *scoring)))
            )
            print(rows[-1], flush=True)
    return pd.DataFrame(rows, columns=["Policies", "Cells", "`fit`", "`score`"])


def _whole_command() -> dict[str, str]:
    with tempfile.TemporaryDirectory() as name:
        folder = _folder_with(Path(name), 1)
        _fit(folder)  # fills the compile cache
        rows = folder / "rows.csv"
        runs = [(_fit(folder), *bam_scripts("french_frequency", rows)) for _ in range(3)]
    ours, *peers = (
        Process(median(x.seconds for x in own), max(x.gib for x in own))
        for own in zip(*runs, strict=True)
    )
    peer = min(peers, key=lambda process: process.seconds)
    ratio = ours.seconds / peer.seconds
    return _row("The same, `fit` from CSV to report", ratio, cost(ours), f"R script: {cost(peer)}")


def _folder_with(folder: Path, copies: int) -> Path:
    export("french_frequency", folder / "rows.csv", copies)
    (folder / "spec.toml").write_text(SPEC)
    return folder


def _fit(folder: Path) -> Process:
    return measured(*COMMAND, "fit", folder / "spec.toml", "--out", folder / "out")


def _row(title: str, ratio: float, ours: str, peer: str, gap: str = "") -> dict[str, str]:
    row = {
        "Case": title,
        "Our time over the peer's": f"**{ratio:.2f}**",
        "Ours": ours,
        "Peer": peer,
        "Premiums differ by": gap,
    }
    print(row, flush=True)
    return row


def _described(found: Timing) -> str:
    return f"{found.seconds:.3g} s, {found.gib:.1f} GiB"


def _gap(ours: Timing, peer: Timing) -> str:
    """The median over the first policies. The peers' curves have fewer knots than ours."""
    mine, theirs = (np.array(list(found.answers[0].values.values())) for found in (ours, peer))
    gap = np.median(np.abs(np.log(mine / theirs)))
    assert gap < 0.15, gap
    return f"{gap:.1%}"
