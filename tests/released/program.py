"""A user's program, written against the release 072733f. It must run unchanged for ever.

It uses all of that release's public API, and gives the name of everything that came out: files,
columns, keys and variables. `record.py` ran it under that release.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pymc as pm

import bayes_tariff as bt

SAMPLING = {"draws": 20, "tune": 150, "chains": 2, "target_accept": 0.85, "interval": 0.9}
COLUMNS = {"exposure": "exposure", "claims": "claims", "cost": "cost"}


def portfolio():
    simulation = bt.datasets.simulate(
        policies=1500, seed=1, frequency=0.6, severity=900, dispersion=0.8, regions=6, region_sd=0.3
    )
    assert isinstance(simulation, bt.datasets.Simulation) and len(simulation.truth)
    rows, rng = simulation.policies, np.random.default_rng(1)
    size, place = len(rows), pd.factorize(rows["region"], sort=True)[0]
    first_day = pd.Timestamp("2023-01-13")
    last_day = first_day + pd.to_timedelta((365 * rows["exposure"]).round(), unit="D")
    return rows.assign(
        key=[f"P{k}" for k in range(size)],
        year=rng.choice([2021, 2022, 2023], size),
        years=rng.integers(0, 7, size),
        weight=rng.integers(600, 2400, size),
        size=rng.choice(["small", "medium", "large"], size),
        value=rng.lognormal(2, 0.3, size).round(2),
        east=place % 3,
        north=place // 3 + place / 100,
        premium=600 * rows["exposure"] * np.where(rows["age"] == "young", 1.5, 1),
        annual=np.where(rows["fuel"] == "diesel", 650.0, 550.0),
        large=rng.binomial(rows["claims"], 0.2),
        fold=np.arange(size) % 2,
        first=first_day.strftime("%d/%m/%Y"),
        last=last_day.dt.strftime("%d/%m/%Y"),
    )


def ledger(rows):
    lines = rows.loc[rows.index.repeat(rows["claims"])]
    return pd.DataFrame(
        {"number": lines["key"], "paid": (lines["cost"] / lines["claims"]).round(2)}
    )


def write_files(rows):
    """Into the working folder. Each kind of file comes in each way of writing it."""
    rows.to_csv("policies.csv", index=False)
    regions = sorted(rows["region"].unique())
    pd.DataFrame({"a": regions[:-1], "b": regions[1:]}).to_csv("neighbours.csv", index=False)
    today = pd.DataFrame(
        [("base_rate", "", 500.0), ("fuel", "diesel", 1.2), ("fuel", "petrol", 1.0)],
        columns=["factor", "level", "rate"],
    )
    narrow = rows[["key", "fuel", "exposure", "claims", "cost"]].round(3)
    for name, table in {"data": narrow, "claims": ledger(rows), "current": today}.items():
        text = "Extract\n" + table.to_csv(sep=";", decimal=",", index=False)
        Path(f"{name}.txt").write_text(text, "cp1252")
        table.to_excel(f"{name}.xlsx", sheet_name="own", index=False)
        lines = ("".join(f"{cell:<16}" for cell in row) for row in table.to_numpy())
        Path(f"{name}.dat").write_text("\n".join(lines) + "\n")
    return {"data": list(narrow), "claims": ["number", "paid"], "current": list(today)}


def specs_of_files(columns):
    text = {"encoding": "cp1252", "separator": ";", "decimal": ",", "header_row": 2}
    for read in (
        lambda name: {"file": f"{name}.txt", **text},
        lambda name: {"file": f"{name}.xlsx", "sheet": "own"},
        lambda name: {
            "file": f"{name}.dat",
            "names": columns[name],
            "widths": [16] * len(columns[name]),
        },
    ):
        yield {
            "data": read("data") | {"exposure": "exposure", "policy": "key"},
            "claims": read("claims") | {"policy": "number", "cost": "paid"},
            "current": read("current"),
            "frequency": {"formula": "fuel"},
            "severity": {"formula": "fuel"},
        }


def every_key(name, **own):
    """A spec that only `check` needs to take: all that any model's table may hold."""
    priors = {"base_rate": 0.3, "base_rate_sd": 3, "effect_sd": 0.8, "group_sd": 0.4}
    priors |= {"dispersion": 1.5, "dispersion_sd": 4, "centre": "current.xlsx", "centre_sd": 0.2}
    model = {"formula": "fuel + age + (1 | region)", "random_effects": "normal", "widen": False}
    model |= {"classical": "irls", "group_variance": {"region": 0.1}, "priors": priors}
    model |= {"fixed": {"age": {"young": 1.5}}, "dispersion_link": "log"}
    return {"data": COLUMNS | {"premium": "premium"}, name: model | own}


