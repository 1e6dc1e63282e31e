"""Refits under replicate weights: the same blocks, with the full fit's mesh and lambdas."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.fitting.solving import Solution
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.summing import parts_of, reweighted
from statsmodels_msm.likelihood.surveys import term_replicates
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.likelihood import BlockLikelihood
from statsmodels_msm.numerics.parts import added
from statsmodels_msm.numerics.threads import run_batches
from statsmodels_msm.optimisation.covariance import Covariance, observed_covariance
from statsmodels_msm.optimisation.objective import Objective, Point
from statsmodels_msm.optimisation.scoring import Optimum, Quadratic, Settings, maximise
from statsmodels_msm.specification.agreement import together

_LAST_STEP = 5e-3  # of the first. It is taken without a pass, and leaves a small part of itself


class Refit(NamedTuple):
    """Where a replicate's fit ended. If some direction looked flat there, its covariance too."""

    position: Floats
    converged: bool
    flat: Covariance | None


class ReplicateFits:
    """All that a worker needs for them."""

    def __init__(self, problem: PanelProblem, solution: Solution) -> None:
        self.full = solution.trial.optimum
        position = self.full.point.position
        self.information = self.full.objective.information(position)
        self.weights = together(problem.partitions, term_replicates)
        cells = self.full.objective.coordinates.cells
        parts = parts_of(self.full.objective.likelihood)
        # How each replicate changes the log-likelihood and the score at the full fit.
        self.gains, by_cell = added(parts.apply(_changes, self.weights, cells(position)))
        self.score_changes: Floats = by_cell @ cells.matrix
        self.maxiter = max(solution.plan.settings.maxiter, Settings.maxiter)  # which may be 0
        self.report = solution.plan.settings.report

    def objective(self, replicate: int) -> Objective:
        """Return a replicate's objective."""
        objective = self.full.objective
        weights = self.weights.derive(lambda own: own[replicate])
        return replace(objective, likelihood=reweighted(objective.likelihood, weights))

    def run(self, executor: Executor | None) -> list[Refit]:
        """Refit them all."""
        return run_batches(_refits, self, range(len(self.gains)), executor, self.report)

    def refit(self, replicate: int) -> Refit:
        """Start from the full fit, with its curvature."""
        objective = self.objective(replicate)
        position, loglike, score, outer = self.full.point
        moved = loglike + self.gains[replicate], score + self.score_changes[replicate]
        point = Point(position, *moved, outer)
        start = Optimum(objective, self.full.penalty, point, self.information)
        tol = max(_LAST_STEP * np.sqrt(_model(start).decrement), Settings.tol)
        end = maximise(start, Settings(self.maxiter, min(tol, _LAST_STEP), with_outer=False))
        model = _model(end)
        position = end.point.position
        if end.converged:
            position = position + model.step(1.0)[0]
        flat = None
        if model.weak:
            flat = observed_covariance(replace(end, point=objective.at(end.point.position)))
        return Refit(position, end.converged, flat)


def _changes(own: BlockLikelihood, weights: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
    """Serve all the replicates by one pass."""
    changes = weights - own.weights
    each = sparse.csr_array(sparse.identity(len(own.weights)))
    return changes @ own.by_chain(coefficients), changes @ own.scores(coefficients, each)


def _model(at: Optimum) -> Quadratic:
    gradient = at.point.score - at.penalty.gradient(at.point.position)
    return Quadratic(at.curvature + at.penalty.matrix, gradient, letting_go=True, observed=False)


def _refits(job: ReplicateFits, replicates: Sequence[int]) -> Iterator[Refit]:
    return map(job.refit, replicates)
