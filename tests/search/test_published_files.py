"""From the published R files to a tariff, by the commands alone."""

import os
from pathlib import Path

import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import invoke
from tests.search.specs import init

DROP = ('# invalid_rows = "drop"', 'invalid_rows = "drop"')


def published(name, ending="rda"):
    found = sorted(Path(os.environ.get("BAYES_TARIFF_DATA", "nowhere")).rglob(f"{name}.{ending}"))
    return found[0] if found else pytest.skip(f"BAYES_TARIFF_DATA has no {name}.{ending}")


def reconciliation(spec, formula, *edits):
    """After a fit with fewer terms, which is quicker and joins the same claims."""
    spec.settle()
    spec.edit((" + ".join(spec.terms), formula), *edits)
    done = invoke("fit", spec.path, "--out", spec.path.parent / "out")
    assert done.exit_code == 0, done.output
    return pd.read_csv(spec.path.parent / "out/reconciliation.csv", index_col="item")


def with_rows(claims, key):
    """With the number of rows that the premium file has for each."""
    rows = bt.datasets.load("fremotor1prem0304a").astype({"IDpol": str}).groupby(key).size()
    return claims.astype({"IDpol": str}).join(rows.rename("rows"), key).fillna({"rows": 0})


@pytest.mark.long
def test_fremotor1_premiums_and_dated_claims(tmp_path):
    spec = init(tmp_path, published("fremotor1prem0304a"), published("fremotor1sev0304a"))
    assert "outside every period" in spec.said("SETTLE FIRST")
    assert spec.rated == list(bt.datasets.load("fremotor1prem0304a"))[2:18]
    assert "id and cost are those of a claim on another policy" in spec.said("SETTLE FIRST")
    accept = "[data]\n", '[data]\naccept = ["claim_ids"]\n'
    found = reconciliation(spec, "smooth(DrivAge) + VehGas", DROP, accept)
    lines = bt.datasets.load("fremotor1sev0304a")
    lines = with_rows(
        lines.assign(Year=pd.to_datetime(lines["OccurDate"]).dt.year), ["IDpol", "Year"]
    )
    assert not lines.duplicated(["IDpol", "IDclaim"]).any()
    paid, rows = lines["Payment"].astype(float) > 0, lines["rows"]
    for item, sign, own in [
        ("in the ledger", 1, lines),
        ("claims with no cost", -1, lines[~paid]),
        ("claims outside every period of their policy", -1, lines[paid & (rows == 0)]),
        ("fitted", 1, lines[paid & (rows == 1)]),
    ]:
        assert (sign * found.loc[item]).tolist() == pytest.approx([len(own), own["Payment"].sum()])


@pytest.mark.long
def test_fremotor1_premiums_and_counts(tmp_path):
    spec = init(tmp_path, published("fremotor1prem0304a"), published("fremotor1freq0304a"))
    found = reconciliation(spec, "smooth(DrivAge) + VehGas", DROP)["claims"]
    counts = bt.datasets.load("fremotor1freq0304a")
    counts = with_rows(counts.assign(n=counts.iloc[:, 2:].sum(axis=1)), ["IDpol", "Year"])
    by_rows = counts.groupby("rows")["n"].sum()
    assert found[["in the ledger", "claims without a policy", "fitted"]].tolist() == [
        *(by_rows.sum(), -by_rows[0], by_rows[1])
    ]


@pytest.mark.long
def test_fremtpl2_policies_and_claims(tmp_path):
    spec = init(tmp_path, published("freMTPL2freq"), published("freMTPL2sev"))
    assert "It passes check" in spec.text and not {"IDpol", "ClaimNb"} & set(spec.rated)
    found = reconciliation(
        spec, "VehGas", ("# [large_losses]\n# quantile = 0.995", "[large_losses]\ncap = 5e4")
    )
    claims, policies = (bt.datasets.load(f"freMTPL2{x}") for x in ("sev", "freq"))
    paid = claims.astype(float).merge(policies[["IDpol"]].astype(str).astype(float))["ClaimAmount"]
    assert found.loc["in the ledger"].tolist() == pytest.approx(
        [26_444, claims["ClaimAmount"].sum()]
    )
    assert found.loc["fitted"].tolist() == pytest.approx([len(paid), paid.clip(upper=5e4).sum()])


@pytest.mark.slow
def test_the_wisconsin_fund_is_rated_on_its_sum_insured_and_may_be_on_its_entity_types():
    data = {"claims": "Freq", "cost": "y", "policy": ["PolicyNum", "Year"]}
    spec, path = (
        {"data": data, "frequency": {"formula": "1"}},
        published("PropertyFundInsample", "csv"),
    )
    named = bt.suggest(
        spec, path, columns=["BCcov", "TypeCounty", "TypeCity", "Deduct", "NoClaimCredit"]
    )
    assert "smooth(BCcov)" in named.spec.frequency.formula
    left_out = bt.suggest(
        spec, pd.read_csv(path).drop(columns="LnCoverage"), max_terms=1
    ).summary()["left_out"]
    assert "lny" in left_out and not [x for x in left_out if x.startswith(("Type", "BCcov"))]
