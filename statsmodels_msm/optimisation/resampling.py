"""Refits to subjects drawn with replacement: the same blocks under other weights."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.scoring import Settings, maximise

_TOL = 1e-3  # far below the bootstrap's own noise


class Resampling(NamedTuple):
    """All that a worker needs for its refits."""

    objective: Objective
    lambdas: Floats
    position: Floats
    membership: sparse.csr_array
    weights: Floats  # by subject
    maxiter: int


class Refit(NamedTuple):
    """Where one refit ended, and how many directions were flat there."""

    position: Floats
    converged: bool
    k_flat: int


def refit_resamples(job: Resampling, seeds: Sequence[int]) -> Iterator[Refit]:
    """Yield the refit to each seed's resample."""
    penalty = job.objective.penalty(job.lambdas)
    for seed in seeds:
        weights = _resample(job.weights, np.random.default_rng(seed))
        objective = job.objective.reweighted(job.membership @ weights)
        start = objective.at(job.position)
        optimum = maximise(objective, penalty, start, Settings(job.maxiter, _TOL))
        yield Refit(optimum.point.position, optimum.converged, optimum.k_flat(objective.unit))


def _resample(weights: Floats, rng: np.random.Generator) -> Floats:
    """Whole weights count subjects, and are resampled as such; others are carried."""
    if (weights == np.round(weights)).all():
        return rng.multinomial(int(weights.sum()), weights / weights.sum()).astype(float)
    return weights * rng.multinomial(len(weights), np.full(len(weights), 1 / len(weights)))
