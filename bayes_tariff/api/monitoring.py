"""New experience against a fit, as the user holds it."""

import html
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_tariff.api.common import PathLike, table_named, write_results
from bayes_tariff.io.files import Destination
from bayes_tariff.monitoring.review import Review
from bayes_tariff.notes import as_saved
from bayes_tariff.progress import showing, stage
from bayes_tariff.report.monitor_headlines import headlines


class Monitoring:
    """New experience against a fit, as `Fit.monitor` returns it.

    Attributes:
        notes: A list of `Note`, which say what was done to the data and give any warnings.

    >>> import bayes_tariff as bt
    >>> spec = {"data": {"exposure": "exposure", "claims": "claims"}, "frequency": {"formula": "1"}}
    >>> next_year = policies.assign(claims=3 * policies["claims"])
    >>> bt.fit(spec, policies).monitor(next_year).table()[["factor", "flag"]].values.tolist()
    [['total', 'high']]
    """

    def __init__(self, review: Review, reads: tuple[Path, ...]) -> None:
        self._review, self._reads, self.notes = review, reads, list(review.notes)

    def table(self, name: str = "monitor") -> pd.DataFrame:
        """One of the tables that `save` writes.

        Args:
            name: "monitor" has actual against expected, with intervals and flags. "mix" has each
                level's share of the exposure. "new_levels" has the levels that were not fitted.

        Returns:
            A copy of the table, as a DataFrame.

        Raises:
            InputError: There is no such table.
        """
        return table_named(name, self._review.tables)

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json.

        Returns:
            A dict with the name of the "data", the "rows_read", the number of "flags", the
            probability of each "interval", the "fit_fingerprint" of the data that were fitted, and
            the "notes".
        """
        review, fit = self._review, self._review.fit
        return {
            "data": review.source,
            "rows_read": review.rows_read,
            "flags": int((self.table()["flag"] != "").sum()),
            "interval": fit.interval,
            "fit_fingerprint": fit.fingerprint,
            "notes": [as_saved(note) for note in self.notes],
        }

    def save(self, folder: PathLike, *, progress: bool | None = None) -> None:
        """Write the tables, summary.json and report.html.

        Either all the files are written, or none. Returns nothing.

        Args:
            folder: The folder to write to. It is made if it does not exist.
            progress: Whether a long run shows its stages on standard error. By default it does so
                only on a terminal.

        Raises:
            InputError: The folder cannot be written to, or a file in it would be lost.
        """
        from bayes_tariff.report.monitor_page import monitor_page

        with showing(progress), stage("writing the report"):
            report = monitor_page(self._review)
            with Destination(Path(folder), "monitor", self._reads).staged() as scratch:
                write_results(scratch, self._review.tables, self.summary(), report)

    def __repr__(self) -> str:
        return "\n".join(headlines(self._review))

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(line)}</li>" for line in headlines(self._review))
        return f"<ul>{items}</ul>{self.table().to_html(index=False, max_rows=60)}"
