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
from statsmodels_msm.fitting.options import CovariancePlan, SmoothingPlan
from statsmodels_msm.fitting.record import Fit, Smoothing
from statsmodels_msm.fitting.sample import MESH_TOLERANCE, MeshCheck, Sample
from statsmodels_msm.fitting.starting import starting_point
from statsmodels_msm.numerics.arrays import Floats

_RUNAWAY = 10.0  # change in log hazard over one standard deviation of time
_RUNAWAY_LEVEL, _RUNAWAY_ITERATIONS = 4, 30  # all that is spent on refining such a fit
_ROUGH_TOL = 0.3  # near enough to the optimum to judge the mesh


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
    mesh: MeshCheck = field(default_factory=MeshCheck)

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


def _solve_from_start(sample: Sample, plan: Plan) -> Solution:
    """Maximise, refining the mesh until it is fine enough at the optimum."""
    lambdas = FIRST_LAMBDA * _scales(sample)
    for j, values in enumerate(plan.smoothing.candidates):
        if values is not None:
            lambdas[j] = np.sort(values)[len(values) // 2]
    objective, settings = sample.objective(), plan.settings
    point = starting_point(sample, objective, plan.start, lambdas, settings.maxiter)
    start = Optimum(point, objective.penalty(lambdas), point.outer, False, 0)
    level = 0
    if sample.study.continuous and plan.method == "scoring":
        start = maximise(objective, start.penalty, point, replace(settings, tol=_ROUGH_TOL))
        level = _check_mesh(sample, start).level
    iterations = start.iterations
    while True:
        if level:
            objective = sample.objective(level)
            start = replace(start, point=objective.at(start.point.position))
        most = _RUNAWAY_ITERATIONS if _runs_away(sample, start) else settings.maxiter
        left = replace(settings, maxiter=int(np.clip(settings.maxiter - iterations, 0, most)))
        found = _solve_on(objective, start, _scales(sample), replace(plan, settings=left))
        start, iterations = found.trial.optimum, iterations + found.iterations
        mesh = _check_mesh(sample, start)
        if mesh.level <= level or not found.converged:
            fine = mesh.error < MESH_TOLERANCE * max(sample.unit, 1.0)
            converged, used = found.converged and fine, replace(mesh, level=level)
            return Solution(found.trial, found.path, iterations, converged, used)
        level = mesh.level


def _scales(sample: Sample) -> Floats:
    return np.array([smooth.scale for smooth in sample.study.parameters.smooths])


def _runs_away(sample: Sample, optimum: Optimum) -> bool:
    """Say whether an effect of time is on its way to infinity, outrunning any mesh."""
    design, params = sample.study.design, sample.coordinates.named(optimum.point.position)
    timed = [p for term in design.terms if design.uses_time(term) for p in term.params]
    swing = np.abs(params * sample.scaling.scale[design.column])[timed].max(initial=0)
    return bool(sample.study.continuous and swing > _RUNAWAY and optimum.k_flat(sample.unit))


def _check_mesh(sample: Sample, optimum: Optimum) -> MeshCheck:
    params = sample.coordinates.named(optimum.point.position)
    if not _runs_away(sample, optimum):
        return sample.check_mesh(params)
    mesh = sample.check_mesh(params, _RUNAWAY_LEVEL)
    return mesh if mesh.error < MESH_TOLERANCE else replace(mesh, level=0)  # no use refining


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


def _solve_on(objective: Objective, start: Optimum, scales: Floats, plan: Plan) -> Solution:
    """Choose the lambdas and maximise, on one mesh."""
    smoothing, settings = plan.smoothing, plan.settings
    point, penalty = start.point, start.penalty
    curvature = start.curvature if start.iterations else None
    path: list[Tried] = []
    criterion, finished, iterations = "aic", True, 0
    if smoothing.on_grid or any(values is None for values in smoothing.candidates):
        first = maximise(objective, penalty, point, settings, curvature)
        criterion, iterations = smoothing.criterion, first.iterations
        best, path, finished = _choose(Trial(objective, first, criterion), scales, plan)
        point, penalty, curvature = best.optimum.point, best.optimum.penalty, best.optimum.curvature
        settings = replace(settings, maxiter=settings.maxiter - iterations)
    if plan.method == "scoring" or not len(point.position):
        optimum = maximise(objective, penalty, point, settings, curvature)
    else:
        optimum = maximise_with(plan.method, objective, penalty, start.point, plan.settings)
    trial = Trial(objective, optimum, criterion)
    if penalty.lambdas.size:  # the final fit is a little more exact than the search's own
        row = Tried.of(trial)
        path = [row if np.array_equal(old.lambdas, row.lambdas) else old for old in path] or [row]
    return Solution(trial, path, iterations + optimum.iterations, optimum.converged and finished)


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
        mesh_level=solution.mesh.level,
        mesh_error=solution.mesh.error,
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
