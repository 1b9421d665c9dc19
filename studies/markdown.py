"""A Markdown page with tables and figures."""

import textwrap
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from bayes_tariff.report.cells import as_text, heading

REPORTS = Path(__file__).parent.parent / "reports"


def table(frame: pd.DataFrame, decimals: int | None = None) -> str:
    sides = ["--:" if column.dtype.kind in "iuf" else "---" for _, column in frame.items()]
    cells = as_text(frame.reset_index(drop=True))
    for name in frame.select_dtypes(float) if decimals is not None else ():
        cells[name] = [
            "" if pd.isna(x) else f"{x:,.{decimals * (abs(x) < 1000)}f}" for x in frame[name]
        ]
    rows = [[heading(name).replace("_", " ") for name in frame], sides, *cells.to_numpy()]
    return "\n".join("| " + " | ".join(x.replace("|", "\\|") for x in row) + " |" for row in rows)


class Page:
    def __init__(self, name: str) -> None:
        self.name = name
        self.blocks: list[str] = []

    def text(self, *paragraphs: str) -> None:
        self.blocks += [
            textwrap.fill(
                " ".join(words.split()), 100, break_on_hyphens=False, break_long_words=False
            )
            for words in paragraphs
        ]

    def bullets(self, items: list[str]) -> None:
        self.blocks.append("\n".join(f"- {item}" for item in items))

    def table(self, frame: pd.DataFrame, decimals: int | None = None) -> None:
        self.blocks.append(table(frame, decimals))

    def figure(self, figure: Figure, name: str, caption: str) -> None:
        path = f"figures/{self.name}_{name}.png"
        (REPORTS / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(REPORTS / path, dpi=100, metadata={"Software": None})
        self.blocks.append(f"![{caption}]({path})")

    def save(self) -> None:
        (REPORTS / f"{self.name}.md").write_text("\n\n".join(self.blocks) + "\n", "utf-8")
