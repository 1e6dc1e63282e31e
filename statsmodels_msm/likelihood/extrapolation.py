"""A coarse mesh made exact near one point, by finer ones that are never stored.

A mesh's error changes slowly with the parameters. So it is measured near the maximum, with its
gradient and its effect on M, and then added to every pass on the coarse mesh (a defect correction).
It is measured by cutting every step in two, then in three, and extrapolating (Richardson).
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Symmetric
from statsmodels_msm.numerics.likelihood import (
    Block,
    BlockLikelihood,
    Correction,
    Evaluation,
    SecondOrder,
)
from statsmodels_msm.optimisation.on_mesh import MESH_TARGET

_RELATIVE = 0.6e-8  # of the log-likelihood: what its error may be, if that is more than the target
_BEST_GAIN = 0.1  # of the extrapolation from thirds over that from halves. Theory says 0.04
# The coarse mesh must serve each chain about as well as a small study's does. Otherwise the defect
# changes too fast, and decoding and the bootstrap, which do without it, would suffer.
_TYPICAL_DEFECT = 2e-4  # in a chain's log-likelihood, as a root mean square
_LARGEST_DEFECT = 0.006
_DISTORTION = 0.05  # of M's diagonal, which rare moves show in
_NEAR = 0.01  # standard errors. The change in M can miss the defect's curvature many times over
_CLOSE = 0.02  # in log hazard: what thirds add changes by less than a fifth
_FAR = 1.0  # in log hazard: no quadratic holds further, however little M says of it


@dataclass(frozen=True)
class StreamedLikelihood(BlockLikelihood):
    """The same chains on another mesh, each of whose blocks is packed as a pass reaches it."""

    pack: Callable[[int], Block]

    def block(self, at: int) -> Block:
        """Return one block."""
        return self.pack(at)


def _limit(coarse: Any, fine: Any, ratio: float = 3 / 2) -> Any:
    """Extrapolate from two meshes, one with `ratio` times the steps. Errors fall as steps^-4."""
    return fine + (fine - coarse) / (ratio**4 - 1)


def _from_halves(coarse: Any, halves: Any) -> Any:
    return _limit(coarse, halves, 2)


@dataclass(frozen=True)
class CorrectedLikelihood(BlockLikelihood):
    """Coarse blocks plus their defect, as a quadratic whose curvature is the change in M."""

    anchor: Floats
    defect: Evaluation  # what the blocks lack there

    def evaluate(self, coefficients: Floats, with_outer: bool = True) -> Evaluation:
        """Return all that one iteration of scoring needs, in one pass. M may be left empty."""
        found = super().evaluate(coefficients, with_outer)
        correction = Correction(self.anchor, self.defect, self.defect.outer)
        return correction.added_to(found, coefficients, with_outer)

    def second_order(self, coefficients: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the observed information, and how M moves as seen through a symmetric metric."""
        information, slope = super().second_order(coefficients, metric)
        return SecondOrder(information + self.defect.outer, slope)

    def reweighted(self, weights: Floats) -> "CorrectedLikelihood":
        """Return the same blocks under other weights, with a like share of the defect."""
        ratio = float(self.weights.sum() / weights.sum())
        defect = Evaluation._make(part / ratio for part in self.defect)
        return CorrectedLikelihood(self.blocks, weights, self.anchor, defect, layout=self.layout)


class Doubt(NamedTuple):
    """What an extrapolation may still lack."""

    error: float  # in the log-likelihood at the anchor, on the scale of the target
    distortion: float  # the largest relative change in M's diagonal, from the coarse mesh
    typical: float  # of the chains' defects
    largest: float

    def excess(self, target: float) -> float:
        """Return by what factor the coarse mesh's own error must fall; under 1 if it need not."""
        own = self.typical / _TYPICAL_DEFECT, self.largest / _LARGEST_DEFECT
        return float(
            np.max([(self.error / target) ** (4 / 6), self.distortion / _DISTORTION, *own])
        )


