import builtins
import contextlib

import pytest
import scipy.optimize  # noqa: F401  # importing it calls eval, which a test below forbids
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_tariff as bt
from bayes_tariff.spec import formula, tables
from tests.helpers import COLUMNS, one_model, refusal, write


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("1", []),
        ("a + b + a", ["a", "b"]),
        ("a * b", ["a", "b", "a:b"]),
        ("(a + b):c", ["a:c", "b:c"]),
        ("(1 | a / b)", ["a", "a:b"]),
        ("`sum insured` + smooth(ålder)", ["sum insured", "ålder"]),
        ("y ~ a * log(x) + offset(log(e))", ["a", "log(x)", "a:log(x)", "offset(log(e))"]),
        ("~ (0 + x | a / b)", ["x:a", "x:a:b"]),
        ("(1 + a) * b", ["a", "b", "a:b"]),
        ("log + offset", ["log", "offset"]),
    ],
)
def test_a_formula_expands_as_in_r(text, terms):
    assert [term.name for term in formula.parse(text).terms] == terms


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"data": COLUMNS}, ["no model"]),
        (one_model("frequncy", "a"), ["frequncy", '"frequency"']),
        (one_model("frequency", "a", family="gamma"), ["frequency.family", '"poisson"']),
        (one_model("frequency", "a +"), ["frequency.formula", "expected a name"]),
        (one_model("frequency", ""), ["frequency.formula", "expected a name"]),
        (one_model("frequency", "sqrt(a)"), ["frequency.formula", 'no function "sqrt"']),
        (one_model("frequency", "(a | b)"), ["frequency.formula", "correlated"]),
        (one_model("frequency", "a", power=1.5), ["frequency.power"]),
        (one_model("pure_premium", "a", power=2.5), ["pure_premium.power", "less than 2"]),
        (one_model("frequency", "a", {"a": {"bands": [5, 2]}}), ["variables.a", "must rise"]),
        (one_model("frequency", "a", {"a": {"band": [5]}}), ["variables.a.band", '"bands"']),
        (one_model("frequency", "spatial(a)"), ["variables.a", "coordinates"]),
        (one_model("frequency", "a", priors={"effect_sd": -1}), ["frequency.priors.effect_sd"]),
        (one_model("frequency", "a", fixed={"b": 2}), ["frequency.fixed.b"]),
        (
            one_model("frequency", "a", fixed={"a": {1: 2}}) | {"tariff": {"fixed": {"a": {2: 2}}}},
            ["one place"],
        ),
        (
            {
                "data": COLUMNS | {"premium": "p"},
                "loss_ratio": {"formula": "a"},
                "current": {"file": "x"},
            },
            ["current:"],
        ),
        ({"severity": {"formula": "a"}}, ["data.cost"]),
    ],
)
def test_an_error_names_the_key(spec, words):
    message = refusal(bt.Spec, **spec)
    assert all(word in message for word in words)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("cost ~ a", 'a model of "claims"'),
        ("claims / exposure ~ a", "left side"),
        ("a - 1", "always a base rate"),
        ("0 + a", "always a base rate"),
        ("1 * a", "in R has no terms"),
        ("a:1", "in R has no terms"),
        ("(a + b)^2", "Write the interactions out"),
        ("claims ~ .", "Name each column"),
        ("a %in% b", 'found "%"'),
        ("(x | a)", "correlated"),
        ("(1 + x | a)", "correlated"),
        ("(1 + x || a)", "(0 + x | a)"),
        ("(0 + x + z | a)", "correlated"),
        ("log(x + 1)", "a column of its own"),
        ("log(x, 10)", "one column"),
        ("offset(2 * x)", "expected a name"),
        ("a:offset(x)", "cannot be in an interaction"),
        ("s(x)", "Write smooth(x)"),
        ("smooth(x, k = 5)", 'takes no "k"'),
        ("smooth(log(x))", "knots follow the data"),
        ("factor(x)", "a column is a factor"),
        ("a + (1 | a)", "in two ways"),
        ("(0 + x | a) + (0 + a | x)", "in two ways"),
        ("increasing(x, z)", "Write increasing(x)"),
        ("smooth(x, z, a)", "smooth(x, by = a)"),
        ("increasing(x) + smooth(x, by = a)", "in two ways"),
        ("smooth(x) + (0 + x | a)", "under another name"),
        ("I(x)", "its own"),
        ("`log(x)` + log(x)", "both a column and a function"),
    ],
)
def test_what_r_would_read_otherwise_is_an_error(text, words):
    assert words in refusal(bt.Spec, **one_model("frequency", text))


