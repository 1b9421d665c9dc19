"""spatial(x): the BYM2 model of Riebler et al. (2016), scaled on each connected part.

    values = sd × (√share × u + √(1 − share) × v)

The *local* v is standard normal. The *shared* u is an intrinsic autoregression, with the
log-density −½ Σ (u_i − u_j)² over pairs of neighbours, and then scaled so that the geometric mean
of its variances is 1.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayes_tariff.effects.base import Block, Effect, Levels, Priors
from bayes_tariff.numerics.arrays import Array


class Spatial(Effect):
    name = "spatial"
    regional = True
    pooled = True
    share_name = "spatial_share"
    description = (
        "BYM2; its sd is half-normal with scale {group_sd:g}, and the share of its variance that "
        "follows the neighbours is uniform"
    )

    def blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        assert levels.neighbours is not None
        basis = _autoregression_basis(levels.neighbours, levels.size)
        return [
            Block(f"shared({levels.name})", basis.shape[1], basis),
            Block(f"local({levels.name})", levels.size),
        ]


def _autoregression_basis(pairs: Array, size: int) -> Array:
    """Columns that turn independent normals into an intrinsic autoregression of variance 1.

    Each connected part sums to zero and is scaled alone, and an island is a plain standard
    normal (Freni-Sterrantino et al. 2018).
    """
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size)).toarray()
    graph = ((graph + graph.T) > 0).astype(float)
    count, part = csgraph.connected_components(graph, directed=False)
    columns = []
    for members in (np.flatnonzero(part == k) for k in range(count)):
        root = np.ones((1, 1))
        if len(members) > 1:
            precision, vectors = np.linalg.eigh(csgraph.laplacian(graph[np.ix_(members, members)]))
            root = vectors[:, 1:] / np.sqrt(precision[1:])
            root /= np.exp(np.log((root**2).sum(axis=1)).mean() / 2)
        columns.append(np.zeros((size, root.shape[1])))
        columns[-1][members] = root
    return np.hstack(columns)
