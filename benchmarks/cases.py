"""Each case as we and a peer run it. A runner gets its data, and returns what is timed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import arviz
import numpy as np
import pandas as pd

import bayes_tariff as bt
from bayes_tariff.bayes.diagnostics import relative_efficiency
from benchmarks import portfolios
from studies import raw_portfolios


@dataclass(frozen=True)
class Answer:
    values: dict[Any, float]  # coefficients on the link scale, or each policy's elpd or premium
    sds: dict[str, float] = field(default_factory=dict)
    ess: float | None = None
    divergences: int = 0


Timed = Callable[[int], Callable[[], Answer]]  # from a seed; reading the answer is not timed

SHOWN = 1000  # policies whose premiums are compared
FACTORS = ["zon", "mcklass", "vehicle_age", "bonus"]
TERMS = " + ".join(FACTORS)
FIRST = {name: {"base": "1"} for name in FACTORS}
MOTORCYCLE = {"exposure": "duration", "claims": "antskad", "cost": "skadkost"}
NUMERIC = {"numeric": True}
FRENCH = {"exposure": "Exposure", "claims": "ClaimNb"}
FRENCH_COST = FRENCH | {"cost": "Capped"}
FRENCH_TERMS = {
    "formula": "smooth(DrivAge) + smooth(VehAge) + smooth(BonusMalus) + LogDensity + Area + "
    "VehPower + VehBrand + VehGas + Region"
}
_GROUPED = ("DrivAge", "VehAge", "BonusMalus", "Region")
DENSITY = {"variables": {"LogDensity": NUMERIC}}
SPECS: dict[str, dict[str, Any]] = {
    "motorcycle_frequency": {
        "data": MOTORCYCLE,
        "variables": FIRST,
        "frequency": {"formula": TERMS},
    },
    "motorcycle_tweedie": {
        "data": MOTORCYCLE,
        "variables": FIRST,
        "pure_premium": {"formula": TERMS},
    },
    "car_severity": {
        "data": {"cost": "claimcst0"},
        "variables": {"veh_age": NUMERIC, "agecat": NUMERIC, "gender": {"base": "F"}},
        "severity": {"formula": "veh_age + gender + agecat + (1 | veh_body)"},
    },
    "belgium_frequency": {
        "data": {"exposure": "expo", "claims": "nclaims"},
        "variables": {
            "bm": NUMERIC,
            "ageph": NUMERIC,
            "coverage": {"base": "TPL"},
            "fuel": {"base": "diesel"},
        },
        "frequency": {"formula": "coverage + fuel + bm + ageph + (1 | postcode)"},
    },
    "french_frequency": {"data": FRENCH, **DENSITY, "frequency": FRENCH_TERMS},
    "french_negative_binomial": {
        "data": FRENCH,
        **DENSITY,
        "frequency": FRENCH_TERMS | {"family": "negative_binomial"},
    },
    "french_richer_terms": {
        "data": FRENCH,
        "frequency": {
            "formula": "smooth(DrivAge) + smooth(VehAge) + smooth(BonusMalus) + (1 | BonusMalus) + "
            "smooth(Density) + Area + VehPower + VehBrand + VehGas + Region + "
            "(1 | VehBrand:VehPower) + (1 | Region:VehGas)"
        },
    },
    "french_tweedie": {"data": FRENCH_COST, **DENSITY, "pure_premium": FRENCH_TERMS},
    "french_two_parts": {
        "data": FRENCH_COST,
        **DENSITY,
        "frequency": FRENCH_TERMS,
        "severity": FRENCH_TERMS,
    },
    "twenty_terms": {
        "data": {"exposure": "exposure", "claims": "claims"},
        "variables": {"x1": NUMERIC, "x2": NUMERIC},
        "frequency": {"formula": portfolios.TWENTY_TERMS},
    },
}


def portfolio(model: str) -> pd.DataFrame:
    """The rows that both sides get."""
    if model.startswith("french"):
        return portfolios.french(with_density=model == "french_richer_terms")
    if model == "twenty_terms":
        return portfolios.twenty_terms()
    if model == "belgium_frequency":
        columns = ["expo", "nclaims", "coverage", "fuel", "bm", "ageph", "postcode"]
        return bt.datasets.load("beMTPL97")[columns]
    if model == "car_severity":
        return bt.datasets.load("dataCar").query("claimcst0 > 0")
    rows = bt.datasets.load("dataOhlsson").query("duration > 0")
    rows = rows.assign(
        vehicle_age=1 + np.digitize(rows["fordald"], [2, 5]),
        bonus=1 + np.digitize(rows["bonuskl"], [3, 5]),
    )
    return rows[[*FACTORS, *MOTORCYCLE.values()]].astype(dict.fromkeys(FACTORS, "category"))


def posterior(model: str) -> Timed:
    rows = portfolio(model)

    def read(fit: bt.Fit) -> Answer:
        (summary,) = fit.summary()["models"].values()
        assert fit.passed, fit.notes
        table = fit.relativities().query("lower < upper and factor not in ['veh_body', 'postcode']")
        names, sds = (
            table["factor"] + table["level"],
            np.log(table["upper"] / table["lower"]) / 3.92,
        )
        return Answer(
            dict(zip(names, np.log(table["relativity"]), strict=True)),
            dict(zip(names, sds, strict=True)),
            summary["min_ess_bulk"],
            summary["divergences"],
        )

    def run(seed: int) -> Callable[[], Answer]:
        fit = bt.fit(SPECS[model], rows, seed=seed)
        fit.relativities()
        return lambda: read(fit)

    return run


def classical(model: str) -> Timed:
    rows, glm = portfolio(model), bt.glm

    def read(found: bt.Glm) -> Answer:
        table, others = found.coefficients()[1:], found.parameters()
        values = dict(zip(table["factor"] + table["level"], table["coefficient"], strict=True))
        return Answer(values | dict(others.set_index("parameter")["estimate"]))

    return lambda seed: partial(read, glm(SPECS[model], rows))


def bambi(model: str) -> Timed:
    rows = portfolio(model)
    formula, settings = f"antskad ~ {TERMS} + offset(log(duration))", {"family": "poisson"}
    if model == "car_severity":
        formula = f"claimcst0 ~ {SPECS[model]['severity']['formula']}"
        settings = {"family": "gamma", "link": "log"}

    def read(found: Any) -> Answer:
        import arviz

        values = {}
        for name, x in found.posterior.data_vars.items():
            if name in rows:
                levels = x[x.dims[2]].to_numpy() if x.ndim == 3 else [""]
                means = np.ravel(x.mean(["chain", "draw"]))
                values |= {f"{name}{level}": v for level, v in zip(levels, means, strict=True)}
        ess = min(float(x.min()) for x in arviz.ess(found.posterior).data_vars.values())
        return Answer(values, {}, ess, int(found.sample_stats["diverging"].sum()))

    def run(seed: int) -> Callable[[], Answer]:
        import bambi

        found = bambi.Model(formula, rows, **settings).fit(
            inference_method="nutpie", chains=4, draws=1000, random_seed=seed, progressbar=False
        )
        return lambda: read(found)

    return run


def glum(model: str) -> Timed:
    from glum import GeneralizedLinearRegressor

    rows = portfolio(model)

    def run(seed: int) -> Callable[[], Answer]:
        found = GeneralizedLinearRegressor(
            family="poisson", alpha=0, drop_first=True, gradient_tol=1e-8
        ).fit(rows[FACTORS], rows["antskad"] / rows["duration"], sample_weight=rows["duration"])
        names = [name.replace("[", "").replace("]", "") for name in found.feature_names_]
        return lambda: Answer(dict(zip(names, found.coef_, strict=True)))

    return run


def superglm(model: str) -> Timed:
    import superglm

    rows = portfolio(model)
    factors = portfolios.FRENCH_FACTORS
    rows = rows.astype(dict.fromkeys(factors, str)).astype(dict.fromkeys(factors, "category"))

    def run(seed: int) -> Callable[[], Answer]:
        terms = {x: superglm.Spline("cr", k=10) for x in ("DrivAge", "VehAge", "BonusMalus")}
        terms |= {"LogDensity": superglm.Numeric()} | {x: superglm.Categorical() for x in factors}
        found = superglm.SuperGLM(features=terms, discrete=True, retain_fit_state=False).fit_reml(
            rows[list(terms)],
            (rows["ClaimNb"] / rows["Exposure"]).to_numpy(),
            sample_weight=rows["Exposure"].to_numpy(),
            runtime_validation=False,
        )
        return lambda: Answer(dict(enumerate(found.predict(rows[list(terms)][:SHOWN]))))

    return run


def premiums(model: str) -> Timed:
    """The checked posterior, with its premiums for the first policies as the answer."""
    rows = portfolio(model)

    def read(fit: bt.Fit) -> Answer:
        assert fit.passed, fit.notes
        scored = fit.score(rows[:SHOWN].drop(columns=SPECS[model]["data"]["exposure"]))
        ess = min(found["min_ess_bulk"] for found in fit.summary()["models"].values())
        return Answer(dict(enumerate(scored["expected"])), ess=ess)

    def run(seed: int) -> Callable[[], Answer]:
        fit = bt.fit(SPECS[model], rows, seed=seed)
        fit.relativities()
        return partial(read, fit)

    return run


def other_overrides(model: str) -> Timed:
    return _overrides(model, {"groups": dict.fromkeys(_GROUPED, 8), "round": 0.01})


def overrides_alone(model: str) -> Timed:
    return _overrides(model, {})


def _overrides(model: str, rules: dict[str, Any]) -> Timed:
    fit = _fitted(model)[1]

    def run(seed: int) -> Callable[[], Answer]:
        places = [("VehBrand", {"levels": ["B12"]}), ("Area", {"levels": ["E", "F"]})]
        places += [("DrivAge", {"to": 20})]
        times = 1.05 + seed / 100
        overrides = [{"factor": x, **at, "times": times, "reason": "A try"} for x, at in places]
        table = fit.select({"tariff": rules | {"overrides": overrides}}).table("overrides")
        assert table["override"].nunique() == 3 and (table["cost"] < 0).all()
        return lambda: Answer({})

    return run


def classical_premiums(model: str) -> Timed:
    rows = portfolio(model)

    def read(found: bt.Glm) -> Answer:
        table, first = found.coefficients(), rows[:SHOWN]
        eta = np.full(SHOWN, table["coefficient"][0])
        for name, own in table[1:].groupby("factor"):
            by_level = own.set_index("level")["coefficient"]
            is_slope = "" in by_level
            eta += first[name] * by_level[""] if is_slope else first[name].astype(str).map(by_level)
        return Answer(dict(enumerate(np.exp(eta))))

    return lambda seed: partial(read, bt.glm(SPECS[model], rows))


def _candidates(model: str) -> dict[str, dict[str, Any]]:
    fewer = {"formula": FRENCH_TERMS["formula"].replace(" + Area", "")}
    return {"with Area": SPECS[model], "without": SPECS[model] | {"frequency": fewer}}


def two_fits(model: str) -> Timed:
    rows = portfolio(model)

    def run(seed: int) -> Callable[[], Answer]:
        assert all(bt.fit(spec, rows, seed=seed).passed for spec in _candidates(model).values())
        return lambda: Answer({})

    return run


def comparison(model: str) -> Timed:
    rows = portfolio(model)

    def run(seed: int) -> Callable[[], Answer]:
        assert bt.compare(_candidates(model), rows, folds=10, seed=seed).passed
        return lambda: Answer({})

    return run


def suggestion(name: str) -> Timed:
    """Every turn has the same seed, so that each finds the spec that `suggested_fit` fits."""
    rows, _ = raw_portfolios.split(raw_portfolios.RAW[name](), 0)
    return lambda _: partial(_terms, bt.suggest(raw_portfolios.FLAT, rows).spec)


def suggested_fit(name: str) -> Timed:
    rows, _ = raw_portfolios.split(raw_portfolios.RAW[name](), 0)
    spec = bt.suggest(raw_portfolios.FLAT, rows).spec

    def run(seed: int) -> Callable[[], Answer]:
        assert bt.fit(spec, rows, seed=seed).passed
        return partial(_terms, spec)

    return run


def _terms(spec: bt.Spec) -> Answer:
    return Answer(dict.fromkeys(spec.frequency.formula.split(" + "), 1.0))


def _fitted(model: str) -> tuple[pd.DataFrame, bt.Fit]:
    rows = portfolio(model)
    return rows, bt.fit(SPECS[model], rows)


def loo(model: str) -> Timed:
    from bayes_tariff.comparison.loo import loo
    from bayes_tariff.comparison.target import targets_of

    analysis = _fitted(model)[1]._analyses[""]
    assert analysis is not None

    def run(seed: int) -> Callable[[], Answer]:
        (target,) = targets_of(analysis.spec, analysis.portfolio)
        elpd = loo(target, analysis.parts).elpd
        return lambda: Answer(dict(enumerate(elpd)))

    return run


def arviz_loo(model: str) -> Timed:
    """The matrix is made beforehand, so only ArviZ is timed."""
    from scipy import stats

    from bayes_tariff.bayes.compat import container

    rows, fit = _fitted(model)
    efficiency = relative_efficiency(fit._analyses[""].parts)
    draws, matrix = fit.posterior()["posterior"], np.empty((4, 1000, len(rows)))
    for chain in range(4):
        mu = np.outer(draws["base_rate"][chain], rows["duration"])
        for name in FACTORS:
            mu *= draws[f"relativity({name})"][chain].to_numpy()[:, rows[name].cat.codes]
        matrix[chain] = stats.poisson.logpmf(rows["antskad"], mu)
    groups = {"base_rate": draws["base_rate"].to_numpy()}, {"claims": matrix}
    data = container(dict(zip(("posterior", "log_likelihood"), groups, strict=True)), {}, {})

    def run(seed: int) -> Callable[[], Answer]:
        found = arviz.loo(data, pointwise=True, reff=efficiency)
        elpd = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
        return lambda: Answer(dict(enumerate(elpd.to_numpy())))

    return run
