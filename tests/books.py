"""A small plain table, and the check that some other form of it reads the same."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import two_part

AMOUNTS = ["exposure", "claims", "cost"]
BOOK_SPEC = two_part("zone + fuel")


def book(**columns):
    """24 policies: zones A, B and C in runs of eight, and two fuels in turn."""
    i = np.arange(24)
    claims = np.array([1, 0, 2, 1, 0, 1, 3, 0, 1, 2, 0, 1, 0, 2, 1, 0, 1, 1, 2, 0, 1, 3, 0, 2])
    return pd.DataFrame(
        {
            "zone": np.repeat(["A", "B", "C"], 8),
            "fuel": ["diesel", "petrol"] * 12,
            "exposure": (40 + i * 37 % 59) / 100,
            "claims": claims,
            "cost": claims * (700.0 + i * 31),
        }
    ).assign(**columns)


def with_data(spec, **keys):
    """With these keys of [data]; None takes one out."""
    return spec | {"data": {k: x for k, x in (spec["data"] | keys).items() if x is not None}}


def assert_reads_as(data, plain, spec=BOOK_SPEC, factors=("zone", "fuel")):
    """Each level has the sums that pandas finds in the plain table, and the fits agree."""
    levels = bt.check(spec, data).levels
    for factor in factors:
        found = levels[levels["factor"] == factor].set_index("level")
        expected = plain.assign(rows=1).groupby(plain[factor].fillna("(missing)"))
        expected = expected[["rows", *AMOUNTS]].sum()
        assert sorted(found.index) == sorted(expected.index)
        assert found.loc[expected.index, list(expected)].to_numpy() == pytest.approx(
            expected.to_numpy(), rel=1e-12
        )
    found, expected = (bt.glm(spec, x).coefficients() for x in (data, plain))
    assert found["level"].tolist() == expected["level"].tolist()
    np.testing.assert_allclose(found["coefficient"], expected["coefficient"], atol=1e-9)


def workbook(rows):
    """Of a DataFrame, or of a list of rows."""
    made = openpyxl.Workbook()
    for row in [list(rows), *rows.to_numpy().tolist()] if hasattr(rows, "columns") else rows:
        made.active.append([None if cell != cell else cell for cell in row])
    return made


def saved(table, path, **options):
    """A DataFrame or a workbook, in the format that the path's suffix names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(table, openpyxl.Workbook):
        table.save(path)
    else:
        writer = {".parquet": table.to_parquet, ".xlsx": table.to_excel}
        writer.get(path.suffix, table.to_csv)(path, index=False, **options)
    return path


def accepting(spec, *kinds):
    return with_data(spec, accept=list(kinds))
