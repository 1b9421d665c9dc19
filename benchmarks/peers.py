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
    aim: float
    least_ess: int = 0  # if given, a posterior races a point estimate, and the ratio is of time


RACES = [
    Race("Motorcycle frequency", "motorcycle_frequency", "posterior", "bambi", 1, 100),
    Race("Car severity, random body type", "car_severity", "posterior", "bambi", 2, 30),
    Race("Motorcycle frequency by IRLS", "motorcycle_frequency", "classical", "glum", 30, 3),
    Race("Motorcycle Tweedie, p by ML", "motorcycle_tweedie", "classical", "glmmtmb", 5, 4),
    Race("The same, full posterior", "motorcycle_tweedie", "posterior", "glmmtmb", 5, 5, 1000),
    Race(
        "Belgian frequency, 583 postcodes", "belgium_frequency", "posterior", "glmmtmb", 3, 2, 800
    ),
    Race("LOO on the motorcycles", "motorcycle_frequency", "loo", "arviz_loo", 1, 20),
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
        ratio, met = _ratio(race, ours, peer)
        rows.append(
            {
                "Case": race.title,
                "Ratio": ratio,
                "Aim": f"{'≤' if race.least_ess else '≥'} {race.aim:g}" + ", missed" * (not met),
                "Ours": _described(ours),
                "Peer": _described(peer),
                "First run: ours, peer": f"{ours.runs[0]:.3g} s, {peer.runs[0]:.3g} s",
                "Answers differ by": _agreement(ours, peer),
            }
        )
        print(rows[-1], flush=True)
    return pd.DataFrame(rows)


def _ratio(race: Race, ours: Timing, peer: Timing) -> tuple[str, bool]:
    name, ess = PEERS[race.peer], [answer.ess for answer in ours.answers]
    if race.least_ess:
        ratio = ours.seconds / peer.seconds
        return f"**{ratio:.1f} ×** {name}'s time", ratio <= race.aim and min(ess) >= race.least_ess
    if ess[0] is None:
        ratio = peer.seconds / ours.seconds
        return f"**{ratio:.1f} ×** {name}'s speed", ratio >= race.aim
    # A chain of the peer's sometimes sticks, so it is credited with its best ESS.
    ratio = _ess(ours) / ours.seconds / (max(a.ess for a in peer.answers) / peer.seconds)
    return f"**{ratio:.0f} ×** {name}'s ESS a second", ratio >= race.aim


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
