"""One fit, from the starting point to its record."""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from statsmodels_msm.estimation.covariance import estimate_spread, undetermined
from statsmodels_msm.estimation.criteria import Trial
from statsmodels_msm.estimation.general import maximise_with
from statsmodels_msm.estimation.objective import Objective, ridge_inverse
from statsmodels_msm.estimation.scoring import Optimum, Settings, maximise
from statsmodels_msm.estimation.smoothing import FIRST_LAMBDA, Search, Tried, search_grid
from statsmodels_msm.fitting.diagnosis import explain, grid_note
from statsmodels_msm.fitting.meshing import MESH_TARGET, MESH_TOLERANCE
from statsmodels_msm.fitting.options import CovariancePlan, SmoothingPlan
from statsmodels_msm.fitting.record import Fit, Smoothing
from statsmodels_msm.fitting.sample import Sample
from statsmodels_msm.fitting.starting import starting_point
from statsmodels_msm.numerics.arrays import Floats

_LEG = 25  # iterations before the mesh is first looked at again
_ROUGH_TOL = 1e-2  # standard errors: near enough to the optimum to judge the mesh and lambdas
_ROUGH_MESH = 0.1  # an error that hardly differs between lambdas, and so does not move them
_MOST_SEARCHES = 3


@dataclass(frozen=True)
class Plan:
    """How to fit."""

    smoothing: SmoothingPlan
    covariance: CovariancePlan = field(default_factory=CovariancePlan)
    settings: Settings = field(default_factory=Settings)
    method: str = "scoring"
    start: Any = None
    executor: Executor | None = None


@dataclass(frozen=True)
class Solution:
    """The optimum at the chosen lambdas, and how it was reached."""

    trial: Trial
    path: list[Tried]
    iterations: int
    converged: bool
    mesh_error: float

    @property
    def params(self) -> Floats:
        """The named parameters."""
        return self.trial.objective.coordinates.named(self.trial.optimum.point.position)


def solve(sample: Sample, plan: Plan) -> Solution:
    """Maximise. A boundary reached from the user's start is checked from our own."""
    found = _solve_from_start(sample, plan)
    if plan.start is None or not found.converged or not found.trial.optimum.k_flat(sample.unit):
        return found
    again = _solve_from_start(sample, replace(plan, start=None))
    better = again.converged and again.trial.value < found.trial.value - 0.01 * sample.unit
    return again if better else found


class _Climb:
    """An optimum that is being improved, on a mesh that is kept fine enough for it."""

    def __init__(self, sample: Sample, plan: Plan, lambdas: Floats) -> None:
        self.sample, self.settings, self.meshed = sample, plan.settings, sample.coarsest
        self.objective, self.iterations = sample.objective(self.meshed.likelihood), 0
        self.start = starting_point(sample, self.objective, plan.start, lambdas, plan.settings)
        penalty = self.objective.penalty(lambdas)
        self.optimum = Optimum(self.start, penalty, self.start.outer, False, 0)

    def refine(self, target: float) -> bool:
        """Cut the mesh as the estimates need, and say whether it changed."""
        position = self.optimum.point.position
        self.meshed = self.meshed.refined(self.sample.coordinates.cells(position), target)
        if self.meshed.likelihood is self.objective.likelihood:
            return False
        self.objective = self.sample.objective(self.meshed.likelihood)
        self.optimum = replace(self.optimum, point=self.objective.at(position))
        if self.settings.report:
            self.settings.report(f"Mesh refined to {self.meshed.likelihood.k_nodes:,} nodes")
        return True

    def run(self, tol: float, target: float) -> None:
        """Maximise in legs, so that the estimates cannot go far on the errors of a mesh."""
        leg = _LEG if self.sample.study.continuous else self.settings.maxiter
        while True:
            left, last = self.settings.maxiter - self.iterations, self.optimum
            settings = replace(self.settings, maxiter=min(leg, left), tol=tol)
            curvature = last.curvature if self.iterations else None
            self.optimum = maximise(self.objective, last.penalty, last.point, settings, curvature)
            self.iterations += self.optimum.iterations
            stopped = self.optimum.converged or self.optimum.iterations < leg
            if self.refine(target):
                if not left:
                    self.optimum = replace(self.optimum, converged=False)
                    return
            elif stopped or self.iterations == self.settings.maxiter:
                return
            else:
                leg *= 2


