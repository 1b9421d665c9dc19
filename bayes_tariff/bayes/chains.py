"""Tuning and running the chains of NUTS, on all cores."""

import itertools
import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_tariff import progress
from bayes_tariff.bayes import nuts
from bayes_tariff.bayes.evaluator import Evaluator
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import check_wanted, each
from bayes_tariff.spec.tables import Sampling

# A standard normal's trajectory is a circle of length 2π. After half of it NUTS takes a point
# about a quarter of the way round, which is independent of the start. Going on would double the
# work, to arrive opposite the start and just as far from the centre.
HALF_TURN = 0.8 * math.pi  # a little short, as the last doubling overshoots it
TARGETS = (0.85, 0.95, 0.99)  # of acceptance: the next is tried if there are divergences
_DIVERGING, _ENERGY = map(nuts.STATISTICS.index, ("diverging", "energy"))
# Four points then make half a turn. A small model can afford eight, for twice the effective draws.
_LARGEST_STEP, _SMALL_MODELS_STEP, _SMALL_MODEL = math.pi / 4, math.pi / 6, 100
_BATCH_SECONDS = 0.2
_WINDOWS = (0.1, 0.25, 0.45, 0.75)  # shares of the tuning after which the frame is renewed


@dataclass(frozen=True)
class Run:
    """Chains by draws."""

    points: Array
    statistics: dict[str, Array]


@dataclass(frozen=True)
class Plan:
    settings: Sampling
    target: float  # the acceptance rate to tune for
    longest: float  # the limit of a trajectory's length
    seed: int
    give_up: bool  # at the first divergence after tuning


class _Stretch(NamedTuple):
    """Of one chain."""

    points: Array
    slopes: Array  # the gradient at each
    statistics: Array


class _Diverged(Exception):
    pass


def run_chains(evaluator: Evaluator, size: int, plan: Plan, name: str) -> Run | None:
    """None if the run gave up."""
    settings = plan.settings
    with progress.stage(name, settings.chains * (settings.tune + settings.draws)) as stage:

        def run(rng: np.random.Generator) -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                chain = _Chain(evaluator, size, plan, rng, stage)
                chain.tune(settings.tune)
                points, _, statistics = chain.advance(settings.draws, tuning=False)
            return points, statistics

        streams = np.random.default_rng(plan.seed).spawn(settings.chains)
        try:
            stretches = each(run, streams, threads=evaluator.threads)
        except _Diverged:
            return None
    points, table = (np.stack(parts) for parts in zip(*stretches, strict=True))
    statistics = dict(zip(nuts.STATISTICS, np.moveaxis(table, -1, 0).copy(), strict=True))
    statistics["diverging"] = statistics["diverging"].astype(bool)
    statistics["n_steps"] = statistics["n_steps"].astype(np.uint64)
    return Run(points, statistics)


class _Chain:
    def __init__(
        self,
        evaluator: Evaluator,
        size: int,
        plan: Plan,
        rng: np.random.Generator,
        stage: progress.Stage,
    ) -> None:
        self.transitions, self.plan, self.stage = evaluator.transitions(), plan, stage
        # Each kind of random number has its own stream, so the size of a batch changes no draw.
        self.momenta, self.choices = rng.spawn(2)
        self.frame = np.array([np.zeros(size), np.ones(size)])
        # A near-normal density would take any step at all. Its tails may not, so a higher target
        # also lowers the limit, by as much as it would lower a step that was free.
        largest = _LARGEST_STEP if size > _SMALL_MODEL else _SMALL_MODELS_STEP
        self.largest_step = largest * min(1, math.sqrt((1 - plan.target) / 0.15))
        self.tuner = nuts.new_tuner(self.largest_step / 2, self.largest_step, plan.target)
        self.trajectory = nuts.new_trajectory(size)
        self.batch = 1  # transitions between two looks at the progress, and at Ctrl-C
        self.point = rng.uniform(-2, 2, size)  # wider than the posterior, as R-hat needs
        for _ in range(30):  # draw it in until the density is positive there
            if np.isfinite(self._batch(1, tuning=False).statistics[0, _ENERGY]):
                break
            self.point /= 2

    def tune(self, steps: int) -> None:
        ends = [0, *(round(share * steps) for share in _WINDOWS)]
        for window, (start, end) in enumerate(itertools.pairwise(ends)):
            stretch = self.advance(end - start, tuning=True)
            if len(stretch.points) >= 10:
                self.frame = _frame(stretch, self.frame)
            if window < 2:  # the frame may have changed much, so start the step size afresh
                step = math.exp(self.tuner[nuts.LOG_AVERAGE_STEP])
                self.tuner = nuts.new_tuner(step, self.largest_step, self.plan.target)
        self.advance(steps - ends[-1], tuning=True)

    def advance(self, steps: int, tuning: bool) -> _Stretch:
        batches = [self._batch(0, tuning)]
        while steps:
            check_wanted()
            count, started = min(self.batch, steps), time.monotonic()
            batches.append(self._batch(count, tuning))
            pace = count / (time.monotonic() - started + 1e-6)
            self.batch = max(1, min(8 * self.batch, int(_BATCH_SECONDS * pace)))
            if self.plan.give_up and not tuning and batches[-1].statistics[:, _DIVERGING].any():
                raise _Diverged
            self.stage.advance(count)
            steps -= count
        return _Stretch(*map(np.concatenate, zip(*batches, strict=True)))

    def _batch(self, count: int, tuning: bool) -> _Stretch:
        size = len(self.point)
        normals = self.momenta.standard_normal((count, size))
        uniforms = self.choices.random((count, nuts.UNIFORMS))
        points, slopes = np.empty((2, count + 1, size))
        points[0], statistics = self.point, np.empty((count + 1, len(nuts.STATISTICS)))
        state = self.frame, self.tuner, tuning, self.plan.longest, self.trajectory
        self.transitions(*state, normals, uniforms, points, slopes, statistics)
        self.point = points[-1].copy()
        return _Stretch(points[1:], slopes[1:], statistics[1:])


def _frame(stretch: _Stretch, before: Array) -> Array:
    """Each coordinate's location m and scale σ.

    A normal's gradient is −(z − m)/σ². So σ² = sd(z) / sd(gradient) and
    m = mean(z) + σ² mean(gradient), which for a normal are exact from however few points.
    """
    variance = stretch.points.std(axis=0) / stretch.slopes.std(axis=0)
    location = stretch.points.mean(axis=0) + variance * stretch.slopes.mean(axis=0)
    frame = np.array([location, np.sqrt(variance)])
    return np.where(np.isfinite(frame).all(axis=0) & (variance > 1e-16), frame, before)
