"""How the surrogate depends on φ and on the shape.

Write s for the logit of the shape, and x for the entries that describe φ. For each s there is a
best x*(s), found as the reference fit finds it, with the prior and allowing for the freedom. That
path is the *profile*. At a few *nodes* on it, these are computed exactly, with η held at the
expansion point:

    value, gradient     the log-likelihood, and its gradient in x
    score               its gradient in the coefficients
    sharpness           the trace of its information on x, over that at the central node
    information         Σ var(η) × the cells' observed information, over that at the expansion point

Between nodes they are read from a natural cubic spline, so the shape may have a posterior of any
form. A family with no shape to learn has one node.

Off the profile by Δ = x − x*(s), each dispersion class's log φ moves by j_cᵀΔ. In extended
quasi-likelihood a class gives f_c = −½ (D/φ + ν log φ), whose information is I_c = −f_c″. So with
g(t) = eᵗ − 1 − t − t²/2 and I = Σ I_c j_c j_cᵀ,

    height = value(s) + gradient(s)ᵀΔ − sharpness(s) × (½ ΔᵀIΔ + Σ_c I_c g(−j_cᵀΔ)).

The kernel is divided by φ. Let a be the average of the j_c by leverage, and u the cells' scores:

    ratio = information(s) × exp(−aᵀΔ),
    score = (score(s) + KΔ) × exp(−aᵀΔ),      K = −Σ_cells (design row) u (j_c − a)ᵀ.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_tariff.bayes.surrogate.expansion import Expansion
from bayes_tariff.classical.ancillary import Objective
from bayes_tariff.classical.optimum import maximise
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.numerics.cores import check_wanted

_FEW_CLASSES = 200  # with more, they share one term of skew
_FAR = 20.0  # nodes go on until the log posterior has fallen by this much,
_LAST_LOGIT = 9.0  # or the shape is all but at its bound
_NUDGE = 1e-3  # in log φ

Node = dict[str, Array]  # each quantity that the spline carries


@dataclass(frozen=True)
class Spline:
    """The natural cubic spline c₀ + c₁ s + Σ c_k |s − s_k|³, with Σ c_k = Σ c_k s_k = 0."""

    places: Array  # s_k, of each node
    coefficients: dict[str, Array]  # by quantity, with c along the last axis

    @classmethod
    def through(cls, places: Array, nodes: list[Node]) -> "Spline":
        line = np.column_stack([np.ones(len(places)), places])
        cubics = np.abs(places[:, None] - places) ** 3
        inverse = np.linalg.inv(np.block([[line, cubics], [np.zeros((2, 2)), line.T]]))
        tables = {name: np.stack([node[name] for node in nodes], axis=-1) for name in nodes[0]}
        return cls(places, {name: x @ inverse[:, : len(places)].T for name, x in tables.items()})

    def at(self, s: Tensor) -> dict[str, Tensor]:
        gap = s - self.places
        basis = pt.concatenate([np.ones(1), s[None], gap**2 * pt.abs(gap)])
        return {name: pt.dot(c, basis) for name, c in self.coefficients.items() if c.size}


@dataclass(frozen=True)
class AncillaryTerms:
    central: Node
    spline: Spline | None  # in the logit's departure from `logit`, over `spacing`
    logit: float = 0.0
    spacing: float = 1.0
    dispersion: "_Dispersion | None" = None

    def at(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """height, score and ratio."""
        on_profile = (
            self.spline.at((x[-1] - self.logit) / self.spacing) if self.spline else self.central
        )
        height, score, log_ratio = (on_profile[k] for k in ("value", "score", "log information"))
        if phi := self.dispersion:
            off = x[: len(phi.average)] - on_profile["profile"]
            t = -pt.dot(phi.jacobian, off)
            skew = pt.sum(phi.class_information * (pt.exp(t) - 1 - t - t**2 / 2))
            fall = pt.sum(off * pt.dot(phi.information, off)) / 2 + skew
            height += (
                pt.sum(on_profile["gradient"] * off) - pt.exp(on_profile["log sharpness"]) * fall
            )
            log_phi = pt.sum(phi.average * off)
            score = (score + pt.dot(phi.cross, off)) * pt.exp(-log_phi)
            log_ratio = log_ratio - log_phi
        return height, score, pt.exp(log_ratio)


@dataclass(frozen=True)
class _Dispersion:
    information: Array  # I
    class_information: Array  # I_c
    jacobian: Array  # j_c
    average: Array  # a
    cross: Array  # K


def ancillary_terms(expansion: Expansion) -> AncillaryTerms:
    reference, ancillary = expansion.reference, expansion.reference.ancillary
    if not (ancillary.size and ancillary.family.has_density):
        score = reference.system.score(expansion.derivatives.score)
        node = {"value": np.zeros(()), "score": score, "log information": np.zeros(())}
        return AncillaryTerms(node, None)
    profile = _Profile(expansion)
    central, logit = profile.node(expansion.x), ancillary.logit(expansion.x)
    x = np.concatenate([central["profile"], expansion.x[ancillary.phi_size :]])
    dispersion = _dispersion(expansion, profile.likelihood, x) if ancillary.phi_size else None
    nodes, spacing = {logit: central}, 1.0
    if ancillary.problem.learns_shape:
        spacing = min(1.5 * np.sqrt(np.linalg.inv(reference.optimum.information)[-1, -1]), 1.5)
        for side in (-1, 1):
            nodes |= dict(profile.nodes(x, central, side * spacing))
    origin = {name: central[name] for name in ("value", "log sharpness")}
    logits = np.array(sorted(nodes))
    at_nodes = [
        nodes[s] | {name: nodes[s][name] - at for name, at in origin.items()} for s in logits
    ]
    spline = Spline.through((logits - logit) / spacing, at_nodes) if len(at_nodes) > 1 else None
    return AncillaryTerms(at_nodes[0], spline, logit, spacing, dispersion)


class _Profile:
    def __init__(self, expansion: Expansion) -> None:
        self.expansion, reference = expansion, expansion.reference
        self.ancillary, widening = reference.ancillary, reference.widening
        self.likelihood = here = self.ancillary.likelihood(expansion.eta)
        if widening != 1:  # the rest of the kernel is held at the reference's η
            held = self.ancillary.likelihood(reference.mode.eta)
            self.likelihood = lambda *at: here(*at) / widening + held(*at) * (1 - 1 / widening)

    def node(self, x: Array) -> Node:
        """At the logit in `x`, whose other entries are a first guess."""
        check_wanted()
        expansion, ancillary, reference = self.expansion, self.ancillary, self.expansion.reference
        if ancillary.phi_size:
            integrated = ancillary.allowing_for(reference.freedom, self.likelihood)
            x = maximise(ancillary, integrated, x, with_prior=True, hold_shape=True).x
        derivatives = ancillary.derivatives(self.likelihood, x, with_shape=False)
        here, variance = expansion.derivatives_at(x), reference.eta_variances
        with np.errstate(all="ignore"):
            information = (variance @ here.observed) / (variance @ expansion.derivatives.observed)
            node = {
                "value": np.array(derivatives.value),
                "profile": x[: ancillary.phi_size],
                "gradient": derivatives.gradient,
                "log sharpness": np.log(
                    np.trace(derivatives.information) if ancillary.phi_size else 1.0
                ),
                "score": reference.system.score(here.score),
                "log information": np.log(information),
            }
        if not all(np.isfinite(value).all() for value in node.values()):
            raise np.linalg.LinAlgError
        return node

    def nodes(self, x: Array, central: Node, longest: float) -> Iterator[tuple[float, Node]]:
        """Outwards from the central one. No step is over `longest`, or 1/24 of the range."""
        logit, last, slope = float(x[-1]), central, None
        top = float(central["value"]) + _log_prior(logit)
        for _ in range(60):
            step = np.sign(longest) * min(abs(longest), np.exp(-_log_prior(logit)) / 24)
            if slope is None:  # φ has the unit of y^(2 − p), so it moves with its prior's centre
                rise = self.ancillary.centre(logit + step) - self.ancillary.centre(logit)
                slope = rise[:-1] / step
            logit += step
            node = self.node(np.append(last["profile"] + slope * step, logit))
            yield logit, node
            slope, last = (node["profile"] - last["profile"]) / step, node
            height = float(node["value"]) + _log_prior(logit)
            top = max(top, height)
            if height < top - _FAR or np.sign(step) * logit > _LAST_LOGIT:
                return


def _log_prior(logit: float) -> float:
    """Of the logit of a uniform variable. It is also the log slope of that variable in it."""
    return -float(np.logaddexp(0, logit) + np.logaddexp(0, -logit))


def _dispersion(expansion: Expansion, likelihood: Objective, x: Array) -> _Dispersion:
    reference, ancillary = expansion.reference, expansion.reference.ancillary
    of_cell, jacobian = reference.problem.cells.dispersion_class, ancillary.jacobian(x)
    below, middle, above = (
        likelihood(ancillary.log_phi(x) + h, ancillary.logit(x)).real for h in (-_NUDGE, 0, _NUDGE)
    )
    class_information = np.maximum(2 * middle - below - above, 1e-300) / _NUDGE**2
    information = jacobian.T @ (class_information[:, None] * jacobian)
    leverage = np.bincount(of_cell, expansion.derivatives.weight * reference.eta_variances)
    average = leverage @ jacobian / leverage.sum()
    score = expansion.derivatives_at(x).score
    cross = [reference.system.score(-score * column[of_cell]) for column in (jacobian - average).T]
    if len(class_information) > _FEW_CLASSES:
        class_information, jacobian = (
            class_information.sum(keepdims=True),
            (class_information @ jacobian / class_information.sum())[None],
        )
    return _Dispersion(information, class_information, jacobian, average, np.column_stack(cross))
