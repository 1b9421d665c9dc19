"""Each printed table, the spec that refits it, and how closely it should return."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from studies.models import MISTAKE, MODELS

KEYS = ["model", "factor", "level"]


@dataclass(frozen=True)
class Printed:
    paper: str
    table: str
    spec: str
    tolerance: float | None  # None: the print does not return, and its page says why
    on_link_scale: bool = False
    base_tolerance: float | None = None

    def rows(self) -> pd.DataFrame:
        rows = pd.read_csv(MODELS / self.paper / "printed.csv", dtype={"table": str, "level": str})
        return rows[rows["table"] == self.table].drop(columns="table").fillna({"level": ""})

    def beside(self, coefficients: pd.DataFrame) -> pd.DataFrame:
        """The print with the classical estimates, on the scale of the print."""
        logs = with_product(coefficients.set_index(KEYS)["coefficient"]).rename("classical")
        rows = self.rows().join(self.scaled(logs), on=KEYS)
        return rows.join(coefficients.set_index(KEYS)["se"].rename("classical_se"), on=KEYS)

    def scaled(self, logs: pd.Series) -> pd.Series:
        return logs if self.on_link_scale else np.exp(logs)

    def is_met(self, rows: pd.DataFrame) -> bool:
        base = self.base_tolerance or self.tolerance
        allowed = np.where(rows["factor"] == "base_rate", base, self.tolerance)
        return bool(((rows["classical"] - rows["printed"]).abs() <= allowed).all())


def with_product(logs: pd.Series) -> pd.Series:
    """Add the pure premium of a two-part model."""
    if logs.index.get_level_values("model").nunique() == 1:
        return logs
    product = logs.groupby(["factor", "level"]).sum()
    return pd.concat([logs, pd.concat({"pure_premium": product}, names=["model"])])


_SWEDEN, _CARS = "swedish_motor", "australian_cars"
_TWEEDIE, _THESIS = "motorcycle_tweedie", "mopeds_lorries_motorcycles"
_CAR_MODELS = ("model_1", "model_2", "model_3", "model_1.1", "model_3.1")
TABLES = [
    Printed(_SWEDEN, "1", "glm", 1e-4, True),
    Printed(_SWEDEN, "2", "glmm_unweighted", 1e-3, True),
    Printed(_SWEDEN, "3 GLM", "glm", 1e-4),
    Printed(_SWEDEN, "3 GLMMPQL", "glmm_unweighted", 1e-3),
    Printed(_SWEDEN, "3 PROC1", "credibility", None),
    *(Printed(_CARS, str(i), spec, 0.004, True, 0.07) for i, spec in enumerate(_CAR_MODELS, 1)),
    Printed(_CARS, "6", "model_3.1", None, True),
    Printed(_CARS, "6", "model_3.1_held", 0.06, True),
    Printed(_TWEEDIE, "2 GLM", "claimants_glm", None),
    Printed(_TWEEDIE, "2 HGLM", "claimants_hglm", None),
    Printed(_THESIS, "1.4", "moped_marginal_totals", 1e-3),
    Printed(_THESIS, "2.7", "moped", 0.01),
    Printed(_THESIS, "lorry", "lorry", 1e-3, base_tolerance=1e-5),
    Printed(_THESIS, "lorry book", "lorry", None),
    Printed(_THESIS, "4.3.12", "motorcycle", None),
    Printed(_THESIS, "4.3.12", MISTAKE, 1e-3),
]


def printed(table: str, spec: str) -> Printed:
    return next(found for found in TABLES if (found.table, found.spec) == (table, spec))
