import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayes_tariff as bt
from bayes_tariff.spec.loading import as_spec
from studies.models import path_of
from tests.books import accepting
from tests.helpers import COLUMNS, QUICK, column, doubt, kinds, one_model, refusal
from tests.plain import tweedie_log_density


def test_irls_reaches_a_relativity_of_a_million():
    cells = pd.DataFrame({"zone": ["a", "b"], "exposure": [1e7, 1.0], "claims": [100, 10]})
    spec = {"data": COLUMNS | {"cost": None}, "frequency": {"formula": "zone"}}
    found = column(bt.glm(spec, cells).coefficients(), "relativity", factor="zone")
    assert found["b"] == pytest.approx(1e6, rel=1e-9)


def test_marginal_totals_balance_on_every_level(policies):
    settings = {"family": "quasi_poisson", "classical": "marginal_totals"}
    table = bt.glm(one_model("pure_premium", "zone + age", **settings), policies).coefficients()
    fitted = policies["exposure"] * table["relativity"][0]
    for name in ("zone", "age"):
        fitted *= policies[name].astype(str).map(column(table, "relativity", factor=name))
    for name in ("zone", "age"):
        totals = policies.assign(fitted=fitted).groupby(name, observed=True)
        assert totals["fitted"].sum().to_numpy() == pytest.approx(totals["cost"].sum().to_numpy())


def test_credibility_with_no_other_factor_is_buhlmann_straub(policies):
    w, region = policies["exposure"], policies["region"].astype(str)
    y = policies["claims"] / w
    weight = w.groupby(region).sum()
    mean = (w * y).groupby(region).sum() / weight
    within = (w * (y - region.map(mean)) ** 2).sum() / (len(y) - len(mean))
    between = (weight * (mean - np.average(mean, weights=weight)) ** 2).sum()
    between = (between - (len(mean) - 1) * within) / (w.sum() - (weight**2).sum() / w.sum())
    z = weight / (weight + within / between)
    expected = z * mean + (1 - z) * np.average(mean, weights=z)

    spec = one_model("frequency", "(1 | region)", classical="credibility", random_effects="gamma")
    table = bt.glm(spec, policies).coefficients()
    found = table["relativity"][0] * column(table, "relativity", factor="region")
    assert found[expected.index].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-5)


def test_a_held_gamma_variance_gives_the_closed_form_credibility(policies):
    spec = one_model(
        "frequency", "(1 | region)", random_effects="gamma", group_variance={"region": 0.05}
    )
    table = bt.glm(spec, policies).coefficients()
    totals = policies.groupby("region", observed=True)[["claims", "exposure"]].sum()
    expected = (totals["claims"] + 20) / (totals["exposure"] * table["relativity"][0] + 20)
    found = column(table, "relativity", factor="region")
    assert found[expected.index].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-8)


@pytest.mark.slow
def test_the_profile_interval_of_the_power_is_where_the_likelihood_has_fallen(policies):
    few = policies[:600]
    fit = bt.fit(one_model("pure_premium", "1") | {"sampling": QUICK}, few)
    w, y = few["exposure"].to_numpy(), (few["cost"] / few["exposure"]).to_numpy()
    mu = np.average(y, weights=w)  # at any power

    def profile(p):
        def cost(x):
            return -tweedie_log_density(y, mu, np.exp(x) * mu ** (2 - p) / w, p).sum()

        return -optimize.minimize_scalar(cost, bounds=(0, 4)).fun

    power = fit.parameters().set_index("parameter").loc["power"]
    for end in ("classical_lower", "classical_upper"):
        fall = profile(power["classical"]) - profile(power[end])
        assert fall == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-3)


def test_a_tweedie_fit_with_no_zeros_says_so(policies):
    paid = policies[policies["cost"] > 0].assign(exposure=1.0)
    paid["cost"] = np.random.default_rng(0).lognormal(7, 1, len(paid))
    spec, kind = one_model("pure_premium", "zone"), "only_rows_with_claims"
    assert "claim-free" in doubt(kind, bt.glm, spec, paid).message
    assert "bound" in kinds(bt.glm(accepting(spec, kind), paid))


@pytest.mark.parametrize("method", ["credibility", "marginal_totals"])
def test_a_method_that_does_not_suit_the_formula_is_refused(policies, method):
    assert "classical" in refusal(
        bt.check, one_model("severity", "zone", classical=method), policies
    )


def test_a_model_with_a_coefficient_for_every_row_says_that_nothing_shows_its_dispersion():
    cells = pd.DataFrame({"zone": [*"abc"], "exposure": 9, "claims": [9, 5, 7], "cost": [8, 9, 3]})
    assert "saturated" in kinds(bt.glm(one_model("severity", "zone"), cells))
    spec = one_model("frequency", "zone", family="quasi_poisson")
    assert "nothing shows the dispersion" in refusal(bt.fit, spec, cells)


@pytest.mark.long
def test_a_variance_that_swings_about_its_estimate_converges():
    """Undamped, this one's steps shrink by only 15% a round."""
    spec = as_spec(path_of("six_perils")).model_dump(exclude_none=True)
    spec |= {"perils": {"damage": spec["perils"]["damage"]}, "frequency": {"formula": "DrivGender"}}
    found = bt.glm(spec | {"tariff": {}})
    assert not [note for note in found.notes if "did not converge" in note.message]
