"""One fit, from the starting point to its record."""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from statsmodels_msm.fitting.diagnosis import explain, grid_note
from statsmodels_msm.fitting.meshing import MESH_TARGET, MESH_TOLERANCE
from statsmodels_msm.fitting.options import CovariancePlan, SmoothingPlan
from statsmodels_msm.fitting.prepared import PreparedData
from statsmodels_msm.fitting.record import FitRecord, Smoothing
from statsmodels_msm.fitting.starting import starting_point
from statsmodels_msm.numerics.arrays import Floats, snapped
from statsmodels_msm.optimisation.climbing import MeshedOptimum, climb, refine
from statsmodels_msm.optimisation.covariance import (
    Covariance,
    estimate_covariance,
    observed_covariance,
    undetermined,
)
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.general import maximise_with
from statsmodels_msm.optimisation.objective import Objective, ridge_inverse
from statsmodels_msm.optimisation.scoring import Optimum, Settings
from statsmodels_msm.optimisation.smoothing import (
    FIRST_LAMBDA,
    SEARCH_MESH,
    PathRow,
    Search,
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

    trial: LambdaFit
    path: list[PathRow]
    iterations: int
    converged: bool
    mesh_error: float

    @property
    def params(self) -> Floats:
        """The named parameters."""
        return self.trial.objective.coordinates.named(self.trial.optimum.point.position)


def solve(prepared: PreparedData, plan: Plan) -> Solution:
    """Maximise. A boundary reached from the user's start is checked from our own."""
    found = _solve_from_start(prepared, plan)
    if plan.start is None or not found.converged or not found.trial.optimum.k_flat(prepared.unit):
        return found
    again = _solve_from_start(prepared, replace(plan, start=None))
    better = again.converged and again.trial.value < found.trial.value - 0.01 * prepared.unit
    return again if better else found


def _solve_from_start(prepared: PreparedData, plan: Plan) -> Solution:
    """Choose the lambdas, and then finish on a mesh that meets the tolerance."""
    smoothing, settings = plan.smoothing, plan.settings
    scales = prepared.spec.lambda_scales
    lambdas = FIRST_LAMBDA * scales
    for j, values in enumerate(smoothing.candidates):
        if values is not None:
            lambdas[j] = np.sort(values)[len(values) // 2]
    objective = prepared.objective(prepared.coarsest)
    start = starting_point(prepared, objective, plan.start, lambdas, settings)
    found = MeshedOptimum(
        objective, Optimum(start, objective.penalty(lambdas), start.outer, False, 0)
    )
    scoring = plan.method == "scoring" or not len(start.position)
    path: list[PathRow] = []
    criterion, finished, hopeful = "aic", True, True
    if smoothing.on_grid or any(values is None for values in smoothing.candidates):
        criterion = smoothing.criterion
        found, path, finished = _choose(found, scales, plan)
        hopeful = bool(path)
    elif prepared.spec.continuous and scoring:
        found = climb(*found[:2], MESH_TARGET, _rough(settings))
        hopeful = found.optimum.converged
    if not scoring:
        found = _climb_with(plan.method, found, start.position, settings)
    elif hopeful:
        found = climb(*found[:2], MESH_TARGET, settings)
    trial = LambdaFit(found.objective, found.optimum, criterion)
    if lambdas.size:  # the final fit is a little more exact than the search's own
        row = PathRow.of(trial)
        path = [row if np.array_equal(old.lambdas, row.lambdas) else old for old in path] or [row]
    fine = found.mesh_error < MESH_TOLERANCE * max(prepared.unit, 1.0)
    converged = found.optimum.converged and finished and fine
    return Solution(trial, path, found.optimum.iterations, converged, found.mesh_error)


def _rough(settings: Settings) -> Settings:
    return replace(settings, tol=max(settings.tol, _ROUGH_TOL))


def _choose(
    start: MeshedOptimum, scales: Floats, plan: Plan
) -> tuple[MeshedOptimum, list[PathRow], bool]:
    """Return the best fit, all that were tried, and whether the search ran its course."""
    smoothing, settings = plan.smoothing, plan.settings
    found = climb(*start[:2], MESH_TARGET if smoothing.on_grid else SEARCH_MESH, _rough(settings))
    iterations = found.optimum.iterations

    def resumed(best: LambdaFit) -> MeshedOptimum:
        optimum = replace(best.optimum, curvature=best.information, iterations=iterations)
        return refine(best.objective, optimum, MESH_TARGET, settings)

    if not smoothing.on_grid:
        if not found.optimum.converged:
            return found, [], False
        search = Search(np.array([own is None for own in smoothing.candidates]), scales, settings)
        best = search.run(LambdaFit(*found[:2], smoothing.criterion))
        return resumed(best), search.path, search.finished
    grid = [values for values in smoothing.candidates if values is not None]
    for _ in range(_MOST_GRIDS):
        first = LambdaFit(*found[:2], smoothing.criterion)
        best, path = search_grid(first, grid, settings, plan.executor)
        found = resumed(best)
        if abs(found.optimum.value - best.optimum.value) < MESH_TOLERANCE * best.objective.unit:
            break
    return found, path, True


def _climb_with(
    method: str, found: MeshedOptimum, position: Floats, settings: Settings
) -> MeshedOptimum:
    """Maximise by one of SciPy's methods, and again on each finer mesh."""
    while True:
        objective, last = found[:2]
        optimum = maximise_with(method, objective, last.penalty, objective.at(position), settings)
        optimum = replace(optimum, iterations=last.iterations + optimum.iterations)
        found, position = refine(objective, optimum, MESH_TARGET, settings), optimum.point.position
        if found.objective is objective or not optimum.converged:
            return found


def fit(prepared: PreparedData, plan: Plan) -> FitRecord:
    """Fit, then work out the covariance and what the data leave open."""
    weights = snapped(prepared.panel.weights)
    counts = weights.min() == 1 and not (weights % 1).any()
    survey = plan.covariance.groups is not None and not counts
    scale = prepared.unit if survey else 1.0  # nothing may depend on that of a survey's weights
    prepared = prepared.as_survey(scale) if survey else prepared
    solution = solve(prepared, plan)
    objective, optimum = solution.trial.objective, solution.trial.optimum
    covariance, jacobian = plan.covariance, prepared.coordinates.jacobian
    position = optimum.point.position
    cut_short = plan.settings.maxiter <= solution.iterations < _LONG
    errors = estimate_covariance(
        objective,
        optimum,
        covariance.cov_type,
        lambda: _meat(prepared, objective, position, covariance),
        plan.method == "scoring" and not optimum.converged and not cut_short,
    )
    params, root, flat = solution.params, jacobian @ errors.root, jacobian @ errors.flat
    open_ = undetermined(jacobian, errors, prepared.unit)
    notes = []
    if errors.cov_type != covariance.cov_type:
        notes.append(
            "There are too few events for the outer product of scores, so standard errors "
            "come from the observed information."
        )
    if optimum.ran_away:
        notes.append(
            "An effect that runs to infinity was held before it had ceased to gain, so the "
            "log-likelihood may fall short of its limit, usually by less than 1."
        )
    notes += grid_note(prepared, params, root, open_)
    return FitRecord(
        params=params,
        root=root,
        flat=flat,
        flat_curvature=errors.flat_curvature,
        findings=explain(prepared, params, open_),
        llf=optimum.point.loglike,
        llf_penalized=optimum.value,
        edf=solution.trial.edf,
        smoothing=_smoothing(prepared, solution, plan.smoothing, errors.bread),
        cov_type=errors.cov_type,
        clusters=0 if covariance.groups is None else int(covariance.groups.max()) + 1,
        method=plan.method,
        converged=bool(solution.converged),
        iterations=solution.iterations,
        maxiter=plan.settings.maxiter,
        tol=plan.settings.tol,
        mesh_error=solution.mesh_error,
        notes=tuple(notes),
        survey=survey,
        weight_scale=scale,
    )


def revisit(prepared: PreparedData, record: FitRecord) -> tuple[Objective, Floats]:
    """Return the objective on a mesh that suits a finished fit, and the fit's position."""
    likelihood, coefficients = prepared.likelihood_at(record.params)
    return prepared.objective(likelihood), prepared.coordinates.closest_to(coefficients)


def observed_at(objective: Objective, position: Floats, record: FitRecord) -> Covariance:
    """Return the covariance from the observed information, at a finished fit."""
    penalty = objective.penalty(record.smoothing.lambdas)
    return observed_covariance(objective, objective.at(position), penalty)


def observed_errors(prepared: PreparedData, record: FitRecord) -> Floats:
    """Return the standard errors that cov_type="oim" would give."""
    root = observed_at(*revisit(prepared, record), record).root
    return np.asarray(np.linalg.norm(prepared.coordinates.jacobian @ root, axis=1))


def _meat(
    prepared: PreparedData, objective: Objective, position: Floats, plan: CovariancePlan
) -> Floats:
    """Sum the outer products of the scores of subjects, or of clusters."""
    cells, weights = prepared.coordinates.cells, prepared.panel.weights
    scores = prepared.subject_scores(objective.likelihood, cells(position), cells.matrix)
    if plan.groups is None:
        return (scores.T * weights) @ scores
    totals = sparse.csr_array((weights, (plan.groups, np.arange(len(weights))))) @ scores
    factor = len(totals) / (len(totals) - 1) if plan.use_correction else 1.0
    return np.asarray(factor * totals.T @ totals)


def _smoothing(
    prepared: PreparedData, solution: Solution, plan: SmoothingPlan, bread: Floats | None
) -> Smoothing:
    spec, optimum = prepared.spec, solution.trial.optimum
    penalty = optimum.penalty
    edf, spreads = np.empty(0), []
    if spec.smooth_terms:
        spent = penalty.spent(ridge_inverse(optimum.point.outer, penalty, prepared.unit))
        spent = np.bincount([one.smooth for one in spec.penalties], spent).astype(float)
        params = [list(term.params) for term in spec.smooth_terms]
        edf = np.array([np.linalg.matrix_rank(spec.parameters.basis[p]) for p in params]) - spent
        if bread is not None:
            root = prepared.coordinates.jacobian @ bread
            spreads = [root[p] @ root[p].T for p in params]
    chosen_by = [
        "fixed" if values is not None and len(values) == 1 else plan.criterion
        for values in plan.candidates
    ]
    path = np.array([[*row.lambdas, *row[1:]] for row in solution.path], dtype=float)
    shape = (len(solution.path), len(penalty.lambdas) + 4)
    return Smoothing(penalty.lambdas, edf, tuple(chosen_by), path.reshape(shape), tuple(spreads))
