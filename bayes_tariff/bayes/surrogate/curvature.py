"""The part of the log-likelihood that is not linear in the coefficients' departure δ.

    curvature(δ) = −½ δᵀHδ + κ Σ_G skew_G(x̄_Gᵀδ)

H is the observed information, so the sum is exact to second order. Each group G stands as one
*merged cell*, with the total score and expected information of its cells, and with x̄_G, their
design rows averaged by information. With k_G the family's own kernel for that cell,

    skew_G(t) = k_G(η_G + t) − k_G(η_G) − k_G′ t − ½ k_G″ t².

For Poisson that is −E_G (eᵗ − 1 − t − t²/2), where E_G is the group's expected claims. The
factor κ is 1, or less where the skew could otherwise outgrow the quadratic: see `_kappa`.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from bayes_tariff.bayes.ops import PYTENSOR
from bayes_tariff.bayes.surrogate.expansion import Expansion, cell_derivatives
from bayes_tariff.bayes.surrogate.groups import Groups
from bayes_tariff.classical.information import Information
from bayes_tariff.classical.irls import Response
from bayes_tariff.classical.system import System
from bayes_tariff.families.base import NUMPY, Family, RowMeans
from bayes_tariff.numerics.arrays import Array, Tensor

_HIGHEST_RANK = 64
_NEGLIGIBLE = 0.03  # the sd that leaving out one direction may add to the log-weights
_POWER_STEPS = 40


@dataclass(frozen=True)
class MeanRows:
    """x̄_Gᵀδ for every group, without a dense matrix of groups by coefficients.

    The levels that all of a group's cells share are kept as they are. The average of its other
    levels is much alike from group to group, so a few directions of δ describe it.
    """

    system: System
    shared: sparse.coo_array  # groups by levels
    loadings: Array  # groups by directions
    directions: Array  # directions by coefficients

    def times(self, delta: Tensor) -> Tensor:
        total, spans = pt.zeros(self.shared.shape[0]), self.system.design.spans
        if len(self.directions):
            total = pt.dot(self.loadings, pt.dot(self.directions, delta))
        for part in self.system.parts:
            span = spans[part.term]
            in_term = (span.start <= self.shared.col) & (self.shared.col < span.stop)
            if in_term.any():
                levels, place = np.unique(
                    self.shared.col[in_term] - span.start, return_inverse=True
                )
                values = delta[self.system.spans[part.name]]
                if part.basis is None:
                    place = levels[place]
                else:
                    values = pt.dot(part.basis[levels], values)
                entries = self.shared.data[in_term] * values[pt.constant(place)]
                total = pt.inc_subtensor(total[pt.constant(self.shared.row[in_term])], entries)
        return total


@dataclass(frozen=True)
class Curvature:
    family: Family
    # The merged cells: key ratio, weight over φ, η, shape, k_G′ and −k_G″.
    y: Array
    precision: Array
    eta: Array
    shape: Tensor
    score: Array
    observed: Array
    mean_rows: MeanRows
    kappa: float
    # H + P, and P. The prior's information P is added only so that a Cholesky factor exists.
    information: Information
    prior_information: Array

    def at(self, delta: Tensor) -> Tensor:
        t, cell = self.mean_rows.times(delta), (self.y, self.precision)
        moved = self.family.kernel(PYTENSOR, *cell, RowMeans(self.eta + t, PYTENSOR), self.shape)
        at_point = self.family.kernel(NUMPY, *cell, RowMeans(self.eta), self.shape)
        skew = moved - at_point - self.score * t + self.observed / 2 * t**2
        return self.kappa * skew.sum() - self._quadratic(delta) / 2

    def _quadratic(self, delta: Tensor) -> Tensor:
        """δᵀHδ = |Rᵀ δ_dense|² + Σ D (δ_absorbed + Bᵀ δ_dense)² − δᵀPδ, as in `Information`."""
        whole = self.information
        dense, absorbed = delta[: len(whole.dense)], delta[len(whole.dense) :]
        total = pt.sum(pt.dot(whole.root.T, dense) ** 2) - pt.sum(self.prior_information * delta**2)
        if len(whole.absorbed):
            total += pt.sum(whole.absorbed * (absorbed + pt.dot(whole.regression.T, dense)) ** 2)
        return total


def curvature_at(expansion: Expansion, groups: Groups) -> Curvature:
    reference, family = expansion.reference, expansion.response.family
    score, weight, group = expansion.derivatives.score, expansion.derivatives.weight, groups.of_cell
    total = np.bincount(group, weight)

    # Solve u and W of IRLS for the y and w/φ that give a merged cell its group's totals.
    eta, shape = np.bincount(group, weight * expansion.eta) / total, expansion.response.shape
    if family.shape_is_per_policy:
        shape = np.exp(np.bincount(group, weight * np.log(shape)) / total)
    mu = family.link.fitted_mean(eta)
    slope, group_score = family.link.slope(mu), np.bincount(group, score)
    precision = total * family.variance(mu, shape) / slope**2
    merged = Response(family, mu + slope * group_score / total, precision, shape, 0 * eta)
    observed = cell_derivatives(merged, eta).observed

    prior = reference.penalty.information(reference.mode.beta)
    information = reference.system.information(expansion.derivatives.observed).plus(prior)
    if not (information.absorbed > 0).all() or not np.isfinite(information.root).all():
        raise np.linalg.LinAlgError
    mean_rows = _mean_rows(reference.system, groups, total)
    return Curvature(
        family=family,
        y=merged.y,
        precision=precision,
        eta=eta,
        shape=shape,
        score=group_score,
        observed=observed,
        mean_rows=mean_rows,
        kappa=1.0 if len(total) == len(group) else _kappa(mean_rows, observed, information),
        information=information,
        prior_information=prior,
    )


def _mean_rows(system: System, groups: Groups, total: Array) -> MeanRows:
    matrix, means = system.matrix, groups.means.tocoo()
    term = np.searchsorted(matrix.starts, means.col, side="right") - 1
    key = means.row.astype(np.int64) * len(matrix.numeric) + term
    alone = np.bincount(key)[key] == 1  # the only level of its term in its group
    shared, rest = (
        sparse.coo_array((means.data[x], (means.row[x], means.col[x])), means.shape)
        for x in (alone, ~alone)
    )

    # With M the rest and m each group's importance, the directions come from the singular vectors
    # U of diag(m) M × (trial draws): M ≈ diag(1/m) U Uᵀ diag(m) M. An error e in t moves the skew
    # by about ½ W t² e, which gives m = W var t. It also moves ½ W t², which κ must answer for. The
    # term √W / 10 keeps any direction that would move that by over a tenth: (10 _NEGLIGIBLE)².
    values = groups.trials
    importance = total * np.mean((means @ values) ** 2, axis=1) + np.sqrt(total) / 10
    scaled = importance[:, None] * (rest @ values) / np.sqrt(values.shape[1])
    components, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    components = components[:, : min(np.count_nonzero(sizes > _NEGLIGIBLE), _HIGHEST_RANK)]
    directions = system.to_coefficients(rest.T @ (importance[:, None] * components)).T
    return MeanRows(system, shared, components / importance[:, None], directions)


def _kappa(mean_rows: MeanRows, observed: Array, information: Information) -> float:
    """Far out, a kernel may be linear, so the skew grows as ½ Σ −k_G″ t². That must not outgrow
    ½ δᵀ(H + P)δ, as it might since x̄_G is approximate. So κ is 1 over the highest ratio of the two,
    which is an eigenvalue, found by the power method. P is that of the reference fit, so this is
    a safeguard and no proof. A chain that did run away would fail the correction.
    """
    system, shared = mean_rows.system, mean_rows.shared.tocsr()
    z = np.random.default_rng(0).standard_normal(system.size)
    for _ in range(_POWER_STEPS):
        delta = information.from_standard(z / (np.linalg.norm(z) or 1))
        of_rest = mean_rows.loadings @ (mean_rows.directions @ delta)
        t = shared @ system.level_values(delta) + of_rest
        weighted = np.maximum(observed, 0) * t
        back = weighted @ mean_rows.loadings @ mean_rows.directions
        z = information.standard_score(system.to_coefficients(shared.T @ weighted) + back)
    return 1 / max(float(np.linalg.norm(z)), 1.0)
