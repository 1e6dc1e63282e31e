"""Refits to subjects drawn with replacement: the same blocks under other weights."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.numerics.arrays import Floats, Ints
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
    unit: Ints  # what each subject is drawn with: itself, or its cluster
    copies: Ints  # how many independent ones each such unit stands for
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
        total, rng = int(job.copies.sum()), np.random.default_rng(seed)
        drawn = rng.multinomial(total, job.copies / total)
        weights = job.weights / job.copies[job.unit] * drawn[job.unit]
        objective = job.objective.reweighted(job.membership @ weights)
        start = objective.at(job.position)
        optimum = maximise(objective, penalty.redrawn(rng), start, Settings(job.maxiter, _TOL))
        yield Refit(optimum.point.position, optimum.converged, optimum.k_flat(objective.unit))
