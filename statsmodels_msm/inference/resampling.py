"""Refits to subjects drawn with replacement: the same blocks under other weights.

Random effects vary in two ways. Resampling shows a share of their variance: all of it if a level
is one unit, and next to none if it spans many. The rest is drawn from the effects' law.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.fitting.sampling import SamplingDesign
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.bordered import Symmetric, among, diagonalise
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.penalty import Penalty
from statsmodels_msm.optimisation.scoring import Settings, maximise

_TOL = 1e-3  # far below the bootstrap's own noise
_LEAST_LAMBDA = 1e-4  # an sd of 100, past which draws would overflow
_FEW_UNITS = 10  # in a level: with fewer, its refits show under 90% of its own effect's variance


class Resampling(NamedTuple):
    """All that a worker needs for its refits."""

    objective: Objective
    lambdas: Floats
    position: Floats
    membership: sparse.csr_array
    sampling: SamplingDesign
    maxiter: int
    shares: dict[int, sparse.csr_array]  # by lambda: (levels, units), each unit's part of a level


class Refit(NamedTuple):
    """Where one refit ended, and how many directions were flat there."""

    position: Floats
    converged: bool
    k_flat: int


def refit_resamples(job: Resampling, seeds: Sequence[int]) -> Iterator[Refit]:
    """Yield the refit to each seed's resample."""
    penalty = job.objective.penalty(job.lambdas)
    sampling = job.sampling
    shown = {j: shares.power(2) @ (1 / sampling.psu_copies) for j, shares in job.shares.items()}
    small = np.zeros(len(job.position), dtype=bool)
    for j, ridge in penalty.ridges.items():
        small[ridge.places] = shown[j] > 1.001 / _FEW_UNITS
    if small.any():
        effects = _SmallLevels(job.objective.information(job.position) + penalty.matrix, small)
    settings = Settings(
        job.maxiter, _TOL / np.sqrt(sampling.psu_copies.mean())
    )  # as the errors shrink
    for seed in seeds:
        rng = np.random.default_rng(seed)
        times = sampling.resample(rng)
        objective = job.objective.reweighted(
            job.membership @ (sampling.weights * times[sampling.psu])
        )
        repeats = {j: shares @ times for j, shares in job.shares.items()}
        redrawn = _redrawn(penalty, repeats, shown, rng)
        start = objective.at(job.position)
        optimum = maximise(objective, redrawn, start, settings)
        position = optimum.point.position
        if small.any():
            position = job.position + effects.drawn(position - job.position, rng)
        yield Refit(position, optimum.converged, optimum.k_flat(objective.mean_weight))


def _redrawn(
    penalty: Penalty, repeats: dict[int, Floats], shown: dict[int, Floats], rng: np.random.Generator
) -> Penalty:
    """Return the penalty about centres that are drawn from the priors and the effects' laws.

    A bootstrap that held those centres would leave out the variance that they stand for. A level
    whose units were drawn twice over is two levels, and is penalised twice.
    """
    ridges = {}
    for j, ridge in penalty.ridges.items():
        variance = np.maximum(1 - shown[j], 0) / max(penalty.strengths[j], _LEAST_LAMBDA)
        factor = ridge.factor * np.sqrt(np.where(repeats[j] > 0, repeats[j], 1))
        ridges[j] = ridge._replace(factor=factor, centre=rng.normal(0, np.sqrt(variance)))
    prior = penalty.prior and penalty.prior._replace(shift=rng.normal(penalty.prior.shift))
    return replace(penalty, ridges=ridges, prior=prior)


class _SmallLevels:
    """The effects of levels of few units, of which a resample says little or nothing."""

    def __init__(self, curvature: Symmetric, small: Bools) -> None:
        self.curvature = curvature
        self.small = small
        values, self.axes = diagonalise(among(curvature, small))
        self.errors = np.abs(values) ** -0.5

    def drawn(self, step: Floats, rng: np.random.Generator) -> Floats:
        """Replace their part of a step by a draw given the rest, and their own real data."""
        others = np.where(self.small, 0, step)
        pull = np.where(self.small, -(self.curvature @ others), 0)
        deviates = self.errors * (pull @ self.axes) + rng.normal(size=len(step))
        return np.where(self.small, self.axes @ (self.errors * deviates), step)