def test_the_weight_of_a_cost_model_cannot_also_be_its_offset():
    for name, weight in (("pure_premium", "exposure"), ("severity", "claims")):
        assert "count twice" in refusal(bt.Spec, **one_model(name, f"cost ~ offset(log({weight}))"))


def test_a_spec_cannot_be_changed():
    with pytest.raises(ValueError, match="frozen"):
        bt.Spec(**one_model("frequency", "a")).frequency.formula = "b"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_are_relative_to_the_spec_however_it_is_saved(tmp_path, encoding):
    write(tmp_path / "p.csv", "zon,n\n1,2\n2,1\n")
    text = '[data]\r\nfile = "p.csv" # å\r\nclaims = "n"\r\n[frequency]\r\nformula = "zon"\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert bt.check(tmp_path / "s.toml").levels["claims"].tolist() == [2, 1]


def test_broken_toml_is_an_input_error(tmp_path):
    assert "line 1" in refusal(bt.check, write(tmp_path / "s.toml", "[data\n"))


TOKENS = ["zone", "age", "claims", "1", "0", *"+*/:|()`-~.'", "smooth", "spatial", "increasing"]
TOKENS += ["log(", "offset(", "exposure", "smooth(zone,", "by =", "(0 +", "age)"]
TOKENS += ["__import__('os').abort()", "print(1)", "{zone}", "I(age**2)", "lambda: 0"]
FORMULAS = st.lists(st.sampled_from(TOKENS), max_size=9).map(" ".join) | st.text(max_size=20)
VALUES = st.recursive(
    st.sampled_from([None, True, 0, -1, 3, 0.5, float("nan"), 1e308, "", "zone", "A", "gamma"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["zone", "A", ""]), inner, max_size=2)
    ),
    max_leaves=4,
)
FEW = bt.datasets.simulate(200, frequency=0.5).policies


def keys_of(table):
    return st.dictionaries(st.sampled_from(list(table.model_fields)), VALUES, max_size=2)


@pytest.mark.slow
@settings(max_examples=300)
@given(FORMULAS)
def test_any_formula_loads_or_raises_our_error_and_never_runs(text):
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(bt.InputError):
        for name in ("eval", "print"):
            patch.setattr(builtins, name, lambda *_: pytest.fail("a formula ran as code"))
        assert bt.check(one_model("frequency", text), FEW).rows_read == 200


@pytest.mark.slow
@settings(max_examples=500)
@given(
    st.one_of(
        keys_of(tables.Data).map(lambda keys: {"data": COLUMNS | keys}),
        keys_of(tables.Variable).map(lambda keys: {"variables": {"zone": keys}}),
        keys_of(tables.Model).map(lambda keys: {"severity": {"formula": "zone"} | keys}),
        keys_of(tables.Tariff).map(lambda keys: {"tariff": keys}),
        keys_of(tables.Peril).map(
            lambda keys: {"data": {}, "perils": {"a": {"cost": "cost"} | keys}}
        ),
        keys_of(bt.Spec),
    )
)
def test_any_spec_loads_or_raises_our_error(changes):
    with contextlib.suppress(bt.InputError):
        assert bt.check(one_model("severity", "zone") | changes, FEW).rows_read == 200
