"""The sum of the partitions' likelihoods. Coefficients go to the rows, and sums come back."""

from dataclasses import dataclass
from functools import cached_property
from operator import getitem, methodcaller
from typing import Any, NamedTuple, cast

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.likelihood import BlockLikelihood, Evaluation, Likelihood, SecondOrder
from statsmodels_msm.numerics.parts import Parts, added

_EVENLY = 0.1  # of a mesh's tolerance, so that a tiny partition is not cut without end


class _Size(NamedTuple):
    """What is asked of a likelihood without a pass."""

    terms: int
    weight: float
    k_nodes: int
    stiff_cost: float
    can_refine: bool
    extrapolates: bool


@dataclass(frozen=True)
class TermWeights:
    """The weights of a sum's terms, which stay with their partitions."""

    parts: Parts[Floats]
    count: int
    total: float

    def __len__(self) -> int:
        return self.count

    def sum(self) -> float:
        """Return their total."""
        return self.total


@dataclass(frozen=True)
class SummedLikelihood:
    """The `Likelihood` of several partitions."""

    parts: Parts[BlockLikelihood]
    sizes: list[_Size]

    @property
    def can_refine(self) -> bool:
        """Whether it has a mesh."""
        return any(size.can_refine for size in self.sizes)

    @property
    def extrapolates(self) -> bool:
        """Whether `refined` returns a likelihood that is exact only near its coefficients."""
        return any(size.extrapolates for size in self.sizes)

    @cached_property
    def weights(self) -> Any:
        """The weight of each term, of which only the number and the total are at hand."""
        whole = added(self.sizes)
        return TermWeights(self.parts.derive(getattr, "weights"), whole.terms, whole.weight)

    @property
    def k_nodes(self) -> int:
        """The number of places at which hazards are evaluated."""
        return sum(size.k_nodes for size in self.sizes)

    @property
    def stiff_cost(self) -> float:
        """About how many operations a pass takes, if every piece is stiff."""
        return sum(size.stiff_cost for size in self.sizes)

    def evaluate(self, coefficients: Floats, with_outer: bool = True) -> Evaluation:
        """Return all that one iteration of scoring needs, in one round trip."""
        found: Evaluation = self._sum(methodcaller("evaluate", coefficients, with_outer))
        return found

    def second_order(self, coefficients: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the observed information, and how M moves as seen through a symmetric metric."""
        found: SecondOrder = self._sum(methodcaller("second_order", coefficients, metric))
        return found

    def scores(self, coefficients: Floats, membership: Any) -> Any:
        """Return the scores of a few sums of terms. `membership` is `Parts` of (terms, sums)."""
        return summed_scores(self, coefficients, membership)

    def reweighted(self, weights: Any) -> Likelihood:
        """Return the same terms under other `TermWeights`, on a mesh that stays."""
        return reweighted(self, weights.parts)

    def refined(
        self, coefficients: Floats, target: float, diverging: bool = False, again: bool = False
    ) -> tuple[Likelihood, float]:
        """Let each partition meet its share of the target.

        Each measures its own cut, even if asked `again`: among many, some would miss their aim.
        """
        if not self.can_refine:
            return self, 0.0
        found = self.parts.derive(_refined, coefficients, target, diverging)
        errors, changed = zip(*found.apply(getitem, slice(1, None)), strict=True)
        return summed(found.derive(getitem, 0)) if any(changed) else self, sum(errors)

    def is_stiff(self, coefficients: Floats) -> bool:
        """Say whether many pieces expect as good as infinitely many moves."""
        return self.stiff_excess(coefficients) > 0

    def stiff_excess(self, coefficients: Floats) -> float:
        """Count such pieces, less as many as are few."""
        return float(self._sum(methodcaller("stiff_excess", coefficients)))

    def _sum(self, function: Any) -> Any:
        with np.errstate(all="ignore"):  # callers test the totals
            return added(self.parts.apply(function))


def shares_of(subjects: Ints) -> Parts[float]:
    """Share a mesh's tolerance among partitions with so many subjects."""
    even = 1 / len(subjects)
    return Parts((even + (1 - _EVENLY) * (subjects / subjects.sum() - even)).tolist())


def summed(parts: Parts[Any]) -> BlockLikelihood | SummedLikelihood:
    """Add up the partitions' likelihoods. That of a whole table is its own sum."""
    whole: BlockLikelihood = parts.held[0]
    return whole if parts.is_whole else SummedLikelihood(parts, parts.apply(_size))


def in_one_part(likelihood: Likelihood) -> Likelihood:
    """Move a small sample to one worker, so that a pass is one task however many partitions."""
    parts = parts_of(likelihood)
    return summed(parts.joined(lambda own: summed(Parts(own)))) if len(parts) > 1 else likelihood


def parts_of(likelihood: Any) -> Parts[BlockLikelihood]:
    """Return what a likelihood was `summed` from."""
    return likelihood.parts if isinstance(likelihood, SummedLikelihood) else Parts([likelihood])


def whole_of(likelihood: Likelihood) -> BlockLikelihood:
    """Return the likelihood of a whole table, with the methods that need its rows."""
    return cast(BlockLikelihood, likelihood)


def reweighted(likelihood: Likelihood, weights: Parts[Floats]) -> Likelihood:
    """Return the same terms under each partition's other weights, on a mesh that stays."""
    return summed(parts_of(likelihood).derive(lambda own, new: own.reweighted(new), weights))


def summed_scores(likelihood: Likelihood, coefficients: Floats, membership: Parts[Any]) -> Any:
    """Return the scores of a few sums of terms, given in each partition as (terms, sums)."""
    return added(parts_of(likelihood).apply(_scores, coefficients, membership))


def _size(own: BlockLikelihood) -> _Size:
    mesh = own.k_nodes, own.stiff_cost, own.can_refine, own.extrapolates
    return _Size(len(own.weights), own.weights.sum(), *mesh)


def _scores(own: BlockLikelihood, coefficients: Floats, membership: Any) -> Any:
    return own.scores(coefficients, membership)


def _refined(
    own: BlockLikelihood, coefficients: Floats, target: float, diverging: bool
) -> tuple[BlockLikelihood, float, bool]:
    finer, error = own.refined(coefficients, target, diverging)
    return finer, error, finer is not own
