"""One fit, from the starting point to its record."""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from statsmodels_msm.fitting.diagnosis import explain, grid_note
from statsmodels_msm.fitting.meshing import MESH_TARGET, MESH_TOLERANCE
from statsmodels_msm.fitting.options import CovariancePlan, SmoothingPlan
from statsmodels_msm.fitting.prepared import Sample
from statsmodels_msm.fitting.record import Fit, Smoothing
from statsmodels_msm.fitting.starting import starting_point
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.climbing import Summit, climb, refine
from statsmodels_msm.optimisation.covariance import estimate_spread, undetermined
from statsmodels_msm.optimisation.criteria import Trial
from statsmodels_msm.optimisation.general import maximise_with
from statsmodels_msm.optimisation.objective import Objective, ridge_inverse
from statsmodels_msm.optimisation.scoring import Optimum, Settings
from statsmodels_msm.optimisation.smoothing import (
    FIRST_LAMBDA,
    SEARCH_MESH,
    Search,
    Tried,
    search_grid,
)

_ROUGH_TOL = 3e-3  # standard errors: near enough to the optimum to judge the mesh and lambdas
_LONG = 100  # iterations: a fit that needs more is not merely short of them
_MOST_GRIDS = 3  # a grid of lambdas is fitted on one mesh, and again if the best needs a finer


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


def _solve_from_start(sample: Sample, plan: Plan) -> Solution:
    """Choose the lambdas, and then finish on a mesh that meets the tolerance."""
    smoothing, settings = plan.smoothing, plan.settings
    scales = np.array([smooth.scale for smooth in sample.study.parameters.smooths])
    lambdas = FIRST_LAMBDA * scales
    for j, values in enumerate(smoothing.candidates):
        if values is not None:
            lambdas[j] = np.sort(values)[len(values) // 2]
    objective = sample.objective(sample.coarsest)
    start = starting_point(sample, objective, plan.start, lambdas, settings)
    summit = Summit(objective, Optimum(start, objective.penalty(lambdas), start.outer, False, 0))
    scoring = plan.method == "scoring" or not len(start.position)
    path: list[Tried] = []
    criterion, finished, hopeful = "aic", True, True
    if smoothing.on_grid or any(values is None for values in smoothing.candidates):
        criterion = smoothing.criterion
        summit, path, finished = _choose(summit, scales, plan)
        hopeful = bool(path)
    elif sample.study.continuous and scoring:
        summit = climb(*summit[:2], MESH_TARGET, _rough(settings))
        hopeful = summit.optimum.converged
    if not scoring:
        summit = _climb_with(plan.method, summit, start.position, settings)
    elif hopeful:
        summit = climb(*summit[:2], MESH_TARGET, settings)
    trial = Trial(summit.objective, summit.optimum, criterion)
    if lambdas.size:  # the final fit is a little more exact than the search's own
        row = Tried.of(trial)
        path = [row if np.array_equal(old.lambdas, row.lambdas) else old for old in path] or [row]
    fine = summit.mesh_error < MESH_TOLERANCE * max(sample.unit, 1.0)
    converged = summit.optimum.converged and finished and fine
    return Solution(trial, path, summit.optimum.iterations, converged, summit.mesh_error)


def _rough(settings: Settings) -> Settings:
    return replace(settings, tol=max(settings.tol, _ROUGH_TOL))


def _choose(start: Summit, scales: Floats, plan: Plan) -> tuple[Summit, list[Tried], bool]:
    """Return the best fit, all that were tried, and whether the search ran its course."""
    smoothing, settings = plan.smoothing, plan.settings
    summit = climb(*start[:2], MESH_TARGET if smoothing.on_grid else SEARCH_MESH, _rough(settings))
    iterations = summit.optimum.iterations

    def resumed(best: Trial) -> Summit:
        optimum = replace(best.optimum, curvature=best.information, iterations=iterations)
        return refine(best.objective, optimum, MESH_TARGET, settings)

    if not smoothing.on_grid:
        if not summit.optimum.converged:
            return summit, [], False
        search = Search(np.array([own is None for own in smoothing.candidates]), scales, settings)
        best = search.run(Trial(*summit[:2], smoothing.criterion))
        return resumed(best), search.path, search.finished
    grid = [values for values in smoothing.candidates if values is not None]
    for _ in range(_MOST_GRIDS):
        first = Trial(*summit[:2], smoothing.criterion)
        best, path = search_grid(first, grid, settings, plan.executor)
        summit = resumed(best)
        if abs(summit.optimum.value - best.optimum.value) < MESH_TOLERANCE * best.objective.unit:
            break
    return summit, path, True


def _climb_with(method: str, summit: Summit, position: Floats, settings: Settings) -> Summit:
    """Maximise by one of SciPy's methods, and again on each finer mesh."""
    while True:
        objective, last = summit[:2]
        found = maximise_with(method, objective, last.penalty, objective.at(position), settings)
        found = replace(found, iterations=last.iterations + found.iterations)
        summit, position = refine(objective, found, MESH_TARGET, settings), found.point.position
        if summit.objective is objective or not found.converged:
            return summit


def fit(sample: Sample, plan: Plan) -> Fit:
    """Fit, then work out the covariance and what the data leave open."""
    solution = solve(sample, plan)
    objective, optimum = solution.trial.objective, solution.trial.optimum
    covariance, jacobian = plan.covariance, sample.coordinates.jacobian
    position = optimum.point.position
    cut_short = plan.settings.maxiter <= solution.iterations < _LONG
    spread = estimate_spread(
        objective,
        optimum,
        covariance.cov_type,
        lambda: _meat(sample, objective, position, covariance),
        plan.method == "scoring" and not optimum.converged and not cut_short,
    )
    params, root, flat = solution.params, jacobian @ spread.root, jacobian @ spread.flat
    open_ = undetermined(jacobian, spread, sample.unit)
    notes = []
    if spread.cov_type != covariance.cov_type:
        notes.append(
            "There are too few events for the outer product of scores, so standard errors "
            "come from the observed information."
        )
    if optimum.ran_away:
        notes.append(
            "An effect that runs to infinity was held before it had ceased to gain, so the "
            "log-likelihood may fall short of its limit, usually by less than 1."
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
        spent = penalty.spent(ridge_inverse(optimum.point.outer, penalty, sample.unit))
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
