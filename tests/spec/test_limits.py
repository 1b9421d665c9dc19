"""Input past a limit is refused before memory is spent."""

import json
import sys

import pytest

from tests.helpers import run_python

SCRIPT = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
import numpy as np, pandas as pd
import bayes_tariff as bt

n = np.arange(60_000)
rows = pd.DataFrame({"claims": n // 13 % 2, "id": n, "x": n % 4000 % 70, "y": n % 4000 // 70})
rows = rows.assign(**{f"by{k}": n % k for k in (90, 91, 97, 4000, 6000, 7000, 40_000)})
wide = pd.DataFrame(np.ones((1, 10_001)), columns=["claims", *map(str, range(10_000))])
with open(sys.argv[1], "w") as file:
    file.write("#" * 2_000_000)

def spec(formula, **tables):
    return {"data": {"claims": "claims"}, "frequency": {"formula": formula}, **tables}

found = {}
for name, case in {
    "spec size": (sys.argv[1], rows),
    "length": (spec("x + " * 100_000 + "x"), rows),
    "nesting": (spec("(" * 2000 + "x" + ")" * 2000), rows),
    "terms": (spec("*".join(f"({a}1+{a}2+{a}3+{a}4+{a}5)" for a in "wxyz")), rows),
    "order": (spec("a:b:c:d:e"), rows),
    "coefficients": (spec("by90 * by91 * by97 * x"), rows),
    "levels": (spec("(1 | id)"), rows),
    "crossed levels": (spec("(1 | by6000) + (1 | by7000)"), rows),
    "regions": (spec("spatial(by4000)", variables={"by4000": {"coordinates": ["x", "y"]}}), rows),
    "draws": (spec("(1 | by40000)", sampling={"draws": 100_000}), rows),
    "columns": (spec("1"), wide),
}.items():
    try:
        bt.fit(*case)
    except bt.InputError as error:
        found[name] = str(error)
print(json.dumps(found))
assert "pymc" not in sys.modules
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_each_limit_is_enforced_under_a_cap_of_2_gib(tmp_path):
    messages = json.loads(run_python(SCRIPT, tmp_path / "big.toml"))
    assert len(messages) == 11
    assert [name for name, text in messages.items() if "limit of" not in text] == []
