"""The row rules: one chunk of raw cells in, clean records and findings out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.records import EXTRA, MEAN, VARIABLE, Part, compact, lots
from bayes_tariff.reading import labels
from bayes_tariff.reading.dates import DAYS_IN_YEAR
from bayes_tariff.reading.table import Chunk, Header, Table
from bayes_tariff.rules.findings import Inspection, Rule
from bayes_tariff.rules.ledger import Claims, policy_keys
from bayes_tariff.rules.totals import Ending
from bayes_tariff.rules.variables import Variable
from bayes_tariff.spec import tables
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.spec import Spec, family_of, models_of, variables_of

_AMOUNT_KEYS = ("exposure", "claims", "cost", "premium", "annual_premium", "large_claims")


def wanted_columns(spec: Spec) -> tuple[list[str], list[str]]:
    """The columns that a fit reads as numbers, and the others."""
    data = spec.data
    numeric = [getattr(data, key) for key in (*_AMOUNT_KEYS, "limit")]
    others = [data.start, data.end, data.policy, *data.only]
    for name, settings in variables_of(spec).items():
        variable = Variable(name, settings)
        (numeric if variable.holds_numbers else others).append(variable.column)
        numeric += settings.coordinates or ()
    return [name for name in numeric if name], [name for name in others if name]


def read_exposure(rows: Inspection, data: tables.Data, found: dict[str, str]) -> Array:
    if data.exposure in found:
        return rows.amount(found[data.exposure], "Exposure")
    if data.start not in found or data.end not in found:
        return np.ones(len(rows.valid))
    columns = [found[data.start], found[data.end]]
    start, end = days = rows.header.days(rows.chunk, columns)
    for column, values in zip(columns, days, strict=True):
        rows.flag_unread(column, np.isnan(values), "a date", "Write dates as in 2026-01-31.")
    backwards = Rule(
        "invalid_rows",
        f'"{columns[1]}" is before "{columns[0]}"',
        "Cover cannot end before it starts.",
    )
    rows.flag(backwards, end < start)
    return (end - start + data.end_inclusive) / DAYS_IN_YEAR


def read_premium(
    rows: Inspection, data: tables.Data, found: dict[str, str], exposure: Array
) -> Array:
    premium = rows.amount(found[data.premium or data.annual_premium or ""], "Premium")
    return premium * exposure if data.annual_premium else premium


@dataclass(frozen=True)
class RowReader:
    """All that it takes to reduce a chunk, here or on a worker."""

    spec: Spec
    header: Header
    found: dict[str, str]
    claims: Claims | None
    extras: tuple[str, ...]
    sample: int | None  # how many policies to keep apart; None is all

    @classmethod
    def of(
        cls,
        spec: Spec,
        table: Table,
        claims: Claims | None,
        extras: tuple[str, ...],
        sample: int | None,
    ) -> "RowReader":
        numeric, others = wanted_columns(spec)
        found = table.header.find([*numeric, *others, *extras])
        days = [found[name] for name in (spec.data.start, spec.data.end) if name]
        header = replace(table.header, date_order=spec.data.date_order)
        header = header.primed(table.head, [found[name] for name in numeric], days)
        return cls(spec, header, found, claims, extras, sample)

    def __call__(self, chunk: Chunk, partition: int = 0) -> Part:
        data, found = self.spec.data, self.found
        rows = Inspection(self.header, chunk)
        self._select(rows)
        records: dict[str, Array | pd.Categorical] = {
            "line": chunk.lines,
            "lot": lots(chunk.lines, partition) if self.sample else np.ones(len(chunk.lines)),
            "count": np.ones(len(chunk.lines), np.int64),
            "sampled": np.ones(len(chunk.lines), bool),
        }
        keys = policy_keys(rows, found[data.policy], data.case_sensitive) if data.policy else None
        amounts = rows.amounts = self._amounts(rows)
        given = [amounts[key] for key in ("exposure", "claims", "cost") if getattr(data, key)]
        unselected: frozenset[int] = frozenset()
        if self.claims and keys is not None:
            records["policy"], amounts["claims"], amounts["cost"] = self.claims.of(keys)
            unselected = frozenset(records["policy"][~rows.wanted].tolist())
        if data.limit:
            records["limit"] = rows.limit(found[data.limit])
        factors = []
        for name, settings in variables_of(self.spec).items():
            variable = Variable(name, settings, data.case_sensitive)
            factors.append(found[variable.column])
            records[VARIABLE + name] = variable.read(rows, factors[-1])
            for column in settings.coordinates or ():
                records[MEAN + column] = rows.number(found[column], "Coordinates must be numbers.")
        records |= {EXTRA + name: chunk.frame[found[name]].to_numpy() for name in self.extras}
        records |= self._counted(rows)
        frame = pd.DataFrame(records, copy=False)
        hashes = None if keys is None else pd.util.hash_array(keys[rows.valid])
        ending = Ending.of(chunk, factors, given)
        kept = frame if rows.valid.all() else frame[rows.valid]
        return self.compact(Part(kept, rows.findings(), ending, hashes, unselected=unselected))

    def compact(self, part: Part) -> Part:
        if self.sample is None:
            return part
        by_exposure = any(
            family_of(self.spec, name).shape_is_per_policy for name in models_of(self.spec)
        )
        return compact(part, self.sample, by_exposure)

    def _select(self, rows: Inspection) -> None:
        for name, levels in self.spec.data.only.items():
            cells = labels.to_labels(rows.chunk.frame[self.found[name]])
            keys = {labels.key(level, self.spec.data.case_sensitive) for level in levels}
            kept = np.array(
                [labels.key(c, self.spec.data.case_sensitive) in keys for c in cells.categories]
            )
            rule = Rule(
                "not_selected", f'"{name}" is outside data.only', "They are left out.", False
            )
            rows.leave_out(rule, ~kept[cells.codes])

    def _amounts(self, rows: Inspection) -> dict[str, Array]:
        data, found = self.spec.data, self.found
        amounts = {"exposure": read_exposure(rows, data, found)}
        if data.cost:
            amounts["cost"] = rows.amount(found[data.cost], "Cost")
            amounts["claims"] = (amounts["cost"] > 0).astype(float)
        if data.claims:
            amounts["claims"] = rows.amount(found[data.claims], "A claim count", whole=True)
        if data.cost and data.claims:
            what = f'column "{found[data.cost]}" has a cost but "{found[data.claims]}" has no claim'
            rows.flag(
                Rule("invalid_rows", what, "Cost needs a claim."),
                (amounts["cost"] > 0) & (amounts["claims"] == 0),
            )
        if data.premium or data.annual_premium:
            amounts["premium"] = read_premium(rows, data, found, amounts["exposure"])
        if data.large_claims and "claims" in amounts:
            amounts["large"] = rows.amount(found[data.large_claims], "A claim count", whole=True)
            what = f'column "{found[data.large_claims]}" is above the number of claims'
            rows.flag(
                Rule("invalid_rows", what, "Large claims are among the claims."),
                amounts["large"] > amounts["claims"],
            )
        return amounts

    def _counted(self, rows: Inspection) -> dict[str, Array]:
        """The amounts as the models count them, with a note on each row that one of them skips."""
        amounts = dict(rows.amounts)
        claimed = amounts["claims"] > 0
        if self.spec.severity:
            nil = claimed & (amounts["cost"] == 0)
            outcome = "These claims count in no model, so that frequency times severity balances."
            rows.flag(
                Rule("claims_without_cost", "there are claims but no cost", outcome, False), nil
            )
            amounts["claims"], claimed = np.where(nil, 0.0, amounts["claims"]), claimed & ~nil
        for weight in ("exposure", "premium"):
            users = [name for name in models_of(self.spec) if KEY_RATIOS[name].weight == weight]
            if users:
                none = amounts[weight] == 0
                kept = ", and kept in severity" if self.spec.severity else ""
                idle = Rule(
                    f"no_{weight}",
                    f"there is no {weight} and no claim",
                    "They are left out.",
                    False,
                )
                lost = Rule(
                    f"claims_without_{weight}",
                    f"there are claims but no {weight}",
                    f"They are left out of {users[0]}{kept}.",
                    False,
                )
                rows.flag(idle, none & ~claimed)
                rows.flag(lost, none & claimed)
        return amounts
