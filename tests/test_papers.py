"""Each printed table that reproduces, and each that is known not to."""

import numpy as np
import pytest

import bayes_tariff as bt
from studies.models import MODELS, inputs
from studies.printed import TABLES, printed

pytestmark = pytest.mark.slow


def refitted(source):
    return source.beside(bt.glm(*inputs(source.spec)).coefficients())


@pytest.mark.parametrize("source", TABLES, ids=lambda source: f"{source.table} {source.spec}")
def test_a_printed_table_returns_or_differs_as_its_report_says(source):
    rows = refitted(source)
    assert len(rows) and rows["classical"].notna().all()
    if source.tolerance:
        assert source.is_met(rows), rows
    else:
        assert not np.allclose(rows["classical"], rows["printed"], rtol=0.005, atol=0)


@pytest.mark.parametrize(
    ("table", "spec", "within"), [("1", "glm", 1e-4), ("6", "model_3.1_held", 0.002)]
)
def test_printed_standard_errors_return(table, spec, within):
    rows = refitted(printed(table, spec))
    assert rows["classical_se"].tolist() == pytest.approx(rows["printed_se"].tolist(), abs=within)


@pytest.mark.parametrize("name", sorted(path.stem for path in MODELS.glob("*/*.toml")))
def test_every_spec_checks_and_is_listed(name):
    assert bt.check(*inputs(name)).rows_read
    assert f"`{name}`" in (MODELS / "README.md").read_text("utf-8")