SPECS = {
    "two_parts": {
        "data": COLUMNS | {"only": {"year": [2022, 2023]}, "invalid_rows": "drop"},
        "variables": {
            "value": {"numeric": True, "origin": 5},
            "mass": {"column": "weight", "bands": [1000, 1500], "labels": ["lo", "mid", "hi"]},
            "zone": {"merge": {"CD": ["C", "D"]}, "base": "A"},
            "size": {"order": ["small", "medium", "large"]},
        },
        "frequency": {"formula": "zone * fuel + mass + smooth(years) + (1 | region) + age"},
        "severity": {"formula": "value + increasing(size) + age", "dispersion": "fuel"},
        "large_losses": {"quantile": 0.98},
        "tariff": {"fixed": {"age": {"young": 2}}, "loadings": {"expenses": 0.2}},
    },
    "against_today": {
        "data": {"start": "first", "end": "last", "end_inclusive": True, "date_order": "dmy"}
        | {"claims": "claims", "cost": "cost", "annual_premium": "annual", "case_sensitive": True},
        "variables": {"region": {"coordinates": ["east", "north"]}},
        "frequency": {"formula": "fuel + spatial(region)", "family": "negative_binomial"},
        "severity": {"formula": "(1 | zone)", "random_effects": "gamma", "widen": True},
        "large_losses": {"cap": 3000},
        "tariff": {"target_loss_ratio": 0.7},
    },
    "tweedie": {
        "data": COLUMNS,
        "variables": {"region": {"neighbours": "neighbours.csv"}},
        "pure_premium": {"formula": "fuel + decreasing(years) + spatial(region)"},
        "current": {"file": "current.xlsx"},
    },
    "loss_ratio": {
        "data": COLUMNS | {"premium": "premium"},
        "variables": {"fuel": {"numeric": True, "values": {"petrol": 0, "diesel": 1}}},
        "loss_ratio": {"formula": "fuel + (1 | zone / age)", "family": "tweedie", "power": 1.5},
    },
    "large_claims": {
        "data": COLUMNS | {"large_claims": "large"},
        "large_claims": {"formula": "zone", "family": "binomial"},
    },
    "other_families": {
        "data": COLUMNS,
        "frequency": {"formula": "zone", "family": "quasi_poisson", "classical": "marginal_totals"},
        "severity": {"formula": "fuel", "family": "inverse_gaussian"},
    },
}
CLASSICAL = {
    "pql": {"frequency": {"formula": "(1 | region)", "family": "poisson", "classical": "pql"}},
    "credibility": {"frequency": {"formula": "age + (1 | region)", "classical": "credibility"}},
    "normal": {"severity": {"formula": "age", "family": "normal"}},
    "identity": {
        "severity": {"formula": "age", "family": "gamma", "dispersion": "fuel"}
        | {"dispersion_link": "identity"}
    },
}
TOML = """
[data]
exposure = "exposure"
claims = "claims"
[frequency]
formula = "{formula}"
[sampling]
draws = 400
"""


def keys_of(summary, path=""):
    for key, value in summary.items():
        yield path + key
        if isinstance(value, dict):
            yield from keys_of(value, f"{path}{key}.")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield from keys_of(value[0], f"{path}{key}.")


def names_in(folder):
    """Its files, with the columns or keys of each."""
    folder = Path(folder)
    found = {"files": sorted(path.name for path in folder.iterdir())}
    found |= {path.name: list(pd.read_csv(path)) for path in sorted(folder.glob("*.csv"))}
    found["summary.json"] = list(keys_of(json.loads((folder / "summary.json").read_text())))
    for path in folder.glob("*.xlsx"):
        for sheet in openpyxl.load_workbook(path):
            found[f"sheet {sheet.title}"] = [cell.value for cell in sheet[1] if cell.value]
    return found


def variables_in(draws):
    groups = [name for name in ("posterior", "sample_stats") if name in draws]
    return [
        f"{group}/{name}{list(draws[group][name].dims)}"
        for group in groups
        for name in draws[group].data_vars
    ]


def fits(rows):
    for name, spec in SPECS.items():
        fit = bt.fit(spec | {"sampling": SAMPLING}, rows, seed=2)
        assert isinstance(fit, bt.Fit) and fit.passed in (True, False) and str(fit)
        assert isinstance(fit.spec, bt.Spec) and all(isinstance(x, bt.Note) for x in fit.notes)
        fit.save(folder=name)
        found = names_in(name) | {"summary": list(keys_of(fit.summary()))}
        tables = fit.relativities(), fit.parameters(), fit.validation(), fit.rates()
        found |= {f"table {k}": list(x) for k, x in enumerate((*tables, fit.table(name="total")))}
        found["parameters"] = (tables[1]["model"] + " " + tables[1]["parameter"]).tolist()
        found["statistics"] = fit.table("total")["statistic"].tolist()
        found["scored"] = list(bt.load(path=name).score(rows[:5]))
        found["posterior"] = variables_in(fit.posterior())
        for model in fit.summary()["models"]:
            found[f"posterior of {model}"] = variables_in(fit.posterior(model=model))
            found[f"model of {model}"] = sorted(fit.model(model=model).named_vars)
        yield name, found


