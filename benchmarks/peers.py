"""The table of ratios to peers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks import timing
from benchmarks.timing import Timing

PEERS = {"bambi": "Bambi", "glum": "glum", "glmmtmb": "glmmTMB", "arviz_loo": "ArviZ"}


@dataclass(frozen=True)
class Race:
    title: str
    model: str
    ours: str
    peer: str
    repeats: int
    compares_time: bool = False  # a posterior races a point estimate, which has no ESS


RACES = [
    Race("Motorcycle frequency", "motorcycle_frequency", "posterior", "bambi", 1),
    Race("Car severity, random body type", "car_severity", "posterior", "bambi", 2),
    Race("Motorcycle frequency by IRLS", "motorcycle_frequency", "classical", "glum", 30),
    Race("Motorcycle Tweedie, p by ML", "motorcycle_tweedie", "classical", "glmmtmb", 5),
    Race("The same, full posterior", "motorcycle_tweedie", "posterior", "glmmtmb", 5, True),
    Race("Belgian frequency, 583 postcodes", "belgium_frequency", "posterior", "glmmtmb", 3, True),
    Race("LOO on the motorcycles", "motorcycle_frequency", "loo", "arviz_loo", 1),
]


def against_peers(word: str = "") -> pd.DataFrame:
    """Of the cases with this word in their title."""
    rows = []
    for race in (race for race in RACES if word in race.title):
        ours, peer = (
            timing.race([runner], race.model, repeats, cold=True)[runner]
            for runner, repeats in ((race.ours, max(race.repeats, 3)), (race.peer, race.repeats))
        )
        assert not any(answer.divergences for answer in ours.answers)
        rows.append(
            {
                "Case": race.title,
                "Ratio": _ratio(race, ours, peer),
                "Ours": _described(ours),
                "Peer": _described(peer),
                "First run: ours, peer": f"{ours.runs[0]:.3g} s, {peer.runs[0]:.3g} s",
                "Answers differ by": _agreement(ours, peer),
            }
        )
        print(rows[-1], flush=True)
    return pd.DataFrame(rows)


def _ratio(race: Race, ours: Timing, peer: Timing) -> str:
    name = PEERS[race.peer]
    if race.compares_time:
        return f"**{ours.seconds / peer.seconds:.1f} ×** {name}'s time"
    if ours.answers[0].ess is None:
        return f"**{peer.seconds / ours.seconds:.1f} ×** {name}'s speed"
    # A chain of the peer's sometimes sticks, so it is credited with its best ESS.
    ratio = _ess(ours) / ours.seconds / (max(a.ess for a in peer.answers) / peer.seconds)
    return f"**{ratio:.0f} ×** {name}'s ESS a second"


def _ess(found: Timing) -> float:
    return float(np.median([answer.ess for answer in found.answers]))


def _described(found: Timing) -> str:
    ess = [answer.ess for answer in found.answers if answer.ess]
    sizes = f", ESS {min(ess):,.0f}–{max(ess):,.0f}" if ess else ""
    return f"{found.seconds:.3g} s, {found.gib:.1f} GiB{sizes}"


def _agreement(ours: Timing, peer: Timing) -> str:
    """Point estimates must meet. A posterior mean must, where the data outweigh the priors."""
    mine, theirs = ours.answers[0], max(peer.answers, key=lambda answer: answer.ess or 0)
    gaps = {
        name: abs(mine.values[name] - x) for name, x in theirs.values.items() if name in mine.values
    }
    if not mine.sds:
        assert len(gaps) == len(theirs.values) and max(gaps.values()) < 1e-3, gaps
        return f"{max(gaps.values()):.0e}"
    gap = max(gaps[name] / sd for name, sd in mine.sds.items() if sd < 0.4)
    assert gap < 0.5, gaps
    return f"{gap:.2f} sd"
