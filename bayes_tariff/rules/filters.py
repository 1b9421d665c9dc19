"""The rows that `only` under [data] keeps."""

from bayes_tariff.reading import labels
from bayes_tariff.rules.findings import LEFT_OUT, Rule
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.rows import Found
from bayes_tariff.spec.tables import Data


def apply_filters(rows: Inspection, data: Data, found: Found) -> None:
    for name, levels in data.only.items():
        column = found[name]
        kept = rows.among(column, levels, data.case_sensitive)
        rows.leave_out(
            Rule("not_selected", f'"{name}" is outside data.only', LEFT_OUT, error=False), ~kept
        )
        cells = rows.labels(column)
        if labels.are_codes(cells[kept].unique()):
            what = f'data.only cannot tell apart the spellings of one number in "{column}"'
            rows.flag(
                Rule("spellings", what, "All are kept.", error=False, warning=True), kept, column
            )
