import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.bayes.ops import PYTENSOR
from bayes_tariff.bayes.posterior import set_up
from bayes_tariff.classical.fit import fit_classical
from bayes_tariff.families.gamma import Gamma
from bayes_tariff.families.poisson import Poisson
from bayes_tariff.fitting.map_check import map_check
from tests.helpers import QUICK, column, invoke, kinds, one_model, problem_of, write


def break_in_pymc(monkeypatch, family, weigh):
    right = family.kernel

    def kernel(self, m, y, w, means, shape):
        return right(self, m, y, weigh(w) if m is PYTENSOR else w, means, shape)

    monkeypatch.setattr(family, "kernel", kernel)


@pytest.mark.parametrize(("name", "family"), [("frequency", Poisson), ("severity", Gamma)])
def test_the_check_fails_on_a_likelihood_with_slightly_wrong_weights(
    monkeypatch, policies, name, family
):
    spec = one_model(name, "zone + age") | {"sampling": QUICK}
    assert bt.fit(spec, policies).validation()["passed"].all()
    break_in_pymc(monkeypatch, family, lambda w: w + 1.0)
    fit = bt.fit(spec, policies)
    assert not fit.passed and "map_check" in kinds(fit)
    assert not fit.validation()["passed"].all()


@pytest.mark.slow
def test_a_failed_check_exits_with_3_and_still_writes(monkeypatch, tmp_path):
    break_in_pymc(monkeypatch, Poisson, lambda w: w + 1.0)
    text = '[data]\ndataset = "moped"\nexposure = "exposure"\nclaims = "claims"\n'
    spec = write(tmp_path / "s.toml", text + '[frequency]\nformula = "zone + vehicle_age"')
    done = invoke("fit", spec, "--out", tmp_path / "out")
    assert done.exit_code == 3 and "Do not rely on this fit" in done.output
    assert "False" in (tmp_path / "out/validation.csv").read_text()


@pytest.mark.slow
def test_a_likelihood_with_two_modes_is_checked_at_the_one_that_irls_found():
    """With few claims, an inverse Gaussian often has a second, where some mean is far too high."""
    for seed in range(12):
        rng = np.random.default_rng(seed)
        levels = {"a": rng.choice([*"ABCD"], 40), "b": rng.choice([*"PQRST"], 40)}
        rows = pd.DataFrame(levels).assign(exposure=1, claims=1, cost=rng.gamma(0.7, 1000, 40))
        problem = problem_of(one_model("severity", "a + b", family="inverse_gaussian"), rows)
        classical = fit_classical(problem)
        assert classical.converged and map_check(set_up(problem), classical)["passed"].all()


@pytest.mark.slow
def test_a_monotone_term_is_marked_as_having_no_counterpart(rich_fit):
    table = rich_fit.validation()
    bonus = table["parameter"].str.startswith("bonus")
    assert table["passed"][bonus].isna().all() and table["passed"][~bonus].notna().all()
    assert "no classical counterpart" in column(table, "note")[bonus.to_numpy()].iloc[0]
    assert table["difference"].abs().max() < 1e-6