def readings(rows, columns, scheduler):
    for number, spec in enumerate(specs_of_files(columns)):
        found = bt.check(spec)
        assert isinstance(found, bt.Check) and found.rows_read == len(rows)
        yield f"check {number}", {"levels": list(found.levels)}
    for spec in (
        every_key("frequency", family="poisson"),
        every_key("severity", dispersion="fuel"),
        every_key("pure_premium", dispersion="fuel", power=1.4),
        every_key("large_claims", threshold=1500),
    ):
        assert isinstance(bt.check(spec, rows).notes, list)
    moped = {"data": COLUMNS | {"dataset": "moped"}, "frequency": {"formula": "zone"}}
    assert bt.check(moped).rows_read == len(bt.datasets.load(name="moped"))
    for name, model in CLASSICAL.items():
        glm = bt.glm(bt.Spec(data=COLUMNS, **model), rows)
        assert isinstance(glm, bt.Glm) and isinstance(glm.notes, list)
        tables = glm.coefficients(), glm.parameters(), glm.factor_tests()
        found = {f"table {k}": list(x) for k, x in enumerate(tables)}
        yield f"glm {name}", found | {"summary": list(keys_of(glm.summary()))}

    joined = {
        "data": {"exposure": "exposure", "policy": "key"},
        "claims": {"policy": "number", "cost": "paid"},
        "frequency": {"formula": "fuel"},
        "sampling": SAMPLING,
    }
    given = {"data": rows, "claims": ledger(rows), "scheduler": scheduler}
    bt.check(spec=joined, **given)
    bt.glm(spec=joined, **given)
    fit = bt.fit(spec=joined, seed=3, **given)
    unseen = rows[:4].assign(fuel="hydrogen")
    options = {"new_levels": "base", "read": {"decimal": "."}, "scheduler": scheduler}
    assert fit.score(data=unseen, **options)["premium"].gt(0).all()
    note = fit.score_to(path="unseen.parquet", data=unseen, **options)[0]
    fields = ("kind", "message", "warning", "rows", "exposure", "claims", "cost")
    yield "note", {"fields": [field for field in fields if hasattr(note, field)]}
    try:
        fit.score(unseen)
    except bt.InputError as error:
        yield "error", {"problems": [len(error.problems)]}

    specs = {"fuel": joined, "flat": joined | {"frequency": {"formula": "1"}}}
    for number, options in enumerate(
        ({"folds": 2, "group": "key", "classical": True}, {"time": "year"}, {"fold_column": "fold"})
    ):
        found = bt.compare(specs=specs, seed=1, **given, **options)
        assert isinstance(found, bt.Comparison) and found.passed in (True, False)
        assert isinstance(found.notes, list) and found.summary() and len(found.table(name="lift"))
        if not number:
            found.save(folder="comparison")
            yield "comparison", names_in("comparison")


def commands(command, scheduler):
    for name, formula in (("zone", "zone + age"), ("flat", "1")):
        Path(f"{name}.toml").write_text(TOML.format(formula=formula))
    given = ["--data", "policies.csv", "--scheduler", scheduler]
    command("--version")
    command("demo", "--out", "demo")
    command("init", "policies.csv", "--out", "starter.toml")
    command("check", "zone.toml", *given)
    command("fit", "zone.toml", "--out", "fit", "--seed", "1", *given)
    reading = ["--new-levels", "base", "--read", "decimal=.", "--scheduler", scheduler]
    command("score", "fit", "policies.csv", "--out", "scored.csv", *reading)
    compare = ["compare", "zone.toml", "flat.toml", "--out", "compared", "--seed", "1", *given]
    command(*compare, "--folds", "2", "--group", "key", "--classical")
    command(*compare, "--time", "year")
    command(*compare, "--fold-column", "fold")
    yield from ((f"command {name}", names_in(name)) for name in ("demo", "fit", "compared"))
    yield "command score", {"columns": list(pd.read_csv("scored.csv"))}


def own_model():
    with pm.Model() as model:
        bt.Tweedie("cost", mu=pm.HalfNormal("mu"), phi=2.0, p=1.5, observed=[0.0, 3.0])
    assert pm.draw(bt.Tweedie.dist(mu=1.0, phi=2.0, p=1.5), random_seed=0) >= 0
    yield "own model", {"variables": sorted(model.named_vars)}


def main(command, scheduler):
    """Runs in the working folder. `command` runs bayes-tariff, and fails if that does."""
    warnings.simplefilter("ignore", bt.NoteWarning)
    rows = portfolio()
    columns = write_files(rows)
    parts = (
        own_model(),
        readings(rows, columns, scheduler),
        commands(command, scheduler),
        fits(rows),
    )
    return {
        f"{name}: {x}": own for part in parts for name, found in part for x, own in found.items()
    }