def _solve_from_start(sample: Sample, plan: Plan) -> Solution:
    """Choose the lambdas on a rough mesh, and finish on one that meets the tolerance."""
    smoothing, scales, tol = plan.smoothing, _scales(sample), plan.settings.tol
    lambdas = FIRST_LAMBDA * scales
    for j, values in enumerate(smoothing.candidates):
        if values is not None:
            lambdas[j] = np.sort(values)[len(values) // 2]
    choosing = smoothing.on_grid or any(values is None for values in smoothing.candidates)
    criterion = smoothing.criterion if choosing else "aic"
    climb, finished = _Climb(sample, plan, lambdas), True
    path: list[Tried] = []
    scoring = plan.method == "scoring" or not sample.coordinates.size
    if choosing or (sample.study.continuous and scoring):
        climb.run(max(tol, _ROUGH_TOL), _ROUGH_MESH if choosing else MESH_TARGET)
    for _ in range(_MOST_SEARCHES if choosing else 0):
        best, path, finished = _choose(
            Trial(climb.objective, climb.optimum, criterion), scales, plan
        )
        climb.optimum = replace(best.optimum, curvature=best.information)
        before, _ = climb.optimum.value, climb.refine(MESH_TARGET)
        if abs(climb.optimum.value - before) < 2 * _ROUGH_MESH * sample.unit:
            break
        climb.run(max(tol, _ROUGH_TOL), MESH_TARGET)
    if scoring:
        climb.run(tol, MESH_TARGET)
    else:
        _run_other(climb, plan)
    trial = Trial(climb.objective, climb.optimum, criterion)
    if lambdas.size:  # the final fit is a little more exact than the search's own
        row = Tried.of(trial)
        path = [row if np.array_equal(old.lambdas, row.lambdas) else old for old in path] or [row]
    fine = climb.meshed.error < MESH_TOLERANCE * max(sample.unit, 1.0)
    converged = climb.optimum.converged and finished and fine
    return Solution(trial, path, climb.iterations, converged, climb.meshed.error)


def _run_other(climb: _Climb, plan: Plan) -> None:
    """Maximise by one of SciPy's methods from the first start, and again on each finer mesh."""
    point = climb.objective.at(climb.start.position)
    while True:
        penalty = climb.optimum.penalty
        climb.optimum = maximise_with(plan.method, climb.objective, penalty, point, plan.settings)
        climb.iterations += climb.optimum.iterations
        if not climb.refine(MESH_TARGET) or not climb.optimum.converged:
            return
        point = climb.optimum.point


def _scales(sample: Sample) -> Floats:
    return np.array([smooth.scale for smooth in sample.study.parameters.smooths])


def _choose(first: Trial, scales: Floats, plan: Plan) -> tuple[Trial, list[Tried], bool]:
    """Return the best fit, all that were tried, and whether the search ran its course."""
    candidates = plan.smoothing.candidates
    if plan.smoothing.on_grid:
        grid = [values for values in candidates if values is not None]
        return *search_grid(first, grid, plan.settings, plan.executor), True
    if not first.optimum.converged:
        return first, [], False
    search = Search(np.array([values is None for values in candidates]), scales, plan.settings)
    return search.run(first), search.path, search.finished


def fit(sample: Sample, plan: Plan) -> Fit:
    """Fit, then work out the covariance and what the data leave open."""
    solution = solve(sample, plan)
    objective, optimum = solution.trial.objective, solution.trial.optimum
    covariance, jacobian = plan.covariance, sample.coordinates.jacobian
    position = optimum.point.position
    spread = estimate_spread(
        objective,
        optimum,
        covariance.cov_type,
        lambda: _meat(sample, objective, position, covariance),
    )
    params, root, flat = solution.params, jacobian @ spread.root, jacobian @ spread.flat
    open_ = undetermined(jacobian, spread, sample.unit)
    notes = []
    if spread.cov_type != covariance.cov_type:
        notes.append(
            "There are too few events for the outer product of scores, so standard errors "
            "come from the observed information."
        )
    notes += grid_note(sample, params, root, open_)
    return Fit(
        params=params,
        root=root,
        flat=flat,
        flat_curvature=spread.flat_curvature,
        findings=explain(sample, params, open_),
        llf=optimum.point.loglike,
        llf_penalized=optimum.value,
        edf=solution.trial.edf,
        smoothing=_smoothing(sample, solution, plan.smoothing),
        cov_type=spread.cov_type,
        clusters=0 if covariance.groups is None else int(covariance.groups.max()) + 1,
        method=plan.method,
        converged=bool(solution.converged),
        iterations=solution.iterations,
        maxiter=plan.settings.maxiter,
        tol=plan.settings.tol,
        mesh_level=0,
        mesh_error=solution.mesh_error,
        notes=tuple(notes),
    )


def _meat(sample: Sample, objective: Objective, position: Floats, plan: CovariancePlan) -> Floats:
    """Sum the outer products of the scores of subjects, or of clusters."""
    cells, weights = sample.coordinates.cells, sample.panel.weights
    scores = sample.subject_scores(objective.likelihood, cells(position), cells.matrix)
    if plan.groups is None:
        return (scores.T * weights) @ scores
    totals = sparse.csr_array((weights, (plan.groups, np.arange(len(weights))))) @ scores
    factor = len(totals) / (len(totals) - 1) if plan.use_correction else 1.0
    return np.asarray(factor * totals.T @ totals)


def _smoothing(sample: Sample, solution: Solution, plan: SmoothingPlan) -> Smoothing:
    study, optimum = sample.study, solution.trial.optimum
    penalty = optimum.penalty
    edf, grams = np.empty(0), []
    if study.smooth_terms:
        spent = penalty.spent(ridge_inverse(optimum.point.outer + penalty.matrix, sample.unit))
        params = [list(term.params) for term in study.smooth_terms]
        edf = np.array([np.linalg.matrix_rank(study.parameters.basis[p]) for p in params]) - spent
        grams = [sample.cross_products(study.design.column[p]) for p in params]
    chosen_by = [
        "fixed" if values is not None and len(values) == 1 else plan.criterion
        for values in plan.candidates
    ]
    path = np.array([[*row.lambdas, *row[1:]] for row in solution.path], dtype=float)
    shape = (len(solution.path), len(edf) + 4)
    return Smoothing(penalty.lambdas, edf, tuple(chosen_by), path.reshape(shape), tuple(grams))
