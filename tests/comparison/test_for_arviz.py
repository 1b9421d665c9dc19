"""A comparison's LOO in ArviZ's hands."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_tariff as bt
from bayes_tariff.bayes.compat import ARVIZ_1, arviz, container
from bayes_tariff.portfolio.records import SAMPLE
from tests.helpers import COLUMNS, QUICK, draws, one_model, refusal, two_part
from tests.products import product, product_spec

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Estimated shape parameter")]

ROWS = bt.datasets.simulate(400, seed=5, frequency=0.5, region_sd=0.3).policies
ELPD, P, POINTWISE = ("elpd", "p", "elpd_i") if ARVIZ_1 else ("elpd_loo", "p_loo", "loo_i")


def counts(formula, **data):
    return one_model("frequency", formula) | {"sampling": QUICK, "data": COLUMNS | data}


def by_arviz(comparison, *arguments, **options):
    unrounded = {"round_to": "none"} if ARVIZ_1 else {}
    return arviz.compare(comparison.loo_by_spec(*arguments, **options), **unrounded)


def assert_agree(theirs, table):
    assert theirs.index.tolist() == table["spec"].tolist()
    np.testing.assert_allclose(theirs[[ELPD, "se", P]], table[["elpd_loo", "se_loo", "p_loo"]])
    np.testing.assert_allclose(theirs["elpd_diff"].abs(), -table["loo_diff"], atol=1e-9)
    np.testing.assert_allclose(theirs["dse"], table["se_loo_diff"], atol=1e-9)


@pytest.fixture(scope="module")
def compared():
    specs = {name: counts(name) for name in ("1", "age", "zone")}
    return bt.compare(specs, ROWS.assign(gbm=0.5), predictions="gbm=frequency:ratio", folds=2)


def test_it_is_arviz_loo_of_a_log_likelihood_from_scipy():
    """A comparison makes the same draws as a fit with its seed."""
    spec = counts("zone") | {"sampling": {"method": "direct"}}
    fit, ours = bt.fit(spec, ROWS), bt.compare({"zone": spec}, ROWS, folds=0).loo("zone")
    rate = draws(fit, "base_rate")[:, None] / fit.summary()["models"]["frequency"]["off_balance"]
    rate = rate * draws(fit, "relativity(zone)")[:, ROWS["zone"].cat.codes]
    matrix = stats.poisson.logpmf(ROWS["claims"], rate * ROWS["exposure"].to_numpy())
    by_chain = {"posterior": {"x": rate}, "log_likelihood": {"y": matrix}}
    groups = {k: {n: x.reshape(4, 1000, -1) for n, x in v.items()} for k, v in by_chain.items()}
    theirs = arviz.loo(container(groups, {}, {}), pointwise=True)
    assert type(ours) is type(theirs)
    np.testing.assert_allclose(ours[POINTWISE], theirs[POINTWISE], atol=1e-4)
    for name in (ELPD, P):
        assert ours[name] == pytest.approx(theirs[name], abs=0.01)
    # ArviZ's versions differ in whether this variance is over n or n − 1. The table's is over n.
    assert ours.se == pytest.approx(np.sqrt(len(ROWS) * float(theirs[POINTWISE].var())), abs=0.01)
    for name in ("n_samples", "n_data_points", "good_k", "scale", "warning"):
        assert ours[name] == theirs[name]
    assert ours[POINTWISE]["line"].to_numpy().tolist() == list(range(1, len(ROWS) + 1))
    assert f"{theirs[ELPD]:.1f}"[:-2] in str(ours) and "100.0%" in str(ours)


def test_arviz_compare_agrees_with_the_table(compared):
    table = compared.table().query("not outside").sort_values("elpd_loo", ascending=False)
    theirs = by_arviz(compared)
    assert_agree(theirs, table)
    np.testing.assert_allclose(theirs["weight"], table["weight"], atol=0.01)


def test_arviz_draws_it(compared):
    backend = {"backend": "matplotlib"}
    arviz.plot_compare(by_arviz(compared), **backend)
    arviz.plot_khat(compared.loo("zone"), **backend)
    assert any(len(x.get_offsets()) == len(ROWS) for x in plt.gcf().axes[0].collections)
    if not ARVIZ_1:
        arviz.plot_elpd(compared.loo_by_spec(), **backend)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_a_row_that_sways_the_fit_is_flagged_by_its_line():
    rows = pd.DataFrame(
        {"zone": [*"aaaaaaab"], "exposure": 1, "claims": [9] * 7 + [300], "cost": 1}
    )
    loo = bt.compare({"zone": one_model("frequency", "zone")}, rows, folds=0).loo("zone")
    assert loo.warning and loo.pareto_k["line"][loo.pareto_k > loo.good_k].to_numpy() == [8]


def test_changing_the_result_changes_nothing_in_the_comparison(compared):
    compared.loo("age")[POINTWISE][:] = 0
    assert (compared.loo("age")[POINTWISE] < 0).all()


def test_claim_free_policies_that_a_fit_would_merge_are_each_a_point():
    """With so many policies the rate is as good as known, and each has its Poisson density."""
    size = SAMPLE + 20_000
    claims = np.random.default_rng(0).poisson(0.1, size)
    rows = pd.DataFrame({"exposure": 1.0, "claims": claims, "cost": 0.0})
    loo = bt.compare({"flat": counts("1")}, rows, folds=0).loo("flat")
    density = stats.poisson.logpmf(claims, claims.mean())
    assert loo.n_data_points == size
    assert loo[ELPD] == pytest.approx(density.sum() - 1, abs=1)
    assert loo.se == pytest.approx(np.sqrt(size) * density.std(), rel=0.01)


def test_a_policy_with_several_rows_is_one_point():
    rows = ROWS.assign(key=np.arange(len(ROWS)) % 100)
    compared = bt.compare({x: counts(x, policy="key") for x in ("1", "age")}, rows, folds=0)
    assert_agree(by_arviz(compared), compared.table())
    by_row = compared.table("pointwise").query("spec == 'age'")["elpd_loo"].to_numpy()
    by_policy = compared.loo("age")[POINTWISE]
    np.testing.assert_allclose(by_policy, by_row.reshape(4, 100).sum(axis=0))
    assert by_policy["line"].to_numpy().tolist() == list(range(1, 101))


def test_each_model_of_each_peril_has_its_own_and_their_sum_is_the_default():
    specs = {x: product_spec(x, sampling=QUICK) for x in ("1", "zone")}
    compared = bt.compare(specs, product(800), folds=0)
    for (peril, model), table in compared.table().groupby(["peril", "model"]):
        assert_agree(by_arviz(compared, model, peril=peril), table)
    whole = compared.table().query("peril == 'total'")
    assert_agree(by_arviz(compared), whole)
    assert compared.loo(whole["spec"].iloc[1])[ELPD] == pytest.approx(whole["elpd_loo"].iloc[1])
    assert "several perils" in refusal(compared.loo, "zone", "severity")
    assert 'Did you mean "glass"?' in refusal(compared.loo_by_spec, peril="glas")


def test_specs_that_are_ranked_apart_are_not_handed_over_together():
    plain = two_part("1", sampling=QUICK)
    specs = {"plain": plain, "capped": plain | {"large_losses": {"cap": 2000}}}
    compared = bt.compare(specs, ROWS, folds=0)
    assert set(compared.loo_by_spec()) == set(specs)  # on frequency
    assert "separate groups" in refusal(compared.loo_by_spec, "severity")
    assert compared.loo("capped", "severity").n_data_points == (ROWS["claims"] > 0).sum()


def test_what_has_no_loo_is_refused(compared):
    assert "outside predictions, which have no density" in refusal(compared.loo, "gbm")
    assert 'no spec "zones". Did you mean "zone"?' in refusal(compared.loo, "zones")
    assert 'Name one of "frequency"' in refusal(compared.loo, "age", "severity")
    assert "Leave peril out" in refusal(compared.loo_by_spec, peril="glass")
