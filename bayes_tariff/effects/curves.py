"""smooth(x, by = a) and smooth(x, z): departures from the curves that each variable has alone.

Let L be the line of `smooth`, and B its first bends. With ⊗ for the Kronecker product:

    smooth(x, by = a)    (L ⊗ I) t + (B ⊗ I) b              (Pedersen et al. 2019, model GS)
    smooth(x, z)         (L ⊗ L) t + (L ⊗ B, B ⊗ L, B ⊗ B) b    (Wood, Scheipl and Faraway 2013)

Each basis is scaled so that a level's value has the mean variance 1 when the coefficients have.
Then t is normal with the variance sd² × share, and b with sd² × (1 − share). Both shrink to 0, so
a level with little data follows the common curve.
"""

import numpy as np

from bayes_tariff.effects.base import Block, Effect, Levels, Priors
from bayes_tariff.effects.smooth import Smooth, line_and_bends, with_unit_variance
from bayes_tariff.numerics.arrays import Array

_MOST_BENDS = 10  # later ones hold under a thousandth of the prior variance
_MOST_COEFFICIENTS = 1000


class Curves(Effect):
    name = "curves"
    function = Smooth.name
    arguments = ("x", "by = a")
    symmetric = False
    departs_from = Smooth()
    share_name = "trend_share"
    may_be_searched = True
    pooled = True
    on_grid = True
    most_values = 100
    description = (
        "a line and a second-order random walk, both about 0; their joint sd is half-normal with "
        "scale {group_sd:g}, and the line's share of the variance is uniform"
    )

    def along(self, variables: tuple[str, ...]) -> tuple[str, ...]:
        return variables[:1]

    def bases(self, levels: Levels) -> tuple[Array, Array]:
        identity = np.eye(levels.shape[1])
        most = int(np.clip(_MOST_COEFFICIENTS // len(identity) - 1, 1, _MOST_BENDS))
        line, bends = _on_all_levels(levels.positions, most)
        return np.kron(line, identity), np.kron(bends, identity)

    def blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        return [
            Block(f"{kind}({levels.name})", basis.shape[1], with_unit_variance(basis))
            for kind, basis in zip(("trend", "bends"), self.bases(levels), strict=True)
            if basis.size
        ]


class Surface(Curves):
    name = "surface"
    arguments = ("x", "z")
    symmetric = True
    pooled = False  # it is read against the base levels, as a fixed interaction is
    most_values = 40

    def along(self, variables: tuple[str, ...]) -> tuple[str, ...]:
        return variables

    def bases(self, levels: Levels) -> tuple[Array, Array]:
        first, second = (
            np.hstack(_on_all_levels(positions, _MOST_BENDS))
            for positions in (levels.positions, levels.second_positions)
        )
        both = np.kron(first, second)
        return both[:, :1], both[:, 1:]


def _on_all_levels(positions: Array | None, most_bends: int) -> list[Array]:
    """The line and the bends. A missing level has no position, and so no departure."""
    assert positions is not None
    placed = positions[~np.isnan(positions)]
    rows = [(0, len(positions) - len(placed)), (0, 0)]
    return [np.pad(basis, rows) for basis in line_and_bends(placed, most_bends)]
