"""Opening a ledger for the join: which columns match in the two files, and how."""

from dataclasses import replace

import numpy as np

from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.opening import DataLike, open_source
from bayes_tariff.io.table import Header, Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.portfolio.column_roles import holds_years
from bayes_tariff.portfolio.doubts import unnamed_columns
from bayes_tariff.portfolio.ledger.claims import read_ledger
from bayes_tariff.portfolio.ledger.joining import DAYS, Join
from bayes_tariff.portfolio.ledger.lines import ledger_columns
from bayes_tariff.portfolio.ledger.reconciliation import Ledger
from bayes_tariff.portfolio.rows import keys
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import listed


def open_ledger(
    spec: Spec, data: DataLike | None, portfolio: Table, cluster: Cluster
) -> tuple[Ledger, Join, list[Note]]:
    """The ledger with its claims in the order of the join, and notes on how it was read."""
    settings, case_sensitive = spec.claims, spec.data.case_sensitive
    assert settings is not None
    wanted = [*listed(settings.policy or spec.data.policy), *ledger_columns(spec)]
    table = open_source(data, settings, "claims", wanted)
    columns, theirs, year = _key_columns(spec, portfolio, table.header)
    ledger = read_ledger(spec, table, theirs, cluster)
    ours = [keys.spelled(portfolio.header.cells(portfolio.head, column)) for column in columns]
    unpadded = [keys.differ_in_padding(*pair) for pair in zip(ours, ledger.policy, strict=True)]
    encoded = keys.joined(ledger.policy, case_sensitive, unpadded).dictionary_encode()
    dated = bool(settings.date and (year or spec.data.start))
    days = ledger.claims["day"].to_numpy(np.int64) * dated
    places = encoded.indices.to_numpy()[ledger.claims.index].astype(np.int64) * DAYS + days
    order = np.argsort(places, kind="stable")
    ledger = replace(ledger, claims=ledger.claims.iloc[order])
    if (moved := ledger.movements) is not None:
        policy = encoded.indices.to_numpy()[moved["claim"]]
        ledger = replace(ledger, movements=moved.assign(policy=policy))
    join = Join(
        columns=columns,
        year=year,
        dated=dated,
        has_cost=bool(settings.cost),
        unpadded=unpadded,
        case_sensitive=case_sensitive,
        policies=encoded.dictionary,
        places=places[order],
        number=ledger.claims["number"].to_numpy(),
        cost=ledger.claims["cost"].to_numpy(),
        peril=ledger.claims["peril"].to_numpy(),
        shared=np.zeros(len(order), bool),
    )
    doubts = [
        *unnamed_columns.on_other_costs(settings.cost, table, wanted),
        *unnamed_columns.on_kinds_of_line(spec, table, wanted),
        *unnamed_columns.on_unnamed_id(spec, table, theirs),
        *unnamed_columns.on_unnamed_delays(spec, table, wanted),
    ]
    notes = [replace(note, source=table.header.name) for note in doubts]
    return ledger, join, [*table.notes, *notes, *_how_joined(spec, join, ledger.header)]


def _key_columns(
    spec: Spec, portfolio: Table, ledger: Header
) -> tuple[list[str], list[str], str | None]:
    """The key's columns in the portfolio and in the ledger, and the portfolio's year.

    A column of years that the ledger lacks is no part of the key: the claim's date gives it.
    """
    settings, header = spec.claims, portfolio.header
    assert settings is not None
    in_file, given = header.find(listed(spec.data.policy)), list(listed(settings.policy))

    if not given:
        lacking = [name for name in in_file if not ledger.matches(name)]
    else:
        lacking = [name for name in in_file if name not in given and len(given) == len(in_file) - 1]
    years = [
        x
        for x in lacking
        if settings.date and len(in_file) > 1 and holds_years(portfolio, in_file[x])
    ]
    ours = [name for name in in_file if name not in years[:1]]
    if given and len(given) != len(ours):
        raise InputError(
            f"claims.policy: it names {quoted(given)}, but data.policy names {quoted(in_file)}. "
            "Give the same parts in the same order; only a year may be left to claims.date."
        )
    year = in_file[years[0]] if years else None
    if settings.date and spec.data.year:
        (year,) = header.find([spec.data.year]).values()
    if settings.date and not year:
        named = [x for x in header.matches("year") if x not in in_file.values()]
        year = next((x for x in named if holds_years(portfolio, x)), None)
    return [in_file[name] for name in ours], given or ours, None if spec.data.start else year


def _how_joined(spec: Spec, join: Join, ledger: Header) -> list[Note]:
    said = []
    if padded := [x for x, strip in zip(join.columns, join.unpadded, strict=True) if strip]:
        said.append(
            f"leading zeros of {quoted(padded)} are ignored, as one file may have lost them"
        )
    if join.year:
        said.append(f'each claim goes on the row whose "{join.year}" is the year of its date')
    if spec.claims and spec.claims.date and not join.dated:
        said.append(
            "the dates place no claim, since [data] has no start and end, and no year in its key"
        )
    return [Note(Kind.FILE, text, source=ledger.name) for text in said]
