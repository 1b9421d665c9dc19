"""Each newer term beside R 4.2.2, with mgcv 1.8-41 and glmmTMB 1.1.5. The rows are those of

cars <- subset(dataCar, veh_value > 0)
cars <- transform(cars, scale = c(1.2, 1, 0.9, 0.75)[veh_age], shift = agecat / 20)
be <- transform(beMTPL97, bmf = factor(bm), zone = factor(postcode %/% 1000), level = bm - 3)
"""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import column, long_if

pytestmark = pytest.mark.slow

CARS = {"exposure": "exposure", "claims": "numclaims", "cost": "claimcst0"}
BELGIUM = {"exposure": "expo", "claims": "nclaims"}


@cache
def cars():
    rows = bt.datasets.load("dataCar").query("veh_value > 0")
    return rows.assign(
        scale=np.array([1.2, 1, 0.9, 0.75])[rows["veh_age"] - 1], shift=rows["agecat"] / 20
    )


@cache
def belgium():
    rows = bt.datasets.load("beMTPL97")
    return rows.assign(zone=rows["postcode"] // 1000, level=rows["bm"] - 3)


# glm(numclaims ~ gender * log(veh_value) + offset(log(scale)) + offset(log(exposure)),
#     poisson, cars, control = glm.control(1e-14, 100))
COUNTS = (
    [-1.7813118227077, -0.0222615520701, -0.0075841038167, 0.0018293912066],
    [0.022677301930, 0.036307771731, 0.032166411891, 0.047256701431],
)
# glm(claimcst0 / numclaims ~ gender + log(veh_value) + offset(shift), Gamma("log"),
#     subset(cars, numclaims > 0), weights = numclaims, control = glm.control(1e-14, 100))
SIZES = (
    [7.305452870038, 0.189883885516, -0.011066934342],
    [0.038765790766, 0.053394377197, 0.044095466734],
)
AS_IN_R = "numclaims ~ gender * log(veh_value) + offset(log(scale)) + offset(log(exposure))"


@pytest.mark.parametrize(
    ("data", "model", "formula", "by_r"),
    [
        (CARS, "frequency", AS_IN_R, COUNTS),
        ({"claims": "numclaims"}, "frequency", AS_IN_R, COUNTS),
        (CARS, "frequency", "gender * log(veh_value) + offset(log(scale))", COUNTS),
        (CARS, "severity", "gender + log(veh_value) + offset(shift)", SIZES),
    ],
)
def test_offsets_and_logs_meet_glm(data, model, formula, by_r):
    spec = {"data": data, "variables": {"gender": {"base": "F"}}, model: {"formula": formula}}
    table = bt.glm(spec, cars()).coefficients().query("se > 0")
    np.testing.assert_allclose(table[["coefficient", "se"]].T, by_r, rtol=0, atol=1e-6)


def test_random_slopes_meet_glmmtmb():
    # cells <- aggregate(cbind(nclaims, expo) ~ zone + level + coverage + fuel, be, sum)
    # glmmTMB(nclaims ~ level + (1 | zone) + (0 + level | zone) + offset(log(expo)),
    #         cells, poisson, REML = TRUE)
    slopes = [7.0676, -7.5583, -1.4463, -4.1349, -4.7596, 2.9701, -1.8473, 1.8479, 7.8608]
    formula = "level + (1 | zone) + (0 + level | zone)"
    found = bt.glm({"data": BELGIUM, "frequency": {"formula": formula}}, belgium())
    sds, table = column(found.parameters(), "estimate"), found.coefficients()
    assert sds[["sd(zone)", "sd(level:zone)"]].tolist() == pytest.approx(
        [0.08615329528, 0.00662846446], rel=0.01
    )
    own = column(table, "coefficient", factor="level:zone")
    np.testing.assert_allclose(own, np.array(slopes) / 1000, atol=1e-4)
    assert column(table, "coefficient", factor="level")[""] == pytest.approx(0.071408219, abs=1e-4)


def test_a_random_interaction_meets_glmmtmb():
    # cells <- aggregate(cbind(nclaims, expo) ~ zone + bmf + sex, be, sum)
    # glmmTMB(nclaims ~ zone + bmf + (1 | zone:bmf) + offset(log(expo)),
    #         cells, poisson, REML = TRUE)
    by_r = {"1:0": -0.0503044, "2:0": 0.0305285, "4:1": 0.0150433, "6:9": -0.0118474}
    found = bt.glm(
        {"data": BELGIUM, "frequency": {"formula": "zone + bm + (1 | zone:bm)"}}, belgium()
    )
    assert column(found.parameters(), "estimate")["sd(zone:bm)"] == pytest.approx(
        0.0493124, rel=0.01
    )
    own = column(found.coefficients(), "coefficient", factor="zone:bm")[list(by_r)]
    np.testing.assert_allclose(own, list(by_r.values()), atol=5e-4)


def grid(**values):
    """As R's expand.grid, with the first varying fastest."""
    return pd.DataFrame(product(*reversed(values.values())), columns=list(reversed(values)))


# Each is predict(bam(..., poisson, discrete = TRUE), quotes, se.fit = TRUE), at an exposure of 1.
CURVES = {
    # numclaims ~ s(veh_value, bs = "cr", k = 20) + offset(log(exposure))
    "smooth(veh_value)": (
        grid(veh_value=[0.3, 0.6, 1, 1.5, 2.2, 3.5, 6]),
        [-2.0700, -2.0138, -1.9431, -1.8667, -1.7859, -1.7088, -1.7861],
        [0.0416, 0.0289, 0.0199, 0.0181, 0.0220, 0.0332, 0.0823],
    ),
    # nclaims ~ s(bm, bs = "cr") + s(bmf, bs = "re") + offset(log(expo))
    "smooth(bm) + (1 | bm)": (
        grid(bm=[0, 1, 2, 5, 9, 11, 14, 18]),
        [-2.2952, -2.1506, -2.0552, -1.9279, -1.6576, -1.3232, -1.2721, -1.1319],
        [0.0133, 0.0183, 0.0287, 0.0243, 0.0295, 0.0237, 0.0533, 0.0946],
    ),
    # nclaims ~ s(ageph, bs = "cr", k = 20) + sex + s(ageph, sex, bs = "fs") + offset(log(expo))
    "smooth(ageph, by = sex)": (
        grid(ageph=[21, 30, 45, 60, 75], sex=["female", "male"]),
        [-1.4724, -1.8110, -1.8983, -2.1305, -2.2418, -1.1421, -1.7060, -2.0207, -2.2499, -2.3364],
        [0.0532, 0.0246, 0.0254, 0.0372, 0.0531, 0.0390, 0.0185, 0.0187, 0.0233, 0.0326],
    ),
    # nclaims ~ s(ageph, bs = "cr", k = 20) + s(bm, bs = "cr", k = 23) + ti(ageph, bm)
    #     + offset(log(expo)), with a knot for each of the 23 values of bm, as we have
    "smooth(ageph, bm)": (
        grid(ageph=[28, 45, 68], bm=[0, 5, 11]),
        [-2.0161, -2.1980, -2.4976, -1.8111, -1.8833, -2.1148, -1.3119, -1.3935, -1.6128],
        [0.0390, 0.0197, 0.0263, 0.0302, 0.0280, 0.0373, 0.0274, 0.0316, 0.0542],
    ),
}


@pytest.mark.parametrize("formula", [long_if(x, "veh" not in x) for x in CURVES])
def test_a_curve_lies_within_the_95_percent_band_of_mgcvs(formula):
    """The two have other bases and penalties, so they need not agree more closely."""
    quotes, by_r, error = CURVES[formula]
    data, rows = (CARS, cars()) if "veh" in formula else (BELGIUM, belgium())
    fit = bt.fit({"data": data, "frequency": {"formula": formula}}, rows)
    scored = fit.score(quotes)
    gaps = (np.log(scored["premium"]) - by_r) / error
    assert fit.passed and np.abs(gaps).max() < 1.96, gaps
    widths = np.log(scored["upper"] / scored["lower"]) / 3.92 / error
    assert 2 / 3 < np.median(widths) < 3 / 2
