"""Did the sampler do its job? R-hat, effective sample size and divergences, in plain words."""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.notes import Note, plural
from bayes_tariff.numerics.arrays import Array, blocks_of
from bayes_tariff.numerics.cores import each
from bayes_tariff.numerics.mixing import rhat_and_sample_sizes

MAX_RHAT = 1.01
MIN_ESS = 400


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
        found = []
        if not self.max_rhat <= MAX_RHAT:
            found.append(
                f"the chains disagree on {self.worst_rhat} (R-hat {self.max_rhat:.3f}, above "
                f"{MAX_RHAT}). Raise draws and tune under [sampling]."
            )
        if not self.min_ess >= MIN_ESS:
            where = " in the tails" * (self.min_ess_tail < self.min_ess_bulk)
            found.append(
                f"the draws of {self.worst_ess}{where} are worth only {self.min_ess:.0f} "
                f"independent ones ({MIN_ESS} are needed), so its interval is rough. Raise draws "
                "under [sampling]."
            )
        if self.divergences:
            found.append(
                f"the sampler lost its way {plural(self.divergences, 'time')} (divergences), so "
                "part of the posterior may be missing. Raise target_accept under [sampling], "
                "merge thin levels or tighten the priors."
            )
        return [Note(Kind.DIAGNOSTICS, f"{model}: {text}", warning=True) for text in found]


def varying(draws: Draws) -> dict[str, Array]:
    """Every reported quantity that is not a constant, as chains by draws."""
    found = draws.parameters | {"base_rate": draws.values[INTERCEPT][0]}
    for term in draws.terms:
        found |= {
            f"{term.name} {label}".strip(): x
            for label, x in zip(term.labels, draws.values[term.name], strict=True)
        }
    return {
        name: x.reshape(draws.chains, -1)
        for name, x in found.items()
        if np.ptp(x) > 1e-13 * np.abs(x).max() or name == "base_rate"
    }


def diagnose(chains: dict[str, Array], diverging: Array) -> Diagnostics:
    """Of each quantity, as chains by draws."""
    names, arrays = list(chains), list(chains.values())
    found = each(
        lambda block: rhat_and_sample_sizes(np.array(arrays[block])),
        blocks_of(len(arrays), diverging.size),
    )
    rhat, *sizes = np.concatenate(found, axis=1)
    rhat, (bulk, tail) = np.nan_to_num(rhat, nan=1e9, posinf=1e9), np.nan_to_num(sizes)
    return Diagnostics(
        float(rhat.max()),
        float(bulk.min()),
        float(tail.min()),
        int(diverging.sum()),
        names[rhat.argmax()],
        names[np.minimum(bulk, tail).argmin()],
    )
