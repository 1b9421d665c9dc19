"""The rows that `only` under [data] keeps."""

from bayes_tariff.kinds import Kind
from bayes_tariff.reading import labels
from bayes_tariff.rules.findings import LEFT_OUT, Rule, doubtful
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.rows import Found
from bayes_tariff.spec.tables import Data


def apply_filters(rows: Inspection, data: Data, found: Found) -> set[tuple[str, str]]:
    """Gives each column and value of the filters that some row has."""
    seen = set()
    for name, levels in data.only.items():
        column = found[name]
        kept = rows.among(column, levels, data.case_sensitive)
        seen |= {(name, x) for x in levels if rows.among(column, [x], data.case_sensitive).any()}
        what = f'"{name}" is outside data.only'
        rows.leave_out(Rule(Kind.NOT_SELECTED, what, LEFT_OUT, error=False, column=name), ~kept)
        if labels.are_codes(rows.labels(column)[kept].unique()):
            what = f'data.only cannot tell apart the spellings of one number in "{column}"'
            remedy = "All would be kept. If they differ, filter the file yourself."
            others = ~rows.among(column, levels, data.case_sensitive, as_codes=True)
            rows.flag(doubtful(Kind.SPELLINGS, what, remedy, "exposure"), others, column)
    return seen
