"""A mixture whose nodes are doubled, and whose factors' mesh is cut, only where that matters."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from statsmodels_msm.likelihood.meshing import MeshedLikelihood, StepErrors
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.likelihood import BlockLikelihood
from statsmodels_msm.numerics.mixture import Mixture

_FOR_MESH = 1 / 3  # of the target. Its error counts twice, since it also blurs that of the nodes
_FOR_NODES = 1 / 6  # likewise. They converge fast, so a small share costs little
_MOST_NODES = 200  # in a window
_DIVERGING_NODES = 40  # the same, for a fit whose rates run to infinity


@dataclass(frozen=True)
class FactorMesh(MeshedLikelihood):
    """The mesh of a mixture's factors, most of which have only a small share of a subject."""

    @property
    def extrapolates(self) -> bool:
        """Never: a correction to a sum over factors is none to their mixture."""
        return False

    def _errors(self, coefficients: Floats) -> StepErrors:
        change, weight = super()._errors(coefficients)
        return StepErrors(change * np.minimum(weight, 1), np.maximum(weight, 1))


@dataclass(frozen=True)
class NodeMixture(Mixture):
    """A mixture that can be made again with other numbers of nodes in its windows."""

    factors: BlockLikelihood  # whose blocks these are
    window: Ints  # of each component's node, or -1
    counts: Ints  # of nodes in each window
    remake: Callable[[Ints], "NodeMixture"]
    mean_weight: float  # the unit of its errors
    doubled: list["NodeMixture"] = field(default_factory=list)  # once it has been made

    can_refine: ClassVar[bool] = True

    def refined(
        self, coefficients: Floats, target: float, diverging: bool = False, again: bool = False
    ) -> tuple["NodeMixture", float]:
        """Refine until halving the steps and doubling the nodes change no more than `target`.

        Also return how much they do change, which is more if the limits on work are reached.
        """
        most = _DIVERGING_NODES if diverging else _MOST_NODES
        current = self
        while True:
            current, blur = current._meshed(coefficients, _FOR_MESH * target, diverging)
            allowed = _FOR_NODES * target + min(blur, _FOR_MESH * target)
            if not current.doubled:
                current.doubled.append(current.remake(2 * current.counts))
            finer = current.doubled[0]
            errors = current._node_errors(finer, coefficients)
            if errors.total() > allowed and finer.factors.can_refine:  # its mesh may be to blame
                finer = finer._meshed(coefficients, _FOR_MESH * target, diverging)[0]
                errors = current._node_errors(finer, coefficients)
            worst = _worst(errors, _FOR_NODES * target / 2)
            worst = worst[2 * current.counts[worst] <= most]
            if errors.total() <= allowed or not worst.size:
                return current, (errors.total() + blur) * self.mean_weight
            counts = current.counts.copy()
            counts[worst] *= 2
            current = current.remake(counts)

    def with_nodes(self, counts: Ints, coefficients: Floats, target: float) -> "NodeMixture":
        """Return the same with so many nodes in each window, on a mesh that meets `target`."""
        return self.remake(counts)._meshed(coefficients, target, diverging=False)[0]

    def _meshed(
        self, coefficients: Floats, target: float, diverging: bool
    ) -> tuple["NodeMixture", float]:
        """Cut the factors' steps, each by how much it counts here. Also return their error."""
        if not self.factors.can_refine:
            return self, 0.0
        shares = np.exp(self.posterior(coefficients)[1])
        counted = replace(self.factors, weights=self.weights @ self.components.averaging(shares))
        finer, error = counted.refined(coefficients, target, diverging)
        found = self if finer is counted else replace(self, blocks=finer.blocks, factors=finer)
        return found, error / self.mean_weight

    def _node_errors(self, finer: "NodeMixture", coefficients: Floats) -> StepErrors:
        """Share each term's change in log-likelihood among its windows."""
        own_loglike, own = self._window_shares(coefficients)
        loglike, other = finer._window_shares(coefficients)
        term = np.empty(len(self.counts), dtype=int)
        term[self.window[self.window >= 0]] = self.components.term[self.window >= 0]
        with np.errstate(all="ignore"):
            larger = np.maximum(loglike, own_loglike)
            change = other * np.exp(loglike - larger)[term]
            change -= own * np.exp(own_loglike - larger)[term]
        return StepErrors(np.nan_to_num(change), self.weights[term] / self.mean_weight)

    def _window_shares(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return each term's log-likelihood, and each window's share of it."""
        loglike, log_shares = self.posterior(coefficients)
        return loglike, np.bincount(self.window + 1, np.exp(log_shares))[1:].astype(float)


def _worst(errors: StepErrors, aim: float) -> Ints:
    """List the fewest windows that leave the others' errors within `aim`, whatever their signs."""
    size = np.abs(errors.change) * np.maximum(errors.weight, np.sqrt(errors.weight))
    order = np.argsort(size)
    return order[np.cumsum(size[order]) > aim]
