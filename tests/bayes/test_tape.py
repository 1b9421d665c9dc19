"""The tape against PyTensor, and what a fit does when the tape fails."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayes_tariff as bt
from bayes_tariff.bayes import ops
from bayes_tariff.bayes.tape import machine, translate
from bayes_tariff.bayes.tape.translate import INSTRUCTIONS, Tape
from bayes_tariff.families.poisson import Poisson
from tests.helpers import draws, note, one_model

SIZE = 60
RNG = np.random.default_rng(0)
MATRIX, INDEX = RNG.normal(size=(SIZE, SIZE)), RNG.integers(-7, 7, SIZE)
# By instruction, or by kind of run. Each takes a vector that is between 0.1 and 0.9.
GRAPHS = {
    "SPARSE": lambda x: (x.reshape((6, 10)).T[::-1].sum(axis=0) - x[INDEX[:6]]) ** 2,
    "DIAGONAL": lambda x: (x + 2 * x[::1] + pt.concatenate([x[1:], x[:1]])) ** 2,
    "DOWN": lambda x: (x + x[0] * MATRIX[0]) ** 2,
    "ACROSS": lambda x: (x * MATRIX[0]).sum() ** 2,
    "SCATTERED": lambda x: pt.inc_subtensor(pt.zeros(7)[pt.constant(INDEX)], x) ** 2,
    "DENSE": lambda x: pt.dot(MATRIX, x) * pt.dot(x, np.tril(MATRIX)) * pt.dot(np.tril(MATRIX), x),
    "MULTIPLY": lambda x: x * x[::-1] * x[3],
    "MASK": lambda x: pt.switch((x > 0.5) & ~pt.isinf(x) | pt.isnan(x), x**2, -x),
    "GREATER": lambda x: x * (x > x[0]) + x * (x < 0.3) + x * pt.sign(x - 0.4),
    "GREATER_OR_EQUAL": lambda x: x * (x >= x[0]) + x * (x <= x[1]) * pt.all(x >= 0),
    "EQUAL": lambda x: x * pt.eq(x, x[0]),
    "WRIGHT": lambda x: ops.PYTENSOR.log_wright(9 * x, 1 + x[::-1]),
    "RECIPROCAL": lambda x: pt.reciprocal(x) + x[0] / x,
    "EXP": lambda x: pt.exp(5 * x),
    "LOG": pt.log,
    "LOG1P": pt.log1p,
    "SQRT": pt.sqrt,
    "SOFTPLUS": lambda x: pt.softplus(100 * x - 50),
    "SIGMOID": lambda x: pt.sigmoid(10 * x - 5),
    "GAMMALN": lambda x: pt.gammaln(30 * x),
    "ABS": lambda x: pt.abs(x - 0.5),
}
RUNS = ("DIAGONAL", "DOWN", "ACROSS", "SCATTERED")


def tape_of(function, size=SIZE):
    point = pt.vector(shape=(size,))
    return translate(point, [function(point).sum()])[0]


def test_every_instruction_has_a_case_below():
    names = {x for x, code in vars(machine).items() if x.isupper() and isinstance(code, int)}
    assert names == set(GRAPHS)


@pytest.mark.parametrize("name", GRAPHS)
def test_an_instruction_gives_pytensors_value_and_gradient(name):
    point = pt.vector(shape=(SIZE,))
    values = GRAPHS[name](point)
    total = (values**2).sum()  # so that each entry has an adjoint of its own
    own = pytensor.function([point], [total, pt.grad(total, point), values], mode="FAST_COMPILE")
    density, outputs = translate(point, [total], [values])
    assert getattr(machine, name) in density.program[name in RUNS][:, 0]
    for x in np.random.default_rng(1).uniform(0.1, 0.9, (3, SIZE)):
        found = *density.with_gradient(x), outputs.evaluate(x[None])[0][0]
        for ours, theirs in zip(found, own(x), strict=True):
            assert ours == pytest.approx(theirs, rel=1e-10, abs=1e-10)


def test_outside_a_distributions_support_the_density_is_zero():
    tape = tape_of(lambda x: pm.logp(pm.Pareto.dist(x[0], x[1]), x[2]), 3)
    inside = tape.with_gradient(np.array([3.0, 1.0, 2.0]))[0]
    assert inside == pytest.approx(stats.pareto(3).logpdf(2))
    assert tape.with_gradient(np.array([3.0, 1.0, 0.5]))[0] == -np.inf


def test_so_it_is_where_a_parameter_fails_its_check():
    tape = tape_of(lambda x: pm.distributions.dist_math.check_parameters(x, x[0] > 0), 2)
    assert [tape.with_gradient(np.array([x, 1.0]))[0] for x in (1.0, -1.0)] == [2, -np.inf]


@pytest.mark.parametrize(
    "function",
    [
        pt.sin,
        lambda x: x**3,
        lambda x: x.astype("int64") * x,
        lambda x: x.astype("float32"),
        lambda x: x[(x > 0).astype("int64")],
        lambda x: pt.set_subtensor(x[pt.constant(INDEX)], 1.0),
        lambda x: pt.dot(x, x),
    ],
)
def test_what_the_tape_does_not_know_is_refused(function):
    with pytest.raises(NotImplementedError):
        tape_of(function)


def with_a_wrong_instruction(monkeypatch):
    monkeypatch.setitem(INSTRUCTIONS, pytensor.scalar.Exp, machine.SOFTPLUS)


def with_a_wrong_gradient_alone(monkeypatch):
    right = Tape.with_gradient

    def with_gradient(self, point):
        value, slope = right(self, point)
        return value, 1.001 * slope

    monkeypatch.setattr(Tape, "with_gradient", with_gradient)


def with_an_unknown_operation(monkeypatch):
    right = Poisson.kernel

    def kernel(self, m, y, w, means, shape):
        found = right(self, m, y, w, means, shape)
        return pt.arcsinh(pt.sinh(found / 1e4)) * 1e4 if m is ops.PYTENSOR else found

    monkeypatch.setattr(Poisson, "kernel", kernel)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [with_a_wrong_instruction, with_a_wrong_gradient_alone, with_an_unknown_operation]
)
def test_where_the_tape_fails_pytensor_takes_over_and_the_fit_is_right(
    monkeypatch, policies, fault
):
    """Under a flat prior on its logarithm, a single frequency is gamma."""
    fault(monkeypatch)
    fit = bt.fit(one_model("frequency", "1", priors={"base_rate_sd": 1000}), policies)
    found, rate = fit.summary()["models"]["frequency"], draws(fit, "base_rate")
    assert fit.passed and found["evaluator"] == "pytensor"
    assert "PyTensor evaluated" in note(fit, "sampling").message
    law = stats.gamma(policies["claims"].sum(), scale=1 / policies["exposure"].sum())
    assert abs(rate.mean() - law.mean()) < 4 * law.std() / np.sqrt(found["min_ess_bulk"])
    assert rate.std() == pytest.approx(law.std(), rel=0.08)
