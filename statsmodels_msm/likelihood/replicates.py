"""Refits under replicate weights: the same blocks, with the full fit's mesh and lambdas."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statsmodels_msm.fitting.solving import Solution
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.summing import reweighted
from statsmodels_msm.likelihood.surveys import term_replicates
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.threads import run_batches
from statsmodels_msm.optimisation.covariance import Covariance, observed_covariance
from statsmodels_msm.optimisation.objective import Objective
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
        self.information = self.full.objective.information(self.full.point.position)
        self.weights = together(problem.partitions, term_replicates)
        self.count = problem.sampling.summary.replicates
        self.maxiter = solution.plan.settings.maxiter
        self.report = solution.plan.settings.report

    def objective(self, replicate: int) -> Objective:
        """Return a replicate's objective."""
        objective = self.full.objective
        weights = self.weights.derive(lambda own: own[replicate])
        return replace(objective, likelihood=reweighted(objective.likelihood, weights))

    def score_changes(self) -> Floats:
        """Return how each replicate changes the score at the full fit."""
        point = self.full.point
        scores = [self.objective(at).at(point.position, False).score for at in range(self.count)]
        return np.array(scores) - point.score

    def run(self, executor: Executor | None) -> list[Refit]:
        """Refit them all."""
        return run_batches(_refits, self, range(self.count), executor, self.report)

    def refit(self, replicate: int) -> Refit:
        """Start from the full fit, with its curvature."""
        objective = self.objective(replicate)
        point = objective.at(self.full.point.position, False)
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


def _model(at: Optimum) -> Quadratic:
    gradient = at.point.score - at.penalty.gradient(at.point.position)
    return Quadratic(at.curvature + at.penalty.matrix, gradient, letting_go=True, observed=False)


def _refits(job: ReplicateFits, replicates: Sequence[int]) -> Iterator[Refit]:
    return map(job.refit, replicates)