@dataclass(frozen=True)
class ExtrapolatedLikelihood(CorrectedLikelihood):
    """A corrected likelihood that can measure its defect again."""

    coarse: BlockLikelihood
    finer: tuple[BlockLikelihood, BlockLikelihood]  # with each step in two, and in three
    exact: Evaluation  # at the anchor
    terms: Floats  # each chain's exact log-likelihood there
    by_thirds: tuple[Evaluation, Floats]  # what they added to those, over halves alone
    doubt: Doubt
    mean_weight: float  # the unit of its errors
    searching: bool  # whether it serves only a search for lambdas, which needs fewer digits
    _lacking: list[Symmetric] = field(default_factory=list, init=False)  # in the information

    can_refine: ClassVar[bool] = True

    def evaluate(self, coefficients: Floats, with_outer: bool = True) -> Evaluation:
        """Return all that one iteration of scoring needs, in one pass or none."""
        if np.array_equal(coefficients, self.anchor):
            return self.exact
        return super().evaluate(coefficients, with_outer)

    def second_order(self, coefficients: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the information, whose own defect is measured where it is first wanted."""
        if self.searching:
            return super().second_order(coefficients, metric)
        information, slope = self.coarse.second_order(coefficients, metric)
        if not self._lacking:
            halves, thirds = (mesh.second_order(coefficients).information for mesh in self.finer)
            self._lacking.append(_limit(halves, thirds) - information)
        return SecondOrder(information + self._lacking[0], slope)

    def by_chain(self, coefficients: Floats) -> Floats:
        """Return each chain's unweighted log-likelihood."""
        if np.array_equal(coefficients, self.anchor):
            return self.terms
        halves, thirds = (mesh.by_chain(coefficients) for mesh in self.finer)
        return _limit(halves, thirds)

    def scores(self, coefficients: Floats, membership: sparse.csr_array) -> Any:
        """Return the unweighted scores of sums of chains."""
        halves, thirds = (mesh.scores(coefficients, membership) for mesh in self.finer)
        return _limit(halves, thirds)

    def refined(
        self, coefficients: Floats, target: float, diverging: bool = False, again: bool = False
    ) -> tuple[BlockLikelihood, float]:
        """Stay, unless these coefficients are too far from the anchor for the target."""
        step = coefficients - self.anchor
        distance = float(step @ (self.exact.outer @ step)) / self.mean_weight  # squared, in errors
        error = self.doubt.error + self.doubt.distortion * distance / 8
        near = target > MESH_TARGET or (distance < _NEAR**2 and not self.searching)
        if near and error <= target and np.abs(step).max() < _FAR:
            return self, error * self.mean_weight
        close = distance < 1 and np.abs(step).max() < _CLOSE and self.doubt.error <= target
        if close and not self.searching:
            return self._moved(coefficients), self.doubt.error * self.mean_weight
        return self.coarse.refined(coefficients, target, diverging, again)

    def _moved(self, coefficients: Floats) -> "ExtrapolatedLikelihood":
        """Measure the defect close by from halves alone. What thirds added is small, and stays."""
        meshes = self.coarse, self.finer[0]
        sums, terms = zip(*(mesh.evaluate_by_chain(coefficients) for mesh in meshes), strict=True)
        added, by_chain = self.by_thirds
        along = float(added.score @ (coefficients - self.anchor))
        added = added._replace(loglike=added.loglike + along)
        exact = Evaluation._make(map(operator.add, map(_from_halves, *sums), added))
        defect = exact.minus(sums[0])
        with np.errstate(invalid="ignore"):
            best = np.where(np.isfinite(terms[1]), _from_halves(*terms) + by_chain, terms[1])
        found = {"defect": defect, "exact": exact, "terms": best, "by_thirds": (added, by_chain)}
        return replace(self, anchor=coefficients, **found)  # type: ignore[arg-type]


def extrapolated(
    coarse: BlockLikelihood,
    split: Callable[[int], BlockLikelihood],
    coefficients: Floats,
    target: float,
    mean_weight: float,
) -> ExtrapolatedLikelihood:
    """Measure a mesh's defect at some coefficients. `split` cuts all its steps into equal parts."""
    finer = split(2), split(3)
    meshes = coarse, *finer
    sums, terms = zip(*(mesh.evaluate_by_chain(coefficients) for mesh in meshes), strict=True)
    with np.errstate(all="ignore"):
        exact = Evaluation._make(map(_limit, sums[1], sums[2]))
        defect = exact.minus(sums[0])
        added = exact.minus(Evaluation._make(map(_from_halves, sums[0], sums[1])))
        best = np.where(np.isfinite(terms[2]), _limit(terms[1], terms[2]), terms[2])
        # Where a chain's error falls more slowly than it should, extrapolation gains less.
        change = best - _from_halves(terms[0], terms[1])
        gain = np.clip((change / (terms[2] - terms[1])) ** 2, _BEST_GAIN, 1)
        left = np.nan_to_num(change * gain, posinf=0, neginf=0)
        weighted = coarse.weights / mean_weight * left
        slack = max(1, _RELATIVE * abs(exact.loglike) / mean_weight / target)
        # The spread bounds the shift of the estimates, in standard errors, so it gets no slack.
        error = max(abs(weighted.sum()) / slack, np.sqrt(np.sum(weighted * left)))
        diagonal = np.maximum(exact.outer.diagonal(), mean_weight)
        distortion = np.max(np.abs(defect.outer.diagonal()) / diagonal)
        own = np.where(coarse.weights > 0, np.abs(best - terms[0]), 0)  # NaN if one is impossible
        typical = np.sqrt(np.average(own**2, weights=coarse.weights))
        doubt = Doubt(*map(float, (error, distortion, typical, own.max())))
    measured = coefficients, defect, coarse, finer, exact, best, (added, change), doubt
    scale = mean_weight, target > MESH_TARGET
    return ExtrapolatedLikelihood(
        coarse.blocks, coarse.weights, *measured, *scale, layout=coarse.layout, paces=coarse.paces
    )
