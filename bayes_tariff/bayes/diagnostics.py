"""Did the sampler do its job? R-hat, effective sample size and divergences, in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.notes import Note, plural
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import check_wanted

MAX_RHAT = 1.01
MIN_ESS = 400
MOST_LEVELS = 1000  # of one random term that are diagnosed
_TAILS = (0.05, 0.95)
_MOST_FOR_EFFICIENCY = 100  # quantities


@dataclass(frozen=True)
class Diagnostics:
    max_rhat: float
    min_ess_bulk: float
    min_ess_tail: float
    divergences: int
    worst_rhat: str
    worst_ess: str

    @property
    def min_ess(self) -> float:
        """An estimate rests on the bulk of the draws, and its interval on their tails."""
        return min(self.min_ess_bulk, self.min_ess_tail)

    @property
    def mixed(self) -> bool:
        return self.max_rhat <= MAX_RHAT and self.min_ess >= MIN_ESS

    def notes(self, model: str) -> list[Note]:
        problems = []
        if not self.max_rhat <= MAX_RHAT:
            problems.append(
                f"the chains disagree on {self.worst_rhat} (R-hat {self.max_rhat:.3f}, above "
                f"{MAX_RHAT}). Raise draws and tune under [sampling]."
            )
        if not self.min_ess >= MIN_ESS:
            where = " in the tails" * (self.min_ess_tail < self.min_ess_bulk)
            problems.append(
                f"the draws of {self.worst_ess}{where} are worth only {self.min_ess:.0f} "
                f"independent ones ({MIN_ESS} are needed), so its interval is rough. Raise draws "
                "under [sampling]."
            )
        if self.divergences:
            problems.append(
                f"the sampler lost its way {plural(self.divergences, 'time')} (divergences), so "
                "part of the posterior may be missing. Raise target_accept under [sampling], "
                "merge thin levels or tighten the priors."
            )
        return [Note(Kind.DIAGNOSTICS, f"{model}: {text}", warning=True) for text in problems]


def varying(draws: Draws) -> dict[str, Array]:
    """The reported quantities that are not constants, as chains by draws.

    Of a random term with thousands of levels, an evenly spaced sample stands for all. They share
    their prior and their coordinates, so they converge alike, and their sd is always diagnosed.
    """
    quantities = draws.parameters | {"base_rate": draws.values[INTERCEPT][0]}
    for term in draws.terms:
        labels, values = term.labels, draws.values[term.name]
        size = min(term.size, MOST_LEVELS) if term.effect.pooled else term.size
        levels = np.linspace(0, term.size - 1, size).round().astype(int)
        quantities |= {f"{term.name} {labels[k]}".strip(): values[k] for k in levels}
    return {
        name: x.reshape(draws.chains, -1)
        for name, x in quantities.items()
        if np.ptp(x) > 1e-13 * np.abs(x).max() or name == "base_rate"
    }


def diagnose(chains: dict[str, Array], diverging: Array) -> Diagnostics:
    """Of each quantity, as chains by draws (Vehtari, Gelman, Simpson, Carpenter, Bürkner 2021)."""
    names = list(chains)
    rhat, *sizes = np.transpose([_rhat_and_sample_sizes(x) for x in chains.values()])
    rhat, (bulk, tail) = np.nan_to_num(rhat, nan=1e9, posinf=1e9), np.nan_to_num(sizes)
    return Diagnostics(
        float(rhat.max()),
        float(bulk.min()),
        float(tail.min()),
        int(diverging.sum()),
        names[rhat.argmax()],
        names[np.minimum(bulk, tail).argmin()],
    )


def _rhat_and_sample_sizes(chains: Array) -> tuple[float, float, float]:
    check_wanted()
    with np.errstate(all="ignore"):  # chains that never moved have no R-hat
        return (
            float(array_stats.rhat(chains, method="rank")),
            float(array_stats.ess(chains, method="bulk")),
            float(array_stats.ess(chains, method="tail", prob=_TAILS)),
        )


def relative_efficiency(parts: Sequence[Draws]) -> float:
    """As `arviz.loo` takes it: the mean effective sample size of the parameters, for each draw."""
    chains = [x for part in parts for x in varying(part.as_fitted).values()]
    sample = np.array(chains[:: 1 + len(chains) // _MOST_FOR_EFFICIENCY])
    return float(array_stats.ess(sample, method="mean").mean() / len(parts[0]))
