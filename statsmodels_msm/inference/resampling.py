"""Refits to subjects drawn with replacement: the same blocks under other weights.

Random effects vary in two ways. Resampling shows a share of their variance: all of it if a level
is one PSU, and next to none if it spans many. The rest is drawn from the effects' law.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.fitting.sampling import SamplingDesign
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.bordered import Symmetric, among, diagonalise
from statsmodels_msm.optimisation.objective import Objective, Penalty
from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise
from statsmodels_msm.specification.column_types import take

_TOL = 1e-3  # far below the bootstrap's own noise
_LEAST_LAMBDA = 1e-4  # an sd of 100, past which draws would overflow
_FEW_PSUS = 10  # in a level: with fewer, its refits show under 90% of its own effect's variance


class Resampling(NamedTuple):
    """All that a worker needs for its refits."""

    objective: Objective
    lambdas: Floats
    position: Floats
    membership: sparse.csr_array
    sampling: SamplingDesign
    maxiter: int
    shares: dict[int, sparse.csr_array]  # by lambda: (levels, PSUs), each PSU's part of a level

    @classmethod
    def of(cls, problem: PanelProblem, fit: FitOutput) -> "Resampling":
        """Hold the mesh and the lambdas of a fit."""
        objective, position = problem.objective_at_fit(fit)
        lambdas = fit.smoothing.lambdas
        membership = problem.partition.chains.membership
        shares = _level_shares(problem)
        return cls(objective, lambdas, position, membership, problem.sampling, fit.maxiter, shares)


def _level_shares(problem: PanelProblem) -> dict[int, sparse.csr_array]:
    """Return each PSU's share of each level's subjects, for every random term."""
    design = problem.spec.design
    sampling = problem.sampling
    rows = np.flatnonzero(problem.panel.opens)
    subject = problem.panel.subject[rows]
    weights = (sampling.weights / np.bincount(subject))[subject]
    levels = design.levels(take(problem.panel.columns, rows))
    shares = {}
    for j, term in problem.spec.variances.items():
        level = levels[design.random_terms.index(term)]
        share = weights / np.bincount(level, weights)[level]
        shape = len(term.params), len(sampling.psu_copies)
        shares[j] = sparse.csr_array((share, (level, sampling.psu[subject])), shape)
    return shares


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
        small[ridge.places] = shown[j] > 1.001 / _FEW_PSUS  # clear of rounding at exactly so many
    if small.any():
        effects = _SmallLevels(job.objective.information(job.position) + penalty.matrix, small)
    tol = _TOL / np.sqrt(sampling.psu_copies.mean())  # as the errors shrink
    for seed in seeds:
        rng = np.random.default_rng(seed)
        times = sampling.resample(rng)
        weights = sampling.weights * times[sampling.psu]
        objective = job.objective.reweighted(job.membership @ weights)
        repeats = {j: shares @ times for j, shares in job.shares.items()}
        redrawn = _redrawn(penalty, repeats, shown, rng)
        start = Optimum(objective, redrawn, objective.at(job.position))
        optimum = maximise(start, Settings(job.maxiter, tol))
        position = optimum.point.position
        if small.any():
            position = job.position + effects.drawn(position - job.position, rng)
        yield Refit(position, optimum.converged, optimum.k_flat(objective.mean_weight))


def _redrawn(
    penalty: Penalty, repeats: dict[int, Floats], shown: dict[int, Floats], rng: np.random.Generator
) -> Penalty:
    """Return the penalty about centres that are drawn from the priors and the effects' laws.

    A bootstrap that held those centres would leave out the variance that they stand for. A level
    whose PSUs were drawn twice over is two levels, and is penalised twice.
    """
    ridges = {}
    for j, ridge in penalty.ridges.items():
        variance = np.maximum(1 - shown[j], 0) / max(penalty.strengths[j], _LEAST_LAMBDA)
        factor = ridge.factor * np.sqrt(np.where(repeats[j] > 0, repeats[j], 1))
        ridges[j] = ridge._replace(factor=factor, centre=rng.normal(0, np.sqrt(variance)))
    prior = penalty.prior
    if prior is not None:
        prior = prior._replace(shift=rng.normal(prior.shift))
    return replace(penalty, ridges=ridges, prior=prior)


class _SmallLevels:
    """The effects of levels of few PSUs, of which a resample says little or nothing."""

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
